//! The places at which a row can be lost: the condition is taken down the plan for as long as it can be.

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::logical_expr::{Expr, LogicalPlan};
use shapql_plans::build::{columns, product};
use shapql_plans::inspect::{find_in, has_grouping_sets, scans};

use super::filters::passed_on;
use crate::Result;

fn tables(plan: &LogicalPlan) -> String {
    let mut names: Vec<String> =
        scans(plan).iter().map(|scan| format!("`{}`", scan.table_name.table())).collect();
    names.dedup();
    names.join(", ")
}

/// What a node is, if it can lose a row or be the last that the condition reaches.
fn name(node: &LogicalPlan) -> String {
    match node {
        LogicalPlan::TableScan(_) => format!("the table {}", tables(node)),
        LogicalPlan::Join(_) | LogicalPlan::Filter(_) if scans(node).len() > 1 => {
            format!("the join of {}", tables(node))
        }
        LogicalPlan::Filter(_) => "the QUALIFY".into(),
        LogicalPlan::Limit(_) => "the LIMIT".into(),
        LogicalPlan::Aggregate(_) => format!("the aggregates over {}", tables(node)),
        LogicalPlan::Union(_) => format!("the union of {}", tables(node)),
        _ if scans(node).is_empty() => "the query's own values".into(),
        _ => format!("the rows that are made of {}", tables(node)),
    }
}

/// The one input that has all that `condition` reads, and the condition there.
fn below<'a>(node: &'a LogicalPlan, condition: &Expr) -> Option<(&'a LogicalPlan, Expr)> {
    let has_all = |input: &&LogicalPlan| {
        condition.column_refs().iter().all(|column| input.schema().has_column(column))
    };
    let (input, sources) = match node {
        LogicalPlan::Projection(projection) => (&*projection.input, projection.expr.clone()),
        LogicalPlan::Aggregate(aggregate) if !has_grouping_sets(aggregate) => {
            (&*aggregate.input, aggregate.group_expr.clone())
        }
        LogicalPlan::Filter(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::Join(_)
        | LogicalPlan::Window(_) => {
            return Some((node.inputs().into_iter().find(has_all)?, condition.clone()));
        }
        _ => passed_on(node).map(|input| (input, columns(input)))?,
    };
    let source = |column| sources.get(node.schema().maybe_index_of_column(column)?);
    let is_stuck = |part: &Expr| {
        matches!(part, Expr::ScalarSubquery(_) | Expr::Exists(_) | Expr::InSubquery(_))
            .then_some(())
    };
    condition.column_refs().into_iter().all(|column| source(column).is_some()).then_some(())?;
    let replace = |part: Expr| {
        let replacement = part
            .try_as_col()
            .and_then(|column| sources.get(node.schema().maybe_index_of_column(column)?));
        Ok(replacement.map_or(Transformed::no(part), |replacement| {
            Transformed::yes(replacement.clone().unalias())
        }))
    };
    Some((
        input,
        condition
            .clone()
            .transform_up(replace)
            .data()
            .ok()
            .filter(|_| find_in(condition, is_stuck).is_none())?,
    ))
}

/// From the top down: the rows at a place that meet the condition, and its name.
pub(super) fn places(
    mut node: &LogicalPlan,
    mut condition: Expr,
) -> Result<Vec<(LogicalPlan, String)>> {
    let mut found = Vec::new();
    loop {
        let next = below(node, &condition);
        if next.is_none()
            || matches!(node, LogicalPlan::Filter(_) | LogicalPlan::Limit(_) | LogicalPlan::Join(_))
        {
            found.push((product([node.clone()], [condition])?, name(node)));
        }
        let Some(next) = next else { return Ok(found) };
        (node, condition) = next;
    }
}
