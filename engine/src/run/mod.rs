//! Running an explanation's plan: one file for each route.

mod answers;
mod clauses;
mod datum;
mod keys;
mod numbers;
mod relations;
mod rerun;
mod safe;
mod shares;
mod solution;
#[cfg(feature = "cluster")]
pub(crate) mod spread;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::arrow::array::RecordBatch;
use datafusion::logical_expr::LogicalPlan;
use shapql_planner::{Plan, Route, Rows, fill, fill_from};

use crate::error::{Outcome, fail};
use crate::explanation::Explanation;
use crate::players::{Endogenous, Numbering};
use crate::runtime::Runtime;
use crate::{ErrorKind, Phase};
pub(crate) use answers::Answers;
#[cfg(feature = "cluster")]
pub(crate) use keys::{Dictionary, MISSING};
pub(crate) use solution::Solution;
use solution::{Settings, Solving};

/// A join with more rows than this is run twice, for the answers and for their games, and not kept.
const MAX_KEPT_ROWS: usize = 1 << 21;

pub(crate) const SAMPLED: &str =
    "were sampled; `error` is the half-width of a 95% confidence interval";

/// The answers, and a solution for each of their games.
pub(crate) struct Explained {
    pub answers: Arc<Answers>,
    pub solutions: Vec<Solution>,
    pub numbering: Arc<Numbering>,
}

/// What every route works with.
struct Run<'a> {
    runtime: &'a Runtime,
    plan: &'a Arc<Plan>,
    numbering: Arc<Numbering>,
    solving: Arc<Solving>,
}

type Solved = (Arc<Answers>, Vec<Solution>);

pub(crate) async fn explain(runtime: &Runtime, explanation: &Explanation) -> Outcome<Explained> {
    runtime.progress.enter(Phase::Reading);
    let numbering = Arc::new(Numbering::new(runtime, &explanation.tables).await?);
    let settings = Settings::new(&explanation.explain, runtime);
    let run = Run::new(runtime, &explanation.plan, &settings, numbering);
    let (answers, solutions) = run.solve(&explanation.tables).await?;
    runtime.progress.enter(Phase::Writing);
    let sampled = solutions.iter().filter(|solution| solution.method == "sample").count();
    if sampled > 0 {
        let of = solutions.len();
        runtime.warn(format!("the values of {sampled} of {of} answers {SAMPLED}"));
    }
    Ok(Explained { answers, solutions, numbering: run.numbering })
}

impl<'a> Run<'a> {
    fn new(
        runtime: &'a Runtime,
        plan: &'a Arc<Plan>,
        settings: &Settings,
        numbering: Arc<Numbering>,
    ) -> Self {
        let solving = Arc::new(Solving::new(settings, runtime, Arc::clone(&numbering)));
        Self { runtime, plan, numbering, solving }
    }

    async fn solve(&self, tables: &[Endogenous]) -> Outcome<Solved> {
        #[cfg(feature = "cluster")]
        if let Some(cluster) = self.runtime.cluster() {
            return spread::run(self, &cluster).await;
        }
        match &self.plan.route {
            Route::Safe(plan) => safe::run(self, plan).await,
            Route::Clauses(rows) => clauses::run(self, rows).await,
            Route::Shares(rows) => shares::run(self, rows).await,
            Route::Relations { top, divides_decimals } => {
                relations::run(self, top, *divides_decimals).await
            }
            Route::Rerun { query, construct } => rerun::run(self, tables, query, construct).await,
        }
    }

    async fn answers(&self, feed: &[Vec<RecordBatch>]) -> Outcome<Arc<Answers>> {
        let rows = self.runtime.rows(&fill(&self.plan.answers, feed)?).await?;
        self.answers_in(&rows)
    }

    fn answers_in(&self, rows: &RecordBatch) -> Outcome<Arc<Answers>> {
        let answers = Answers::new(rows, self.plan)?;
        self.runtime.progress.found_answers(answers.game_count());
        Ok(Arc::new(answers))
    }

    /// The answers, and the plan of the joined rows ready to run.
    async fn answers_and_rows(&self, rows: &Rows) -> Outcome<(Arc<Answers>, LogicalPlan)> {
        let Some(joined) = &rows.feed else {
            return Ok((self.answers(&[]).await?, rows.plan.clone()));
        };
        let seen = Arc::new(AtomicUsize::new(0));
        let own = Arc::clone(&seen);
        let keep = move |batch: RecordBatch| match own
            .fetch_add(batch.num_rows(), Ordering::Relaxed)
            + batch.num_rows()
        {
            ..=MAX_KEPT_ROWS => Ok(batch),
            _ => fail(ErrorKind::Limit, "the join is too large to keep"),
        };
        match self.runtime.map(joined, keep).await {
            Err(_) if seen.load(Ordering::Relaxed) > MAX_KEPT_ROWS => {
                let answers = self.runtime.rows(&fill_from(&self.plan.answers, joined)?).await?;
                Ok((self.answers_in(&answers)?, fill_from(&rows.plan, joined)?))
            }
            Err(failure) => Err(failure),
            Ok(feed) => Ok((self.answers(&feed).await?, fill(&rows.plan, &feed)?)),
        }
    }
}

/// Items dealt out to numbered groups, in one allocation.
struct Groups<T> {
    starts: Vec<usize>,
    items: Vec<T>,
}

impl<T: Copy + Default> Groups<T> {
    /// A counting sort of `(group, item)` pairs.
    fn new(count: usize, pairs: impl Iterator<Item = (u32, T)> + Clone) -> Self {
        let mut starts = vec![0; count + 2];
        pairs.clone().for_each(|(group, _)| starts[group as usize + 2] += 1);
        (2..starts.len()).for_each(|at| starts[at] += starts[at - 1]);
        let mut items = vec![T::default(); starts[count + 1]];
        pairs.for_each(|(group, item)| {
            let next = &mut starts[group as usize + 1];
            items[*next] = item;
            *next += 1;
        });
        starts.pop();
        Self { starts, items }
    }

    fn get(&self, group: u32) -> &[T] {
        &self.items[self.starts[group as usize]..self.starts[group as usize + 1]]
    }

    fn lists_mut(&mut self) -> Vec<&mut [T]> {
        let mut rest = &mut self.items[..];
        self.starts
            .windows(2)
            .map(|ends| rest.split_off_mut(..ends[1] - ends[0]).unwrap_or_default())
            .collect()
    }
}
