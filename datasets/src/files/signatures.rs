//! What the first bytes of a file tell.

use std::path::Path;

use super::names::{Format, container};
use super::packed::start_of;

/// The format that the first bytes of a file prove.
fn proven(start: &[u8]) -> Option<Format> {
    match start {
        [b'P', b'A', b'R', b'1', next, ..] if !next.is_ascii_graphic() => Some(Format::Parquet),
        [b'A', b'R', b'R', b'O', b'W', b'1', 0, ..] | [0xff, 0xff, 0xff, 0xff, ..] => {
            Some(Format::Arrow)
        }
        [b'P', b'K', 3, 4, ..] => {
            let firsts = [
                "[Content_Types].xml",
                "_rels/",
                "docProps/",
                "xl/",
                "mimetypeapplication/vnd.oasis",
            ];
            let is_office = firsts.iter().any(|first| {
                start.get(30..).is_some_and(|name| name.starts_with(first.as_bytes()))
            });
            Some(if is_office { Format::Workbook } else { Format::Zip })
        }
        [0xd0, 0xcf, 0x11, 0xe0, ..] => Some(Format::Workbook),
        _ if start.starts_with(b"SQLite format 3\0") => Some(Format::Sqlite),
        _ if start.get(8..12) == Some(b"DUCK")
            && start[12..].iter().take(8).any(|&byte| byte == 0) =>
        {
            Some(Format::DuckDb)
        }
        _ => None,
    }
}

pub(super) fn proven_in(path: &Path, start: &[u8]) -> Option<Format> {
    proven(start).map(|found| {
        container(path)
            .filter(|&named| found == Format::Zip && named == Format::Workbook)
            .unwrap_or(found)
    })
}

/// The format that the content of a file here proves.
pub(crate) fn format_of(path: &Path) -> Option<Format> {
    proven_in(path, &start_of(path.is_file().then_some(path)?).ok()?)
}

/// Whether a file here is a database of DuckDB's.
pub fn is_duckdb(path: &Path) -> bool {
    format_of(path) == Some(Format::DuckDb)
}
