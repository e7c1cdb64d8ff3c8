//! Questions about a plan, its subqueries included.

use std::collections::HashSet;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, JoinConstraint, NullEquality};
use datafusion::logical_expr::{
    Distinct, Expr, Join, JoinType, LogicalPlan, TableScan, Volatility,
};

use crate::{Result, refuse};

/// The first node, in subqueries too, for which `test` gives something.
pub(crate) fn find<T>(
    plan: &LogicalPlan,
    mut test: impl FnMut(&LogicalPlan) -> Option<T>,
) -> Option<T> {
    let mut found = None;
    let visited = plan.apply_with_subqueries(|node| {
        found = found.take().or_else(|| test(node));
        Ok(if found.is_some() { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    });
    visited.ok().and(found)
}

/// The first part of `expr`, outside its subqueries, for which `test` gives something.
pub(crate) fn find_in<T>(expr: &Expr, mut test: impl FnMut(&Expr) -> Option<T>) -> Option<T> {
    let mut found = None;
    let visited = expr.exists(|part| {
        found = test(part);
        Ok(found.is_some())
    });
    visited.ok().and(found)
}

fn find_expr<T>(plan: &LogicalPlan, mut test: impl FnMut(&Expr) -> Option<T>) -> Option<T> {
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
        Expr::Exists(own) => Some(&own.subquery.subquery),
        Expr::InSubquery(own) => Some(&own.subquery.subquery),
        Expr::SetComparison(own) => Some(&own.subquery.subquery),
        Expr::ScalarSubquery(own) => Some(&own.subquery),
        _ => None,
    }
}

/// Whether the root of `plan` has a subquery, whatever its inputs have.
pub(crate) fn has_own_subquery(plan: &LogicalPlan) -> bool {
    plan.expressions().iter().any(|expr| find_in(expr, |part| subquery(part).map(|_| ())).is_some())
}

pub(crate) fn has_subquery(plan: &LogicalPlan) -> bool {
    find_expr(plan, |expr| subquery(expr).map(|_| ())).is_some()
}

pub(crate) fn has_outer_reference(plan: &LogicalPlan) -> bool {
    !outer_references(plan).is_empty()
}

/// The columns that `plan`, or a subquery in it, takes from a query outside of `plan`.
pub(crate) fn outer_references(plan: &LogicalPlan) -> HashSet<Column> {
    let beyond = |part: &LogicalPlan, nearer: &[&LogicalPlan]| {
        let mut own = stacker::maybe_grow(1 << 20, 8 << 20, || outer_references(part));
        own.retain(|column| !nearer.iter().any(|input| input.schema().has_column(column)));
        own
    };
    let (inputs, mut columns) = (plan.inputs(), HashSet::new());
    if let LogicalPlan::Subquery(own) = plan {
        return beyond(&own.subquery, &[]);
    }
    for (at, input) in inputs.iter().enumerate() {
        columns.extend(beyond(input, if is_lateral(input) { &inputs[..at] } else { &[] }));
    }
    for expr in plan.expressions() {
        find_in(&expr, |part| {
            if let Expr::OuterReferenceColumn(_, column) = part {
                columns.insert(column.clone());
            } else if let Some(own) = subquery(part) {
                columns.extend(beyond(own, &inputs));
            }
            None::<()>
        });
    }
    columns
}

/// Whether `plan`, as the right side of a join, depends on the row of the left.
pub(crate) fn is_lateral(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::SubqueryAlias(alias) => is_lateral(&alias.input),
        plan => matches!(plan, LogicalPlan::Subquery(_)),
    }
}

/// Whether two runs of `plan` are sure to give the same rows: no tie or rounding can differ.
pub(crate) fn is_repeatable(plan: &LogicalPlan) -> bool {
    let is_exact = |call: &Expr, data_type: &DataType| {
        let name = find_in(call, |part| match part {
            Expr::AggregateFunction(own) => Some(own.func.name().to_owned()),
            _ => None,
        });
        match name.as_deref() {
            Some("sum" | "avg") => !data_type.is_floating(),
            name => matches!(name, Some("count" | "min" | "max")),
        }
    };
    let may_differ = |node: &LogicalPlan| match node {
        LogicalPlan::Aggregate(own) => {
            let mut calls = own.aggr_expr.iter().rev().zip(own.schema.fields().iter().rev());
            !calls.all(|(call, field)| is_exact(call, field.data_type()))
        }
        LogicalPlan::Sort(sort) => sort.fetch.is_some(),
        LogicalPlan::Distinct(distinct) => matches!(distinct, Distinct::On(_)),
        node => matches!(node, LogicalPlan::Limit(_) | LogicalPlan::Window(_)),
    };
    !is_volatile(plan) && find(plan, |node| may_differ(node).then_some(())).is_none()
}

