//! From a path or a glob to the files of a table.

use std::path::{Path, PathBuf};

use datafusion::error::Result;

use crate::file_error;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Format {
    Parquet,
    Delimited(u8),
}

const KNOWN: &str = ".csv, .tsv or .parquet";

fn format(path: &Path) -> Option<Format> {
    match path.extension()?.to_str()?.to_ascii_lowercase().as_str() {
        "parquet" | "pq" => Some(Format::Parquet),
        "csv" => Some(Format::Delimited(b',')),
        "tsv" => Some(Format::Delimited(b'\t')),
        _ => None,
    }
}

/// The entries of a folder in order, but for hidden ones and markers such as `_SUCCESS`.
fn entries(folder: &Path) -> Result<Vec<PathBuf>> {
    let listing = folder.read_dir().and_then(Iterator::collect::<std::io::Result<Vec<_>>>);
    let mut entries = listing.map_err(|error| file_error(folder, error))?;
    entries.retain(|entry| {
        let name = entry.file_name().to_string_lossy().into_owned();
        !name.starts_with('.') && (!name.starts_with('_') || format(name.as_ref()).is_some())
    });
    let mut paths: Vec<PathBuf> = entries.iter().map(|entry| entry.path()).collect();
    paths.sort();
    Ok(paths)
}

/// The data files at or under `path`.
fn data_files(path: &Path) -> Result<Vec<PathBuf>> {
    let (mut pending, mut files) = (vec![path.to_owned()], Vec::new());
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            pending.extend(entries(&path)?);
        } else if format(&path).is_some() {
            files.push(path);
        }
    }
    Ok(files)
}

/// A table's files in the order of their paths, which is the order of its rows.
pub(crate) fn files(path: &Path) -> Result<(Format, Vec<PathBuf>)> {
    let pattern = path.to_str().filter(|text| text.contains(['*', '?', '[']) && !path.exists());
    let mut files = Vec::new();
    if let Some(pattern) = pattern {
        for matched in glob::glob(pattern).map_err(|error| file_error(path, error))? {
            files.extend(data_files(&matched.map_err(|error| file_error(path, error))?)?);
        }
    } else if path.try_exists().map_err(|error| file_error(path, error))? {
        files = data_files(path)?;
    } else {
        return Err(file_error(path, "no such file or folder"));
    }
    files.sort_by(|a, b| a.as_os_str().cmp(b.as_os_str()));
    files.dedup();
    let Some(first) = files.first().and_then(|file| format(file)) else {
        let cause = if path.is_file() { "the name does not end in" } else { "no file ends in" };
        return Err(file_error(path, format!("{cause} {KNOWN}")));
    };
    match files.iter().find(|file| format(file) != Some(first)) {
        Some(other) => {
            let cause = format!("its format differs from that of {}", files[0].display());
            Err(file_error(other, cause))
        }
        None => Ok((first, files)),
    }
}

/// The data files of a folder, and its folders that hold any, each with its stem as a table name.
pub fn tables_in(folder: &Path) -> Result<Vec<(String, PathBuf)>> {
    let mut tables = Vec::new();
    for path in entries(folder)? {
        if let Some(stem) = path.file_stem()
            && !data_files(&path)?.is_empty()
        {
            tables.push((stem.to_string_lossy().into_owned(), path));
        }
    }
    if tables.is_empty() {
        return Err(file_error(folder, format!("no file ends in {KNOWN}")));
    }
    Ok(tables)
}
