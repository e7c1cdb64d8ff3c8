//! Scanning surveyed files.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{RecordBatch, new_null_array};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::TableType;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::future::BoxFuture;
use futures::{StreamExt, stream};

use super::columns;
use super::judge::Findings;
use super::kind::{Choice, ColumnType};
use super::records::{Records, Syntax};
use crate::file_error;
use crate::files::{Partition, Source};
use crate::formats::{Selection, SelfNumbering};

/// One of a table's files.
#[derive(Debug)]
pub(super) struct Text {
    pub source: Source,
    pub syntax: Syntax,
    pub width: usize,
    /// Where it has each of the table's columns.
    pub places: Vec<Option<usize>>,
    /// Its place among the files.
    pub number: usize,
}

/// Whole rows of one file.
#[derive(Debug)]
pub(super) struct Chunk {
    pub text: Arc<Text>,
    pub bytes: Range<u64>,
    /// The table's rows before these.
    pub before: usize,
    pub rows: usize,
}

#[derive(Debug, Clone)]
pub(crate) struct CsvTable {
    /// The files' columns, and then the partitions'.
    pub(super) schema: SchemaRef,
    pub(super) kinds: Arc<[ColumnType]>,
    /// The columns that a statement can have both ways, with the kind of their values.
    pub(super) choices: Arc<[(usize, ColumnType, Choice)]>,
    /// The table that this one is, but for having those as text.
    pub(super) typed: Option<Arc<dyn TableProvider>>,
    pub(super) findings: Option<Arc<Findings>>,
    pub(super) nulls: Option<Arc<[String]>>,
    pub(super) partitions: Arc<[Partition]>,
    pub(super) chunks: Arc<[Chunk]>,
    /// Whether only this process has the text, which came from a pipe, a zip or a workbook.
    pub is_private: bool,
}

impl CsvTable {
    fn scan_of(
        &self,
        session: &dyn Session,
        selection: Selection,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let count = session.config().target_partitions().min(self.chunks.len()).max(1);
        let part = |index| -> Arc<dyn PartitionStream> {
            Arc::new(ChunkRange { table: self.clone(), selection: selection.clone(), index, count })
        };
        let parts = (0..count).map(part).collect();
        let schema = Arc::clone(&selection.schema);
        Ok(Arc::new(StreamingTableExec::try_new(schema, parts, None, [], false, None)?))
    }

    pub(super) fn read(&self, chunk: &Chunk, selection: &Selection) -> Result<RecordBatch> {
        let Text { source, syntax, width, places, number } = &*chunk.text;
        if selection
            .wanted(chunk.before, chunk.rows)
            .is_some_and(|wanted| wanted.count_set_bits() == 0)
        {
            return Ok(RecordBatch::new_empty(Arc::clone(&selection.schema)));
        }
        let (in_file, constant) =
            selection.read.split_at(selection.read.partition_point(|&at| at < self.kinds.len()));
        let needed = if in_file.is_empty() { 0..0 } else { chunk.bytes.clone() };
        let bytes = source.read(needed).map_err(|error| file_error(&source.path, error))?;
        let mut records = Records::new(&bytes, true, *syntax);
        let stored = in_file.iter().filter_map(|&at| places[at]);
        let mut fields: Vec<_> = stored.map(|at| (at, Vec::with_capacity(chunk.rows))).collect();
        while !records.is_done() && records.advance().is_ok() {
            if records.fields.len() == *width {
                fields.iter_mut().for_each(|(at, column)| column.push(records.fields[*at]));
            }
        }
        if fields.iter().any(|column| column.1.len() != chunk.rows) {
            return Err(file_error(&source.path, "it changed while it was read"));
        }
        let mut fields = fields.iter();
        let parsed = in_file.iter().map(|&at| match places[at].and_then(|_| fields.next()) {
            Some(column) => {
                columns::array(&column.1, self.kinds[at], *syntax, self.nulls.as_deref())
            }
            None => Ok(new_null_array(&self.kinds[at].data_type(), chunk.rows)),
        });
        let constant = constant.iter().map(|at| {
            self.partitions[at - self.kinds.len()].values[*number].to_array_of_size(chunk.rows)
        });
        selection.batch(
            &parsed.chain(constant).collect::<Result<Vec<_>>>()?,
            chunk.before,
            chunk.rows,
        )
    }
}

/// The `index`th of `count` runs of a table's chunks.
#[derive(Debug, Clone)]
struct ChunkRange {
    table: CsvTable,
    selection: Selection,
    index: usize,
    count: usize,
}

impl PartitionStream for ChunkRange {
    fn schema(&self) -> &SchemaRef {
        &self.selection.schema
    }

    fn execute(&self, _context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let start = |index: usize| index * self.table.chunks.len() / self.count;
        let part = self.clone();
        let read = move |chunk: usize| part.table.read(&part.table.chunks[chunk], &part.selection);
        let batches = stream::iter(start(self.index)..start(self.index + 1)).map(read);
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(self.schema()), batches))
    }
}

impl SelfNumbering for CsvTable {
    fn select<'a>(
        &'a self,
        session: &'a dyn Session,
        selection: Selection,
    ) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(async { self.scan_of(session, selection) })
    }

    fn row_count<'a>(&'a self, _: &'a dyn Session) -> BoxFuture<'a, Result<usize>> {
        Box::pin(async { Ok(self.chunks.last().map_or(0, |last| last.before + last.rows)) })
    }
}

#[async_trait]
impl TableProvider for CsvTable {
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
        _filters: &[Expr],
        _limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.scan_of(session, Selection::new(&self.schema, self.schema.fields().len(), projection)?)
    }
}
