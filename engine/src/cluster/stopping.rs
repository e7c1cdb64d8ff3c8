//! The tasks of a job that has ended stop too.
//!
//! Ballista's cancelling of a task leaves its operators running, and a join can compute for minutes
//! without giving a row. So each task has a watcher, which asks the scheduler about its job. Once that
//! has ended, the task's scans, joins and solvers fail.

use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use ballista_core::JobId;
use ballista_core::serde::protobuf::{GetJobStatusParams, job_status};
use ballista_executor::execution_engine::{
    DefaultExecutionEngine, ExecutionEngine, QueryStageExecutor,
};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::exec_err;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::joins::{
    HashJoinExec, NestedLoopJoinExec, NestedLoopJoinExecBuilder,
};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use datafusion::prelude::SessionConfig;
use futures::{StreamExt, stream};
use shapql_datasets::portable::to_send;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::Address;
use super::connection::connect;
use super::operator::Operator;

const WATCH_PAUSE: Duration = Duration::from_secs(1);

type Plan = Arc<dyn ExecutionPlan>;

pub(super) struct Engine {
    inner: DefaultExecutionEngine,
    scheduler: Address,
    /// The tasks have threads of their own, which may all be busy.
    watchers: Handle,
}

impl Engine {
    pub fn new(scheduler: Address) -> Self {
        Self { inner: DefaultExecutionEngine::new(), scheduler, watchers: Handle::current() }
    }
}

impl ExecutionEngine for Engine {
    fn create_query_stage_exec(
        &self,
        job: JobId,
        stage: usize,
        task: usize,
        partitions: Vec<usize>,
        plan: Plan,
        folder: &str,
        config: &SessionConfig,
    ) -> Result<Arc<dyn QueryStageExecutor>> {
        let ended = Arc::<CancellationToken>::default();
        self.watchers.spawn(watch(self.scheduler.clone(), job.to_string(), Arc::downgrade(&ended)));
        let plan = plan.transform_up(|node| stoppable(node, &ended).map(Transformed::yes))?.data;
        self.inner.create_query_stage_exec(job, stage, task, partitions, plan, folder, config)
    }
}

/// Ends with the task, or with its job.
async fn watch(scheduler: Address, job_id: String, ended: Weak<CancellationToken>) {
    let mut client = None;
    loop {
        tokio::time::sleep(WATCH_PAUSE).await;
        let Some(ended) = ended.upgrade() else { return };
        // Once made, a client mends its own connection.
        if client.is_none() {
            client = connect(&scheduler).await.ok();
        }
        if let Some(client) = &mut client
            && let Ok(reply) =
                client.get_job_status(GetJobStatusParams { job_id: job_id.clone() }).await
            && let None | Some(job_status::Status::Failed(_)) =
                reply.into_inner().status.and_then(|job| job.status)
        {
            return ended.cancel();
        }
    }
}

fn check(ended: &CancellationToken) -> Result<()> {
    if ended.is_cancelled() { exec_err!("the job has ended") } else { Ok(()) }
}

fn stoppable(mut node: Plan, ended: &Arc<CancellationToken>) -> Result<Plan> {
    if let Some(join) = node.downcast_ref::<NestedLoopJoinExec>() {
        let filter = join.filter().map(|filter| checked(filter, ended)).transpose()?;
        node = Arc::new(NestedLoopJoinExecBuilder::from(join).with_filter(filter).build()?);
    } else if let Some(join) = node.downcast_ref::<HashJoinExec>() {
        let filter = join.filter().map(|filter| checked(filter, ended)).transpose()?;
        node = join.builder().with_filter(filter).build_exec()?;
    }
    // A single input is checked below, and so is the stage's root, which Ballista must recognise. A scan
    // of Parquet is checked above, by the operator that must recognise it.
    if node.children().len() == 1 && !node.is::<Operator>() || to_send(&node)?.is_some() {
        return Ok(node);
    }
    Ok(Arc::new(Stoppable(node, Arc::clone(ended))))
}

fn checked(filter: &JoinFilter, ended: &Arc<CancellationToken>) -> Result<JoinFilter> {
    let ended = Arc::clone(ended);
    let body = move |arguments: &[ColumnarValue]| check(&ended).map(|()| arguments[0].clone());
    let function = create_udf(
        "unless_ended",
        vec![DataType::Boolean],
        DataType::Boolean,
        Volatility::Volatile,
        Arc::new(body),
    );
    let (condition, schema) = (Arc::clone(filter.expression()), Arc::clone(filter.schema()));
    let call =
        ScalarFunctionExpr::try_new(function.into(), vec![condition], &schema, Arc::default())?;
    Ok(JoinFilter::new(Arc::new(call), filter.column_indices().to_vec(), schema))
}

/// An operator whose rows end in an error once the job has ended.
#[derive(Debug)]
struct Stoppable(Plan, Arc<CancellationToken>);

impl ExecutionPlan for Stoppable {
    fn name(&self) -> &str {
        "StoppableExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.0.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.0]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut inputs: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self(inputs.swap_remove(0), Arc::clone(&self.1))))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let (batches, ended) = (self.0.execute(partition, context)?, Arc::clone(&self.1));
        let batches = batches.take_until(CancellationToken::clone(&ended).cancelled_owned());
        let last = stream::once(async move { check(&ended).err().map(Err) })
            .filter_map(std::future::ready);
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches.chain(last))))
    }
}

impl DisplayAs for Stoppable {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}
