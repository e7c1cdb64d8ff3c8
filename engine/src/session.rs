//! Tables, and the statements that are run on them.

use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::datasource::MemTable;
use datafusion::logical_expr::{DdlStatement, LogicalPlan};
use datafusion::prelude::{SessionConfig, SessionContext};

use crate::error::{Failure, Outcome, fail};
use crate::runtime::{Threads, Warnings};
use crate::{Error, ErrorKind, Result, Rows, bind};

/// A set of tables to run SQL on. Clones share the tables. Statements need a Tokio runtime.
#[derive(Clone)]
pub struct Session {
    context: SessionContext,
}

/// The settings of a new [`Session`].
#[derive(Debug, Clone, Default)]
pub struct SessionBuilder {
    threads: Option<NonZeroUsize>,
}

/// One statement of a script. Errors give their place within the whole script.
#[derive(Debug, Clone)]
pub struct Statement(shapql_sql::Statement);

impl Statement {
    /// The statements of a script, which semicolons separate.
    pub fn split(script: &str) -> Result<Vec<Self>> {
        let statements = shapql_sql::split(script).map_err(|error| Failure::from(error).0)?;
        Ok(statements.into_iter().map(Self).collect())
    }
}

impl SessionBuilder {
    /// The number of threads to work on; by default, one for each core. No explanation depends on it.
    #[must_use]
    pub fn threads(self, threads: NonZeroUsize) -> Self {
        Self { threads: Some(threads) }
    }

    /// A session with no tables.
    pub fn build(self) -> Session {
        let threads =
            self.threads.or(std::thread::available_parallelism().ok()).map_or(1, usize::from);
        let mut config = SessionConfig::new()
            .with_information_schema(true)
            .with_target_partitions(threads)
            .with_extension(Arc::new(Threads::new(threads)));
        // A lineage's joins are mostly of a filtered table with a far larger one, on integer keys.
        // Sharing the first, as an array, takes a third less time than repartitioning both.
        let options = config.options_mut();
        options.optimizer.hash_join_single_partition_threshold = 64 << 20;
        options.optimizer.hash_join_single_partition_threshold_rows = 1 << 20;
        options.execution.perfect_hash_join_min_key_density = 0.005;
        Session { context: SessionContext::new_with_config(config) }
    }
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

    /// Makes a table of a CSV, TSV or Parquet file, of a folder of them, or of a glob.
    pub async fn register_path(&self, name: &str, path: impl AsRef<Path>) -> Result<()> {
        let table = shapql_datasets::open(path.as_ref(), &self.context.state()).await;
        self.register(name, table).map_err(|failure| failure.0)
    }

    /// Makes a table of record batches, whose order is that of its row ids.
    pub fn register_batches(
        &self,
        name: &str,
        schema: SchemaRef,
        batches: impl IntoIterator<Item = RecordBatch>,
    ) -> Result<()> {
        let table = MemTable::try_new(schema, vec![batches.into_iter().collect()]);
        self.register(name, table.map(|table| Arc::new(table) as _)).map_err(|failure| failure.0)
    }

    fn register(
        &self,
        name: &str,
        table: datafusion::error::Result<Arc<dyn TableProvider>>,
    ) -> Outcome<()> {
        if self.context.table_exist(TableReference::bare(name))? {
            return fail(ErrorKind::Query, format!("there is a table `{name}` already"));
        }
        self.context.register_table(TableReference::bare(name), table?)?;
        Ok(())
    }

    /// Runs a script, and returns the result of its last statement.
    pub async fn sql(&self, script: &str) -> Result<Rows> {
        let statements = Statement::split(script)?;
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

    async fn start(&self, statement: &Statement, warnings: &Arc<Warnings>) -> Result<Rows> {
        self.try_start(statement, Arc::clone(warnings)).await.map_err(|failure| failure.0)
    }

    async fn try_start(&self, statement: &Statement, warnings: Arc<Warnings>) -> Outcome<Rows> {
        let mut state = self.context.state();
        let plan = bind::plan(state.clone(), statement.0.clone()).await?;
        state.config_mut().set_extension(Arc::clone(&warnings));
        if let LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(_)) | LogicalPlan::Dml(_) = plan {
            // The order in which rows are stored becomes their ids, so it must not be a race.
            state.config_mut().options_mut().execution.target_partitions = 1;
        }
        let context = match plan {
            LogicalPlan::Statement(_) => self.context.clone(),
            _ => SessionContext::new_with_state(state),
        };
        let frame = context.execute_logical_plan(plan).await?;
        Ok(Rows::new(frame.execute_stream().await?, warnings))
    }
}
