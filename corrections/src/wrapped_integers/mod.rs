//! Integer arithmetic and sums wrap around, and a decimal can outgrow its digits.
//!
//! ```sql
//! SELECT x * x FROM (VALUES (CAST(50000 AS INT))) t (x)
//! -- DataFusion: -1794967296
//! -- Right: error overflow
//!
//! SELECT SUM(x) FROM (VALUES (9223372036854775807), (1)) t (x)
//! -- DataFusion: -9223372036854775808
//! -- Right: error overflow
//! ```
//!
//! So each operation is checked. A sum is taken in a type that it cannot fill, and only its result must
//! fit: whether it does cannot depend on the order of the rows.

mod kernels;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, lit};
pub(super) use kernels::FUNCTIONS;
use kernels::{
    ADD, FIT, MULTIPLY, NEGATE, SHIFT_LEFT, SHIFT_RIGHT, SUBTRACT, WIDEN, WITHIN_DIGITS,
};
use shapql_plans::aggregates::{Call, WayBack, by_detour, cast_back};
use shapql_plans::numbers::digits;
use shapql_plans::rewrite::{each_part, in_place};

/// A sum of fewer than ten billion rows has at most this many more digits than they.
const DIGITS_OF_COUNT: u8 = 10;

pub(super) fn check(node: LogicalPlan) -> Result<LogicalPlan> {
    by_detour(each_part(node, checked)?, widen_sum)
}

fn checked(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    use Operator::{BitwiseShiftLeft, BitwiseShiftRight, Divide, Minus, Multiply, Plus};
    let function = match &expr {
        Expr::Negative(operand) if operand.get_type(schema)?.is_integer() => &NEGATE,
        Expr::BinaryExpr(
            binary @ BinaryExpr {
                op: Plus | Minus | Multiply | Divide | BitwiseShiftLeft | BitwiseShiftRight,
                ..
            },
        ) => {
            let operands = binary.left.get_type(schema)?;
            match binary.op {
                // Arrow checks that a decimal fits its bits, which hold a little more than its digits.
                _ if operands.is_decimal() && is_full(&expr.get_type(schema)?) => {
                    return Ok(Transformed::yes(WITHIN_DIGITS.call([expr])));
                }
                _ if !operands.is_integer() || !binary.right.get_type(schema)?.is_integer() => {
                    return Ok(Transformed::no(expr));
                }
                Plus => &ADD,
                Minus => &SUBTRACT,
                Multiply => &MULTIPLY,
                BitwiseShiftLeft => &SHIFT_LEFT,
                BitwiseShiftRight => &SHIFT_RIGHT,
                _ => return Ok(Transformed::no(expr)),
            }
        }
        _ => return Ok(Transformed::no(expr)),
    };
    Ok(Transformed::yes(match expr {
        Expr::BinaryExpr(BinaryExpr { left, right, .. }) => function.call([*left, *right]),
        Expr::Negative(operand) => function.call([*operand]),
        other => other,
    }))
}

/// Whether a decimal type has all the digits that its width allows, and so may have been cut to them.
fn is_full(data_type: &DataType) -> bool {
    use DataType::{Decimal32, Decimal64, Decimal128, Decimal256};
    matches!(data_type, Decimal32(9, _) | Decimal64(18, _) | Decimal128(38, _) | Decimal256(76, _))
}

fn widen_sum(call: Call, schema: &DFSchema) -> Result<Option<WayBack>> {
    let (name @ ("sum" | "avg"), [argument]) = (call.function.name(), &mut call.arguments[..])
    else {
        return Ok(None);
    };
    // DataFusion has a sliding SUM(DISTINCT) for BIGINT alone.
    if call.is_distinct && call.slides {
        return Ok(None);
    }
    // A sum of decimals that are each rounded to a double is better rounded once.
    let is_rounded = name == "sum" && !call.is_distinct && take_off_rounding(argument, schema)?;
    let needs_room = match argument.get_type(schema)? {
        DataType::Decimal128(precision, _) => name == "sum" && precision + DIGITS_OF_COUNT > 38,
        DataType::Decimal32(..) | DataType::Decimal64(..) => name == "sum",
        other => other.is_integer() || matches!(other, DataType::Duration(_)),
    };
    if needs_room {
        in_place(argument, |argument| Ok(WIDEN.call([argument])))?;
    }
    Ok(match (is_rounded, needs_room) {
        (true, _) => Some(cast_back()),
        (false, true) => {
            Some(Box::new(|sum, to| Ok(FIT.call([sum, lit(ScalarValue::try_from(to)?)]))))
        }
        (false, false) => None,
    })
}

fn take_off_rounding(argument: &mut Expr, schema: &DFSchema) -> Result<bool> {
    let Expr::Cast(conversion) = argument else { return Ok(false) };
    let exact = conversion.expr.get_type(schema)?;
    let has_room =
        exact.is_decimal() && digits(&exact).is_some_and(|(whole, places)| whole + places <= 66);
    let is_rounded = *conversion.field.data_type() == DataType::Float64 && has_room;
    if is_rounded {
        *argument = std::mem::take(&mut *conversion.expr);
    }
    Ok(is_rounded)
}
