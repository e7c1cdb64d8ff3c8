//! Delimited text as a table.
//!
//! A file's header and delimiter are found (`layout`), and one pass (`survey`) cuts it into chunks of
//! whole rows, and gathers from each `cell` the `evidence` by which to `judge` its column's `kind`. Scans
//! then read the chunks in parallel (`table`). Every guess is noted, and has an option (`options`).
//! Two versions of a table are judged `alike`, and so are the `texts` of another format.

mod alike;
mod cell;
mod columns;
mod evidence;
mod judge;
mod kind;
mod layout;
mod options;
mod pieces;
mod records;
mod spellings;
mod survey;
mod table;
mod texts;
mod written;

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

pub use alike::{Alike, read_alike};
use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::error::Result;
use evidence::Evidence;
use judge::{Findings, Judge};
use kind::{Choice, ColumnType};
pub(super) use layout::TOTALS;
use layout::{EMPTY, Layout};
pub use options::CsvOptions;
pub use pieces::CsvPiece;
pub(crate) use spellings::is_placeholder;
use survey::{Block, Fault, Survey};
pub(crate) use table::CsvTable;
use table::{Chunk, Text};
pub(crate) use texts::Texts;
pub use written::{Reading, as_written, respelled, typed};

use super::Selection;
use super::union::Union;
use crate::file_error;
use crate::files::remote::is_remote;
use crate::files::{Format, Source, TableFile, TableFiles, delimiter};
use crate::notes::{Note, Weight, distinct_names, part_name};

/// The most numbers of a column among which two spellings of one are looked for.
const MAX_SPELLINGS: usize = 100_000;

/// A file after the first pass.
struct Surveyed {
    source: Source,
    layout: Layout,
    blocks: Vec<Block>,
    notes: Vec<Note>,
}

/// A fault can show that the encoding or the escape is another than the usual one.
fn survey(part: &TableFile, options: &CsvOptions, threads: usize) -> io::Result<Surveyed> {
    let (source, mut notes) =
        (Source::open(part, options.encoding, options.has_limit())?, Vec::new());
    let layout = Layout::find(&source, delimiter(&part.path), options, &mut notes)?;
    let again = |options: CsvOptions, note: String| {
        let mut found = survey(part, &options, threads)?;
        found.notes.push(Weight::Guess.note(note));
        Ok(found)
    };
    match (Survey { source: &source, layout: &layout, options }).blocks(threads) {
        Ok(blocks) => Ok(Surveyed { source, layout, blocks, notes }),
        Err(Fault::Io(error)) => Err(error),
        Err(Fault::Row(offset, cause)) => {
            let near = source.read(offset.saturating_sub(1 << 16)..offset + (1 << 16))?;
            let has_escape =
                options.backslashes.is_none() && memchr::memmem::find(&near, b"\\\"").is_some();
            let note = "a backslash was read as the escape of a quote (CSV option escape=quote)";
            let escaped = has_escape.then(|| {
                again(CsvOptions { backslashes: Some(true), ..options.clone() }, note.into())
            });
            escaped.and_then(io::Result::ok).ok_or_else(|| source.error_at(offset, &cause))
        }
        Err(Fault::Encoding(offset)) => {
            let Some(encoding) =
                source.guess_encoding(offset)?.filter(|_| options.encoding.is_none())
            else {
                return Err(
                    source.error_at(offset, "the text is not UTF-8; set the CSV option encoding=…")
                );
            };
            let note = format!(
                "it is not UTF-8, and was read as {} (CSV option encoding=…)",
                encoding.name()
            );
            again(CsvOptions { encoding: Some(encoding), ..options.clone() }, note)
        }
    }
}

impl Surveyed {
    /// Each column's own name. A separator at the end of every line makes no column.
    fn names(&mut self, options: &CsvOptions) -> Vec<String> {
        let mut names = self.layout.names.clone();
        let is_empty = |at: usize| {
            self.blocks
                .iter()
                .all(|block| block.columns[at].first.is_none() && block.columns[at].words == 0)
        };
        while options.header != Some(false)
            && names.len() > 1
            && names[names.len() - 1].is_empty()
            && is_empty(names.len() - 1)
        {
            names.pop();
        }
        let named = |(at, name): (usize, String)| {
            if name.is_empty() { format!("column_{}", at + 1) } else { name }
        };
        distinct_names(
            names.into_iter().enumerate().map(named).collect(),
            Weight::Guess,
            &mut self.notes,
        )
    }
}

