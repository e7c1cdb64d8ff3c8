//! What the name of a file tells.

use std::path::{Path, PathBuf};

pub(super) const KNOWN: &str = ".csv, .tsv, .parquet, .arrow or .jsonl";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Format {
    Parquet,
    Arrow,
    JsonLines,
    /// With the delimiter that the name suggests.
    Delimited(u8),
}

pub(super) fn ending(path: &Path) -> Option<String> {
    Some(path.extension()?.to_str()?.to_ascii_lowercase())
}

/// `path` without an ending such as `.gz`.
fn uncompressed_name(path: &Path) -> PathBuf {
    let is_packed =
        ending(path).is_some_and(|ending| matches!(&ending[..], "gz" | "gzip" | "zst" | "zstd"));
    if is_packed { path.with_extension("") } else { path.to_owned() }
}

pub(super) fn format(path: &Path) -> Option<Format> {
    match ending(&uncompressed_name(path))?.as_str() {
        "parquet" | "pq" => Some(Format::Parquet),
        "arrow" | "arrows" | "ipc" | "feather" => Some(Format::Arrow),
        "jsonl" | "ndjson" | "json" => Some(Format::JsonLines),
        "csv" => Some(Format::Delimited(b',')),
        "tsv" | "tab" => Some(Format::Delimited(b'\t')),
        "psv" => Some(Format::Delimited(b'|')),
        _ => None,
    }
}

/// A `.txt` file is a table only if it is asked for by name: in a folder it is more likely a note.
pub(super) fn named_format(path: &Path) -> Option<Format> {
    format(path)
        .or((ending(&uncompressed_name(path))? == "txt").then_some(Format::Delimited(b'\t')))
}

/// Whether the name is that of a file that can be a table.
pub fn is_data_file(path: &Path) -> bool {
    named_format(path).is_some()
}

/// The name that a file or folder has as a table: `sales` for `data/sales.csv.gz`.
pub fn table_name(path: &Path) -> Option<String> {
    Some(uncompressed_name(path).file_stem()?.to_string_lossy().into_owned())
}

/// Whether the last name in a path is hidden or a writer's own, such as `_delta_log`.
pub(crate) fn is_hidden(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    name.starts_with('.') || name.starts_with('_') && !name.contains('=') && format(path).is_none()
}
