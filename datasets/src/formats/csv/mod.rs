//! Delimited text as a table.
//!
//! Each file becomes UTF-8 (`source`), its header and delimiter are found (`layout`), and one pass
//! (`survey`) settles the columns' types (`kind`) and cuts it into chunks of whole rows. Scans then
//! read the chunks in parallel (`table`). Every guess is noted, and has an option (`options`).

mod columns;
mod kind;
mod layout;
mod options;
mod pieces;
mod records;
mod source;
mod spellings;
mod survey;
mod table;

use std::collections::HashSet;
use std::io;
use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::error::Result;
use tempfile::TempPath;

pub use options::CsvOptions;
pub use pieces::Piece;
pub(crate) use table::CsvTable;

use crate::file_error;
use crate::files::{Files, Version};
use kind::{Evidence, Kind};
use layout::Layout;
use source::Source;
use survey::{Block, Fault, Survey};
use table::{Chunk, Text};

fn survey(
    path: &Path,
    copy: Option<(&Path, Version)>,
    delimiter: u8,
    options: &CsvOptions,
    threads: usize,
    notes: &mut Vec<String>,
) -> io::Result<(Source, Layout, Vec<Block>)> {
    let (source, mut own_notes) = (Source::open(path, copy, options.encoding)?, Vec::new());
    let layout = Layout::find(&source, delimiter, options, &mut own_notes)?;
    match (Survey { source: &source, layout: &layout, options }).blocks(threads) {
        Ok(blocks) => {
            notes.extend(own_notes);
            Ok((source, layout, blocks))
        }
        Err(Fault::Io(error)) => Err(error),
        Err(Fault::Row(offset, cause)) => Err(source.error_at(offset, &cause)),
        Err(Fault::Encoding(offset)) => {
            match source.guess_encoding(offset)?.filter(|_| options.encoding.is_none()) {
                Some(encoding) => {
                    notes.push(format!(
                        "it is not UTF-8, and was read as {} (CSV option encoding=…)",
                        encoding.name()
                    ));
                    survey(
                        path,
                        copy,
                        delimiter,
                        &CsvOptions { encoding: Some(encoding), ..options.clone() },
                        threads,
                        notes,
                    )
                }
                None => {
                    Err(source
                        .error_at(offset, "the text is not UTF-8; set the CSV option encoding=…"))
                }
            }
        }
    }
}

/// The table in `files`, or if they are remote in their `copies`. What was guessed is added to `notes`.
pub(crate) fn open(
    files: &Files,
    copies: &[TempPath],
    delimiter: u8,
    options: &CsvOptions,
    threads: usize,
    notes: &mut Vec<String>,
) -> Result<CsvTable> {
    let (mut names, mut columns) = (Vec::<String>::new(), Vec::<Evidence>::new());
    let (mut chunks, mut before, mut found) = (Vec::new(), 0, delimiter);
    for (number, path) in files.paths.iter().enumerate() {
        let mut own_notes = Vec::new();
        let copy = copies.get(number).map(|copy| (&**copy, files.versions[number]));
        let surveyed = survey(path, copy, delimiter, options, threads, &mut own_notes);
        let (source, layout, blocks) = surveyed.map_err(|error| file_error(path, error))?;
        notes.extend(own_notes.iter().map(|note| format!("{}: {note}", path.display())));
        if number == 0 {
            (names, found) = (layout.names.clone(), layout.syntax.delimiter);
            columns.resize(names.len(), Evidence::default());
        } else if !names
            .iter()
            .map(|name| name.to_lowercase())
            .eq(layout.names.iter().map(|name| name.to_lowercase()))
        {
            let (own, first) = (layout.names.join(", "), names.join(", "));
            return Err(file_error(
                path,
                format!("its columns ({own}) are not the first file's ({first})"),
            ));
        }
        let text = Arc::new(Text { source, syntax: layout.syntax, width: names.len(), number });
        for block in blocks {
            columns.iter_mut().zip(block.columns).for_each(|(all, own)| all.merge(own));
            chunks.extend((block.rows > 0).then(|| Chunk {
                text: Arc::clone(&text),
                bytes: block.bytes,
                before,
                rows: block.rows,
            }));
            before += block.rows;
        }
    }

    // A separator at the end of every line makes no column.
    while options.header != Some(false)
        && names.len() > 1
        && names[names.len() - 1].is_empty()
        && columns[names.len() - 1].is_empty
    {
        names.pop();
    }
    let (mut fields, mut kinds, mut own_notes, mut seen) =
        (Vec::new(), Vec::new(), Vec::new(), HashSet::new());
    for (at, (name, column)) in names.into_iter().zip(&columns).enumerate() {
        let name = if name.is_empty() { format!("column_{}", at + 1) } else { name };
        if !seen.insert(name.clone()) {
            return Err(file_error(&files.origin, format!("the header has `{name}` twice")));
        }
        let kind = column
            .kind(&name, &columns, found, options, &mut own_notes)
            .map_err(|cause| file_error(&files.origin, cause))?;
        if kind == Kind::Text && column.has_null_word {
            own_notes.push(format!("`{name}` has words such as NULL or N/A, which were read as NULL (CSV option null=…)"));
        }
        fields.push(Field::new(name, kind.data_type(), true));
        kinds.push(kind);
    }
    notes.extend(own_notes.iter().map(|note| format!("{}: {note}", files.origin.display())));
    let partitions = files.partitions(&Schema::new(fields.clone()))?;
    fields.extend(partitions.iter().map(|column| column.field.clone()));
    let (schema, nulls) = (Arc::new(Schema::new(fields)), options.nulls.clone().map(Arc::from));
    Ok(CsvTable {
        schema,
        kinds: kinds.into(),
        nulls,
        partitions: partitions.into(),
        chunks: chunks.into(),
    })
}
