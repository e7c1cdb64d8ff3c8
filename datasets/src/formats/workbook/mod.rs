//! A sheet of Excel or OpenDocument as delimited text, so that its title, header, totals and types are
//! found as those of CSV are.
//!
//! The `cells` of a sheet become `text`. Beside that, `layout` watches for the rows that are no data, such as
//! `totals`, which the tables that are `declared` can tell too.

mod cells;
mod declared;
mod layout;
mod text;
mod totals;

use std::fs::File;
use std::io::{self, BufReader};
use std::path::Path;

use calamine::{
    Dimensions, Ods, Reader, SheetType, SheetVisible, Sheets, Xls, Xlsb, Xlsx, XlsxError,
};
use cells::Sheet;
use datafusion::error::Result;
use declared::Extent;

use super::csv::CsvOptions;
use crate::file_error;
use crate::files::{TableFile, TableFiles, members, start_of};
use crate::notes::{Note, Weight, part_name};

/// A cell's row and column, from 0.
type Place = (u32, u32);
type Book = Sheets<BufReader<File>>;

fn damaged(cause: impl std::fmt::Display) -> io::Error {
    match cause.to_string() {
        text if text.contains("password") => {
            io::Error::other("the workbook is encrypted; save it without a password")
        }
        text => io::Error::other(format!("it cannot be read as a workbook: {text}")),
    }
}

fn open(path: &Path, has_limit: bool) -> io::Result<(Book, Vec<Extent>)> {
    let file = || File::open(path).map(BufReader::new);
    if !start_of(path)?.starts_with(b"PK") {
        // An encrypted workbook of today is kept in the container of the old ones.
        return match Xlsx::new(file()?) {
            Err(error @ XlsxError::Password) => Err(damaged(error)),
            _ => Ok((Sheets::Xls(Xls::new(file()?).map_err(damaged)?), Vec::new())),
        };
    }
    // The sizes that a zip states are checked by unpacking it, since the reader would not stop at them.
    let names = members(path, has_limit, declared::in_member)?;
    let has = |name: &str| names.iter().any(|member| member.0 == Path::new(name));
    let book = match () {
        () if has("content.xml") => Ods::new(file()?).map(Sheets::Ods).map_err(damaged),
        () if has("xl/workbook.bin") => Xlsb::new(file()?).map(Sheets::Xlsb).map_err(damaged),
        () => Xlsx::new(file()?).map(Sheets::Xlsx).map_err(damaged),
    };
    Ok((book?, names.into_iter().filter_map(|(_, table)| table).collect()))
}

/// The sheets that hold cells, the hidden ones last.
fn names(book: &Book) -> Vec<String> {
    let mut sheets: Vec<_> =
        book.sheets_metadata().iter().filter(|sheet| sheet.typ == SheetType::WorkSheet).collect();
    sheets.sort_by_key(|sheet| sheet.visible != SheetVisible::Visible);
    sheets.into_iter().map(|sheet| sheet.name.clone()).collect()
}

pub(super) fn sheets(path: &Path) -> io::Result<Vec<String>> {
    open(path, true).map(|(book, _)| names(&book))
}

/// As in `C5`.
fn cell_name((row, column): Place) -> String {
    let letters = std::iter::successors(Some(column), |rest| (rest / 26).checked_sub(1));
    let letters: Vec<char> = letters.map(|rest| char::from(b'A' + (rest % 26) as u8)).collect();
    format!("{}{}", letters.iter().rev().collect::<String>(), row + 1)
}

