//! JSON as a table. One pass over the `objects` of all files settles their `shape`, and a second
//! copies them to files of Arrow's.

mod objects;
mod shape;

use std::io;
use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::arrow::json::reader::{Decoder, ReaderBuilder};
use datafusion::error::Result;
use objects::each_object;
use serde::de::IgnoredAny;
use serde_json::{Map, Value};
use shape::Columns;

use super::csv::{CsvOptions, Reading};
use super::ipc::{File, Spool};
use crate::file_error;
use crate::files::{Source, TableFiles};
use crate::notes::{Note, part_name};

/// Adds to `readings` those of the columns whose strings are numbers or times.
pub(super) fn copy(
    parts: &TableFiles,
    options: &CsvOptions,
    notes: &mut Vec<Note>,
    readings: &mut Vec<(String, Reading)>,
) -> Result<Vec<File>> {
    let (mut columns, mut seen) = (Columns::default(), Vec::new());
    for part in &parts.all {
        let name = part_name(&part.path, &parts.origin);
        let mut survey = || {
            let (source, mut has_key) =
                (Source::open(part, None, options.has_limit())?, Vec::new());
            each_object(&source, |line, text| {
                let fields: Map<String, Value> = serde_json::from_slice(text)?;
                columns.add(&fields, (&name, line), &mut has_key);
                Ok(())
            })?;
            Ok::<_, io::Error>((source, has_key))
        };
        seen.push(survey().map_err(|error| file_error(&part.path, error))?);
    }
    notes.extend(
        columns.notes().chain(seen.iter().flat_map(|(_, has_key)| columns.notes_on_keys(has_key))),
    );
    readings.extend(columns.readings(options));
    let read = |(source, has_key): &(Source, Vec<bool>)| {
        let schema = Arc::new(Schema::new(columns.fields(has_key)));
        let builder = ReaderBuilder::new(Arc::clone(&schema)).with_coerce_primitive(true);
        let mut decoder =
            builder.with_batch_size(8192).build_decoder().map_err(io::Error::other)?;
        let (mixed, mut spool) = (columns.mixed(), Spool::new(schema).map_err(io::Error::other)?);
        let mut flush = |decoder: &mut Decoder| {
            decoder
                .flush()
                .and_then(|batch| batch.map_or(Ok(()), |batch| spool.add(&batch)))
                .map_err(io::Error::other)
        };
        each_object(source, |_, text| {
            let plain =
                (!mixed.is_empty()).then(|| with_fields_as_text(text, &mixed)).transpose()?;
            decoder.decode(plain.as_deref().unwrap_or(text)).map_err(io::Error::other)?;
            if decoder.len() == 8192 { flush(&mut decoder) } else { Ok(()) }
        })?;
        flush(&mut decoder)?;
        spool.finish(source.path.clone()).map_err(io::Error::other)
    };
    seen.iter().map(|file| read(file).map_err(|error| file_error(&file.0.path, error))).collect()
}

/// An object in which the lists and objects of the fields `names` have become their own text.
/// All else is copied, so that no number is rounded.
fn with_fields_as_text(object: &[u8], names: &[&str]) -> io::Result<Vec<u8>> {
    let (mut plain, mut rest, mut is_named) = (Vec::new(), object, false);
    // Each name or value follows a mark.
    while let [mark, after @ ..] = rest.trim_ascii_start() {
        plain.push(*mark);
        let after = after.trim_ascii_start();
        let mut values = serde_json::Deserializer::from_slice(after).into_iter::<IgnoredAny>();
        let length = values.next().and_then(Result::ok).map_or(0, |_| values.byte_offset());
        let value = &after[..length];
        match mark {
            b':' if is_named && matches!(value, [b'[' | b'{', ..]) => {
                serde_json::to_writer(&mut plain, &String::from_utf8_lossy(value))?;
            }
            _ => plain.extend(value),
        }
        is_named =
            serde_json::from_slice::<String>(value).is_ok_and(|name| names.contains(&&*name));
        rest = &after[length..];
    }
    Ok(plain)
}
