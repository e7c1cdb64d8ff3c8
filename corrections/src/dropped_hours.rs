//! A date plus an interval is a date, so the interval's hours are dropped.
//!
//! ```sql
//! SELECT DATE '2025-03-01' + INTERVAL '17 hours', DATE '2025-03-01' + INTERVAL '2 days'
//! -- DataFusion: 2025-03-01 2025-03-03
//! -- Right: 2025-03-01T17:00:00 2025-03-03
//!
//! SELECT DATE '2025-03-01' + grace > TIMESTAMP '2025-03-01 09:00:00' FROM (VALUES (INTERVAL '17 hours')) t (grace)
//! -- DataFusion: false
//! -- Right: true
//! ```
//!
//! With whole days the result stays a date. An interval from a column shows only row by row whether it has
//! hours: the sum is then a time where it is compared or cast to one, and elsewhere a date or an error.

use datafusion::arrow::array::AsArray;
use datafusion::arrow::compute::cast as cast_column;
use datafusion::arrow::datatypes::{DataType, IntervalMonthDayNanoType, IntervalUnit, TimeUnit};
use datafusion::common::{DFSchema, ScalarValue, exec_err};
use datafusion::error::Result;
use datafusion::logical_expr::planner::RawBinaryExpr;
use datafusion::logical_expr::{BinaryExpr, Cast, Expr, ExprSchemable, Operator, cast};
use datafusion::sql::sqlparser::ast::BinaryOperator;
use shapql_plans::constants::value_of;
use shapql_plans::function::{Function, on_columns, type_of_first};
use shapql_plans::inspect::find_in;
use shapql_plans::numbers::NANOSECONDS_A_DAY;
use shapql_plans::operands::{Meeting, operands};
use shapql_plans::rewrite::in_place;

use super::stages::Typing;

pub(super) static FUNCTIONS: &[&Function] = &[&WHOLE_DAYS];

const MIDNIGHT: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);

/// Its argument, an interval, if that has no part of a day.
static WHOLE_DAYS: Function = Function {
    name: "whole_days",
    returns: type_of_first,
    body: |arguments, _| {
        on_columns(arguments, |columns| {
            let intervals =
                cast_column(&columns[0], &DataType::Interval(IntervalUnit::MonthDayNano))?;
            let mut intervals =
                intervals.as_primitive::<IntervalMonthDayNanoType>().iter().flatten();
            if intervals.any(|interval| interval.nanoseconds % NANOSECONDS_A_DAY != 0) {
                return exec_err!(
                    "an interval with a part of a day is added to a date; cast the date to TIMESTAMP first"
                );
            }
            Ok(columns[0].clone())
        })
    },
};

/// The two operands as a date and a span of time, in that order.
fn date_and_span<'a>(
    left: &'a mut Expr,
    right: &'a mut Expr,
    schema: &DFSchema,
) -> Option<(&'a mut Expr, &'a mut Expr)> {
    let is_date = |found: &DataType| matches!(found, DataType::Date32 | DataType::Date64);
    let is_span = |found: &DataType| matches!(found, DataType::Interval(_) | DataType::Duration(_));
    // The left side of a long sum is the deep one, and its type is not asked for without need.
    match right.get_type(schema).ok()? {
        found if is_span(&found) => is_date(&left.get_type(schema).ok()?).then_some((left, right)),
        found if is_date(&found) => is_span(&left.get_type(schema).ok()?).then_some((right, left)),
        _ => None,
    }
}

fn has_hours(span: &Expr, schema: &DFSchema) -> bool {
    let is_partial = |part: &Expr| match value_of(part)? {
        ScalarValue::IntervalMonthDayNano(Some(interval)) => {
            (interval.nanoseconds % NANOSECONDS_A_DAY != 0).then_some(())
        }
        _ => None,
    };
    matches!(span.get_type(schema), Ok(DataType::Duration(_)))
        || find_in(span, is_partial).is_some()
}

pub(super) fn keep_them(operator: &mut RawBinaryExpr, schema: &DFSchema) -> Result<()> {
    if matches!(operator.op, BinaryOperator::Plus | BinaryOperator::Minus)
        && let Some((date, span)) = date_and_span(&mut operator.left, &mut operator.right, schema)
        && has_hours(span, schema)
    {
        in_place(date, |date| Ok(cast(date, MIDNIGHT)))?;
    }
    Ok(())
}

fn sum<'a>(expr: &'a mut Expr, schema: &DFSchema) -> Option<(&'a mut Expr, &'a mut Expr)> {
    let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Plus | Operator::Minus, right }) = expr
    else {
        return None;
    };
    date_and_span(left, right, schema)
}

pub(super) fn check(mut expr: Expr, typing: &Typing) -> Result<Expr> {
    if let Some((_, span)) = sum(&mut expr, typing.schema)
        && value_of(span).is_none()
        && WHOLE_DAYS.arguments(span).is_none()
    {
        in_place(span, |span| Ok(WHOLE_DAYS.call([span])))?;
    }
    let may_be_times = match &mut expr {
        Expr::Cast(Cast { expr, field }) if field.data_type().is_temporal() => vec![&mut **expr],
        other => operands(other, Meeting::Compared),
    };
    for (date, span) in may_be_times.into_iter().filter_map(|operand| sum(operand, typing.schema)) {
        if let Some([interval]) = WHOLE_DAYS.arguments(span) {
            *span = interval.clone();
            in_place(date, |date| Ok(cast(date, MIDNIGHT)))?;
        }
    }
    Ok(expr)
}
