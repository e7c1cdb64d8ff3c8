//! The merged column of an outer join with USING or NATURAL is taken from one side.
//!
//! ```sql
//! SELECT k FROM (VALUES (1)) a (k) FULL JOIN (VALUES (2)) b (k) USING (k) ORDER BY k
//! -- DataFusion: 1, NULL
//! -- Right: warning `k` of an outer join with USING
//! ```

use datafusion::common::{Column, JoinConstraint};
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan};

use crate::plans::inspect::{find, find_in};
use crate::{Result, refuse};

pub(super) fn warning(plan: &LogicalPlan) -> Option<String> {
    find(plan, unmerged_column).map(|name| {
        format!(
            "the column `{name}` of an outer join with USING or NATURAL is taken from one side, and \
             is NULL where that side has no row; to merge it, write COALESCE of both"
        )
    })
}

pub(super) fn refuse_to_explain(plan: &LogicalPlan) -> Result<()> {
    let Some(name) = find(plan, unmerged_column) else { return Ok(()) };
    refuse(format!(
        "the merged column `{name}` of an outer join with USING or NATURAL cannot be explained, since \
         DataFusion takes it from one side; name its table, or write COALESCE of both"
    ))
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
