//! Recursions that fail when they do not end. With negation, one may end on some sets of players only.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, replace_children_if_necessary,
};
use futures::StreamExt;

use crate::ErrorKind;
use crate::error::{Outcome, fail};
use crate::fallback::Fallback;
use crate::runtime::{bytes_of, rebuilt};

/// A recursion may take so many rounds and rows, and one more of each for every player.
pub(super) const ROUNDS: usize = 10_000;
const ROWS: usize = 5_000_000;
const MAX_ROWS: usize = 70_000_000;
const MAX_BYTES: usize = 2 << 30;
const UNITS: [&str; 3] = ["rounds", "rows", "bytes"];

pub(super) fn rows(players: usize) -> usize {
    (ROWS + players).min(MAX_ROWS)
}

/// The same state, in whose plans a recursion fails after so many rounds.
pub(super) fn bounded(state: SessionState, rounds: usize, players: usize) -> SessionState {
    let rule = Bounding([rounds + players, rows(players), MAX_BYTES]);
    rebuilt(state, |builder| builder.with_physical_optimizer_rule(Arc::new(rule)))
}

pub(super) fn endless<T>(name: &str, cause: &str) -> Outcome<T> {
    let ways = "bound its depth, or write UNION over columns that repeat";
    fail(ErrorKind::Limit, format!("the recursion `{name}` {cause}; {ways}"))
}

/// One run of a recursion, as an extension of the configuration of its terms.
struct RecursionUsage {
    name: String,
    limits: [usize; 3],
    counts: [AtomicUsize; 3],
}

impl RecursionUsage {
    fn add(&self, more: [usize; 3]) -> Result<()> {
        let is_past = |&at: &usize| {
            self.counts[at].fetch_add(more[at], Ordering::Relaxed) + more[at] > self.limits[at]
        };
        let Some(at) = (0..3).find(is_past) else { return Ok(()) };
        let cause = format!("does not end within {} {}", self.limits[at], UNITS[at]);
        endless(&self.name, &cause)
            .map_err(|failure| failure.0.with_fallback(Some(Fallback::Endless)).wrapped())
    }
}

#[derive(Debug)]
struct Bounding([usize; 3]);

impl PhysicalOptimizerRule for Bounding {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let bound = |input: Arc<dyn ExecutionPlan>| {
            let Some(recursion) = input.downcast_ref::<RecursiveQueryExec>() else {
                return Ok(Transformed::no(input));
            };
            let (first, whole) =
                (Arc::clone(recursion.static_term()), Some((recursion.name().to_owned(), self.0)));
            let round = Bounded { input: Arc::clone(recursion.recursive_term()), whole: None };
            let input = replace_children_if_necessary(input, vec![first, Arc::new(round)])?;
            Ok(Transformed::yes(Arc::new(Bounded { input, whole }) as _))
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
    /// The name and the limits, unless the input is the term that each round runs.
    whole: Option<(String, [usize; 3])>,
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
        let config = context.session_config();
        let Some((name, limits)) = self.whole.clone() else {
            config.get_extension::<RecursionUsage>().map_or(Ok(()), |seen| seen.add([1, 0, 0]))?;
            return self.input.execute(partition, context);
        };
        let seen = Arc::new(RecursionUsage { name, limits, counts: Default::default() });
        let context = TaskContext::default()
            .with_session_config(config.clone().with_extension(Arc::clone(&seen)))
            .with_runtime(context.runtime_env());
        let batches = self.input.execute(partition, context.into())?.map(move |batch| {
            batch.and_then(|batch| {
                seen.add([0, batch.num_rows(), bytes_of(batch.columns())]).map(|()| batch)
            })
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}
