//! What every route shares: the query's [`Answers`], a [`AnswerSolver`] that turns a game into a [`Solution`],
//! and the [`Solutions`] of all games. This folder imports `players`, `runtime` and `columns`.

mod answers;
mod context;
mod outline;
mod solution;
mod solutions;
mod solver;

use std::sync::Arc;

pub(crate) use answers::{AGREEMENT, Answers};
pub(crate) use context::{Found, RouteContext, Solved};
use datafusion::arrow::array::ArrayRef;
pub(crate) use outline::Outline;
use shapql_planner::Plan;
pub(crate) use solution::{Breakdown, Details, Effects, Solution, Subgroup};
pub(crate) use solutions::{SolutionEntry, Solutions};
pub(crate) use solver::{AnswerSolver, Settings};

use crate::players::{Endogenous, Numbering};

pub(crate) const SAMPLED: &str =
    "were sampled; `error` is the half-width of a 95% confidence interval";

/// The answers, and a solution for each of their games.
pub(crate) struct Explained {
    pub plan: Arc<Plan>,
    pub tables: Vec<Endogenous>,
    pub settings: Settings,
    pub numbering: Arc<Numbering>,
    pub answers: Arc<Answers>,
    pub solutions: Solutions,
    /// The condition of MISSING, and what is the matter if the filters are not.
    pub missing: Option<(String, Option<String>)>,
    /// Under `OVER`, each answer's earlier period and its own.
    pub periods: Option<[ArrayRef; 2]>,
    /// Under `PREVIOUSLY`, what the first players are. The others are groups of rows.
    pub edits: Vec<EditedPart>,
}

/// An edit of the query, or a table that changes as a whole.
#[derive(Debug, Clone)]
pub(crate) struct EditedPart {
    /// That table, or the CTE or view that the edit is in.
    pub table: Option<String>,
    /// The CTE within that.
    pub cte: Option<String>,
    /// What the edit takes away, and what it brings.
    pub sql: [Option<String>; 2],
}

impl EditedPart {
    pub fn is_table(&self) -> bool {
        self.sql == [None, None]
    }

    /// Where an edit is, unless that is the query itself.
    pub fn place(&self) -> Option<String> {
        let table = self.table.as_ref().filter(|_| !self.is_table())?;
        Some(self.cte.as_ref().map_or(table.clone(), |cte| format!("{table} › {cte}")))
    }

    pub fn change(&self) -> &'static str {
        match self.sql {
            [None, Some(_)] => "added",
            [Some(_), None] => "removed",
            _ => "updated",
        }
    }
}