pub(crate) fn is_volatile(plan: &LogicalPlan) -> bool {
    find_expr(plan, |expr| expr.is_volatile_node().then_some(())).is_some()
}

/// Whether a join stands for EXCEPT ALL or INTERSECT ALL, and so gets the number of copies wrong.
pub(crate) fn counts_copies(join: &Join) -> bool {
    join.null_equality == NullEquality::NullEqualsNull
        && matches!(join.join_type, JoinType::LeftSemi | JoinType::LeftAnti)
        && (join.on.len(), &join.filter) == (join.left.schema().fields().len(), &None)
        && !matches!(*join.left, LogicalPlan::Distinct(Distinct::All(_)))
}

/// The USING columns of `plan`'s outer joins on the sides that are padded with NULLs.
fn padded_keys(plan: &LogicalPlan) -> Vec<&Column> {
    let mut keys = Vec::new();
    if matches!(plan, LogicalPlan::Join(_) | LogicalPlan::Filter(_) | LogicalPlan::Window(_)) {
        keys.extend(plan.inputs().into_iter().flat_map(padded_keys));
    }
    if let LogicalPlan::Join(join) = plan
        && join.join_constraint == JoinConstraint::Using
    {
        for (left, right) in &join.on {
            let is_padded = |by| [by, JoinType::Full].contains(&join.join_type);
            keys.extend(left.try_as_col().filter(|_| is_padded(JoinType::Right)));
            keys.extend(right.try_as_col().filter(|_| is_padded(JoinType::Left)));
        }
    }
    keys
}

/// Such a column that the root of `plan` uses, if the text left out its table. Only the length of
/// its span still tells that; `*` leaves no span.
pub(crate) fn unmerged_column(plan: &LogicalPlan) -> Option<String> {
    let keys: Vec<&Column> = plan.inputs().into_iter().flat_map(padded_keys).collect();
    let is_bare = |column: &Column| {
        let length =
            column.spans().first().map(|span| span.end.column.abs_diff(span.start.column) as usize);
        let table = column.relation.as_ref().map_or(0, |table| table.table().chars().count());
        length.is_none_or(|length| length <= table + column.name.chars().count())
    };
    let bare_key = |expr: &Expr| {
        expr.try_as_col()
            .filter(|column| keys.contains(column) && is_bare(column))
            .map(|column| column.name.clone())
    };
    plan.expressions().iter().find_map(|expr| find_in(expr, bare_key))
}

/// Refuses what not even running the query on every set of players would get right.
pub(crate) fn check_explainable(plan: &LogicalPlan) -> Result<()> {
    let changing = |expr: &Expr| match expr {
        Expr::ScalarFunction(call) if call.func.signature().volatility == Volatility::Volatile => {
            Some(call.name().to_owned())
        }
        // The clock is the one stable input that differs between runs.
        Expr::ScalarFunction(call)
            if matches!(call.name(), "now" | "current_date" | "current_time") =>
        {
            Some(call.name().to_owned())
        }
        _ => None,
    };
    if let Some(name) = find_expr(plan, changing) {
        return refuse(format!(
            "{name}() cannot be explained: its result can change between runs; write a constant in its place"
        ));
    }
    if let Some(name) = find(plan, unmerged_column) {
        return refuse(format!(
            "the merged column `{name}` of an outer join with USING or NATURAL cannot be explained, since DataFusion \
             takes it from one side; name its table, or write COALESCE of both"
        ));
    }
    let counted = find(plan, |node| match node {
        LogicalPlan::Join(join) if counts_copies(join) => {
            Some(if join.join_type == JoinType::LeftAnti { "EXCEPT" } else { "INTERSECT" })
        }
        _ => None,
    });
    counted.map_or(Ok(()), |name| refuse(format!("{name} ALL cannot be explained; use {name}")))
}
