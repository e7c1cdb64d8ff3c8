//! DELETE and UPDATE hand the table the conditions that they find in the plan. Whatever else has come
//! to choose the rows, such as a join or an empty relation, is ignored, and so every row is changed.
//!
//! ```sql
//! CREATE TABLE t AS VALUES (1), (2);
//! DELETE FROM t WHERE column1 IN (SELECT 1)
//! -- DataFusion: 2
//! -- Right: error with no subquery
//!
//! CREATE TABLE t AS VALUES (1), (2);
//! DELETE FROM t LIMIT 1
//! -- DataFusion: 2
//! -- Right: error or LIMIT
//! ```

use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{DmlStatement, ExplainFormat, LogicalPlan, WriteOp};
use shapql_plans::inspect::{find, has_subquery};

use super::simplifications::Simplify;
use super::stages::rebuild;
use crate::{Result, refuse};

pub(super) fn refuse_subqueries(plan: LogicalPlan, _: &SessionState) -> Result<LogicalPlan> {
    if find(&plan, edit).is_some_and(|edit| has_subquery(&edit.input)) {
        refuse_edit()
    } else {
        Ok(plan)
    }
}

/// The state to run `plan` in. For a DELETE or an UPDATE, it leaves the plan's operators as they are.
pub fn state_for(plan: &LogicalPlan, mut state: SessionState) -> Result<SessionState> {
    if !is_edit(plan)? {
        return Ok(state);
    }
    // Making its physical plan carries it out, even under EXPLAIN.
    state.config_mut().options_mut().explain.logical_plan_only = true;
    Ok(rebuild(state).with_optimizer_rules(vec![Arc::new(Simplify)]).build())
}

fn edit(node: &LogicalPlan) -> Option<DmlStatement> {
    match node {
        LogicalPlan::Dml(dml) if matches!(dml.op, WriteOp::Delete | WriteOp::Update) => {
            Some(dml.clone())
        }
        _ => None,
    }
}

fn refuse_edit<T>() -> Result<T> {
    refuse(
        "DELETE and UPDATE take only a condition on the table's own columns, with no subquery, join \
         or LIMIT; for more, use CREATE OR REPLACE TABLE … AS SELECT",
    )
}

/// Whether `plan` is a DELETE or an UPDATE. It fails if more than a condition chooses the rows.
fn is_edit(plan: &LogicalPlan) -> Result<bool> {
    let Some(edit) = find(plan, edit) else { return Ok(false) };
    if matches!(plan, LogicalPlan::Explain(explain) if explain.explain_format == ExplainFormat::Tree)
    {
        return refuse("FORMAT tree cannot show a DELETE or an UPDATE without carrying it out");
    }
    let rows = match &*edit.input {
        LogicalPlan::Projection(values) if edit.op == WriteOp::Update => &values.input,
        rows => rows,
    };
    let is_ignored = |node: &LogicalPlan| {
        Ok(match node {
            LogicalPlan::Projection(projection) => {
                projection.expr.iter().any(|e| e.try_as_col().is_none())
            }
            LogicalPlan::TableScan(scan) => scan.fetch.is_some(),
            _ => !matches!(node, LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_)),
        })
    };
    if rows.exists(is_ignored)? { refuse_edit() } else { Ok(true) }
}
