//! All corrections to DataFusion: those of `shapql-corrections`, and the one that needs the planner's
//! rules, which turns subqueries into joins.

use datafusion::execution::SessionState;
use datafusion::logical_expr::{DdlStatement, LogicalPlan, ScalarUDF};
pub use shapql_corrections::*;

use crate::rules::{AT_MOST_ONE, CHANGED_NAME, COMBINED_NAME, NAME_BESIDE_DOUBLES, PLAYER_NAME};
use crate::{Result, subqueries};

/// A plan with the meaning and the column names of `plan`, which DataFusion runs correctly.
pub fn plan(plan: LogicalPlan, state: &SessionState) -> Result<LogicalPlan> {
    match shapql_corrections::plan(plan, state)? {
        // A view keeps its subqueries until it is used, since an explanation needs them as written.
        view @ LogicalPlan::Ddl(DdlStatement::CreateView(_)) => Ok(view),
        plan => subqueries::as_joins(plan),
    }
}

/// The function of this name that our plans call, for a machine that was sent such a plan.
pub fn function(name: &str) -> Option<ScalarUDF> {
    let of_rules =
        [&AT_MOST_ONE, &CHANGED_NAME, &COMBINED_NAME, &NAME_BESIDE_DOUBLES, &PLAYER_NAME];
    match of_rules.into_iter().find(|function| function.name == name) {
        Some(function) => Some(function.udf()),
        None => shapql_corrections::function(name),
    }
}
