//! The values of columns as text of a bounded length.

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};

const MAX_CELL: usize = 200;
static FORMAT: FormatOptions = FormatOptions::new().with_null("NULL").with_display_error(true);

/// The rows of some columns as text.
pub(crate) struct Cells<'a>(Vec<ArrayFormatter<'a>>);

impl<'a> Cells<'a> {
    pub fn new(columns: &'a [ArrayRef]) -> Result<Self, ArrowError> {
        let formatters = columns.iter().map(|column| ArrayFormatter::try_new(column, &FORMAT));
        formatters.collect::<Result<_, _>>().map(Self)
    }

    pub fn row(&self, row: usize) -> Vec<String> {
        self.row_within(row, MAX_CELL)
    }

    pub fn row_within(&self, row: usize, limit: usize) -> Vec<String> {
        self.0.iter().map(|column| cut(&column.value(row).to_string(), limit)).collect()
    }
}

fn cut(text: &str, limit: usize) -> String {
    match text.char_indices().nth(limit) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

/// The text of a period, in which a midnight is its day.
pub(crate) fn period_name(text: &str) -> String {
    match text.split_once("T00:00:00") {
        Some((day, zone)) if day.len() == 10 && !zone.starts_with('.') => day.to_owned(),
        _ => text.to_owned(),
    }
}

pub(crate) fn shortened(text: &str) -> String {
    cut(text, MAX_CELL)
}
