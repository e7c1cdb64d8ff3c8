//! The correlated subqueries that DataFusion 55 gets wrong or cannot run.
//!
//! It makes a join of one by moving each condition on the outer row up to the subquery's top. That
//! changes what some operators on the way give: a window, say, then sees the rows of all outer rows.
//! And the condition's columns come along by their bare names.
//!
//! ```sql
//! CREATE TABLE t (k BIGINT) AS VALUES (1), (2);
//! SELECT k, n FROM t a, LATERAL (SELECT ROW_NUMBER() OVER (ORDER BY k) n FROM t WHERE k = a.k) ORDER BY k
//! -- DataFusion: 1 1, 2 2
//! -- Right: 1 1, 2 1
//! ```
//!
//! This file finds such subqueries, and [`unnest`] computes them for every outer row at once.

use std::cell::Cell;

use datafusion::common::Column;
use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    BinaryExpr, Distinct, Expr, JoinType, Limit, LogicalPlan, Operator, SkipType, Window,
};
use shapql_plans::inspect::{
    find, find_in, has_outer_reference, has_own_subquery, is_correlated, is_lateral,
};
use shapql_plans::rewrite;

use super::unnest;
use crate::{Result, refuse};

/// What a subquery's rows are for.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    Exists,
    Comparison,
    Scalar,
    Lateral,
}

/// What `rewrite` makes of `plan`, after unnesting if it would leave DataFusion too much.
pub(super) fn around(
    plan: LogicalPlan,
    rewrite: impl Fn(LogicalPlan) -> Result<LogicalPlan>,
) -> Result<LogicalPlan> {
    let rewritten = rewrite(plan.clone())?;
    if needs_unnesting(&rewritten) { rewrite(unnested(plan)?) } else { Ok(rewritten) }
}

/// `plan` without a subquery that DataFusion would get wrong, or a refusal that names one.
fn unnested(plan: LogicalPlan) -> Result<LogicalPlan> {
    let names = Cell::new(0);
    // From the top down, so that the input of a node never depends on a query further out.
    let plan = rewrite::nodes(plan, |node| {
        let unnested = match node {
            LogicalPlan::Join(join) if is_lateral(&join.right) => {
                needs_unnesting(&join.right).then(|| unnest::lateral(join, &names))
            }
            _ => expressions_need_unnesting(node).then(|| unnest::in_expressions(node, &names)),
        };
        // What is left is refused below, unless DataFusion will be right or fail by itself.
        unnested.filter(Result::is_ok)
    })?;
    in_plan(&plan, fault).map_or(Ok(plan), refuse)
}

/// Whether `plan` has a subquery, at any depth, that DataFusion gets wrong or cannot run.
fn needs_unnesting(plan: &LogicalPlan) -> bool {
    in_plan(plan, |subquery, role| is_unfit(subquery, role).then_some(())).is_some()
}

/// The same for the expressions of `node` alone.
fn expressions_need_unnesting(node: &LogicalPlan) -> bool {
    let needs =
        |subquery: &LogicalPlan, role| is_unfit(subquery, role) || needs_unnesting(subquery);
    in_subqueries(node, |subquery, role| needs(subquery, role).then_some(())).is_some()
}

fn is_unfit(subquery: &LogicalPlan, role: Role) -> bool {
    fault(subquery, role).is_some() || is_too_hard(subquery, role)
}

fn in_plan<T>(plan: &LogicalPlan, test: fn(&LogicalPlan, Role) -> Option<T>) -> Option<T> {
    let in_input = |input: &LogicalPlan| match input {
        LogicalPlan::Subquery(lateral) => test(&lateral.subquery, Role::Lateral),
        _ => None,
    };
    // The walk shows the subqueries of expressions as such nodes too, but never as inputs.
    let in_node = |node: &LogicalPlan| {
        in_subqueries(node, test).or_else(|| node.inputs().into_iter().find_map(in_input))
    };
    in_input(plan).or_else(|| find(plan, in_node))
}

