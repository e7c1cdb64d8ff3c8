//! Parquet, with several columns and row groups being encoded at once.

use std::collections::VecDeque;
use std::fs::File;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::arrow::arrow_writer::{
    ArrowColumnChunk, ArrowColumnWriter, ArrowLeafColumn, ArrowRowGroupWriterFactory,
    compute_leaves,
};
use datafusion::parquet::basic::{Compression, Encoding};
use datafusion::parquet::file::properties::WriterProperties;
use datafusion::parquet::file::writer::SerializedFileWriter;
use tokio::task::JoinHandle;

use crate::Result;

const GROUP_ROWS: usize = 1 << 17;

pub struct Encoder {
    file: SerializedFileWriter<File>,
    factory: ArrowRowGroupWriterFactory,
    /// The batches of the next row group, and their rows.
    batches: Vec<RecordBatch>,
    rows: usize,
    groups: usize,
    /// For each row group, a task for each column.
    encoding: VecDeque<Vec<JoinHandle<Result<ArrowColumnChunk>>>>,
}

impl Encoder {
    pub fn new(file: File, schema: SchemaRef) -> Result<Self> {
        let mut properties = WriterProperties::builder().set_compression(Compression::SNAPPY);
        // Row ids hardly repeat, and mostly rise in small steps.
        if schema.field_with_name("row_id").is_ok_and(|field| field.data_type().is_integer()) {
            properties = properties
                .set_column_dictionary_enabled("row_id".into(), false)
                .set_column_encoding("row_id".into(), Encoding::DELTA_BINARY_PACKED);
        }
        let (file, factory) = ArrowWriter::try_new(file, schema, Some(properties.build()))?
            .into_serialized_writer()?;
        Ok(Self {
            file,
            factory,
            batches: Vec::new(),
            rows: 0,
            groups: 0,
            encoding: VecDeque::new(),
        })
    }

    pub async fn write(&mut self, batch: RecordBatch) -> Result<()> {
        self.rows += batch.num_rows();
        self.batches.push(batch);
        if self.rows >= GROUP_ROWS {
            self.start_group()?;
        }
        self.append_until(tokio::runtime::Handle::current().metrics().num_workers()).await
    }

    pub async fn finish(mut self) -> Result<()> {
        if self.rows > 0 {
            self.start_group()?;
        }
        self.append_until(0).await?;
        self.file.close()?;
        Ok(())
    }

    fn start_group(&mut self) -> Result<()> {
        let writers = self.factory.create_column_writers(self.groups)?;
        let mut columns: Vec<Vec<ArrowLeafColumn>> = writers.iter().map(|_| Vec::new()).collect();
        for batch in std::mem::take(&mut self.batches) {
            let mut next = columns.iter_mut();
            for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
                compute_leaves(field, column)?
                    .into_iter()
                    .zip(&mut next)
                    .for_each(|(leaf, own)| own.push(leaf));
            }
        }
        let encode = |(mut writer, leaves): (ArrowColumnWriter, Vec<ArrowLeafColumn>)| {
            tokio::spawn(async move {
                leaves.iter().try_for_each(|leaf| writer.write(leaf))?;
                Ok(writer.close()?)
            })
        };
        self.encoding.push_back(writers.into_iter().zip(columns).map(encode).collect());
        (self.rows, self.groups) = (0, self.groups + 1);
        Ok(())
    }

    /// Writes row groups out, in order, until at most `left` are still being encoded.
    async fn append_until(&mut self, left: usize) -> Result<()> {
        while self.encoding.len() > left
            && let Some(tasks) = self.encoding.pop_front()
        {
            let mut chunks = Vec::new();
            for task in tasks {
                chunks.push(task.await??);
            }
            let mut group = self.file.next_row_group()?;
            chunks.into_iter().try_for_each(|chunk| chunk.append_to_row_group(&mut group))?;
            group.close()?;
        }
        Ok(())
    }
}
