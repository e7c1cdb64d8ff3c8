//! From [`Files`] to a table: one file or folder for each format. This folder imports `files`.

pub(crate) mod csv;
mod loaded;
pub(crate) mod parquet;
mod selection;

use std::sync::Arc;

use datafusion::catalog::{Session, TableProvider};
use datafusion::error::{DataFusionError, Result};

pub(crate) use selection::{Selection, SelfNumbering};

use crate::files::remote::{self, is_remote};
use crate::files::{Files, Format};
use csv::{CsvOptions, CsvTable};
use parquet::ParquetTable;

impl Files {
    /// The table in these files, and a note for each guess that was made in reading them.
    pub async fn open(
        self,
        session: &dyn Session,
        options: CsvOptions,
    ) -> Result<(Arc<dyn TableProvider>, Vec<String>)> {
        let (threads, mut notes) = (session.config().target_partitions(), Vec::new());
        if self.format == Format::Parquet {
            return Ok((Arc::new(ParquetTable::open(&self, session).await?), notes));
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

/// The table, if it reads its files for each scan and numbers their rows itself.
pub(crate) fn self_numbering(table: &Arc<dyn TableProvider>) -> Option<&dyn SelfNumbering> {
    fn of<T: SelfNumbering>(table: &Arc<dyn TableProvider>) -> Option<&dyn SelfNumbering> {
        Some(table.downcast_ref::<T>()?)
    }
    [of::<ParquetTable>, of::<CsvTable>].iter().find_map(|of| of(table))
}
