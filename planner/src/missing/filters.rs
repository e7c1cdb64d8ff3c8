//! A query's filters, and their texts.
//!
//! A plan does not keep how a condition was written. So before a statement is bound, each conjunct is followed
//! by a mark, which is always true and has its text. The filters of a view have none, and are written back as SQL.

use std::ops::ControlFlow;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{Distinct, Expr, Filter, LogicalPlan, Operator};
use datafusion::sql::parser::{CopyToSource, CopyToStatement, Statement};
use datafusion::sql::sqlparser::ast::{self, BinaryOperator, Select, VisitMut, VisitorMut};
use datafusion::sql::unparser::Unparser;
use shapql_plans::build::columns;

use crate::Result;

/// A mark is this, a number that tells it from others, a space and the text.
const MARK: &str = "\u{1}filter ";

struct Marker(usize);

impl Marker {
    fn conjuncts(&mut self, expr: &mut ast::Expr) {
        match expr {
            ast::Expr::BinaryOp { left, op: BinaryOperator::And, right } => {
                [left, right].into_iter().for_each(|side| self.conjuncts(side))
            }
            ast::Expr::Nested(inner) => self.conjuncts(inner),
            _ => {
                self.0 += 1;
                let text = ast::Expr::value(ast::Value::SingleQuotedString(format!(
                    "{MARK}{} {expr}",
                    self.0
                )));
                let (left, right) = (
                    ast::Expr::Nested(expr.clone().into()).into(),
                    ast::Expr::IsNotNull(text.into()).into(),
                );
                *expr = ast::Expr::BinaryOp { left, op: BinaryOperator::And, right };
            }
        }
    }
}

impl VisitorMut for Marker {
    type Break = ();

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        select
            .selection
            .iter_mut()
            .chain(&mut select.having)
            .for_each(|condition| self.conjuncts(condition));
        ControlFlow::Continue(())
    }
}

/// Marks every `WHERE` and `HAVING` of a statement.
pub fn mark(statement: &mut Statement) {
    match statement {
        Statement::Statement(inner) => _ = inner.visit(&mut Marker(0)),
        Statement::Explain(explain) => mark(&mut explain.statement),
        Statement::CopyTo(CopyToStatement { source: CopyToSource::Query(query), .. }) => {
            _ = query.visit(&mut Marker(0))
        }
        _ => {}
    }
}

fn mark_in(expr: &Expr) -> Option<&str> {
    let Expr::IsNotNull(inner) = expr else { return None };
    inner.as_literal()?.try_as_str()??.strip_prefix(MARK)
}

/// An equality between the columns of different tables.
fn is_join(expr: &Expr) -> bool {
    let Expr::BinaryExpr(binary) = expr else { return false };
    let [left, right] = [&binary.left, &binary.right].map(|side| {
        side.column_refs().into_iter().map(|column| &column.relation).collect::<Vec<_>>()
    });
    binary.op == Operator::Eq
        && !left.is_empty()
        && !right.is_empty()
        && left.iter().all(|table| !right.contains(table))
}

/// `expr` with the calls in the place of the columns of an aggregate.
fn unparsed(expr: &Expr, input: &LogicalPlan) -> String {
    let calls: Vec<_> = match input {
        LogicalPlan::Aggregate(aggregate) => {
            columns(input).into_iter().rev().zip(aggregate.aggr_expr.iter().rev()).collect()
        }
        _ => Vec::new(),
    };
    let called = |part: Expr| {
        Ok(calls
            .iter()
            .find(|call| call.0 == part)
            .map_or(Transformed::no(part), |call| Transformed::yes(call.1.clone().unalias())))
    };
    let written = expr
        .clone()
        .transform_up(called)
        .and_then(|rewritten| Unparser::default().with_pretty(true).expr_to_sql(&rewritten.data));
    written.map_or_else(|_| expr.human_display().to_string(), |sql| sql.to_string())
}

