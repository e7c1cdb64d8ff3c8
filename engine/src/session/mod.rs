//! What a program holds: a session, its statements and their results.
//!
//! `start` takes a statement through the stages, and `views` and `prepared` keep the statements that
//! are bound again later. `why` writes statements for a plain question, and `closer_look` for the tables of a report on edits. This folder may import all of them.

mod builder;
mod closer_look;
mod options;
mod prepared;
mod rows;
mod start;
mod statement;
mod views;
mod why;

use std::path::Path;
use std::sync::{Arc, Mutex};

pub use builder::SessionBuilder;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::datasource::MemTable;
use datafusion::prelude::SessionContext;
pub use options::{Change, Explain, Method, Players};
pub use rows::Rows;
pub use statement::{Canceller, Statement};
pub use why::{Period, Why};

use crate::backend::Backend;
use crate::error::Outcome;
use crate::open::Sources;
use crate::runtime::{Listener, Threads, locked};
use crate::{Dialect, Error, ErrorKind, Result};

/// A set of tables to run SQL on. Clones share the tables. Statements need a Tokio runtime.
#[derive(Clone)]
pub struct Session {
    context: SessionContext,
    sources: Arc<Sources>,
    views: Arc<views::Views>,
    prepared: Arc<prepared::Prepared>,
    threads: Arc<Threads>,
    listener: Option<Arc<Listener>>,
    semirings: Arc<crate::semirings::Semirings>,
    dialect: Arc<Mutex<Option<Dialect>>>,
    is_restricted: bool,
    backend: Arc<dyn Backend>,
}

impl Default for Session {
    fn default() -> Self {
        Self::builder().build()
    }
}

impl std::fmt::Debug for Session {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Session").finish_non_exhaustive()
    }
}

impl Session {
    /// A session with the default settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// The way to a session with other settings.
    pub fn builder() -> SessionBuilder {
        SessionBuilder::default()
    }

    pub(crate) fn threads(&self) -> usize {
        self.threads.count
    }

    /// Makes a table of a file, of a folder of files, or of a glob, also as `s3://bucket/key` with the
    /// feature `s3`. The format is CSV, TSV, Parquet, Arrow IPC or JSON, also packed or in a zip, and `-`
    /// is standard input. A guess about a column is a warning of the first statement that uses it.
    ///
    /// After a `#` comes a workbook's sheet, a table or a query of a database, or with the feature
    /// `delta` the version of a Delta Lake table.
    pub async fn register_path(&self, name: &str, path: impl AsRef<Path>) -> Result<()> {
        let open = async {
            self.sources.check_is_new(&self.context, name)?;
            self.sources.open_path(&self.context, name, path.as_ref()).await
        };
        open.await.map_err(|failure| failure.0)
    }

    /// Makes a table of every file or folder in `folder`, named by its stem. Each is opened when a
    /// statement first names it. `folder` may also be a workbook, a zip, a file of SQLite or DuckDB, or a database's address.
    pub fn register_folder(&self, folder: impl AsRef<Path>) -> Result<()> {
        self.sources.add_folder(&self.context, folder.as_ref()).map_err(|failure| failure.0)
    }

    /// Fails if writing to `path` would replace a file that the session has read as a table.
    pub fn check_output(&self, path: impl AsRef<Path>) -> Result<()> {
        self.sources.check_output(path.as_ref()).map_err(|failure| failure.0)
    }

    /// Makes a table of record batches, whose order is that of its row ids.
    pub fn register_batches(
        &self,
        name: &str,
        schema: SchemaRef,
        batches: impl IntoIterator<Item = RecordBatch>,
    ) -> Result<()> {
        let register = || -> Outcome<()> {
            self.sources.check_is_new(&self.context, name)?;
            let table = MemTable::try_new(schema, vec![batches.into_iter().collect()])?;
            self.sources.put(&self.context, name, Arc::new(table))
        };
        register().map_err(|failure| failure.0)
    }

    /// The dialect in which statements are read now.
    pub fn dialect(&self) -> Option<Dialect> {
        *locked(&self.dialect)
    }

    /// As [`Statement::split`], with the quotes and comments of the session's dialect.
    pub fn split(&self, script: &str) -> Result<Vec<Statement>> {
        Statement::split_in(script, self.dialect())
    }

    /// Runs a script, and returns the result of its last statement.
    pub async fn sql(&self, script: &str) -> Result<Rows> {
        self.execute_all(&self.split(script)?).await
    }

    /// Runs statements in turn, and returns the result of the last, with the warnings of all.
    pub async fn execute_all(&self, statements: &[Statement]) -> Result<Rows> {
        let Some((last, earlier)) = statements.split_last() else {
            return Err(Error::new(ErrorKind::Syntax, "expected a statement"));
        };
        let warnings = Arc::default();
        for statement in earlier {
            self.start(statement, &warnings).await?.drain().await?;
        }
        self.start(last, &warnings).await
    }

    /// Runs one statement. A query, a COPY or an INSERT does its work as the result is read.
    pub async fn execute(&self, statement: &Statement) -> Result<Rows> {
        self.start(statement, &Arc::default()).await
    }

    /// Waits until the session has no job on its cluster, and the scheduler has been told to cancel
    /// or clean up each. Without a cluster it returns at once.
    ///
    /// Dropping a result sends those messages in the background. So a program that is about to exit
    /// drops its results, and then calls this.
    pub async fn jobs_closed(&self) {
        self.backend.closed().await;
    }
}
