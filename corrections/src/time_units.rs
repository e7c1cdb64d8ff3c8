//! Times of day in two units have no common type, and a `TIME` literal is in nanoseconds.
//!
//! ```sql
//! SELECT arrow_cast('05:00:00', 'Time64(Microsecond)') < TIME '06:00:00'
//! -- DataFusion: error Time64
//! -- Right: true
//! ```

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::DFSchema;
use datafusion::error::Result;
use datafusion::logical_expr::planner::RawBinaryExpr;
use datafusion::logical_expr::{Expr, ExprSchemable};
use shapql_plans::operands::{Meeting, operands};
use shapql_plans::rewrite::in_place;

use super::stages::Typing;

pub(super) fn in_operator(operator: &mut RawBinaryExpr, schema: &DFSchema) -> Result<()> {
    // The left side of a long sum is the deep one, and its type is not asked for without need.
    match time_type(&operator.right, schema) {
        Some(_) => in_one_unit(vec![&mut operator.left, &mut operator.right], schema),
        None => Ok(()),
    }
}

pub(super) fn in_operands(mut expr: Expr, typing: &Typing) -> Result<Expr> {
    for meeting in [Meeting::Compared, Meeting::Chosen] {
        in_one_unit(operands(&mut expr, meeting), typing.schema)?;
    }
    Ok(expr)
}

fn time_type(expr: &Expr, schema: &DFSchema) -> Option<DataType> {
    expr.get_type(schema)
        .ok()
        .filter(|found| matches!(found, DataType::Time32(_) | DataType::Time64(_)))
}

fn in_one_unit(operands: Vec<&mut Expr>, schema: &DFSchema) -> Result<()> {
    let (times, types): (Vec<_>, Vec<_>) = operands
        .into_iter()
        .filter_map(|operand| time_type(operand, schema).map(|found| (operand, found)))
        .unzip();
    for time in times.into_iter().filter(|_| types.iter().any(|other| *other != types[0])) {
        in_place(time, |time| time.cast_to(&DataType::Time64(TimeUnit::Nanosecond), schema))?;
    }
    Ok(())
}
