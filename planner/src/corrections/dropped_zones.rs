//! `TIMESTAMPTZ` and `now()` give the time in UTC without a zone. Beside a column that has one, that
//! is then taken for the time on the column's own clocks.
//!
//! ```sql
//! SELECT TIMESTAMP '2024-01-01 07:00:00' AT TIME ZONE 'America/New_York' = TIMESTAMPTZ '2024-01-01 14:00:00+02:00'
//! -- DataFusion: false
//! -- Right: true
//! ```
//!
//! So such an operand is made in the zone of the other. A text without an offset is a time in that zone.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::logical_expr::{
    BinaryExpr, Cast, Expr, ExprSchemable, Operator, TryCast, binary_expr, cast, try_cast,
};

use super::stages::Typing;
use crate::plans::operands::{Meeting, operands};

pub(super) fn keep_instants(mut expr: Expr, typing: &Typing) -> Result<Expr> {
    if let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Minus, right }) = &mut expr {
        share_zone(vec![left, right], typing);
    }
    for meeting in [Meeting::Compared, Meeting::Chosen] {
        share_zone(operands(&mut expr, meeting), typing);
    }
    Ok(expr)
}

fn zone(expr: &Expr, typing: &Typing) -> Option<Arc<str>> {
    if let DataType::Timestamp(_, zone) = expr.get_type(typing.schema).ok()? { zone } else { None }
}

fn share_zone(operands: Vec<&mut Expr>, typing: &Typing) {
    let Some(zone) = operands.iter().find_map(|own| zone(own, typing)) else { return };
    for operand in operands {
        if let Some(instant) = in_zone(operand, &zone, typing) {
            *operand = instant;
        }
    }
}

/// The same instant in `zone`, if `expr` is one that has lost its own.
fn in_zone(expr: &Expr, to: &Arc<str>, typing: &Typing) -> Option<Expr> {
    let DataType::Timestamp(unit, None) = expr.get_type(typing.schema).ok()? else { return None };
    let zoned = DataType::Timestamp(unit, Some(Arc::clone(to)));
    let source = |own: &Expr| {
        let has_zone = zone(own, typing).is_some() || own.get_type(typing.schema).ok()?.is_string();
        if has_zone { Some(own.clone()) } else { in_zone(own, to, typing) }
    };
    Some(match expr {
        Expr::Cast(Cast { expr, .. }) => cast(source(expr)?, zoned),
        Expr::TryCast(TryCast { expr, .. }) => try_cast(source(expr)?, zoned),
        Expr::ScalarFunction(call) if call.name() == "now" => {
            cast(cast(expr.clone(), DataType::Timestamp(unit, Some("+00:00".into()))), zoned)
        }
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: op @ (Operator::Plus | Operator::Minus),
            right,
        }) => binary_expr(in_zone(left, to, typing)?, *op, (**right).clone()),
        _ => return None,
    })
}
