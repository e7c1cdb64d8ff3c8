//! A subquery outside the plainest places loses its NULLs, or its aggregate's row for no input. Some,
//! such as EXISTS in a select list, cannot run at all.
//!
//! ```sql
//! CREATE TABLE a AS VALUES (1), (2);
//! CREATE TABLE b (z BIGINT) AS VALUES (1), (NULL);
//! SELECT * FROM a WHERE column1 = 9 OR column1 NOT IN (SELECT z FROM b)
//! -- DataFusion: 2
//! -- Right: no rows
//! ```
//!
//! So such a subquery is written as rules, which [`evaluate`] turns into left joins.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::expr::{SetComparison, SetQuantifier};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    Expr, JoinType, LogicalPlan, LogicalPlanBuilder, Operator, Sort, Subquery,
};
use shapql_plans::build::{columns, select, select_like, union};
use shapql_plans::grouping_sets::keeping_id;
use shapql_plans::inspect::{
    find_in, has_outer_reference, has_own_subquery, has_subquery, is_correlated, is_volatile,
};
use shapql_plans::rewrite;

use super::correlated;
use crate::rules::{Copies, EndogenousTables, Flattener, Rule, evaluate};
use crate::{Error, Result};

/// A plain statement, in which DataFusion is left the subqueries that it gets right.
pub(crate) fn as_joins(plan: LogicalPlan) -> Result<LogicalPlan> {
    correlated::around(plan, |plan| {
        rewrite::nodes(plan, |node| has_doubtful_subquery(node).then(|| decorrelated(node)))
    })
}

fn has_doubtful_subquery(node: &LogicalPlan) -> bool {
    let is_filter = matches!(node, LogicalPlan::Filter(_));
    let is_doubtful = |part: &Expr| match part {
        Expr::Exists(test) => !is_filter || !is_simple(&test.subquery),
        // Anywhere but as a whole condition, its NULL would become false.
        Expr::InSubquery(_) => true,
        Expr::SetComparison(test) => !is_filter || has_outer_reference(&test.subquery.subquery),
        Expr::ScalarSubquery(scalar) => has_outer_reference(&scalar.subquery),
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
            && correlated::confused_name(&subquery.subquery).is_none()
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

/// A query of an explanation, in which every subquery that has rules is a join.
pub(crate) fn runnable(plan: &LogicalPlan) -> Result<LogicalPlan> {
    correlated::around(rewrite::nodes_upward(plan.clone(), keeping_id)?, |plan| with_joins(&plan))
}

/// `plan` with joins for the subqueries that have rules.
fn with_joins(plan: &LogicalPlan) -> Result<LogicalPlan> {
    if !has_subquery(plan) {
        return Ok(plan.clone());
    }
    if !has_own_subquery(plan) {
        return with_joins_in_inputs(plan);
    }
    if let LogicalPlan::Sort(sort) = plan {
        return sorted(sort);
    }
    // Within a LATERAL, or a subquery that has no rules, the outer row is DataFusion's to supply.
    if is_correlated(plan) {
        return guarded(plan);
    }
    let mut flattener = Flattener::new(EndogenousTables::NONE, runnable);
    let rules = flattener.node(plan, None, Copies::Count);
    let rows = |rules: Vec<Rule>| {
        union(rules.iter().map(|rule| evaluate(&flattener.program, rule, &[], None)))
    };
    match rules.and_then(rows) {
        Ok(rows) => select_like(rows.clone(), columns(&rows), plan.schema()),
        Err(Error::Opaque(_)) => guarded(&with_joins_in_inputs(plan)?),
        Err(error) => Err(error),
    }
}

fn with_joins_in_inputs(plan: &LogicalPlan) -> Result<LogicalPlan> {
    let mut inputs =
        plan.inputs().into_iter().map(with_joins).collect::<Result<Vec<_>>>()?.into_iter();
    let replaced =
        plan.clone().map_children(|input| Ok(Transformed::yes(inputs.next().unwrap_or(input))));
    Ok(replaced?.data.recompute_schema()?)
}

/// Rules have no order, so the keys become columns, and the sort follows them.
fn sorted(sort: &Sort) -> Result<LogicalPlan> {
    let (input_columns, keys) =
        (columns(&sort.input), sort.expr.iter().map(|key| key.expr.clone()));
    let width = input_columns.len();
    let rows = with_joins(&select((*sort.input).clone(), input_columns.into_iter().chain(keys))?)?;
    let all = columns(&rows);
    let keys =
        sort.expr.iter().zip(&all[width..]).map(|(key, column)| key.with_expr(column.clone()));
    let rows = LogicalPlanBuilder::from(rows).sort_with_limit(keys, sort.fetch)?.build()?;
    select_like(rows, all, sort.input.schema())
}

/// `plan` for DataFusion's own handling of subqueries, with `= ANY`, which it gets right, for IN.
fn guarded(plan: &LogicalPlan) -> Result<LogicalPlan> {
    let replace = |expr: Expr| {
        let Expr::InSubquery(test) = expr else { return Ok(Transformed::no(expr)) };
        let any = SetComparison::new(test.expr, test.subquery, Operator::Eq, SetQuantifier::Any);
        let any = Expr::SetComparison(any);
        Ok(Transformed::yes(if test.negated { !any } else { any }))
    };
    let rewritten = plan.clone().transform_up_with_subqueries(|node| {
        let names = NamePreserver::new(&node);
        node.map_expressions(|expr| {
            let name = names.save(&expr);
            Ok(expr.transform_up(replace)?.update_data(|expr| name.restore(expr)))
        })
    });
    Ok(rewritten?.data)
}
