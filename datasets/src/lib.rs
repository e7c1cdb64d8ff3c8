//! Files, databases and record batches as DataFusion tables whose rows have stable numbers.
//!
//! [`Files::open`] makes a table of a file, a folder or a glob. [`numbered`] gives any table a last
//! column `row_id`: the row's position from 1, whatever the filters, threads and partitions.
//!
//! A path becomes `files`, those a table by their `formats`, and any table can be `numbered`.
//! Each guess leaves one of the `notes`. `outputs` are written so that they spoil nothing.
//! This crate serves the `shapql` crate; programs should use that one.

mod files;
mod formats;
mod notes;
mod numbered;
mod outputs;
pub mod portable;
pub mod quoting;
pub mod tpch;

use std::path::Path;
use std::sync::Arc;

use datafusion::catalog::{Session, TableProvider};
use datafusion::error::{DataFusionError, Result};
pub use files::address::{is_database, shown, without_passwords};
pub use files::remote::{Stores, is_remote};
pub use files::{Files, is_data_file, is_duckdb, is_yielding, table_name};
pub use formats::Opened;
pub use formats::contents::{tables_at, tables_in};
pub use formats::csv::{Alike, CsvOptions, Reading, as_written, read_alike, respelled, typed};
pub use formats::database::{Connections, DatabaseEntry, use_python};
pub use formats::parquet::pinned::Pins;
pub use formats::streamed::editable;
pub use formats::union::widened;
pub use notes::{Note, Reliance, Weight};
pub use numbered::{Snapshots, computed_once, numbered, numbered_rows, row_count, unnumbered};
pub use outputs::{Addition, Replacement, leftovers, literal_url, resolved, with_distinct_names};

/// The table in a file, in the files of a folder, or in those that a glob matches.
pub async fn open(path: &Path, session: &dyn Session) -> Result<Arc<dyn TableProvider>> {
    Ok(Files::locate(path, session.runtime_env())
        .await?
        .open(session, CsvOptions::default())
        .await?
        .table)
}

/// A regular expression that is written in the source.
fn pattern(text: &str) -> regex::Regex {
    regex::Regex::new(text).expect("the pattern is well formed")
}

/// An error that names the file at fault.
fn file_error(path: &Path, cause: impl std::fmt::Display) -> DataFusionError {
    std::io::Error::other(format!("{}: {cause}", shown(path))).into()
}
