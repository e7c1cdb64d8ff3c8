//! The rows that a scan stands for, each with a [column of its player](super::player_column).

use std::sync::Arc;

use datafusion::logical_expr::{LogicalPlan, TableScan};
use shapql_plans::build::{columns, product, select_like};
use shapql_plans::identity::Numbered;
use shapql_plans::rewrite;

use super::player_column::arrives;
use crate::Result;

/// In place of an endogenous table, for the rows of a recursion. Their players are numbers that the engine
/// gives them, each of which stands for the row's lineage.
pub const DERIVED: usize = usize::MAX;

/// An endogenous table.
#[derive(Debug, Clone)]
pub struct PlayerRows {
    /// The table's columns, then its row id, then the player in each dimension.
    pub rows: Arc<LogicalPlan>,
    /// Whether `BY` makes one player of several rows.
    pub grouped: bool,
    /// One, but for the [`GroupSums`](crate::Parts) of `BY EACH`.
    pub dimensions: usize,
}

/// Rows, and which of their columns tell of players.
#[derive(Debug, Clone)]
pub struct RowsWithPlayers {
    pub(crate) rows: LogicalPlan,
    /// Endogenous tables, each with a column of its players.
    pub players: Vec<(usize, usize)>,
    pub(crate) row_ids: Vec<usize>,
}

/// The endogenous tables of a query.
#[derive(Clone, Copy)]
pub struct EndogenousTables<'a> {
    /// The tables. Plans refer to them by index.
    pub tables: &'a [PlayerRows],
    /// The index of the table that a scan reads, if it is endogenous.
    pub identify: &'a dyn Fn(&TableScan) -> Option<usize>,
    /// The table that a scan reads with its row ids, if it has any.
    pub numbered: Numbered<'a>,
    /// The query's [`GroupSums`](crate::Parts), if they are to be read in place of its tables.
    pub sums: Option<&'a RowsWithPlayers>,
}

/// One end of a change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum State {
    Before,
    After,
}

impl EndogenousTables<'_> {
    pub(crate) const NONE: Self =
        Self { tables: &[], identify: &|_| None, numbered: &|_| None, sums: None };

    pub(crate) fn with_players(&self, scan: &TableScan) -> Option<RowsWithPlayers> {
        let is_read = |sums: &&RowsWithPlayers| matches!(&sums.rows, LogicalPlan::TableScan(read) if Arc::ptr_eq(&read.source, &scan.source));
        if let Some(sums) = self.sums.filter(is_read) {
            return Some(sums.clone());
        }
        let table = (self.identify)(scan)?;
        let PlayerRows { rows, dimensions, .. } = &self.tables[table];
        let first = rows.schema().fields().len() - dimensions;
        Some(RowsWithPlayers {
            rows: LogicalPlan::clone(rows),
            players: (first..first + dimensions).map(|at| (table, at)).collect(),
            row_ids: vec![first - 1],
        })
    }

    /// `plan` over the rows that are there in one state.
    pub(crate) fn in_state(&self, plan: &LogicalPlan, state: State) -> Result<LogicalPlan> {
        rewrite::nodes_upward(plan.clone(), |node| {
            let LogicalPlan::TableScan(scan) = node else { return None };
            let RowsWithPlayers { rows, players, .. } = self.with_players(scan)?;
            let all = columns(&rows);
            let is_there = |&(table, at): &(usize, usize)| {
                let arrives = arrives(all[at].clone(), self.tables[table].grouped);
                if state == State::After { arrives.is_not_false() } else { arrives.is_not_true() }
            };
            let kept = match &scan.projection {
                Some(kept) => kept.iter().map(|&at| all[at].clone()).collect(),
                None => all.clone(),
            };
            let rows = product([rows], players.iter().map(is_there));
            Some(rows.and_then(|rows| select_like(rows, kept, &scan.projected_schema)))
        })
    }
}