/// The sheet that a name means, or that of a declared table with the table's cells.
fn find(
    book: &mut Book,
    tables: &[Extent],
    wanted: Option<&str>,
) -> io::Result<(String, Option<Dimensions>)> {
    let (names, is_alike) = (names(book), |name: &str| {
        wanted.is_none_or(|wanted| name.to_lowercase() == wanted.to_lowercase())
    });
    if let Some(sheet) = names
        .iter()
        .find(|name| Some(&***name) == wanted)
        .or_else(|| names.iter().find(|name| is_alike(name)))
    {
        return Ok((sheet.clone(), None));
    }
    let table = declared::tables(book, tables, |name, _| is_alike(name))
        .pop()
        .map(|(_, sheet, cells)| (sheet, Some(cells)));
    table.ok_or_else(|| {
        io::Error::other(format!(
            "it has no sheet `{}`; its sheets are: {}",
            wanted.unwrap_or_default(),
            names.join(", ")
        ))
    })
}

/// Puts text in the place of one part. Gives which columns have numbers, and whether those have a decimal comma.
fn convert(
    part: &mut TableFile,
    wanted: Option<&str>,
    options: &CsvOptions,
    notes: &mut Vec<Note>,
) -> io::Result<(Vec<bool>, bool)> {
    let (mut book, tables) = open(part.local(), options.has_limit())?;
    let (name, bounds) = find(&mut book, &tables, wanted)?;
    let mut sheet =
        Sheet::read(&mut book, &name, bounds, options.decimal_comma == Some(true), Vec::new())?;
    // Merged cells are listed after all others, and text shows its decimal mark only as a whole. Either takes a second reading.
    let merged =
        if sheet.layout.has_gaps() { cells::merged_down(&mut book, &name) } else { Vec::new() };
    let has_decimal_comma = options.decimal_comma.unwrap_or(sheet.layout.has_decimal_comma());
    if !merged.is_empty() || has_decimal_comma != sheet.text.has_decimal_comma {
        sheet = Sheet::read(&mut book, &name, bounds, has_decimal_comma, merged)?;
    }
    notes.extend(sheet.notes());

    let end = sheet
        .layout
        .end()
        .checked_sub(options.footer.unwrap_or(0) as u32)
        .ok_or(io::Error::other("its footer is not that long"))?;
    let kept =
        (options.skip.unwrap_or(0) as u32).max(bounds.map_or(0, |bounds| bounds.start.0))..end;
    let totals = sheet.layout.totals(&kept, options);
    let declared = if bounds.is_none() {
        declared::tables(&mut book, &tables, |_, sheet| sheet == name)
    } else {
        Vec::new()
    };
    if declared.iter().any(|(_, _, cells)| sheet.layout.has_rows_beside(cells, &kept, &totals)) {
        let names: Vec<&str> = declared.iter().map(|table| &*table.0).collect();
        let text = format!(
            "cells outside its declared table are read as data; to read one table, put its name after the `#`: {}",
            names.join(", ")
        );
        notes.push(Weight::Doubt.note(text));
    }
    notes.extend(sheet.layout.notes(&kept, &totals, options));
    part.copy = Some(
        sheet.text.write(kept, if options.skips_totals == Some(true) { &totals } else { &[] })?,
    );
    Ok((sheet.text.numbers, has_decimal_comma))
}

/// Puts text in the place of each part, and gives the options to read that with.
pub(super) fn as_csv(
    parts: &mut TableFiles,
    options: &CsvOptions,
    notes: &mut Vec<Note>,
) -> Result<CsvOptions> {
    let (mut numbers, mut options) = (Vec::new(), options.clone());
    for part in &mut parts.all {
        let mut of_part = Vec::new();
        let converted = convert(part, parts.inside.as_deref(), &options, &mut of_part);
        let (has_numbers, has_decimal_comma) =
            converted.map_err(|error| file_error(&part.path, error))?;
        notes.extend(
            of_part
                .into_iter()
                .map(|note| Note { part: part_name(&part.path, &parts.origin), ..note }),
        );
        numbers.push(has_numbers);
        // All parts are written with one decimal mark.
        options.decimal_comma = Some(has_decimal_comma);
    }
    Ok(options.for_sheets(numbers, options.decimal_comma == Some(true)))
}
