//! Whether a path can be a table, and the name that it then has.

use std::path::Path;

use percent_encoding::percent_decode_str;

use super::address::{as_query, is_database, split, table_of_database};
use super::is_duckdb;
use super::names::{container, ending, format, inner_ending, is_delta, unpacked_name};

/// Whether the name is that of a file that can be a table.
pub fn is_data_file(path: &Path) -> bool {
    let (file, inside) = split(path);
    format(path).is_some()
        || matches!(inner_ending(path).as_deref(), Some("txt" | "zip"))
        || container(&file).is_some()
        || is_database(path)
        || inside.is_some()
        || is_delta(path)
}

/// The name of a database's table without its schema.
fn in_database(wanted: &str) -> String {
    let table = percent_decode_str(wanted).decode_utf8_lossy();
    as_query(wanted)
        .map_or_else(|| table.rsplit('.').next().unwrap_or_default().into(), |_| "query".into())
}

/// The name that a file or folder has as a table: `sales` for `data/sales.csv.gz`, `shop.db#sales` and `sales#12`.
pub fn table_name(path: &Path) -> Option<String> {
    if is_database(path) {
        return Some(in_database(table_of_database(path.to_str()?).1?));
    }
    let (path, inside) = split(path);
    if let Some(inside) = inside.filter(|_| path.is_file()) {
        return match ending(&path).as_deref() {
            Some("zip") => table_name(inside.as_ref()),
            _ if as_query(&inside).is_some() || is_duckdb(&path) => Some(in_database(&inside)),
            _ => Some(inside),
        };
    }
    let path = Path::new(
        path.to_str()
            .and_then(|text| Some(text.rsplit_once('#').filter(|_| text.contains("://"))?.0))
            .map_or(path.as_os_str(), AsRef::as_ref),
    );
    let name = match ending(path).as_deref() {
        Some("zip") if format(&path.with_extension("")).is_some() => path.with_extension(""),
        _ => unpacked_name(path),
    };
    Some(name.file_stem()?.to_string_lossy().into_owned())
}
