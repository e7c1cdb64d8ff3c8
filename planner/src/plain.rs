//! Statements that are not explained, where DataFusion 55 would silently give or change other rows
//! than SQL says. Whatever it gets right is left to it.

use datafusion::common::NullEquality;
use datafusion::common::tree_node::TreeNode;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    DdlStatement, DmlStatement, ExplainFormat, Expr, ExprFunctionExt, Join, JoinType, LogicalPlan,
    LogicalPlanBuilder, Subquery, WriteOp,
};

use crate::inspect::{
    counts_copies, find, find_in, has_outer_reference, has_own_subquery, has_subquery, is_volatile,
    unmerged_column,
};
use crate::lower::{select_as, select_like};
use crate::rule::columns;
use crate::whole::{decorrelate, guarded, with_joins};
use crate::{Error, Result, correlation, refuse, rewrite};

/// A plan with the meaning and the column names of `plan`, which DataFusion runs rightly.
pub fn mend(plan: LogicalPlan) -> Result<LogicalPlan> {
    // A view is mended where it is used, since an explanation needs it as it was written.
    if matches!(plan, LogicalPlan::Ddl(DdlStatement::CreateView(_))) {
        return Ok(plan);
    }
    if find(&plan, edit).is_some_and(|edit| has_subquery(&edit.input)) {
        return refuse_edit();
    }
    let plan = rewrite::nodes(plan, |node| match node {
        LogicalPlan::Join(join) if counts_copies(join) => Some(by_copy(join)),
        _ => None,
    })?;
    decorrelate(plan, |plan| {
        rewrite::nodes(plan, |node| has_doubtful_subquery(node).then(|| decorrelated(node)))
    })
}

/// A warning, if `plan` uses a column that DataFusion does not merge.
pub fn caveat(plan: &LogicalPlan) -> Option<String> {
    find(plan, unmerged_column).map(|name| {
        format!(
            "the column `{name}` of an outer join with USING or NATURAL is taken from one side, and \
             is NULL where that side has no row; to merge it, write COALESCE of both"
        )
    })
}

fn has_doubtful_subquery(node: &LogicalPlan) -> bool {
    let is_filter = matches!(node, LogicalPlan::Filter(_));
    let is_doubtful = |part: &Expr| match part {
        Expr::Exists(test) => !is_filter || !is_simple(&test.subquery),
        // Anywhere but as a whole condition, its NULL would become false.
        Expr::InSubquery(_) => true,
        Expr::SetComparison(test) => !is_filter || has_outer_reference(&test.subquery.subquery),
        Expr::ScalarSubquery(own) => has_outer_reference(&own.subquery),
        _ => false,
    };
    let has_doubtful =
        |expr: &Expr| find_in(expr, |part| is_doubtful(part).then_some(())).is_some();
    let LogicalPlan::Filter(filter) = node else {
        return node.expressions().iter().any(has_doubtful);
    };
    split_conjunction(&filter.predicate).into_iter().any(|condition| match condition {
        Expr::InSubquery(test) if test.negated => {
            test.expr.try_as_col().is_none() || has_outer_reference(&test.subquery.subquery)
        }
        Expr::InSubquery(test) => has_doubtful(&test.expr) || !is_simple(&test.subquery),
        other => has_doubtful(other),
    })
}

/// Whether a subquery stands alone, or only filters and joins columns that it cannot mix up.
fn is_simple(subquery: &Subquery) -> bool {
    use LogicalPlan::{Filter, Projection, SubqueryAlias, TableScan};
    let is_more = |node: &LogicalPlan| {
        Ok(has_own_subquery(node)
            || match node {
                LogicalPlan::Join(join) => join.join_type != JoinType::Inner,
                _ => !matches!(node, Filter(_) | Projection(_) | SubqueryAlias(_) | TableScan(_)),
            })
    };
    !has_outer_reference(&subquery.subquery)
        || matches!(subquery.subquery.exists(is_more), Ok(false))
            && correlation::confused_name(&subquery.subquery).is_none()
}

fn decorrelated(node: &LogicalPlan) -> Result<LogicalPlan> {
    // Rules repeat expressions and inputs, which must then give the same each time.
    if is_volatile(node) {
        return guarded(node);
    }
    match with_joins(node) {
        // Such as a parameter of no known type.
        Err(Error::DataFusion(_)) => guarded(node),
        plan => plan,
    }
}

/// EXCEPT ALL or INTERSECT ALL, in which the n-th copy of a row matches only the other side's n-th.
fn by_copy(join: &Join) -> Result<LogicalPlan> {
    let numbered = |side: &LogicalPlan, prefix: &str| {
        let side = select_as(side.clone(), "__row_", columns(side))?;
        let number = row_number().partition_by(columns(&side)).build()?;
        let side = LogicalPlanBuilder::from(side).window([number])?.build()?;
        select_as(side.clone(), prefix, columns(&side))
    };
    let (left, right) = (numbered(&join.left, "__left_")?, numbered(&join.right, "__right_")?);
    let (keys, own) = ((left.schema().columns(), right.schema().columns()), columns(&left));
    // The rows are distinct already; saying so marks the join as one that needs no mending.
    let rows = LogicalPlanBuilder::from(left)
        .distinct()?
        .join_detailed(right, join.join_type, keys, None, NullEquality::NullEqualsNull)?
        .build()?;
    select_like(rows, own, &join.schema)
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

/// Whether `plan` is a DELETE or an UPDATE, whose operators an optimiser must then leave as they are.
///
/// DataFusion hands the table the conditions that it finds in the plan. Whatever else has come to
/// choose the rows, such as a join or an empty relation, is ignored, and so every row is changed.
pub fn is_edit(plan: &LogicalPlan) -> Result<bool> {
    let Some(edit) = find(plan, edit) else { return Ok(false) };
    if matches!(plan, LogicalPlan::Explain(own) if own.explain_format == ExplainFormat::Tree) {
        return refuse("FORMAT tree cannot show a DELETE or an UPDATE without carrying it out");
    }
    let rows = match &*edit.input {
        LogicalPlan::Projection(values) if edit.op == WriteOp::Update => &values.input,
        rows => rows,
    };
    let is_ignored = |node: &LogicalPlan| {
        Ok(match node {
            LogicalPlan::Projection(own) => own.expr.iter().any(|e| e.try_as_col().is_none()),
            LogicalPlan::TableScan(scan) => scan.fetch.is_some(),
            _ => !matches!(node, LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_)),
        })
    };
    if rows.exists(is_ignored)? { refuse_edit() } else { Ok(true) }
}
