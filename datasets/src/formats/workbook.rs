//! A sheet of Excel or OpenDocument as delimited text, so that its title, header, totals and types are
//! found as those of CSV are.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Write};
use std::path::Path;

use calamine::{
    Data, DataRef, Ods, Reader, SheetType, SheetVisible, Sheets, Xls, Xlsb, Xlsx, XlsxError,
};
use chrono::{Duration, NaiveTime};
use datafusion::error::Result;
use tempfile::{NamedTempFile, TempPath};

use super::csv::CsvOptions;
use crate::file_error;
use crate::files::{TableFiles, members, start_of};
use crate::notes::{Note, Weight, part_name};

/// Of a sheet's rows that have a value, times the columns from the first to the last that has one.
const MAX_CELLS: usize = 100_000_000;

type Book = Sheets<BufReader<File>>;

fn damaged(cause: impl std::fmt::Display) -> io::Error {
    match cause.to_string() {
        text if text.contains("password") => {
            io::Error::other("the workbook is encrypted; save it without a password")
        }
        text => io::Error::other(format!("it cannot be read as a workbook: {text}")),
    }
}

fn open(path: &Path, has_limit: bool) -> io::Result<Book> {
    let file = || File::open(path).map(BufReader::new);
    if !start_of(path)?.starts_with(b"PK") {
        // An encrypted workbook of today is kept in the container of the old ones.
        return match Xlsx::new(file()?) {
            Err(error @ XlsxError::Password) => Err(damaged(error)),
            _ => Xls::new(file()?).map(Sheets::Xls).map_err(damaged),
        };
    }
    // The sizes that a zip states are checked by unpacking it, since the reader would not stop at them.
    let names = members(path, has_limit, |member| io::copy(member, &mut io::sink()))?;
    let has = |name: &str| names.iter().any(|member| member.0 == Path::new(name));
    match () {
        () if has("content.xml") => Ods::new(file()?).map(Sheets::Ods).map_err(damaged),
        () if has("xl/workbook.bin") => Xlsb::new(file()?).map(Sheets::Xlsb).map_err(damaged),
        () => Xlsx::new(file()?).map(Sheets::Xlsx).map_err(damaged),
    }
}

/// The sheets that hold cells, the hidden ones last.
fn names(book: &Book) -> Vec<String> {
    let mut sheets: Vec<_> =
        book.sheets_metadata().iter().filter(|sheet| sheet.typ == SheetType::WorkSheet).collect();
    sheets.sort_by_key(|sheet| sheet.visible != SheetVisible::Visible);
    sheets.into_iter().map(|sheet| sheet.name.clone()).collect()
}

pub(super) fn sheets(path: &Path) -> io::Result<Vec<String>> {
    open(path, true).map(|book| names(&book))
}

/// A sheet's cells, as they come row by row.
#[derive(Default)]
struct Text {
    has_decimal_comma: bool,
    /// The rows' fields from their first to their last.
    bytes: Vec<u8>,
    rows: Vec<SheetRow>,
    /// Whether each column has a number.
    numbers: Vec<bool>,
    /// The cells that have an error, and the formulas that have no stored value: how many, and the first.
    faults: [(usize, String); 2],
}

struct SheetRow {
    number: u32,
    columns: [u32; 2],
    start: usize,
}

/// As in `C5`.
fn cell_name((row, column): (u32, u32)) -> String {
    let letters = std::iter::successors(Some(column), |rest| (rest / 26).checked_sub(1));
    let letters: Vec<char> = letters.map(|rest| char::from(b'A' + (rest % 26) as u8)).collect();
    format!("{}{}", letters.iter().rev().collect::<String>(), row + 1)
}

/// A time of day, or a span of time that may be longer.
fn clock(span: Duration) -> String {
    let (sign, all) =
        (if span < Duration::zero() { "-" } else { "" }, span.num_milliseconds().abs());
    let places = if all % 1000 == 0 { String::new() } else { format!(".{:03}", all % 1000) };
    format!("{sign}{:02}:{:02}:{:02}{places}", all / 3_600_000, all / 60_000 % 60, all / 1000 % 60)
}

/// Of one that is written like `PT13H05M00S`.
fn span(text: &str) -> Option<Duration> {
    let parts = text.strip_prefix("PT")?.split_inclusive(['H', 'M', 'S']);
    let seconds = parts.map(|part| {
        let (number, unit) = part.split_at_checked(part.len() - 1)?;
        Some(number.parse::<f64>().ok()? * 60f64.powi("SMH".find(unit)? as i32))
    });
    Duration::try_milliseconds((seconds.sum::<Option<f64>>()? * 1e3).round() as i64)
}

