//! A table or view of SQLite, copied in one reading to a file of Arrow's.
//!
//! Any cell may have any type. The first rows suggest the columns' types; if later ones widen them, the
//! rows are read once more.

mod connection;

use std::borrow::Cow;
use std::io;
use std::path::Path;
use std::sync::Arc;

pub(super) use connection::Transactions;
use datafusion::arrow::array::{
    ArrayRef, BinaryBuilder, Float64Builder, Int64Builder, RecordBatch, StringBuilder,
};
use datafusion::arrow::compute::kernels::cast_utils::Parser;
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, Field, Schema, TimeUnit, TimestampMicrosecondType};
use datafusion::error::Result;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, ErrorCode};

use super::csv::is_placeholder;
use super::ipc::{File, Spool};
use super::quoting::identifier;
use crate::file_error;
use crate::files::address::as_query;
use crate::files::{TableFile, TableFiles};
use crate::notes::{Note, Weight, part_name, quoted};

const BATCH_ROWS: usize = 8192;

type Fault = Box<dyn std::error::Error>;

fn plainly(fault: Fault) -> io::Error {
    io::Error::other(
        match fault.downcast_ref::<rusqlite::Error>().and_then(rusqlite::Error::sqlite_error_code) {
            Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => {
                "the database is locked by another program".into()
            }
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => {
                format!("the database is damaged: {fault}")
            }
            _ => fault.to_string(),
        },
    )
}

/// The tables and views, each with whether it is a view.
fn listed(connection: &Connection) -> Result<Vec<(String, bool)>, Fault> {
    let list = "SELECT name, type = 'view' FROM sqlite_schema WHERE type IN ('table', 'view') AND name NOT GLOB 'sqlite_*' ORDER BY name";
    Ok(connection.prepare(list)?.query_map([], |row| row.try_into())?.collect::<Result<_, _>>()?)
}

pub(super) fn tables(path: &Path) -> io::Result<Vec<String>> {
    let all = connection::open(path).and_then(|connection| listed(&connection)).map_err(plainly)?;
    Ok(all.into_iter().map(|table| table.0).collect())
}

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

/// What a column's cells have shown so far.
#[derive(Default)]
struct Column {
    name: String,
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
    /// Whether some text is no UTF-8.
    has_other_encoding: bool,
    /// Whether its collation takes other spellings for equal.
    is_loose: bool,
}

impl Column {
    fn is_declared(&self, words: &[&str]) -> bool {
        words.iter().any(|word| self.declared.contains(word))
    }

    fn has_numbers(&self) -> bool {
        self.integers.is_some() || self.has_reals
    }

