//! Files and record batches as DataFusion tables whose rows have stable numbers.
//!
//! [`open`] makes a table of a file, a folder or a glob. [`numbered`] gives any table a last column
//! `row_id`: the row's position from 1, whatever the filters, threads and partitions.
//! This crate serves the `shapql` crate; programs should use that one.

mod csv;
mod numbered;
mod parquet;
mod paths;
pub mod tpch;

use std::path::Path;
use std::sync::Arc;

use datafusion::catalog::{Session, TableProvider};
use datafusion::error::{DataFusionError, Result};

pub use numbered::{numbered, unnumbered};
pub use paths::tables_in;

use paths::Format;

/// The table in a file, in the files of a folder, or in those that a glob matches.
pub async fn open(path: &Path, session: &dyn Session) -> Result<Arc<dyn TableProvider>> {
    let (format, files) = paths::files(path)?;
    Ok(match format {
        Format::Parquet => Arc::new(parquet::ParquetTable::open(&files, session).await?),
        Format::Delimited(delimiter) => {
            let survey = move || csv::CsvTable::open(&files, delimiter);
            let table = tokio::task::spawn_blocking(survey).await;
            Arc::new(table.map_err(|error| DataFusionError::ExecutionJoin(error.into()))??)
        }
    })
}

/// An error that names the file at fault.
fn file_error(path: &Path, cause: impl std::fmt::Display) -> DataFusionError {
    std::io::Error::other(format!("{}: {cause}", path.display())).into()
}
