//! `IS [NOT] DISTINCT FROM` binds more tightly than `AND` and `OR`.
//!
//! The parser of DataFusion 55 reads `a IS DISTINCT FROM b AND c` as `a IS DISTINCT FROM (b AND c)`
//! (<https://github.com/apache/datafusion-sqlparser-rs/pull/2436>). Written parentheses are nodes of
//! its tree, so an operand that is a bare, weaker operator has been misread.

use std::convert::Infallible;
use std::mem;
use std::ops::ControlFlow;

use datafusion::sql::parser::{CopyToSource, CopyToStatement, Statement};
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, Value, VisitMut, visit_expressions_mut,
};

pub(super) fn mend_statement(statement: &mut Statement) {
    match statement {
        Statement::Statement(own) => mend(own),
        Statement::Explain(own) => mend_statement(&mut own.statement),
        Statement::CreateExternalTable(own) => mend(&mut own.columns),
        Statement::CopyTo(CopyToStatement { source: CopyToSource::Query(own), .. }) => mend(own),
        Statement::CopyTo(_) | Statement::Reset(_) => {}
    }
}

pub(super) fn mend(tree: &mut impl VisitMut) {
    // Operands are visited before their operator.
    let ControlFlow::<Infallible>::Continue(()) = visit_expressions_mut(tree, |expr| {
        sink(expr);
        ControlFlow::Continue(())
    });
}

fn strength(expr: &Expr) -> u8 {
    match expr {
        Expr::BinaryOp { op: BinaryOperator::Or, .. } => 0,
        Expr::BinaryOp { op: BinaryOperator::And, .. } => 1,
        _ => 2,
    }
}

/// Turns `x ∘ (a OR b)`, without written parentheses, into `(x ∘ a) OR b`, as often as it applies.
fn sink(mut expr: &mut Expr) {
    let own = strength(expr);
    while let Expr::IsDistinctFrom(_, last)
    | Expr::IsNotDistinctFrom(_, last)
    | Expr::UnaryOp { expr: last, .. }
    | Expr::BinaryOp { right: last, .. } = expr
        && strength(last) < own
        && let Expr::BinaryOp { left, .. } = &mut **last
    {
        let first = mem::replace(&mut **left, Expr::value(Value::Null));
        let weaker = mem::replace(&mut **last, first);
        let stronger = mem::replace(expr, weaker);
        let Expr::BinaryOp { left, .. } = expr else { unreachable!("it was matched above") };
        **left = stronger;
        expr = left;
    }
}
