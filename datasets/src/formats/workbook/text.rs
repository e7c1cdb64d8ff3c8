//! A sheet's cells as lines of delimited text.

use std::io::{self, BufWriter, Write};

use calamine::DataRef;
use chrono::{Duration, NaiveTime};
use tempfile::{NamedTempFile, TempPath};

use super::{Place, cell_name, damaged};
use crate::notes::{Note, Weight};

/// Of a sheet's rows that have a value, times the columns from the first to the last that has one.
const MAX_CELLS: usize = 100_000_000;

/// A sheet's cells, as they come row by row.
#[derive(Default)]
pub(super) struct Text {
    pub has_decimal_comma: bool,
    /// The rows' fields from their first to their last.
    bytes: Vec<u8>,
    rows: Vec<SheetRow>,
    /// Whether each column has a number.
    pub numbers: Vec<bool>,
    /// The cells that have an error, and the formulas that have no stored value: how many, and the first.
    faults: [(usize, String); 2],
}

struct SheetRow {
    number: u32,
    columns: [u32; 2],
    start: usize,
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
    pub fn fault(&mut self, kind: usize, example: impl FnOnce() -> String) {
        let (count, first) = &mut self.faults[kind];
        *count += 1;
        if *count == 1 {
            *first = example();
        }
    }

    pub fn add(&mut self, place @ (number, column): Place, value: &DataRef) -> io::Result<()> {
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

    /// A file in which each row has all columns that any has, and an empty row is an empty line. It has the `kept` rows, but for
    /// those that are `left_out`.
    pub fn write(&mut self, kept: std::ops::Range<u32>, left_out: &[u32]) -> io::Result<TempPath> {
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
        let (mut file, mut next, tabs) = (
            BufWriter::with_capacity(1 << 16, NamedTempFile::new()?),
            kept.start,
            vec![b'\t'; right],
        );
        let ends = self.rows.iter().skip(1).map(|row| row.start).chain([self.bytes.len()]);
        for (SheetRow { number, columns: [first, last], start }, end) in self.rows.iter().zip(ends)
        {
            if !kept.contains(number) || left_out.binary_search(number).is_ok() {
                next = next.max(number + 1);
                continue;
            }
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

    pub fn notes(&self) -> impl Iterator<Item = Note> {
        let whats = ["an error", "a formula that was never calculated"];
        self.faults.iter().zip(whats).filter(|fault| fault.0.0 > 0).map(|((count, first), what)| {
            Weight::Doubt.note(match count {
                1 => format!("a cell with {what} is NULL: {first}"),
                _ => format!("{count} cells with {what} are NULL, the first being {first}"),
            })
        })
    }
}
