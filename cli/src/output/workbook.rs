//! An Excel workbook with one sheet. Text is written as text, and so is any number that a cell would round.

use std::fs::File;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Float64Type, Int64Type, Schema, TimeUnit};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use rust_xlsxwriter::{Format, Workbook, XlsxError};

use crate::Result;

const MAX_ROWS: u32 = 1_048_576;
/// A cell keeps so many digits of a number.
const MAX_DIGITS: usize = 15;
/// The days that a cell can show, from March 1900 to the end of 9999, and the number of 1 January 1970.
const DAYS: std::ops::Range<f64> = 61.0..2_958_466.0;
const EPOCH: f64 = 25_569.0;

pub struct Encoder {
    file: File,
    workbook: Workbook,
    rows: u32,
}

/// A column as numbers of a sheet, where it has them, with their format.
fn numbers(column: &ArrayRef) -> Result<(Vec<Option<f64>>, Format)> {
    let shown = match column.data_type() {
        DataType::Date32 | DataType::Date64 => "yyyy-mm-dd",
        // A cell has no time zone.
        DataType::Timestamp(_, None) => "yyyy-mm-dd hh:mm:ss",
        data_type if data_type.is_numeric() => {
            let doubles = cast(column, &DataType::Float64)?;
            return Ok((
                doubles
                    .as_primitive::<Float64Type>()
                    .iter()
                    .map(|number| number.filter(|number| number.is_finite()))
                    .collect(),
                Format::new(),
            ));
        }
        _ => return Ok((vec![None; column.len()], Format::new())),
    };
    let milliseconds =
        cast(&cast(column, &DataType::Timestamp(TimeUnit::Millisecond, None))?, &DataType::Int64)?;
    let day = |time: Option<i64>| {
        Some(EPOCH + time? as f64 / 86_400_000.0).filter(|day| DAYS.contains(day))
    };
    Ok((
        milliseconds.as_primitive::<Int64Type>().iter().map(day).collect(),
        Format::new().set_num_format(shown),
    ))
}

fn has_too_many_digits(text: &str) -> bool {
    text.replace(['-', '.'], "").trim_matches('0').len() > MAX_DIGITS
}

impl Encoder {
    pub fn new(file: File, schema: &Schema) -> Result<Self> {
        let mut workbook = Workbook::new();
        let sheet = workbook.add_worksheet_with_constant_memory()?.set_freeze_panes(1, 0)?;
        for (field, at) in schema.fields().iter().zip(0..) {
            let width = if field.name() == "player" {
                40
            } else {
                field.name().chars().count().clamp(12, 40) + 2
            };
            sheet.set_column_width(at, width as f64)?.write_string_with_format(
                0,
                at,
                field.name(),
                &Format::new().set_bold(),
            )?;
            if field.data_type().is_temporal() {
                sheet.set_column_width(at, 20)?;
            }
        }
        Ok(Self { file, workbook, rows: 1 })
    }

    pub fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        if self.rows as usize + batch.num_rows() > MAX_ROWS as usize {
            return Err(format!("a sheet holds {MAX_ROWS} rows, and the result has more; add TOP or LIMIT, or write .csv or .parquet").into());
        }
        let plain = |column: &ArrayRef| match column.data_type() {
            DataType::Dictionary(_, values) => cast(column, values),
            _ => Ok(column.clone()),
        };
        let (columns, options) = (
            batch.columns().iter().map(plain).collect::<Result<Vec<_>, _>>()?,
            FormatOptions::default(),
        );
        let read = |column| {
            Ok((
                numbers(column)?,
                ArrayFormatter::try_new(column, &options)?,
                column.logical_nulls(),
            ))
        };
        let (all, sheet) = (
            columns.iter().map(read).collect::<Result<Vec<_>>>()?,
            self.workbook.worksheet_from_index(0)?,
        );
        for row in 0..batch.num_rows() {
            for (at, ((numbers, format), texts, nulls)) in all.iter().enumerate() {
                let (column, text, place) =
                    (&columns[at], || texts.value(row).to_string(), at as u16);
                let is_exact = column.data_type().is_numeric() && !column.data_type().is_floating();
                let written = match (column.as_boolean_opt(), numbers[row]) {
                    _ if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) => continue,
                    (Some(flags), _) => sheet.write_boolean(self.rows, place, flags.value(row)),
                    (_, Some(number)) if !(is_exact && has_too_many_digits(&text())) => {
                        sheet.write_number_with_format(self.rows, place, number, format)
                    }
                    _ => sheet.write_string(self.rows, place, text()),
                };
                if let Err(XlsxError::MaxStringLengthExceeded) = written {
                    let name = batch.schema_ref().field(at).name();
                    return Err(format!("a cell holds 32,767 characters, and `{name}` has more in row {}; leave it out, or write .csv or .parquet", self.rows).into());
                }
                written?;
            }
            self.rows += 1;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        Ok(self.workbook.save_to_writer(&mut self.file)?)
    }
}
