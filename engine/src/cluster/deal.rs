//! A route on a cluster. One job finds the answers. The client deals their games out to buckets,
//! and in a second job the executors shuffle the route's rows by bucket and solve each (`bucket`).

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Float64Array, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take_arrays;
use datafusion::arrow::datatypes::UInt32Type;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, lit};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::repartition::{BatchPartitioner, RepartitionExec};
use datafusion::physical_plan::{ExecutionPlan, Partitioning};
use futures::TryStreamExt;
use rustc_hash::FxHashMap;
use shapql_planner::{Deal, scans};

use super::bucket::{Fault, Reply, numbers, reply_schema, table_of};
use super::job::{Jobs, submit};
use super::operator::{Kind, Operator};
use super::{lookup, portable};
use crate::ErrorKind;
use crate::columns::Dictionary;
use crate::error::{Outcome, fail};
use crate::explain::solve::{Answers, Run, Solution, Solved};

/// A label for each bucket, chosen so that hashing sends them to different partitions. Only the
/// balance depends on that.
fn labels(buckets: usize) -> Outcome<Vec<u32>> {
    let candidates = RecordBatch::try_from_iter([("label", numbers(0..32 * buckets as u32))])?;
    let (key, mut labels): (Arc<dyn PhysicalExpr>, _) =
        (Arc::new(Column::new("label", 0)), Vec::new());
    BatchPartitioner::new_hash_partitioner(vec![key], buckets, Default::default())?.partition(
        candidates,
        |_, own| {
            labels.extend(own.column(0).as_primitive::<UInt32Type>().values().first());
            Ok(())
        },
    )?;
    labels.extend((32 * buckets as u32..).take(buckets - labels.len()));
    Ok(labels)
}

pub(super) async fn run(run: &Run<'_>, jobs: &Jobs) -> Outcome<Solved> {
    let (state, route) = (&run.runtime.state, &run.plan.route);
    let answers = run.answers_from(state, &run.plan.whole_answers()?).await?;
    let (games, width) = (answers.game_count() as u32, answers.keys.len());
    if games == 0 {
        return Ok((answers, Vec::new()));
    }

    let deciding: Vec<_> =
        route.dealt_by(width).into_iter().map(|at| Arc::clone(&answers.keys[at])).collect();
    let constant = [numbers((0..games).map(|_| 0))];
    let deciding = if deciding.is_empty() { &constant[..] } else { &deciding };
    let (hands, hand_of_game) = Dictionary::new(deciding)?;
    let buckets = hands.len().min(state.config().target_partitions()) as u32;
    let distinct = take_arrays(deciding, &UInt32Array::from(hands.firsts.clone()), None)?;
    let bucket_of =
        lookup::by_key(&distinct, (0..hands.len() as u32).map(|hand| hand % buckets).collect())?;
    let bucket_of = |key: Vec<Expr>| if key.is_empty() { lit(0u32) } else { bucket_of.call(key) };
    let numbered = || [numbers(0..games)].into_iter().chain(answers.keys.iter().cloned());
    let deal = Deal { buckets, bucket_of: &bucket_of, games: &table_of(numbered())? };

    // The first input has each game's number, key, two worths and bucket.
    let worths = [0, 1].map(|end| {
        Arc::new(Float64Array::from_iter(answers.worths.iter().map(|own| own[end]))) as ArrayRef
    });
    let mut plans = vec![table_of(
        numbered().chain(worths).chain([numbers(hand_of_game.iter().map(|hand| hand % buckets))]),
    )?];
    plans.extend(route.spread(&deal, width)?);

    let labels = labels(buckets as usize)?;
    let label_of = lookup::by_key(&[numbers(0..buckets)], labels.clone().into())?;
    let mut inputs: Vec<Arc<dyn ExecutionPlan>> = Vec::new();
    for plan in plans {
        scans(&plan).iter().try_for_each(portable::check_table)?;
        let mut exprs: Vec<Expr> = plan.schema().iter().map(Expr::from).collect();
        let label = label_of.call(exprs.pop().into_iter().collect()).alias("label");
        let key = Arc::new(Column::new("label", exprs.len()));
        let plan =
            LogicalPlanBuilder::from(plan).project(exprs.into_iter().chain([label]))?.build()?;
        let plan = portable::physical(&state.optimize(&plan)?, state).await?;
        inputs.push(Arc::new(RepartitionExec::try_new(
            plan,
            Partitioning::Hash(vec![key], buckets as usize),
        )?));
    }
    let mut settings = run.solving.settings.clone();
    settings.games = Some(games as usize);
    let work = postcard::to_stdvec(&(settings, &*run.numbering, route, &answers.value))?;
    let operator = Operator::new(Kind::Attribute(work), inputs, reply_schema());
    let solutions = collect(run, &answers, submit(jobs, state, Arc::new(operator)).await?).await?;
    Ok((answers, solutions))
}

/// A solution for every game, or an error: never only some.
async fn collect(
    run: &Run<'_>,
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
                run.runtime.progress.solved_one();
            }
        }
    }
    let all: Option<_> = solutions.into_iter().collect();
    all.map_or_else(|| fail(ErrorKind::Cluster, "the executors left an answer unsolved"), Ok)
}
