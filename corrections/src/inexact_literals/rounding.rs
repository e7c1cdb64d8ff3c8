//! From a decimal to the nearest double. Arrow's cast rounds the digits and then their quotient by a
//! power of ten, and so can miss it.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Decimal128Type, Decimal256Type, Float64Type};
use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};
use shapql_plans::function::{Function, on_columns};
use shapql_plans::numbers::{digits, places};
use shapql_plans::rewrite::each_part;

pub(crate) static FUNCTIONS: &[&Function] = &[&NEAREST];

pub(super) static NEAREST: Function = Function {
    name: "nearest_double",
    returns: |_| DataType::Float64,
    body: |arguments, _| on_columns(arguments, |columns| nearest(&columns[0])),
};

pub(crate) fn round_once(node: LogicalPlan) -> Result<LogicalPlan> {
    each_part(node, |expr, schema| {
        // Doubles have up to 15 digits exactly, and then Arrow rounds only once.
        let is_long = |data_type: DataType| {
            data_type.is_decimal()
                && digits(&data_type).is_some_and(|(whole, places)| whole + places > 15)
        };
        Ok(match expr {
            Expr::Cast(conversion)
                if *conversion.field.data_type() == DataType::Float64
                    && is_long(conversion.expr.get_type(schema)?) =>
            {
                Transformed::yes(NEAREST.call([*conversion.expr]))
            }
            other => Transformed::no(other),
        })
    })
}

fn nearest(column: &ArrayRef) -> Result<ArrayRef> {
    let scale = places(column.data_type());
    let by_text = |digits: &dyn std::fmt::Display| {
        format!("{digits}e{}", -i16::from(scale)).parse().unwrap_or(f64::NAN)
    };
    // Both are doubles exactly, so their quotient is rounded once.
    let power = (0..=22).contains(&scale).then(|| 10u128.pow(scale as u32) as f64);
    let of = |digits: i128| match power {
        Some(power) if digits.unsigned_abs() <= 1 << 53 => digits as i64 as f64 / power,
        _ => by_text(&digits),
    };
    Ok(Arc::new(match column.data_type() {
        DataType::Decimal128(..) => {
            column.as_primitive::<Decimal128Type>().unary::<_, Float64Type>(of)
        }
        DataType::Decimal256(..) => column
            .as_primitive::<Decimal256Type>()
            .unary(|digits| digits.to_i128().map_or_else(|| by_text(&digits), of)),
        _ => return nearest(&cast(column, &DataType::Decimal128(38, scale))?),
    }))
}
