//! A statement's result.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::EmptyRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{Stream, StreamExt, TryStreamExt};
use shapql_datasets::without_passwords;
use shapql_sql::Explain;
use tokio_util::sync::WaitForCancellationFutureOwned;

use crate::error::Failure;
use crate::output::SummaryRequest;
use crate::report::TextTable;
use crate::runtime::Warnings;
use crate::{Canceller, Error, Report, Result};

/// A stream of record batches. Dropping it stops the work behind it.
pub struct Rows {
    batches: SendableRecordBatchStream,
    warnings: Arc<Warnings>,
    /// None once it has fired.
    cancelled: Option<Pin<Box<WaitForCancellationFutureOwned>>>,
    gathering: Option<Gathering>,
    /// In place of that, a report that is there from the start.
    finished: Option<Box<Report>>,
}

/// A report under way.
struct Gathering {
    statement: String,
    explain: Option<Explain>,
    paths: Vec<PathBuf>,
    request: Arc<SummaryRequest>,
    table: TextTable,
    has_ended: bool,
}

impl Rows {
    pub(crate) fn new(
        batches: SendableRecordBatchStream,
        warnings: Arc<Warnings>,
        canceller: &Canceller,
    ) -> Self {
        Self {
            batches,
            warnings,
            cancelled: Some(Box::pin(canceller.0.clone().cancelled_owned())),
            gathering: None,
            finished: None,
        }
    }

    pub(crate) fn finished(rows: RecordBatch, report: Report) -> Self {
        let warnings = Arc::<Warnings>::default();
        warnings.add(report.warnings.clone());
        let batches =
            RecordBatchStreamAdapter::new(rows.schema(), futures::stream::iter([Ok(rows)]));
        Self {
            finished: Some(report.into()),
            ..Self::new(Box::pin(batches), warnings, &Canceller::new())
        }
    }

    pub(crate) fn reporting(
        self,
        statement: &shapql_sql::Statement,
        paths: Vec<PathBuf>,
        request: Arc<SummaryRequest>,
    ) -> Self {
        let (table, explain) = (TextTable::new(self.schema()), statement.as_explanation());
        let statement = without_passwords(statement.text());
        Self {
            gathering: Some(Gathering {
                statement,
                explain,
                paths,
                request,
                table,
                has_ended: false,
            }),
            ..self
        }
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

    /// The report that [`Statement::with_report`](crate::Statement::with_report) asked for, once the
    /// result has been read to its end without an error.
    pub fn report(&self) -> Option<Report> {
        if let Some(report) = &self.finished {
            return Some(Report::clone(report));
        }
        let gathering = self.gathering.as_ref().filter(|gathering| gathering.has_ended)?;
        Some(Report {
            statement: gathering.statement.clone(),
            explain: gathering.explain.clone().map(Arc::new),
            title: None,
            warnings: self.warnings(),
            paths: gathering.paths.clone(),
            summary: gathering.request.summary(),
            table: gathering.table.clone(),
        })
    }

    pub(crate) async fn drain(mut self) -> Result<()> {
        while self.next_batch().await?.is_some() {}
        Ok(())
    }
}

impl Stream for Rows {
    type Item = Result<RecordBatch>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if self.cancelled.take_if(|cancelled| cancelled.as_mut().poll(context).is_ready()).is_some()
        {
            self.batches = Box::pin(EmptyRecordBatchStream::new(self.schema()));
            self.gathering = None;
            return Poll::Ready(Some(Err(Error::cancelled())));
        }
        let next = catch_unwind(AssertUnwindSafe(|| self.batches.poll_next_unpin(context)));
        let mut next = std::task::ready!(next.unwrap_or_else(|panic| {
            self.batches = Box::pin(EmptyRecordBatchStream::new(self.schema()));
            Poll::Ready(Some(Err(Error::of_panic(&*panic).wrapped())))
        }));
        if let Some(gathering) = &mut self.gathering {
            gathering.has_ended = next.is_none();
            next = next.map(|batch| {
                batch.and_then(|batch| Ok(gathering.table.add(&batch).map(|()| batch)?))
            });
        }
        if let Some(Err(_)) = next {
            self.gathering = None;
        }
        Poll::Ready(next).map_err(|error| Failure::from(error).0)
    }
}

impl std::fmt::Debug for Rows {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Rows").field("schema", &self.schema()).finish_non_exhaustive()
    }
}
