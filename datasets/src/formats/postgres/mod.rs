//! A table or view of PostgreSQL.
//!
//! Its `settings` and `tls` lead to a connection, the `catalog` gives its columns, and `decode` makes Arrow
//! of what a binary COPY sends. A statement has one `snapshot` of each database, from which its `table`s
//! read, with the `filters` that the server can apply.

mod catalog;
mod decode;
mod filters;
mod settings;
mod snapshot;
mod table;
mod tls;

use std::error::Error;
use std::path::Path;

use datafusion::error::{DataFusionError, Result};
pub use snapshot::Connections;
pub(crate) use table::PostgresTable;

use crate::file_error;
use crate::files::Files;

type Fault = Box<dyn Error + Send + Sync>;

/// The server's own words, or else all the causes.
fn failed(origin: &Path, fault: &Fault) -> DataFusionError {
    let client = fault.downcast_ref::<tokio_postgres::Error>();
    let causes = std::iter::successors(Some(&**fault as &dyn Error), |cause| (*cause).source())
        .map(ToString::to_string);
    match client.and_then(tokio_postgres::Error::as_db_error) {
        Some(reported) => file_error(origin, format!("the server says: {}", reported.message())),
        None if client.is_some_and(tokio_postgres::Error::is_closed) => {
            file_error(origin, "the connection was lost")
        }
        None => file_error(origin, causes.collect::<Vec<_>>().join(": ")),
    }
}

fn identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// The tables and views on the search path.
pub(super) async fn tables(address: &Path) -> Result<Vec<String>> {
    let listed = async { catalog::tables(&settings::connect(address).await?).await };
    listed.await.map_err(|fault| failed(address, &fault))
}

/// A text that changes with the table's columns.
pub(super) async fn description(files: &Files) -> Result<String> {
    let described = async {
        catalog::describe(&settings::connect(&files.path).await?, files.inside.as_deref()).await
    };
    described
        .await
        .map(|description| format!("{description:?}"))
        .map_err(|fault| failed(files.origin(), &fault))
}
