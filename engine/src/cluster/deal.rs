//! A route on a cluster. One job finds the answers. The client deals their games out to buckets,
//! and in a second job the executors shuffle the route's rows by bucket and solve each (`bucket`).

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::datatypes::UInt32Type;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::repartition::{BatchPartitioner, RepartitionExec};
use datafusion::physical_plan::{ExecutionPlan, Partitioning};
use futures::TryStreamExt;
use rustc_hash::FxHashMap;
use shapql_planner::scans;

use super::bucket::{Fault, Reply, reply_schema};
use super::job::{Jobs, submit};
use super::operator::{Operator, Task};
use super::portable;
use crate::ErrorKind;
use crate::buckets::{BucketPlans, BucketSolver, lookup};
use crate::columns::numbers;
use crate::error::{Outcome, fail};
use crate::solve::{Answers, Found, RouteContext, Solution, Solutions};

/// A label for each bucket, chosen so that hashing sends them to different partitions. Only the
/// balance depends on that.
fn labels(buckets: usize) -> Outcome<Vec<u32>> {
    let candidates = RecordBatch::try_from_iter([("label", numbers(0..32 * buckets as u32))])?;
    let (key, mut labels): (Arc<dyn PhysicalExpr>, _) =
        (Arc::new(Column::new("label", 0)), Vec::new());
    BatchPartitioner::new_hash_partitioner(vec![key], buckets, Default::default())?.partition(
        candidates,
        |_, batch| {
            labels.extend(batch.column(0).as_primitive::<UInt32Type>().values().first());
            Ok(())
        },
    )?;
    labels.extend((32 * buckets as u32..).take(buckets - labels.len()));
    Ok(labels)
}

pub(super) async fn run(context: &RouteContext<'_>, jobs: &Jobs) -> Outcome<Found> {
    let (state, route) = (&context.runtime.state, &context.plan.route);
    let answers = context.answers_from(state, &context.plan.whole_answers()?).await?;
    if answers.game_count() == 0 {
        return Ok((answers, Solutions::of(context.runtime, Vec::new())?));
    }
    let BucketPlans { buckets, plans } =
        BucketPlans::new(route, &answers, state.config().target_partitions())?;
    let labels = labels(buckets)?;
    let label_of = lookup::by_key(&[numbers(0..buckets as u32)], labels.into())?;
    let labelled = |plan: LogicalPlan| {
        scans(&plan).iter().try_for_each(portable::check_table)?;
        let mut exprs: Vec<Expr> = plan.schema().iter().map(Expr::from).collect();
        let label = label_of.call(exprs.pop().into_iter().collect()).alias("label");
        state.optimize(
            &LogicalPlanBuilder::from(plan).project(exprs.into_iter().chain([label]))?.build()?,
        )
    };
    let plans: Vec<_> = plans.into_iter().map(labelled).collect::<Result<_, _>>()?;
    let work = BucketSolver::new(context, &answers)?.to_bytes()?;
    let attribute = |inputs: Vec<Arc<dyn ExecutionPlan>>| {
        let shuffled = |input: Arc<dyn ExecutionPlan>| {
            let key = Arc::new(Column::new("label", input.schema().fields().len() - 1));
            Ok(Arc::new(RepartitionExec::try_new(input, Partitioning::Hash(vec![key], buckets))?)
                as _)
        };
        let inputs = inputs.into_iter().map(shuffled).collect::<datafusion::error::Result<_>>()?;
        Ok(Arc::new(Operator::new(Task::Attribute(work.clone()), inputs, reply_schema())) as _)
    };
    let job = portable::job(&plans, state, attribute).await?;
    let solutions = collect(context, &answers, submit(jobs, state, job).await?).await?;
    Ok((answers, Solutions::of(context.runtime, solutions)?))
}

/// A solution for every game, or an error: never only some.
async fn collect(
    context: &RouteContext<'_>,
    answers: &Answers,
    replies: impl futures::Stream<Item = Outcome<RecordBatch>>,
) -> Outcome<Vec<Solution>> {
    let mut solutions: Vec<Option<Solution>> = (0..answers.game_count()).map(|_| None).collect();
    let (mut replies, mut begun) = (std::pin::pin!(replies), FxHashMap::<u32, Vec<u8>>::default());
    while let Some(batch) = replies.try_next().await? {
        let labels = batch.column(0).as_primitive::<UInt32Type>().values();
        for (&label, part) in labels.iter().zip(batch.column(1).as_binary::<i32>().iter().flatten())
        {
            if !part.is_empty() {
                begun.entry(label).or_default().extend(part);
                continue;
            }
            let reply: Reply = postcard::from_bytes(&begun.remove(&label).unwrap_or_default())?;
            for (game, solution) in reply.map_err(Fault::into_error)? {
                match solutions.get_mut(game as usize) {
                    Some(slot @ None) => *slot = Some(solution),
                    _ => return fail(ErrorKind::Cluster, "the executors solved an answer twice"),
                }
                context.runtime.progress.solved_one();
            }
        }
    }
    let all: Option<_> = solutions.into_iter().collect();
    all.map_or_else(|| fail(ErrorKind::Cluster, "the executors left an answer unsolved"), Ok)
}