impl Text {
    fn fault(&mut self, kind: usize, example: impl FnOnce() -> String) {
        let (count, first) = &mut self.faults[kind];
        *count += 1;
        if *count == 1 {
            *first = example();
        }
    }

    fn add(&mut self, place @ (number, column): (u32, u32), value: &DataRef) -> io::Result<()> {
        if matches!(value, DataRef::Empty)
            || matches!(value, DataRef::String(text) if text.is_empty())
            || *value == DataRef::SharedString("")
        {
            return Ok(());
        }
        match self.rows.last_mut() {
            Some(row) if (number, column) <= (row.number, row.columns[1]) => {
                return Err(damaged(format!("the cell {} is out of order", cell_name(place))));
            }
            Some(row) if row.number == number => {
                let last = std::mem::replace(&mut row.columns[1], column);
                self.bytes.resize(self.bytes.len() + (column - last) as usize, b'\t');
            }
            _ => self.rows.push(SheetRow { number, columns: [column; 2], start: self.bytes.len() }),
        }
        self.numbers.resize(self.numbers.len().max(column as usize + 1), false);
        self.numbers[column as usize] |= matches!(value, DataRef::Int(_) | DataRef::Float(_));
        let (start, bytes) = (self.bytes.len(), &mut self.bytes);
        let quoted = |bytes: &mut Vec<u8>, text: &str| match text.contains('"') {
            true => write!(bytes, "\"{}\"", text.replace('"', "\"\"")),
            false => {
                [b"\"", text.as_bytes(), b"\""].iter().try_for_each(|part| bytes.write_all(part))
            }
        };
        match value {
            DataRef::Int(integer) => write!(bytes, "{integer}")?,
            DataRef::Float(float) => {
                match float.abs() {
                    size if size < 1e15 && float.fract() == 0.0 => {
                        write!(bytes, "{}", *float as i64)?
                    }
                    1e-9..1e15 => write!(bytes, "{float}")?,
                    _ => write!(bytes, "{float:e}")?,
                }
                bytes[start..]
                    .iter_mut()
                    .filter(|byte| self.has_decimal_comma && **byte == b'.')
                    .for_each(|byte| *byte = b',');
            }
            DataRef::String(text) => quoted(bytes, text)?,
            DataRef::SharedString(text) => quoted(bytes, text)?,
            DataRef::Bool(truth) => write!(bytes, "{truth}")?,
            DataRef::DateTime(time) => match (time.as_datetime(), time.as_duration()) {
                (_, Some(span)) if time.is_duration() || (0.0..1.0).contains(&time.as_f64()) => {
                    bytes.extend(clock(span).bytes())
                }
                (Some(time), _) if time.time() == NaiveTime::MIN => {
                    write!(bytes, "{}", time.date())?
                }
                (Some(time), _) => write!(bytes, "{time}")?,
                _ => self.fault(0, || format!("no date in {}", cell_name(place))),
            },
            DataRef::DateTimeIso(text) => quoted(bytes, text)?,
            DataRef::DurationIso(text) => quoted(bytes, &span(text).map_or(text.clone(), clock))?,
            DataRef::Error(error) => self.fault(0, || format!("{error} in {}", cell_name(place))),
            DataRef::Empty => {}
        }
        Ok(())
    }

