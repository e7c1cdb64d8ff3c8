//! A statement's result.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::SendableRecordBatchStream;
use futures::{Stream, StreamExt, TryStreamExt};

use crate::Result;
use crate::error::Failure;
use crate::runtime::Warnings;

/// A stream of record batches. Dropping it stops the work behind it.
pub struct Rows {
    batches: SendableRecordBatchStream,
    warnings: Arc<Warnings>,
}

impl Rows {
    pub(crate) fn new(batches: SendableRecordBatchStream, warnings: Arc<Warnings>) -> Self {
        Self { batches, warnings }
    }

    /// The result's columns. A statement such as CREATE VIEW has none.
    pub fn schema(&self) -> SchemaRef {
        self.batches.schema()
    }

    /// The next batch, or `None` after the last.
    pub async fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        self.try_next().await
    }

    /// All the batches that are left.
    pub async fn collect(self) -> Result<Vec<RecordBatch>> {
        self.try_collect().await
    }

    /// The warnings so far, such as that values were sampled. All are known after the last batch.
    pub fn warnings(&self) -> Vec<String> {
        self.warnings.all()
    }

    pub(crate) async fn drain(mut self) -> Result<()> {
        while self.next_batch().await?.is_some() {}
        Ok(())
    }
}

impl Stream for Rows {
    type Item = Result<RecordBatch>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.batches.poll_next_unpin(context).map_err(|error| Failure::from(error).0)
    }
}

impl std::fmt::Debug for Rows {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Rows").field("schema", &self.schema()).finish_non_exhaustive()
    }
}
