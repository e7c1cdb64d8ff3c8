//! A sort that is moved below a join drops the keys that are constant there, and the operator above
//! then refuses its input with a dump of the plan.
//! So any input that lacks its order is sorted, just before DataFusion checks that.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::{
    ExecutionPlan, ExecutionPlanProperties, replace_children_if_necessary,
};

use crate::stages::Optimizers;

type Plan = Arc<dyn ExecutionPlan>;

pub(super) fn sort_them(rules: &mut Optimizers) {
    if let Some(check) = rules.physical.iter().position(|rule| rule.name() == "SanityCheckPlan") {
        rules.physical.insert(check, Arc::new(SortInputs));
    }
}

#[derive(Debug)]
struct SortInputs;

impl PhysicalOptimizerRule for SortInputs {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        Ok(plan.transform_up(with_sorted_inputs)?.data)
    }

    fn name(&self) -> &str {
        "sort_inputs"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

fn with_sorted_inputs(node: Plan) -> Result<Transformed<Plan>> {
    let mut inputs: Vec<Plan> = node.children().into_iter().cloned().collect();
    for (input, order) in inputs.iter_mut().zip(node.required_input_ordering()) {
        if let Some(order) = order.map(|order| order.into_single())
            && !input.equivalence_properties().ordering_satisfy_requirement(order.clone())?
        {
            *input = Arc::new(
                SortExec::new(order.into(), Arc::clone(input)).with_preserve_partitioning(true),
            );
        }
    }
    replace_children_if_necessary(node, inputs).map(Transformed::yes)
}
