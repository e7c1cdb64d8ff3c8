//! Parquet, with several columns and row groups being encoded at once.
//!
//! In a long explanation most columns hold one value for many row groups on end. Such a column is
//! encoded once, and its bytes are written again.

use std::collections::VecDeque;
use std::fs::File;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::arrow::arrow_writer::{
    ArrowColumnChunk, ArrowColumnWriter, ArrowLeafColumn, ArrowRowGroupWriterFactory,
    compute_leaves,
};
use datafusion::parquet::basic::{Compression, Encoding};
use datafusion::parquet::column::writer::ColumnCloseResult;
use datafusion::parquet::file::properties::{EnabledStatistics, WriterProperties};
use datafusion::parquet::file::writer::SerializedFileWriter;
use datafusion::parquet::schema::types::Type;
use tokio::task::JoinHandle;

use crate::Result;

/// A row group ends at so many rows, or bytes of `tuple`. Several are in memory at once.
const GROUP_ROWS: usize = 1 << 16;
const GROUP_BYTES: usize = 4 << 20;
/// Values that differ this much are written plainly, since looking each up would take longer than all the rest.
const DISTINCT_VALUES: usize = 4096;

pub struct Encoder {
    schema: SchemaRef,
    file: SerializedFileWriter<File>,
    factory: ArrowRowGroupWriterFactory,
    /// The batches of the next row group, and of the one before it.
    batches: Vec<RecordBatch>,
    previous: Vec<RecordBatch>,
    rows: usize,
    bytes: usize,
    groups: usize,
    /// For each row group, a task for each leaf column, or none where that repeats the group before.
    encoding: VecDeque<Vec<Option<JoinHandle<Result<ArrowColumnChunk>>>>>,
    /// What was last written of each leaf column that is not nested.
    written: Vec<Option<(Bytes, ColumnCloseResult)>>,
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
        for name in ["shapley", "banzhaf", "influence"] {
            properties = properties.set_column_dictionary_page_size_limit(
                name.into(),
                DISTINCT_VALUES * size_of::<f64>(),
            );
        }
        // The least and greatest of these texts would let no reader skip a page.
        for name in ["table_name", "method", "tuple"] {
            properties =
                properties.set_column_statistics_enabled(name.into(), EnabledStatistics::None);
        }
        properties = properties.set_column_dictionary_enabled("tuple".into(), false);
        let writer = ArrowWriter::try_new(file, Arc::clone(&schema), Some(properties.build()))?;
        let (file, factory) = writer.into_serialized_writer()?;
        let (batches, previous, encoding) = Default::default();
        let written = vec![None; file.schema_descr().num_columns()];
        Ok(Self {
            schema,
            file,
            factory,
            batches,
            previous,
            rows: 0,
            bytes: 0,
            groups: 0,
            encoding,
            written,
        })
    }

    pub async fn write(&mut self, batch: RecordBatch) -> Result<()> {
        let tuples = batch.column_by_name("tuple").and_then(|column| column.as_string_opt::<i32>());
        let ends = tuples.map_or(&[0][..], |texts| texts.value_offsets());
        self.bytes += (ends[ends.len() - 1] - ends[0]) as usize;
        self.rows += batch.num_rows();
        self.batches.push(batch);
        if self.rows >= GROUP_ROWS || self.bytes >= GROUP_BYTES {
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
        let (mut writers, mut tasks) =
            (self.factory.create_column_writers(self.groups)?.into_iter(), Vec::new());
        for (at, field) in self.schema.fields().iter().enumerate() {
            let arrays = |batches: &[RecordBatch]| {
                batches.iter().map(|batch| Arc::clone(batch.column(at))).collect()
            };
            let (now, before): (Vec<ArrayRef>, Vec<ArrayRef>) =
                (arrays(&self.batches), arrays(&self.previous));
            if !field.data_type().is_nested() && now == before {
                writers.next();
                tasks.push(None);
                continue;
            }
            let mut columns: Vec<Vec<ArrowLeafColumn>> = Vec::new();
            for array in &now {
                let leaves = compute_leaves(field, array)?;
                columns.resize_with(leaves.len(), Vec::new);
                columns.iter_mut().zip(leaves).for_each(|(column, leaf)| column.push(leaf));
            }
            let spawn = |(leaves, writer): (Vec<_>, _)| {
                Some(tokio::spawn(async move { encode(writer, &leaves) }))
            };
            tasks.extend(columns.into_iter().zip(&mut writers).map(spawn));
        }
        self.encoding.push_back(tasks);
        (self.previous, self.rows, self.bytes, self.groups) =
            (std::mem::take(&mut self.batches), 0, 0, self.groups + 1);
        Ok(())
    }

    /// Writes row groups out, in order, until at most `left` are still being encoded.
    async fn append_until(&mut self, left: usize) -> Result<()> {
        while self.encoding.len() > left
            && let Some(tasks) = self.encoding.pop_front()
        {
            let mut nested = Vec::new();
            for (task, written) in tasks.into_iter().zip(&mut self.written) {
                let Some(task) = task else { continue };
                match task.await?? {
                    chunk if chunk.close().metadata.column_path().parts().len() > 1 => {
                        nested.push(chunk)
                    }
                    chunk => *written = Some(into_bytes(chunk)?),
                }
            }
            let (mut group, mut nested) = (self.file.next_row_group()?, nested.into_iter());
            for written in &self.written {
                match written {
                    Some((bytes, description)) => {
                        group.append_column(bytes, description.clone())?
                    }
                    None => nested
                        .next()
                        .ok_or("a column is missing")?
                        .append_to_row_group(&mut group)?,
                }
            }
            group.close()?;
        }
        Ok(())
    }
}

fn encode(mut writer: ArrowColumnWriter, leaves: &[ArrowLeafColumn]) -> Result<ArrowColumnChunk> {
    leaves.iter().try_for_each(|leaf| writer.write(leaf))?;
    Ok(writer.close()?)
}

/// A chunk gives up its bytes only to a file, so it is written to one in memory.
fn into_bytes(chunk: ArrowColumnChunk) -> Result<(Bytes, ColumnCloseResult)> {
    let description = chunk.close().clone();
    let column = description.metadata.column_descr().self_type_ptr();
    let schema = Type::group_type_builder("schema").with_fields(vec![column]).build()?;
    let mut file = SerializedFileWriter::new(Vec::new(), schema.into(), Arc::default())?;
    let mut group = file.next_row_group()?;
    chunk.append_to_row_group(&mut group)?;
    group.close()?;
    let written = file.finish()?;
    let metadata = written.row_group(0).column(0).clone();
    let offset_index = written.offset_index().map(|groups| groups[0][0].clone());
    Ok((
        std::mem::take(file.inner_mut()).into(),
        ColumnCloseResult { metadata, offset_index, ..description },
    ))
}
