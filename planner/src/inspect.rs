//! Questions about a plan, its subqueries included.

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, JoinConstraint, NullEquality};
use datafusion::logical_expr::{Distinct, Expr, JoinType, LogicalPlan, TableScan, Volatility};

use crate::{Result, refuse};

fn find<T>(plan: &LogicalPlan, mut test: impl FnMut(&LogicalPlan) -> Option<T>) -> Option<T> {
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

fn find_expr<T>(plan: &LogicalPlan, test: impl Fn(&Expr) -> Option<T>) -> Option<T> {
    find(plan, |node| node.expressions().iter().find_map(|expr| find_in(expr, &test)))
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

fn is_subquery(expr: &Expr) -> bool {
    use Expr::{Exists, InSubquery, ScalarSubquery, SetComparison};
    matches!(expr, Exists(_) | InSubquery(_) | ScalarSubquery(_) | SetComparison(_))
}

/// Whether the root of `plan` has a subquery, whatever its inputs have.
pub(crate) fn has_own_subquery(plan: &LogicalPlan) -> bool {
    plan.expressions()
        .iter()
        .any(|expr| find_in(expr, |part| is_subquery(part).then_some(())).is_some())
}

pub(crate) fn has_subquery(plan: &LogicalPlan) -> bool {
    find_expr(plan, |expr| is_subquery(expr).then_some(())).is_some()
}

pub(crate) fn has_outer_reference(plan: &LogicalPlan) -> bool {
    find_expr(plan, |expr| matches!(expr, Expr::OuterReferenceColumn(..)).then_some(())).is_some()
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
fn unmerged_column(plan: &LogicalPlan) -> Option<String> {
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
    // DataFusion runs these as semi and anti joins, which get the number of copies wrong.
    let counted = find(plan, |node| match node {
        LogicalPlan::Join(join)
            if join.null_equality == NullEquality::NullEqualsNull
                && !matches!(*join.left, LogicalPlan::Distinct(Distinct::All(_))) =>
        {
            Some(if join.join_type == JoinType::LeftAnti { "EXCEPT" } else { "INTERSECT" })
        }
        _ => None,
    });
    counted.map_or(Ok(()), |name| refuse(format!("{name} ALL cannot be explained; use {name}")))
}
