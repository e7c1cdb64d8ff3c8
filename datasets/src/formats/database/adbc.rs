//! Any database that has a driver for [ADBC](https://arrow.apache.org/adbc/), Arrow's interface to databases.
//!
//! ```text
//! adbc:DRIVER:URI        adbc:DRIVER?option=value&option=value:URI
//! ```

use std::sync::{Arc, Mutex, PoisonError};

use adbc_arrow_array::RecordBatchReader;
use adbc_arrow_ipc::writer::StreamWriter;
use adbc_core::options::{AdbcVersion, ObjectDepth, OptionConnection};
use adbc_core::{
    CancelHandle, Connection, Database as _, Driver, LOAD_FLAG_DEFAULT, Optionable, Statement,
};
use adbc_driver_manager::{ManagedConnection, ManagedDriver};
use async_trait::async_trait;
use datafusion::arrow::array::{Array, AsArray, StructArray};
use datafusion::arrow::datatypes::{DataType, Field};
use percent_encoding::percent_decode_str;
use tempfile::NamedTempFile;

use super::duckdb::pythons;
use super::{Column, Database, Fault, Listed, Needs, Relation, blocking, identifier};
use crate::files::address::as_query;
use crate::formats::ipc::File;
use crate::notes::Weight;

/// The drivers whose SQL has names in backticks.
const WITH_BACKTICKS: [&str; 4] = ["bigquery", "databricks", "mysql", "spark"];
/// SQLite's driver finds the types from so many rows.
const SAMPLE_ROWS: usize = 1024;

pub(super) struct Adbc {
    driver: String,
    connection: Arc<Mutex<ManagedConnection>>,
    /// A warehouse may take seconds to list them.
    tables: Option<Vec<Listed>>,
}

fn in_words(error: adbc_core::error::Error) -> Fault {
    format!("the driver says: {}", error.message.trim()).into()
}

/// A driver that is installed by a manifest or as a system's library, or else by pip.
fn load(name: &str) -> Result<ManagedDriver, Fault> {
    if !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        return Err("a driver goes by its name, as in adbc:sqlite:shop.db".into());
    }
    let by_name = |name: &str| {
        ManagedDriver::load_from_name(name, None, AdbcVersion::V110, LOAD_FLAG_DEFAULT, None).ok()
    };
    let script = format!(
        "import sys; sys.path.remove(''); import adbc_driver_{name} as driver; print(driver._driver_path())"
    );
    let by_pip = |mut python: std::process::Command| {
        let path = String::from_utf8(
            python.output().ok().filter(|output| output.status.success())?.stdout,
        )
        .ok()?;
        ManagedDriver::load_dynamic_from_filename(path.trim(), None, AdbcVersion::V110).ok()
    };
    let found = by_name(name)
        .or_else(|| by_name(&format!("adbc_driver_{name}")))
        .or_else(|| pythons(&script).find_map(by_pip));
    found.ok_or_else(|| format!("there is no ADBC driver `{name}`; install it with `pip install adbc-driver-{name}`, or by a driver manifest").into())
}

/// Stops a statement at the database if its result is given up.
struct Cancelling(Option<Box<dyn CancelHandle>>);

impl Drop for Cancelling {
    fn drop(&mut self) {
        self.0.iter().for_each(|statement| drop(statement.try_cancel()));
    }
}

/// A driver's result in a temporary file. ADBC may be built with another version of Arrow than DataFusion is, and the file suits both.
fn spooled(batches: impl RecordBatchReader) -> Result<File, Fault> {
    let (copy, mut rows) = (NamedTempFile::new()?, 0);
    let mut writer = StreamWriter::try_new_buffered(copy.reopen()?, &batches.schema())?;
    for batch in batches {
        let batch = batch?;
        rows += batch.num_rows();
        writer.write(&batch)?;
    }
    writer.into_inner()?.into_inner()?;
    Ok(File::of_copy(Default::default(), copy.into_temp_path(), Some(rows))?)
}

/// The entries of a list in one row of ADBC's nested catalog, each with its name.
fn entries(
    parent: &StructArray,
    row: usize,
    list: &str,
    name: &str,
) -> Option<(StructArray, Vec<String>)> {
    let all =
        parent.column_by_name(list)?.as_list_opt::<i32>()?.value(row).as_struct_opt()?.clone();
    let names = all
        .column_by_name(name)?
        .as_string_opt::<i32>()?
        .iter()
        .map(|name| name.unwrap_or_default().into())
        .collect();
    Some((all, names))
}

