//! Forms that run as others. An operand is written twice only if that is cheap and gives the same, since
//! nesting would double it again and again.

use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::compute::kernels::zip::zip;
use datafusion::arrow::compute::{and_kleene, is_not_null};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::TreeNode;
use datafusion::error::Result;
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{Between, Expr, Operator};
use datafusion::physical_expr_common::datum::apply_cmp;
use shapql_plans::function::{Function, on_columns, type_of_first};

/// The parts of the largest operand that may be written twice.
const MAX_COPIED_PARTS: usize = 40;
/// A list of up to this length is quicker to try item by item.
const SHORT_LIST: usize = 3;
/// These run as they are, and their own rewrites lose NULLs, digits or parts of a pattern.
const NOT_REWRITTEN: [&str; 7] =
    ["array_has", "concat", "concat_ws", "log", "power", "regexp_like", "starts_with"];

pub(crate) static FUNCTIONS: &[&Function] = &[&FIRST_KNOWN, &IS_BETWEEN];

static FIRST_KNOWN: Function = Function {
    name: "first_known",
    returns: type_of_first,
    body: |arguments, _| {
        on_columns(arguments, |columns| {
            let first = Arc::clone(&columns[0]);
            Ok(columns[1..]
                .iter()
                .try_fold(first, |known, next| zip(&is_not_null(&known)?, &known, next))?)
        })
    },
};

static IS_BETWEEN: Function = Function {
    name: "is_between",
    returns: |_| DataType::Boolean,
    body: |arguments, _| {
        let above = apply_cmp(Operator::GtEq, &arguments[0], &arguments[1])?;
        let below = apply_cmp(Operator::LtEq, &arguments[0], &arguments[2])?;
        on_columns(&[above, below], |both| {
            Ok(Arc::new(and_kleene(both[0].as_boolean(), both[1].as_boolean())?))
        })
    },
};

fn can_be_copied(expr: &Expr) -> bool {
    let mut parts = 0..;
    let is_too_much =
        |part: &Expr| Ok(part.is_volatile_node() || parts.next() > Some(MAX_COPIED_PARTS));
    matches!(expr.exists(is_too_much), Ok(false))
}

/// A function's own rewrite: `COALESCE` runs as a CASE, and `now()` as a constant.
pub(super) fn function(expr: &Expr, context: &SimplifyContext) -> Result<Option<Expr>> {
    Ok(match expr {
        Expr::ScalarFunction(call) if NOT_REWRITTEN.contains(&call.name()) => None,
        Expr::ScalarFunction(call) => match (call.name(), call.args.split_last()) {
            ("coalesce" | "nvl", Some((_, tested))) if !tested.iter().all(can_be_copied) => {
                Some(FIRST_KNOWN.call(call.args.clone()))
            }
            _ => match call.func.simplify(call.args.clone(), context)? {
                ExprSimplifyResult::Simplified(simpler) => Some(simpler),
                ExprSimplifyResult::Original(_) => None,
            },
        },
        Expr::AggregateFunction(call) if call.func.name() != "percentile_cont" => {
            call.func.simplify().map(|rewrite| rewrite(call.clone(), context)).transpose()?
        }
        Expr::WindowFunction(call) => {
            call.simplify().map(|rewrite| rewrite((**call).clone(), context)).transpose()?
        }
        _ => None,
    }
    .filter(|simpler| simpler != expr))
}

pub(super) fn between(expr: &Expr, _: &SimplifyContext) -> Result<Option<Expr>> {
    let Expr::Between(Between { expr, negated, low, high }) = expr else { return Ok(None) };
    let [subject, low, high] = [expr, low, high].map(|part| (**part).clone());
    let within = match can_be_copied(&subject) {
        true => subject.clone().gt_eq(low).and(subject.lt_eq(high)),
        false => IS_BETWEEN.call([subject, low, high]),
    };
    Ok(Some(if *negated { Expr::Not(within.into()) } else { within }))
}

/// `x IN (1, 2)` is `x = 1 OR x = 2`.
pub(super) fn short_list(expr: &Expr, _: &SimplifyContext) -> Result<Option<Expr>> {
    let Expr::InList(test) = expr else { return Ok(None) };
    if test.list.len() > SHORT_LIST || test.expr.try_as_col().is_none() {
        return Ok(None);
    }
    let any = test.list.iter().map(|item| (*test.expr).clone().eq(item.clone())).reduce(Expr::or);
    Ok(any.map(|any| if test.negated { Expr::Not(any.into()) } else { any }))
}
