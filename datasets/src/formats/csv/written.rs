//! Columns that a statement can have as values or as they are written, such as `$1,200.50`.
//!
//! A statement scans the table [`as_written`], and applies a [`Reading`] to those that it wants as
//! values. So two views that choose differently still read the same rows of the same table.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::catalog::TableProvider;
use datafusion::common::exec_err;
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

use super::kind::{Choice, ColumnType};
use super::spellings::{self, Order};
use super::{CsvTable, columns};
use crate::notes::quoted;

/// The way from a column's cells to its values.
#[derive(Debug, Clone, Copy)]
pub struct Reading {
    pub(super) kind: ColumnType,
    /// Whether the cells are more likely codes than numbers.
    pub prefers_text: bool,
    /// Whether the column has no value at all.
    pub is_empty: bool,
    /// Whether the cells are times that a cast reads, and that sort as they are.
    pub works_as_text: bool,
    /// If the table has the values and not the cells: the format that writes those times as they were.
    pub format: Option<&'static str>,
}

impl Reading {
    pub(super) fn new(kind: ColumnType, choice: Choice) -> Self {
        Self {
            kind,
            prefers_text: choice == Choice::ByDefault,
            is_empty: choice == Choice::Empty,
            works_as_text: false,
            format: None,
        }
    }

    /// For dates, or for times if they have a clock, that were all written in one format of ISO 8601.
    pub(crate) fn of_format(format: &'static str, has_clock: bool) -> Self {
        let kind = if has_clock { ColumnType::Timestamp } else { ColumnType::Date };
        let reading = Self::new(kind(Order::Month), Choice::OnDemand);
        Self { works_as_text: true, format: Some(format), ..reading }
    }

    /// The same cells as timestamps.
    pub fn as_times(self) -> Self {
        Self { kind: ColumnType::Timestamp(Order::Month), ..self }
    }

    /// Whether its numbers have a decimal comma.
    pub fn has_comma(self) -> bool {
        matches!(
            self.kind,
            ColumnType::Integer(true) | ColumnType::Double(true) | ColumnType::Decimal(true, _)
        )
    }
    /// The reading whose function has this name.
    pub fn named(name: &str) -> Option<Self> {
        name.starts_with("read_").then_some(())?;
        let numbers = [false, true].into_iter().flat_map(|comma| {
            (0..=18)
                .map(move |places| ColumnType::Decimal(comma, places))
                .chain([ColumnType::Integer(comma), ColumnType::Double(comma)])
        });
        let dates = Order::ALL.into_iter().flat_map(|order| {
            [ColumnType::Date(order), ColumnType::Timestamp(order), ColumnType::Instant(order)]
        });
        let mut all = numbers
            .chain(dates)
            .chain([ColumnType::Time, ColumnType::Duration])
            .map(|kind| Self::new(kind, Choice::OnDemand));
        all.find(|candidate| candidate.name() == name)
    }

    fn name(self) -> String {
        let kind = format!("{:?}", self.kind)
            .to_lowercase()
            .replace("false", "point")
            .replace("true", "comma");
        format!("read_{}", kind.replace(['(', ','], "_").replace([' ', ')'], ""))
    }

    /// The type of the values.
    pub fn data_type(self) -> DataType {
        self.kind.data_type()
    }

    /// Whether a text is written as the cells are.
    pub fn reads(self, text: &str) -> bool {
        columns::of_texts([Some(text.trim_ascii().as_bytes())].into_iter(), self.kind).is_valid(0)
    }

    /// Fails for a cell that is neither a value nor a word for a missing one.
    pub fn values(self, cells: &ArrayRef) -> Result<ArrayRef> {
        let cells = cast(cells, &DataType::Utf8)?;
        let texts = cells.as_string::<i32>().iter().map(|cell| cell.map(str::trim_ascii));
        let values =
            columns::of_texts(texts.clone().map(|text| text.map(str::as_bytes)), self.kind);
        let is_lost = |&(row, text): &(usize, Option<&str>)| {
            values.is_null(row)
                && text.is_some_and(|text| {
                    !text.is_empty() && !spellings::is_placeholder(text.as_bytes())
                })
        };
        match texts.enumerate().find(is_lost) {
            Some((_, text)) => exec_err!(
                "{} cannot be read as {}",
                quoted(text.unwrap_or_default()),
                self.data_type()
            ),
            None => Ok(values),
        }
    }

    /// It takes the cells, and gives the values.
    pub fn function(self) -> ScalarUDF {
        let signature = Signature::uniform(1, vec![DataType::Utf8], Volatility::Immutable);
        Read { name: self.name(), kind: self.kind, signature }.into()
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Read {
    name: String,
    kind: ColumnType,
    signature: Signature,
}

impl ScalarUDFImpl for Read {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.kind.data_type())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let cells = call.args[0].to_array(call.number_rows)?;
        Reading::new(self.kind, Choice::OnDemand).values(&cells).map(ColumnarValue::Array)
    }
}

/// The names of a table's columns that can be had both ways.
pub fn respelled(table: &Arc<dyn TableProvider>) -> Vec<(String, Reading)> {
    let Some(table) = table.downcast_ref::<CsvTable>() else { return Vec::new() };
    let choices = table.choices.iter().map(|&(at, kind, choice)| {
        (table.schema.field(at).name().clone(), Reading::new(kind, choice))
    });
    choices.collect()
}

/// The table with those columns as text. Any other table stays.
pub fn as_written(table: &Arc<dyn TableProvider>) -> Arc<dyn TableProvider> {
    let Some(csv) = table.downcast_ref::<CsvTable>().filter(|csv| !csv.choices.is_empty()) else {
        return Arc::clone(table);
    };
    let (mut fields, mut kinds) = (csv.schema.fields().to_vec(), csv.kinds.to_vec());
    for &(at, ..) in &*csv.choices {
        (fields[at], kinds[at]) =
            (Field::new(fields[at].name(), DataType::Utf8, true).into(), ColumnType::Text);
    }
    let (schema, typed) = (Arc::new(Schema::new(fields)), Some(typed(table)));
    Arc::new(CsvTable { schema, kinds: kinds.into(), typed, ..csv.clone() })
}

/// The table that [`as_written`] was given, or `table` itself if it is not a result of that.
pub fn typed(table: &Arc<dyn TableProvider>) -> Arc<dyn TableProvider> {
    Arc::clone(table.downcast_ref::<CsvTable>().and_then(|csv| csv.typed.as_ref()).unwrap_or(table))
}
