//! Which of the files at a path make its table, and in which format.
//!
//! Those with a known ending do. A backup or a note beside them does not, and is named in a warning.
//! Only where no ending is known does the content alone decide.

use std::fs::File;
use std::io;
use std::path::{Component, Path, PathBuf};

use datafusion::error::Result;
use datafusion::execution::runtime_env::RuntimeEnv;
use tempfile::TempPath;

use super::names::{
    self, Format, KNOWN, container, inner_ending, is_hidden, is_marker, last_name, log_of,
};
use super::packed::{members, start_of, temporary_copy};
use super::signatures::proven_in;
use super::{Files, Version, is_pipe, is_standard_input, not_loose, remote, table_name};
use crate::file_error;
use crate::notes::{Note, Weight, part_name};

/// One file of a table.
#[derive(Debug)]
pub(crate) struct TableFile {
    /// In a zip, the zip's path and then its own.
    pub path: PathBuf,
    pub version: Version,
    /// What is read in its place, if it is remote, a pipe or in a zip.
    pub copy: Option<TempPath>,
}

#[derive(Debug)]
pub(crate) struct TableFiles {
    pub origin: PathBuf,
    pub format: Format,
    /// The sheet or table that is asked for in each.
    pub inside: Option<String>,
    /// There is at least one.
    pub all: Vec<TableFile>,
}

/// How strongly its name says that a file is a part.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Claim {
    /// It is one if its content is in the format of the others.
    Weak,
    Strong,
}

/// The names in a path that lie below the folders that the origin spells out.
pub(super) fn below<'a>(origin: &Path, path: &'a Path) -> impl Iterator<Item = &'a Path> + use<'a> {
    let parts = |component: &Component| *component != Component::CurDir;
    let is_plain =
        |component: &Component| !component.as_os_str().to_string_lossy().contains(['*', '?', '[']);
    let shared = origin.components().filter(parts).take_while(is_plain).count();
    path.components().filter(parts).skip(shared).map(|component| Path::new(component.as_os_str()))
}

pub(super) fn claims<'a>(
    origin: &Path,
    paths: impl Iterator<Item = &'a Path> + Clone,
) -> Vec<Option<Claim>> {
    // A glob such as `*.txt` asks for that ending.
    let asked = inner_ending(origin).filter(|_| !origin.is_dir());
    let is_shown = |path: &&Path| !below(origin, path).any(is_hidden);
    let is_named = |path: &Path| {
        *path == *origin
            || names::format(path).is_some()
            || asked.is_some() && inner_ending(path) == asked
    };
    let is_plain = |path: &Path| !last_name(path).starts_with('_');
    let has_named = paths.clone().filter(is_shown).any(|path| is_named(path) && is_plain(path));
    let claim = |path: &Path| match inner_ending(path).as_deref() {
        _ if !is_shown(&path) => None,
        _ if is_named(path) && is_plain(path) => Some(Claim::Strong),
        _ if is_named(path) => Some(Claim::Weak),
        _ if ["README", "LICENSE"]
            .iter()
            .any(|prefix| last_name(path).to_uppercase().starts_with(prefix)) =>
        {
            None
        }
        _ if container(path).is_some() => (!has_named).then_some(Claim::Weak),
        None if has_named => Some(Claim::Weak),
        None | Some("txt" | "dat" | "zip") if !has_named => Some(Claim::Strong),
        _ => None,
    };
    paths.map(claim).collect()
}

/// Whether a file starts as HTML or XML does.
fn is_markup(start: &[u8]) -> bool {
    let text: Vec<u8> = start
        .iter()
        .filter(|byte| byte.is_ascii_graphic())
        .take(16)
        .map(u8::to_ascii_lowercase)
        .collect();
    ["<html", "<!doctype", "<table", "<?xml", "<meta", "<head", "<style", "mime-version"]
        .iter()
        .any(|mark| text.starts_with(mark.as_bytes()))
}

