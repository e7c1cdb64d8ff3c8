//! From a path or a glob to the files of a table.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::common::ScalarValue;
use datafusion::error::Result;
use datafusion::execution::runtime_env::RuntimeEnv;
use flate2::bufread::MultiGzDecoder;

use crate::{file_error, remote};

const KNOWN: &str = ".csv, .tsv, .parquet, .arrow or .jsonl";
const GZIP: &[u8] = b"\x1f\x8b";
const ZSTD: &[u8] = b"\x28\xb5\x2f\xfd";
/// Hive's name for a NULL partition.
const NO_PARTITION: &str = "__HIVE_DEFAULT_PARTITION__";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Format {
    Parquet,
    Arrow,
    JsonLines,
    /// With the delimiter that the name suggests.
    Delimited(u8),
}

/// What tells that a file has changed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Version {
    pub length: u64,
    modified: Option<SystemTime>,
}

impl Version {
    /// To the second, since a store's listing can be more precise than its headers.
    pub fn of_object(object: &object_store::ObjectMeta) -> Self {
        let modified = Duration::from_secs(object.last_modified.timestamp().unsigned_abs());
        Self { length: object.size, modified: SystemTime::UNIX_EPOCH.checked_add(modified) }
    }

    pub fn of(path: &Path) -> io::Result<Self> {
        path.metadata().map(|file| Self { length: file.len(), modified: file.modified().ok() })
    }
}

/// A table's files as they are now, in the order of their paths, which is the order of its rows.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Files {
    /// The path that the user gave.
    pub(crate) origin: PathBuf,
    pub(crate) format: Format,
    pub(crate) paths: Vec<PathBuf>,
    pub(crate) versions: Vec<Version>,
}

/// A column that folders named `key=value` give, with its value in each file.
#[derive(Debug, Clone)]
pub(crate) struct Partition {
    pub field: Field,
    pub values: Vec<ScalarValue>,
}

fn ending(path: &Path) -> Option<String> {
    Some(path.extension()?.to_str()?.to_ascii_lowercase())
}

/// `path` without an ending such as `.gz`.
fn uncompressed_name(path: &Path) -> PathBuf {
    let is_packed =
        ending(path).is_some_and(|ending| matches!(&ending[..], "gz" | "gzip" | "zst" | "zstd"));
    if is_packed { path.with_extension("") } else { path.to_owned() }
}

fn format(path: &Path) -> Option<Format> {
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
fn named_format(path: &Path) -> Option<Format> {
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

fn magic(path: &Path) -> io::Result<Vec<u8>> {
    let mut start = Vec::new();
    File::open(path)?.take(4).read_to_end(&mut start)?;
    Ok(start)
}

pub(crate) fn is_compressed(path: &Path) -> io::Result<bool> {
    magic(path).map(|start| start.starts_with(GZIP) || start == ZSTD)
}

/// The file's content, unpacked if it is gzip or zstd.
pub(crate) fn decompressed(path: &Path) -> io::Result<Box<dyn Read>> {
    let file = BufReader::new(File::open(path)?);
    Ok(match magic(path)? {
        start if start.starts_with(GZIP) => Box::new(MultiGzDecoder::new(file)),
        start if start == ZSTD => Box::new(zstd::Decoder::with_buffer(file)?),
        _ => Box::new(file),
    })
}

/// Whether the last name in a path is hidden or a writer's own, such as `_delta_log`.
pub(crate) fn is_hidden(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    name.starts_with('.') || name.starts_with('_') && !name.contains('=') && format(path).is_none()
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

    /// The files.
    pub fn paths(&self) -> &[PathBuf] {
        &self.paths
    }

    /// The columns that folders below the origin name, unless the files have them. They hold
    /// integers if every value is written as one, and else text.
    pub(crate) fn partitions(&self, own: &Schema) -> Result<Vec<Partition>> {
        let shared = self
            .origin
            .components()
            .take_while(|part| !part.as_os_str().to_string_lossy().contains(['*', '?', '[']));
        let shared = shared.filter(|part| *part != std::path::Component::CurDir).count();
        let pairs = |path: &PathBuf| -> Vec<(String, String)> {
            let folders =
                path.parent().into_iter().flatten().filter(|part| *part != ".").skip(shared);
            let decode =
                |text| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
            folders
                .filter_map(|folder| folder.to_str()?.split_once('='))
                .map(|(key, value)| (decode(key), decode(value)))
                .collect()
        };
        let all: Vec<_> = self.paths.iter().map(pairs).collect();
        if let Some(at) = all.iter().position(|pairs| {
            !pairs.iter().map(|pair| &pair.0).eq(all[0].iter().map(|pair| &pair.0))
        }) {
            return Err(file_error(
                &self.paths[at],
                format!("its key=value folders differ from those of {}", self.paths[0].display()),
            ));
        }
        let column = |(at, (key, _)): (usize, &(String, String))| {
            let texts = || {
                all.iter().map(|pairs| {
                    Some(&pairs[at].1[..]).filter(|&text| text != NO_PARTITION && text != "NULL")
                })
            };
            let integer =
                |text: &str| text.parse::<i64>().ok().filter(|number| number.to_string() == text);
            let values: Vec<ScalarValue> =
                match texts().flatten().all(|text| integer(text).is_some()) {
                    true => texts().map(|text| text.and_then(integer).into()).collect(),
                    false => texts().map(ScalarValue::from).collect(),
                };
            Partition { field: Field::new(key, values[0].data_type(), true), values }
        };
        Ok(all[0]
            .iter()
            .enumerate()
            .filter(|(_, pair)| own.index_of(&pair.0).is_err())
            .map(column)
            .collect())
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
