//! Helpers that build, inspect and rewrite DataFusion's logical plans. They know nothing of players or
//! rules.
//!
//! This crate serves the `shapql` crate; programs should use that one.

pub mod aggregates;
pub mod build;
pub mod constants;
mod error;
pub mod feed;
pub mod function;
pub mod grouping_sets;
pub mod identity;
pub mod inspect;
pub mod model;
pub mod numbers;
pub mod operands;
pub mod rewrite;
pub mod wire;

pub use error::{Error, Result, opaque, refuse};
