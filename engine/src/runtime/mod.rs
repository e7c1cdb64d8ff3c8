//! What an explanation works with: DataFusion for its plans, a pool of threads for its games, an account
//! of its `memory`, and a `spill_store` for what does not fit.
//!
//! A statement hands these on as extensions of its configuration. This folder imports no other.

mod lock;
mod memory;
mod progress;
mod spill_store;
mod warnings;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::Int64Type;
use datafusion::common::runtime::SpawnedTask;
use datafusion::error::DataFusionError;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};
use datafusion::physical_plan::{ExecutionPlan, execute_stream, execute_stream_partitioned};
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use futures::TryStreamExt;
use futures::future::try_join_all;
pub(crate) use lock::locked;
pub(crate) use memory::{Reservation, bytes_of, memory_limit};
pub(crate) use progress::{Listener, Reporter};
pub use progress::{Phase, Progress};
use rayon::{ThreadPool, ThreadPoolBuilder};
pub(crate) use spill_store::{SpillStore, SpilledBytes};
pub(crate) use warnings::Warnings;

use crate::error::{Failure, Outcome};
use crate::{Error, ErrorKind};

/// A session's threads. They are started when they are first needed.
pub(crate) struct Threads {
    pub count: usize,
    pool: OnceLock<Result<ThreadPool, Error>>,
}

impl Threads {
    pub fn new(count: usize) -> Self {
        Self { count, pool: OnceLock::new() }
    }

    fn pool(&self) -> Outcome<&ThreadPool> {
        let cannot = |cause| {
            Error::new(ErrorKind::Limit, format!("cannot start {} threads: {cause}", self.count))
        };
        let pool = self.pool.get_or_init(|| {
            ThreadPoolBuilder::new()
                .num_threads(self.count)
                .stack_size(16 << 20)
                .build()
                .map_err(cannot)
        });
        Ok(pool.as_ref().map_err(Error::clone)?)
    }
}

/// The parts that an explanation's plans are cut into, where that is not the number of threads.
pub(crate) struct Partitions(pub usize);

/// One run of an explanation. Dropping it interrupts the solvers.
pub(crate) struct Runtime {
    pub state: SessionState,
    pub interrupt: Arc<AtomicBool>,
    pub progress: Arc<Reporter>,
    threads: Arc<Threads>,
}

impl Drop for Runtime {
    fn drop(&mut self) {
        self.interrupt.store(true, Ordering::Relaxed);
    }
}

/// The result of a task, whose panic becomes an error.
pub(crate) async fn joined<T: 'static>(task: SpawnedTask<Outcome<T>>) -> Outcome<T> {
    task.join()
        .await
        .map_err(|error| Failure::from(DataFusionError::ExecutionJoin(error.into())))?
}

impl Runtime {
    pub fn new(mut state: SessionState) -> Self {
        let threads = state.config().get_extension::<Threads>();
        let threads =
            threads.unwrap_or_else(|| Arc::new(Threads::new(state.config().target_partitions())));
        // The statement around the explanation may have been made serial.
        let partitions = state.config().get_extension::<Partitions>();
        state.config_mut().options_mut().execution.target_partitions =
            partitions.map_or(threads.count, |partitions| partitions.0);
        let progress = Arc::new(Reporter::new(state.config().get_extension()));
        Self { state, progress, interrupt: Arc::default(), threads }
    }

    pub fn threads(&self) -> usize {
        self.threads.count
    }

    pub fn reserve(&self, what: &str) -> Reservation {
        Reservation::new(&self.state, what)
    }

    pub fn warn(&self, message: String) {
        if let Some(warnings) = self.state.config().get_extension::<Warnings>() {
            warnings.add([message]);
        }
    }

