//! Binds a model of `PREVIOUSLY` as a statement of its own, in which names mean what they do in the whole one.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{self, Query};
use shapql_planner::corrections;

use super::Relations;
use crate::bind::{Attempt, Passes};
use crate::error::Outcome;
use crate::explain::ModelBinder;

/// Binds models after the statement has been bound.
#[derive(Debug)]
pub(super) struct Rebinder {
    /// Before the passes have changed it.
    pub state: SessionState,
    pub passes: Passes,
    /// As they are within the explained query.
    pub relations: Relations,
}

impl Rebinder {
    async fn attempt(
        &self,
        query: &Query,
        inputs: &HashMap<String, LogicalPlan>,
        attempt: Attempt,
    ) -> Outcome<LogicalPlan> {
        let (mut state, mut parsed) = (
            self.state.clone(),
            Statement::Statement(ast::Statement::Query(query.clone().into()).into()),
        );
        self.relations.written.read_where_needed(&mut parsed, &mut [], &state);
        let passes = Passes { attempt, ..self.passes.clone() };
        let _translator = passes.apply(&mut parsed, &mut [], &mut state, true)?;
        let relations = Arc::new(self.relations.with_models(inputs.clone()));
        let plan = relations.plan(state.clone(), parsed).await?;
        corrections::typed(plan.clone(), state.config_options())?;
        Ok(plan)
    }
}

#[async_trait]
impl ModelBinder for Rebinder {
    async fn bind(
        &self,
        query: &Query,
        inputs: &HashMap<String, LogicalPlan>,
    ) -> Outcome<LogicalPlan> {
        match self.attempt(query, inputs, self.passes.attempt).await {
            // A view may have needed the second way, and the statement not.
            Err(failure) => {
                self.attempt(query, inputs, Attempt::Lenient).await.map_err(|_| failure)
            }
            plan => plan,
        }
    }
}