impl Adbc {
    /// `address` is what follows `adbc:`.
    pub async fn connect(address: &str) -> Result<Self, Fault> {
        let (head, uri) = address.split_once(':').unwrap_or((address, ""));
        let (driver, pairs) = head.split_once('?').unwrap_or((head, ""));
        let mut options =
            Vec::from_iter((!uri.is_empty()).then(|| ("uri".to_owned(), uri.to_owned())));
        for pair in pairs.split('&').filter(|pair| !pair.is_empty()) {
            let (key, value) =
                pair.split_once('=').ok_or("a driver's options are written as key=value")?;
            options.push((key.into(), percent_decode_str(value).decode_utf8_lossy().into()));
        }
        // SQLite would make a file that is not there.
        if driver == "sqlite" && !uri.starts_with("file:") && !std::path::Path::new(uri).exists() {
            return Err("no such file".into());
        }
        let (name, uri) = (driver.to_owned(), uri.to_owned());
        let connect = move || {
            let options =
                options.into_iter().map(|(key, value)| (key.as_str().into(), value.into()));
            let connection = load(&name)?
                .new_database_with_opts(options)
                .and_then(|database| database.new_connection());
            let hidden = |error| {
                if uri.is_empty() {
                    in_words(error)
                } else {
                    in_words(error).to_string().replace(&uri, "…").into()
                }
            };
            let mut connection = connection.map_err(hidden)?;
            // One transaction that is never committed, as far as the driver has such things.
            connection.set_option(OptionConnection::ReadOnly, "true".into()).ok();
            connection.set_option(OptionConnection::AutoCommit, "false".into()).ok();
            if name == "postgresql" {
                let mut statement = connection.new_statement().map_err(in_words)?;
                statement
                    .set_sql_query("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY")
                    .and_then(|()| statement.execute_update())
                    .map_err(in_words)?;
            }
            Ok(connection)
        };
        Ok(Self {
            driver: driver.into(),
            connection: Arc::new(blocking(connect).await?.into()),
            tables: None,
        })
    }

    fn quoted(&self, name: &str) -> String {
        if WITH_BACKTICKS.contains(&&*self.driver) {
            format!("`{}`", name.replace('`', "``"))
        } else {
            identifier(name)
        }
    }
}

#[async_trait]
impl Database for Adbc {
    async fn tables(&mut self) -> Result<Vec<Listed>, Fault> {
        let shared = Arc::clone(&self.connection);
        let list =
            move || {
                let (connection, mut all) =
                    (shared.lock().unwrap_or_else(PoisonError::into_inner), Vec::new());
                let [catalog, default] =
                    [OptionConnection::CurrentCatalog, OptionConnection::CurrentSchema]
                        .map(|key| connection.get_option_string(key).ok());
                let objects = connection.get_objects(
                    ObjectDepth::Tables,
                    catalog.as_deref(),
                    None,
                    None,
                    None,
                    None,
                );
                let objects = spooled(objects.map_err(in_words)?)?;
                for catalogs in objects.batches(None)? {
                    let catalogs = StructArray::from(catalogs?);
                    for (schemas, names) in (0..catalogs.len()).filter_map(|row| {
                        entries(&catalogs, row, "catalog_db_schemas", "db_schema_name")
                    }) {
                        for (row, schema) in names.iter().enumerate().filter(|(_, schema)| {
                            !schema.eq_ignore_ascii_case("information_schema")
                        }) {
                            let tables = entries(&schemas, row, "db_schema_tables", "table_name")
                                .map(|found| found.1);
                            all.extend(
                                tables.into_iter().flatten().map(|table| (schema.clone(), table)),
                            );
                        }
                    }
                }
                Ok(Listed::with_visibility(all, &default.unwrap_or_default()))
            };
        if self.tables.is_none() {
            self.tables = Some(blocking(list).await?);
        }
        Ok(self.tables.clone().unwrap_or_default())
    }

    async fn describe(&mut self, wanted: &str, _: &Needs) -> Result<Option<Relation>, Fault> {
        let name = match as_query(wanted) {
            Some(query) => query,
            None => match Listed::find(self.tables().await?, wanted) {
                Some(Listed { schema, name, .. }) if schema.is_empty() => self.quoted(&name),
                Some(Listed { schema, name, .. }) => {
                    format!("{}.{}", self.quoted(&schema), self.quoted(&name))
                }
                None => return Ok(None),
            },
        };
        let rows = if self.driver == "sqlite" { SAMPLE_ROWS } else { 0 };
        let (sent, mut notes) = (
            self.copy(&format!("SELECT * FROM {name} t LIMIT {rows}"), &[]).await?.schema,
            Vec::new(),
        );
        let column = |field: &Arc<Field>| {
            // PostgreSQL's driver sends these as text.
            let is_numeric = field
                .metadata()
                .get("ADBC:postgresql:typname")
                .is_some_and(|stored| stored == "numeric");
            notes.extend(is_numeric.then(|| {
                Weight::Guess.on(
                    field.name(),
                    "the driver gives no scale for a numeric, so it is read as doubles",
                )
            }));
            let data_type = if is_numeric { DataType::Float64 } else { field.data_type().clone() };
            Column {
                // Only for these is the SQL of a comparison the same everywhere.
                is_comparable: data_type.is_integer() || data_type == DataType::Date32,
                field: Field::new(field.name(), data_type, true),
                sql: format!("t.{}", self.quoted(field.name())),
            }
        };
        let columns: Vec<Column> = sent.fields().iter().map(column).collect();
        Ok(Some(Relation {
            name,
            order: None,
            stored_types: format!("{columns:?}"),
            columns,
            notes,
        }))
    }

    async fn copy(&mut self, query: &str, _: &[&Field]) -> Result<File, Fault> {
        let mut statement = self
            .connection
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .new_statement()
            .map_err(in_words)?;
        statement.set_sql_query(query).map_err(in_words)?;
        let mut cancelling = Cancelling(Some(statement.get_cancel_handle()));
        let copied = blocking(move || spooled(statement.execute().map_err(in_words)?)).await;
        cancelling.0 = None;
        copied
    }
}
