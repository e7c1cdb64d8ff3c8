//! Files and record batches as DataFusion tables whose rows have stable numbers.
//!
//! [`Files::open`] makes a table of a file, a folder or a glob. [`numbered`] gives any table a last
//! column `row_id`: the row's position from 1, whatever the filters, threads and partitions.
//! This crate serves the `shapql` crate; programs should use that one.

mod csv;
mod loaded;
mod numbered;
mod parquet;
mod paths;
pub mod portable;
mod remote;
mod replacement;
mod snapshots;
pub mod tpch;

use std::path::Path;
use std::sync::Arc;

use datafusion::catalog::{Session, TableProvider};
use datafusion::error::{DataFusionError, Result};

pub use csv::CsvOptions;
pub use numbered::{numbered, numbered_rows, row_count, unnumbered};
pub use paths::{Files, is_data_file, table_name, tables_at, tables_in};
pub use remote::{Stores, is_remote};
pub use replacement::Replacement;
pub use snapshots::Snapshots;

use paths::Format;

/// The table in a file, in the files of a folder, or in those that a glob matches.
pub async fn open(path: &Path, session: &dyn Session) -> Result<Arc<dyn TableProvider>> {
    Ok(Files::locate(path, session.runtime_env())
        .await?
        .open(session, CsvOptions::default())
        .await?
        .0)
}

impl Files {
    /// The table in these files, and a note for each guess that was made in reading them.
    pub async fn open(
        self,
        session: &dyn Session,
        options: CsvOptions,
    ) -> Result<(Arc<dyn TableProvider>, Vec<String>)> {
        let (threads, mut notes) = (session.config().target_partitions(), Vec::new());
        if self.format == Format::Parquet {
            return Ok((Arc::new(parquet::ParquetTable::open(&self, session).await?), notes));
        }
        let mut copies = Vec::new();
        for (path, &version) in
            self.paths.iter().zip(&self.versions).filter(|file| is_remote(file.0))
        {
            copies.push(remote::download(path, version, None, session.runtime_env()).await?);
        }
        let read = move || {
            let table: Arc<dyn TableProvider> = match self.format {
                Format::Delimited(delimiter) => {
                    Arc::new(csv::open(&self, &copies, delimiter, &options, threads, &mut notes)?)
                }
                _ => Arc::new(loaded::open(&self, &copies)?),
            };
            Ok((table, notes))
        };
        tokio::task::spawn_blocking(read)
            .await
            .map_err(|error| DataFusionError::ExecutionJoin(error.into()))?
    }
}

/// An error that names the file at fault.
fn file_error(path: &Path, cause: impl std::fmt::Display) -> DataFusionError {
    std::io::Error::other(format!("{}: {cause}", path.display())).into()
}
