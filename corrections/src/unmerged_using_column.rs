//! The merged column of an outer join with USING or NATURAL is taken from one side.
//!
//! ```sql
//! SELECT k FROM (VALUES (1)) a (k) FULL JOIN (VALUES (2)) b (k) USING (k) ORDER BY k
//! -- DataFusion: 1, NULL
//! -- Right: 1, 2
//!
//! SELECT y FROM (VALUES (1)) a (k) FULL JOIN (VALUES (2)) b (k) USING (k) JOIN (VALUES (2, 5)) c (k, y) USING (k)
//! -- DataFusion: no rows
//! -- Right: 5
//!
//! SELECT a.* FROM (VALUES (1)) a (k) NATURAL FULL JOIN (VALUES (2)) b (k) ORDER BY 1
//! -- DataFusion: 1, NULL
//! -- Right: warning `k` of an outer join with USING
//! ```
//!
//! Only its span still tells whether the text gave a column's table. The columns of `a.*` have none
//! either, so a SELECT with such a wildcard gets a mark, and its own columns stay as they are.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, JoinConstraint};
use datafusion::execution::SessionState;
use datafusion::functions::expr_fn::coalesce;
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan, lit};
use datafusion::sql::sqlparser::ast::{
    self, JoinOperator, SelectItem, TableFactor, TableWithJoins,
};
use shapql_plans::inspect::{find, find_in};
use shapql_plans::rewrite;

use super::stages::SyntaxNode;
use crate::Result;

const MARK: &str = "the wildcard of one table";

pub(super) fn mark_wildcards(part: &mut SyntaxNode, _: &SessionState) -> Result<()> {
    fn merges(from: &TableWithJoins) -> bool {
        use JoinOperator::{FullOuter, Left, LeftOuter, Right, RightOuter};
        let within = |factor: &TableFactor| matches!(factor, TableFactor::NestedJoin { table_with_joins, .. } if merges(table_with_joins));
        within(&from.relation)
            || from.joins.iter().any(|join| match &join.join_operator {
                Left(constraint)
                | LeftOuter(constraint)
                | Right(constraint)
                | RightOuter(constraint)
                | FullOuter(constraint)
                    if matches!(
                        constraint,
                        ast::JoinConstraint::Using(_) | ast::JoinConstraint::Natural
                    ) =>
                {
                    true
                }
                _ => within(&join.relation),
            })
    }
    if let SyntaxNode::Select(select) = part
        && select.projection.iter().any(|item| matches!(item, SelectItem::QualifiedWildcard(..)))
        && select.from.iter().any(merges)
    {
        let mark = ast::Expr::IsNotNull(
            ast::Expr::value(ast::Value::SingleQuotedString(MARK.into())).into(),
        );
        select.selection =
            Some(select.selection.take().into_iter().fold(mark, |mark, selection| {
                ast::Expr::BinaryOp {
                    left: ast::Expr::Nested(selection.into()).into(),
                    op: ast::BinaryOperator::And,
                    right: mark.into(),
                }
            }));
    }
    Ok(())
}

/// Whether `node` is the list of a marked SELECT.
fn is_marked(node: &LogicalPlan) -> bool {
    let mut below = std::iter::successors(node.inputs().pop(), |above| {
        matches!(above, LogicalPlan::Filter(_) | LogicalPlan::Window(_)).then(|| above.inputs()[0])
    });
    let has_mark = |operator: &LogicalPlan| matches!(operator, LogicalPlan::Filter(filter) if find_in(&filter.predicate, |part| (*part == lit(MARK)).then_some(())).is_some());
    matches!(node, LogicalPlan::Projection(_)) && below.any(has_mark)
}

/// The joins with USING whose columns `plan` passes on, the outermost first.
fn joins(plan: &LogicalPlan) -> Vec<&Join> {
    let here = match plan {
        LogicalPlan::Join(join) => {
            Some(join).filter(|join| join.join_constraint == JoinConstraint::Using)
        }
        LogicalPlan::Filter(_) | LogicalPlan::Window(_) => None,
        _ => return Vec::new(),
    };
    here.into_iter().chain(plan.inputs().into_iter().flat_map(joins)).collect()
}

/// The columns that make up a merged one, of which the first that is not NULL counts.
struct Merged {
    members: Vec<Expr>,
    sources: Vec<Expr>,
}

/// The merged columns among the inputs of `node` that some member does not equal.
fn merged(node: &LogicalPlan) -> Vec<Merged> {
    let mut all: Vec<Merged> = Vec::new();
    for join in node.inputs().into_iter().flat_map(joins).collect::<Vec<_>>().into_iter().rev() {
        for (left, right) in &join.on {
            let [left, right] = [left, right].map(|key| {
                match all.iter().position(|known| known.members.contains(key)) {
                    Some(at) => all.swap_remove(at),
                    None => Merged { members: vec![key.clone()], sources: vec![key.clone()] },
                }
            });
            let sources = match join.join_type {
                JoinType::Full => [left.sources, right.sources].concat(),
                JoinType::Right => right.sources,
                _ => left.sources,
            };
            if matches!(
                join.join_type,
                JoinType::Inner | JoinType::Left | JoinType::Right | JoinType::Full
            ) {
                all.push(Merged { members: [left.members, right.members].concat(), sources });
            }
        }
    }
    let is_outer = node.inputs().into_iter().flat_map(joins).any(|join| join.join_type.is_outer());
    if is_outer { all } else { Vec::new() }
}

/// What a column should be, if it is a member of a merged one that it may differ from.
fn replacement(all: &[Merged], expr: &Expr) -> Option<Expr> {
    match &all.iter().find(|group| group.members.contains(expr))?.sources[..] {
        [only] => (only != expr).then(|| only.clone()),
        sources => Some(coalesce(sources.to_vec())),
    }
}

fn is_bare(column: &Column) -> bool {
    let table = column.relation.as_ref().map_or(0, |table| table.table().chars().count());
    let length =
        column.spans().first().map(|span| span.end.column.abs_diff(span.start.column) as usize);
    length.is_none_or(|length| length <= table + column.name.chars().count())
}

pub(super) fn merge(plan: LogicalPlan) -> Result<LogicalPlan> {
    rewrite::nodes(plan, |node| {
        let all = Some(merged(node)).filter(|all| !all.is_empty() && !is_marked(node))?;
        let replace = |part: Expr| {
            let is_merged = part.try_as_col().is_some_and(is_bare);
            Ok(replacement(&all, &part)
                .filter(|_| is_merged)
                .map_or(Transformed::no(part), Transformed::yes))
        };
        Some(rewrite::expressions(node.clone(), |expr| Ok(expr.transform_up(replace)?.data)).map(
            |mut node| {
                if let LogicalPlan::Join(join) = &mut node {
                    join.join_constraint = JoinConstraint::On;
                }
                node
            },
        ))
    })
}

pub(super) fn warning(plan: &LogicalPlan) -> Option<String> {
    let unmerged = |node: &LogicalPlan| {
        let all = is_marked(node).then(|| merged(node))?;
        let doubtful = |part: &Expr| {
            let column = part.try_as_col().filter(|column| is_bare(column))?;
            replacement(&all, part).map(|_| column.name.clone())
        };
        node.expressions().iter().find_map(|expr| find_in(expr, doubtful))
    };
    find(plan, unmerged).map(|name| {
        format!(
            "beside a table's wildcard, the column `{name}` of an outer join with USING or NATURAL is taken from one \
             side, and is NULL where that side has no row; to merge it, name the columns"
        )
    })
}
