//! Questions about a plan, its subqueries included.

use std::collections::HashSet;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::Column;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Aggregate, Distinct, Expr, LogicalPlan, TableScan};

use crate::{Result, opaque};

/// The first node, in subqueries too, for which `test` gives something.
pub fn find<T>(plan: &LogicalPlan, mut test: impl FnMut(&LogicalPlan) -> Option<T>) -> Option<T> {
    let mut found = None;
    let visited = plan.apply_with_subqueries(|node| {
        found = found.take().or_else(|| test(node));
        Ok(if found.is_some() { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    });
    visited.ok().and(found)
}

/// The first part of `expr`, outside its subqueries, for which `test` gives something.
pub fn find_in<T>(expr: &Expr, mut test: impl FnMut(&Expr) -> Option<T>) -> Option<T> {
    let mut found = None;
    let visited = expr.exists(|part| {
        found = test(part);
        Ok(found.is_some())
    });
    visited.ok().and(found)
}

/// The first expression, in subqueries too, for which `test` gives something.
pub fn find_expr<T>(plan: &LogicalPlan, mut test: impl FnMut(&Expr) -> Option<T>) -> Option<T> {
    find(plan, |node| node.expressions().iter().find_map(|expr| find_in(expr, &mut test)))
}

/// Every scan of a table.
pub fn scans(plan: &LogicalPlan) -> Vec<TableScan> {
    let mut scans = Vec::new();
    find(plan, |node| {
        if let LogicalPlan::TableScan(scan) = node {
            scans.push(scan.clone());
        }
        None::<()>
    });
    scans
}

fn subquery(expr: &Expr) -> Option<&LogicalPlan> {
    match expr {
        Expr::Exists(exists) => Some(&exists.subquery.subquery),
        Expr::InSubquery(test) => Some(&test.subquery.subquery),
        Expr::SetComparison(test) => Some(&test.subquery.subquery),
        Expr::ScalarSubquery(scalar) => Some(&scalar.subquery),
        _ => None,
    }
}

/// Whether the root of `plan` has a subquery, whatever its inputs have.
pub fn has_own_subquery(plan: &LogicalPlan) -> bool {
    plan.expressions().iter().any(|expr| find_in(expr, |part| subquery(part).map(|_| ())).is_some())
}

/// Whether any operator of `plan` has a subquery.
pub fn has_subquery(plan: &LogicalPlan) -> bool {
    find_expr(plan, |expr| subquery(expr).map(|_| ())).is_some()
}

/// Whether `plan` names a column of a query outside it.
pub fn has_outer_reference(plan: &LogicalPlan) -> bool {
    !outer_references(plan).is_empty()
}

/// The columns that `plan`, or a subquery in it, takes from a query outside of `plan`.
pub fn outer_references(plan: &LogicalPlan) -> HashSet<Column> {
    let beyond = |part: &LogicalPlan, nearer: &[&LogicalPlan]| {
        let mut found = stacker::maybe_grow(1 << 20, 8 << 20, || outer_references(part));
        found.retain(|column| !nearer.iter().any(|input| input.schema().has_column(column)));
        found
    };
    let (inputs, mut columns) = (plan.inputs(), HashSet::new());
    if let LogicalPlan::Subquery(lateral) = plan {
        return beyond(&lateral.subquery, &[]);
    }
    for (at, input) in inputs.iter().enumerate() {
        columns.extend(beyond(input, if is_lateral(input) { &inputs[..at] } else { &[] }));
    }
    for expr in plan.expressions() {
        find_in(&expr, |part| {
            if let Expr::OuterReferenceColumn(_, column) = part {
                columns.insert(column.clone());
            } else if let Some(inner) = subquery(part) {
                columns.extend(beyond(inner, &inputs));
            }
            None::<()>
        });
    }
    columns
}

/// Whether `plan`, as the right side of a join, depends on the row of the left.
pub fn is_lateral(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::SubqueryAlias(alias) => is_lateral(&alias.input),
        plan => matches!(plan, LogicalPlan::Subquery(_)),
    }
}

/// Whether two runs of `plan` are sure to give the same rows: no tie or rounding can differ.
pub fn is_repeatable(plan: &LogicalPlan) -> bool {
    let is_exact = |call: &Expr, data_type: &DataType| {
        let name = find_in(call, |part| match part {
            Expr::AggregateFunction(aggregate_call) => Some(aggregate_call.func.name().to_owned()),
            _ => None,
        });
        match name.as_deref() {
            Some("sum" | "avg") => !data_type.is_floating(),
            name => matches!(name, Some("count" | "min" | "max")),
        }
    };
    let may_differ = |node: &LogicalPlan| match node {
        LogicalPlan::Aggregate(aggregate) => {
            let mut calls =
                aggregate.aggr_expr.iter().rev().zip(aggregate.schema.fields().iter().rev());
            !calls.all(|(call, field)| is_exact(call, field.data_type()))
        }
        LogicalPlan::Sort(sort) => sort.fetch.is_some(),
        LogicalPlan::Distinct(distinct) => matches!(distinct, Distinct::On(_)),
        node => matches!(node, LogicalPlan::Limit(_) | LogicalPlan::Window(_)),
    };
    !is_volatile(plan) && find(plan, |node| may_differ(node).then_some(())).is_none()
}

/// Whether `plan` calls a function such as `random()`, which differs from call to call.
pub fn is_volatile(plan: &LogicalPlan) -> bool {
    find_expr(plan, |expr| expr.is_volatile_node().then_some(())).is_some()
}

/// Whether an operator of `plan`, outside its own subqueries, names a column of an outer query.
pub fn is_correlated(plan: &LogicalPlan) -> bool {
    !matches!(plan, LogicalPlan::Subquery(_))
        && (plan.contains_outer_reference() || plan.inputs().into_iter().any(is_correlated))
}

/// The call of an aggregate function, without its aliases.
pub fn call(aggregate: &Expr) -> Result<AggregateFunction> {
    match aggregate.clone().unalias_nested().data {
        Expr::AggregateFunction(call) => Ok(call),
        other => opaque(format!("the aggregate {other}")),
    }
}

/// Whether `node` groups by `ROLLUP`, `CUBE` or `GROUPING SETS`.
pub fn has_grouping_sets(node: &Aggregate) -> bool {
    node.group_expr.iter().any(|expr| matches!(expr, Expr::GroupingSet(_)))
}
