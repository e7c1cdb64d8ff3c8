//! From a path or a glob to the [`Files`] that are there, here or in an object store, and from those
//! to the `table_files` of a table. No row is parsed, and this folder imports only `notes`.

pub(crate) mod address;
mod names;
mod packed;
mod partitions;
pub(crate) mod remote;
mod signatures;
mod table_files;
mod table_names;
mod text;
mod version;

use std::collections::{HashMap, HashSet};
use std::io;
use std::path::{Path, PathBuf};

use address::{is_database, table_of_database};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::runtime_env::RuntimeEnv;
pub use names::is_yielding;
use names::{
    DELTA_LOG, KNOWN, container, format, inner_ending, is_hidden, is_marker, last_name, log_of,
};
pub(crate) use names::{Format, delimiter, is_delta};
pub(crate) use packed::{decompressed, is_compressed, members, start_of, temporary_copy};
pub(crate) use partitions::{NO_PARTITION, Partition};
pub(crate) use signatures::format_of;
pub use signatures::is_duckdb;
pub(crate) use table_files::{TableFile, TableFiles};
pub use table_names::{is_data_file, table_name};
pub(crate) use text::Source;
pub(crate) use version::Version;

use crate::file_error;

/// The files at a path as they are now, in the order of their paths, which is the order of their rows.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Files {
    /// The path that the user gave.
    origin: PathBuf,
    /// The same, taken apart at its `#`.
    pub(crate) path: PathBuf,
    pub(crate) inside: Option<String>,
    pub(crate) kind: Storage,
    files: Vec<(PathBuf, Version)>,
}

/// What stands at a path, with what else tells that it has changed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Storage {
    /// Files that are the table's parts. SQLite may have a log beside its own.
    Loose(Option<Version>),
    /// The files are those of a Delta Lake table's log.
    Delta,
    /// There are no files. It has a description of the columns, once it has been asked.
    Database(String),
}

/// The entries of a folder in order.
fn entries(folder: &Path) -> Result<Vec<PathBuf>> {
    let listing = folder.read_dir().and_then(Iterator::collect::<io::Result<Vec<_>>>);
    let listing = listing.map_err(|error| file_error(folder, error))?;
    let mut paths: Vec<PathBuf> = listing.iter().map(|entry| entry.path()).collect();
    paths.sort();
    Ok(paths)
}

/// The files at or under `path`. A hidden folder stands for all that is in it.
fn files_under(path: &Path) -> Result<Vec<PathBuf>> {
    let (mut pending, mut files, mut seen) = (vec![path.to_owned()], Vec::new(), HashSet::new());
    while let Some(next) = pending.pop() {
        if !next.is_dir() || next != path && is_hidden(&next) {
            files.push(next);
        } else if seen.insert(next.canonicalize().map_err(|error| file_error(&next, error))?) {
            pending
                .extend(entries(&next)?.into_iter().filter(|entry| !is_marker(&last_name(entry))));
        }
    }
    Ok(files)
}

fn not_loose(origin: &Path, kind: &str) -> DataFusionError {
    let way = if kind.contains("Delta") {
        "give the table's own folder"
    } else {
        "export the table first"
    };
    file_error(
        origin,
        format!(
            "it has files of {kind} table, which include rows that were deleted or replaced; {way}"
        ),
    )
}

/// Fails if one of `folders`, or a folder above it, has a log.
fn check_is_loose<'a>(origin: &Path, folders: impl Iterator<Item = &'a Path>) -> Result<()> {
    let folders: HashSet<_> = folders.collect();
    let whole: Vec<_> =
        folders.iter().flat_map(|folder| Path::new(".").join(folder).canonicalize()).collect();
    for folder in whole.iter().flat_map(|below| below.ancestors()).collect::<HashSet<_>>() {
        let logs = [DELTA_LOG, ".hoodie"].map(|name| folder.join(name));
        let logs = logs.into_iter().filter(|log| log.is_dir());
        let mut logs = logs.chain(entries(&folder.join("metadata")).unwrap_or_default());
        if let Some(kind) = logs.find_map(|log| log_of(&log)) {
            return Err(not_loose(origin, kind));
        }
    }
    Ok(())
}

fn is_standard_input(path: &Path) -> bool {
    path == Path::new("/dev/stdin") || path == Path::new("-") && !path.exists()
}

/// Whether what is at a path can be read only once.
fn is_pipe(path: &Path) -> bool {
    is_standard_input(path)
        || path.metadata().is_ok_and(|metadata| !metadata.is_file() && !metadata.is_dir())
}

