//! From a path or a glob to the [`Files`] of a table, here or in an object store. No content is
//! parsed, and this folder imports no other.

mod names;
mod packed;
mod partitions;
pub(crate) mod remote;
mod version;

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};

use datafusion::error::Result;
use datafusion::execution::runtime_env::RuntimeEnv;

pub(crate) use names::Format;
pub use names::{is_data_file, table_name};
pub(crate) use packed::{decompressed, is_compressed};
pub(crate) use partitions::{NO_PARTITION, Partition};
pub(crate) use version::Version;

use crate::file_error;
use names::{KNOWN, ending, format, is_hidden, named_format};

/// A table's files as they are now, in the order of their paths, which is the order of its rows.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Files {
    /// The path that the user gave.
    pub(crate) origin: PathBuf,
    pub(crate) format: Format,
    pub(crate) paths: Vec<PathBuf>,
    pub(crate) versions: Vec<Version>,
}

/// The entries of a folder in order, but for hidden ones.
fn entries(folder: &Path) -> Result<Vec<PathBuf>> {
    let listing = folder.read_dir().and_then(Iterator::collect::<io::Result<Vec<_>>>);
    let mut paths: Vec<PathBuf> = listing
        .map_err(|error| file_error(folder, error))?
        .iter()
        .map(|entry| entry.path())
        .collect();
    paths.retain(|path| !is_hidden(path));
    paths.sort();
    Ok(paths)
}

/// The data files at or under `path`.
fn data_files(path: &Path) -> Result<Vec<PathBuf>> {
    let (mut pending, mut files) = (vec![path.to_owned()], Vec::new());
    let mut seen = std::collections::HashSet::new();
    while let Some(path) = pending.pop() {
        if !path.is_dir() {
            files.extend(format(&path).map(|_| path));
        } else if seen.insert(path.canonicalize().map_err(|error| file_error(&path, error))?) {
            pending.extend(entries(&path)?);
        }
    }
    Ok(files)
}

impl Files {
    /// The file itself, the files of a folder, or those that a glob matches.
    pub fn find(origin: &Path) -> Result<Self> {
        let pattern =
            origin.to_str().filter(|text| text.contains(['*', '?', '[']) && !origin.exists());
        let matched = match pattern {
            Some(pattern) => {
                // A hidden file may be an output that was never finished.
                let options = glob::MatchOptions {
                    require_literal_leading_dot: true,
                    ..glob::MatchOptions::new()
                };
                let matched =
                    glob::glob_with(pattern, options).map_err(|error| file_error(origin, error))?;
                matched.collect::<Result<_, _>>().map_err(|error| file_error(origin, error))?
            }
            None if origin.try_exists().map_err(|error| file_error(origin, error))? => {
                vec![origin.to_owned()]
            }
            None => return Err(file_error(origin, "no such file or folder")),
        };
        let mut paths = Vec::new();
        for path in matched {
            let is_asked_for =
                path.is_file() && ending(origin) == ending(&path) && is_data_file(&path);
            paths.extend(if is_asked_for { vec![path] } else { data_files(&path)? });
        }
        let version = |path: PathBuf| match Version::of(&path) {
            Ok(version) => Ok((path, version)),
            Err(error) => Err(file_error(&path, error)),
        };
        Self::of(origin, paths.into_iter().map(version).collect::<Result<_>>()?)
    }

    /// As [`Self::find`], in an object store too.
    pub async fn locate(origin: &Path, runtime: &RuntimeEnv) -> Result<Self> {
        if !remote::is_remote(origin) {
            return Self::find(origin);
        }
        let mut files = remote::list(origin, runtime).await?;
        files.retain(|(path, _)| {
            format(path).is_some() || ending(origin) == ending(path) && is_data_file(path)
        });
        Self::of(origin, files)
    }

    fn of(origin: &Path, mut files: Vec<(PathBuf, Version)>) -> Result<Self> {
        files.sort_by(|a, b| a.0.as_os_str().cmp(b.0.as_os_str()));
        files.dedup();
        let (paths, versions): (Vec<_>, _) = files.into_iter().unzip();
        let Some(format) = paths.first().and_then(|path| named_format(path)) else {
            let cause =
                if origin.is_file() { "the name does not end in" } else { "no file ends in" };
            return Err(file_error(origin, format!("{cause} {KNOWN}")));
        };
        if let Some(other) = paths.iter().find(|path| named_format(path) != Some(format)) {
            return Err(file_error(
                other,
                format!("its format differs from that of {}", paths[0].display()),
            ));
        }
        Ok(Self { origin: origin.to_owned(), format, versions, paths })
    }

    /// The files of the same origin, if one of these has been rewritten or removed and others are there.
    /// Local CSV files are left to their scan, which fails rather than guess their types again.
    pub async fn rewritten(&self, runtime: &RuntimeEnv) -> Option<Self> {
        if matches!(self.format, Format::Delimited(_)) && !remote::is_remote(&self.origin) {
            return None;
        }
        let now = Self::locate(&self.origin, runtime).await.ok()?;
        let versions: HashMap<_, _> = now.paths.iter().zip(&now.versions).collect();
        let is_same =
            self.paths.iter().zip(&self.versions).all(|own| versions.get(own.0) == Some(&own.1));
        (!is_same).then_some(now)
    }

    /// The files.
    pub fn paths(&self) -> &[PathBuf] {
        &self.paths
    }
}

/// The data files of a folder, and its folders that hold any, each with its name as a table.
pub fn tables_in(folder: &Path) -> Result<Vec<(String, PathBuf)>> {
    let mut tables = Vec::new();
    for path in entries(folder)? {
        if let Some(name) = table_name(&path)
            && !data_files(&path)?.is_empty()
        {
            tables.push((name, path));
        }
    }
    if tables.is_empty() {
        return Err(file_error(folder, format!("no file ends in {KNOWN}")));
    }
    Ok(tables)
}

/// As [`tables_in`], for a folder in an object store.
pub async fn tables_at(folder: &Path, runtime: &RuntimeEnv) -> Result<Vec<(String, PathBuf)>> {
    let files = remote::list(folder, runtime).await?;
    let data = files.iter().filter(|file| format(&file.0).is_some());
    let entries =
        data.filter_map(|file| file.0.ancestors().find(|own| own.parent() == Some(folder)));
    let mut tables: Vec<_> =
        entries.filter_map(|path| Some((table_name(path)?, path.to_owned()))).collect();
    tables.sort();
    tables.dedup();
    if tables.is_empty() {
        Err(file_error(folder, format!("no file ends in {KNOWN}")))
    } else {
        Ok(tables)
    }
}
