//! Shapley values, Banzhaf values and model counts of Boolean functions.
//!
//! ```
//! use shapql_lineage::{Function, Options};
//!
//! let f = Function::parse("x1 & (x2 | !x3)")?;
//! let values = f.values(&Options::default().exact(true))?;
//! let fractions = values.iter().flat_map(|(_, value)| &value.fraction);
//! assert_eq!(fractions.map(|f| f.to_string()).collect::<Vec<_>>(), ["5/6", "1/3", "-1/6"]);
//! # Ok::<(), shapql_lineage::Error>(())
//! ```
//!
//! A [`Function`] stands alone and has named variables. For the many lineages of one query, build
//! them in a [`Formula`] and hand them to a [`Solver`]. Either way a function is compiled to a
//! circuit (`compile`, `tables`), the circuit's symmetric parts are folded, and the derivatives of
//! its probability are integrated (`kernel`). [`reductions`] has the constructions of the paper
//! "From Shapley Value to Model Counting and Back" (Kara, Olteanu and Suciu). [`game`] has games
//! whose worth is a number.

mod attribution;
mod circuit;
mod compile;
mod enumerate;
mod error;
mod formula;
mod function;
pub mod game;
mod kernel;
mod lists;
mod node;
mod options;
pub mod reductions;
mod solver;
mod stretch;
mod tables;
mod text;

pub use attribution::{Attribution, Value};
pub use error::{Error, Result};
pub use formula::Formula;
pub use function::Function;
pub use node::Node;
pub use num_bigint::BigInt;
pub use num_rational::BigRational;
pub use options::{Measure, Method, Options};
pub use solver::{ReadOnce, Solver};
