//! A literal with a point, or too long for an integer, is a double. So it is not the number that was
//! written, and nor is anything that is computed from it.
//!
//! ```sql
//! SELECT CAST('4567.89' AS DECIMAL(9, 2)) = 4567.89, 0.06 + 0.01 = 0.07, ROUND(1.005, 2)
//! -- DataFusion: false false 1.0
//! -- Right: true true 1.01
//! ```
//!
//! Here such arithmetic is done in decimals, and rounded once, to the double that it has always been.
//! While an expression is given its types, a call of [`NEAREST`] marks that rounding. What takes the
//! result may look through the mark, and go on with the decimal.

mod numerals;
mod rounding;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator, binary_expr, cast, lit};
pub(super) use numerals::keep_long_numbers;
use numerals::{as_decimal, quotient};
use rounding::NEAREST;
pub(super) use rounding::{FUNCTIONS, round_once};
use shapql_plans::constants::value_of;
use shapql_plans::numbers::{decimal, digits};
use shapql_plans::operands::{Meeting, operands};

use super::stages::Typing;

/// More places than this are no amount that a person wrote, and stay in doubles.
const MAX_PLACES: i16 = 36;
/// The digits before and after the point that DataFusion gives a double beside a decimal.
const DIGITS_OF_DOUBLE: i16 = 15;

/// A number as an expression of an integer or decimal type.
struct Exact {
    expr: Expr,
    whole: i16,
    places: i16,
}

/// The exact form of `expr`, unless it is a true double or no number.
fn exact(expr: &Expr, typing: &Typing) -> Option<Exact> {
    let expr = match expr {
        Expr::Literal(ScalarValue::Float64(Some(value)), _) => {
            lit(as_decimal(&format!("{value:e}"))?)
        }
        Expr::Literal(value, _) if value.data_type().is_integer() && !value.is_null() => {
            lit(as_decimal(&value.to_string())?)
        }
        expr => NEAREST.arguments(expr).map_or(expr, |inner| &inner[0]).clone(),
    };
    let (whole, places) = digits(&expr.get_type(typing.schema).ok()?)?;
    Some(Exact { expr, whole, places })
}

/// Whether `expr` is a double that has an exact form.
fn is_rounded(expr: &Expr) -> bool {
    matches!(expr, Expr::Literal(ScalarValue::Float64(Some(_)), _))
        || NEAREST.arguments(expr).is_some()
}

/// The double that is nearest to a new expression.
fn rounded(exact: Expr, typing: &Typing) -> Result<Expr> {
    let exact = (typing.finish)(exact)?;
    Ok(NEAREST.call([value_of(&exact).map_or(exact, lit)]))
}

pub(super) fn keep_exact(mut expr: Expr, typing: &Typing) -> Result<Expr> {
    let of_rounded = |operand: &Expr| is_rounded(operand).then(|| exact(operand, typing)).flatten();
    match &mut expr {
        Expr::BinaryExpr(binary) if binary.op.is_numerical_operators() => {
            if let Some(exact) = arithmetic(binary, typing) {
                return rounded(exact, typing);
            }
        }
        Expr::Negative(operand) => {
            if let Some(exact) = of_rounded(operand) {
                return rounded(Expr::Negative(exact.expr.into()), typing);
            }
        }
        Expr::ScalarFunction(call) if matches!(call.name(), "abs" | "round" | "trunc") => {
            if let Some(exact) = call.args.first().and_then(of_rounded) {
                call.args[0] = exact.expr;
                return rounded(expr, typing);
            }
        }
        Expr::Cast(conversion) if numerals::is_long_number(conversion) => {
            return rounded((*conversion.expr).clone(), typing);
        }
        Expr::Cast(datafusion::logical_expr::Cast { expr: operand, field })
        | Expr::TryCast(datafusion::logical_expr::TryCast { expr: operand, field }) => {
            if let Some(exact) = digits(field.data_type()).and_then(|_| of_rounded(operand)) {
                **operand = exact.expr;
            }
        }
        _ => {}
    }
    compare_exactly(operands(&mut expr, Meeting::Compared), typing);
    if choose_exactly(operands(&mut expr, Meeting::Chosen), typing) {
        rounded(expr, typing)
    } else {
        Ok(expr)
    }
}

