//! A route that does not fit in memory. Its buckets go to a [`SpillStore`], and so do their solutions.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::logical_expr::LogicalPlan;
use shapql_planner::{Route, wire};

use super::bucket::{BucketSolver, by_bucket};
use super::deal::BucketPlans;
use crate::error::Outcome;
use crate::fallback::Fallback;
use crate::retry::retried;
use crate::routes;
use crate::runtime::{Reporter, Runtime, SpillStore, SpilledBytes, bytes_of, locked, memory_limit};
use crate::solve::{Answers, Found, RouteContext, Solutions};

/// The first try takes a bucket for this many bytes of the limit for each player, and each further one
/// this many times more buckets.
const PLAYER_BYTES: usize = 128;
const GROWTH: usize = 8;
const MAX_BUCKETS: usize = 4096;
/// Batches are gathered up to this size before they are cut up, so that the pieces are not tiny.
const GATHERED_BYTES: usize = 4 << 20;

pub(crate) async fn in_memory_or_spilled(context: &RouteContext<'_>) -> Outcome<Found> {
    let (solved, state) = (routes::run(context).await, &context.runtime.state);
    context.solver.reservation.free();
    let failure =
        match solved.and_then(|solved| Ok((solved.0, Solutions::of(context.runtime, solved.1)?))) {
            Err(failure) if failure.is_of_memory() => failure,
            found => return found,
        };
    if let Route::Columnar(_) = context.plan.route {
        return Fallback::Terms.fail();
    }
    let is_whole =
        matches!(context.plan.route, Route::Rerun(_)) || !context.plan.recursions.is_empty();
    if is_whole || !state.runtime_env().disk_manager.tmp_files_enabled() {
        return Err(failure);
    }
    let answers = context.answers_from(state, &context.plan.whole_answers()?).await?;
    if answers.game_count() < 2 {
        return Err(failure);
    }
    let bytes = context.numbering.count() as usize * PLAYER_BYTES;
    let at_first =
        memory_limit(state).map_or(0, |limit| bytes / limit.max(1)).clamp(GROWTH, MAX_BUCKETS);
    // More buckets are no smaller once each holds the least that can be solved by itself.
    let can_split = AtomicBool::new(false);
    let attempt = |most: usize| {
        let (answers, can_split) = (&answers, &can_split);
        async move {
            let dealt = BucketPlans::new(&context.plan.route, answers, most)?;
            let spilled = Spilled::new(context.runtime, dealt).await?;
            can_split.store(spilled.buckets == most && most < MAX_BUCKETS, Ordering::Relaxed);
            context.runtime.progress.found_answers(answers.game_count());
            spilled.solve(context, answers).await
        }
    };
    let with_more_buckets = |most: &mut usize, fallback: &Fallback| {
        *most = MAX_BUCKETS.min(*most * GROWTH);
        *fallback == Fallback::Memory && can_split.swap(false, Ordering::Relaxed)
    };
    let solutions = retried(at_first, attempt, with_more_buckets).await;
    context.solver.reservation.free();
    Ok((answers, solutions?))
}

struct Spilled {
    buckets: usize,
    store: Arc<SpillStore>,
    /// For each plan that was dealt, its columns and each bucket's batches.
    inputs: Vec<(SchemaRef, Vec<Vec<SpilledBytes>>)>,
}

fn spill(store: &SpillStore, batches: &[RecordBatch]) -> Outcome<Vec<(u32, SpilledBytes)>> {
    let Some(first) = batches.first() else { return Ok(Vec::new()) };
    let by_label = by_bucket(&concat_batches(first.schema_ref(), batches)?)?;
    by_label
        .into_iter()
        .map(|(bucket, rows)| Ok((bucket, store.put(&wire::to_plain_bytes(&rows)?)?)))
        .collect()
}

/// The rows of a plan, in pieces of one bucket each.
async fn pieces(
    runtime: &Runtime,
    plan: &LogicalPlan,
    store: &Arc<SpillStore>,
) -> Outcome<Vec<(u32, SpilledBytes)>> {
    let gathered = Arc::<Mutex<(Vec<RecordBatch>, usize)>>::default();
    let (shared, shared_store) = (Arc::clone(&gathered), Arc::clone(store));
    let gather = move |batch: RecordBatch| {
        let mut waiting = locked(&shared);
        waiting.1 += bytes_of(batch.columns());
        waiting.0.push(batch);
        let full =
            if waiting.1 >= GATHERED_BYTES { std::mem::take(&mut *waiting).0 } else { Vec::new() };
        drop(waiting);
        spill(&shared_store, &full)
    };
    let full = runtime.map(plan, gather).await?;
    let last = spill(store, &locked(&gathered).0)?;
    Ok(full.into_iter().flatten().flatten().chain(last).collect())
}

impl Spilled {
    async fn new(runtime: &Runtime, BucketPlans { buckets, plans }: BucketPlans) -> Outcome<Self> {
        let (store, mut inputs) =
            (Arc::new(SpillStore::new(&runtime.state, "the rows that are read")), Vec::new());
        for plan in plans {
            let mut all: Vec<Vec<SpilledBytes>> = (0..buckets).map(|_| Vec::new()).collect();
            for (bucket, piece) in pieces(runtime, &plan, &store).await? {
                all[bucket as usize].push(piece);
            }
            let schema = plan.schema().as_arrow();
            inputs
                .push((schema.project(&Vec::from_iter(0..schema.fields().len() - 1))?.into(), all));
        }
        Ok(Self { buckets, store, inputs })
    }

    async fn solve(self, context: &RouteContext<'_>, answers: &Answers) -> Outcome<Solutions> {
        let (bucket_solver, mut runtime) =
            (BucketSolver::new(context, answers)?, Runtime::new(context.runtime.state.clone()));
        runtime.progress = Reporter::new(None).into();
        let mut solutions = Solutions::new(&runtime, answers.game_count(), true)?;
        for bucket in 0..self.buckets {
            let reservation = runtime.reserve("the rows of one answer");
            let batch = |piece: &SpilledBytes| {
                let bytes = self.store.get(piece)?;
                reservation.grow(bytes.len())?;
                Ok(wire::from_bytes(&bytes)?)
            };
            let input = |(schema, all): &(SchemaRef, Vec<Vec<SpilledBytes>>)| {
                let batches: Vec<_> = all[bucket].iter().map(batch).collect::<Outcome<_>>()?;
                Ok((batches.first().map_or(Arc::clone(schema), RecordBatch::schema), batches))
            };
            let inputs: Vec<_> = self.inputs.iter().map(input).collect::<Outcome<_>>()?;
            for (game, solution) in bucket_solver.solve(&runtime, inputs).await? {
                solutions.put(game as usize, solution)?;
                context.runtime.progress.solved_one();
            }
        }
        Ok(solutions)
    }
}
