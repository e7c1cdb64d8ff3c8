//! Replacing parts of DataFusion's plans: nodes, subqueries, and references to an outer query.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, LogicalPlan, Subquery};

use super::inspect::is_lateral;
use crate::Result;

/// For some columns of an outer query, the columns to use instead.
pub type Bindings = HashMap<Column, Column>;

type Step<'a, T> = &'a mut dyn FnMut(T) -> datafusion::error::Result<Transformed<T>>;

/// Runs one of DataFusion's walks, which cannot carry our errors, with `replace` as its step.
fn walk<Whole, Part>(
    run: impl FnOnce(Step<Part>) -> datafusion::error::Result<Transformed<Whole>>,
    replace: impl Fn(&Part) -> Option<Result<Part>>,
) -> Result<Whole> {
    let mut failure = None;
    let whole = run(&mut |part| {
        Ok(match replace(&part) {
            None => Transformed::no(part),
            Some(Ok(new)) => Transformed::yes(new),
            Some(Err(error)) => {
                failure = Some(error);
                Transformed::new(part, false, TreeNodeRecursion::Stop)
            }
        })
    })?;
    failure.map_or(Ok(whole.data), Err)
}

/// Replaces nodes from the top down, and goes on into what has replaced them.
pub fn nodes(
    plan: LogicalPlan,
    replace: impl Fn(&LogicalPlan) -> Option<Result<LogicalPlan>>,
) -> Result<LogicalPlan> {
    walk(|step| plan.transform_down_with_subqueries(step), replace)
}

/// Replaces nodes from the bottom up.
pub fn nodes_upward(
    plan: LogicalPlan,
    replace: impl Fn(&LogicalPlan) -> Option<Result<LogicalPlan>>,
) -> Result<LogicalPlan> {
    walk(|step| plan.transform_up_with_subqueries(step), replace)
}

/// Replaces the expressions of one node, whose columns keep their names.
pub fn expressions(
    node: LogicalPlan,
    replace: impl Fn(Expr) -> Result<Expr>,
) -> Result<LogicalPlan> {
    let names = NamePreserver::new(&node);
    let named = |expr: &Expr| Some(replace(expr.clone()).map(|new| names.save(expr).restore(new)));
    walk(|step| node.map_expressions(step), named)
}

fn set_plan(subquery: &mut Subquery, plan: LogicalPlan) {
    (subquery.outer_ref_columns, subquery.subquery) = (plan.all_out_ref_exprs(), Arc::new(plan));
}

/// Replaces the plans of the subqueries in `expr`.
pub fn subqueries(
    expr: Expr,
    replace: &dyn Fn(&LogicalPlan) -> Result<LogicalPlan>,
) -> Result<Expr> {
    let in_part = |part: &Expr| {
        let mut part = part.clone();
        let subquery = match &mut part {
            Expr::Exists(test) => &mut test.subquery,
            Expr::InSubquery(test) => &mut test.subquery,
            Expr::SetComparison(test) => &mut test.subquery,
            Expr::ScalarSubquery(scalar) => scalar,
            _ => return None,
        };
        Some(replace(&subquery.subquery).map(|plan| set_plan(subquery, plan)).map(|()| part))
    };
    walk(|step| expr.transform_up(step), in_part)
}

/// An expression over `inputs`, which have come to hold the columns that outer ones are bound to.
pub fn bind(expr: Expr, inputs: &[&LogicalPlan], bindings: &Bindings) -> Result<Expr> {
    let bound = |part: &Expr| match part {
        Expr::OuterReferenceColumn(_, column) => Some(Ok(bindings.get(column)?.clone().into())),
        _ => None,
    };
    let expr = walk(|step| expr.transform_up(step), bound)?;
    subqueries(expr, &|subquery| rebind(subquery, inputs, bindings))
}

/// A subquery with other outer columns. Those of `nearer` hide the ones of the same name.
pub fn rebind(
    plan: &LogicalPlan,
    nearer: &[&LogicalPlan],
    bindings: &Bindings,
) -> Result<LogicalPlan> {
    let mut bindings = bindings.clone();
    bindings.retain(|column, _| !nearer.iter().any(|input| input.schema().has_column(column)));
    let bound = |part: &Expr| match part {
        Expr::OuterReferenceColumn(field, column) => {
            Some(Ok(Expr::OuterReferenceColumn(Arc::clone(field), bindings.get(column)?.clone())))
        }
        _ => None,
    };
    let inputs = plan.inputs();
    let mut node = expressions(plan.clone(), |expr| {
        let expr = walk(|step| expr.transform_up(step), bound)?;
        subqueries(expr, &|subquery| rebind(subquery, &inputs, &bindings))
    })?;
    if let LogicalPlan::Subquery(lateral) = &mut node {
        set_plan(lateral, rebind(&lateral.subquery, &[], &bindings)?);
        return Ok(node);
    }
    let in_input = |input: &LogicalPlan| {
        let nearer = match plan {
            LogicalPlan::Join(join) if is_lateral(input) => vec![&*join.left],
            _ => Vec::new(),
        };
        Some(rebind(input, &nearer, &bindings))
    };
    walk(|step| node.map_children(step), in_input)
}

/// The columns that the expressions of `node` can name.
pub fn scope(node: &LogicalPlan) -> datafusion::error::Result<DFSchema> {
    match node {
        LogicalPlan::TableScan(scan) => {
            DFSchema::try_from_qualified_schema(scan.table_name.clone(), &scan.source.schema())
        }
        node => Ok(merge_schema(&node.inputs())),
    }
}

/// Changes each whole expression of one node, whose columns keep their names.
pub fn each_expression(
    node: LogicalPlan,
    mut change: impl FnMut(Expr, &DFSchema) -> datafusion::error::Result<Transformed<Expr>>,
) -> datafusion::error::Result<Transformed<LogicalPlan>> {
    let (schema, names) = (scope(&node)?, NamePreserver::new(&node));
    let mut named = |expr: Expr| {
        let name = names.save(&expr);
        Ok(change(expr, &schema)?.update_data(|expr| name.restore(expr)))
    };
    // Each key of a grouping set is a column.
    node.map_expressions(|expr| match expr {
        Expr::GroupingSet(_) => expr.map_children(&mut named),
        expr => named(expr),
    })
}

/// The same for every part of those expressions, operands first.
pub fn each_part(
    node: LogicalPlan,
    change: impl Fn(Expr, &DFSchema) -> datafusion::error::Result<Transformed<Expr>>,
) -> datafusion::error::Result<LogicalPlan> {
    Ok(each_expression(node, |expr, schema| expr.transform_up(|part| change(part, schema)))?.data)
}

/// Changes an expression where it stands.
pub fn in_place(
    expr: &mut Expr,
    change: impl FnOnce(Expr) -> datafusion::error::Result<Expr>,
) -> datafusion::error::Result<()> {
    *expr = change(std::mem::take(expr))?;
    Ok(())
}
