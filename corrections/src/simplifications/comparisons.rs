//! Comparisons in the form `column op constant`, which is quick and can skip parts of a file.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::error::Result;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{BinaryExpr, Expr, binary_expr, lit};
use shapql_plans::numbers::digits;
use shapql_plans::operands::is_comparison;

/// `1 < x` is `x > 1`. A later rule would take `1 = x AND x = 1` for a contradiction.
pub(super) fn constant_last(expr: &Expr, _: &SimplifyContext) -> Result<Option<Expr>> {
    Ok(match expr {
        Expr::BinaryExpr(BinaryExpr { left, op, right })
            if is_comparison(*op)
                && left.as_literal().is_some()
                && right.as_literal().is_none() =>
        {
            op.swap().map(|op| binary_expr((**right).clone(), op, (**left).clone()))
        }
        _ => None,
    })
}

/// `CAST(x AS BIGINT) > 5` is `x > 5` in the type of `x`, if neither side loses anything.
pub(super) fn without_cast(expr: &Expr, context: &SimplifyContext) -> Result<Option<Expr>> {
    let (subject, constants) = match expr {
        Expr::BinaryExpr(binary) if is_comparison(binary.op) => {
            (&*binary.left, std::slice::from_ref(&*binary.right))
        }
        Expr::InList(in_list) => (&*in_list.expr, &in_list.list[..]),
        _ => return Ok(None),
    };
    let Expr::Cast(cast) = subject else { return Ok(None) };
    if constants.iter().any(|constant| constant.as_literal().is_none()) {
        return Ok(None);
    }
    let (from, to) = (context.get_data_type(&cast.expr)?, cast.field.data_type());
    let narrowed = |constant: &Expr| {
        let wide: &ScalarValue = constant.as_literal().filter(|_| keeps_order(&from, to))?;
        wide.cast_to(&from)
            .ok()
            .filter(|narrow| narrow.cast_to(to).is_ok_and(|back| back == *wide))
            .map(lit)
    };
    let Some(mut constants) = constants.iter().map(narrowed).collect::<Option<Vec<_>>>() else {
        return Ok(None);
    };
    let subject = (*cast.expr).clone();
    Ok(match expr {
        Expr::BinaryExpr(binary) => {
            constants.pop().map(|constant| binary_expr(subject, binary.op, constant))
        }
        Expr::InList(in_list) => Some(subject.in_list(constants, in_list.negated)),
        _ => None,
    })
}

/// Whether a cast keeps different values different, and in their order.
fn keeps_order(from: &DataType, to: &DataType) -> bool {
    match (from, to, digits(from).zip(digits(to))) {
        _ if from.is_integer() && to.is_integer() => {
            match from.is_signed_integer() == to.is_signed_integer() {
                true => to.primitive_width() >= from.primitive_width(),
                false => to.is_signed_integer() && to.primitive_width() > from.primitive_width(),
            }
        }
        (_, _, Some((from, wide))) => to.is_decimal() && wide.0 >= from.0 && wide.1 >= from.1,
        (DataType::Timestamp(unit, zone), DataType::Timestamp(finer, same), _) => {
            unit <= finer && zone == same
        }
        (DataType::Date32, DataType::Timestamp(_, None), _) => true,
        _ => from.is_string() && to.is_string(),
    }
}