impl Files {
    /// What is at a local path: a file, the files of a folder, or those that a glob matches.
    pub fn find(given: &Path) -> Result<Self> {
        let (path, inside) = address::split(given);
        let mut found = match is_delta(&path) {
            true => {
                let version =
                    |entry: PathBuf| (Version::of(&entry).unwrap_or(Version::NONE), entry);
                let log = entries(&path.join(DELTA_LOG))?.into_iter().map(version);
                Self {
                    kind: Storage::Delta,
                    ..Self::of(&path, log.map(|version| (version.1, version.0)).collect())
                }
            }
            false => Self::loose(&path)?,
        };
        if let Storage::Loose(log) = &mut found.kind {
            // The log lies beside the file itself, and not beside a link to that.
            let mut name = path.canonicalize().unwrap_or(path).into_os_string();
            name.push("-wal");
            *log = Version::of(name.as_ref()).ok().filter(|version| version.length > 0);
        }
        Ok(Self { origin: given.into(), inside, ..found })
    }

    fn loose(origin: &Path) -> Result<Self> {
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
            None if is_pipe(origin) => {
                return Ok(Self::of(origin, vec![(origin.into(), Version::NONE)]));
            }
            None if origin.try_exists().map_err(|error| file_error(origin, error))? => {
                vec![origin.to_owned()]
            }
            None => return Err(file_error(origin, "no such file or folder")),
        };
        let mut files = Vec::new();
        for path in matched
            .iter()
            .map(|matched_path| files_under(matched_path))
            .collect::<Result<Vec<_>>>()?
            .concat()
        {
            // A broken link is an error only if its name is that of a part.
            match Version::of(&path) {
                Err(error) if format(&path).is_some() => return Err(file_error(&path, error)),
                version => files.push((path, version.unwrap_or(Version::NONE))),
            }
        }
        if !origin.is_file() {
            check_is_loose(origin, files.iter().filter_map(|file| file.0.parent()))?;
        }
        Ok(Self::of(origin, files))
    }

    /// The file itself, the files of a folder, or those that a glob matches, here or in an object store.
    pub(crate) async fn list(origin: &Path, runtime: &RuntimeEnv) -> Result<Self> {
        let text = origin.to_str().unwrap_or_default();
        if is_database(origin) {
            let (path, inside) = table_of_database(text);
            let kind = Storage::Database(String::new());
            return Ok(Self {
                origin: origin.into(),
                inside: inside.map(Into::into),
                kind,
                ..Self::of(path.as_ref(), Vec::new())
            });
        } else if !remote::is_remote(origin) {
            return Self::find(origin);
        }
        let (mut path, mut inside, mut listed) =
            (origin, None, remote::list(origin, runtime).await);
        if let Some((start, end)) = text.rsplit_once('#').filter(|_| listed.is_err()) {
            (path, inside, listed) =
                (start.as_ref(), Some(end.into()), remote::list(start.as_ref(), runtime).await);
        }
        let (mut found, log) = (
            Self { origin: origin.into(), inside, ..Self::of(path, listed?) },
            path.join(DELTA_LOG),
        );
        if found.files.iter().any(|file| file.0.starts_with(&log)) {
            found.files.retain(|file| file.0.starts_with(&log));
            found.kind = Storage::Delta;
        }
        Ok(found)
    }

    fn of(origin: &Path, mut files: Vec<(PathBuf, Version)>) -> Self {
        files.sort_by(|a, b| a.0.as_os_str().cmp(b.0.as_os_str()));
        files.dedup();
        Self {
            origin: origin.into(),
            path: origin.into(),
            inside: None,
            kind: Storage::Loose(None),
            files,
        }
    }

    /// Local CSV files are left to their scan, which fails rather than guess their types again.
    pub(crate) fn may_be_read_anew(&self) -> bool {
        let is_text = |path: &Path| {
            format(path) == Some(Format::Delimited) || inner_ending(path).as_deref() == Some("txt")
        };
        !matches!(self.kind, Storage::Loose(_))
            || !self.paths().all(is_text)
            || remote::is_remote(&self.origin)
    }

    /// Whether `now` has other rows: one of these files has been rewritten or removed, and others are there.
    pub(crate) fn are_outdated_by(&self, now: &Self) -> bool {
        if !matches!(self.kind, Storage::Loose(_)) || self.kind != now.kind {
            return self != now;
        }
        let versions: HashMap<_, _> = now.files.iter().map(|file| (&*file.0, file.1)).collect();
        !self.likely_parts().all(|file| versions.get(&*file.0) == Some(&file.1))
            && now.paths().next().is_some()
    }

    /// Takes the versions of `other`, which are the same files at another time.
    pub(crate) fn set_versions(&mut self, other: &Self) {
        (self.kind, self.files) = (other.kind.clone(), other.files.clone());
    }

    /// The path that they were found by.
    pub fn origin(&self) -> &Path {
        &self.origin
    }

    /// The files that may be read, as far as their names tell.
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.likely_parts()
            .map(|file| &*file.0)
            .chain((self.kind == Storage::Delta).then_some(&*self.path))
    }

    fn likely_parts(&self) -> impl Iterator<Item = &(PathBuf, Version)> {
        let claims = table_files::claims(&self.path, self.files.iter().map(|file| &*file.0));
        self.files.iter().zip(claims).filter(|file| file.1.is_some()).map(|file| file.0)
    }
}

