//! An executor's part: a bucket's rows become tables in memory, and the route runs on those as it
//! does on one machine.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, BinaryArray, RecordBatch, UInt32Array};
use datafusion::arrow::compute::kernels::cmp::eq;
use datafusion::arrow::compute::{
    concat_batches, filter_record_batch, sort_to_indices, take_record_batch,
};
use datafusion::arrow::datatypes::{DataType, Field, SchemaRef, UInt32Type};
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::SessionConfig;
use serde::{Deserialize, Serialize};
use shapql_planner::{Plan, Route};

use super::{numbers, reply_schema, table, table_of};
use crate::cluster::operator::Worker;
use crate::error::Outcome;
use crate::players::Numbering;
use crate::run::{Run, Settings, Solution};
use crate::runtime::Runtime;
use crate::{Error, ErrorKind};

const PART_BYTES: usize = 1 << 20;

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
pub(crate) async fn solve_partition(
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
    let (settings, numbering, mut route, shown): (Settings, Numbering, Route, Option<String>) =
        postcard::from_bytes(work)?;
    let games = concat_batches(&schemas[0], &inputs.remove(&0).unwrap_or_default())?;
    let games = take_record_batch(&games, &sort_to_indices(games.column(0), None, None)?)?;
    (worker.listener)(games.num_rows());
    for (at, plan) in (1..).zip(route.plans_mut()) {
        *plan = table(Arc::clone(&schemas[at]), inputs.remove(&at).unwrap_or_default())?;
    }
    // The query's only column here is the worth, in a value game, and it comes before the key.
    let mut columns = games.columns()[1..].to_vec();
    columns.rotate_right(usize::from(shown.is_some()));
    let plan = Arc::new(Plan {
        value: shown.is_some().then_some(0),
        columns: shown
            .into_iter()
            .map(|name| Field::new(name, DataType::Float64, true).into())
            .collect(),
        answers: table_of(columns)?,
        route,
        properties: Vec::new(),
    });
    // The answers must keep their order.
    let mut config =
        SessionConfig::new().with_round_robin_repartition(false).with_repartition_file_scans(false);
    config.set_extension(Arc::clone(&worker.threads));
    let runtime = Runtime::new(
        SessionStateBuilder::new().with_default_features().with_config(config).build(),
    );
    let (_, solutions) = Run::new(&runtime, &plan, &settings, numbering.into()).solve(&[]).await?;
    Ok(games
        .column(0)
        .as_primitive::<UInt32Type>()
        .values()
        .iter()
        .copied()
        .zip(solutions)
        .collect())
}
