//! Where ties would leave a query's result open, the lower row id comes first. Every route then sees
//! the same rows, and so does the query for the answers.
//!
//! ```text
//! (SELECT * FROM t ORDER BY x LIMIT 3)      →   (SELECT * FROM t ORDER BY x, row_id LIMIT 3)
//! SELECT DISTINCT ON (k) * FROM t           →   SELECT * FROM t QUALIFY ROW_NUMBER() OVER (PARTITION BY k ORDER BY row_id) = 1
//! ```

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{
    Distinct, DistinctOn, Expr, ExprFunctionExt, FetchType, Limit, LogicalPlan, LogicalPlanBuilder,
    SkipType, SortExpr, Window, WindowFrameBound, WindowFrameUnits, WindowFunctionDefinition, lit,
};
use shapql_plans::build::columns;
use shapql_plans::identity::Identities;
use shapql_plans::rewrite;

use crate::Result;

/// The outermost LIMIT only chooses answers, and stays as it is.
pub(super) fn broken(query: &LogicalPlan, ids: &Identities) -> Result<LogicalPlan> {
    match query {
        LogicalPlan::Limit(limit) => Ok(LogicalPlan::Limit(Limit {
            input: within(&limit.input, ids)?.into(),
            ..limit.clone()
        })),
        query => within(query, ids),
    }
}

/// The same for a query that another one reads.
pub(crate) fn within(plan: &LogicalPlan, ids: &Identities) -> Result<LogicalPlan> {
    let plan = rewrite::nodes(plan.clone(), |node| match node {
        LogicalPlan::Distinct(Distinct::All(input)) if is_numbered(input) => {
            Some(Ok(LogicalPlan::clone(input)))
        }
        _ => has_idle_limit(node).then(|| rewrite::expressions(node.clone(), without_idle_limits)),
    })?;
    rewrite::nodes_upward(plan, |node| match node {
        LogicalPlan::Limit(limit) => Some(limited(limit, ids)),
        LogicalPlan::Distinct(Distinct::On(distinct)) => Some(first_of_each(node, distinct, ids)),
        LogicalPlan::Window(window) if window.window_expr.iter().any(sees_ties) => {
            Some(windowed(node, window, ids))
        }
        _ => None,
    })
}

/// Whether a select list has a `ROW_NUMBER` and all of its partition, so that `DISTINCT` changes nothing.
fn is_numbered(plan: &LogicalPlan) -> bool {
    let LogicalPlan::Projection(list) = plan else { return false };
    let shown: Vec<Expr> =
        list.expr.iter().map(|expr| expr.clone().unalias_nested().data).collect();
    let mut below = &*list.input;
    while let LogicalPlan::Window(_) | LogicalPlan::Filter(_) = below {
        if let LogicalPlan::Window(window) = below {
            let results = columns(below).split_off(window.input.schema().fields().len());
            let tells_apart =
                |(call, result): (&Expr, Expr)| match call.clone().unalias_nested().data {
                    Expr::WindowFunction(call) if call.fun.name() == "row_number" => call
                        .params
                        .partition_by
                        .iter()
                        .chain([&result])
                        .all(|expr| shown.contains(expr)),
                    _ => false,
                };
            if window.window_expr.iter().zip(results).any(tells_apart) {
                return true;
            }
        }
        below = below.inputs()[0];
    }
    false
}

/// In EXISTS, what is under a LIMIT that keeps some row.
fn under_idle_limit(expr: &Expr) -> Option<Arc<LogicalPlan>> {
    let Expr::Exists(test) = expr else { return None };
    let LogicalPlan::Limit(limit) = &*test.subquery.subquery else { return None };
    let is_idle = matches!(
        (limit.get_skip_type(), limit.get_fetch_type()),
        (Ok(SkipType::Literal(0)), Ok(FetchType::Literal(None | Some(1..))))
    );
    is_idle.then(|| Arc::clone(&limit.input))
}

fn has_idle_limit(node: &LogicalPlan) -> bool {
    node.expressions()
        .iter()
        .any(|expr| matches!(expr.exists(|part| Ok(under_idle_limit(part).is_some())), Ok(true)))
}

fn without_idle_limits(expr: Expr) -> Result<Expr> {
    let replace = |mut part: Expr| {
        if let (Some(input), Expr::Exists(test)) = (under_idle_limit(&part), &mut part) {
            test.subquery.subquery = input;
        }
        Ok(Transformed::yes(part))
    };
    Ok(expr.transform_up(replace)?.data)
}

fn ascending(ids: Vec<Expr>) -> impl Iterator<Item = SortExpr> {
    ids.into_iter().map(|id| id.sort(true, false))
}

