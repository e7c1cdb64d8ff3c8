//! Tables, and the statements that are run on them.

use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::datasource::MemTable;
use datafusion::error::DataFusionError;
use datafusion::logical_expr::{DdlStatement, LogicalPlan};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::prelude::{DataFrame, SQLOptions, SessionContext};
use futures::{TryStreamExt, stream};
use shapql_datasets::{Files, Replacement, Snapshots, is_remote};
use shapql_planner::plain;

use crate::error::{Outcome, fail};
use crate::progress::Listener;
use crate::report::Request;
use crate::runtime::{Threads, Warnings};
use crate::sources::Sources;
use crate::statement::Wanted;
use crate::{Error, ErrorKind, Result, Rows, SessionBuilder, Statement, bind, optimizer};

/// A set of tables to run SQL on. Clones share the tables. Statements need a Tokio runtime.
#[derive(Clone)]
pub struct Session {
    pub(crate) context: SessionContext,
    pub(crate) sources: Arc<Sources>,
    pub(crate) threads: Arc<Threads>,
    pub(crate) listener: Option<Arc<Listener>>,
    pub(crate) is_restricted: bool,
    #[cfg(feature = "cluster")]
    pub(crate) cluster: Option<crate::cluster::Jobs>,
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
    /// feature `s3`. The ending tells the format: CSV, TSV, Parquet, Arrow IPC or JSON Lines. Whatever
    /// had to be guessed is among the warnings of the next statement.
    pub async fn register_path(&self, name: &str, path: impl AsRef<Path>) -> Result<()> {
        let open = async {
            self.sources.check_is_new(&self.context, name)?;
            let files = Files::locate(path.as_ref(), &self.context.runtime_env()).await?;
            self.sources.open(&self.context, name, files).await
        };
        open.await.map_err(|failure| failure.0)
    }

    /// Makes a table of every file or folder in `folder`, named by its stem. Each is opened when a
    /// statement first names it.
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

    /// Runs a script, and returns the result of its last statement.
    pub async fn sql(&self, script: &str) -> Result<Rows> {
        self.execute_all(&Statement::split(script)?).await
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
        #[cfg(feature = "cluster")]
        if let Some(jobs) = &self.cluster {
            jobs.closed().await;
        }
    }

    async fn start(&self, statement: &Statement, warnings: &Arc<Warnings>) -> Result<Rows> {
        let started = self.try_start(statement, Arc::clone(warnings));
        let started = statement.canceller.0.run_until_cancelled(started).await;
        started.ok_or_else(Error::cancelled)?.map_err(|failure| failure.0)
    }

    async fn try_start(&self, statement: &Statement, warnings: Arc<Warnings>) -> Outcome<Rows> {
        let Statement { tokens: mut statement, canceller, wanted } = statement.clone();
        let (text, gives_values) = (statement.text().to_owned(), statement.gives_values());
        let unopened =
            self.sources.open_for(&self.context, &mut statement, !self.is_restricted).await?;
        let mut state = self.context.state();
        let (plan, notes) =
            (bind::plan(state.clone(), statement, unopened).await, self.sources.take_notes());
        // A guess about a file may be why a column is missing.
        let plan = plan.map_err(|failure| failure.0.noting(&notes))?;
        warnings.add(notes);
        let read_only = SQLOptions::new()
            .with_allow_ddl(false)
            .with_allow_dml(false)
            .with_allow_statements(false);
        if self.is_restricted && read_only.verify_plan(&plan).is_err() {
            return fail(
                ErrorKind::Unsupported,
                "this session is restricted to queries over its tables",
            );
        }
        warnings.add(plain::caveat(&plan));
        let mut plan = plain::mend(plan)?;
        let replacement = self.redirect(&mut plan)?;
        #[cfg(feature = "cluster")]
        if let Some(jobs) = &self.cluster {
            crate::cluster::connect(&jobs.address).await?;
            state = crate::cluster::planner::distribute(state, jobs);
        }
        let config = state.config_mut();
        config.set_extension(Arc::clone(&warnings));
        config.set_extension(Arc::clone(&self.threads));
        config.set_extension(Arc::<Snapshots>::default());
        self.listener.iter().for_each(|listener| config.set_extension(Arc::clone(listener)));
        let request =
            Arc::new(Request { keeps_rows: wanted != Wanted::Report, summary: Default::default() });
        if wanted != Wanted::Rows && gives_values {
            config.set_extension(Arc::clone(&request));
        }
        if let LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(_)) | LogicalPlan::Dml(_) = plan {
            // The order in which rows are stored becomes their ids, so it must not be a race.
            state.config_mut().options_mut().execution.target_partitions = 1;
        }
        let context = match plan {
            // These change the session itself.
            LogicalPlan::Statement(_)
            | LogicalPlan::Ddl(DdlStatement::CreateFunction(_) | DdlStatement::DropFunction(_)) => {
                self.context.clone()
            }
            _ => SessionContext::new_with_state(optimizer::guarded(state)),
        };
        let (state, plan) = context.execute_logical_plan(plan).await?.into_parts();
        // A prepared statement shows its plan only now, and comes with the session's own state.
        let state = match plain::is_edit(&plan)? {
            true => optimizer::for_edit(state),
            false => optimizer::guarded(state),
        };
        let mut batches = DataFrame::new(state, plan).execute_stream().await?;
        if let Some(replacement) = replacement {
            let schema = batches.schema();
            let copy = stream::once(async move {
                let counts: Vec<RecordBatch> = batches.try_collect().await?;
                replacement.commit()?;
                Ok::<_, DataFusionError>(stream::iter(counts.into_iter().map(Ok)))
            });
            batches = Box::pin(RecordBatchStreamAdapter::new(schema, copy.try_flatten()));
        }
        let rows = Rows::new(batches, warnings, &canceller);
        Ok(if wanted == Wanted::Rows { rows } else { rows.reporting(text, request) })
    }

    /// Notes the files that a statement reads, and has a COPY to one local file write beside it.
    fn redirect(&self, plan: &mut LogicalPlan) -> Outcome<Option<Replacement>> {
        let copy = match plan {
            LogicalPlan::Copy(copy) => copy,
            LogicalPlan::Ddl(DdlStatement::CreateExternalTable(table)) => {
                for location in &table.locations {
                    let files = Files::find(location.as_ref());
                    self.sources.add_inputs(
                        files.map_or(vec![location.into()], |files| files.paths().to_vec()),
                    );
                }
                return Ok(None);
            }
            _ => return Ok(None),
        };
        let target = Path::new(copy.output_url.strip_prefix("file://").unwrap_or(&copy.output_url));
        let is_file = match copy.options.get("single_file_output") {
            Some(given) => given.trim() == "true",
            None => target.extension().is_some() && !copy.output_url.ends_with('/'),
        };
        if !is_file || !copy.partition_by.is_empty() {
            return Ok(None);
        }
        self.sources.check_output(target)?;
        // A store shows an object only when it is whole.
        if is_remote(target) {
            return Ok(None);
        }
        let begin = || {
            target
                .parent()
                .map_or(Ok(()), std::fs::create_dir_all)
                .and_then(|()| Replacement::begin(target))
        };
        let (replacement, _) = begin().map_err(DataFusionError::from)?;
        copy.output_url = replacement.path().to_string_lossy().into_owned();
        copy.options.insert("single_file_output".into(), "true".into());
        Ok(Some(replacement))
    }
}
