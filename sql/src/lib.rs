//! The syntax of `EXPLAIN SHAPLEY`, `EXPLAIN BANZHAF`, `EXPLAIN INFLUENCE` and `EXPLAIN LINEAGE`.
//!
//! An explanation can stand wherever a query can, inside statements that belong to DataFusion's
//! parser. So this crate works on tokens: [`split`] cuts a script into statements, and
//! [`Statement::lower`] takes each explanation's options out and leaves ordinary SQL in its place:
//!
//! ```text
//! COPY (EXPLAIN SHAPLEY (TOP 3) SELECT a FROM t) TO 'x.csv'
//! COPY (SELECT * FROM (SELECT a FROM t) AS <marker of explanation 0>) TO 'x.csv'
//! ```
//!
//! Tokens keep their positions in the script, so later errors point at the user's own text.
//! This crate serves the `shapql` crate; programs should use that one.

mod dialect;
mod error;
mod explain;
mod limits;
mod nests;
mod options;
mod statement;

pub use dialect::{Dialect, grammar};
pub use error::{SyntaxError, printable, suggestion};
pub use explain::{
    Baseline, Change, Explain, Factor, Game, Kind, Method, PlayerTable, Players, SegmentItems,
    Weight,
};
pub use limits::MAX_SCRIPT;
pub use statement::{Lowered, Statement, marked_explanation, split, split_in};
