//! Recursions that fail when they do not end. With negation, one may end on some sets of players only.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::StreamExt;

use crate::explain::solve::bounds::Bounds;

/// More than for a lineage, since a recursion that only a LIMIT ends comes here too.
const ROUNDS: usize = 50_000;

/// The rule that bounds each recursion, given the number of players.
#[derive(Debug)]
pub(super) struct Bounding(pub usize);

impl PhysicalOptimizerRule for Bounding {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let bound = |input: Arc<dyn ExecutionPlan>| {
            Ok(match input.downcast_ref::<RecursiveQueryExec>().map(|own| own.name().to_owned()) {
                Some(name) => {
                    Transformed::yes(Arc::new(Bounded { input, name, players: self.0 }) as _)
                }
                None => Transformed::no(input),
            })
        };
        plan.transform_up(bound).data()
    }

    fn name(&self) -> &str {
        "bound_recursions"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

#[derive(Debug, Clone)]
struct Bounded {
    input: Arc<dyn ExecutionPlan>,
    name: String,
    players: usize,
}

impl DisplayAs for Bounded {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("BoundedExec")
    }
}

impl ExecutionPlan for Bounded {
    fn name(&self) -> &str {
        "BoundedExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.input.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        mut inputs: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self { input: inputs.swap_remove(0), ..Self::clone(&self) }))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let (bounds, name) = (Bounds::new(ROUNDS, self.players), self.name.clone());
        let batches = self.input.execute(partition, context)?.map(move |batch| {
            batch.and_then(|own| {
                bounds.add(&name, &own).map(|()| own).map_err(|failure| failure.0.wrapped())
            })
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}
