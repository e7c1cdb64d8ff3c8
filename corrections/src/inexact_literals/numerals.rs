//! Numbers as they are written.

use datafusion::arrow::datatypes::{DataType, i256};
use datafusion::common::ScalarValue;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Cast, Expr};
use datafusion::sql::sqlparser::ast::{self, CastKind, ExactNumberInfo, UnaryOperator, Value};
use shapql_plans::numbers::decimal;

use crate::Result;
use crate::stages::SyntaxNode;

/// A quotient of constants with more places than this is taken not to end.
const PLACES_OF_QUOTIENT: u32 = 18;

/// A numeral such as `-1.50e3` as the shortest decimal, if one holds it.
pub(super) fn as_decimal(text: &str) -> Option<ScalarValue> {
    let (mantissa, exponent) = text.trim().split_once(['e', 'E']).unwrap_or((text.trim(), "0"));
    let (sign, mantissa) = mantissa.strip_prefix('-').map_or(("", mantissa), |rest| ("-", rest));
    let (whole, places) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let all = format!("{whole}{places}");
    if all.is_empty() || !all.bytes().all(|digit| digit.is_ascii_digit()) {
        return None;
    }
    let significant = all.trim_end_matches('0');
    let power =
        i64::from(exponent.parse::<i16>().ok()?) + whole.len() as i64 - significant.len() as i64;
    let (significant, power) = match significant.trim_start_matches('0') {
        "" => ("0", 0),
        digits => (digits, i16::try_from(power).ok().filter(|power| power.abs() <= 76)?),
    };
    let data_type =
        decimal(i16::try_from(significant.len()).ok()?.checked_add(power)?, (-power).max(0))?;
    let digits =
        i256::from_string(&format!("{sign}{significant}{}", "0".repeat(power.max(0) as usize)))?;
    match data_type {
        DataType::Decimal128(precision, scale) => {
            Some(ScalarValue::Decimal128(digits.to_i128(), precision, scale))
        }
        DataType::Decimal256(precision, scale) => {
            Some(ScalarValue::Decimal256(Some(digits), precision, scale))
        }
        _ => None,
    }
}

/// The quotient of two decimals, if it ends.
pub(super) fn quotient(left: &ScalarValue, right: &ScalarValue) -> Option<ScalarValue> {
    let (&ScalarValue::Decimal128(Some(a), _, of_a), &ScalarValue::Decimal128(Some(b), _, of_b)) =
        (left, right)
    else {
        return None;
    };
    let (a, b) = (
        i256::from_i128(a).checked_mul(i256::from_i128(10i128.pow(PLACES_OF_QUOTIENT)))?,
        i256::from_i128(b),
    );
    let exponent = i32::from(of_b) - i32::from(of_a) - PLACES_OF_QUOTIENT as i32;
    (a.checked_rem(b)? == i256::ZERO).then(|| as_decimal(&format!("{}e{exponent}", a / b)))?
}

/// A numeral that no double holds becomes `CAST(CAST('…' AS DECIMAL) AS DOUBLE)`, so that its digits
/// reach the plan.
pub(crate) fn keep_long_numbers(part: &mut SyntaxNode, _: &SessionState) -> Result<()> {
    let SyntaxNode::Expression(expr) = part else { return Ok(()) };
    let numeral = |expr: &ast::Expr| match expr {
        ast::Expr::Value(literal) if let Value::Number(text, _) = &literal.value => {
            Some(text.replace('_', ""))
        }
        _ => None,
    };
    let text = match &**expr {
        ast::Expr::UnaryOp { op: UnaryOperator::Minus, expr } => {
            numeral(expr).map(|text| format!("-{text}"))
        }
        other => numeral(other),
    };
    let Some(text) =
        text.filter(|text| text.parse::<i64>().is_err() && text.parse::<u64>().is_err())
    else {
        return Ok(());
    };
    let of_double = text.parse::<f64>().ok().and_then(|value| as_decimal(&format!("{value:e}")));
    let Some(written) = as_decimal(&text).filter(|written| Some(written) != of_double.as_ref())
    else {
        return Ok(());
    };
    let (DataType::Decimal128(precision, scale) | DataType::Decimal256(precision, scale)) =
        written.data_type()
    else {
        return Ok(());
    };
    let cast = |expr: ast::Expr, data_type| ast::Expr::Cast {
        kind: CastKind::Cast,
        expr: expr.into(),
        data_type,
        array: false,
        format: None,
    };
    let digits =
        ast::Expr::value(Value::SingleQuotedString(written.cast_to(&DataType::Utf8)?.to_string()));
    let exact = cast(
        digits,
        ast::DataType::Decimal(ExactNumberInfo::PrecisionAndScale(precision.into(), scale.into())),
    );
    **expr = cast(exact, ast::DataType::DoublePrecision);
    Ok(())
}

/// Whether this is what [`keep_long_numbers`] has made.
pub(super) fn is_long_number(outer: &Cast) -> bool {
    let Expr::Cast(inner) = &*outer.expr else { return false };
    let text = inner.expr.as_literal().and_then(|value| value.try_as_str().flatten());
    *outer.field.data_type() == DataType::Float64
        && text
            .and_then(as_decimal)
            .is_some_and(|number| number.data_type() == *inner.field.data_type())
}
