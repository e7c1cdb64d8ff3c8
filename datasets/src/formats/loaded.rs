//! What is read into memory: Arrow IPC, JSON, and Parquet that is packed or comes through a pipe.

use std::fs::File;
use std::io::Read;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchReader, new_null_array};
use datafusion::arrow::compute::CastOptions;
use datafusion::arrow::datatypes::{FieldRef, SchemaRef};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::ipc::reader::{FileReader, StreamReader};
use datafusion::common::nested_struct::cast_column;
use datafusion::datasource::MemTable;
use datafusion::error::Result;
use datafusion::parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

use super::csv::CsvOptions;
use super::json;
use super::union::Union;
use crate::file_error;
use crate::files::{Format, Part, Parts, decompressed, is_compressed, temporary_copy};
use crate::notes::{Note, Weight};

type Loaded = (SchemaRef, Vec<RecordBatch>);

pub(crate) fn open(parts: &Parts, options: &CsvOptions, notes: &mut Vec<Note>) -> Result<MemTable> {
    let each = |part: &Part| columnar(part, options).map_err(|error| file_error(&part.path, error));
    let loaded = match parts.format {
        Format::Json => json::load(parts, options.has_limit(), notes)?,
        _ => parts.all.iter().map(each).collect::<Result<_>>()?,
    };
    let (schemas, loaded): (Vec<_>, Vec<_>) = loaded.into_iter().unzip();
    let (union, own) = Union::typed(parts, &schemas, notes)?;
    let fields = own.fields().iter().map(|field| field.as_ref().clone().with_nullable(true));
    let own = datafusion::arrow::datatypes::Schema::new(fields.collect::<Vec<_>>());
    let (schema, mut batches) = (union.schema(&own), Vec::new());
    if schema.fields().is_empty() {
        return Err(file_error(&parts.origin, "it has no fields"));
    }
    for (file, batch) in
        loaded.iter().enumerate().flat_map(|(at, own)| own.iter().map(move |own| (at, own)))
    {
        let column = |(field, place): (&FieldRef, &Option<usize>)| {
            let strict = CastOptions { safe: false, ..Default::default() };
            let cast = place.map(|at| cast_column(batch.column(at), field.data_type(), &strict));
            if let Some(Err(error)) = &cast {
                notes.push(Weight::Refusal.on(field.name(), error.message()));
            }
            Ok(cast
                .and_then(Result::ok)
                .unwrap_or_else(|| new_null_array(field.data_type(), batch.num_rows())))
        };
        let constants =
            union.partitions.iter().map(|own| own.values[file].to_array_of_size(batch.num_rows()));
        let columns = own.fields().iter().zip(&union.places[file]).map(column).chain(constants);
        batches.push(RecordBatch::try_new(Arc::clone(&schema), columns.collect::<Result<_>>()?)?);
    }
    MemTable::try_new(schema, vec![batches])
}

fn columnar(part: &Part, options: &CsvOptions) -> Result<Loaded, ArrowError> {
    let unpack = || temporary_copy(decompressed(part.local(), options.has_limit())?);
    let unpacked = is_compressed(part.local())?.then(unpack).transpose()?;
    let (file, mut start) =
        (|| File::open(unpacked.as_deref().unwrap_or(part.local())), Vec::new());
    file()?.take(6).read_to_end(&mut start)?;
    let reader: Box<dyn RecordBatchReader> = match &start[..] {
        b"ARROW1" => Box::new(FileReader::try_new_buffered(file()?, None)?),
        [0xff, 0xff, 0xff, 0xff, ..] => Box::new(StreamReader::try_new_buffered(file()?, None)?),
        [b'P', b'A', b'R', b'1', ..] => Box::new(
            ParquetRecordBatchReaderBuilder::try_new(file()?)?.with_batch_size(8192).build()?,
        ),
        _ => return Err(ArrowError::IpcError("not an Arrow file or stream".into())),
    };
    Ok((reader.schema(), reader.collect::<Result<_, _>>()?))
}
