//! A table or view of SQLite, copied in one reading to a file of Arrow's.
//!
//! Any cell may have any type. The first rows suggest the types of the `columns`; if later ones widen them, the
//! rows are read once more.

mod columns;
mod connection;

use std::io;
use std::path::Path;
use std::sync::Arc;

use columns::{Builder, Column};
pub(super) use connection::Transactions;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::error::Result;
use rusqlite::{Connection, ErrorCode};

use super::csv::Reading;
use super::ipc::{File, Spool};
use crate::file_error;
use crate::files::address::as_query;
use crate::files::{TableFile, TableFiles};
use crate::notes::{Note, part_name};
use crate::quoting::identifier;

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
    let column = |row: &rusqlite::Row| Ok(Column::new(row.get(0)?, row.get(1)?));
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
                    .map(|name| Column::new(name.into(), String::new()))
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
    readings: &mut Vec<(String, Reading)>,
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
                .flat_map(Column::notes)
                .map(|note| Note { part: part_name(&part.path, &parts.origin), ..note }),
        );
        // Several files need not agree in their formats.
        readings
            .extend(columns.iter().filter(|_| parts.all.len() == 1).filter_map(Column::reading));
        Ok(file)
    };
    parts.all.iter().map(one).collect()
}
