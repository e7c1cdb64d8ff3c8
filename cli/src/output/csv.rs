//! CSV in which users' text stays text when a spreadsheet opens it.

use std::borrow::Cow;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StringArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::csv::WriterBuilder;
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};

use crate::{Result, note};

pub struct Encoder {
    verbatim: bool,
    needs_header: bool,
    guarded: usize,
}

fn is_formula(text: &str, column: &str) -> bool {
    let is_number = |text: &str| text.parse::<f64>().is_ok_and(f64::is_finite);
    let is_fraction = || {
        text.strip_prefix('-')
            .is_some_and(|rest| rest.bytes().all(|b| b.is_ascii_digit() || b == b'/'))
    };
    text.starts_with(['=', '+', '-', '@', '\t', '\r'])
        && !is_number(text)
        && !(matches!(column, "fraction" | "expected_fraction") && is_fraction())
}

impl Encoder {
    pub fn new(verbatim: bool) -> Self {
        Self { verbatim, needs_header: true, guarded: 0 }
    }

    pub fn encode(&mut self, batch: &RecordBatch) -> Result<Vec<u8>> {
        let mut columns = Vec::new();
        for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
            let name =
                if self.needs_header { self.guard(field.name(), "") } else { field.name().into() };
            columns.push((name, self.column(field.name(), column)?));
        }
        let mut writer = WriterBuilder::new()
            .with_header(std::mem::take(&mut self.needs_header))
            .build(Vec::new());
        writer.write(&RecordBatch::try_from_iter(columns)?)?;
        Ok(writer.into_inner())
    }

    fn column(&mut self, name: &str, column: &ArrayRef) -> Result<ArrayRef> {
        Ok(match column.data_type() {
            DataType::Dictionary(_, values) => self.column(name, &cast(column, values)?)?,
            nested if nested.is_nested() => {
                let formatter = ArrayFormatter::try_new(column, &FormatOptions::default())?;
                let texts = (0..column.len())
                    .map(|row| column.is_valid(row).then(|| formatter.value(row).to_string()));
                Arc::new(StringArray::from_iter(texts))
            }
            text if text.is_string() && !self.verbatim => {
                let texts = cast(column, &DataType::Utf8View)?;
                if !texts.as_string_view().iter().flatten().any(|text| is_formula(text, name)) {
                    return Ok(Arc::clone(column));
                }
                Arc::new(StringArray::from_iter(
                    texts.as_string_view().iter().map(|text| Some(self.guard(text?, name))),
                ))
            }
            _ => Arc::clone(column),
        })
    }

    fn guard<'a>(&mut self, text: &'a str, column: &str) -> Cow<'a, str> {
        if self.verbatim || !is_formula(text, column) {
            return text.into();
        }
        self.guarded += 1;
        format!("'{text}").into()
    }

    pub fn report(&self) {
        if self.guarded > 0 {
            let count = self.guarded;
            note(
                "warning",
                format!(
                    "text that a spreadsheet would run as a formula got a leading ' ({count} in all); --verbatim turns that off"
                ),
            );
        }
    }
}
