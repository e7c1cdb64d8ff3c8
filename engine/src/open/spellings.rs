//! The columns that a statement can have as values or as they are written, in tables that store one of the two.
//! A CSV file has both, and knows that itself.

use std::collections::HashMap;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StringArray};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::util::display::FormatOptions;
use datafusion::common::ScalarValue;
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use shapql_datasets::Reading;

/// One such column.
#[derive(Debug, Clone)]
pub(crate) struct Respelled {
    /// In lower case.
    pub name: String,
    pub reading: Reading,
    /// If the table has the values, as a copy of a CSV file does: the way back to the cells.
    pub cells: Option<ScalarUDF>,
}

/// Gives the cell that a value was read from. A value that came later is written plainly.
#[derive(Debug)]
struct Cells {
    known: HashMap<ScalarValue, String>,
    has_comma: bool,
    /// How a time is written plainly, if not as a cast does it.
    format: Option<&'static str>,
    signature: Signature,
}

/// The function from the values of `cells` back to them. Of two cells with one value, the first is kept.
pub(crate) fn way_back(cells: &ArrayRef, reading: Reading) -> Result<ScalarUDF> {
    let (values, mut known) = (reading.values(cells)?, HashMap::new());
    for (row, cell) in
        cells.as_string::<i32>().iter().enumerate().filter(|(row, _)| values.is_valid(*row))
    {
        known
            .entry(ScalarValue::try_from_array(&values, row)?)
            .or_insert_with(|| cell.unwrap_or_default().to_owned());
    }
    Ok(Cells {
        known,
        has_comma: reading.has_comma(),
        format: None,
        signature: Signature::any(1, Volatility::Immutable),
    }
    .into())
}

/// The function from times to their cells, which all had this format.
pub(super) fn in_format(format: &'static str) -> ScalarUDF {
    let signature = Signature::any(1, Volatility::Immutable);
    Cells { known: HashMap::new(), has_comma: false, format: Some(format), signature }.into()
}

impl PartialEq for Cells {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Eq for Cells {}

impl Hash for Cells {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.known.len().hash(state);
    }
}

impl ScalarUDFImpl for Cells {
    fn name(&self) -> &str {
        "as_written"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Utf8)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let values = call.args[0].to_array(call.number_rows)?;
        let format_options = FormatOptions::new().with_timestamp_format(self.format);
        let options = CastOptions { format_options, ..CastOptions::default() };
        let plain = cast_with_options(&values, &DataType::Utf8, &options)?;
        if self.known.is_empty() && !self.has_comma {
            return Ok(ColumnarValue::Array(plain));
        }
        let cell = |(row, plain): (usize, Option<&str>)| {
            let plain = || {
                plain.map(
                    |text| if self.has_comma { text.replace('.', ",") } else { text.to_owned() },
                )
            };
            Ok(self.known.get(&ScalarValue::try_from_array(&values, row)?).cloned().or_else(plain))
        };
        let cells: StringArray =
            plain.as_string::<i32>().iter().enumerate().map(cell).collect::<Result<_>>()?;
        Ok(ColumnarValue::Array(Arc::new(cells)))
    }
}
