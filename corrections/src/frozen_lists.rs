//! The items of an IN list are tried on no rows, and taken for constants if they then give one value.
//! A CASE does.
//!
//! ```sql
//! SELECT x + 0 IN (CASE WHEN f THEN 1 END, 7) FROM (VALUES (1, true), (2, false)) t (x, f) ORDER BY x
//! -- DataFusion: true, false
//! -- Right: true, NULL
//! ```

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};
use shapql_plans::function::{Function, on_columns, type_of_first};
use shapql_plans::rewrite::{each_part, in_place};

pub(super) static FUNCTIONS: &[&Function] = &[&PER_ROW];

/// Its first argument, which is a column if any of the others is.
static PER_ROW: Function = Function {
    name: "per_row",
    returns: type_of_first,
    body: |arguments, _| on_columns(arguments, |all| Ok(Arc::clone(&all[0]))),
};

/// One item that gives a column is enough for the whole list.
pub(super) fn thaw(node: LogicalPlan) -> Result<LogicalPlan> {
    each_part(node, |mut expr, _| {
        let Expr::InList(test) = &mut expr else { return Ok(Transformed::no(expr)) };
        let mut columns = Vec::new();
        for item in &test.list {
            item.apply(|part| {
                let is_column = matches!(part, Expr::Column(_) | Expr::OuterReferenceColumn(..));
                columns.extend((is_column && !columns.contains(part)).then(|| part.clone()));
                Ok(TreeNodeRecursion::Continue)
            })?;
        }
        if columns.is_empty() {
            return Ok(Transformed::no(expr));
        }
        in_place(&mut test.list[0], |first_item| {
            Ok(PER_ROW.call([first_item].into_iter().chain(columns)))
        })?;
        Ok(Transformed::yes(expr))
    })
}
