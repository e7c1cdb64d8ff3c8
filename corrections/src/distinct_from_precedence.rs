//! The parser reads `a IS DISTINCT FROM b AND c` as `a IS DISTINCT FROM (b AND c)`
//! (<https://github.com/apache/datafusion-sqlparser-rs/pull/2436>).
//!
//! ```sql
//! SELECT true IS DISTINCT FROM true AND false
//! -- DataFusion: true
//! -- Right: false
//! ```
//!
//! Written parentheses are nodes of its tree, so an operand that is a bare, weaker operator has been
//! misread.

use std::mem;

use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr, Value};

use super::stages::SyntaxNode;
use crate::Result;

/// Turns `x ∘ (a OR b)`, without written parentheses, into `(x ∘ a) OR b`, as often as it applies.
pub(super) fn regroup(part: &mut SyntaxNode, _: &SessionState) -> Result<()> {
    let SyntaxNode::Expression(expr) = part else { return Ok(()) };
    let mut expr = &mut **expr;
    let level = strength(expr);
    while let Expr::IsDistinctFrom(_, last)
    | Expr::IsNotDistinctFrom(_, last)
    | Expr::UnaryOp { expr: last, .. }
    | Expr::BinaryOp { right: last, .. } = expr
        && strength(last) < level
        && let Expr::BinaryOp { left, .. } = &mut **last
    {
        let first = mem::replace(&mut **left, Expr::value(Value::Null));
        let weaker = mem::replace(&mut **last, first);
        let stronger = mem::replace(expr, weaker);
        let Expr::BinaryOp { left, .. } = expr else { unreachable!("it was matched above") };
        **left = stronger;
        expr = left;
    }
    Ok(())
}

fn strength(expr: &Expr) -> u8 {
    match expr {
        Expr::BinaryOp { op: BinaryOperator::Or, .. } => 0,
        Expr::BinaryOp { op: BinaryOperator::And, .. } => 1,
        _ => 2,
    }
}
