//! A key that a `GROUP BY` repeats is one column of the plan, and two of the operator that runs it. The rule
//! that would drop the second also trusts primary keys, and does not run.

use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::logical_expr::{Expr, LogicalPlan};

use crate::Result;

pub(crate) fn drop_them(plan: LogicalPlan) -> Result<LogicalPlan> {
    let each_once = |mut node| {
        let LogicalPlan::Aggregate(aggregate) = &mut node else { return Ok(Transformed::no(node)) };
        let (mut keys, count) = (Vec::<Expr>::new(), aggregate.group_expr.len());
        for key in aggregate.group_expr.drain(..) {
            if !keys.contains(&key) {
                keys.push(key);
            }
        }
        let is_shorter = keys.len() < count;
        aggregate.group_expr = keys;
        Ok(Transformed::new_transformed(node, is_shorter))
    };
    Ok(plan.transform_up_with_subqueries(each_once).data()?)
}
