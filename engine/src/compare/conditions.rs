//! A segment as a condition: in SQL for the user, and as an expression for a plan.

use datafusion::arrow::array::Array;
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, Operator, binary_expr, lit};
use shapql_datasets::quoting;
use shapql_planner::value_type;
use shapql_segments::{Comparison, Segment};

use super::codes::Coded;
use crate::error::Outcome;
use crate::players::Item;

#[derive(Debug, Clone)]
pub(crate) struct Condition {
    pub text: String,
    pub expr: Expr,
}

/// One of an item's values as a literal of SQL, and of a plan.
fn literal(item: &Item, coded: &Coded, code: usize) -> Outcome<(String, Expr)> {
    let (text, value) = (
        array_value_to_string(&coded.values, code)?,
        ScalarValue::try_from_array(&coded.values, code)?,
    );
    let text = match value_type(&item.data_type) {
        DataType::Boolean => return Ok((text.clone(), lit(text == "true"))),
        data_type if data_type.is_floating() => {
            match f64::try_from(value.cast_to(&DataType::Float64)?)? {
                // All digits of a float are needed to meet it as a double.
                number if number.is_finite() => format!("{number:?}"),
                number => format!("CAST('{number}' AS DOUBLE)"),
            }
        }
        data_type if data_type.is_numeric() => text,
        DataType::Date32 | DataType::Date64 => {
            format!("DATE '{}'", text.split('T').next().unwrap_or_default())
        }
        DataType::Timestamp(_, None) => format!("TIMESTAMP '{}'", text.replace('T', " ")),
        _ => quoting::literal(&text),
    };
    Ok((text, lit(value)))
}

/// One comparison, or for a range with two bounds, two.
fn comparisons(
    item: &Item,
    coded: &Coded,
    Comparison { start, end, .. }: Comparison,
) -> Outcome<Vec<Condition>> {
    let (start, end, count) = (usize::from(start), usize::from(end), coded.values.len());
    let compare = |operator: Operator, code: usize| {
        let (text, value) = literal(item, coded, code)?;
        Ok(Condition {
            text: format!("{} {operator} {text}", item.text),
            expr: binary_expr(item.expr.clone(), operator, value),
        })
    };
    if start == count {
        return Ok(vec![Condition {
            text: format!("{} IS NULL", item.text),
            expr: item.expr.clone().is_null(),
        }]);
    } else if end == start + 1 && !coded.is_ranges {
        return Ok(vec![compare(Operator::Eq, start)?]);
    }
    // A range of all values still keeps NULL out.
    let lower = (start > 0 || end == count).then(|| compare(Operator::GtEq, start));
    let upper = (end < count).then(|| {
        if coded.is_ranges { compare(Operator::Lt, end) } else { compare(Operator::LtEq, end - 1) }
    });
    lower.into_iter().chain(upper).collect()
}

impl Condition {
    /// `items` are those that the search was given.
    pub fn of(segment: &Segment, items: &[(Item, Coded)]) -> Outcome<Self> {
        let mut all = Vec::new();
        for &comparison in &segment.0 {
            let (item, coded) = &items[comparison.item];
            all.extend(comparisons(item, coded, comparison)?);
        }
        let both = |left: Self, right: Self| Self {
            text: format!("{} AND {}", left.text, right.text),
            expr: left.expr.and(right.expr),
        };
        Ok(all.into_iter().reduce(both).unwrap_or(Self { text: "true".into(), expr: lit(true) }))
    }
}