/// The format of text, which may be in UTF-16.
fn guessed(start: &[u8]) -> Option<Format> {
    let is_binary = |byte: &&u8| matches!(byte, 1..=7 | 14..=26 | 28..=30);
    let is_marked = matches!(start, [0xff, 0xfe, ..] | [0xfe, 0xff, ..]);
    if !is_marked && 50 * start.iter().filter(is_binary).count() > start.len() {
        return None;
    }
    let mut marks = start.iter().filter(|byte| byte.is_ascii_graphic());
    Some(match (marks.next(), marks.next()) {
        (Some(b'{'), Some(b'"' | b'}')) | (Some(b'['), Some(b'{' | b']')) => Format::Json,
        _ => Format::Delimited,
    })
}

impl TableFile {
    pub fn local(&self) -> &Path {
        self.copy.as_deref().unwrap_or(&self.path)
    }

    /// Makes it a file that can be read here, and more than once.
    pub async fn fetch(&mut self, runtime: &RuntimeEnv) -> Result<()> {
        if self.copy.is_none() && remote::is_remote(&self.path) {
            self.copy = Some(remote::download(&self.path, self.version, None, runtime).await?);
        } else if self.copy.is_none() && is_pipe(&self.path) {
            let path = self.path.clone();
            let copy = move || match is_standard_input(&path) {
                true => temporary_copy(io::stdin().lock()),
                false => temporary_copy(File::open(path)?),
            };
            let copy = tokio::task::spawn_blocking(copy).await.map_err(io::Error::other)?;
            self.copy = Some(copy.map_err(|error| file_error(&self.path, error))?);
        }
        Ok(())
    }

    /// Its first bytes, unpacked. Those of a remote file with a known ending are not worth a request.
    async fn start(&mut self, runtime: &RuntimeEnv) -> Result<Option<Vec<u8>>> {
        let is_remote = self.copy.is_none() && remote::is_remote(&self.path);
        let start = match self.version.length {
            0 if is_remote => Ok(Vec::new()),
            _ if is_remote && names::format(&self.path).is_some() => return Ok(None),
            length if is_remote => {
                let range = Some(0..length.min(1 << 20));
                start_of(&remote::download(&self.path, self.version, range, runtime).await?)
            }
            _ => self.fetch(runtime).await.map(|()| start_of(self.local()))?,
        };
        start.map(Some).map_err(|error| file_error(&self.path, error))
    }
}

#[derive(Default)]
struct Choice {
    found: Vec<(TableFile, Format, Claim)>,
    left_out: Vec<PathBuf>,
    zips: Vec<TableFile>,
}

impl Choice {
    async fn add(
        &mut self,
        origin: &Path,
        mut parts: Vec<TableFile>,
        runtime: &RuntimeEnv,
    ) -> Result<()> {
        if let Some(kind) =
            parts.iter().filter(|part| part.path != origin).find_map(|part| log_of(&part.path))
        {
            return Err(not_loose(origin, kind));
        }
        parts.retain(|part| !below(origin, &part.path).any(|folder| is_marker(&last_name(folder))));
        let claims = claims(origin, parts.iter().map(|part| &*part.path));
        for (mut part, claim) in parts.into_iter().zip(claims) {
            let Some(claim) = claim.filter(|_| part.path == origin || !is_pipe(&part.path)) else {
                self.left_out.push(part.path);
                continue;
            };
            let start = match part.start(runtime).await {
                Ok(Some(start)) if start.is_empty() => continue,
                Err(_) if claim == Claim::Weak => Vec::new(),
                start => start?.unwrap_or_default(),
            };
            if container(&part.path) == Some(Format::Workbook) && is_markup(&start) {
                return Err(file_error(
                    &part.path,
                    "it is a web page or XML under the name of a workbook; open it in Excel, and save it as .xlsx",
                ));
            }
            let guess = || guessed(&start).filter(|_| claim == Claim::Strong);
            match proven_in(&part.path, &start).or(names::format(&part.path)).or_else(guess) {
                Some(Format::Zip) if claim == Claim::Strong => self.zips.push(part),
                Some(format) => self.found.push((part, format, claim)),
                None if part.path == origin => {
                    return Err(file_error(
                        origin,
                        match container(origin) {
                            Some(Format::Sqlite) => {
                                "it is no SQLite database, or it is encrypted or damaged"
                            }
                            Some(Format::DuckDb) => "it is no DuckDB database, or it is damaged",
                            Some(_) => "it is no workbook, or it is damaged",
                            None => {
                                "it is not CSV, JSON, Parquet, Arrow, a workbook, SQLite or a zip"
                            }
                        },
                    ));
                }
                None => self.left_out.push(part.path),
            }
        }
        Ok(())
    }
}

