//! Where a statement's work is done. This is all that the engine knows of a cluster.

use std::fmt::Debug;
use std::sync::Arc;

use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlanBuilder;
use futures::future::BoxFuture;

use crate::buckets;
use crate::error::Outcome;
use crate::runtime::Runtime;
use crate::solve::{Found, RouteContext};

/// The provided methods are those of a run in this process.
pub(crate) trait Backend: Debug + Send + Sync {
    /// One like this for a new session, with no job open.
    fn for_session(&self) -> Arc<dyn Backend>;

    /// The parts that a new session cuts its work into.
    fn partitions(&self, threads: usize) -> usize {
        threads
    }

    /// The state for one statement, whose plans then run where they should.
    fn prepare(&self, state: SessionState) -> BoxFuture<'_, Outcome<SessionState>> {
        Box::pin(async { Ok(state) })
    }

    /// Whether the work is done in this process.
    fn is_local(&self) -> bool {
        true
    }

    /// Takes the route of a plan.
    fn solve<'a>(&'a self, context: &'a RouteContext<'a>) -> BoxFuture<'a, Outcome<Found>> {
        Box::pin(buckets::in_memory_or_spilled(context))
    }

    /// A scan of a table with row ids, which may leave out the rows whose bits are not set.
    fn narrow(
        &self,
        scan: LogicalPlanBuilder,
        _wanted: &BooleanBuffer,
    ) -> Outcome<LogicalPlanBuilder> {
        Ok(scan)
    }

    /// Waits until the work that was stopped has ended everywhere.
    fn closed(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {})
    }
}

#[derive(Debug)]
pub(crate) struct Local;

impl Backend for Local {
    fn for_session(&self) -> Arc<dyn Backend> {
        Arc::new(Self)
    }
}

/// A statement's backend, as an extension of its configuration.
pub(crate) struct StatementBackend(pub Arc<dyn Backend>);

impl StatementBackend {
    pub fn of(runtime: &Runtime) -> Arc<dyn Backend> {
        let chosen = runtime.state.config().get_extension::<Self>();
        chosen.map_or_else(|| Local.for_session(), |chosen| Arc::clone(&chosen.0))
    }
}
