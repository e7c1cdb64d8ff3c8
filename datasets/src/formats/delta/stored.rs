//! One of a Delta Lake table's Parquet files, in the columns and types that the table has now.
//!
//! The kernel's own reader matches names by their letter case, reads Spark's `INT96` times as nanoseconds, in which the year 9999
//! wraps round, and cannot count rows without a column.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions, new_null_array};
use datafusion::arrow::compute::CastOptions;
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef, TimeUnit};
use datafusion::common::nested_struct::cast_column;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::ParquetFileReaderFactory;
use datafusion::datasource::physical_plan::parquet::{
    DefaultParquetFileReaderFactory, Int96Coercer,
};
use datafusion::parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::arrow::{
    PARQUET_FIELD_ID_META_KEY, ParquetRecordBatchStreamBuilder, ProjectionMask,
};
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::StreamExt;
use object_store::ObjectStore;
use tokio::runtime::Handle;
use url::Url;

use super::Fault;

const BATCH_ROWS: usize = 8192;

/// Where a file has a column: by its id, by its name, or by that in any letter case.
fn place(file: &Schema, wanted: &Field) -> Option<usize> {
    let id = |field: &Field| {
        [PARQUET_FIELD_ID_META_KEY, "parquet.field.id"]
            .iter()
            .find_map(|key| field.metadata().get(*key))
            .cloned()
    };
    let with = |is_it: &dyn Fn(&Field) -> bool| file.fields().iter().position(|field| is_it(field));
    with(&|field| id(wanted).is_some() && id(field) == id(wanted))
        .or_else(|| with(&|field| field.name() == wanted.name()))
        .or_else(|| with(&|field| field.name().to_lowercase() == wanted.name().to_lowercase()))
}

/// To be called where it may block.
pub(super) fn batches(
    store: &Arc<dyn ObjectStore>,
    url: &Url,
    size: u64,
    schema: SchemaRef,
) -> Result<impl Iterator<Item = Result<RecordBatch, Fault>> + use<>, Fault> {
    let (runtime, mut file) = (Handle::try_current()?, PartitionedFile::new("", size));
    file.object_meta.location = object_store::path::Path::from_url_path(url.path())?;
    let mut reader: Box<dyn AsyncFileReader> = DefaultParquetFileReaderFactory::new(Arc::clone(
        store,
    ))
    .create_reader(0, file, None, &ExecutionPlanMetricsSet::new())?;
    let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
    let mut footer =
        runtime.block_on(ArrowReaderMetadata::load_async(&mut reader, options.clone()))?;
    if let Some(coarse) =
        Int96Coercer::new(footer.parquet_schema(), footer.schema(), &TimeUnit::Microsecond).coerce()
    {
        footer = ArrowReaderMetadata::try_new(
            Arc::clone(footer.metadata()),
            options.with_schema(coarse.into()),
        )?;
    }
    let places: Vec<Option<usize>> =
        schema.fields().iter().map(|field| place(footer.schema(), field)).collect();
    let read: Vec<usize> =
        (0..footer.schema().fields().len()).filter(|at| places.contains(&Some(*at))).collect();
    let mask = ProjectionMask::roots(footer.parquet_schema(), read.clone());
    let mut stream = ParquetRecordBatchStreamBuilder::new_with_metadata(reader, footer)
        .with_projection(mask)
        .with_batch_size(BATCH_ROWS)
        .build()?;
    Ok(std::iter::from_fn(move || runtime.block_on(stream.next())).map(move |batch| {
        let (batch, strict) = (batch?, CastOptions { safe: false, ..CastOptions::default() });
        let column = |(place, field): (&Option<usize>, &Arc<Field>)| match place {
            Some(place) => cast_column(
                batch.column(read.partition_point(|at| at < place)),
                field.data_type(),
                &strict,
            ),
            None => Ok(new_null_array(field.data_type(), batch.num_rows())),
        };
        let columns = places.iter().zip(schema.fields()).map(column).collect::<Result<_, _>>()?;
        Ok(RecordBatch::try_new_with_options(
            Arc::clone(&schema),
            columns,
            &RecordBatchOptions::new().with_row_count(Some(batch.num_rows())),
        )?)
    }))
}
