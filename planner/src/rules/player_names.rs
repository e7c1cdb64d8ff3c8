//! The names of `BY` players. Two values of one type have the same name just when SQL calls them equal.
//!
//! ```text
//! -0.0 → 0.0      ['a', 'b'] → [a, b]      ['a, b'] → ["a, b"]      ('a', NULL) → a / (null)
//! ```

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StringArray, make_array};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::utils::normalize_float_zero;
use datafusion::error::Result;
use datafusion::logical_expr::Expr;
use shapql_plans::function::{Function, on_columns};
use shapql_plans::numbers::value_type;

/// The name of the player that `value` stands for.
pub fn player_name(value: Expr, data_type: &DataType) -> Expr {
    match value_type(data_type) {
        plain_type if plain_type.is_floating() || plain_type.is_nested() => {
            PLAYER_NAME.call([value])
        }
        _ => datafusion::logical_expr::cast(value, DataType::Utf8),
    }
}

/// The name of an integer or a decimal among players that are doubles: that of the double which it is, if any.
pub fn name_beside_doubles(value: Expr) -> Expr {
    NAME_BESIDE_DOUBLES.call([value])
}

pub(crate) static NAME_BESIDE_DOUBLES: Function = Function {
    name: "name_beside_doubles",
    returns: |_| DataType::Utf8,
    body: |arguments, _| {
        on_columns(arguments, |values| {
            let (exact, doubles) = (
                cast(&values[0], &DataType::Utf8)?,
                names(&cast(&values[0], &DataType::Float64)?)?,
            );
            let name = |(exact, double): (Option<&str>, Option<&str>)| {
                let exact = exact?;
                let short = if exact.contains('.') {
                    exact.trim_end_matches('0').trim_end_matches('.')
                } else {
                    exact
                };
                Some(
                    if double?.parse::<f64>().ok()?.to_string() == short { double? } else { exact }
                        .to_owned(),
                )
            };
            let both = exact.as_string::<i32>().iter().zip(doubles.as_string::<i32>());
            Ok(Arc::new(StringArray::from_iter(both.map(name))))
        })
    },
};

/// The name of the player that several names stand for together, of which any may be NULL.
pub fn combined_name(names: Vec<Expr>) -> Expr {
    COMBINED_NAME.call(names)
}

pub(crate) static COMBINED_NAME: Function = Function {
    name: "combined_name",
    returns: |_| DataType::Utf8,
    body: |arguments, _| on_columns(arguments, combined),
};

/// A part is quoted if it could pass for NULL, for a quoted part or for the mark between two.
fn combined(parts: &[ArrayRef]) -> Result<ArrayRef> {
    let parts =
        parts.iter().map(|part| cast(part, &DataType::Utf8)).collect::<Result<Vec<_>, _>>()?;
    let name = |row: usize| {
        let part = |texts: &ArrayRef| match texts.as_string::<i32>().value(row) {
            _ if texts.is_null(row) => "(null)".to_owned(),
            text if text == "(null)"
                || text.starts_with('"')
                || text.split(' ').any(|word| word == "/") =>
            {
                format!("{text:?}")
            }
            text => text.to_owned(),
        };
        parts.iter().map(part).collect::<Vec<_>>().join(" / ")
    };
    Ok(Arc::new(StringArray::from_iter_values((0..parts[0].len()).map(name))))
}

pub(crate) static PLAYER_NAME: Function = Function {
    name: "player_name",
    returns: |_| DataType::Utf8,
    body: |arguments, _| on_columns(arguments, |values| names(&values[0])),
};

fn names(values: &ArrayRef) -> Result<ArrayRef> {
    let (values, options) = (unambiguous(values)?, FormatOptions::new().with_null("NULL"));
    let (texts, nulls) = (ArrayFormatter::try_new(&values, &options)?, values.logical_nulls());
    let is_valid = |row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
    let names = (0..values.len()).map(|row| is_valid(row).then(|| texts.value(row).to_string()));
    Ok(Arc::new(StringArray::from_iter(names)))
}

/// With one zero, and with quotes around a text that could pass for the marks around it.
fn unambiguous(values: &ArrayRef) -> Result<ArrayRef> {
    if values.data_type().is_string() {
        let quoted = |text: &str| match ["", "NULL"].contains(&text)
            || text.contains([',', ':', '"', '[', ']', '{', '}'])
        {
            true => format!("{text:?}"),
            false => text.to_owned(),
        };
        let texts = cast(values, &DataType::Utf8)?;
        let texts: StringArray =
            texts.as_string::<i32>().iter().map(|text| text.map(quoted)).collect();
        return Ok(cast(&texts, values.data_type())?);
    }
    let whole = normalize_float_zero(values).to_data();
    let parts =
        whole.child_data().iter().map(|part| Ok(unambiguous(&make_array(part.clone()))?.to_data()));
    let parts = parts.collect::<Result<_>>()?;
    Ok(make_array(whole.into_builder().child_data(parts).build()?))
}