/// The tables among the entries of a folder. A zip, a workbook, a database or a file that has no ending yields its name to any other.
fn tables_among(
    folder: &Path,
    entries: impl IntoIterator<Item = (PathBuf, bool)>,
) -> Result<Vec<(String, PathBuf)>> {
    let named = entries
        .into_iter()
        .filter_map(|(path, is_plain)| Some((table_name(&path)?, path, is_plain)));
    let (mut tables, others): (Vec<_>, Vec<_>) = named.partition(|entry| entry.2);
    let mut taken: HashSet<_> = tables.iter().map(|table| table.0.clone()).collect();
    tables.extend(others.into_iter().filter(|other| taken.insert(other.0.clone())));
    tables.sort();
    tables.dedup();
    if tables.is_empty() {
        return Err(file_error(folder, format!("no file ends in {KNOWN}")));
    }
    Ok(tables.into_iter().map(|table| (table.0, table.1)).collect())
}

fn is_plain(path: &Path) -> bool {
    format(path).is_some() && !matches!(names::ending(path).as_deref(), Some("bz2" | "xz" | "parq"))
}

/// The data files of a folder, and its folders that hold any, each with its name as a table.
pub(crate) fn tables_in(folder: &Path) -> Result<Vec<(String, PathBuf)>> {
    check_is_loose(folder, [folder].into_iter())?;
    let mut found = Vec::new();
    for path in entries(folder)?.into_iter().filter(|entry| !is_hidden(entry)) {
        let mut files = files_under(&path)?;
        files.retain(|file| !is_hidden(file));
        let is_data = |file: &PathBuf| match inner_ending(file) {
            Some(ending) => {
                ending == "zip"
                    || format(file).is_some()
                    || container(file).is_some() && container(file) == format_of(file)
            }
            None => matches!(format_of(file), Some(Format::Parquet | Format::Arrow)),
        };
        if files.iter().any(is_data) || is_delta(&path) {
            found.push((path, files.iter().any(|file| is_plain(file))));
        }
    }
    tables_among(folder, found)
}

/// As [`tables_in`], with the paths within a zip. One folder around all else is looked into.
pub(crate) fn tables_in_zip(zip: &Path) -> Result<Vec<(String, PathBuf)>> {
    let all = members(zip, true, |_, _| Ok(())).map_err(|error| file_error(zip, error))?;
    let is_data = |path: &PathBuf| {
        format(path).or(container(path)).is_some() && !path.ancestors().any(is_hidden)
    };
    let paths: Vec<PathBuf> = all.into_iter().map(|member| member.0).filter(is_data).collect();
    let is_wrapped = paths
        .iter()
        .all(|path| path.iter().count() > 1 && path.iter().next() == paths[0].iter().next());
    let entry =
        |path: &PathBuf| (path.iter().take(1 + usize::from(is_wrapped)).collect(), is_plain(path));
    tables_among(zip, paths.iter().map(entry))
}

/// As [`tables_in`], for a folder in an object store.
pub(crate) async fn tables_at(
    folder: &Path,
    runtime: &RuntimeEnv,
) -> Result<Vec<(String, PathBuf)>> {
    let mut found = Vec::new();
    for (path, _) in remote::list(folder, runtime).await? {
        let below: Vec<_> =
            path.ancestors().take_while(|folder_above| *folder_above != folder).collect();
        let Some(&entry) = below.last() else { continue };
        if below.len() == 2 && last_name(entry) == DELTA_LOG {
            return tables_among(folder, [(folder.into(), true)]);
        } else if let Some(kind) = log_of(&path).filter(|_| below.len() == 2) {
            return Err(not_loose(folder, kind));
        } else if format(&path).or(container(&path)).is_some()
            && !below.iter().any(|part| is_hidden(part))
        {
            found.push((entry.to_owned(), is_plain(&path)));
        }
    }
    tables_among(folder, found)
}