pub(crate) fn open(
    parts: &TableFiles,
    options: &CsvOptions,
    threads: usize,
    notes: &mut Vec<Note>,
) -> Result<CsvTable> {
    let (mut files, mut headers) = (Vec::new(), Vec::new());
    for (number, part) in parts.all.iter().enumerate() {
        let is_needed = files.is_empty() && number + 1 == parts.all.len();
        match survey(part, options, threads) {
            Err(error) if error.to_string() == EMPTY && !is_needed => headers.push(Vec::new()),
            found => {
                let mut file = found.map_err(|error| file_error(&part.path, error))?;
                headers.push(file.names(options));
                files.push((number, file));
            }
        }
    }
    let headers: Vec<Vec<&str>> =
        headers.iter().map(|header| header.iter().map(String::as_str).collect()).collect();
    let union = Union::of(parts, &headers, notes)?;
    let (first, delimiter) = (files[0].0, files[0].1.layout.syntax.delimiter);
    let (mut columns, mut chunks, mut before) =
        (vec![Evidence::default(); union.names.len()], Vec::new(), 0);
    for (number, Surveyed { source, layout, blocks, notes: mut own_notes }) in files {
        let (places, start) = (&union.places[number], before);
        if number != first
            && !places.iter().zip(&union.places[first]).any(|(a, b)| a.and(*b).is_some())
        {
            let (ours, theirs) = (headers[number].join(", "), headers[first].join(", "));
            return Err(file_error(
                &source.path,
                format!("its columns ({ours}) are not the first file's ({theirs})"),
            ));
        }
        let (syntax, width, mut swallower) = (layout.syntax, layout.names.len(), None);
        let text = Arc::new(Text { source, syntax, width, places: places.clone(), number });
        for mut block in blocks {
            for (all, at) in
                columns.iter_mut().zip(places).filter_map(|(all, at)| Some((all, (*at)?)))
            {
                all.merge(std::mem::take(&mut block.columns[at]), number, before - start);
            }
            swallower = swallower.or(block.swallower.map(|row| before - start + row));
            chunks.extend((block.rows > 0).then(|| Chunk {
                text: Arc::clone(&text),
                bytes: block.bytes,
                before,
                rows: block.rows,
            }));
            before += block.rows;
        }
        own_notes.extend(swallower.filter(|_| options.quotes.is_none()).map(|row| {
            Weight::Doubt.note(format!("the quotes in row {row} join lines that each look like a row (CSV option quotes=false or quotes=true)"))
        }));
        let part = part_name(&text.source.path, &parts.origin);
        notes.extend(own_notes.into_iter().map(|note| Note { part: part.clone(), ..note }));
    }

    let schema = |kinds: &[ColumnType]| {
        let fields = union
            .names
            .iter()
            .zip(kinds)
            .map(|(name, kind)| Field::new(name, kind.data_type(), true));
        union.schema(&Schema::new(fields.collect::<Vec<_>>()))
    };
    let (mut kinds, mut choices) = (vec![ColumnType::Text; columns.len()], Vec::new());
    let texts = CsvTable {
        schema: schema(&kinds),
        kinds: kinds.clone().into(),
        choices: Arc::default(),
        typed: None,
        findings: None,
        nulls: options.nulls.clone().map(Arc::from),
        partitions: union.partitions.clone().into(),
        chunks: chunks.into(),
        is_private: parts.format == Format::Workbook
            || parts.all.iter().any(|part| part.copy.is_some() && !is_remote(&part.path)),
    };
    let part_names: Vec<_> =
        parts.all.iter().map(|part| part_name(&part.path, &parts.origin)).collect();
    let judge = Judge { all: &columns, parts: &part_names, delimiter, options };
    for (at, (name, column)) in union.names.iter().zip(&columns).enumerate() {
        let (kind, mut choice) = judge.column(name, column, || twins(&texts, at), notes);
        // Digits that a sheet has as text may well be codes.
        let mut sheets = options.numbers.iter().zip(&union.places);
        let was_text = !options.numbers.is_empty()
            && sheets
                .all(|(sheet, places)| places[at].is_none_or(|at| sheet.get(at) != Some(&true)));
        if was_text && choice == Choice::Never && kind.data_type().is_numeric() {
            choice = Choice::ByDefault;
        }
        kinds[at] = if choice == Choice::ByDefault { ColumnType::Text } else { kind };
        choices.extend((choice != Choice::Never).then_some((at, kind, choice)));
    }
    let findings = Findings {
        origin: crate::shown(&parts.origin),
        columns,
        delimiter,
        options: options.clone(),
    };
    Ok(CsvTable {
        schema: schema(&kinds),
        kinds: kinds.into(),
        choices: choices.into(),
        findings: Some(findings.into()),
        ..texts
    })
}

/// Two cells of a column that differ only in the zeros after their last place, as `1.1` and `1.10` do.
fn twins(texts: &CsvTable, at: usize) -> Option<[String; 2]> {
    let selection =
        Selection::new(&texts.schema, texts.schema.fields().len(), Some(&vec![at])).ok()?;
    let mut seen: HashMap<String, String> = HashMap::new();
    for chunk in texts.chunks.iter() {
        let batch = texts.read(chunk, &selection).ok().filter(|_| seen.len() < MAX_SPELLINGS)?;
        for cell in batch.column(0).as_string::<i32>().iter().flatten().map(str::trim) {
            let short = cell.trim_end_matches('0');
            if cell.contains('.') && !short.ends_with('.') {
                let first = seen.entry(short.into()).or_insert_with(|| cell.into());
                if first != cell {
                    return Some([first.clone(), cell.into()]);
                }
            }
        }
    }
    None
}
