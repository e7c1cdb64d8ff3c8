//! AND, OR, NOT and CASE.

use datafusion::common::ScalarValue;
use datafusion::error::Result;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{BinaryExpr, Case, Expr, ExprSchemable, Operator, binary_expr, lit};
use shapql_plans::operands::is_comparison;

fn truth(expr: &Expr) -> Option<bool> {
    match expr.as_literal()? {
        ScalarValue::Boolean(truth) => *truth,
        _ => None,
    }
}

/// `x AND true` is `x`, and `x AND false` is false. Likewise for OR.
pub(super) fn constant_operand(expr: &Expr, _: &SimplifyContext) -> Result<Option<Expr>> {
    let Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::And | Operator::Or), right }) =
        expr
    else {
        return Ok(None);
    };
    let settles = *op == Operator::Or;
    Ok([(left, right), (right, left)].into_iter().find_map(|(side, other)| {
        truth(side).map(|truth| if truth == settles { lit(settles) } else { (**other).clone() })
    }))
}

/// `NOT (a < b OR EXISTS q)` is `a >= b AND NOT EXISTS q`.
pub(super) fn negation(expr: &Expr, _: &SimplifyContext) -> Result<Option<Expr>> {
    let Expr::Not(inner) = expr else { return Ok(None) };
    let not = |operand: &Expr| Expr::Not(operand.clone().into());
    Ok(match &**inner {
        Expr::Not(twice) => Some((**twice).clone()),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
            Operator::And => Some(not(left).or(not(right))),
            Operator::Or => Some(not(left).and(not(right))),
            op => op
                .negate()
                .filter(|&op| is_comparison(op))
                .map(|op| binary_expr((**left).clone(), op, (**right).clone())),
        },
        Expr::Exists(test) => Some(Expr::Exists(datafusion::logical_expr::expr::Exists {
            negated: !test.negated,
            ..test.clone()
        })),
        Expr::IsNull(operand) => Some(Expr::IsNotNull(operand.clone())),
        Expr::IsNotNull(operand) => Some(Expr::IsNull(operand.clone())),
        _ => None,
    })
}

/// `(a AND b) OR (a AND c)` is `a AND (b OR c)`. Often `a` is what joins two tables.
pub(super) fn common_factors(expr: &Expr, _: &SimplifyContext) -> Result<Option<Expr>> {
    let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) = expr else {
        return Ok(None);
    };
    let (left, right) = (split_conjunction(left), split_conjunction(right));
    let common: Vec<&Expr> = left
        .iter()
        .copied()
        .filter(|conjunct| right.contains(conjunct) && !conjunct.is_volatile())
        .collect();
    if common.is_empty() {
        return Ok(None);
    }
    let rest = |all: Vec<&Expr>| {
        conjunction(all.into_iter().filter(|conjunct| !common.contains(conjunct)).cloned())
    };
    let either = rest(left).zip(rest(right)).map(|(left, right)| left.or(right));
    Ok(conjunction(common.iter().copied().cloned().chain(either)))
}

/// A CASE whose first condition is a constant.
pub(super) fn constant_case(expr: &Expr, context: &SimplifyContext) -> Result<Option<Expr>> {
    let Expr::Case(case @ Case { expr: None, .. }) = expr else { return Ok(None) };
    let [(test, then), rest @ ..] = &case.when_then_expr[..] else { return Ok(None) };
    let result = match (test.as_literal(), &case.else_expr) {
        (None, _) => return Ok(None),
        _ if truth(test) == Some(true) => (**then).clone(),
        _ if !rest.is_empty() => Expr::Case(Case { when_then_expr: rest.to_vec(), ..case.clone() }),
        (_, Some(otherwise)) => (**otherwise).clone(),
        (_, None) => lit(ScalarValue::Null),
    };
    result.cast_to(&context.get_data_type(expr)?, context.schema()).map(Some)
}
