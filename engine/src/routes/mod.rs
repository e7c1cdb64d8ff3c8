//! One file for each of the planner's routes. Each takes the [`RouteContext`] and the route's own plans, and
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
use crate::error::Outcome;
use crate::solve::{RouteContext, Solved};

pub(crate) async fn run(context: &RouteContext<'_>) -> Outcome<Solved> {
    match &context.plan.route {
        Route::Safe(route) => safe_plan::run(context, route).await,
        Route::Clauses(route) => clauses::run(context, route, Derived::of(context).await?).await,
        Route::Shares(route) => shares::run(context, route).await,
        Route::Columnar(route) => columnar::run(context, route).await,
        Route::Relations(route) => {
            relations::run(context, route, Derived::of(context).await?).await
        }
        Route::Rerun(route) => rerun::run(context, route).await,
    }
}

/// The keys of the answers that some set of players gives, and all players do not.
pub(crate) async fn absent(
    context: &RouteContext<'_>,
    possible: &Possible,
) -> Outcome<Vec<RecordBatch>> {
    match (&context.plan.route, &possible.keys) {
        (Route::Relations(route), Some(keys)) => {
            relations::absent(context, route, Derived::of(context).await?, keys).await
        }
        (Route::Rerun(route), _) => rerun::absent(context, route).await,
        _ => Ok(Vec::new()),
    }
}
