//! The cluster as the session sees it.

use std::sync::Arc;

use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{LogicalPlanBuilder, ident, lit};
use futures::future::BoxFuture;
use shapql_planner::Route;

use super::connection::connect;
use super::job::Jobs;
use super::{Address, deal, placement};
use crate::SessionBuilder;
use crate::backend::{Backend, Local};
use crate::buckets::lookup;
use crate::error::Outcome;
use crate::solve::{Found, RouteContext};

/// Enough for a few executors. It is not their number, which a client cannot know.
const MIN_PARTITIONS: usize = 8;

impl SessionBuilder {
    /// Sends scans, joins and games to a [cluster](crate::cluster), whose executors must find the
    /// files under the same paths. `datafusion.execution.target_partitions` sets into how many parts
    /// the work is cut. Statements then need a Tokio runtime with I/O and time enabled.
    #[must_use]
    pub fn cluster(mut self, scheduler: Address) -> Self {
        self.backend = Some(Arc::new(Jobs::new(scheduler)));
        self
    }
}

impl Backend for Jobs {
    fn for_session(&self) -> Arc<dyn Backend> {
        Arc::new(Self::new(self.address.clone()))
    }

    fn partitions(&self, threads: usize) -> usize {
        threads.max(MIN_PARTITIONS)
    }

    fn prepare(&self, state: SessionState) -> BoxFuture<'_, Outcome<SessionState>> {
        Box::pin(async {
            connect(&self.address).await?;
            Ok(placement::distribute(state, self))
        })
    }

    fn is_local(&self) -> bool {
        false
    }

    fn solve<'a>(&'a self, context: &'a RouteContext<'a>) -> BoxFuture<'a, Outcome<Found>> {
        // A query that is run again thousands of times is far quicker in memory.
        if let Route::Rerun(_) = context.plan.route {
            Local.solve(context)
        } else {
            Box::pin(deal::run(context, self))
        }
    }

    /// The table's own choice of rows does not travel, so the executors filter them.
    fn narrow(
        &self,
        scan: LogicalPlanBuilder,
        wanted: &BooleanBuffer,
    ) -> Outcome<LogicalPlanBuilder> {
        let is_wanted = lookup::is_set(wanted.clone().into())?;
        Ok(scan.filter(is_wanted.call(vec![ident("row_id") - lit(1i64)]))?)
    }

    fn closed(&self) -> BoxFuture<'_, ()> {
        Box::pin(self.all_closed())
    }
}
