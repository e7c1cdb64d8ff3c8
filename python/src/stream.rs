//! The Arrow PyCapsule interface.

use arrow_array::ffi_stream::{ArrowArrayStreamReader, FFI_ArrowArrayStream};
use arrow_array::{RecordBatch, RecordBatchIterator, RecordBatchReader};
use datafusion::arrow::datatypes::SchemaRef;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::bad_data;

const NAME: &std::ffi::CStr = c"arrow_array_stream";

/// Reads a stream to its end. The batches share their buffers with the producer.
pub fn import(capsule: &Bound<'_, PyCapsule>) -> PyResult<(SchemaRef, Vec<RecordBatch>)> {
    let (py, stream) = (capsule.py(), capsule.pointer_checked(Some(NAME))?);
    // SAFETY: a capsule of this name holds an `ArrowArrayStream`. This moves it out, and leaves a
    // released one for the capsule's destructor.
    #[allow(unsafe_code)]
    let stream = unsafe { FFI_ArrowArrayStream::from_raw(stream.as_ptr().cast()) };
    let unreadable = |cause| bad_data(format!("the frame cannot be read: {cause}"));
    let mut reader = py.detach(|| ArrowArrayStreamReader::try_new(stream)).map_err(unreadable)?;
    let mut batches = Vec::new();
    while let Some(batch) = py.detach(|| reader.next()) {
        py.check_signals()?;
        batches.push(batch.map_err(unreadable)?);
    }
    Ok((reader.schema(), batches))
}

pub fn export(
    py: Python<'_>,
    schema: SchemaRef,
    batches: Vec<RecordBatch>,
) -> PyResult<Bound<'_, PyCapsule>> {
    let reader = RecordBatchIterator::new(batches.into_iter().map(Ok), schema);
    PyCapsule::new_with_value(py, FFI_ArrowArrayStream::new(Box::new(reader)), NAME)
}
