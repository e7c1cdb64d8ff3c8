//! Rows in parentheses are compared as structs, in which NULL equals NULL.
//!
//! ```sql
//! SELECT (1, x) = (1, x), (1, x) < (1, 2), (1, x) IN ((1, x), (3, 4)), (x, x) IS NULL
//! FROM (VALUES (CAST(NULL AS INT))) t (x)
//! -- DataFusion: true true true false
//! -- Right: NULL NULL NULL true
//! ```

use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, Operator, binary_expr};
use shapql_plans::operands::is_comparison;

use super::stages::Typing;

fn fields(expr: &Expr) -> Option<&[Expr]> {
    match expr {
        Expr::ScalarFunction(call) if call.name() == "struct" && !call.args.is_empty() => {
            Some(&call.args)
        }
        _ => None,
    }
}

/// Writes a test of rows as tests of their fields.
pub(super) fn by_field(expr: Expr, typing: &Typing) -> Result<Expr> {
    let negated =
        |test: Expr, is_negated: bool| if is_negated { Expr::Not(test.into()) } else { test };
    let rewritten = match &expr {
        Expr::BinaryExpr(binary) if is_comparison(binary.op) => {
            compared(&binary.left, binary.op, &binary.right, typing)?
        }
        Expr::InList(in_list) if fields(&in_list.expr).is_some() => {
            let each =
                in_list.list.iter().map(|item| compared(&in_list.expr, Operator::Eq, item, typing));
            each.collect::<Result<Option<Vec<_>>>>()?
                .and_then(any)
                .map(|any| negated(any, in_list.negated))
        }
        Expr::Between(between) => {
            let above = compared(&between.expr, Operator::GtEq, &between.low, typing)?;
            let below = compared(&between.expr, Operator::LtEq, &between.high, typing)?;
            above.zip(below).map(|(above, below)| negated(above.and(below), between.negated))
        }
        Expr::IsNull(row) => {
            fields(row).and_then(|all| all.iter().cloned().map(Expr::is_null).reduce(Expr::and))
        }
        Expr::IsNotNull(row) => {
            fields(row).and_then(|all| all.iter().cloned().map(Expr::is_not_null).reduce(Expr::and))
        }
        _ => None,
    };
    Ok(rewritten.unwrap_or(expr))
}

/// Their OR as a balanced tree, since a list may be long.
fn any(mut tests: Vec<Expr>) -> Option<Expr> {
    if tests.len() < 2 {
        return tests.pop();
    }
    let later = tests.split_off(tests.len() / 2);
    Some(any(tests)?.or(any(later)?))
}

fn compared(left: &Expr, op: Operator, right: &Expr, typing: &Typing) -> Result<Option<Expr>> {
    use Operator::{Eq, Gt, GtEq, IsDistinctFrom, IsNotDistinctFrom, Lt, NotEq};
    let Some((left, right)) = fields(left).zip(fields(right)) else { return Ok(None) };
    if left.len() != right.len() {
        return plan_err!(
            "a row of {} values cannot be compared with one of {}",
            left.len(),
            right.len()
        );
    }
    let test =
        |at: usize, op| (typing.finish)(binary_expr(left[at].clone(), op, right[at].clone()));
    let mut result = test(left.len() - 1, op)?;
    for at in (0..left.len() - 1).rev() {
        result = match op {
            Eq | IsNotDistinctFrom => test(at, op)?.and(result),
            NotEq | IsDistinctFrom => test(at, op)?.or(result),
            // The first field that differs decides.
            _ => test(at, if matches!(op, Gt | GtEq) { Gt } else { Lt })?
                .or(test(at, Eq)?.and(result)),
        };
    }
    Ok(Some(result))
}
