//! Short ways to put plans together.

use datafusion::common::DFSchema;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Operator, binary_expr};

use crate::{Result, opaque};

/// Equality as grouping has it: NULL is the same as NULL.
pub fn same(left: &Expr, right: &Expr) -> Expr {
    binary_expr(left.clone(), Operator::IsNotDistinctFrom, right.clone())
}

/// The columns of a plan, as expressions.
pub fn columns(plan: &LogicalPlan) -> Vec<Expr> {
    plan.schema().iter().map(Expr::from).collect()
}

/// The product of `inputs` where all `conditions` hold.
pub fn product(
    inputs: impl IntoIterator<Item = LogicalPlan>,
    conditions: impl IntoIterator<Item = Expr>,
) -> Result<LogicalPlan> {
    let mut inputs = inputs.into_iter();
    let first = inputs.next().map_or(LogicalPlanBuilder::empty(true), LogicalPlanBuilder::from);
    let product = inputs.try_fold(first, LogicalPlanBuilder::cross_join)?;
    Ok(match conjunction(conditions) {
        Some(condition) => product.filter(condition)?.build()?,
        None => product.build()?,
    })
}

/// `exprs` under the names `{prefix}0`, `{prefix}1` and so on.
pub fn select_as(
    plan: LogicalPlan,
    prefix: &str,
    exprs: impl IntoIterator<Item = Expr>,
) -> Result<LogicalPlan> {
    let named =
        exprs.into_iter().enumerate().map(|(at, e)| e.unalias().alias(format!("{prefix}{at}")));
    Ok(LogicalPlanBuilder::from(plan).project(named)?.build()?)
}

/// `exprs` under names that no query uses.
pub fn select(plan: LogicalPlan, exprs: impl IntoIterator<Item = Expr>) -> Result<LogicalPlan> {
    select_as(plan, "__column_", exprs)
}

/// `exprs` under the names that `schema` has.
pub fn select_like(plan: LogicalPlan, exprs: Vec<Expr>, schema: &DFSchema) -> Result<LogicalPlan> {
    let named = exprs.into_iter().zip(schema.iter());
    let named =
        named.map(|(expr, (table, field))| expr.alias_qualified(table.cloned(), field.name()));
    Ok(LogicalPlanBuilder::from(plan).project(named)?.build()?)
}

/// The `UNION ALL` of at least one plan.
pub fn union(plans: impl IntoIterator<Item = Result<LogicalPlan>>) -> Result<LogicalPlan> {
    let mut plans = plans.into_iter().collect::<Result<Vec<_>>>()?;
    // Pairing keeps the plan shallow.
    while plans.len() > 1 {
        let (first, second) = (plans.remove(0), plans.remove(0));
        plans.push(LogicalPlanBuilder::from(first).union(second)?.build()?);
    }
    plans.pop().map_or_else(|| opaque("an empty union"), Ok)
}
