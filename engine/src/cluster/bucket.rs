//! An executor's part: a bucket's rows become tables in memory, and the route runs on those as it
//! does on one machine.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BinaryArray, RecordBatch, UInt32Array};
use datafusion::arrow::compute::kernels::cmp::eq;
use datafusion::arrow::compute::{
    concat_batches, filter_record_batch, sort_to_indices, take_record_batch,
};
use datafusion::arrow::datatypes::{DataType, Field, Float64Type, Schema, SchemaRef, UInt32Type};
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::prelude::SessionConfig;
use serde::{Deserialize, Serialize};
use shapql_planner::{Plan, Route};

use crate::error::Outcome;
use crate::explain::players::Numbering;
use crate::explain::solve::{Answers, Local, Run, Runner, Settings, Solution};
use crate::runtime::{Runtime, Threads};
use crate::{Error, ErrorKind};

const PART_BYTES: usize = 1 << 20;

/// What an executor lends to its operators.
pub(super) struct Worker {
    pub threads: Arc<Threads>,
    /// Is told the number of games in each bucket that is begun.
    pub listener: Arc<dyn Fn(usize) + Send + Sync>,
}

/// The operator's rows: a bucket's label, and the next part of its reply.
pub(super) fn reply_schema() -> SchemaRef {
    Arc::new(Schema::new(vec![
        Field::new("label", DataType::UInt32, false),
        Field::new("part", DataType::Binary, false),
    ]))
}

pub(super) fn table(schema: SchemaRef, batches: Vec<RecordBatch>) -> Outcome<LogicalPlan> {
    let source = provider_as_source(Arc::new(MemTable::try_new(schema, vec![batches])?));
    Ok(LogicalPlanBuilder::scan("rows", source, None)?.build()?)
}

pub(super) fn table_of(columns: impl IntoIterator<Item = ArrayRef>) -> Outcome<LogicalPlan> {
    let batch = RecordBatch::try_from_iter(
        columns.into_iter().enumerate().map(|(at, own)| (format!("c{at}"), own)),
    )?;
    table(batch.schema(), vec![batch])
}

pub(super) fn numbers(numbers: impl Iterator<Item = u32>) -> ArrayRef {
    Arc::new(UInt32Array::from_iter_values(numbers))
}

/// A bucket's games with their solutions. A fault of the query is a reply too, since Ballista would
/// garble it.
pub(super) type Reply = Result<Vec<(u32, Solution)>, Fault>;

#[derive(Serialize, Deserialize)]
pub(super) struct Fault(usize, String);

/// Any other kind is internal.
const KINDS: [ErrorKind; 4] =
    [ErrorKind::Query, ErrorKind::Unsupported, ErrorKind::Data, ErrorKind::Limit];

impl Fault {
    pub fn into_error(self) -> Error {
        Error::new(KINDS.get(self.0).copied().unwrap_or(ErrorKind::Internal), self.1)
    }
}

/// The replies for the buckets in one partition of the inputs, whose last column is the label.
pub(super) async fn solve_partition(
    work: Vec<u8>,
    inputs: Vec<(SchemaRef, Vec<RecordBatch>)>,
    worker: Arc<Worker>,
) -> Outcome<Vec<RecordBatch>> {
    let (mut schemas, mut buckets) =
        (Vec::new(), BTreeMap::<u32, HashMap<usize, Vec<RecordBatch>>>::new());
    for (at, (schema, batches)) in inputs.into_iter().enumerate() {
        let own: Vec<usize> = (0..schema.fields().len() - 1).collect();
        schemas.push(Arc::new(schema.project(&own)?));
        for batch in batches {
            let labels = batch.column(own.len()).as_primitive::<UInt32Type>();
            let mut distinct = labels.values().to_vec();
            distinct.sort_unstable();
            distinct.dedup();
            for label in distinct {
                let rows = filter_record_batch(
                    &batch.project(&own)?,
                    &eq(labels, &UInt32Array::new_scalar(label))?,
                )?;
                buckets.entry(label).or_default().entry(at).or_default().push(rows);
            }
        }
    }

    let mut batches = Vec::new();
    for (label, inputs) in buckets {
        let reply: Reply = solve(&work, &schemas, inputs, &worker).await.map_err(|failure| {
            let kind = KINDS.iter().position(|&kind| kind == failure.0.kind());
            Fault(kind.unwrap_or(KINDS.len()), failure.0.message().into())
        });
        // An empty part ends the reply.
        for part in postcard::to_stdvec(&reply)?.chunks(PART_BYTES).chain([&[][..]]) {
            let columns =
                vec![numbers([label].into_iter()), Arc::new(BinaryArray::from_iter_values([part]))];
            batches.push(RecordBatch::try_new(reply_schema(), columns)?);
        }
    }
    Ok(batches)
}

async fn solve(
    work: &[u8],
    schemas: &[SchemaRef],
    mut inputs: HashMap<usize, Vec<RecordBatch>>,
    worker: &Worker,
) -> Outcome<Vec<(u32, Solution)>> {
    let (settings, numbering, mut route, value): (Settings, Numbering, Route, Option<String>) =
        postcard::from_bytes(work)?;
    let games = concat_batches(&schemas[0], &inputs.remove(&0).unwrap_or_default())?;
    let games = take_record_batch(&games, &sort_to_indices(games.column(0), None, None)?)?;
    (worker.listener)(games.num_rows());
    for (at, plan) in (1..).zip(route.plans_mut()) {
        *plan = table(Arc::clone(&schemas[at]), inputs.remove(&at).unwrap_or_default())?;
    }
    let (keys, worths) = games.columns()[1..].split_at(games.num_columns() - 3);
    let [none, all] = [0, 1].map(|end| worths[end].as_primitive::<Float64Type>());
    let answers =
        Answers::of_games(keys.to_vec(), value, none.iter().zip(all).map(Into::into).collect())?;
    let plan = Arc::new(Plan::of_route(route));
    let mut config =
        SessionConfig::new().with_round_robin_repartition(false).with_repartition_file_scans(false);
    config.set_extension(Arc::clone(&worker.threads));
    let runtime = Runtime::new(
        SessionStateBuilder::new().with_default_features().with_config(config).build(),
    );
    let run = Run {
        known: Some(answers.into()),
        ..Run::new(&runtime, &plan, &[], &settings, numbering.into())
    };
    let (_, solutions) = Local.solve(&run).await?;
    Ok(games
        .column(0)
        .as_primitive::<UInt32Type>()
        .values()
        .iter()
        .copied()
        .zip(solutions)
        .collect())
}
