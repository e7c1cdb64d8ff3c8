//! Questions about a plan, its subqueries included.

use datafusion::common::NullEquality;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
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
