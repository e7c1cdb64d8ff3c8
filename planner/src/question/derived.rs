//! Which columns of a query come from aggregates. A number among those makes a value game.

use datafusion::logical_expr::{Distinct, Expr, JoinType, LogicalPlan};
use shapql_plans::inspect::{call, find_in};
use shapql_plans::model::ModelRows;

/// Whether a column of `plan` is computed from an aggregate.
pub(crate) fn is_derived(plan: &LogicalPlan, column: usize) -> bool {
    let uses_aggregate = |expr: &Expr, input: &LogicalPlan| {
        let found = find_in(expr, |part| match part {
            Expr::Column(column) => {
                input.schema().maybe_index_of_column(column).filter(|&at| is_derived(input, at))
            }
            Expr::ScalarSubquery(subquery) => is_derived(&subquery.subquery, 0).then_some(0),
            _ => None,
        });
        found.is_some()
    };
    let width = |plan: &LogicalPlan| plan.schema().fields().len();
    stacker::maybe_grow(1 << 20, 8 << 20, || match plan {
        LogicalPlan::Projection(node) => uses_aggregate(&node.expr[column], &node.input),
        LogicalPlan::Aggregate(node) => {
            (column + node.aggr_expr.len()).checked_sub(width(plan)).is_some_and(|at| {
                call(&node.aggr_expr[at]).is_ok_and(|call| call.func.name() != "grouping")
            })
        }
        LogicalPlan::Window(node) => match column.checked_sub(width(&node.input)) {
            Some(at) => uses_aggregate(&node.window_expr[at], &node.input),
            None => is_derived(&node.input, column),
        },
        LogicalPlan::Join(node) => match column.checked_sub(width(&node.left)) {
            _ if matches!(node.join_type, JoinType::RightSemi | JoinType::RightAnti) => {
                is_derived(&node.right, column)
            }
            Some(at) => at < width(&node.right) && is_derived(&node.right, at),
            None => is_derived(&node.left, column),
        },
        LogicalPlan::Subquery(node) => is_derived(&node.subquery, column),
        LogicalPlan::Distinct(Distinct::On(node)) => {
            uses_aggregate(&node.select_expr[column], &node.input)
        }
        LogicalPlan::Union(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Filter(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::Distinct(_) => plan.inputs().iter().any(|input| is_derived(input, column)),
        LogicalPlan::TableScan(scan) => {
            ModelRows::of(scan).is_some_and(|rows| rows.derived[column])
        }
        _ => false,
    })
}
