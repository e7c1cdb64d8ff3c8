//! End-to-end tests of the library: SQL text in, values out.

mod aggregates;
mod balanced;
mod cases;
mod changes;
mod combined;
mod constructs;
mod corrections;
mod csv;
mod database;
mod files;
#[cfg(feature = "polars")]
mod frames;
mod library;
mod limits;
mod memory;
mod oracle;
mod paper;
mod periods;
mod plain;
mod properties;
mod queries;
mod released;
mod scripts;
mod segments;
mod statements;
mod templates;
mod tpch;