    /// Runs `work` on the pool, off the threads that serve other tasks.
    pub async fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Outcome<T> + Send + 'static,
    ) -> Outcome<T> {
        let threads = Arc::clone(&self.threads);
        joined(SpawnedTask::spawn_blocking(move || threads.pool()?.install(work))).await
    }

    /// Runs a plan, and `each` on its batches as they come. The results are by partition.
    pub async fn map<T: Send + 'static>(
        &self,
        plan: &LogicalPlan,
        each: impl Fn(RecordBatch) -> Outcome<T> + Send + Sync + 'static,
    ) -> Outcome<Vec<Vec<T>>> {
        let (plan, each) = (self.state.create_physical_plan(plan).await?, Arc::new(each));
        let tasks = execute_stream_partitioned(plan, self.state.task_ctx())?.into_iter().map(
            |mut batches| {
                let each = Arc::clone(&each);
                joined(SpawnedTask::spawn(async move {
                    let mut results = Vec::new();
                    while let Some(batch) = batches.try_next().await? {
                        results.push(each(batch)?);
                    }
                    Ok(results)
                }))
            },
        );
        try_join_all(tasks).await
    }

    /// The batches of a plan by partition, which count as `reservation`.
    pub async fn batches(
        &self,
        plan: &LogicalPlan,
        reservation: &Reservation,
    ) -> Outcome<Vec<Vec<RecordBatch>>> {
        let reservation = reservation.clone();
        self.map(plan, move |batch| reservation.grow(bytes_of(batch.columns())).map(|()| batch))
            .await
    }

    /// The rows of a plan, in its order.
    pub async fn rows(&self, plan: &LogicalPlan) -> Outcome<RecordBatch> {
        rows(&self.state, plan).await
    }

    pub async fn has_row(&self, plan: &LogicalPlan) -> Outcome<bool> {
        let first = LogicalPlanBuilder::from(plan.clone()).limit(0, Some(1))?.build()?;
        Ok(self.rows(&first).await?.num_rows() > 0)
    }

    pub async fn count(&self, plan: LogicalPlan) -> Outcome<usize> {
        let counted = LogicalPlanBuilder::from(plan)
            .aggregate([] as [Expr; 0], [count(lit(1i64))])?
            .build()?;
        Ok(self.rows(&counted).await?.column(0).as_primitive::<Int64Type>().value(0) as usize)
    }
}

pub(crate) async fn rows(state: &SessionState, plan: &LogicalPlan) -> Outcome<RecordBatch> {
    let plan = state.create_physical_plan(plan).await?;
    let fields = plan
        .schema()
        .fields()
        .iter()
        .map(|field| (**field).clone().with_nullable(true))
        .collect::<Vec<_>>();
    let schema = Arc::new(datafusion::arrow::datatypes::Schema::new(fields));
    let (mut stream, mut batches) = (execute_stream(plan, state.task_ctx())?, Vec::new());
    let reservation = Reservation::new(state, "the rows that are read");
    while let Some(batch) = stream.try_next().await? {
        reservation.grow(2 * bytes_of(batch.columns()))?;
        batches.push(batch);
    }
    Ok(concat_batches(&schema, &batches)?)
}

#[derive(Debug)]
struct LocalPlanner;

#[async_trait::async_trait]
impl QueryPlanner for LocalPlanner {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn datafusion::catalog::Session,
    ) -> datafusion::error::Result<Arc<dyn ExecutionPlan>> {
        DefaultPhysicalPlanner::default().create_physical_plan(plan, session).await
    }
}

/// The same state, whose plans run in this process.
pub(crate) fn here(state: SessionState) -> SessionState {
    rebuilt(state, |builder| builder.with_query_planner(Arc::new(LocalPlanner)))
}

/// A changed state, in which the statement began at the same time.
pub(crate) fn rebuilt(
    state: SessionState,
    change: impl FnOnce(SessionStateBuilder) -> SessionStateBuilder,
) -> SessionState {
    let start = state.execution_props().clone();
    let mut state = change(SessionStateBuilder::new_from_existing(state)).build();
    *state.execution_props_mut() = start;
    state
}
