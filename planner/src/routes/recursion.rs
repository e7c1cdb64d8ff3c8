//! What the engine runs to find the rows of a recursion, and the ways in which each comes about.

use std::sync::Arc;

use datafusion::datasource::MemTable;
use datafusion::logical_expr::{LogicalPlan, RecursiveQuery};

use super::joined_rows::join;
use crate::Result;
use crate::rules::{PlayerRows, RecursiveRules};
use crate::subqueries::runnable;

/// A recursive CTE over players.
#[derive(Debug)]
pub struct Recursion {
    /// Its name.
    pub name: String,
    /// Its distinct rows on the whole database.
    pub distinct: LogicalPlan,
    /// To be filled with those, each with a number, before `links` is run.
    pub known: Arc<MemTable>,
    /// Each way to a row: its columns, and then a column of players for each of `tables`.
    pub links: LogicalPlan,
    /// Endogenous tables, and last perhaps [`DERIVED`](crate::DERIVED) for the row of `known` that it follows from.
    pub tables: Vec<usize>,
    /// Whether each path of links is a row of its own, as under `UNION ALL`.
    pub counts_paths: bool,
    /// To be filled with the rows and their numbers before the route is taken.
    pub rows: Arc<MemTable>,
}

impl Recursion {
    pub(super) fn new(
        RecursiveRules { query, rules, tables: [known, rows] }: RecursiveRules,
        sources: &[PlayerRows],
    ) -> Result<Self> {
        let (links, tables) = join(rules, sources)?;
        let (name, counts_paths) = (query.name.clone(), !query.is_distinct);
        let distinct =
            runnable(&LogicalPlan::RecursiveQuery(RecursiveQuery { is_distinct: true, ..query }))?;
        Ok(Self { name, distinct, known, links, tables, counts_paths, rows })
    }
}
