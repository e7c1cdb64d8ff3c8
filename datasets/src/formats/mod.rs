//! From [`Files`] to a table: one file or folder for each format. This folder imports `files` and `notes`.

pub(crate) mod csv;
mod json;
mod loaded;
pub(crate) mod parquet;
mod selection;
pub(crate) mod union;

use std::sync::Arc;

use datafusion::catalog::{Session, TableProvider};
use datafusion::error::{DataFusionError, Result};

pub(crate) use selection::{Selection, SelfNumbering};

use crate::files::{Files, Format, Part, is_compressed};
use crate::notes::Note;
use csv::{CsvOptions, CsvTable};
use parquet::ParquetTable;

impl Files {
    /// The table in these files, and what there is to tell of how they were read.
    pub async fn open(
        self,
        session: &dyn Session,
        options: CsvOptions,
    ) -> Result<(Arc<dyn TableProvider>, Vec<Note>)> {
        let (threads, mut notes) = (session.config().target_partitions(), Vec::new());
        let mut parts = self.parts(options.has_limit(), session.runtime_env(), &mut notes).await?;
        let is_stored =
            |own: &Part| own.copy.is_none() && !is_compressed(&own.path).unwrap_or(false);
        if parts.format == Format::Parquet && parts.all.iter().all(is_stored) {
            return Ok((Arc::new(ParquetTable::open(&parts, session, &mut notes).await?), notes));
        }
        for part in &mut parts.all {
            part.fetch(session.runtime_env()).await?;
        }
        let read = move || {
            let table: Arc<dyn TableProvider> = match parts.format {
                Format::Delimited => Arc::new(csv::open(&parts, &options, threads, &mut notes)?),
                _ => Arc::new(loaded::open(&parts, &options, &mut notes)?),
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
