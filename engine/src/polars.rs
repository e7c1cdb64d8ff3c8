//! Polars data frames in and out, through the Arrow C interface.
#![allow(unsafe_code, reason = "two libraries exchange the C interface's structs")]

use std::mem::transmute;
use std::sync::Arc;

use ::polars::prelude::{ArrowField, CompatLevel, DataFrame, PolarsError, Series};
use arrow_array::ffi::{FFI_ArrowArray, FFI_ArrowSchema, from_ffi};
use datafusion::arrow::array::{
    ArrayRef, RecordBatch, RecordBatchOptions, make_array, new_empty_array, new_null_array,
};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use polars_arrow::ffi;

use crate::error::{Failure, Outcome};
use crate::{Error, ErrorKind, Result, Rows, Session, blocking};

impl From<PolarsError> for Failure {
    fn from(error: PolarsError) -> Self {
        Self(Error::new(ErrorKind::Data, error.to_string()))
    }
}

fn in_column(name: &str) -> impl Fn(Failure) -> Error {
    move |Failure(error)| Error::new(ErrorKind::Data, format!("the column `{name}`: {error}"))
}

/// A column's type and its chunks, which share their buffers with it.
fn export(series: &Series) -> Outcome<(Field, Vec<ArrayRef>)> {
    let level = CompatLevel::newest();
    let schema = ffi::export_field_to_c(&series.field().to_arrow(level));
    // SAFETY: both types are the interface's `struct ArrowSchema`, which may be moved.
    let schema = unsafe { transmute::<ffi::ArrowSchema, FFI_ArrowSchema>(schema) };
    let data_type = DataType::try_from(&schema)?;
    let chunk = |at: usize| {
        let chunk = series.to_arrow(at, level);
        // Polars gives such an array a buffer, which the interface does not allow.
        if data_type == DataType::Null {
            return Ok(new_null_array(&data_type, chunk.len()));
        }
        // SAFETY: both types are `struct ArrowArray`, and `schema` describes this one.
        let data = unsafe {
            from_ffi(
                transmute::<ffi::ArrowArray, FFI_ArrowArray>(ffi::export_array_to_c(chunk)),
                &schema,
            )
        };
        Ok(make_array(data?))
    };
    let chunks = (0..series.n_chunks()).map(chunk).collect::<Outcome<_>>()?;
    Ok((Field::new(series.name().as_str(), data_type, true), chunks))
}

/// Batches that end wherever a chunk of any column does, so that nothing is copied.
fn to_batches(frame: &DataFrame) -> Outcome<(Arc<Schema>, Vec<RecordBatch>)> {
    let columns = frame
        .columns()
        .iter()
        .map(|column| export(column.as_materialized_series()).map_err(in_column(column.name())));
    let (fields, mut columns): (Vec<_>, Vec<_>) = columns.collect::<Result<_>>()?;
    let (schema, mut batches, mut left) =
        (Arc::new(Schema::new(fields)), Vec::new(), frame.height());
    for chunks in &mut columns {
        chunks.retain(|chunk| !chunk.is_empty());
        chunks.reverse();
    }
    while left > 0 {
        let rows =
            columns.iter().flat_map(|chunks| chunks.last()).map(|c| c.len()).fold(left, usize::min);
        let take = |chunks: &mut Vec<ArrayRef>| {
            let chunk = chunks.pop()?;
            chunks.extend((chunk.len() > rows).then(|| chunk.slice(rows, chunk.len() - rows)));
            Some(chunk.slice(0, rows))
        };
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let arrays = columns.iter_mut().filter_map(take).collect();
        batches.push(RecordBatch::try_new_with_options(Arc::clone(&schema), arrays, &options)?);
        left -= rows;
    }
    Ok((schema, batches))
}

fn import(field: &Field, chunks: &[ArrayRef]) -> Outcome<Series> {
    let schema = FFI_ArrowSchema::try_from(field)?;
    // SAFETY: both types are `struct ArrowSchema`, and Arrow has just written this one.
    let field: ArrowField = unsafe {
        ffi::import_field_from_c(&transmute::<FFI_ArrowSchema, ffi::ArrowSchema>(schema))
    }?;
    let chunk = |chunk: &ArrayRef| {
        let array = FFI_ArrowArray::new(&chunk.to_data());
        // SAFETY: both types are `struct ArrowArray`, and a batch's columns have its fields' types.
        unsafe {
            ffi::import_array_from_c(
                transmute::<FFI_ArrowArray, ffi::ArrowArray>(array),
                field.dtype.clone(),
            )
        }
    };
    Ok(Series::try_from((&field, chunks.iter().map(chunk).collect::<Result<Vec<_>, _>>()?))?)
}

fn to_frame(schema: &Schema, batches: &[RecordBatch]) -> Result<DataFrame> {
    let column = |(at, field): (usize, &Arc<Field>)| {
        let mut chunks: Vec<_> = batches.iter().map(|batch| Arc::clone(batch.column(at))).collect();
        chunks.extend(batches.is_empty().then(|| new_empty_array(field.data_type())));
        Ok(import(field, &chunks).map_err(in_column(field.name()))?.into())
    };
    let columns = schema.fields().iter().enumerate().map(column).collect::<Result<_>>()?;
    DataFrame::new(batches.iter().map(RecordBatch::num_rows).sum(), columns)
        .map_err(|error| Failure::from(error).0)
}

impl Session {
    /// Makes a table of a Polars frame, whose buffers it shares. Row ids are positions from 1.
    ///
    /// ```
    /// let sales = polars::df!("shop" => ["east", "east"], "amount" => [30, 12])?;
    /// let session = shapql::blocking::Session::new()?;
    /// session.inner().register_polars("sales", &sales)?;
    /// let values = session.sql("EXPLAIN SHAPLEY SELECT SUM(amount) FROM sales")?.collect_polars()?;
    /// assert_eq!(values["shapley"].f64()?.get(0), Some(30.0));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn register_polars(&self, name: &str, frame: &DataFrame) -> Result<()> {
        let (schema, batches) = to_batches(frame).map_err(|failure| failure.0)?;
        self.register_batches(name, schema, batches)
    }
}

impl Rows {
    /// The batches that are left, as the chunks of a Polars frame. The warnings can be read after.
    pub async fn collect_polars(&mut self) -> Result<DataFrame> {
        let schema = self.schema();
        to_frame(&schema, &futures::TryStreamExt::try_collect::<Vec<_>>(self).await?)
    }
}

impl blocking::Rows {
    /// As [`Rows::collect_polars`].
    pub fn collect_polars(&mut self) -> Result<DataFrame> {
        to_frame(&self.schema(), &self.collect::<Result<Vec<_>>>()?)
    }
}
