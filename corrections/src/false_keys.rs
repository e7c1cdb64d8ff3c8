//! DataFusion's functional dependencies, kept out of plans since some of them do not hold.
//!
//! Version 55 takes the key of one side of a join for the key of a GROUP BY over it, keeps a key
//! across UNNEST and LATERAL, and overlooks that a UNIQUE column may have many NULLs. Its binder
//! adds to a GROUP BY the columns that a key determines, and its optimiser drops such columns from
//! a GROUP BY or an ORDER BY. Either then gives other rows.
//!
//! ```sql
//! CREATE TABLE u (id BIGINT UNIQUE, y BIGINT) AS VALUES (NULL, 1), (NULL, 2);
//! SELECT DISTINCT id FROM u
//! -- DataFusion: NULL, NULL
//! -- Right: NULL
//! ```
//!
//! The engine's binder hides keys with the public functions here, and [`forget`] does the rest.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::common::{DFSchema, DFSchemaRef, FunctionalDependencies};
use datafusion::error::Result;
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan, Projection};
use datafusion::optimizer::optimize_projections::OptimizeProjections;
use datafusion::optimizer::{OptimizerConfig, OptimizerContext, OptimizerRule};

use super::stages::Optimizers;

/// Whether DataFusion knows of a key of `plan`.
pub fn has_keys(plan: &LogicalPlan) -> bool {
    !plan.schema().functional_dependencies().is_empty()
}

fn keyless(schema: &DFSchema) -> Result<DFSchemaRef> {
    Ok(schema.clone().with_functional_dependencies(FunctionalDependencies::empty())?.into())
}

/// `plan` as a relation in which the binder sees no key.
pub fn hidden(plan: LogicalPlan) -> Result<LogicalPlan> {
    let schema = keyless(plan.schema())?;
    Ok(LogicalPlan::Projection(Projection::new_from_schema(plan.into(), schema)))
}

/// `plan` with the column names of its twin with keys, from which a window's name takes its frame.
pub fn named_like(plan: LogicalPlan, twin: &LogicalPlan) -> Result<LogicalPlan> {
    let (plan_columns, names) = (plan.schema().columns(), twin.schema().columns());
    if plan_columns == names {
        return Ok(plan);
    }
    let named = plan_columns.into_iter().zip(names);
    let named =
        named.map(|(column, name)| Expr::from(column).alias_qualified(name.relation, name.name));
    Ok(LogicalPlan::Projection(Projection::try_new(named.collect(), plan.into())?))
}

/// A plan that was bound with keys, as an app's own views are, less the columns that they added.
pub fn as_written(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut has_added = false;
    plan.apply_with_subqueries(|node| {
        has_added |=
            matches!(node, LogicalPlan::Aggregate(aggregate) if has_keys(&aggregate.input));
        Ok(TreeNodeRecursion::Continue)
    })?;
    if !has_added {
        return Ok(plan);
    }
    Ok(OptimizeProjections::new().rewrite(plan, &OptimizerContext::new())?.data)
}

pub(super) fn forget(rules: &mut Optimizers) {
    for rule in std::mem::take(&mut rules.logical) {
        if Forget::must_precede(&*rule) {
            rules.logical.push(Arc::new(Forget));
        }
        rules.logical.push(rule);
    }
}

/// A rule for the optimiser, which removes every key from a plan.
#[derive(Debug)]
struct Forget;

impl Forget {
    /// Whether `rule` reasons from keys. Every rule may infer them anew.
    fn must_precede(rule: &dyn OptimizerRule) -> bool {
        matches!(
            rule.name(),
            "replace_distinct_aggregate"
                | "eliminate_join"
                | "eliminate_duplicated_expr"
                | "optimize_projections"
        )
    }
}

impl OptimizerRule for Forget {
    fn name(&self) -> &str {
        "forget_keys"
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        _: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        plan.transform_up_with_subqueries(|mut node| {
            if !has_keys(&node) {
                return Ok(Transformed::no(node));
            }
            let schema = match &mut node {
                LogicalPlan::Aggregate(aggregate) => &mut aggregate.schema,
                LogicalPlan::Distinct(Distinct::On(distinct)) => &mut distinct.schema,
                LogicalPlan::EmptyRelation(empty_relation) => &mut empty_relation.schema,
                LogicalPlan::Join(join) => &mut join.schema,
                LogicalPlan::Projection(projection) => &mut projection.schema,
                LogicalPlan::RecursiveQuery(recursion) => &mut recursion.schema,
                LogicalPlan::SubqueryAlias(alias) => &mut alias.schema,
                LogicalPlan::TableScan(scan) => &mut scan.projected_schema,
                LogicalPlan::Union(union) => &mut union.schema,
                LogicalPlan::Unnest(unnest) => &mut unnest.schema,
                LogicalPlan::Window(window) => &mut window.schema,
                _ => return Ok(Transformed::no(node)),
            };
            *schema = keyless(schema)?;
            Ok(Transformed::yes(node))
        })
    }
}
