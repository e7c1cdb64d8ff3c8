//! What the name of a file tells.

use std::path::{Path, PathBuf};

pub(super) const DELTA_LOG: &str = "_delta_log";
pub(super) const KNOWN: &str = ".csv, .tsv, .parquet, .arrow, .jsonl, .xlsx or .db";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Format {
    Parquet,
    Arrow,
    Json,
    Delimited,
    Zip,
    Workbook,
    Sqlite,
    DuckDb,
}

pub(super) fn ending(path: &Path) -> Option<String> {
    Some(path.extension()?.to_str()?.to_ascii_lowercase())
}

/// `path` without an ending such as `.gz`.
pub(super) fn unpacked_name(path: &Path) -> PathBuf {
    let is_packed =
        |ending: String| matches!(&ending[..], "gz" | "gzip" | "zst" | "zstd" | "bz2" | "xz");
    if ending(path).is_some_and(is_packed) { path.with_extension("") } else { path.to_owned() }
}

pub(super) fn inner_ending(path: &Path) -> Option<String> {
    ending(&unpacked_name(path))
}

pub(super) fn format(path: &Path) -> Option<Format> {
    match inner_ending(path)?.as_str() {
        "parquet" | "parq" | "pq" => Some(Format::Parquet),
        "arrow" | "arrows" | "ipc" | "feather" => Some(Format::Arrow),
        "jsonl" | "ndjson" | "json" => Some(Format::Json),
        "csv" | "tsv" | "tab" | "psv" => Some(Format::Delimited),
        _ => None,
    }
}

/// The format of a file that may hold several tables, if its name suggests one.
pub(crate) fn container(path: &Path) -> Option<Format> {
    match ending(path)?.as_str() {
        "xlsx" | "xlsm" | "xlsb" | "xls" | "ods" => Some(Format::Workbook),
        "db" | "db3" | "sqlite" | "sqlite3" => Some(Format::Sqlite),
        "duckdb" | "ddb" => Some(Format::DuckDb),
        _ => None,
    }
}

/// Whether a folder's file gives up its name as a table to any other.
pub fn is_yielding(path: &Path) -> bool {
    container(path).is_some()
}

/// The delimiter that a name suggests.
pub(crate) fn delimiter(path: &Path) -> u8 {
    match inner_ending(path).as_deref() {
        Some("tsv" | "tab" | "txt") => b'\t',
        Some("psv") => b'|',
        _ => b',',
    }
}

/// Whether a folder here is a Delta Lake table.
pub(crate) fn is_delta(path: &Path) -> bool {
    path.join(DELTA_LOG).is_dir()
}

pub(super) fn last_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

/// Whether the last name in a path is hidden, or likely a writer's own.
pub(super) fn is_hidden(path: &Path) -> bool {
    let name = last_name(path);
    name.starts_with('.')
        || name.starts_with("~$") && container(path).is_some()
        || name.starts_with('_') && !name.contains('=') && format(path).is_none()
}

/// Whether a name is one of those that Spark, Hive and macOS put beside the data.
pub(super) fn is_marker(name: &str) -> bool {
    let whole = ["_SUCCESS", "_metadata", "_common_metadata", "_spark_metadata", "__MACOSX"];
    let starts =
        ["_temporary", "_committed", "_started", "_tmp", ".hive-staging", ".spark-staging"];
    whole.contains(&name)
        || starts.iter().any(|start| name.starts_with(start)) && format(name.as_ref()).is_none()
        || name.starts_with('.') && name.ends_with(".crc")
        || name.ends_with("_$folder$")
}

/// The kind of table to whose log a path belongs. Only the log tells which of its files count.
pub(super) fn log_of(path: &Path) -> Option<&'static str> {
    match path.iter().find(|&part| part == DELTA_LOG || part == ".hoodie") {
        Some(part) => Some(if part == ".hoodie" { "a Hudi" } else { "a Delta Lake" }),
        None => {
            let name = last_name(&unpacked_name(path));
            (name.ends_with(".metadata.json") && last_name(path.parent()?) == "metadata")
                .then_some("an Iceberg")
        }
    }
}
