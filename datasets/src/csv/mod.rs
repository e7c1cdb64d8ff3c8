//! Delimited text as a table. One pass over each file (`survey`) settles the columns' types and
//! cuts it into chunks of whole rows; scans then read the chunks in parallel.

mod kind;
mod survey;

use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom};
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::csv::ReaderBuilder;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::TableType;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::{StreamExt, TryStreamExt, stream};

use crate::file_error;
use crate::numbered::Selection;
use survey::{Chunk, Survey};

#[derive(Debug, Clone)]
pub(crate) struct CsvTable {
    schema: SchemaRef,
    delimiter: u8,
    chunks: Arc<[Chunk]>,
}

impl CsvTable {
    pub fn open(paths: &[PathBuf], delimiter: u8) -> Result<Self> {
        let mut survey = Survey::default();
        for path in paths {
            survey.add(path, delimiter)?;
        }
        Ok(Self { schema: Arc::new(survey.schema()), delimiter, chunks: survey.chunks.into() })
    }

    pub fn select(
        &self,
        session: &dyn Session,
        selection: Selection,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let count = session.config().target_partitions().min(self.chunks.len()).max(1);
        let part = |index| -> Arc<dyn PartitionStream> {
            Arc::new(Part { table: self.clone(), selection: selection.clone(), index, count })
        };
        let parts = (0..count).map(part).collect();
        let schema = Arc::clone(&selection.schema);
        Ok(Arc::new(StreamingTableExec::try_new(schema, parts, None, [], false, None)?))
    }

    fn read(&self, chunk: &Chunk, selection: &Selection) -> Result<Vec<RecordBatch>> {
        let path = &chunk.file.path;
        let mut file = File::open(path).map_err(|error| file_error(path, error))?;
        chunk.file.check_unchanged(&file)?;
        if selection.read.is_empty() {
            return Ok(vec![selection.batch(&[], chunk.before, chunk.rows)?]);
        }
        file.seek(SeekFrom::Start(chunk.bytes.start)).map_err(|error| file_error(path, error))?;
        let bytes =
            BufReader::with_capacity(1 << 16, file.take(chunk.bytes.end - chunk.bytes.start));
        let reader = ReaderBuilder::new(Arc::clone(&self.schema))
            .with_delimiter(self.delimiter)
            .with_batch_size(chunk.rows.min(8192))
            .with_projection(selection.read.clone());
        // Arrow's reader passes over empty lines, which in a file of one column are NULLs.
        let batches: Vec<RecordBatch> = if chunk.is_empty_lines {
            let field = self.schema.field(0);
            let nulls = datafusion::arrow::array::new_null_array(field.data_type(), chunk.rows);
            vec![RecordBatch::try_new(Arc::clone(&self.schema), vec![nulls])?]
        } else {
            let batches = reader.build_buffered(bytes)?.collect::<Result<_, _>>();
            batches.map_err(|error| file_error(path, error))?
        };
        let (mut selected, mut before) = (Vec::new(), chunk.before);
        for batch in batches {
            selected.push(selection.batch(batch.columns(), before, batch.num_rows())?);
            before += batch.num_rows();
        }
        if before != chunk.before + chunk.rows {
            return Err(file_error(path, "it changed while it was read"));
        }
        Ok(selected)
    }
}

/// The `index`th of `count` runs of a table's chunks.
#[derive(Debug, Clone)]
struct Part {
    table: CsvTable,
    selection: Selection,
    index: usize,
    count: usize,
}

impl PartitionStream for Part {
    fn schema(&self) -> &SchemaRef {
        &self.selection.schema
    }

    fn execute(&self, _context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let start = |index: usize| index * self.table.chunks.len() / self.count;
        let part = self.clone();
        let chunks = stream::iter(start(self.index)..start(self.index + 1)).map(move |chunk| {
            let batches = part.table.read(&part.table.chunks[chunk], &part.selection);
            batches.map(|batches| stream::iter(batches).map(Ok))
        });
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(self.schema()), chunks.try_flatten()))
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
        self.select(session, Selection::new(&self.schema, self.schema.fields().len(), projection)?)
    }
}
