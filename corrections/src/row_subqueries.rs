//! A row of values cannot be looked for in a subquery.
//!
//! ```sql
//! SELECT (1, 2) IN (SELECT 1, 2) a, (1, 2) IN (SELECT 1, CAST(NULL AS INT)) b, (1, 2) NOT IN (SELECT 3, CAST(NULL AS INT))
//! -- DataFusion: error Too many columns
//! -- Right: true NULL true
//! ```
//!
//! So it is true if a row is equal, and else NULL if a NULL on either side keeps some row from differing.

use std::ops::ControlFlow;

use datafusion::error::DataFusionError;
use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, Query, SetExpr, TableFactor, UnaryOperator, Value, visit_expressions_mut,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;

use super::stages::SyntaxNode;
use crate::Result;

pub(super) fn as_exists(part: &mut SyntaxNode, _: &SessionState) -> Result<()> {
    match part {
        SyntaxNode::Expression(expr) => {
            if let Expr::InSubquery { expr: row, subquery, negated } = &**expr
                && let Expr::Tuple(values) = &**row
            {
                let test = tested(values, subquery)?;
                **expr = if *negated {
                    Expr::UnaryOp { op: UnaryOperator::Not, expr: test.into() }
                } else {
                    test
                };
            }
        }
        SyntaxNode::Select(select) => select.selection.iter_mut().for_each(without_null),
        _ => {}
    }
    Ok(())
}

fn tested(values: &[Expr], subquery: &Query) -> Result<Expr> {
    let list = |each: &dyn Fn(usize) -> String, between| {
        (0..values.len()).map(each).collect::<Vec<_>>().join(between)
    };
    let names = list(&|at| format!("__found_{at}"), ", ");
    let equal = list(&|at| format!("__value_{at} = __found_{at}"), " AND ");
    let exists = |condition: String| -> Result<Expr> {
        let text =
            format!("EXISTS (SELECT 1 FROM (SELECT 1) AS __rows ({names}) WHERE {condition})");
        let parsed = Parser::new(&GenericDialect)
            .try_with_sql(&text)
            .and_then(|mut parser| parser.parse_expr());
        let mut parsed = parsed.map_err(DataFusionError::from)?;
        let _: ControlFlow<()> = visit_expressions_mut(&mut parsed, |part| {
            if let Expr::Identifier(name) = part
                && let Some(at) =
                    name.value.strip_prefix("__value_").and_then(|at| at.parse::<usize>().ok())
            {
                *part = Expr::Nested(values[at].clone().into());
            }
            ControlFlow::Continue(())
        });
        if let Expr::Exists { subquery: query, .. } = &mut parsed
            && let SetExpr::Select(select) = &mut *query.body
            && let TableFactor::Derived { subquery: rows, .. } = &mut select.from[0].relation
        {
            **rows = subquery.clone();
        }
        Ok(parsed)
    };
    // Few rows have a NULL, and each side is narrowed to those before the two meet.
    let unknown = |side: &str| {
        exists(format!(
            "({}) AND ({equal}) IS NULL",
            list(&|at| format!("{side}{at} IS NULL"), " OR ")
        ))
    };
    let both = |left: Expr, op, right: Expr| {
        Expr::Nested(Expr::BinaryOp { left: left.into(), op, right: right.into() }.into())
    };
    let unknown = both(unknown("__found_")?, BinaryOperator::Or, unknown("__value_")?);
    Ok(both(
        exists(equal.clone())?,
        BinaryOperator::Or,
        both(unknown, BinaryOperator::And, Expr::value(Value::Null)),
    ))
}

/// To a WHERE, `a OR (b AND NULL)` is `a`.
fn without_null(condition: &mut Expr) {
    let is_never_true = |expr: &Expr| matches!(expr, Expr::Nested(inner) if matches!(&**inner, Expr::BinaryOp { op: BinaryOperator::And, right, .. } if **right == Expr::value(Value::Null)));
    let mut pending = vec![condition];
    while let Some(next) = pending.pop() {
        if let Expr::BinaryOp { left, op: BinaryOperator::Or, right } = next
            && is_never_true(right)
        {
            *next = (**left).clone();
        } else if let Expr::Nested(inner) = next {
            pending.push(inner);
        } else if let Expr::BinaryOp { left, op: BinaryOperator::And, right } = next {
            pending.extend([&mut **left, &mut **right]);
        }
    }
}
