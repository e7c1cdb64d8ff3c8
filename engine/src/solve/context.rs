//! What every route works with.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use shapql_planner::{Plan, fill};

use super::{AnswerSolver, Answers, Settings, Solution, Solutions};
use crate::error::Outcome;
use crate::players::{Endogenous, Numbering};
use crate::runtime::{Runtime, rows};

pub(crate) struct RouteContext<'a> {
    pub runtime: &'a Runtime,
    pub plan: &'a Arc<Plan>,
    pub tables: &'a [Endogenous],
    pub numbering: Arc<Numbering>,
    pub solver: Arc<AnswerSolver>,
    /// The answers, if they were found already.
    pub known: Option<Arc<Answers>>,
}

/// The answers, and the solutions in the order of their games.
pub(crate) type Solved = (Arc<Answers>, Vec<Solution>);
/// The same as a backend keeps them.
pub(crate) type Found = (Arc<Answers>, Solutions);

impl<'a> RouteContext<'a> {
    pub fn new(
        runtime: &'a Runtime,
        plan: &'a Arc<Plan>,
        tables: &'a [Endogenous],
        settings: &Settings,
        numbering: Arc<Numbering>,
    ) -> Self {
        let solver = Arc::new(AnswerSolver::new(settings, runtime, Arc::clone(&numbering)));
        Self { runtime, plan, tables, numbering, solver, known: None }
    }

    /// Runs the plan of the answers, with `feed` as the rows that it reads from memory.
    pub async fn answers(&self, feed: &[Vec<RecordBatch>]) -> Outcome<Arc<Answers>> {
        self.answers_from(&self.runtime.state, &fill(&self.plan.answers, feed)?).await
    }

    pub async fn answers_from(
        &self,
        state: &SessionState,
        plan: &LogicalPlan,
    ) -> Outcome<Arc<Answers>> {
        let answers: Arc<Answers> = match (&self.known, &self.plan.before) {
            (Some(known), _) => Arc::clone(known),
            (None, None) => Answers::new(&rows(state, plan).await?, self.plan)?.into(),
            (None, Some(before)) => {
                let (after, before) = futures::try_join!(rows(state, plan), rows(state, before))?;
                Answers::new(&after, self.plan)?
                    .since(Answers::new(&before, self.plan)?, self.plan.value)?
                    .into()
            }
        };
        self.solver.reservation.grow(answers.bytes())?;
        self.runtime.progress.found_answers(answers.game_count());
        Ok(answers)
    }
}