/// Whether DataFusion may give up on a subquery, with an error.
fn is_too_hard(node: &LogicalPlan, role: Role) -> bool {
    if !has_outer_reference(node) {
        return false;
    }
    let is_hard_here = match node {
        LogicalPlan::Filter(_) => false,
        LogicalPlan::SubqueryAlias(_) => role == Role::Lateral,
        LogicalPlan::Union(_) | LogicalPlan::Sort(_) | LogicalPlan::Subquery(_) => true,
        LogicalPlan::Distinct(Distinct::On(_)) => true,
        LogicalPlan::Join(join) if is_lateral(&join.right) => true,
        LogicalPlan::Aggregate(_) if !has_only_equalities(node) => true,
        _ => node.contains_outer_reference(),
    };
    is_hard_here
        || has_own_subquery(node)
        || node.inputs().into_iter().any(|input| is_too_hard(input, role))
}

fn in_subqueries<T>(
    node: &LogicalPlan,
    test: impl Fn(&LogicalPlan, Role) -> Option<T>,
) -> Option<T> {
    let in_part = |expr: &Expr| match expr {
        Expr::Exists(exists) => test(&exists.subquery.subquery, Role::Exists),
        Expr::InSubquery(in_test) => test(&in_test.subquery.subquery, Role::Comparison),
        Expr::SetComparison(comparison) => test(&comparison.subquery.subquery, Role::Comparison),
        Expr::ScalarSubquery(scalar) => test(&scalar.subquery, Role::Scalar),
        _ => None,
    };
    node.expressions().iter().find_map(|expr| find_in(expr, in_part))
}

fn fault(subquery: &LogicalPlan, role: Role) -> Option<String> {
    if let Some(construct) = obstacle(subquery, role, true) {
        return Some(format!(
            "this subquery cannot have {construct} over rows that depend on the outer query; store \
             the outer query's rows in a table first, or write the subquery as a join"
        ));
    }
    confused_name(subquery).map(|name| {
        format!(
            "a subquery compares a column `{name}` with the outer query and has another of that \
             name, which DataFusion would confuse; rename one in a derived table"
        )
    })
}

/// The name of a column that must come up with its condition, and meets another of that name.
pub(super) fn confused_name(subquery: &LogicalPlan) -> Option<String> {
    carried(subquery).and_then(|columns| check_names(subquery, &columns)).err()
}

/// The columns that the conditions on the outer row need at the top of `node`, or a confused name.
fn carried(node: &LogicalPlan) -> Result<Vec<Column>, String> {
    let mut columns = Vec::new();
    for input in node.inputs().into_iter().filter(|input| is_correlated(input)) {
        columns.extend(carried(input)?);
    }
    if let LogicalPlan::SubqueryAlias(alias) = node {
        check_names(&alias.input, &columns)?;
        return Ok(columns
            .iter()
            .map(|column| column.with_relation(alias.alias.clone()))
            .collect());
    }
    let exprs = node.expressions();
    let conditions =
        exprs.iter().flat_map(split_conjunction).filter(|condition| condition.contains_outer());
    columns.extend(conditions.flat_map(Expr::column_refs).cloned());
    Ok(columns)
}

/// Fails if `carried` and the columns of `plan` can be told apart only by their tables.
fn check_names(plan: &LogicalPlan, carried: &[Column]) -> Result<(), String> {
    let shown: Vec<Column> = (0..plan.schema().fields().len()).map(|at| origin(plan, at)).collect();
    let is_confused = |column: &&Column| {
        shown.iter().chain(carried).any(|other| other.name == column.name && other != *column)
    };
    carried.iter().find(is_confused).map_or(Ok(()), |column| Err(column.name.clone()))
}