    fn see(&mut self, cell: ValueRef, row: usize) {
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
                self.word.get_or_insert_with(|| (row, quoted(&text)));
            }
        }
    }

    fn data_type(&self) -> DataType {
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

    fn note(&self) -> Option<Note> {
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
enum Builder {
    Integers(Int64Builder),
    Doubles(Float64Builder),
    /// With whether placeholders are kept.
    Texts(StringBuilder, bool),
    Bytes(BinaryBuilder),
}

impl Builder {
    fn new(data_type: &DataType) -> Self {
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
    fn add(&mut self, cell: ValueRef) {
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

    fn finish(&mut self, data_type: &DataType) -> Result<ArrayRef, Fault> {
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

/// Reads the rows in the types that `columns` have now. Gives nothing if they turn out not to fit.
fn read(
    connection: &Connection,
    query: &str,
    columns: &mut [Column],
) -> Result<Option<Spool>, Fault> {
    let fields = |columns: &[Column]| {
        Schema::new(
            columns
                .iter()
                .map(|column| Field::new(&column.name, column.data_type(), true))
                .collect::<Vec<_>>(),
        )
    };
    let schema = Arc::new(fields(columns));
    let mut builders: Vec<Builder> =
        schema.fields().iter().map(|field| Builder::new(field.data_type())).collect();
    let (mut statement, mut spool, mut count) =
        (connection.prepare(query)?, Some(Spool::new(Arc::clone(&schema))?), 0);
    let mut rows = statement.query([])?;
    loop {
        let row = rows.next()?;
        if let Some(row) = row {
            count += 1;
            for (at, (column, builder)) in columns.iter_mut().zip(&mut builders).enumerate() {
                let cell = row.get_ref(at)?;
                column.see(cell, count);
                builder.add(cell);
            }
        }
        if row.is_none() || count % BATCH_ROWS == 0 {
            let arrays = builders
                .iter_mut()
                .zip(schema.fields())
                .map(|(builder, field)| builder.finish(field.data_type()));
            let batch =
                RecordBatch::try_new(Arc::clone(&schema), arrays.collect::<Result<_, _>>()?)?;
            spool.take_if(|_| fields(columns) != *schema);
            spool.iter_mut().try_for_each(|spool| spool.add(&batch))?;
        }
        if row.is_none() {
            return Ok(spool);
        }
    }
}

/// The columns of a table or view, and what to select from for its rows in order.
fn stored(connection: &Connection, wanted: Option<&str>) -> Result<(Vec<Column>, String), Fault> {
    let tables = listed(connection)?;
    let is_wanted = |table: &&(String, bool)| {
        wanted.map_or(tables.len() == 1, |wanted| table.0.eq_ignore_ascii_case(wanted))
    };
    let Some((name, is_view)) = tables.iter().find(is_wanted) else {
        let cause = wanted.map_or("name one of its tables after a `#`".into(), |name| {
            format!("it has no table `{name}`")
        });
        return Err(format!(
            "{cause}; its tables are: {}",
            tables.iter().map(|table| &*table.0).collect::<Vec<_>>().join(", ")
        )
        .into());
    };
    let mut described = connection
        .prepare("SELECT name, upper(type) FROM pragma_table_xinfo(?) WHERE hidden <> 1")?;
    let column = |row: &rusqlite::Row| {
        Ok(Column { name: row.get(0)?, declared: row.get(1)?, ..Column::default() })
    };
    let columns = described.query_map([name], column)?.collect::<Result<Vec<_>, _>>()?;
    let mut key = connection.prepare("SELECT info.name FROM pragma_table_list(?1) list, pragma_table_xinfo(?1) info WHERE wr AND pk ORDER BY pk")?;
    let key: Vec<String> = key
        .query_map([name], |row| Ok(identifier(row.get_ref(0)?.as_str()?)))?
        .collect::<Result<_, _>>()?;
    // An index that has all the columns would give another order.
    let order = match () {
        () if *is_view => String::new(),
        () if key.is_empty() => "NOT INDEXED".into(),
        () => format!("ORDER BY {}", key.join(", ")),
    };
    Ok((columns, format!("{} {order}", identifier(name))))
}

fn copy_one(
    connection: &Connection,
    part: &TableFile,
    wanted: Option<&str>,
) -> Result<(File, Vec<Column>), Fault> {
    let (mut columns, source) = match wanted.and_then(as_query) {
        Some(query) => {
            let statement = connection.prepare(&format!("SELECT * FROM {query}"))?;
            (
                statement
                    .column_names()
                    .into_iter()
                    .map(|name| Column { name: name.into(), ..Column::default() })
                    .collect(),
                query,
            )
        }
        None => stored(connection, wanted)?,
    };
    let query = format!("SELECT * FROM {source}");
    for column in &mut columns {
        // A union has the collation of its first part.
        let probe = format!(
            "SELECT c = 'A' OR c = 'a ' FROM (SELECT {} AS c FROM ({query}) WHERE 0 UNION ALL SELECT 'a' LIMIT 1)",
            identifier(&column.name)
        );
        column.is_loose = connection.query_row(&probe, [], |row| row.get(0)).unwrap_or(false);
    }
    read(connection, &format!("{query} LIMIT {BATCH_ROWS}"), &mut columns)?;
    for _ in 0..2 {
        if let Some(spool) = read(connection, &query, &mut columns)? {
            return Ok((spool.finish(part.path.clone())?, columns));
        }
    }
    Err("it gives other rows each time that it is read".into())
}

pub(super) fn copy(
    parts: &TableFiles,
    transactions: &Transactions,
    notes: &mut Vec<Note>,
) -> Result<Vec<File>> {
    let one = |part: &TableFile| {
        let copied = transactions.of(part.local()).and_then(|shared| {
            copy_one(
                &shared.lock().unwrap_or_else(std::sync::PoisonError::into_inner),
                part,
                parts.inside.as_deref(),
            )
        });
        let (file, columns) = copied.map_err(|fault| file_error(&part.path, plainly(fault)))?;
        notes.extend(
            columns
                .iter()
                .filter_map(Column::note)
                .map(|note| Note { part: part_name(&part.path, &parts.origin), ..note }),
        );
        Ok(file)
    };
    parts.all.iter().map(one).collect()
}
