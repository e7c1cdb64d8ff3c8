//! DataFusion's optimisers, kept from the rewrites that they get wrong.

use std::any::Any;
use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::optimizer::OptimizerRule;
use datafusion::optimizer::simplify_expressions::SimplifyExpressions;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::filter_pushdown::FilterPushdown;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::HashJoinExec;

use crate::keys::Forget;

type Rule = Arc<dyn PhysicalOptimizerRule + Send + Sync>;

fn rebuild(state: SessionState) -> SessionStateBuilder {
    let id = state.session_id().to_owned();
    SessionStateBuilder::new_from_existing(state).with_session_id(id)
}

/// The state for a DELETE or an UPDATE, which leaves the plan's operators as they are.
pub(crate) fn for_edit(mut state: SessionState) -> SessionState {
    // Making its physical plan carries it out, even under EXPLAIN.
    state.config_mut().options_mut().explain.logical_plan_only = true;
    rebuild(state).with_optimizer_rules(vec![Arc::new(SimplifyExpressions::new())]).build()
}

/// A state that trusts no key, and pushes no filter to the wrong column.
pub(crate) fn guarded(state: SessionState) -> SessionState {
    if state.optimizers().iter().any(|rule| rule.name() == Forget.name()) {
        return state;
    }
    let mut logical: Vec<Arc<dyn OptimizerRule + Send + Sync>> = Vec::new();
    for rule in state.optimizers() {
        if Forget::must_precede(&**rule) {
            logical.push(Arc::new(Forget));
        }
        logical.push(Arc::clone(rule));
    }
    let guard = |rule: &Rule| match (&**rule as &dyn Any).is::<FilterPushdown>() {
        true => Arc::new(WhereUnambiguous(Arc::clone(rule))),
        false => Arc::clone(rule),
    };
    let physical = state.physical_optimizers().iter().map(guard).collect();
    rebuild(state).with_optimizer_rules(logical).with_physical_optimizer_rules(physical).build()
}

/// DataFusion 55 follows a filter's columns down a physical plan by their bare names, and takes the
/// first of two alike (<https://github.com/apache/datafusion/issues/25296>). This applies its rule
/// only to the parts of a plan that have no such pair, which include every scan with its own filter.
#[derive(Debug)]
struct WhereUnambiguous(Rule);

fn is_ambiguous(node: &Arc<dyn ExecutionPlan>) -> Result<bool> {
    // A semi join has the columns of one side, and passes filters to both.
    let parts = if node.is::<HashJoinExec>() { node.children() } else { vec![node] };
    let schemas: Vec<_> = parts.iter().map(|part| part.schema()).collect();
    let mut names = HashSet::new();
    Ok(!schemas.iter().flat_map(|schema| schema.fields()).all(|field| names.insert(field.name())))
}

impl PhysicalOptimizerRule for WhereUnambiguous {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        config: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let apply = |part: Arc<dyn ExecutionPlan>| {
            Ok(match part.exists(is_ambiguous)? {
                true => Transformed::no(part),
                false => {
                    Transformed::new(self.0.optimize(part, config)?, true, TreeNodeRecursion::Jump)
                }
            })
        };
        Ok(plan.transform_down(apply)?.data)
    }

    fn name(&self) -> &str {
        self.0.name()
    }

    fn schema_check(&self) -> bool {
        self.0.schema_check()
    }
}