impl Files {
    pub(crate) async fn parts(
        &self,
        has_limit: bool,
        runtime: &RuntimeEnv,
        notes: &mut Vec<Note>,
    ) -> Result<TableFiles> {
        let (origin, mut choice) = (&self.path, Choice::default());
        let part = |(path, version): &(PathBuf, Version)| TableFile {
            path: path.clone(),
            version: *version,
            copy: None,
        };
        choice.add(origin, self.files.iter().map(part).collect(), runtime).await?;
        // After a zip's `#` comes one of its files or folders. If it has none of that name, that is a sheet or table in each.
        let mut inside = self.inside.clone();
        for mut zip in std::mem::take(&mut choice.zips) {
            zip.fetch(runtime).await?;
            let is_named = |member: &Path, name: &str| {
                member.starts_with(name) || table_name(member).as_deref() == Some(name)
            };
            let listed = members(zip.local(), has_limit, |_, _| Ok(())).unwrap_or_default();
            let wanted = self
                .inside
                .clone()
                .filter(|name| listed.iter().any(|(member, ())| is_named(member, name)));
            inside.take_if(|_| wanted.is_some());
            let unpack = move || {
                let is_wanted =
                    |member: &Path| wanted.as_ref().is_none_or(|name| is_named(member, name));
                let all = members(zip.local(), has_limit, |name, content| {
                    is_wanted(name).then(|| temporary_copy(content)).transpose()
                });
                Ok::<_, io::Error>((
                    all.map(|all| {
                        Vec::from_iter(
                            all.into_iter().filter_map(|(name, copy)| Some((name, copy?))),
                        )
                    }),
                    zip.path,
                ))
            };
            let (members, path) =
                tokio::task::spawn_blocking(unpack).await.map_err(io::Error::other)??;
            let member = |(name, copy): (PathBuf, TempPath)| {
                Ok(TableFile {
                    path: path.join(name),
                    version: Version::of(&copy)?,
                    copy: Some(copy),
                })
            };
            let members = members.and_then(|all| all.into_iter().map(member).collect());
            choice
                .add(&path.join("*"), members.map_err(|error| file_error(&path, error))?, runtime)
                .await?;
        }
        let Choice { mut found, mut left_out, zips } = choice;
        found.sort_by(|a, b| a.0.path.as_os_str().cmp(b.0.path.as_os_str()));
        left_out.extend(zips.into_iter().map(|zip| zip.path));
        let Some((first, format, _)) =
            found.iter().find(|candidate| candidate.2 == Claim::Strong).or(found.first())
        else {
            return Err(match left_out.is_empty() && !self.files.is_empty() {
                true => file_error(origin, "it is empty"),
                false => file_error(origin, format!("no file ends in {KNOWN}")),
            });
        };
        let (first, format, mut all) = (first.path.clone(), *format, Vec::new());
        for (part, found_format, claim) in found {
            match claim {
                _ if found_format == format => all.push(part),
                Claim::Weak => left_out.push(part.path),
                Claim::Strong => {
                    let cause = format!(
                        "its format differs from that of {}; choose with a glob",
                        first.display()
                    );
                    return Err(file_error(&part.path, cause));
                }
            }
        }
        if !left_out.is_empty() {
            let names: Vec<_> =
                left_out.iter().filter_map(|path| part_name(path, origin)).collect();
            notes.push(
                Weight::Guess
                    .note(format!("left out for their names or formats: {}", names.join(", "))),
            );
        }
        if inside.is_some() && ![Format::Workbook, Format::Sqlite].contains(&format) {
            return Err(file_error(
                &self.origin,
                "only a workbook, a database or a Delta Lake table has anything after `#`, or a zip that has such a file",
            ));
        }
        Ok(TableFiles { origin: origin.clone(), format, inside, all })
    }
}
