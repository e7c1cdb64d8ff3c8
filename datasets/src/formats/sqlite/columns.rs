//! The type of a column, from what its cells show, and the way of those cells into an array.

use std::borrow::Cow;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BinaryBuilder, Float64Builder, Int64Builder, StringBuilder,
};
use datafusion::arrow::compute::kernels::cast_utils::Parser;
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, TimeUnit, TimestampMicrosecondType};
use datafusion::error::Result;
use rusqlite::types::ValueRef;

use super::super::csv::{Reading, is_placeholder};
use super::Fault;
use crate::notes::{Note, Reliance, Weight, quoted};

const OFFSETS: &str = "SQLite orders it as text, whatever its offsets, but here it is in UTC";

/// SQLite stores whatever bytes it is given as text. Those that are no UTF-8 are most likely of this code page.
fn decoded(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(
        |_| encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes).0,
        Cow::Borrowed,
    )
}

/// SQLite's times may end with the minutes, and Arrow's may not.
fn with_seconds(time: &[u8]) -> Cow<'_, str> {
    let text = String::from_utf8_lossy(time);
    if time.len() == "2024-01-31 13:05".len() { text + ":00" } else { text }
}

/// The usual ways to write a time, each with a 0 for every digit.
const TIME_FORMATS: [(&str, &str); 10] = [
    ("0000-00-00", "%F"),
    ("0000-00-00 00:00", "%F %R"),
    ("0000-00-00 00:00:00", "%F %T"),
    ("0000-00-00 00:00:00.000", "%F %T%.3f"),
    ("0000-00-00 00:00:00.000000", "%F %T%.6f"),
    ("0000-00-00T00:00:00", "%FT%T"),
    ("0000-00-00T00:00:00Z", "%FT%TZ"),
    ("0000-00-00T00:00:00.000", "%FT%T%.3f"),
    ("0000-00-00T00:00:00.000Z", "%FT%T%.3fZ"),
    ("0000-00-00T00:00:00.000000", "%FT%T%.6f"),
];

fn format_of(time: &[u8]) -> Option<&'static str> {
    let shape = || time.iter().map(|&byte| if byte.is_ascii_digit() { b'0' } else { byte });
    let fits = |known: &&(&str, &str)| known.0.len() == time.len() && shape().eq(known.0.bytes());
    TIME_FORMATS.iter().find(fits).map(|known| known.1)
}

/// What a column's cells have shown so far.
#[derive(Default)]
pub(super) struct Column {
    pub name: String,
    /// The type that the table declares, in capitals.
    declared: String,
    integers: Option<[i64; 2]>,
    has_reals: bool,
    has_blobs: bool,
    /// An empty text, `NA` or the like.
    has_placeholder: bool,
    /// The first other text, with its row.
    word: Option<(usize, String)>,
    /// Whether some of those is no date or time, and whether some has a time of day.
    has_prose: bool,
    has_clock: bool,
    /// The format that all of those have.
    format: Option<&'static str>,
    has_midnight: bool,
    /// Whether some time has an offset from UTC other than 0.
    has_offset: bool,
    /// Whether some text is no UTF-8.
    has_other_encoding: bool,
    /// Whether its collation takes other spellings for equal.
    pub is_loose: bool,
}

impl Column {
    pub fn new(name: String, declared: String) -> Self {
        Self { name, declared, ..Self::default() }
    }

    fn is_declared(&self, words: &[&str]) -> bool {
        words.iter().any(|word| self.declared.contains(word))
    }

    fn has_numbers(&self) -> bool {
        self.integers.is_some() || self.has_reals
    }

    pub fn see(&mut self, cell: ValueRef, row: usize) {
        self.has_other_encoding |=
            matches!(cell, ValueRef::Text(bytes) if str::from_utf8(bytes).is_err());
        match cell {
            ValueRef::Null => {}
            ValueRef::Integer(integer) => {
                self.integers = Some(
                    self.integers
                        .map_or([integer; 2], |[low, high]| [low.min(integer), high.max(integer)]),
                )
            }
            ValueRef::Real(_) => self.has_reals = true,
            ValueRef::Blob(_) => self.has_blobs = true,
            ValueRef::Text(_) if self.has_prose => {}
            ValueRef::Text(bytes)
                if bytes.trim_ascii().is_empty() || is_placeholder(bytes.trim_ascii()) =>
            {
                self.has_placeholder = true
            }
            ValueRef::Text(bytes) => {
                let text = String::from_utf8_lossy(bytes);
                self.has_prose = !self.is_declared(&["DATE", "TIMESTAMP"])
                    || TimestampMicrosecondType::parse(&with_seconds(bytes)).is_none();
                self.has_clock |= text.len() != "2024-01-31".len();
                let clock =
                    text.get("2024-01-31 ".len()..).unwrap_or_default().trim_end_matches("+00:00");
                self.has_midnight |=
                    !clock.is_empty() && clock.chars().all(|digit| "0:.Z".contains(digit));
                self.has_offset |= clock.contains(['+', '-']);
                self.format = format_of(bytes)
                    .filter(|&format| self.word.is_none() || self.format == Some(format));
                self.word.get_or_insert_with(|| (row, quoted(&text)));
            }
        }
    }

