//! From [`Files`] to a table: one file or folder for each format. This folder imports `files` and `notes`.
//!
//! Parquet and CSV have scans of their own. A `workbook` becomes CSV. JSON and SQLite are copied to Arrow's
//! `ipc` files, which like `delta` tables are `streamed`. `postgres` is asked by each statement.

pub(crate) mod contents;
pub(crate) mod csv;
#[cfg(feature = "delta")]
mod delta;
mod ipc;
mod json;
pub(crate) mod parquet;
pub(crate) mod postgres;
mod selection;
mod sqlite;
pub(crate) mod streamed;
pub(crate) mod union;
mod workbook;

use std::path::Path;
use std::sync::Arc;

use datafusion::catalog::{Session, TableProvider};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::runtime_env::RuntimeEnv;

pub(crate) use selection::{Selection, SelfNumbering};

use crate::files::{Files, Format, Kind, Part, Parts, is_compressed};
use crate::notes::Note;
use csv::{CsvOptions, CsvTable};
use parquet::ParquetTable;
use postgres::PostgresTable;
use streamed::Streamed;

type Opened = (Arc<dyn TableProvider>, Vec<Note>);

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
        let mut files = Self::list(origin, runtime).await?;
        if let Kind::Database(_) = files.kind {
            files.kind = Kind::Database(postgres::description(&files).await?);
        }
        Ok(files)
    }

    /// What is at the same path, if that must be opened anew.
    pub async fn rewritten(&self, runtime: &RuntimeEnv) -> Option<Self> {
        let now =
            Self::locate(self.may_be_read_anew().then_some(self.origin())?, runtime).await.ok()?;
        self.are_outdated_by(&now).then_some(now)
    }

    /// The table in these files, and what there is to tell of how they were read.
    pub async fn open(self, session: &dyn Session, options: CsvOptions) -> Result<Opened> {
        let (threads, mut notes) = (session.config().target_partitions(), Vec::new());
        match self.kind {
            Kind::Loose(_) => {}
            Kind::Database(_) => {
                return Ok((Arc::new(PostgresTable::open(&self, &mut notes).await?), notes));
            }
            #[cfg(feature = "delta")]
            Kind::Delta => {
                let runtime = Arc::clone(session.runtime_env());
                return Ok((
                    Arc::new(blocking(move || delta::open(&self, &runtime)).await?),
                    notes,
                ));
            }
            #[cfg(not(feature = "delta"))]
            Kind::Delta => {
                let cause = "it is a Delta Lake table, which this build cannot read; build it with `--features delta`";
                return Err(crate::file_error(self.origin(), cause));
            }
        }
        let mut parts = self.parts(options.has_limit(), session.runtime_env(), &mut notes).await?;
        let is_stored =
            |own: &Part| own.copy.is_none() && !is_compressed(&own.path).unwrap_or(false);
        if parts.format == Format::Parquet && parts.all.iter().all(is_stored) {
            return Ok((Arc::new(ParquetTable::open(&parts, session, &mut notes).await?), notes));
        }
        for part in &mut parts.all {
            part.fetch(session.runtime_env()).await?;
        }
        blocking(move || Ok((read(parts, &options, threads, &mut notes)?, notes))).await
    }
}

fn read(
    mut parts: Parts,
    options: &CsvOptions,
    threads: usize,
    notes: &mut Vec<Note>,
) -> Result<Arc<dyn TableProvider>> {
    let files = match parts.format {
        Format::Delimited => return Ok(Arc::new(csv::open(&parts, options, threads, notes)?)),
        Format::Workbook => {
            let options = workbook::as_csv(&mut parts, options, notes)?;
            return Ok(Arc::new(csv::open(&parts, &options, threads, notes)?));
        }
        Format::Sqlite => {
            return Ok(Arc::new(ipc::table(sqlite::copy(&parts, notes)?, &parts, notes)?));
        }
        Format::Json => json::copy(&parts, options.has_limit(), notes)?,
        _ => parts
            .all
            .iter_mut()
            .map(|own| ipc::File::of(own, options.has_limit()))
            .collect::<Result<_>>()?,
    };
    let size = files.iter().map(ipc::File::size).sum();
    ipc::table(files, &parts, notes)?.open_to_edits(size)
}

/// The table, if it reads its rows for each scan and numbers them itself.
pub(crate) fn self_numbering(table: &Arc<dyn TableProvider>) -> Option<&dyn SelfNumbering> {
    fn of<T: SelfNumbering>(table: &Arc<dyn TableProvider>) -> Option<&dyn SelfNumbering> {
        Some(table.downcast_ref::<T>()?)
    }
    [of::<ParquetTable>, of::<CsvTable>, of::<Streamed>, of::<PostgresTable>]
        .iter()
        .find_map(|of| of(table))
}
