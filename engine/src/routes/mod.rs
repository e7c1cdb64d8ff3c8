//! One file for each of the planner's routes. Each takes the [`Run`] and the route's own plans, and
//! gives the answers with their solutions. The rows of a [`recursion`] are found first, within [`bounds`].
//! This folder imports `solve` and `players`.

mod bounds;
mod clauses;
mod columnar;
mod joined_rows;
mod recursion;
mod relations;
mod rerun;
mod safe_plan;
mod shares;

use datafusion::arrow::array::RecordBatch;
use shapql_planner::{Possible, Route};

use self::recursion::Derived;
use crate::solve::{Run, Solved};
use crate::error::Outcome;

pub(crate) async fn run(run: &Run<'_>) -> Outcome<Solved> {
    match &run.plan.route {
        Route::Safe(route) => safe_plan::run(run, route).await,
        Route::Clauses(route) => clauses::run(run, route, Derived::of(run).await?).await,
        Route::Shares(route) => shares::run(run, route).await,
        Route::Columnar(route) => columnar::run(run, route).await,
        Route::Relations(route) => relations::run(run, route, Derived::of(run).await?).await,
        Route::Rerun(route) => rerun::run(run, route).await,
    }
}

/// The keys of the answers that some set of players gives, and all players do not.
pub(crate) async fn absent(run: &Run<'_>, possible: &Possible) -> Outcome<Vec<RecordBatch>> {
    match (&run.plan.route, &possible.keys) {
        (Route::Relations(route), Some(keys)) => {
            relations::absent(run, route, Derived::of(run).await?, keys).await
        }
        (Route::Rerun(route), _) => rerun::absent(run, route).await,
        _ => Ok(Vec::new()),
    }
}