/// The operation in decimals, if no operand is a true double and there is room for every digit.
fn arithmetic(BinaryExpr { left, op, right }: &BinaryExpr, typing: &Typing) -> Option<Expr> {
    if !is_rounded(left) && !is_rounded(right) {
        return None;
    }
    let (a, b) = (exact(left, typing)?, exact(right, typing)?);
    let (whole, places) = match op {
        Operator::Multiply => (a.whole + b.whole + 1, a.places + b.places),
        Operator::Divide => return quotient(a.expr.as_literal()?, b.expr.as_literal()?).map(lit),
        _ => (a.whole.max(b.whole) + 1, a.places.max(b.places)),
    };
    let is_wide = matches!(
        decimal(whole, places).filter(|_| places <= MAX_PLACES)?,
        DataType::Decimal256(..)
    );
    let [a, b] = [a, b].map(|Exact { expr, whole, places }| {
        let (precision, scale) = ((whole + places).max(1) as u8, places as i8);
        cast(
            expr,
            if is_wide {
                DataType::Decimal256(precision, scale)
            } else {
                DataType::Decimal128(precision, scale)
            },
        )
    });
    Some(binary_expr(a, *op, b))
}

fn is_null(expr: &Expr) -> bool {
    matches!(expr, Expr::Literal(ScalarValue::Null, _))
}

/// Gives the operands their exact forms, if all have one. Beside a decimal, text is a numeral too.
fn compare_exactly(mut operands: Vec<&mut Expr>, typing: &Typing) {
    operands.retain(|operand| !is_null(operand));
    let numeral = |operand: &Expr| as_decimal(operand.as_literal()?.try_as_str()??).map(lit);
    let is_decimal = |operand: &&mut Expr| {
        operand.get_type(typing.schema).is_ok_and(|data_type| data_type.is_decimal())
    };
    let has_numeral = operands.iter().any(|operand| numeral(operand).is_some())
        && operands.iter().any(is_decimal);
    if !has_numeral && !operands.iter().any(|operand| is_rounded(operand)) {
        return;
    }
    let form = |operand: &Expr| match operand {
        _ if has_numeral && let Some(numeral) = numeral(operand) => Some(numeral),
        _ => exact(operand, typing).map(|exact| exact.expr),
    };
    if let Some(forms) = operands.iter().map(|operand| form(operand)).collect::<Option<Vec<_>>>() {
        operands.into_iter().zip(forms).for_each(|(operand, form)| *operand = form);
    }
}

/// The same for the operands of a choice, and whether its result must then be rounded to keep its type.
fn choose_exactly(mut operands: Vec<&mut Expr>, typing: &Typing) -> bool {
    operands.retain(|operand| !is_null(operand));
    if !operands.iter().any(|operand| is_rounded(operand)) {
        return false;
    }
    let Some(forms) =
        operands.iter().map(|operand| exact(operand, typing)).collect::<Option<Vec<_>>>()
    else {
        return false;
    };
    let is_double = !operands.iter().any(|operand| {
        operand.get_type(typing.schema).is_ok_and(|data_type| data_type.is_decimal())
    });
    let least = if is_double { 0 } else { DIGITS_OF_DOUBLE };
    let (whole, places) = forms.iter().fold((least, least), |(whole, places), form| {
        (whole.max(form.whole), places.max(form.places))
    });
    // A decimal result keeps the type that DataFusion gives it, which has at most 38 digits.
    let common =
        if is_double { decimal(whole, places) } else { decimal(whole.min(38 - places), places) };
    let Some(common) = common.filter(|_| places <= MAX_PLACES) else { return false };
    operands
        .into_iter()
        .zip(forms)
        .for_each(|(operand, form)| *operand = cast(form.expr, common.clone()));
    is_double
}

/// A whole expression without the marks, in which rules can read the roundings as casts.
pub(super) fn as_casts(expr: Expr) -> Result<Transformed<Expr>> {
    expr.transform_up(|part| {
        Ok(match NEAREST.arguments(&part) {
            Some([exact]) => Transformed::yes(cast(exact.clone(), DataType::Float64)),
            _ => Transformed::no(part),
        })
    })
}
