//! shapql's operators in Ballista's plans. Ballista hands a task its share of a plan by cutting the
//! leaves that it knows, so each operator takes its work from its inputs, partition by partition.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Statistics;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    ChildStats, DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning,
    PlanProperties, StatisticsArgs,
};
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use shapql_datasets::portable::{CsvPiece, received};
use shapql_planner::wire;

use super::bucket::{Worker, solve_partition};
use crate::ErrorKind;
use crate::error::{Failure, Outcome, fail};

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Task {
    /// Runs its input, a scan of Parquet, with what could not be sent put back.
    ReadParquet,
    /// Reads the pieces of CSV files that its input lists.
    ReadCsv,
    /// Solves the buckets of games in its inputs, as these bytes of `deal` say.
    Attribute(Vec<u8>),
}

pub(super) struct Operator {
    kind: Task,
    inputs: Vec<Arc<dyn ExecutionPlan>>,
    properties: Arc<PlanProperties>,
    worker: Option<Arc<Worker>>,
}

impl Operator {
    /// There is at least one input, and all have the same number of partitions.
    pub fn new(kind: Task, inputs: Vec<Arc<dyn ExecutionPlan>>, schema: SchemaRef) -> Self {
        let partitions =
            Partitioning::UnknownPartitioning(inputs[0].output_partitioning().partition_count());
        let properties = PlanProperties::new(
            EquivalenceProperties::new(schema),
            partitions,
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Self { kind, inputs, properties: properties.into(), worker: None }
    }

    pub(super) fn encode(&self) -> Outcome<Vec<u8>> {
        Ok(postcard::to_stdvec(&(
            &self.kind,
            wire::to_bytes(&RecordBatch::new_empty(self.schema()))?,
        ))?)
    }

    pub(super) fn decode(
        bytes: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        worker: Option<Arc<Worker>>,
    ) -> Outcome<Arc<dyn ExecutionPlan>> {
        let (kind, empty): (Task, Vec<u8>) = postcard::from_bytes(bytes)?;
        if inputs.is_empty() {
            return fail(ErrorKind::Cluster, "an operator has no input");
        }
        Ok(Arc::new(Self {
            worker,
            ..Self::new(kind, inputs.to_vec(), wire::from_bytes(&empty)?.schema())
        }))
    }

    fn read_csv(
        &self,
        pieces: SendableRecordBatchStream,
        context: Arc<TaskContext>,
    ) -> SendableRecordBatchStream {
        let parse = |batch: RecordBatch| {
            let pieces = batch
                .column(0)
                .as_binary::<i32>()
                .iter()
                .flatten()
                .map(postcard::from_bytes::<CsvPiece>);
            stream::iter(pieces.collect::<Vec<_>>())
                .map_err(|error| Failure::from(error).0.wrapped())
        };
        let schema = self.schema();
        let read = move |piece: CsvPiece| {
            let (schema, runtime) = (Arc::clone(&schema), context.runtime_env());
            async move { piece.read(schema, &runtime).await.map(stream::iter) }
        };
        let batches = pieces.map_ok(parse).try_flatten().and_then(read).try_flatten();
        Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches))
    }
}

impl ExecutionPlan for Operator {
    fn name(&self) -> &str {
        match self.kind {
            Task::ReadParquet => "ReadParquetExec",
            Task::ReadCsv => "ReadCsvExec",
            Task::Attribute(_) => "AttributeExec",
        }
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.inputs.iter().collect()
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; self.inputs.len()]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        inputs: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self {
            worker: self.worker.clone(),
            ..Self::new(self.kind.clone(), inputs, self.schema())
        }))
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        let request = |_| {
            if let Task::ReadParquet = self.kind {
                ChildStats::At(partition)
            } else {
                ChildStats::Skip
            }
        };
        self.inputs.iter().map(request).collect()
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let mut statistics = Statistics::new_unknown(&self.schema());
        if let Task::ReadParquet = self.kind {
            (statistics.num_rows, statistics.total_byte_size) =
                (inputs[0].num_rows, inputs[0].total_byte_size);
        }
        Ok(statistics.into())
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let start = |input: &Arc<dyn ExecutionPlan>| input.execute(partition, Arc::clone(&context));
        match (&self.kind, &self.worker) {
            (Task::ReadParquet, _) => start(&received(&self.inputs[0], &context.runtime_env())?),
            (Task::ReadCsv, _) => Ok(self.read_csv(start(&self.inputs[0])?, context)),
            (Task::Attribute(work), Some(worker)) => {
                let streams = self.inputs.iter().map(start).collect::<Result<Vec<_>>>()?;
                let (work, worker) = (work.clone(), Arc::clone(worker));
                let solved = async move {
                    // Errors in reading stay as they are, since Ballista retries by their type.
                    let mut inputs = Vec::new();
                    for input in streams {
                        inputs.push((input.schema(), input.try_collect().await?));
                    }
                    solve_partition(work, inputs, worker)
                        .await
                        .map_err(|failure| failure.0.wrapped())
                };
                let batches = stream::once(solved).map_ok(|batches| stream::iter(batches).map(Ok));
                Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches.try_flatten())))
            }
            (Task::Attribute(_), None) => {
                datafusion::common::internal_err!("only an executor solves games")
            }
        }
    }
}

impl fmt::Debug for Operator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl DisplayAs for Operator {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}
