//! An OFFSET under another operator loses its sort, or is counted twice.
//!
//! ```sql
//! CREATE TABLE t AS VALUES (5, 50), (1, 10), (4, 40), (2, 20), (3, 30);
//! SELECT SUM(column2) FROM (SELECT * FROM t ORDER BY column1 OFFSET 2) q
//! -- DataFusion: 90
//! -- Right: 120
//!
//! CREATE TABLE t AS VALUES (7), (7), (7), (7), (7);
//! SELECT * FROM (SELECT column1 FROM t LIMIT 3 OFFSET 2) q ORDER BY 1
//! -- DataFusion: 7
//! -- Right: 7, 7, 7
//! ```
//!
//! So its rows are numbered in their order, and a filter skips them.

use std::sync::Arc;

use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{
    Expr, ExprFunctionExt, Limit, LogicalPlan, LogicalPlanBuilder, Projection, SortExpr, lit,
};
use shapql_plans::build::columns;
use shapql_plans::constants::value_of;

const NUMBER: &str = "__row_number";

/// Rewrites those of the node's inputs that are such a limit.
pub(super) fn by_row_number(node: LogicalPlan) -> Result<LogicalPlan> {
    use LogicalPlan::{Analyze, Copy, Ddl, Explain};
    if matches!(node, Analyze(_) | Copy(_) | Ddl(_) | Explain(_)) {
        return Ok(node);
    }
    let replaced = node.map_children(|input| match input {
        LogicalPlan::Limit(limit) if skips(&limit) => numbered(limit).map(Transformed::yes),
        other => Ok(Transformed::no(other)),
    });
    Ok(replaced?.data)
}

fn skips(limit: &Limit) -> bool {
    limit.skip.as_deref().is_some_and(|skip| {
        value_of(skip).is_none_or(|count| !count.is_null() && count != 0i64.into())
    })
}

fn numbered(Limit { skip, fetch, input }: Limit) -> Result<LogicalPlan> {
    let (input_columns, number) = (columns(&input), Expr::from(Column::new_unqualified(NUMBER)));
    let skip = skip.map_or(lit(0i64), |skip| *skip);
    let rows = LogicalPlanBuilder::from(with_numbers(&input)?).filter(number.clone().gt(
        datafusion::logical_expr::cast(skip, datafusion::arrow::datatypes::DataType::UInt64),
    ))?;
    let rows =
        rows.sort([number.sort(true, false)])?.limit_by_expr(None, fetch.map(|fetch| *fetch))?;
    rows.project(input_columns)?.build()
}

/// `plan` with a last column that numbers its rows, in the order of the sort below its projections.
fn with_numbers(plan: &Arc<LogicalPlan>) -> Result<LogicalPlan> {
    let (rows, order): (_, Vec<SortExpr>) = match &**plan {
        LogicalPlan::Projection(projection) => {
            let exprs =
                projection.expr.iter().cloned().chain([Column::new_unqualified(NUMBER).into()]);
            let input = with_numbers(&projection.input)?.into();
            return Ok(LogicalPlan::Projection(Projection::try_new(exprs.collect(), input)?));
        }
        LogicalPlan::Sort(sort) => {
            (if sort.fetch.is_some() { plan } else { &sort.input }, sort.expr.clone())
        }
        _ => (plan, Vec::new()),
    };
    let number = row_number().order_by(order).build()?.alias(NUMBER);
    LogicalPlanBuilder::from(Arc::clone(rows)).window([number])?.build()
}
