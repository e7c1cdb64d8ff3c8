//! Whether the explained value is a division of integers that drops a remainder.
//!
//! ```text
//! SELECT SUM(bought) / COUNT(*) FROM visits      →      the groups where SUM(bought) % COUNT(*) <> 0
//! ```

use datafusion::functions::expr_fn::nullif;
use datafusion::logical_expr::{
    BinaryExpr, Distinct, Expr, ExprSchemable, JoinType, LogicalPlan, Operator, lit,
};
use shapql_plans::build::{product, select};
use shapql_plans::inspect::find_in;

use crate::Result;

/// If a column of `plan` is computed by such a division, above its aggregates: a row for each remainder.
pub(super) fn dropped(plan: &LogicalPlan, column: usize) -> Option<Result<LogicalPlan>> {
    stacker::maybe_grow(1 << 20, 8 << 20, || match plan {
        LogicalPlan::Projection(node) => find_in(&node.expr[column], |part| match part {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Divide, right })
                if part
                    .get_type(node.input.schema())
                    .is_ok_and(|data_type| data_type.is_integer()) =>
            {
                let remainder = Expr::clone(left) % nullif(Expr::clone(right), lit(0i64));
                let rows =
                    product([LogicalPlan::clone(&node.input)], [remainder.not_eq(lit(0i64))]);
                Some(rows.and_then(|rows| select(rows, [lit(true)])))
            }
            Expr::Column(column) => {
                dropped(&node.input, node.input.schema().maybe_index_of_column(column)?)
            }
            _ => None,
        }),
        LogicalPlan::Join(node)
            if matches!(
                node.join_type,
                JoinType::Inner | JoinType::Left | JoinType::Right | JoinType::Full
            ) =>
        {
            match column.checked_sub(node.left.schema().fields().len()) {
                Some(at) => dropped(&node.right, at),
                None => dropped(&node.left, column),
            }
        }
        LogicalPlan::Union(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Filter(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::Distinct(Distinct::All(_)) => {
            plan.inputs().into_iter().find_map(|input| dropped(input, column))
        }
        _ => None,
    })
}
