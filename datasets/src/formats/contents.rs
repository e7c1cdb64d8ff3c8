//! The tables of a folder, a workbook or a database, each with its name and a path that leads to it.

use std::path::{Path, PathBuf};

use datafusion::error::Result;
use datafusion::execution::runtime_env::RuntimeEnv;

use super::database::Connections;
use super::{sqlite, workbook};
use crate::file_error;
use crate::files::address::is_database;
use crate::files::remote::is_remote;
use crate::files::{self, Format, format_of, is_delta, table_name};

type Tables = Vec<(String, PathBuf)>;

fn within(path: &Path, name: &str) -> PathBuf {
    let mut whole = path.as_os_str().to_owned();
    whole.extend(["#", name].map(std::ffi::OsStr::new));
    whole.into()
}

/// Those at a path here.
pub fn tables_in(path: &Path) -> Result<Tables> {
    let names = match format_of(path) {
        Some(Format::Workbook) => workbook::sheets(path),
        Some(Format::Sqlite) => sqlite::tables(path),
        Some(Format::Zip) => {
            let tables = files::tables_in_zip(path)?.into_iter();
            return Ok(tables
                .map(|(name, member)| (name, within(path, &member.to_string_lossy())))
                .collect());
        }
        _ if path.is_file() => {
            return Err(file_error(
                path,
                "it is no folder, workbook, zip or database, or it is damaged or encrypted",
            ));
        }
        _ if is_delta(path) => {
            return Ok(table_name(&path.canonicalize()?)
                .map(|name| (name, path.into()))
                .into_iter()
                .collect());
        }
        _ => return files::tables_in(path),
    };
    let names = names.map_err(|error| file_error(path, error))?;
    Ok(names
        .into_iter()
        .map(|name| (within(path, &name), name))
        .map(|pair| (pair.1, pair.0))
        .collect())
}

/// Those at any path, also in an object store or a database.
pub async fn tables_at(path: &Path, runtime: &RuntimeEnv) -> Result<Tables> {
    if is_remote(path) {
        return files::tables_at(path, runtime).await;
    } else if !is_database(path) && !files::is_duckdb(path) {
        return tables_in(path);
    }
    let all = Connections::default().tables(path).await?.into_iter();
    Ok(all.filter_map(|entry| Some((entry.name, entry.plain_path?))).collect())
}
