//! The columns that a plan uses, by their names in lower case. Passing one on is no use.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan};
use datafusion::optimizer::optimize_projections::OptimizeProjections;
use datafusion::optimizer::{OptimizerContext, OptimizerRule};
use shapql_planner::scans;

use crate::error::Outcome;
use crate::players::stored;

/// How the name starts under which a column's cells are kept beside its values.
pub(super) const CELLS: &str = "__cells_";

#[derive(Default)]
pub(super) struct Used {
    pub columns: HashSet<String>,
    /// Columns that are passed on under another name, with that name.
    pub renamed: Vec<(String, String)>,
}

pub(super) fn names(plan: &LogicalPlan) -> impl Iterator<Item = String> {
    plan.schema().fields().iter().map(|field| field.name().to_lowercase())
}

impl Used {
    pub fn within(plan: &LogicalPlan) -> Outcome<Self> {
        use LogicalPlan::{
            Aggregate, Filter, Join, Limit, Projection, Sort, SubqueryAlias, Window,
        };
        let mut used = Self::default();
        plan.apply_with_subqueries(|node| {
            if !matches!(
                node,
                Projection(_)
                    | Filter(_)
                    | SubqueryAlias(_)
                    | Join(_)
                    | Aggregate(_)
                    | Window(_)
                    | Sort(_)
                    | Limit(_)
            ) {
                used.columns.extend(node.inputs().into_iter().flat_map(names));
            }
            node.apply_expressions(|expr| {
                match (node, expr) {
                    (Projection(_), Expr::Column(_)) => {}
                    (Projection(_), Expr::Alias(alias))
                        if let Some(column) = read_column(&alias.expr) =>
                    {
                        used.renamed.push((column.to_lowercase(), alias.name.to_lowercase()));
                    }
                    _ => {
                        expr.apply(|part| {
                            if let Expr::Column(column) | Expr::OuterReferenceColumn(_, column) =
                                part
                            {
                                used.columns.insert(column.name.to_lowercase());
                            }
                            Ok(TreeNodeRecursion::Continue)
                        })?;
                    }
                }
                Ok(TreeNodeRecursion::Continue)
            })
        })?;
        Ok(used)
    }

    /// All that the result of `plan` rests on.
    pub fn all(plan: &LogicalPlan) -> Outcome<HashSet<String>> {
        let Self { mut columns, renamed } = Self::within(plan)?;
        columns.extend(
            names(plan).chain(
                renamed
                    .into_iter()
                    .filter(|rename| rename.0 != rename.1 && !rename.1.starts_with(CELLS))
                    .map(|rename| rename.0),
            ),
        );
        Ok(columns)
    }

    /// Those of them that `plan` reads of one table. Where it has a subquery, they go by name alone.
    pub fn of_table(
        plan: &LogicalPlan,
        table: &Arc<dyn TableProvider>,
    ) -> Outcome<HashSet<String>> {
        let (mut named, mut has_subquery) = (Self::all(plan)?, false);
        plan.apply_with_subqueries(|node| {
            has_subquery |= matches!(node, LogicalPlan::Subquery(_));
            Ok(TreeNodeRecursion::Continue)
        })?;
        let narrow = || OptimizeProjections::new().rewrite(plan.clone(), &OptimizerContext::new());
        if let Some(Ok(narrow)) = (!has_subquery).then(narrow) {
            let reads_table =
                |scan: &TableScan| stored(scan).is_some_and(|scanned| Arc::ptr_eq(&scanned, table));
            let scans =
                scans(&narrow.data).into_iter().filter(reads_table).map(LogicalPlan::TableScan);
            let read: HashSet<String> =
                scans.flat_map(|scan| names(&scan).collect::<Vec<_>>()).collect();
            named.retain(|column| read.contains(column));
        }
        Ok(named)
    }
}

/// The column that an expression is, or whose cells it reads.
fn read_column(expr: &Expr) -> Option<&str> {
    match expr {
        Expr::ScalarFunction(call) if shapql_datasets::Reading::named(call.name()).is_some() => {
            read_column(&call.args[0])
        }
        other => Some(&other.try_as_col()?.name),
    }
}
