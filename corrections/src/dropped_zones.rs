//! `TIMESTAMPTZ`, `now()` and a cast to `TIMESTAMP` give the time in UTC without a zone. That is then
//! taken for the time on the clocks of whatever zone it meets.
//!
//! ```sql
//! SELECT TIMESTAMP '2024-01-01 07:00:00' AT TIME ZONE 'America/New_York' = TIMESTAMPTZ '2024-01-01 14:00:00+02:00'
//! -- DataFusion: false
//! -- Right: true
//!
//! SELECT CAST(TIMESTAMP '2025-12-31 20:00:00' AT TIME ZONE 'UTC' AT TIME ZONE 'Asia/Kolkata' AS TIMESTAMP)
//! -- DataFusion: 2025-12-31T20:00:00
//! -- Right: 2026-01-01T01:30:00
//!
//! SELECT CAST(to_timestamp(0) AT TIME ZONE 'America/Chicago' AS DATE)
//! -- DataFusion: 1970-01-01
//! -- Right: 1969-12-31
//!
//! SELECT arrow_cast(0, 'Timestamp(Second, Some("Asia/Kolkata"))') - arrow_cast(0, 'Timestamp(Millisecond, Some("Europe/Oslo"))') = INTERVAL '0 hours'
//! -- DataFusion: error Cannot coerce
//! -- Right: true
//! ```
//!
//! So `TIMESTAMPTZ` has the zone UTC, the other instants are made in the zone that they meet, and a
//! time that loses its zone keeps what that zone's clocks show. A text without an offset is a time in the
//! zone that it meets.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::Transformed;
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::functions::datetime::expr_fn::to_local_time;
use datafusion::logical_expr::planner::RawBinaryExpr;
use datafusion::logical_expr::{
    BinaryExpr, Cast, Expr, ExprSchemable, LogicalPlan, Operator, TryCast, binary_expr, cast,
    try_cast,
};
use datafusion::sql::sqlparser::ast::BinaryOperator;
use shapql_plans::operands::{Meeting, operands};
use shapql_plans::rewrite::{each_part, in_place};

use super::stages::Typing;

/// The zone of `TIMESTAMPTZ`, unless the session has one.
const UTC: &str = "+00:00";

pub(super) fn keep_in_types(binding: &mut ConfigOptions) {
    binding.execution.time_zone.get_or_insert_with(|| UTC.into());
}

/// Two instants that differ in both unit and zone have no common type, so they get one zone.
pub(super) fn in_one_zone(operator: &mut RawBinaryExpr, schema: &DFSchema) -> Result<()> {
    let RawBinaryExpr { left, op: BinaryOperator::Minus, right } = operator else { return Ok(()) };
    if let Ok(DataType::Timestamp(unit, Some(right_zone))) = right.get_type(schema)
        && let Ok(DataType::Timestamp(left_unit, Some(left_zone))) = left.get_type(schema)
        && left_unit != unit
        && left_zone != right_zone
    {
        share_zone(vec![left, right], schema);
        let shared = DataType::Timestamp(unit, zone(left, schema));
        in_place(right, |instant| instant.cast_to(&shared, schema))?;
    }
    Ok(())
}

pub(super) fn keep_instants(mut expr: Expr, typing: &Typing) -> Result<Expr> {
    match &mut expr {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Minus, right }) => {
            share_zone(vec![left, right], typing.schema)
        }
        Expr::Cast(Cast { expr: operand, field })
            if let DataType::Timestamp(_, Some(to)) = field.data_type()
                && zone(operand, typing.schema).is_none()
                && let Some(instant) = in_zone(operand, to, typing.schema) =>
        {
            **operand = instant
        }
        _ => {}
    }
    for meeting in [Meeting::Compared, Meeting::Chosen] {
        share_zone(operands(&mut expr, meeting), typing.schema);
    }
    Ok(expr)
}

fn zone(expr: &Expr, schema: &DFSchema) -> Option<Arc<str>> {
    if let DataType::Timestamp(_, zone) = expr.get_type(schema).ok()? { zone } else { None }
}

fn share_zone(operands: Vec<&mut Expr>, schema: &DFSchema) {
    let zones = operands.iter().filter_map(|operand| zone(operand, schema));
    let Some(zone) = zones.min_by_key(|zone| **zone == *UTC) else { return };
    for operand in operands {
        if let Some(instant) = in_zone(operand, &zone, schema) {
            *operand = instant;
        }
    }
}

/// The same instant in the zone `to`, if `expr` is one that was not given a zone.
fn in_zone(expr: &Expr, to: &Arc<str>, schema: &DFSchema) -> Option<Expr> {
    let DataType::Timestamp(unit, given) = expr.get_type(schema).ok()? else { return None };
    if given.is_some_and(|given| *given != *UTC) {
        return None;
    }
    let zoned = DataType::Timestamp(unit, Some(Arc::clone(to)));
    let source = |operand: &Expr| match operand.get_type(schema).ok()? {
        text if text.is_string() => Some(operand.clone()),
        _ => in_zone(operand, to, schema).filter(|_| zone(operand, schema).is_none()),
    };
    let from_utc =
        || cast(cast(expr.clone(), DataType::Timestamp(unit, Some(UTC.into()))), zoned.clone());
    Some(match expr {
        Expr::Cast(Cast { expr, .. }) => cast(source(expr)?, zoned),
        Expr::TryCast(TryCast { expr, .. }) => try_cast(source(expr)?, zoned),
        Expr::ScalarFunction(call) => match (call.name(), &call.args[..]) {
            ("now", _) => from_utc(),
            (name, [argument]) if name == "from_unixtime" || name.starts_with("to_timestamp") => {
                if argument.get_type(schema).ok()?.is_numeric() {
                    from_utc()
                } else {
                    cast(source(argument)?, zoned)
                }
            }
            _ => return None,
        },
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: op @ (Operator::Plus | Operator::Minus),
            right,
        }) => binary_expr(in_zone(left, to, schema)?, *op, (**right).clone()),
        _ => return None,
    })
}

/// Also where DataFusion has added the cast, as beside a date.
pub(super) fn on_local_clocks(node: LogicalPlan) -> Result<LogicalPlan> {
    each_part(node, |mut expr, schema| {
        if let Expr::Cast(Cast { expr: operand, field })
        | Expr::TryCast(TryCast { expr: operand, field }) = &mut expr
            && let DataType::Timestamp(_, None) = field.data_type()
            && zone(operand, schema).is_some_and(|zone| ![UTC, "UTC"].contains(&&*zone))
        {
            in_place(operand, |instant| Ok(to_local_time(vec![instant])))?;
            return Ok(Transformed::yes(expr));
        }
        Ok(Transformed::no(expr))
    })
}
