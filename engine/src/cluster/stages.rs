//! The stages that Ballista will cut a plan into.
//!
//! It optimises each stage again, without knowing which columns are equal across a shuffle, and may
//! so add a repartition that it no longer cuts at. Each task would then spread only its own rows.
//! The client therefore does the cutting first, and sends a plan that has those repartitions already.

use std::sync::Arc;

use ballista_core::config::{
    BALLISTA_BROADCAST_JOIN_THRESHOLD_BYTES, BALLISTA_SCHEDULER_MAX_PARTITIONS_PER_TASK,
};
use ballista_core::execution_plans::{ShuffleWriter, UnresolvedShuffleExec};
use ballista_core::extension::SessionConfigExt;
use ballista_scheduler::planner::{DefaultDistributedPlanner, DistributedPlanner};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{internal_datafusion_err, not_impl_err};
use datafusion::error::Result;
use datafusion::logical_expr::JoinType::{Full, Inner, Left, LeftAnti, LeftMark, LeftSemi};
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec, PartitionMode};
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::union::{InterleaveExec, UnionExec};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion::prelude::SessionConfig;

use super::MAX_MESSAGE_BYTES;

/// Every new cut hides more, so one round can call for another.
const MAX_ROUNDS: usize = 16;

type Plan = Arc<dyn ExecutionPlan>;

/// Whether this is a join that must know if a left row has a partner in any of several partitions,
/// which Ballista would run each without the others.
pub(super) fn needs_one_task(plan: &Plan) -> bool {
    let keeps_left = |join: &NestedLoopJoinExec| {
        matches!(join.join_type(), Left | LeftSemi | LeftAnti | LeftMark | Full)
    };
    plan.downcast_ref().is_some_and(keeps_left) && plan.output_partitioning().partition_count() > 1
}

fn cut(plan: &Plan, config: &SessionConfig) -> Result<Vec<Arc<dyn ShuffleWriter>>> {
    DefaultDistributedPlanner::new()
        .plan_query_stages(&"".into(), Arc::clone(plan), config.options())
        .map_err(|error| error.into_datafusion())
}

/// The settings under which no optimiser, ours or the scheduler's, chooses to broadcast a side of a join.
pub(super) fn partitioning(mut config: SessionConfig) -> SessionConfig {
    let options = &mut config.options_mut().optimizer;
    options.hash_join_single_partition_threshold = 0;
    options.hash_join_single_partition_threshold_rows = 0;
    config
}

/// The settings of a job. Ballista either turns every broadcast into a shuffle, or may also do the reverse,
/// which changes partitionings that later operators rely on.
pub(super) fn settings(config: &SessionConfig, broadcasts: bool) -> SessionConfig {
    partitioning(config.clone())
        .with_ballista_grpc_client_max_message_size(MAX_MESSAGE_BYTES)
        .set_usize(BALLISTA_SCHEDULER_MAX_PARTITIONS_PER_TASK, 1)
        .set_usize(BALLISTA_BROADCAST_JOIN_THRESHOLD_BYTES, if broadcasts { usize::MAX } else { 0 })
}

/// Whether all joins are inner ones whose small side goes to every task, and Ballista will leave them so.
/// Their large sides are then never shuffled.
pub(super) fn broadcasts(plan: &Plan, config: &SessionConfig) -> Result<bool> {
    let is_other = |node: &Plan| {
        let is_broadcast = |join: &HashJoinExec| {
            *join.partition_mode() == PartitionMode::CollectLeft && *join.join_type() == Inner
        };
        Ok(node.is::<InterleaveExec>()
            || node.downcast_ref().is_some_and(|join| !is_broadcast(join)))
    };
    if plan.exists(is_other)? || !has_hash_join(plan)? {
        return Ok(false);
    }
    for stage in cut(plan, &settings(config, true))? {
        if stage.children()[0].exists(|node| Ok(node.is::<RepartitionExec>() || is_other(node)?))? {
            return Ok(false);
        }
    }
    Ok(true)
}

pub(super) fn has_hash_join(plan: &Plan) -> Result<bool> {
    plan.exists(|node| Ok(node.is::<HashJoinExec>()))
}

/// An equivalent plan, in whose stages no task depends on another.
pub(super) fn settle(mut plan: Plan, config: &SessionConfig) -> Result<Plan> {
    for _ in 0..MAX_ROUNDS {
        plan = plan.transform_up(without_interleaving)?.data;
        let stages = cut(&plan, config)?;
        let mut is_settled = true;
        for stage in &stages {
            let body = stage.children()[0];
            is_settled &= !body.exists(|node| Ok(node.is::<RepartitionExec>()))?;
            if body.exists(|node| Ok(needs_one_task(node)))? {
                return not_impl_err!(
                    "this outer join without an equality cannot run on a cluster"
                );
            }
        }
        match stages.last() {
            Some(last) if !is_settled => plan = join_up(&stages, last.stage_id())?,
            _ => return Ok(plan),
        }
    }
    not_impl_err!("a repartition within a stage cannot run on a cluster")
}

/// It cannot be rebuilt over inputs that are no longer known to be partitioned alike.
fn without_interleaving(plan: Plan) -> Result<Transformed<Plan>> {
    let Some(interleave) = plan.downcast_ref::<InterleaveExec>() else {
        return Ok(Transformed::no(plan));
    };
    let union = UnionExec::try_new(interleave.inputs().clone())?;
    let partitioning = plan.output_partitioning().clone();
    Ok(Transformed::yes(Arc::new(RepartitionExec::try_new(union, partitioning)?)))
}

/// A stage with those that it reads, as one plan again.
fn join_up(stages: &[Arc<dyn ShuffleWriter>], id: usize) -> Result<Plan> {
    let stage = stages.iter().find(|stage| stage.stage_id() == id);
    let stage = stage.ok_or_else(|| internal_datafusion_err!("there is no stage {id}"))?;
    let fill = |node: Plan| match node.downcast_ref::<UnresolvedShuffleExec>() {
        Some(input) => {
            Ok(Transformed::new(join_up(stages, input.stage_id)?, true, TreeNodeRecursion::Jump))
        }
        None => Ok(Transformed::no(node)),
    };
    let body = Arc::clone(stage.children()[0]).transform_down(fill)?.data;
    Ok(match stage.shuffle_output_partitioning() {
        Some(partitioning) => Arc::new(RepartitionExec::try_new(body, partitioning.clone())?),
        None => body,
    })
}
