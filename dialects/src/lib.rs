//! The SQL of DuckDB, PostgreSQL, Snowflake and BigQuery, as rewrites to DataFusion's.
//!
//! The `table` has a line for each function, operator and type, with a template in DataFusion's SQL:
//!
//! ```text
//! S N    iff(bool, any, any)    =>  CASE WHEN $1 THEN $2 ELSE $3 END
//! ```
//!
//! A [`Translator`] walks the syntax tree. `forms` makes a call of each operator and special form, and `expansion` puts a line's
//! `template` in its place. Where several lines fit a call it leaves one of the `markers`, and `typed` chooses while the statement is bound, by the types of the arguments.
//! `clauses` does the little that is no call: aliases, and the names of tables. What no template can say is in `kernels`.
//!
//! The result is an ordinary plan, so it is explained as well as what it stands for. This crate serves the `shapql` crate;
//! programs should use that one.

mod clauses;
mod expansion;
mod forms;
mod kernels;
mod markers;
mod parts;
mod table;
mod template;
mod translator;
mod typed;

use datafusion::sql::sqlparser::tokenizer::Location;
pub use kernels::{aggregate, function};
pub use translator::Translator;

/// Why a statement cannot be read in its dialect.
#[derive(Debug)]
pub struct Refusal {
    /// Where, or line 0 if that is not known.
    pub location: Location,
    /// It names what cannot be read.
    pub message: String,
}

type Result<T, E = Refusal> = std::result::Result<T, E>;

fn refuse<T>(message: impl Into<String>) -> Result<T> {
    Err(Refusal { location: Location::empty(), message: message.into() })
}
