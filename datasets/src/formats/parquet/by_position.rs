//! The files that DataFusion's scan would misread, since it finds columns by their names and drops the
//! months of an interval. They are read by Arrow's own reader, as compressed files are.

use std::collections::HashSet;
use std::fs::File;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, AsArray, IntervalMonthDayNanoArray, RecordBatch, RecordBatchIterator,
    RecordBatchReader,
};
use datafusion::arrow::compute::binary;
use datafusion::arrow::datatypes::{
    DataType, FieldRef, IntervalDayTimeType, IntervalMonthDayNano, IntervalUnit,
    IntervalYearMonthType, Schema, SchemaRef,
};
use datafusion::arrow::error::ArrowError;
use datafusion::parquet::arrow::arrow_reader::{
    ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};
use datafusion::parquet::arrow::{ARROW_SCHEMA_META_KEY, ProjectionMask};
use datafusion::parquet::basic::ConvertedType;
use datafusion::parquet::file::metadata::FileMetaData;

/// An interval that Arrow wrote has either months or days, and the file says which.
fn may_have_months(file: &FileMetaData) -> bool {
    let is_arrows = file
        .key_value_metadata()
        .into_iter()
        .flatten()
        .any(|entry| entry.key == ARROW_SCHEMA_META_KEY);
    let mut columns = file.schema().get_fields().iter();
    !is_arrows
        && columns.any(|column| column.get_basic_info().converted_type() == ConvertedType::INTERVAL)
}

pub(super) fn is_needed(file: &FileMetaData) -> bool {
    let mut names = HashSet::new();
    may_have_months(file)
        || !file.schema().get_fields().iter().all(|column| names.insert(column.name()))
}

fn with_intervals_in(unit: IntervalUnit, schema: &Schema) -> SchemaRef {
    let retyped = |field: &FieldRef| match field.data_type() {
        DataType::Interval(_) => {
            field.as_ref().clone().with_data_type(DataType::Interval(unit)).into()
        }
        _ => Arc::clone(field),
    };
    Schema::new(schema.fields().iter().map(retyped).collect::<Vec<_>>()).into()
}

/// Some columns of the file that `open` gives, which are ascending.
pub(in crate::formats) fn batches(
    open: impl Fn() -> std::io::Result<File>,
    columns: Option<Vec<usize>>,
) -> Result<Box<dyn RecordBatchReader>, ArrowError> {
    let read = |builder: ParquetRecordBatchReaderBuilder<File>| {
        let mask = columns.clone().map_or(ProjectionMask::all(), |columns| {
            ProjectionMask::roots(builder.parquet_schema(), columns)
        });
        builder.with_batch_size(8192).with_projection(mask).build()
    };
    let builder = ParquetRecordBatchReaderBuilder::try_new(open()?)?;
    if !may_have_months(builder.metadata().file_metadata()) {
        return Ok(Box::new(read(builder)?));
    }

    // The reader gives an interval's days and time, or if it is asked for them its months.
    let in_months = ArrowReaderOptions::new()
        .with_schema(with_intervals_in(IntervalUnit::YearMonth, builder.schema()));
    let (days, months) = (
        read(builder)?,
        read(ParquetRecordBatchReaderBuilder::try_new_with_options(open()?, in_months)?)?,
    );
    let schema = with_intervals_in(IntervalUnit::MonthDayNano, &days.schema());
    let whole = Arc::clone(&schema);
    let joined = days.zip(months).map(move |(days, months)| {
        let (days, months) = (days?, months?);
        if !days.columns().iter().any(|column| matches!(column.data_type(), DataType::Interval(_)))
        {
            return Ok(days);
        }
        let columns = days
            .columns()
            .iter()
            .zip(months.columns())
            .map(|(days, months)| with_months(days, months));
        RecordBatch::try_new(Arc::clone(&whole), columns.collect::<Result<_, _>>()?)
    });
    Ok(Box::new(RecordBatchIterator::new(joined, schema)))
}

fn with_months(column: &ArrayRef, months: &ArrayRef) -> Result<ArrayRef, ArrowError> {
    let Some(days) = column.as_primitive_opt::<IntervalDayTimeType>() else {
        return Ok(Arc::clone(column));
    };
    let whole: IntervalMonthDayNanoArray =
        binary(days, months.as_primitive::<IntervalYearMonthType>(), |days, months| {
            IntervalMonthDayNano::new(months, days.days, i64::from(days.milliseconds) * 1_000_000)
        })?;
    Ok(Arc::new(whole))
}
