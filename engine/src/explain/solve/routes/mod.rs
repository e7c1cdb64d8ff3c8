//! One file for each of the planner's routes. Each takes the [`Run`] and the route's own plans, and
//! gives the answers with their solutions.

mod clauses;
mod joined_rows;
mod relations;
mod rerun;
mod safe_plan;
mod shares;

use shapql_planner::Route;

use super::{Run, Solved};
use crate::error::Outcome;

pub(super) async fn run(run: &Run<'_>) -> Outcome<Solved> {
    match &run.plan.route {
        Route::Safe(route) => safe_plan::run(run, route).await,
        Route::Clauses(route) => clauses::run(run, route).await,
        Route::Shares(route) => shares::run(run, route).await,
        Route::Relations(route) => relations::run(run, route).await,
        Route::Rerun(route) => rerun::run(run, route).await,
    }
}