    pub fn data_type(&self) -> DataType {
        let [low, high] = self.integers.unwrap_or_default();
        let has_text = self.word.is_some() || self.has_placeholder;
        match () {
            () if self.has_blobs => DataType::Binary,
            () if self.has_prose || self.word.is_some() && self.has_numbers() => DataType::Utf8,
            // A double would round these.
            () if self.has_reals && (low < -(1 << 53) || high > 1 << 53) => DataType::Utf8,
            () if self.has_reals => DataType::Float64,
            () if self.is_declared(&["BOOL"]) && low >= 0 && high <= 1 => DataType::Boolean,
            () if self.is_declared(&["REAL", "FLOA", "DOUB"]) && !has_text => DataType::Float64,
            () if self.has_numbers() => DataType::Int64,
            () if self.has_clock || self.is_declared(&["DATETIME", "TIMESTAMP"]) => {
                DataType::Timestamp(TimeUnit::Microsecond, None)
            }
            () if self.is_declared(&["DATE"]) => DataType::Date32,
            () if self.is_declared(&["INT"]) => DataType::Int64,
            () if has_text || self.is_declared(&["CHAR", "TEXT", "CLOB"]) => DataType::Utf8,
            () if self.is_declared(&["NUM", "DEC"]) => DataType::Float64,
            () => DataType::Null,
        }
    }

    /// The way back from its times to their text, which is what they are to SQLite.
    pub fn reading(&self) -> Option<(String, Reading)> {
        let data_type = Some(self.data_type()).filter(DataType::is_temporal)?;
        let reading = Reading::of_format(self.format?, data_type != DataType::Date32);
        Some((self.name.clone(), reading))
    }

    pub fn notes(&self) -> impl Iterator<Item = Note> {
        let of_like = self.data_type().is_string().then(|| Reliance::Pattern.on(&self.name));
        let of_times = [
            self.has_midnight.then(|| Reliance::Midnight.on(&self.name)),
            self.has_offset.then(|| Weight::When(Reliance::Order).on(&self.name, OFFSETS)),
        ];
        let of_times = of_times.into_iter().flatten().filter(|_| self.data_type().is_temporal());
        self.note_on_cells().into_iter().chain(of_like).chain(of_times)
    }

    fn note_on_cells(&self) -> Option<Note> {
        let data_type = self.data_type();
        Some(match &self.word {
            _ if self.has_blobs && (self.has_numbers() || self.word.is_some()) => Weight::Doubt.on(&self.name, "it has blobs among other values, so all are read as bytes"),
            Some((row, word)) if self.has_numbers() => {
                Weight::Doubt.on(&self.name, format!("row {row} has {word} among numbers, so it sorts and compares as text (TRY_CAST makes numbers)"))
            }
            None if self.has_numbers() && data_type.is_string() => Weight::Doubt.on(&self.name, "it has fractions among integers that a double would round, so it sorts and compares as text"),
            _ if self.is_loose && data_type.is_string() => Weight::Doubt.on(&self.name, "its collation ignores letter case or spaces at the end, but here they count; compare and group by lower(…) or rtrim(…)"),
            _ if self.has_other_encoding && !self.has_blobs => Weight::Guess.on(&self.name, "some of its texts are not UTF-8, and were read as windows-1252"),
            _ if self.has_placeholder && !data_type.is_string() && !self.has_blobs => Weight::Guess.on(&self.name, "empty texts and words such as NA were read as NULL"),
            _ => return None,
        })
    }
}

/// Cells on their way to a column of some type. Dates go as text.
pub(super) enum Builder {
    Integers(Int64Builder),
    Doubles(Float64Builder),
    /// With whether placeholders are kept.
    Texts(StringBuilder, bool),
    Bytes(BinaryBuilder),
}

impl Builder {
    pub fn new(data_type: &DataType) -> Self {
        match data_type {
            DataType::Int64 | DataType::Boolean | DataType::Null => {
                Self::Integers(Int64Builder::new())
            }
            DataType::Float64 => Self::Doubles(Float64Builder::new()),
            DataType::Binary => Self::Bytes(BinaryBuilder::new()),
            other => Self::Texts(StringBuilder::new(), other.is_string()),
        }
    }

    /// A cell that does not fit is NULL, until the rows are read again.
    pub fn add(&mut self, cell: ValueRef) {
        use ValueRef::{Blob, Integer, Real, Text};
        match (self, cell) {
            (Self::Integers(all), cell) => all.append_option(cell.as_i64().ok()),
            (Self::Doubles(all), Integer(integer)) => all.append_value(integer as f64),
            (Self::Doubles(all), cell) => all.append_option(cell.as_f64().ok()),
            (Self::Texts(all, false), Text(bytes))
                if bytes.trim_ascii().is_empty() || is_placeholder(bytes.trim_ascii()) =>
            {
                all.append_null()
            }
            (Self::Texts(all, false), Text(bytes)) => all.append_value(with_seconds(bytes)),
            (Self::Texts(all, _), Text(bytes)) => all.append_value(decoded(bytes)),
            (Self::Texts(all, _), Integer(integer)) => all.append_value(integer.to_string()),
            (Self::Texts(all, _), Real(real)) => all.append_value(format!("{real:?}")),
            (Self::Texts(all, _), _) => all.append_null(),
            (Self::Bytes(all), Text(bytes) | Blob(bytes)) => all.append_value(bytes),
            (Self::Bytes(all), Integer(integer)) => all.append_value(integer.to_string()),
            (Self::Bytes(all), Real(real)) => all.append_value(format!("{real:?}")),
            (Self::Bytes(all), _) => all.append_null(),
        }
    }

    pub fn finish(&mut self, data_type: &DataType) -> Result<ArrayRef, Fault> {
        let array: ArrayRef = match self {
            Self::Integers(all) => Arc::new(all.finish()),
            Self::Doubles(all) => Arc::new(all.finish()),
            Self::Texts(all, _) => Arc::new(all.finish()),
            Self::Bytes(all) => Arc::new(all.finish()),
        };
        Ok(match data_type {
            DataType::Null => datafusion::arrow::array::new_null_array(data_type, array.len()),
            _ => cast_with_options(&array, data_type, &CastOptions::default())?,
        })
    }
}
