//! From a logical plan to a physical one that Ballista can send, cut into stages, and get right.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{BinaryArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::not_impl_err;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::{
    MemTable, TableType, ViewTable, provider_as_source, source_as_provider,
};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::limit::GlobalLimitExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{
    ExecutionPlan, ExecutionPlanProperties, Partitioning, collect_partitioned,
    replace_children_if_necessary,
};
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use futures::future::try_join_all;
use shapql_datasets::portable::{is_csv, is_files, is_read_here, pieces, to_send};

use super::operator::{Operator, Task};
use super::stages::{broadcasts, has_hash_join, needs_one_task, partitioning};
use crate::error::Failure;

/// What `combine` makes of some plans, which must be optimised already. If not all of their joins can
/// broadcast, none does.
pub(super) async fn job(
    plans: &[LogicalPlan],
    state: &SessionState,
    combine: impl Fn(Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> + Send + Sync,
) -> Result<Arc<dyn ExecutionPlan>> {
    let job = combine(try_join_all(plans.iter().map(|plan| physical(plan, state))).await?)?;
    if !has_hash_join(&job)? || broadcasts(&job, state.config())? {
        return Ok(job);
    }
    let mut job_state = state.clone();
    *job_state.config_mut() = partitioning(state.config().clone());
    combine(try_join_all(plans.iter().map(|plan| physical(plan, &job_state))).await?)
}

async fn physical(plan: &LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
    let plan = plan.clone().transform_down_with_subqueries(portable_node)?.data;
    let plan = DefaultPhysicalPlanner::default().create_physical_plan(&plan, session).await?;
    Ok(plan.transform_up(portable_operator)?.data)
}

/// Where an executor would get a table's rows.
pub(super) enum Origin {
    Files,
    /// They travel with the plan, as a table function's call does.
    Memory,
    /// Only the client knows how to read them.
    Foreign,
}

pub(super) fn origin(scan: &TableScan) -> Result<Origin> {
    let table = source_as_provider(&scan.source)?;
    Ok(if is_files(&table) {
        Origin::Files
    } else if shapql_datasets::unnumbered(&table).is::<MemTable>()
        || shapql_datasets::unnumbered(&table).is::<ViewTable>()
        || is_read_here(&table)
        || scan.table_name.table().ends_with("()")
    {
        Origin::Memory
    } else {
        Origin::Foreign
    })
}

pub(super) fn check_table(scan: &TableScan) -> Result<()> {
    match origin(scan)? {
        Origin::Files | Origin::Memory => Ok(()),
        Origin::Foreign => not_impl_err!(
            "the table `{}` cannot be read on a cluster; register its files by their path instead",
            scan.table_name.table()
        ),
    }
}

fn portable_node(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    match plan {
        LogicalPlan::RecursiveQuery(_) => not_impl_err!("a recursive CTE cannot run on a cluster"),
        LogicalPlan::TableScan(mut scan) => {
            check_table(&scan)?;
            let table = source_as_provider(&scan.source)?;
            if is_csv(&table) || is_read_here(&table) {
                scan.source = provider_as_source(Arc::new(Sent(table)));
            }
            Ok(Transformed::yes(LogicalPlan::TableScan(scan)))
        }
        other => Ok(Transformed::no(other)),
    }
}

fn portable_operator(plan: Arc<dyn ExecutionPlan>) -> Result<Transformed<Arc<dyn ExecutionPlan>>> {
    if let Some(scan) = to_send(&plan)? {
        return Ok(Transformed::yes(Arc::new(Operator::new(
            Task::ReadParquet,
            vec![scan],
            plan.schema(),
        ))));
    }
    let partitioning = plan.output_partitioning().clone();
    if needs_one_task(&plan) {
        let [left, right] = [0, 1].map(|side| Arc::clone(plan.children()[side]));
        // Ballista would remove a merge that no operator requires, and a limit does.
        let right = GlobalLimitExec::new(Arc::new(CoalescePartitionsExec::new(right)), 0, None);
        let join = replace_children_if_necessary(plan, vec![left, Arc::new(right)])?;
        return Ok(Transformed::yes(match partitioning {
            Partitioning::Hash(..) => Arc::new(RepartitionExec::try_new(join, partitioning)?),
            _ => join,
        }));
    }
    Ok(Transformed::no(plan))
}

/// A table whose scan starts from what is sent with the plan: its rows, or a list of the pieces of its CSV files.
#[derive(Debug)]
struct Sent(Arc<dyn TableProvider>);

#[async_trait]
impl TableProvider for Sent {
    fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if is_read_here(&self.0) {
            let scan = self.0.scan(session, projection, filters, None).await?;
            let rows = collect_partitioned(Arc::clone(&scan), session.task_ctx()).await?;
            return Ok(MemorySourceConfig::try_new_exec(&rows, scan.schema(), None)?);
        }
        let count = session.config().target_partitions();
        let pieces = pieces(&self.0, projection, count)?;
        let pieces = pieces.iter().map(postcard::to_stdvec).collect::<Result<Vec<_>, _>>();
        let pieces = pieces.map_err(|error| Failure::from(error).0.wrapped())?;
        let listed = Arc::new(Schema::new(vec![Field::new("piece", DataType::Binary, false)]));
        let partition = |pieces: &[Vec<u8>]| {
            Ok(vec![RecordBatch::try_new(
                Arc::clone(&listed),
                vec![Arc::new(BinaryArray::from_iter_values(pieces))],
            )?])
        };
        let partitions = pieces.chunks(pieces.len().div_ceil(count).max(1)).map(partition);
        let mut partitions = partitions.collect::<Result<Vec<_>>>()?;
        partitions.resize(partitions.len().max(1), Vec::new());
        let list = MemorySourceConfig::try_new_exec(&partitions, listed, None)?;
        let schema = datafusion::common::project_schema(&self.schema(), projection)?;
        Ok(Arc::new(Operator::new(Task::ReadCsv, vec![list], schema)))
    }
}
