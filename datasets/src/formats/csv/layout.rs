//! Where a file's table is, and how its fields are separated.

use std::io;

use super::records::{Field, MAX_RECORD, Records, Stop, Syntax};
use super::source::Source;
use super::{CsvOptions, kind};

const SAMPLE_BYTES: u64 = 1 << 18;
const SAMPLE_RECORDS: usize = 100;
/// The most lines above the header that are found without the option `skip`.
const MAX_TITLE: usize = 30;
pub(super) const TOO_LONG: &str =
    "the row is longer than the limit of 16 MiB; is a quote left open?";

pub(super) struct Layout {
    pub syntax: Syntax,
    /// The header's fields, some of which may be empty.
    pub names: Vec<String>,
    /// The bytes of the data rows.
    pub start: u64,
    pub end: u64,
}

/// A record with its start and its end.
type Line<'a> = (usize, Vec<Field<'a>>, usize);

fn lines(bytes: &[u8], is_whole: bool, syntax: Syntax) -> (Vec<Line<'_>>, Option<(usize, Stop)>) {
    let (mut records, mut lines) = (Records::new(bytes, is_whole, syntax), Vec::new());
    while !records.is_done() && lines.len() < SAMPLE_RECORDS {
        let start = records.at;
        if let Err(stop) = records.advance() {
            return (lines, Some((start, stop)));
        }
        lines.push((start, records.fields.clone(), records.at));
    }
    (lines, None)
}

fn filled(line: &Line) -> usize {
    line.1.iter().filter(|field| !field.is_blank()).count()
}

fn is_typed(field: &Field) -> bool {
    kind::readings(field.raw.trim_ascii()).0 != 0
}

/// The index of the header: the first line, unless what is above a later one is clearly no table.
fn find_header(lines: &[Line]) -> usize {
    let first = lines.iter().position(|line| filled(line) > 0).unwrap_or(0);
    let is_header = |at: usize| {
        let (line, above, below) = (&lines[at], &lines[first..at], &lines[at + 1..]);
        let is_title = |title: &Line| {
            let is_alone = filled(title) == usize::from(!title.1[0].is_blank());
            let is_set_off = filled(&lines[at - 1]) == 0 && filled(title) < filled(line);
            is_alone
                || is_set_off
                || title.1[0].raw.starts_with(b"#") && title.1.len() != line.1.len()
        };
        let has_data = below.iter().any(|row| row.1.iter().any(is_typed));
        let is_clear = has_data || filled(line) > 2 || filled(&lines[at - 1]) == 0;
        filled(line) > 1
            && !line.1.iter().find(|field| !field.is_blank()).is_some_and(is_typed)
            && is_clear
            && above.iter().all(is_title)
    };
    let is_table = lines.get(first).is_some_and(|line| {
        filled(line) > 1
            && lines
                .get(first + 1)
                .is_some_and(|next| filled(next) > 0 && next.1.len() == line.1.len())
    });
    (first + 1..lines.len().min(MAX_TITLE)).find(|&at| !is_table && is_header(at)).unwrap_or(first)
}

