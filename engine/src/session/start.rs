//! One statement, through each stage in turn.

use std::sync::Arc;

use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use shapql_datasets::Snapshots;
use shapql_planner::corrections;

use super::statement::Wanted;
use super::{Rows, Session, Statement};
use crate::error::Outcome;
use crate::explain::output::SummaryRequest;
use crate::explain::solve::Running;
use crate::runtime::Warnings;
use crate::{Error, Result, bind, execute, guard};

impl Session {
    pub(super) async fn start(
        &self,
        statement: &Statement,
        warnings: &Arc<Warnings>,
    ) -> Result<Rows> {
        let started = self.run_stages(statement, warnings);
        let started = statement.canceller.0.run_until_cancelled(started).await;
        started.ok_or_else(Error::cancelled)?.map_err(|failure| failure.0)
    }

    async fn run_stages(&self, statement: &Statement, warnings: &Arc<Warnings>) -> Outcome<Rows> {
        let Statement { tokens, canceller, wanted } = statement;
        let mut plan = self.open_and_bind(tokens, warnings).await?;

        if self.is_restricted {
            guard::check_is_query(&plan)?;
        }
        let replacement = guard::redirect(&mut plan, &self.sources)?;

        let request = Arc::new(SummaryRequest {
            keeps_rows: *wanted != Wanted::Report,
            summary: Default::default(),
        });
        let mut state = self.state_for_statement(warnings).await?;
        if *wanted != Wanted::Rows && tokens.gives_values() {
            state.config_mut().set_extension(Arc::clone(&request));
        }
        let batches = execute::start(&self.context, state, plan).await?;

        let batches = replacement.into_iter().fold(batches, guard::committing);
        let rows = Rows::new(batches, Arc::clone(warnings), canceller);
        Ok(if *wanted == Wanted::Rows {
            rows
        } else {
            rows.reporting(tokens.text().into(), request)
        })
    }

    async fn open_and_bind(
        &self,
        tokens: &shapql_sql::Statement,
        warnings: &Warnings,
    ) -> Outcome<LogicalPlan> {
        let unopened = self.sources.open_for(&self.context, tokens, !self.is_restricted).await?;
        let plan = bind::plan(self.context.state(), tokens.clone(), unopened).await;
        let notes = self.sources.take_notes();
        // A guess about a file may be why a column is missing.
        let plan = plan.map_err(|failure| failure.0.noting(&notes))?;
        warnings.add(notes);
        warnings.add(corrections::warnings(&plan));
        Ok(plan)
    }

    /// The session's state, with what the statement's scans and explanations share.
    async fn state_for_statement(&self, warnings: &Arc<Warnings>) -> Outcome<SessionState> {
        let mut state = self.runner.prepare(self.context.state()).await?;
        let config = state.config_mut();
        config.set_extension(Arc::clone(warnings));
        config.set_extension(Arc::clone(&self.threads));
        config.set_extension(Arc::new(Running(Arc::clone(&self.runner))));
        config.set_extension(Arc::<Snapshots>::default());
        self.listener.iter().for_each(|listener| config.set_extension(Arc::clone(listener)));
        Ok(state)
    }
}