/// A column of `plan`, with the table that an alias such as `t.a AS a` has taken from it.
fn origin(plan: &LogicalPlan, at: usize) -> Column {
    let named = Column::from(plan.schema().qualified_field(at));
    match plan {
        LogicalPlan::Projection(node) => match node.expr[at].clone().unalias() {
            Expr::Column(column) if column.name == named.name => {
                let below = node.input.schema().maybe_index_of_column(&column);
                below.map_or(column, |at| origin(&node.input, at))
            }
            _ => named,
        },
        LogicalPlan::Limit(Limit { input, .. }) | LogicalPlan::Distinct(Distinct::All(input)) => {
            origin(input, at)
        }
        _ => named,
    }
}

/// The first operator that a condition cannot pass. `is_top` holds if the result is this node's rows.
fn obstacle(node: &LogicalPlan, role: Role, is_top: bool) -> Option<&'static str> {
    if !is_correlated(node) {
        return None;
    }
    let counts_copies = matches!(role, Role::Scalar | Role::Lateral);
    let miscounts = || counts_copies && !has_only_equalities(node);
    let here = match node {
        LogicalPlan::Window(window) => (!keeps_apart(window)).then_some("a window function"),
        LogicalPlan::Limit(limit) => {
            let skips = !matches!(limit.get_skip_type(), Ok(SkipType::Literal(0)));
            (skips || !is_top || role != Role::Exists).then_some("LIMIT or OFFSET")
        }
        LogicalPlan::Aggregate(aggregate) => match &aggregate.group_expr[..] {
            [Expr::GroupingSet(_)] => Some("ROLLUP, CUBE or GROUPING SETS"),
            // Its one row for no input is put back only at the top of these.
            [] => (!is_top || !counts_copies).then_some("this aggregate without GROUP BY"),
            _ => (aggregate.aggr_expr.is_empty() && miscounts()).then_some("GROUP BY"),
        },
        LogicalPlan::Distinct(Distinct::All(_)) => miscounts().then_some("DISTINCT"),
        LogicalPlan::Join(join) => {
            use JoinType::{Inner, Left, LeftAnti, LeftSemi, Right, RightAnti, RightSemi};
            let is_outer = |side| node.contains_outer_reference() || is_correlated(side);
            match join.join_type {
                Inner => None,
                Left | LeftSemi | LeftAnti if !is_outer(&join.right) => None,
                Right | RightSemi | RightAnti if !is_outer(&join.left) => None,
                _ => Some("an outer join, EXCEPT or INTERSECT"),
            }
        }
        _ => None,
    };
    let is_top = is_top
        && match node {
            LogicalPlan::Filter(_) => role == Role::Scalar,
            node => matches!(node, LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_)),
        };
    here.or_else(|| node.inputs().into_iter().find_map(|input| obstacle(input, role, is_top)))
}

/// Whether an outer row fixes every column that `plan` compares with it.
fn has_only_equalities(plan: &LogicalPlan) -> bool {
    let fixes =
        |inner: &Expr, outer: &Expr| inner.try_as_col().is_some() && !outer.any_column_refs();
    let is_loose = |condition: &Expr| match condition {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right })
            if fixes(left, right) || fixes(right, left) =>
        {
            false
        }
        other => other.contains_outer() && other.any_column_refs(),
    };
    let has_loose = |node: &LogicalPlan| {
        Ok(node.expressions().iter().flat_map(split_conjunction).any(is_loose))
    };
    matches!(plan.exists(has_loose), Ok(false))
}

/// Whether the conditions on the outer row keep or drop each of the window's partitions whole.
fn keeps_apart(window: &Window) -> bool {
    let LogicalPlan::Filter(filter) = &*window.input else { return false };
    let conditions = split_conjunction(&filter.predicate);
    let mut compared =
        conditions.iter().filter(|c| c.contains_outer()).flat_map(|c| c.column_refs());
    !is_correlated(&filter.input)
        && compared.all(|column| {
            window.window_expr.iter().all(|call| {
                let partitions = find_in(call, |part| match part {
                    Expr::WindowFunction(window_call) => {
                        Some(window_call.params.partition_by.clone())
                    }
                    _ => None,
                });
                partitions.is_some_and(|partition_by| {
                    partition_by.iter().any(|by| by.try_as_col() == Some(column))
                })
            })
        })
}
