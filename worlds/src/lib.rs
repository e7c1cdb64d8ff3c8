//! Runs many variants of a query in one plan.
//!
//! Each variant is a *world*. A row is computed once for all the worlds that have it, and carries their set as its
//! `presence`. A column that the worlds compute differently is there once for each *form*.
//!
//! ```text
//! world 0   SELECT SUM(amount) FROM sales                     amount  amount - cogs  presence
//! world 1   SELECT SUM(amount) FROM sales WHERE units > 4         10              7  {0, 1, 2}
//! world 2   SELECT SUM(amount - cogs) FROM sales                  20             12  {0, 2}
//! ```
//!
//! `merge` walks the plans of all worlds at once and gives such `rows`. A filter narrows a row's presence, and `joins`
//! intersect two. For `groups`, rows are first summed by their presence, and only those sums are dealt out to the worlds.
//! Steps that need all rows of a key `regroup` them between the `stages` of the plan. What cannot be shared runs once
//! for each class of worlds that it cannot tell apart.
//!
//! This crate serves the `shapql` crate; programs should use that one.

mod groups;
mod joins;
mod merge;
mod presence;
mod regroup;
mod rows;
mod stages;

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::error::Result;
use datafusion::logical_expr::{LogicalPlan, TableScan};
pub use merge::merged;
pub use presence::Presences;
pub use stages::{KeptModels, Program};

/// A set of worlds, by their numbers.
pub type Worlds = fixedbitset::FixedBitSet;

/// A query that others read as a table, by scanning its [`ModelRows`](shapql_plans::model::ModelRows).
#[derive(Debug, Clone, Default)]
pub struct Model {
    /// Its plans, each with the worlds that have it. No world has two.
    pub variants: Vec<(Worlds, LogicalPlan)>,
    /// Whether it is the same in any world, and worth keeping for later programs.
    pub is_kept: bool,
}

/// For a column of players: each row's player, and whether the row comes with it or goes. None if it is always there.
pub type Owners = Arc<dyn Fn(&ArrayRef) -> Result<Vec<Option<(usize, bool)>>> + Send + Sync>;

/// A table whose rows come and go with players.
#[derive(Clone)]
pub struct ChangedTable {
    /// The table's columns and any others. The last names each row's player.
    pub rows: LogicalPlan,
    /// For each of its players, the worlds that have it.
    pub players: Vec<Worlds>,
    /// Reads that last column.
    pub owners: Owners,
}

/// Tells which scans are of such a table.
pub type ChangedTables<'a> = &'a (dyn Fn(&TableScan) -> Option<ChangedTable> + Sync);

/// The last model's rows in all worlds.
#[derive(Debug)]
pub struct Results {
    /// The last column has each row's presence, as a number in `presences`.
    pub batches: Vec<RecordBatch>,
    /// Sets of worlds, each with the columns of `batches` that are the model's own there.
    pub forms: Vec<(Worlds, Vec<usize>)>,
    /// The sets that rows are present in.
    pub presences: Arc<Presences>,
}

/// The error of a plan that would grow too large. Fewer worlds at a time may fit.
fn too_many<T>(what: &str) -> Result<T> {
    datafusion::common::resources_err!("the variants of the query have too many {what}")
}
