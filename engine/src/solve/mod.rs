//! What every route shares: the query's [`Answers`], a [`AnswerSolver`] that turns a game into a [`Solution`],
//! and the [`Solutions`] of all games. This folder imports `players`, `runtime` and `columns`.

mod answers;
mod context;
mod outline;
mod solution;
mod solutions;
mod solver;

use std::sync::Arc;

pub(crate) use answers::Answers;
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
}
