//! A table, a view or a query of a database that each statement asks anew: `postgres`, `duckdb`, or any by `adbc`.
//!
//! Each is a [`Database`], which describes a relation and copies a query's rows to a temporary file. A statement has one
//! of the `connections` to each, in which it sees one state. A `table` asks for the columns that a scan needs, with the
//! `filters` that the database can apply, and streams them from what was `spooled`.

mod adbc;
mod connections;
mod duckdb;
mod filters;
mod infinities;
mod postgres;
mod spooled;
mod table;

use std::collections::HashSet;
use std::path::Path;

use async_trait::async_trait;
pub use connections::{Connections, DatabaseEntry};
use datafusion::arrow::datatypes::Field;
use datafusion::error::DataFusionError;
pub use duckdb::use_python;
use percent_encoding::percent_decode_str;
pub(crate) use table::DatabaseTable;

use super::ipc::File;
use crate::file_error;
use crate::notes::Note;
use crate::quoting::{identifier, literal};

pub(super) type Fault = Box<dyn std::error::Error + Send + Sync>;

/// A connection. From its first description on, it reads one state.
#[async_trait]
pub(super) trait Database: Send {
    async fn tables(&mut self) -> Result<Vec<Listed>, Fault>;

    /// Is told all tables that will be read, so that it can keep them as they are.
    async fn hold(&mut self, _wanted: &[&str]) -> Result<(), Fault> {
        Ok(())
    }

    /// `wanted` is a table's name, `schema.name`, or a query.
    async fn describe(&mut self, wanted: &str, needs: &Needs) -> Result<Option<Relation>, Fault>;

    /// The rows of a query, whose columns can be cast to `fields`.
    async fn copy(&mut self, query: &str, fields: &[&Field]) -> Result<File, Fault>;
}

/// The columns that a statement may use. Only those are worth a scan to find their types.
#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct Needs {
    words: HashSet<String>,
    has_all: bool,
}

impl Needs {
    pub fn has(&self, column: &str) -> bool {
        self.has_all || self.words.contains(&column.to_lowercase())
    }
}

/// A table or view in a database's catalog.
#[derive(Debug, Clone)]
pub(super) struct Listed {
    pub schema: String,
    pub name: String,
    /// Whether its name alone means it.
    pub is_visible: bool,
}

impl Listed {
    /// Those of `all` that are in the `default` schema are visible, and so is any whose name no other has.
    fn with_visibility(all: Vec<(String, String)>, default: &str) -> Vec<Self> {
        let is_unique =
            |name: &str| all.iter().filter(|other| other.1.eq_ignore_ascii_case(name)).count() == 1;
        let listed = |(schema, name): &(String, String)| Self {
            schema: schema.clone(),
            name: name.clone(),
            is_visible: schema.eq_ignore_ascii_case(default) || is_unique(name),
        };
        all.iter().map(listed).collect()
    }

    /// The table that a name means: by its own letter case if there is one, and else by any.
    fn find(all: Vec<Self>, wanted: &str) -> Option<Self> {
        let wanted = percent_decode_str(wanted).decode_utf8_lossy();
        let names = |table: &Self| {
            [
                table.is_visible.then(|| table.name.clone()),
                Some(format!("{}.{}", table.schema, table.name)),
            ]
        };
        let with = |is_same: &dyn Fn(&str) -> bool| {
            all.iter()
                .find(|table| names(table).iter().flatten().any(|name| is_same(name)))
                .cloned()
        };
        with(&|name| name == wanted)
            .or_else(|| with(&|name| name.to_lowercase() == wanted.to_lowercase()))
    }
}

/// What a scan reads from.
#[derive(Debug)]
pub(super) struct Relation {
    /// As SQL. The scans call it `t`.
    pub name: String,
    /// What keeps its rows in the order of their ids: an `ORDER BY`, or no words at all. A view has nothing that does.
    pub order: Option<String>,
    pub columns: Vec<Column>,
    pub notes: Vec<Note>,
    /// A text that changes with the types that the database has for the columns.
    pub stored_types: String,
}

/// A column as it is read.
#[derive(Debug)]
pub(super) struct Column {
    pub field: Field,
    /// The SQL that gives it.
    pub sql: String,
    /// Whether the database lets at least the same rows through when it compares that with a constant.
    pub is_comparable: bool,
}

fn failed(origin: &Path, fault: &Fault) -> DataFusionError {
    file_error(origin, postgres::in_words(fault))
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Fault> + Send + 'static,
) -> Result<T, Fault> {
    tokio::task::spawn_blocking(work).await?
}
