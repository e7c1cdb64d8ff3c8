//! Where a file's table is, and how its fields are separated.

use std::io;

use super::CsvOptions;
use super::cell::{Cell, DATE, INTEGER, NUMBER, RESPELLED, TIME, TIMESTAMP};
use super::records::{Field, MAX_RECORD, Records, Stop, Syntax};
use crate::files::Source;
use crate::notes::{Note, Weight};

const SAMPLE_BYTES: u64 = 1 << 18;
const SAMPLE_RECORDS: usize = 100;
/// The most lines above the header that are found without the option `skip`.
const MAX_TITLE: usize = 30;
pub(super) const EMPTY: &str = "it is empty, and a header line is needed";
pub(in crate::formats) const TOTALS: &str = "total,totals,grand total,subtotal,sum,all total,overall total,gesamt,summe,totaal,totale,totalt,合计,总计,合計,итого";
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
    let cell = Cell::of(field.raw.trim_ascii());
    cell.readings != 0 && cell.traits & RESPELLED == 0
}

/// Whether a first line is like the rows below it: perhaps, or surely. Years and sizes can be names too.
fn is_data(line: &Line, below: &[Line]) -> Option<bool> {
    let of = |field: &Field| Cell::of(field.raw.trim_ascii()).readings;
    let (mut numbers, mut is_sure) = (Vec::new(), false);
    for (at, field) in line.1.iter().enumerate().filter(|field_at| !field_at.1.is_blank()) {
        let column: Vec<_> = below
            .iter()
            .filter_map(|row| row.1.get(at))
            .map(of)
            .filter(|&traits| traits != 0)
            .collect();
        match (of(field), 2 * column.len() > below.len()) {
            (0, false) => {}
            (traits, _)
                if column.iter().any(|other| traits & other != 0) && traits & NUMBER != 0 =>
            {
                numbers.push((
                    String::from_utf8_lossy(field.raw).trim().parse::<f64>().ok(),
                    traits & INTEGER != 0,
                ));
            }
            (traits, _) if column.iter().any(|other| traits & other != 0) => {
                is_sure |= traits & ((3 * (DATE | TIMESTAMP)) | TIME) != 0
            }
            _ => return None,
        }
    }
    let is_scale = numbers.len() > 1 && numbers.is_sorted_by(|a, b| a.0 < b.0);
    let are_years =
        numbers.iter().all(|number| number.0.is_some_and(|year| (1900.0..2100.0).contains(&year)));
    is_sure |= !is_scale && numbers.iter().any(|number| !number.1);
    (is_sure || !are_years).then_some(is_sure)
}

