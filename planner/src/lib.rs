//! From a bound query to the way it is explained. No data is read here.
//!
//! [`plan`] takes these steps:
//!
//! 1. `question` splits the query into its answers and the game that each answer stands for.
//! 2. `flatten` writes the game's query as rules. Subqueries, negation and aggregates become
//!    symbols that stand for blocks of further rules.
//! 3. `hierarchy` tests a lone rule for being hierarchical, and `safe` finds its safe plan.
//! 4. `route` picks the cheapest [`Route`] that applies, and `lower` turns its rules back into
//!    DataFusion plans, now with players beside the rows.
//!
//! For a cluster, `spread` deals the rows of those plans out by answer. [`plain`] is for the
//! statements that are not explained.
//!
//! This crate serves the `shapql` crate; programs should use that one.

mod correlation;
mod dependent;
mod describe;
mod division;
mod feed;
mod flatten;
mod hierarchy;
mod inspect;
mod linear;
mod lower;
pub mod plain;
mod question;
mod relation;
mod rewrite;
mod route;
mod rule;
mod safe;
mod spread;
mod subquery;
mod term;
mod whole;
pub mod wire;

use std::sync::Arc;

use datafusion::error::DataFusionError;
use datafusion::logical_expr::{LogicalPlan, TableScan};

pub use feed::{fill, fill_from};
pub use inspect::scans;
pub use relation::{Aggregate, Branch, Function, Lookup, Relation};
pub use route::{Plan, Route, Rows, plan};
pub use safe::{Input, Key, SafePlan, Step};
pub use spread::Deal;
pub use term::Term;
pub use whole::at_most_one_function;

/// An endogenous table.
#[derive(Debug, Clone)]
pub struct PlayerTable {
    /// The table's columns, then its row id, then the player: a row id, or text if `grouped`, and
    /// NULL for an exogenous row.
    pub rows: Arc<LogicalPlan>,
    /// Whether `BY` makes one player of several rows.
    pub grouped: bool,
}

/// The endogenous tables of a query.
#[derive(Clone, Copy)]
pub struct Players<'a> {
    /// The tables. Plans refer to them by index.
    pub tables: &'a [PlayerTable],
    /// The index of the table that a scan reads, if it is endogenous.
    pub identify: &'a dyn Fn(&TableScan) -> Option<usize>,
}

/// Why a query has no plan.
#[derive(Debug)]
pub enum Error {
    /// This construct has no lineage. Within the planner that only rules out the faster routes.
    Opaque(String),
    /// The explanation cannot be given, for this reason.
    Refused(String),
    /// DataFusion rejected a plan.
    DataFusion(DataFusionError),
}

impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        Self::DataFusion(error)
    }
}

type Result<T, E = Error> = std::result::Result<T, E>;

fn opaque<T>(construct: impl Into<String>) -> Result<T> {
    Err(Error::Opaque(construct.into()))
}

fn refuse<T>(reason: impl Into<String>) -> Result<T> {
    Err(Error::Refused(reason.into()))
}
