//! Values that are a sum over the rows of a group.

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, Operator, cast, lit, when};

use crate::Result;
use crate::flatten::call;
use crate::term::{constant, places};

/// If `value` is a multiple of one SUM or COUNT: what a row of the input adds to it, as a double.
pub(crate) fn amount(node: &Aggregate, value: &Expr) -> Result<Option<Expr>> {
    let data_type = value.get_type(&node.schema)?;
    let scaled =
        |inner: &Expr, factor: Option<f64>| match factor.filter(|factor| factor.is_finite()) {
            Some(factor) => Ok(amount(node, inner)?.map(|amount| amount * lit(factor))),
            None => Ok(None),
        };
    match value {
        Expr::Negative(inner) => scaled(inner, Some(-1.0)),
        Expr::Cast(inner)
            if data_type.is_numeric()
                && places(&data_type) >= places(&inner.expr.get_type(&node.schema)?) =>
        {
            amount(node, &inner.expr)
        }
        Expr::BinaryExpr(binary) => {
            match (binary.op, constant(&binary.left), constant(&binary.right)) {
                (Operator::Multiply, factor @ Some(_), _) => scaled(&binary.right, factor),
                (Operator::Multiply, _, factor) => scaled(&binary.left, factor),
                (Operator::Divide, _, divisor) if data_type.is_floating() => {
                    scaled(&binary.left, divisor.map(f64::recip))
                }
                _ => Ok(None),
            }
        }
        Expr::Column(column) => {
            let at = node.schema.index_of_column(column)?.checked_sub(node.group_expr.len());
            let Some(call) = at.map(|at| call(&node.aggr_expr[at])).transpose()? else {
                return Ok(None);
            };
            let amount = match (call.func.name(), &call.params.args[..]) {
                _ if call.params.distinct || !data_type.is_numeric() => return Ok(None),
                ("sum", [argument]) => argument.clone(),
                ("count", [argument]) => argument.clone().is_not_null(),
                _ => return Ok(None),
            };
            let amount = cast(amount, DataType::Float64);
            Ok(Some(match call.params.filter {
                Some(filter) => when(*filter, amount).end()?,
                None => amount,
            }))
        }
        _ => Ok(None),
    }
}
