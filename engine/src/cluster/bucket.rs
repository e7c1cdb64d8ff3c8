//! An executor's part: the buckets of one partition go in, and a reply for each comes out.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{BinaryArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::SessionConfig;
use serde::{Deserialize, Serialize};

use crate::buckets::{BucketSolver, by_bucket};
use crate::columns::numbers;
use crate::error::{Failure, Outcome};
use crate::fallback::Fallback;
use crate::runtime::{Runtime, Threads};
use crate::solve::Solution;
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

/// A bucket's games with their solutions. A fault of the query is a reply too, since Ballista would
/// garble it.
pub(super) type Reply = Result<Vec<(u32, Solution)>, Fault>;

#[derive(Serialize, Deserialize)]
pub(super) struct Fault {
    /// A place in [`KINDS`].
    kind: usize,
    message: String,
    fallback: Option<Fallback>,
}

/// Any other kind is internal.
const KINDS: [ErrorKind; 4] =
    [ErrorKind::Query, ErrorKind::Unsupported, ErrorKind::Data, ErrorKind::Limit];

impl Fault {
    fn of(failure: Failure) -> Self {
        let kind = KINDS.iter().position(|&kind| kind == failure.0.kind()).unwrap_or(KINDS.len());
        Self { kind, message: failure.0.message().into(), fallback: failure.fallback().cloned() }
    }

    pub fn into_error(self) -> Error {
        let kind = KINDS.get(self.kind).copied().unwrap_or(ErrorKind::Internal);
        Error::new(kind, self.message).with_fallback(self.fallback)
    }
}

/// The replies for the buckets in one partition of the inputs, whose last column is the label.
pub(super) async fn solve_partition(
    bucket_solver: Vec<u8>,
    inputs: Vec<(SchemaRef, Vec<RecordBatch>)>,
    worker: Arc<Worker>,
) -> Outcome<Vec<RecordBatch>> {
    let (bucket_solver, count) = (BucketSolver::from_bytes(&bucket_solver)?, inputs.len());
    let (mut schemas, mut buckets) = (Vec::new(), BTreeMap::<u32, Vec<Vec<RecordBatch>>>::new());
    for (at, (schema, batches)) in inputs.into_iter().enumerate() {
        schemas.push(Arc::new(schema.project(&Vec::from_iter(0..schema.fields().len() - 1))?));
        for batch in batches {
            for (label, rows) in by_bucket(&batch)? {
                buckets.entry(label).or_insert_with(|| vec![Vec::new(); count])[at].push(rows);
            }
        }
    }
    let mut config =
        SessionConfig::new().with_round_robin_repartition(false).with_repartition_file_scans(false);
    config.set_extension(Arc::clone(&worker.threads));
    let runtime = Runtime::new(
        SessionStateBuilder::new().with_default_features().with_config(config).build(),
    );

    let mut batches = Vec::new();
    for (label, inputs) in buckets {
        (worker.listener)(inputs[0].iter().map(RecordBatch::num_rows).sum());
        let inputs: Vec<_> = schemas.iter().cloned().zip(inputs).collect();
        let reply: Reply = bucket_solver.solve(&runtime, inputs).await.map_err(Fault::of);
        // An empty part ends the reply.
        for part in postcard::to_stdvec(&reply)?.chunks(PART_BYTES).chain([&[][..]]) {
            let columns =
                vec![numbers([label].into_iter()), Arc::new(BinaryArray::from_iter_values([part]))];
            batches.push(RecordBatch::try_new(reply_schema(), columns)?);
        }
    }
    Ok(batches)
}
