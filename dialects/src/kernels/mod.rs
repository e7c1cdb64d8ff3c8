//! The functions that templates call and DataFusion lacks: for `times`, `texts` and `json`, and the aggregates that are `picks`.

mod json;
mod picks;
mod texts;
mod times;

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Int64Array, StringArray};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::error::Result;
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::ScalarUDF;
pub use picks::aggregate;
use shapql_plans::function::Function;
pub(crate) use times::wall_clock;

fn all() -> impl Iterator<Item = &'static Function> {
    [times::FUNCTIONS, texts::FUNCTIONS, json::FUNCTIONS].into_iter().flatten().copied()
}

/// The plain function of this name, for a machine that was sent a plan with it.
pub fn function(name: &str) -> Option<ScalarUDF> {
    all().find(|function| function.name == name).map(Function::partial_udf)
}

pub(crate) fn register(state: &mut SessionState) -> Result<()> {
    all().try_for_each(|function| state.register_udf(function.partial_udf().into()).map(drop))?;
    picks::NAMES
        .into_iter()
        .filter_map(aggregate)
        .try_for_each(|function| state.register_udaf(Arc::new(function)).map(drop))
}

/// A cast that fails where a value does not fit.
fn cast(column: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    Ok(cast_with_options(column, to, &CastOptions { safe: false, ..CastOptions::default() })?)
}

fn texts(column: &ArrayRef) -> Result<StringArray> {
    Ok(cast(column, &DataType::Utf8)?.as_string::<i32>().clone())
}

fn integers(column: &ArrayRef) -> Result<Int64Array> {
    Ok(cast(column, &DataType::Int64)?.as_primitive::<Int64Type>().clone())
}

/// `each` for the rows in which both texts are there.
fn of_two_texts<T>(
    columns: &[ArrayRef],
    mut each: impl FnMut(usize, &str, &str) -> Result<Option<T>>,
) -> Result<Vec<Option<T>>> {
    let (first, second) = (texts(&columns[0])?, texts(&columns[1])?);
    let rows = first.iter().zip(&second).enumerate();
    rows.map(|(row, (first, second))| {
        first.zip(second).map_or(Ok(None), |(first, second)| each(row, first, second))
    })
    .collect()
}