    fn read(&mut self, book: &mut Book, sheet: &str) -> io::Result<()> {
        if let Sheets::Xlsx(book) = book {
            let mut cells = book.worksheet_cells_reader(sheet).map_err(damaged)?;
            while let Some(cell) = cells.next_cell_with_formula_metadata().map_err(damaged)? {
                if cell.formula.is_some() && cell.value == DataRef::Empty {
                    self.fault(1, || cell_name(cell.pos));
                }
                self.add(cell.pos, &cell.value)?;
            }
            return Ok(());
        }
        let cells = book.worksheet_range(sheet).map_err(damaged)?;
        let (top, left) = cells.start().unwrap_or_default();
        let formulas = book.worksheet_formula(sheet).unwrap_or_default();
        for (row, column, value) in cells.used_cells() {
            let place = (top + row as u32, left + column as u32);
            let is_computed = formulas.get_value(place).is_some_and(|formula| !formula.is_empty());
            self.add(
                place,
                &match value {
                    // OpenDocument stores an error as its text.
                    Data::String(text)
                        if is_computed
                            && (text.starts_with("Err:")
                                || text.starts_with('#') && text.ends_with(['!', '?', 'A'])) =>
                    {
                        DataRef::Error(text.parse().unwrap_or(calamine::CellErrorType::Value))
                    }
                    Data::Int(integer) => DataRef::Int(*integer),
                    Data::Float(float) => DataRef::Float(*float),
                    Data::String(text) => DataRef::SharedString(text),
                    Data::Bool(truth) => DataRef::Bool(*truth),
                    Data::DateTime(time) => DataRef::DateTime(*time),
                    Data::DateTimeIso(text) => DataRef::DateTimeIso(text.clone()),
                    Data::DurationIso(text) => DataRef::DurationIso(text.clone()),
                    Data::Error(error) => DataRef::Error(error.clone()),
                    Data::Empty => DataRef::Empty,
                },
            )?;
        }
        Ok(())
    }

    /// A file in which each row has all columns that any has, and an empty row is an empty line.
    fn write(&mut self) -> io::Result<TempPath> {
        let left = self
            .rows
            .iter()
            .map(|row| row.columns[0] as usize)
            .min()
            .ok_or(io::Error::other("the sheet is empty"))?;
        let right = self.numbers.len() - 1;
        if self.rows.len() * (right - left + 1) > MAX_CELLS {
            return Err(io::Error::other(format!(
                "the sheet spans more than the limit of {MAX_CELLS} cells"
            )));
        }
        let (mut file, mut next, tabs) =
            (BufWriter::with_capacity(1 << 16, NamedTempFile::new()?), 0, vec![b'\t'; right]);
        let ends = self.rows.iter().skip(1).map(|row| row.start).chain([self.bytes.len()]);
        for (SheetRow { number, columns: [first, last], start }, end) in self.rows.iter().zip(ends)
        {
            file.write_all(
                &b"\n".repeat((number - std::mem::replace(&mut next, number + 1)) as usize),
            )?;
            let parts = [
                &tabs[left..*first as usize],
                &self.bytes[*start..end],
                &tabs[*last as usize..],
                b"\n",
            ];
            parts.iter().try_for_each(|part| file.write_all(part))?;
        }
        self.numbers.drain(..left);
        Ok(file.into_inner().map_err(io::IntoInnerError::into_error)?.into_temp_path())
    }

    fn notes(&self) -> impl Iterator<Item = Note> {
        let whats = ["an error", "a formula that was never calculated"];
        self.faults.iter().zip(whats).filter(|fault| fault.0.0 > 0).map(|((count, first), what)| {
            Weight::Doubt.note(match count {
                1 => format!("a cell with {what} is NULL: {first}"),
                _ => format!("{count} cells with {what} are NULL, the first being {first}"),
            })
        })
    }
}

/// Puts text in the place of each part, and gives the options to read that with.
pub(super) fn as_csv(
    parts: &mut TableFiles,
    options: &CsvOptions,
    notes: &mut Vec<Note>,
) -> Result<CsvOptions> {
    let mut numbers = Vec::new();
    for part in &mut parts.all {
        let mut text = Text { has_decimal_comma: options.has_decimal_comma(), ..Text::default() };
        let mut convert = || {
            let mut book = open(part.local(), options.has_limit())?;
            let (names, wanted) = (names(&book), parts.inside.as_deref());
            let loose = || {
                names.iter().find(|name| {
                    wanted.is_none_or(|wanted| name.to_lowercase() == wanted.to_lowercase())
                })
            };
            let Some(sheet) = names.iter().find(|name| Some(&***name) == wanted).or_else(loose)
            else {
                let cause = format!(
                    "it has no sheet `{}`; its sheets are: {}",
                    wanted.unwrap_or_default(),
                    names.join(", ")
                );
                return Err(io::Error::other(cause));
            };
            text.read(&mut book, sheet)?;
            text.write()
        };
        part.copy = Some(convert().map_err(|error| file_error(&part.path, error))?);
        notes.extend(
            text.notes().map(|note| Note { part: part_name(&part.path, &parts.origin), ..note }),
        );
        numbers.push(text.numbers);
    }
    Ok(options.for_sheets(numbers))
}
