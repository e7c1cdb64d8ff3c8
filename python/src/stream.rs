//! The Arrow PyCapsule interface.

use std::ffi::{CStr, c_int};
use std::sync::Arc;

use arrow_array::ffi::{FFI_ArrowArray, FFI_ArrowSchema, from_ffi_and_data_type};
use arrow_array::ffi_stream::FFI_ArrowArrayStream;
use arrow_array::{RecordBatch, RecordBatchIterator, RecordBatchOptions, StructArray};
use datafusion::arrow::array::ArrayData;
use datafusion::arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::arrow::error::ArrowError;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::bad_data;

const NAME: &CStr = c"arrow_array_stream";

/// Reads a stream to its end. The batches share their buffers with the producer.
pub fn import(capsule: &Bound<'_, PyCapsule>) -> PyResult<(SchemaRef, Vec<RecordBatch>)> {
    let (py, stream) = (capsule.py(), capsule.pointer_checked(Some(NAME))?);
    // SAFETY: a capsule of this name holds an `ArrowArrayStream`. This moves it out, and leaves a
    // released one for the capsule's destructor.
    #[allow(unsafe_code)]
    let stream = unsafe { FFI_ArrowArrayStream::from_raw(stream.as_ptr().cast()) };
    let unreadable = |cause| bad_data(format!("the frame cannot be read: {cause}"));
    let mut reader = StreamImporter(stream);
    let schema = Arc::new(py.detach(|| reader.schema()).map_err(unreadable)?);
    let mut batches = Vec::new();
    while let Some(batch) = py.detach(|| reader.next(&schema)).map_err(unreadable)? {
        py.check_signals()?;
        batches.push(batch);
    }
    Ok((schema, batches))
}

/// Reads a C stream in place of Arrow's own reader, which applies the offset of a struct twice to the structs within it, and panics.
struct StreamImporter(FFI_ArrowArrayStream);

type Callback<T> = unsafe extern "C" fn(*mut FFI_ArrowArrayStream, *mut T) -> c_int;

#[allow(unsafe_code)]
impl StreamImporter {
    fn call<T>(&mut self, callback: Option<Callback<T>>, mut out: T) -> Result<T, ArrowError> {
        let callback = callback.filter(|_| self.0.release.is_some());
        let callback = callback.ok_or(ArrowError::CDataInterface("it was read already".into()))?;
        // SAFETY: the stream is not released, and `out` is an empty structure of the callback's type.
        if unsafe { callback(&mut self.0, &mut out) } == 0 {
            return Ok(out);
        }
        // SAFETY: after a failure this gives null, or a C string that lasts until the next call.
        let cause = unsafe {
            let cause = self
                .0
                .get_last_error
                .map(|last| last(&mut self.0))
                .filter(|message| !message.is_null());
            cause.map(|message| CStr::from_ptr(message).to_string_lossy().into_owned())
        };
        Err(ArrowError::CDataInterface(cause.unwrap_or_default()))
    }

    fn schema(&mut self) -> Result<Schema, ArrowError> {
        Schema::try_from(&self.call(self.0.get_schema, FFI_ArrowSchema::empty())?)
    }

    fn next(&mut self, schema: &SchemaRef) -> Result<Option<RecordBatch>, ArrowError> {
        let rows = self.call(self.0.get_next, FFI_ArrowArray::empty())?;
        if rows.is_released() {
            return Ok(None);
        }
        // SAFETY: the producer gives arrays of the schema that it gave.
        let rows =
            unsafe { from_ffi_and_data_type(rows, DataType::Struct(schema.fields().clone())) }?;
        let options = RecordBatchOptions::new().with_row_count(Some(rows.len()));
        let columns = StructArray::from(sliced(&rows, 0, rows.len())?).into_parts().1;
        RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options).map(Some)
    }
}

/// Some rows of `data`, in which the offset of each struct and fixed list has gone to its children.
fn sliced(data: &ArrayData, start: usize, rows: usize) -> Result<ArrayData, ArrowError> {
    let (children, first) = (data.child_data().iter(), data.offset() + start);
    let width = match data.data_type() {
        DataType::Struct(_) => 1,
        DataType::FixedSizeList(_, width) => *width as usize,
        _ if children.len() == 0 => return Ok(data.slice(start, rows)),
        _ => {
            let children =
                children.map(|child| sliced(child, 0, child.len())).collect::<Result<_, _>>()?;
            return data.slice(start, rows).into_builder().child_data(children).build();
        }
    };
    let children = children
        .map(|child| sliced(child, first * width, rows * width))
        .collect::<Result<_, _>>()?;
    let nulls = data.nulls().map(|nulls| nulls.slice(start, rows));
    ArrayData::builder(data.data_type().clone()).len(rows).nulls(nulls).child_data(children).build()
}

/// The batches as a capsule, from which pandas, Polars or pyarrow can take them without a copy.
pub fn export(
    py: Python<'_>,
    schema: SchemaRef,
    batches: Vec<RecordBatch>,
) -> PyResult<Bound<'_, PyCapsule>> {
    let reader = RecordBatchIterator::new(batches.into_iter().map(Ok), schema);
    PyCapsule::new_with_value(py, FFI_ArrowArrayStream::new(Box::new(reader)), NAME)
}
