//! Where the parts of a statement run. Each largest part that reads files is a job for the cluster.
//! What is around an explanation, and what writes, stays with the client.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::common::{internal_datafusion_err, not_impl_err};
use datafusion::datasource::{TableType, provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{
    SendableRecordBatchStream, SessionState, SessionStateBuilder, TaskContext,
};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Projection, ident};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use futures::{TryStreamExt, stream};
use shapql_planner::scans;

use super::job::{Jobs, submit};
use super::portable::{self, Origin, origin};
use crate::explain::Explanation;
use crate::runtime::Partitions;

/// A shuffle through files is dearer than one in memory, so a side this many times larger is still broadcast.
const SHUFFLE_COST: usize = 4;

#[derive(Debug)]
struct Placement {
    jobs: Jobs,
}

/// The state for one statement on a cluster.
pub(super) fn distribute(mut state: SessionState, jobs: &Jobs) -> SessionState {
    let partitions = Partitions(state.config().target_partitions());
    state.config_mut().set_extension(Arc::new(partitions));
    // Each of these has operators share memory, which tasks cannot.
    let options = &mut state.config_mut().options_mut().optimizer;
    options.enable_round_robin_repartition = false;
    options.enable_physical_uncorrelated_scalar_subquery = false;
    options.enable_dynamic_filter_pushdown = false;
    options.enable_join_dynamic_filter_pushdown = false;
    options.enable_topk_dynamic_filter_pushdown = false;
    options.enable_aggregate_dynamic_filter_pushdown = false;
    options.hash_join_single_partition_threshold =
        options.hash_join_single_partition_threshold.saturating_mul(SHUFFLE_COST);
    options.hash_join_single_partition_threshold_rows =
        options.hash_join_single_partition_threshold_rows.saturating_mul(SHUFFLE_COST);
    let rules = ballista_core::optimizer::with_ballista_optimizer_rules(state.optimizers());
    SessionStateBuilder::new_from_existing(state)
        .with_optimizer_rules(rules)
        .with_query_planner(Arc::new(Placement { jobs: jobs.clone() }))
        .build()
}

#[async_trait]
impl QueryPlanner for Placement {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let placed = plan.clone().transform_down_with_subqueries(|part| self.place(part))?.data;
        DefaultPhysicalPlanner::default().create_physical_plan(&placed, session).await
    }
}

impl Placement {
    fn place(&self, plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        let (mut reads_files, mut stays) = (false, false);
        for scan in scans(&plan) {
            let table = source_as_provider(&scan.source)?;
            stays |=
                table.is::<Explanation>() || scan.table_name.schema() == Some("information_schema");
            // A foreign table goes too, to be refused by name.
            reads_files |= match origin(&scan)? {
                Origin::Files => true,
                Origin::Memory => false,
                Origin::Foreign => table.table_type() == TableType::Base,
            };
        }
        match plan {
            LogicalPlan::Analyze(_) => not_impl_err!("EXPLAIN ANALYZE cannot run on a cluster"),
            LogicalPlan::Copy(_) | LogicalPlan::Dml(_) | LogicalPlan::Explain(_) => {
                Ok(Transformed::no(plan))
            }
            _ if stays || !reads_files => Ok(Transformed::no(plan)),
            _ => {
                let original = Arc::clone(plan.schema());
                let field = |(at, field): (usize, &Arc<Field>)| {
                    Field::clone(field).with_name(format!("remote_{at}"))
                };
                let schema = Arc::new(Schema::new(
                    original.fields().iter().enumerate().map(field).collect::<Vec<_>>(),
                ));
                let exprs = original.iter().zip(schema.fields());
                let exprs = exprs.map(|((table, field), column)| {
                    ident(column.name()).alias_qualified(table.cloned(), field.name())
                });
                let exprs = exprs.collect();
                let remote = Remote { jobs: self.jobs.clone(), plan, schema };
                let scan = LogicalPlanBuilder::scan(
                    "cluster",
                    provider_as_source(Arc::new(remote)),
                    None,
                )?
                .build()?;
                let named = LogicalPlan::Projection(Projection::try_new_with_schema(
                    exprs,
                    scan.into(),
                    original,
                )?);
                Ok(Transformed::new(named, true, TreeNodeRecursion::Jump))
            }
        }
    }
}

/// The rows of a plan that runs on the cluster.
#[derive(Debug)]
struct Remote {
    jobs: Jobs,
    plan: LogicalPlan,
    schema: SchemaRef,
}

#[async_trait]
impl TableProvider for Remote {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _filters: &[Expr],
        _limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let state = session.as_any().downcast_ref::<SessionState>();
        let state =
            state.ok_or_else(|| internal_datafusion_err!("a job needs a SessionState"))?.clone();
        let plan =
            portable::job(
                std::slice::from_ref(&self.plan),
                &state,
                |mut plans| Ok(plans.remove(0)),
            )
            .await?;
        let job = Submission(Arc::new((self.jobs.clone(), state)), plan, self.schema());
        Ok(Arc::new(StreamingTableExec::try_new(
            self.schema(),
            vec![Arc::new(job)],
            projection,
            [],
            false,
            None,
        )?))
    }
}

#[derive(Debug)]
struct Submission(Arc<(Jobs, SessionState)>, Arc<dyn ExecutionPlan>, SchemaRef);

impl PartitionStream for Submission {
    fn schema(&self) -> &SchemaRef {
        &self.2
    }

    fn execute(&self, _context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let (target, plan, schema) =
            (Arc::clone(&self.0), Arc::clone(&self.1), Arc::clone(&self.2));
        let batches =
            stream::once(async move { submit(&target.0, &target.1, plan).await }).try_flatten();
        let rename = move |batch: RecordBatch| {
            let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
            let batch = RecordBatch::try_new_with_options(
                Arc::clone(&schema),
                batch.columns().to_vec(),
                &options,
            );
            std::future::ready(batch.map_err(Into::into))
        };
        let batches = batches.and_then(rename).map_err(|failure| failure.0.wrapped());
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.2), batches))
    }
}
