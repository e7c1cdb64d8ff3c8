//! What a plan tells of its numbers.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::logical_expr::{Expr, lit};

/// The value of a numeric literal.
pub fn constant(expr: &Expr) -> Option<f64> {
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
pub fn places(data_type: &DataType) -> i8 {
    use DataType::{Decimal32, Decimal64, Decimal128, Decimal256};
    match data_type {
        Decimal32(_, s) | Decimal64(_, s) | Decimal128(_, s) | Decimal256(_, s) => *s,
        other if other.is_floating() => i8::MAX,
        _ => 0,
    }
}

/// The digits before and after the point that an integer or decimal type holds.
pub fn digits(data_type: &DataType) -> Option<(i16, i16)> {
    use DataType::*;
    Some(match data_type {
        Int8 | UInt8 => (3, 0),
        Int16 | UInt16 => (5, 0),
        Int32 | UInt32 => (10, 0),
        Int64 | UInt64 => (20, 0),
        Decimal32(p, s) | Decimal64(p, s) | Decimal128(p, s) | Decimal256(p, s) => {
            (i16::from(*p) - i16::from(*s), (*s).into())
        }
        _ => return None,
    })
}

/// The decimal type with these digits before and after the point, if there is one.
pub fn decimal(whole: i16, places: i16) -> Option<DataType> {
    match (whole.max(0) + places).max(1) {
        all @ ..=38 => Some(DataType::Decimal128(all as u8, places as i8)),
        all @ ..=76 => Some(DataType::Decimal256(all as u8, places as i8)),
        _ => None,
    }
}

/// The type of a column's values, however they are stored.
pub fn value_type(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::Dictionary(_, values) => values,
        DataType::RunEndEncoded(_, values) => values.data_type(),
        other => other,
    }
}

/// The length of a day of 24 hours.
pub const NANOSECONDS_A_DAY: i64 = 86_400_000_000_000;

/// How many of a unit make a second.
pub fn per_second(unit: TimeUnit) -> i64 {
    match unit {
        TimeUnit::Second => 1,
        TimeUnit::Millisecond => 1_000,
        TimeUnit::Microsecond => 1_000_000,
        TimeUnit::Nanosecond => 1_000_000_000,
    }
}
