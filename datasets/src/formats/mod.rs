//! From [`Files`] to a table: one file or folder for each format. This folder imports `files` and `notes`.
//!
//! Parquet and CSV have scans of their own. A `workbook` becomes CSV. JSON and SQLite are copied to Arrow's
//! `ipc` files, which like `delta` tables are `streamed`. Any other `database`, such as `postgres`, is asked by each statement.

pub(crate) mod contents;
pub(crate) mod csv;
pub(crate) mod database;
#[cfg(feature = "delta")]
mod delta;
mod ipc;
mod json;
pub(crate) mod parquet;
mod selection;
mod sqlite;
pub(crate) mod streamed;
pub(crate) mod union;
mod workbook;

use std::path::Path;
use std::sync::Arc;

use csv::{CsvOptions, CsvTable, Reading};
use database::{Connections, DatabaseTable};
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::runtime_env::RuntimeEnv;
use parquet::ParquetTable;
pub(crate) use selection::{Selection, SelfNumbering};
use streamed::Streamed;

use crate::files::{Files, Format, Storage, TableFile, TableFiles, format_of, is_compressed};
use crate::notes::Note;

/// A table that was found in files.
#[derive(Debug)]
pub struct Opened {
    /// Its rows.
    pub table: Arc<dyn TableProvider>,
    /// What there is to tell of how they were read.
    pub notes: Vec<Note>,
    /// For its columns that were written as text and hold numbers or times, the way between the two. CSV has its own, in [`csv::respelled`].
    pub readings: Vec<(String, Reading)>,
}

impl Opened {
    fn of(table: impl TableProvider + 'static, notes: Vec<Note>) -> Self {
        Self { table: Arc::new(table), notes, readings: Vec::new() }
    }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|error| DataFusionError::ExecutionJoin(error.into()))?
}

impl Files {
    /// What is at a path now: a file, the files of a folder or a glob, here or in an object store, or a
    /// table of a database.
    pub async fn locate(origin: &Path, runtime: &RuntimeEnv) -> Result<Self> {
        Self::locate_by(origin, runtime, &Connections::default()).await
    }

    /// The same, in the state of a database that a session's statement sees.
    pub async fn locate_in(origin: &Path, session: &dyn Session) -> Result<Self> {
        Self::locate_by(origin, session.runtime_env(), &Connections::of(session)).await
    }

    async fn locate_by(
        origin: &Path,
        runtime: &RuntimeEnv,
        connections: &Connections,
    ) -> Result<Self> {
        let mut files = Self::list(origin, runtime).await?;
        match (&files.kind, format_of(&files.path)) {
            (Storage::Database(_), _) | (_, Some(Format::DuckDb)) => {
                files.kind =
                    Storage::Database(format!("{:?}", connections.describe(&files).await?));
            }
            (_, Some(Format::Sqlite)) => connections.sqlite.begin(&mut files),
            _ => {}
        }
        Ok(files)
    }

    /// What is at the same path, if that must be opened anew.
    pub async fn rewritten(&self, session: &dyn Session) -> Option<Self> {
        let now = Self::locate_in(self.may_be_read_anew().then_some(self.origin())?, session)
            .await
            .ok()?;
        self.are_outdated_by(&now).then_some(now)
    }

    /// The table in these files.
    pub async fn open(self, session: &dyn Session, options: CsvOptions) -> Result<Opened> {
        let (threads, mut notes) = (session.config().target_partitions(), Vec::new());
        match self.kind {
            Storage::Loose(_) => {}
            Storage::Database(_) => return DatabaseTable::open(self, session).await,
            #[cfg(feature = "delta")]
            Storage::Delta => {
                let runtime = Arc::clone(session.runtime_env());
                return Ok(Opened::of(
                    blocking(move || delta::open(&self, &runtime)).await?,
                    notes,
                ));
            }
            #[cfg(not(feature = "delta"))]
            Storage::Delta => {
                let cause = "it is a Delta Lake table, which this build cannot read; build it with `--features delta`";
                return Err(crate::file_error(self.origin(), cause));
            }
        }
        let mut parts = self.parts(options.has_limit(), session.runtime_env(), &mut notes).await?;
        let is_stored =
            |part: &TableFile| part.copy.is_none() && !is_compressed(&part.path).unwrap_or(false);
        if parts.format == Format::Parquet
            && parts.all.iter().all(is_stored)
            && let Some(table) = ParquetTable::open(&parts, session, &mut notes).await?
        {
            return Ok(Opened::of(table, notes));
        }
        for part in &mut parts.all {
            part.fetch(session.runtime_env()).await?;
        }
        let connections = Connections::of(session);
        blocking(move || read(parts, &options, (threads, &connections), notes)).await
    }
}

fn read(
    mut parts: TableFiles,
    options: &CsvOptions,
    (threads, connections): (usize, &Connections),
    mut notes: Vec<Note>,
) -> Result<Opened> {
    let mut readings = Vec::new();
    let files = match parts.format {
        Format::Delimited => {
            return Ok(Opened::of(csv::open(&parts, options, threads, &mut notes)?, notes));
        }
        Format::Workbook => {
            let options = workbook::as_csv(&mut parts, options, &mut notes)?;
            return Ok(Opened::of(csv::open(&parts, &options, threads, &mut notes)?, notes));
        }
        Format::Sqlite => {
            let files = sqlite::copy(&parts, &connections.sqlite, &mut notes, &mut readings)?;
            let table = ipc::table(files, &parts, &mut notes)?;
            return Ok(Opened { readings, ..Opened::of(table, notes) });
        }
        Format::DuckDb => {
            return Err(crate::file_error(
                &parts.origin,
                "a DuckDB database is read only as one file on this machine, and not packed",
            ));
        }
        Format::Json => json::copy(&parts, options, &mut notes, &mut readings)?,
        _ => parts
            .all
            .iter_mut()
            .map(|part| ipc::File::of(part, options.has_limit()))
            .collect::<Result<_>>()?,
    };
    let size = files.iter().map(ipc::File::size).sum();
    Ok(Opened {
        table: ipc::table(files, &parts, &mut notes)?.open_to_edits(size)?,
        notes,
        readings,
    })
}

/// The table, if it reads its rows for each scan and numbers them itself.
pub(crate) fn self_numbering(table: &Arc<dyn TableProvider>) -> Option<&dyn SelfNumbering> {
    fn of<T: SelfNumbering>(table: &Arc<dyn TableProvider>) -> Option<&dyn SelfNumbering> {
        Some(table.downcast_ref::<T>()?)
    }
    [of::<ParquetTable>, of::<CsvTable>, of::<Streamed>, of::<DatabaseTable>]
        .iter()
        .find_map(|of| of(table))
}
