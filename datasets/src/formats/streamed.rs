//! A table whose files are read from start to end for each scan, a batch at a time.

use std::fmt::Debug;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::exec_datafusion_err;
use datafusion::datasource::{MemTable, TableType};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchReceiverStreamBuilder;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::future::BoxFuture;

use super::{Selection, SelfNumbering};
use crate::file_error;

/// Up to this size, files are read into memory at once.
const SMALL_BYTES: u64 = 16 << 20;
const BATCH_ROWS: usize = 8192;

/// Is given the columns of some rows, and their number.
pub(super) type Take<'a> = &'a mut dyn FnMut(Vec<ArrayRef>, usize) -> Result<()>;

pub(super) trait Reader: Debug + Send + Sync {
    /// Reads at least one of the table's columns, ascending, from some of its files in order.
    fn read(&self, files: Range<usize>, columns: &[usize], take: Take) -> Result<()>;
}

#[derive(Debug, Clone)]
pub(crate) struct Streamed {
    origin: PathBuf,
    schema: SchemaRef,
    /// The number of rows in each file.
    counts: Arc<[usize]>,
    reader: Arc<dyn Reader>,
    is_editable: bool,
}

/// If a statement that changes `table` needs it in memory: that copy.
pub async fn editable(table: &Arc<dyn TableProvider>) -> Result<Option<Arc<dyn TableProvider>>> {
    match table.downcast_ref::<Streamed>().filter(|streamed| streamed.is_editable).cloned() {
        Some(streamed) => super::blocking(move || streamed.in_memory()).await.map(Some),
        None => Ok(None),
    }
}

impl Streamed {
    pub(super) fn new(
        origin: PathBuf,
        schema: SchemaRef,
        counts: Vec<usize>,
        reader: impl Reader + 'static,
    ) -> Self {
        Self { origin, schema, counts: counts.into(), reader: Arc::new(reader), is_editable: false }
    }

    /// The table as one that a session may change, in memory. `size` is that of its files.
    pub(super) fn open_to_edits(self, size: u64) -> Result<Arc<dyn TableProvider>> {
        // A column that cannot be read stops only the statements that use it.
        let held = (size <= SMALL_BYTES).then(|| self.in_memory().ok()).flatten();
        Ok(held.unwrap_or(Arc::new(Self { is_editable: true, ..self })))
    }

    fn in_memory(&self) -> Result<Arc<dyn TableProvider>> {
        let (all, mut batches) =
            (Selection::new(&self.schema, self.schema.fields().len(), None)?, Vec::new());
        self.batches(0..self.counts.len(), &all, |batch| {
            batches.push(batch);
            Ok(())
        })?;
        Ok(Arc::new(MemTable::try_new(Arc::clone(&self.schema), vec![batches])?))
    }

    fn batches(
        &self,
        files: Range<usize>,
        selection: &Selection,
        mut send: impl FnMut(RecordBatch) -> Result<()>,
    ) -> Result<()> {
        let [mut before, end] =
            [files.start, files.end].map(|at| self.counts[..at].iter().sum::<usize>());
        let count = end - before;
        let mut take = |columns: Vec<ArrayRef>, rows: usize| {
            for start in (0..rows).step_by(BATCH_ROWS) {
                let length = BATCH_ROWS.min(rows - start);
                let columns: Vec<_> =
                    columns.iter().map(|column| column.slice(start, length)).collect();
                send(selection.batch(&columns, before + start, length)?)?;
            }
            before += rows;
            Ok(())
        };
        match selection.read.is_empty() {
            true => take(Vec::new(), count)?,
            false => self.reader.read(files, &selection.read, &mut take)?,
        }
        if before == end {
            Ok(())
        } else {
            Err(file_error(&self.origin, "it changed while it was read"))
        }
    }

    pub(super) fn scan_of(
        &self,
        session: &dyn Session,
        selection: Selection,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (files, schema) = (self.counts.len(), Arc::clone(&selection.schema));
        let count = session.config().target_partitions().min(files).max(1);
        let run = |at: usize| -> Arc<dyn PartitionStream> {
            Arc::new(StreamedScan {
                table: self.clone(),
                selection: selection.clone(),
                files: at * files / count..(at + 1) * files / count,
            })
        };
        Ok(Arc::new(StreamingTableExec::try_new(
            schema,
            (0..count).map(run).collect(),
            None,
            [],
            false,
            None,
        )?))
    }
}

#[derive(Debug, Clone)]
struct StreamedScan {
    table: Streamed,
    selection: Selection,
    files: Range<usize>,
}

impl PartitionStream for StreamedScan {
    fn schema(&self) -> &SchemaRef {
        &self.selection.schema
    }

    fn execute(&self, _context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let mut stream = RecordBatchReceiverStreamBuilder::new(Arc::clone(self.schema()), 2);
        let (Self { table, selection, files }, sender) = (self.clone(), stream.tx());
        let send = move |batch| {
            sender
                .blocking_send(Ok(batch))
                .map_err(|_| exec_datafusion_err!("the scan was dropped"))
        };
        stream.spawn_blocking(move || table.batches(files, &selection, send));
        stream.build()
    }
}

impl SelfNumbering for Streamed {
    fn select<'a>(
        &'a self,
        session: &'a dyn Session,
        selection: Selection,
    ) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(async { self.scan_of(session, selection) })
    }

    fn row_count<'a>(&'a self, _: &'a dyn Session) -> BoxFuture<'a, Result<usize>> {
        Box::pin(async { Ok(self.counts.iter().sum()) })
    }
}

#[async_trait]
impl TableProvider for Streamed {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.scan_of(session, Selection::new(&self.schema, self.schema.fields().len(), projection)?)
    }
}