/// Brings the names to the width of the rows, where all of those differ from it for a known reason.
fn fit_names(names: &mut Vec<String>, header: &Line, rows: &[Line], syntax: Syntax) {
    let rows: Vec<_> = rows
        .iter()
        .map(|row| &row.1)
        .filter(|fields| !matches!(fields[..], [only] if only.is_blank()))
        .collect();
    let Some(width) = rows
        .first()
        .map(|row| row.len())
        .filter(|&width| rows.iter().all(|row| row.len() == width))
    else {
        return;
    };
    let are_blank =
        |row: &[Field], from: usize| row.iter().skip(from).all(|field| field.is_blank());
    let firsts: std::collections::HashSet<_> = rows.iter().map(|row| row[0].raw).collect();
    // Among commas, one more field is more likely a decimal comma.
    let is_from_r = syntax.delimiter != b','
        || header.1.iter().chain(rows.iter().map(|row| &row[0])).all(|field| field.is_quoted);
    if are_blank(&header.1, width) && rows.iter().all(|row| are_blank(row, names.len())) {
        names.resize(width, String::new());
    } else if width == names.len() + 1 && firsts.len() == rows.len() && is_from_r {
        names.insert(0, "row_name".into());
    }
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
        // Years over an empty corner are names too.
        let is_year = |field: &Field| matches!(field.raw, [b'1', b'9', _, _] | [b'2', b'0', _, _]);
        let has_years = line.1.first().is_some_and(|corner| corner.is_blank())
            && line.1[1..].iter().all(is_year);
        filled(line) > 1
            && (has_years || !line.1.iter().find(|field| !field.is_blank()).is_some_and(is_typed))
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
        notes: &mut Vec<Note>,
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
            let syntax = Syntax {
                delimiter,
                quotes: options.quotes != Some(false),
                backslashes: options.backslashes == Some(true),
                trim: false,
            };
            let (lines, stop) = lines(&bytes, is_whole, syntax);
            (syntax, if finds_header { find_header(&lines) } else { 0 }, lines, stop)
        };
        // The delimiter is the one under which the most rows are as wide as the header.
        let mut usual = vec![b'|', b'\t', b';', b','];
        // R writes names in quotes, with spaces between them.
        let first_line = bytes.split(|&byte| byte == b'\n').next().unwrap_or_default();
        usual.extend(
            (first_line.starts_with(b"\"") && memchr::memmem::find(first_line, b"\" \"").is_some())
                .then_some(b' '),
        );
        let candidates = delimiter.map_or(usual, |known| vec![known]).into_iter().map(attempt);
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
                None => io::Error::other(EMPTY),
            });
        };
        let below = &lines[header + 1..];
        let is_data = is_data(line, below)
            .or(line.1.iter().all(is_typed).then_some(false))
            .filter(|_| options.header.is_none());
        let mut note = |weight: Weight, text: &str| notes.push(weight.note(text));
        if lines[..header].iter().any(|line| filled(line) > 0) {
            let first = line.1[0].lossy(syntax);
            note(
                Weight::Guess,
                &format!(
                    "the {header} lines above the header `{first}`… were skipped (CSV option skip=N)"
                ),
            );
        }
        match is_data {
            Some(true) => note(
                Weight::Guess,
                "the first line is data, so there is no header, and the columns are column_1 and so on (CSV option header=true)",
            ),
            Some(false) => note(
                Weight::Doubt,
                "the first line was taken as the header, but looks like data (CSV option header=false or header=true)",
            ),
            None if options.skip.is_none()
                && below.first().is_some_and(|next| filled(next) >= filled(line) + 2) =>
            {
                note(
                    Weight::Guess,
                    "the header leaves columns unnamed; is the real one below it? (CSV option skip=N)",
                );
            }
            None => {}
        }
        let is_padded =
            line.1.len() > 1 && line.1[1..].iter().all(|field| field.raw.starts_with(b" "));
        syntax.trim = options.trim.unwrap_or(is_padded);
        let has_header = options.header.unwrap_or(is_data != Some(true));
        let (mut names, data) = match has_header {
            false => (vec![String::new(); line.1.len()], line.0),
            true => (line.1.iter().map(|field| field.lossy(syntax)).collect(), line.2),
        };
        if has_header {
            fit_names(&mut names, line, below, syntax);
        }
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
    notes: &mut Vec<Note>,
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
    while let Some(last) = without_last(end).filter(|_| options.footer.is_none()) {
        let line = &bytes[last..end];
        if !line.iter().all(|&byte| byte == syntax.delimiter || byte.is_ascii_whitespace()) {
            match options.skips_totals {
                _ if width < 2 || !is_total(line, syntax) => {}
                None => notes.push(Weight::Doubt.note("the last row looks like a total, and is read as data (CSV option footer=1 or footer=0)")),
                Some(true) => return Ok(from + last as u64),
                Some(false) => {}
            }
            break;
        }
        (end, dropped) = (last, dropped + usize::from(line.contains(&syntax.delimiter)));
    }
    if width > 2 && dropped > 0 {
        let text =
            format!("{dropped} rows without values at the end were skipped (CSV option footer=0)");
        notes.push(Weight::Guess.note(text));
    }
    Ok(from + if width > 2 || options.footer.is_some() { end } else { bytes.len() } as u64)
}

/// Whether some field is a word for a total, or starts with one in a row that has gaps.
fn is_total(line: &[u8], syntax: Syntax) -> bool {
    let text = String::from_utf8_lossy(line).to_lowercase();
    let mut fields = text
        .split(char::from(syntax.delimiter))
        .map(|field| field.trim_matches([' ', '"', ':', '*', '\r', '\n']));
    let has_gaps = fields.clone().any(str::is_empty);
    fields.any(|field| {
        TOTALS
            .split(',')
            .any(|word| field == word || has_gaps && field.split(' ').next() == Some(word))
    })
}
