//! What every route works with.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use shapql_planner::{Plan, fill};

use super::{Answers, Settings, Solution, Solving};
use crate::error::Outcome;
use crate::explain::players::{Endogenous, Numbering};
use crate::runtime::Runtime;

pub(crate) struct Run<'a> {
    pub runtime: &'a Runtime,
    pub plan: &'a Arc<Plan>,
    pub tables: &'a [Endogenous],
    pub numbering: Arc<Numbering>,
    pub solving: Arc<Solving>,
}

/// The answers, and the solutions in the order of their games.
pub(crate) type Solved = (Arc<Answers>, Vec<Solution>);

impl<'a> Run<'a> {
    pub fn new(
        runtime: &'a Runtime,
        plan: &'a Arc<Plan>,
        tables: &'a [Endogenous],
        settings: &Settings,
        numbering: Arc<Numbering>,
    ) -> Self {
        let solving = Arc::new(Solving::new(settings, runtime, Arc::clone(&numbering)));
        Self { runtime, plan, tables, numbering, solving }
    }

    /// Runs the plan of the answers, with `feed` as the rows that it reads from memory.
    pub async fn answers(&self, feed: &[Vec<RecordBatch>]) -> Outcome<Arc<Answers>> {
        let rows = self.runtime.rows(&fill(&self.plan.answers, feed)?).await?;
        self.answers_in(&rows)
    }

    pub fn answers_in(&self, rows: &RecordBatch) -> Outcome<Arc<Answers>> {
        let answers = Answers::new(rows, self.plan)?;
        self.runtime.progress.found_answers(answers.game_count());
        Ok(Arc::new(answers))
    }
}