/// The conjuncts that are no filters, and the filters, each with what tells it from others.
fn split(Filter { predicate, input, .. }: &Filter) -> (Vec<Expr>, Vec<(String, Expr)>) {
    let (mut all, mut pending) = (Vec::new(), Vec::new());
    for conjunct in split_conjunction_owned(predicate.clone()) {
        match mark_in(&conjunct) {
            Some(mark) => all.extend(
                conjunction(pending.drain(..)).map(|condition| (mark.to_owned(), condition)),
            ),
            None => pending.push(conjunct),
        }
    }
    all.extend(
        pending
            .into_iter()
            .map(|condition| (format!("0 {}", unparsed(&condition, input)), condition)),
    );
    let is_qualify = matches!(**input, LogicalPlan::Window(_));
    let (kept, filters): (Vec<_>, _) =
        all.into_iter().partition(|filter| is_qualify || is_join(&filter.1));
    (kept.into_iter().map(|filter| filter.1).collect(), filters)
}

/// Without its filters a recursion may never end, so they are no players.
fn outside_recursions(node: LogicalPlan) -> datafusion::error::Result<Transformed<LogicalPlan>> {
    let next = if let LogicalPlan::RecursiveQuery(_) = node {
        TreeNodeRecursion::Jump
    } else {
        TreeNodeRecursion::Continue
    };
    Ok(Transformed::new(node, false, next))
}

/// What tells each filter from the others, and its name.
pub(super) struct Filters(Vec<(String, String)>);

impl Filters {
    pub fn of(query: &LogicalPlan) -> Result<Self> {
        let mut all: Vec<(String, String)> = Vec::new();
        query.clone().transform_down_up(outside_recursions, |node| {
            let found = if let LogicalPlan::Filter(filter_node) = &node {
                split(filter_node).1
            } else {
                Vec::new()
            };
            for (mark, _) in found {
                let text = mark.split_once(' ').unwrap_or_default().1;
                let mut names = std::iter::once(text.to_owned())
                    .chain((2..).map(|number| format!("{text} ({number})")));
                let name = names
                    .find(|name| all.iter().all(|filter| filter.1 != *name))
                    .unwrap_or_default();
                if all.iter().all(|filter| filter.0 != mark) {
                    all.push((mark, name));
                }
            }
            Ok(Transformed::no(node))
        })?;
        Ok(Self(all))
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|filter| &*filter.1)
    }

    /// The conjuncts of a node that are no filters, and the filters with their names.
    pub fn at(&self, node: &Filter) -> (Vec<Expr>, Vec<(&str, Expr)>) {
        let (kept, filters) = split(node);
        let name = |mark: &str| {
            self.0.iter().find(|filter_node| filter_node.0 == mark).map_or("", |filter| &*filter.1)
        };
        (kept, filters.into_iter().map(|filter| (name(&filter.0), filter.1)).collect())
    }

    /// `query` with each of its nodes of filters replaced, given its input and [`Self::at`].
    pub fn rewritten(
        &self,
        query: &LogicalPlan,
        replace: impl Fn(LogicalPlan, Vec<Expr>, Vec<(&str, Expr)>) -> Result<LogicalPlan>,
    ) -> Result<LogicalPlan> {
        let mut failure = Ok(());
        let step = |node| {
            let LogicalPlan::Filter(filter_node) = &node else { return Ok(Transformed::no(node)) };
            let (kept, filters) = self.at(filter_node);
            let replaced = replace(LogicalPlan::clone(&filter_node.input), kept, filters);
            Ok(Transformed::yes(replaced.map_err(|error| failure = Err(error)).unwrap_or(node)))
        };
        let rewritten = query.clone().transform_down_up(outside_recursions, step).data()?;
        failure.map(|()| rewritten)
    }
}

/// The input of a node that passes its rows on, with the columns in their places.
pub(super) fn passed_on(node: &LogicalPlan) -> Option<&LogicalPlan> {
    match node {
        LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Distinct(Distinct::All(_)) => node.inputs().pop(),
        _ => None,
    }
}
