//! What a plan tells of its numbers.

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, lit};

/// The value of a numeric literal.
pub(crate) fn constant(expr: &Expr) -> Option<f64> {
    match expr {
        Expr::Literal(value, _) if value.data_type().is_numeric() => {
            value.cast_to(&DataType::Float64).ok()?.try_into().ok()
        }
        Expr::Cast(cast) => {
            let Expr::Literal(value, _) = &*cast.expr else { return None };
            constant(&lit(value.cast_to(cast.field.data_type()).ok()?))
        }
        _ => None,
    }
}

/// The decimal places that a numeric type keeps.
pub(crate) fn places(data_type: &DataType) -> i8 {
    use DataType::{Decimal32, Decimal64, Decimal128, Decimal256};
    match data_type {
        Decimal32(_, s) | Decimal64(_, s) | Decimal128(_, s) | Decimal256(_, s) => *s,
        other if other.is_floating() => i8::MAX,
        _ => 0,
    }
}
