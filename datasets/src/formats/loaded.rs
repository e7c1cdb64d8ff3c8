//! Arrow IPC and JSON Lines, which are read into memory.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchReader, new_null_array};
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::ipc::reader::{FileReader, StreamReader};
use datafusion::arrow::json::ReaderBuilder;
use datafusion::arrow::json::reader::infer_json_schema_from_iterator;
use datafusion::datasource::MemTable;
use datafusion::error::Result;
use serde_json::Value;
use tempfile::TempPath;

use crate::file_error;
use crate::files::{Files, Format, decompressed};

const MAX_LINE: u64 = 16 << 20;

type Reader = Box<dyn RecordBatchReader>;

/// If the files are remote, `copies` are read in their place.
pub(crate) fn open(files: &Files, copies: &[TempPath]) -> Result<MemTable> {
    let local: Vec<&Path> = files
        .paths
        .iter()
        .enumerate()
        .map(|(at, path)| copies.get(at).map_or(&**path, |copy| copy))
        .collect();
    let json = (files.format == Format::JsonLines)
        .then(|| json_schema(files, &local))
        .transpose()?
        .map(Arc::new);
    let (mut merged, mut loaded) = (Schema::empty(), Vec::new());
    for (path, local) in files.paths.iter().zip(local) {
        let mut read = || {
            let reader: Reader = match &json {
                Some(schema) => Box::new(
                    ReaderBuilder::new(Arc::clone(schema))
                        .with_coerce_primitive(true)
                        .build(text(local)?)?,
                ),
                None => arrow(local)?,
            };
            merged =
                Schema::try_merge([merged.clone(), Schema::new(reader.schema().fields().clone())])?;
            reader.collect::<Result<Vec<_>, _>>()
        };
        loaded.push(read().map_err(|error| file_error(path, error))?);
    }
    let partitions = files.partitions(&merged)?;
    let own = merged.fields().iter().map(|field| Field::clone(field).with_nullable(true));
    let schema = Arc::new(Schema::new(
        own.chain(partitions.iter().map(|column| column.field.clone())).collect::<Vec<_>>(),
    ));
    let mut batches = Vec::new();
    for (file, batch) in loaded
        .iter()
        .enumerate()
        .flat_map(|(file, batches)| batches.iter().map(move |batch| (file, batch)))
    {
        let own = merged.fields().iter().map(|field| {
            Ok(batch
                .column_by_name(field.name())
                .cloned()
                .unwrap_or_else(|| new_null_array(field.data_type(), batch.num_rows())))
        });
        let constant =
            partitions.iter().map(|column| column.values[file].to_array_of_size(batch.num_rows()));
        batches.push(RecordBatch::try_new(
            Arc::clone(&schema),
            own.chain(constant).collect::<Result<_>>()?,
        )?);
    }
    MemTable::try_new(schema, vec![batches])
}

fn arrow(path: &Path) -> Result<Reader, ArrowError> {
    let mut start = Vec::new();
    File::open(path)?.take(6).read_to_end(&mut start)?;
    match &start[..] {
        b"ARROW1" => Ok(Box::new(FileReader::try_new_buffered(File::open(path)?, None)?)),
        [0xff, 0xff, 0xff, 0xff, ..] => {
            Ok(Box::new(StreamReader::try_new_buffered(File::open(path)?, None)?))
        }
        _ => Err(ArrowError::IpcError("not an Arrow file or stream".into())),
    }
}

fn text(path: &Path) -> std::io::Result<impl BufRead + use<>> {
    let mut text = BufReader::new(decompressed(path)?);
    if text.fill_buf()?.starts_with(b"\xef\xbb\xbf") {
        text.consume(3);
    }
    Ok(text)
}

/// The types that hold for every line of every file.
fn json_schema(files: &Files, local: &[&Path]) -> Result<Schema> {
    let (mut readers, mut current) = (files.paths.iter().zip(local), None);
    let (mut place, mut line) = ((&files.origin, 0), Vec::new());
    let mut next = || -> Result<Option<Value>, ArrowError> {
        loop {
            let Some(reader) = &mut current else {
                let Some((path, local)) = readers.next() else { return Ok(None) };
                place = (path, 0);
                current = Some(text(local)?);
                continue;
            };
            line.clear();
            place.1 += 1;
            match reader.take(MAX_LINE).read_until(b'\n', &mut line)? as u64 {
                0 => current = None,
                MAX_LINE => {
                    return Err(ArrowError::JsonError(
                        "it is longer than the limit of 16 MiB".into(),
                    ));
                }
                _ if line.trim_ascii().is_empty() => {}
                _ => {
                    let object = serde_json::from_slice(&line)
                        .map(|fields| Some(long_integers_as_text(Value::Object(fields))));
                    return object.map_err(|error| {
                        ArrowError::JsonError(format!("expected one object on each line: {error}"))
                    });
                }
            }
        }
    };
    let schema = infer_json_schema_from_iterator(std::iter::from_fn(|| next().transpose()));
    match schema.map_err(|error| file_error(place.0, format!("line {}: {error}", place.1)))? {
        schema if schema.fields().is_empty() => Err(file_error(&files.origin, "it has no fields")),
        schema => Ok(schema),
    }
}

/// An identifier too long for an integer makes its column text, since a double would round it.
fn long_integers_as_text(value: Value) -> Value {
    match value {
        Value::Number(number)
            if !number.is_i64()
                && number.as_f64().is_some_and(|size| (9e18..1e25).contains(&size.abs())) =>
        {
            "".into()
        }
        Value::Array(items) => items.into_iter().map(long_integers_as_text).collect(),
        Value::Object(fields) => {
            fields.into_iter().map(|(name, value)| (name, long_integers_as_text(value))).collect()
        }
        other => other,
    }
}