impl Layout {
    pub fn find(
        source: &Source,
        by_name: u8,
        options: &CsvOptions,
        notes: &mut Vec<String>,
    ) -> io::Result<Self> {
        let mut start = if source.read(0..3)? == b"\xef\xbb\xbf" { 3 } else { 0 };
        let (mut delimiter, first) = (options.delimiter, source.read(start..start + 8)?);
        let unquoted: Vec<u8> = first.iter().copied().filter(|&byte| byte != b'"').collect();
        let is_marked = matches!(
            unquoted[..],
            [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', _, b'\r' | b'\n', ..]
        );
        delimiter = delimiter.or(is_marked.then(|| unquoted[4]));
        start = skip_lines(source, start, options.skip.unwrap_or(usize::from(is_marked)))?;

        let mut bytes = source.read(start..start + SAMPLE_BYTES)?;
        if !bytes.contains(&b'\n') {
            bytes = source.read(start..start + MAX_RECORD as u64)?;
        }
        let is_whole = start + bytes.len() as u64 == source.length;
        let finds_header = options.skip.is_none() && options.header != Some(false);
        let attempt = |delimiter| {
            let syntax = Syntax { delimiter, quotes: !options.no_quotes, trim: false };
            let (lines, stop) = lines(&bytes, is_whole, syntax);
            (syntax, if finds_header { find_header(&lines) } else { 0 }, lines, stop)
        };
        // The delimiter is the one under which the most rows are as wide as the header.
        let candidates = delimiter
            .map_or(vec![b'|', b'\t', b';', b','], |known| vec![known])
            .into_iter()
            .map(attempt);
        let best = candidates.max_by_key(|(syntax, header, lines, _)| {
            let width = lines.get(*header).map_or(0, |line| line.1.len());
            let fitting = lines
                .iter()
                .skip(*header)
                .filter(|line| width > 1 && line.1.len() == width)
                .count();
            (fitting, syntax.delimiter == by_name, width)
        });
        let (mut syntax, header, lines, stop) = best.unwrap_or_else(|| attempt(by_name));
        let Some(line) =
            lines.get(header).filter(|line| filled(line) > 0 || options.header == Some(false))
        else {
            return Err(match stop {
                Some((at, Stop::Malformed(cause))) => source.error_at(start + at as u64, cause),
                Some((at, Stop::Cut)) => source.error_at(start + at as u64, TOO_LONG),
                None => io::Error::other("it is empty, and a header line is needed"),
            });
        };
        if lines[..header].iter().any(|line| filled(line) > 0) {
            notes.push(format!(
                "the {header} lines above the header `{}`… were skipped (CSV option skip=N)",
                line.1[0].lossy()
            ));
        }
        if options.header.is_none() && line.1.iter().all(is_typed) {
            notes.push("the first line was taken as the header, but looks like data (CSV option header=false)".into());
        } else if options.skip.is_none()
            && lines.get(header + 1).is_some_and(|next| filled(next) >= filled(line) + 2)
        {
            notes.push(
                "the header leaves columns unnamed; is the real one below it? (CSV option skip=N)"
                    .into(),
            );
        }
        let is_padded =
            line.1.len() > 1 && line.1[1..].iter().all(|field| field.raw.starts_with(b" "));
        syntax.trim = options.trim.unwrap_or(is_padded);
        let (names, data) = match options.header {
            Some(false) => (vec![String::new(); line.1.len()], line.0),
            _ => (line.1.iter().map(|field| field.lossy()).collect(), line.2),
        };
        let start = start + data as u64;
        Ok(Self {
            end: find_end(source, start, syntax, names.len(), options, notes)?,
            syntax,
            names,
            start,
        })
    }
}

fn skip_lines(source: &Source, start: u64, count: usize) -> io::Result<u64> {
    let bytes = source.read(start..start + if count > 0 { MAX_RECORD as u64 } else { 0 })?;
    let mut ends =
        memchr::memchr2_iter(b'\r', b'\n', &bytes).filter(|&at| !bytes[at..].starts_with(b"\r\n"));
    match count.checked_sub(1).map(|last| ends.nth(last)) {
        None => Ok(start),
        Some(Some(end)) => Ok(start + end as u64 + 1),
        Some(None) => Err(io::Error::other(format!("it has no header after {count} lines"))),
    }
}

/// Where the data ends: before a footer, and before the rows of bare separators that spreadsheets
/// leave. With one or two columns, those are too likely to be rows of NULLs.
fn find_end(
    source: &Source,
    start: u64,
    syntax: Syntax,
    width: usize,
    options: &CsvOptions,
    notes: &mut Vec<String>,
) -> io::Result<u64> {
    let from = start.max(source.length.saturating_sub(SAMPLE_BYTES));
    let bytes = source.read(from..source.length)?;
    let without_last = |end: usize| {
        let text = bytes[..end].strip_suffix(b"\n").unwrap_or(&bytes[..end]);
        let text = text.strip_suffix(b"\r").unwrap_or(text);
        memchr::memrchr2(b'\r', b'\n', text)
            .map(|at| at + 1)
            .or((from == start && end > 0).then_some(0))
    };
    let (mut end, mut dropped) = (bytes.len(), 0);
    for _ in 0..options.footer.unwrap_or(0) {
        end = without_last(end).ok_or(io::Error::other("its footer is not that long"))?;
    }
    while let Some(last) = without_last(end).filter(|_| options.footer.is_none() && width > 2) {
        let line = &bytes[last..end];
        if !line.iter().all(|&byte| byte == syntax.delimiter || byte.is_ascii_whitespace()) {
            let first = line.split(|&byte| byte == syntax.delimiter).next().unwrap_or_default();
            let first = String::from_utf8_lossy(first).trim_matches([' ', '"', ':']).to_lowercase();
            if matches!(&first[..], "total" | "totals" | "grand total" | "sum") {
                notes.push(
                    "the last row looks like a total, and is read as data (CSV option footer=1)"
                        .into(),
                );
            }
            break;
        }
        (end, dropped) = (last, dropped + usize::from(line.contains(&syntax.delimiter)));
    }
    if dropped > 0 {
        notes.push(format!(
            "{dropped} rows without values at the end were skipped (CSV option footer=0)"
        ));
    }
    Ok(from + end as u64)
}