/// `plan` with further columns that give its rows an order without ties, and that order.
fn ordered(plan: &LogicalPlan, ids: &Identities) -> Result<(LogicalPlan, Vec<SortExpr>)> {
    fn has_order(plan: &LogicalPlan) -> bool {
        match plan {
            LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Limit(_) => {
                has_order(plan.inputs()[0])
            }
            plan => matches!(plan, LogicalPlan::Sort(_)),
        }
    }
    let (rows, shown, order): (_, _, Vec<SortExpr>) = match plan {
        LogicalPlan::Sort(sort) => {
            let (rows, more) = ids.split(&sort.input)?;
            (rows, columns(plan), sort.expr.iter().cloned().chain(ascending(more)).collect())
        }
        LogicalPlan::Limit(limit) if has_order(plan) => {
            let (rows, order) = ordered(&limit.input, ids)?;
            (limited_to(rows, order.clone(), limit)?, columns(plan), order)
        }
        _ if has_order(plan) => {
            let (input, (rows, order)) = (plan.inputs()[0], ordered(plan.inputs()[0], ids)?);
            (
                rows,
                if let LogicalPlan::Projection(node) = plan {
                    node.expr.clone()
                } else {
                    columns(input)
                },
                order,
            )
        }
        _ => {
            let (rows, more) = ids.split(plan)?;
            (rows, columns(plan), ascending(more).collect())
        }
    };
    let rows = ids.extended(rows, plan, shown, order.iter().map(|key| key.expr.clone()))?;
    let keys = columns(&rows).split_off(plan.schema().fields().len());
    Ok((rows, order.iter().zip(keys).map(|(sort_expr, key)| sort_expr.with_expr(key)).collect()))
}

fn limited_to(rows: LogicalPlan, order: Vec<SortExpr>, limit: &Limit) -> Result<LogicalPlan> {
    let input = if order.is_empty() {
        rows
    } else {
        LogicalPlanBuilder::from(rows).sort(order)?.build()?
    };
    Ok(LogicalPlan::Limit(Limit { input: input.into(), ..limit.clone() }))
}

/// The limit stands right above its sort.
fn limited(limit: &Limit, ids: &Identities) -> Result<LogicalPlan> {
    let (rows, order) = ordered(&limit.input, ids)?;
    ids.extended(limited_to(rows, order, limit)?, &limit.input, columns(&limit.input), [])
}

fn first_of_each(plan: &LogicalPlan, node: &DistinctOn, ids: &Identities) -> Result<LogicalPlan> {
    let (rows, more) = ids.split(&node.input)?;
    let order = node.sort_expr.iter().flatten().cloned().chain(ascending(more)).collect();
    let number = row_number().partition_by(node.on_expr.clone()).order_by(order).build()?;
    let rows = LogicalPlanBuilder::from(rows).window([number])?.build()?;
    let is_first = columns(&rows).pop().map(|number| number.eq(lit(1u64)));
    ids.extended(
        shapql_plans::build::product([rows], is_first)?,
        plan,
        node.select_expr.clone(),
        [],
    )
}

/// Whether the result depends on the order of peers, and keeps its meaning if there are none.
fn sees_ties(expr: &Expr) -> bool {
    let Expr::WindowFunction(call) = expr.clone().unalias() else { return false };
    let WindowFunction { fun, params } = &*call;
    let frame = &params.window_frame;
    let ends = [&frame.start_bound, &frame.end_bound];
    let [is_from_first, is_to_last] = ends.map(WindowFrameBound::is_unbounded);
    let has_no_offset =
        ends.iter().all(|end| end.is_unbounded() || **end == WindowFrameBound::CurrentRow);
    let counts_rows = frame.units == WindowFrameUnits::Rows;
    match (fun, fun.name()) {
        (WindowFunctionDefinition::AggregateUDF(_), _) => {
            counts_rows && !(is_from_first && is_to_last)
        }
        (_, "row_number" | "lag" | "lead" | "ntile") => true,
        (_, "first_value") => counts_rows || has_no_offset && is_from_first,
        (_, "last_value") => counts_rows || has_no_offset && is_to_last,
        (_, "nth_value") => counts_rows || is_from_first && is_to_last,
        _ => false,
    }
}

fn windowed(plan: &LogicalPlan, node: &Window, ids: &Identities) -> Result<LogicalPlan> {
    let (rows, more) = ids.split(&node.input)?;
    let mut rows = LogicalPlanBuilder::from(rows);
    for (expr, field) in
        node.window_expr.iter().zip(&plan.schema().fields()[node.input.schema().fields().len()..])
    {
        let mut function = expr.clone().unalias();
        if let Expr::WindowFunction(call) = &mut function
            && sees_ties(expr)
        {
            call.params.order_by.extend(ascending(more.clone()));
        }
        rows = rows.window([function.alias(field.name())])?;
    }
    ids.extended(rows.build()?, plan, columns(plan), [])
}
