//! EXCEPT ALL and INTERSECT ALL become plain anti and semi joins, which do not count copies.
//!
//! ```sql
//! VALUES (1), (1), (1) EXCEPT ALL VALUES (1)
//! -- DataFusion: no rows
//! -- Right: 1, 1
//! ```
//!
//! So each side's copies are numbered, and the n-th matches only the other side's n-th.

use datafusion::common::NullEquality;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{
    Distinct, ExprFunctionExt, Join, JoinType, LogicalPlan, LogicalPlanBuilder,
};
use shapql_plans::build::{columns, select_as, select_like};
use shapql_plans::rewrite;

use crate::Result;

pub(super) fn number_the_copies(plan: LogicalPlan) -> Result<LogicalPlan> {
    rewrite::nodes(plan, |node| match node {
        LogicalPlan::Join(join) if counts_copies(join) => Some(by_copy(join)),
        _ => None,
    })
}

/// Whether a join stands for EXCEPT ALL or INTERSECT ALL.
fn counts_copies(join: &Join) -> bool {
    join.null_equality == NullEquality::NullEqualsNull
        && matches!(join.join_type, JoinType::LeftSemi | JoinType::LeftAnti)
        && (join.on.len(), &join.filter) == (join.left.schema().fields().len(), &None)
        && !matches!(*join.left, LogicalPlan::Distinct(Distinct::All(_)))
}

fn by_copy(join: &Join) -> Result<LogicalPlan> {
    let numbered = |side: &LogicalPlan, prefix: &str| {
        let side = select_as(side.clone(), "__row_", columns(side))?;
        let number = row_number().partition_by(columns(&side)).build()?;
        let side = LogicalPlanBuilder::from(side).window([number])?.build()?;
        select_as(side.clone(), prefix, columns(&side))
    };
    let (left, right) = (numbered(&join.left, "__left_")?, numbered(&join.right, "__right_")?);
    let (keys, right_keys) = ((left.schema().columns(), right.schema().columns()), columns(&left));
    // The rows are distinct already; saying so marks the join as one that needs no correction.
    let rows = LogicalPlanBuilder::from(left)
        .distinct()?
        .join_detailed(right, join.join_type, keys, None, NullEquality::NullEqualsNull)?
        .build()?;
    select_like(rows, right_keys, &join.schema)
}
