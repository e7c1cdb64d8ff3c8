//! One statement, through each stage in turn.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::execution::SessionState;
use datafusion::physical_plan::EmptyRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{FutureExt, TryStreamExt};
use shapql_datasets::{Connections, Pins, Snapshots};
use shapql_planner::corrections::{self, far_dates};

use super::statement::Wanted;
use super::{Rows, Session, Statement};
use crate::backend::StatementBackend;
use crate::bind::Bound;
use crate::error::{Failure, Outcome};
use crate::fallback::Fallback;
use crate::open::{StatementConnections, Usage, with_table_names};
use crate::output::SummaryRequest;
use crate::retry::retried;
use crate::runtime::{Warnings, locked};
use crate::{Error, ErrorKind, Result, bind, execute, guard};

impl Session {
    pub(super) async fn start(
        &self,
        statement: &Statement,
        warnings: &Arc<Warnings>,
    ) -> Result<Rows> {
        let session_state = self.context.state();
        let attempt = |in_microseconds: bool| {
            let mut state = session_state.clone();
            if in_microseconds {
                far_dates::in_microseconds(state.config_mut().options_mut());
            }
            Box::pin(self.run_stages(statement, state, warnings))
        };
        let started = retried(false, attempt, |in_microseconds, fallback| {
            *fallback == Fallback::Microseconds && !std::mem::replace(in_microseconds, true)
        });
        let started = AssertUnwindSafe(started).catch_unwind();
        let error = match statement.canceller.0.run_until_cancelled(started).await {
            Some(Ok(Ok(rows))) => return Ok(rows),
            Some(Ok(Err(failure))) => failure.0,
            Some(Err(panic)) => Error::of_panic(&*panic),
            None => Error::cancelled(),
        };
        Err(warnings.failed(error))
    }

    async fn run_stages(
        &self,
        statement: &Statement,
        mut state: SessionState,
        warnings: &Arc<Warnings>,
    ) -> Outcome<Rows> {
        let Statement { tokens, canceller, wanted } = statement;
        if let Some(dialect) = tokens.sets_dialect() {
            let refusal = self.is_restricted.then(|| {
                "this session is restricted to queries, and cannot SET its dialect".to_owned()
            });
            *locked(&self.dialect) = refusal
                .map_or(dialect, Err)
                .map_err(|cause| Error::new(ErrorKind::Query, cause))?;
            let nothing = Box::pin(EmptyRecordBatchStream::new(Schema::empty().into()));
            return Ok(Rows::new(nothing, Arc::clone(warnings), canceller));
        }
        let tokens = &tokens.in_dialect(self.dialect())?;
        let connections = Arc::<Connections>::default();
        state
            .config_mut()
            .set_extension(Arc::new(StatementConnections(Arc::downgrade(&connections))));
        // The stages are boxed, since together their futures would take much of a thread's stack.
        let bound = Box::pin(self.bind_with_views(tokens, &state, warnings)).await?;
        if self.is_restricted {
            guard::check_is_query(&bound.plan)?;
        }
        let mut bound =
            Box::pin(self.in_place_of_prepared(tokens, bound, &state, warnings)).await?;
        warnings.add(
            corrections::warnings(&bound.plan)
                .into_iter()
                .chain(std::mem::take(&mut bound.warnings)),
        );
        let output = guard::redirect(&mut bound.plan, &self.sources, warnings)?;

        let request = Arc::new(SummaryRequest::new(*wanted != Wanted::Report));
        let mut state = self.state_for_statement(state, warnings).await?;
        connections.tables_are_open();
        state.config_mut().set_extension(connections);
        if *wanted != Wanted::Rows && tokens.gives_values() {
            state.config_mut().set_extension(Arc::clone(&request));
        }
        let may_overflow = bound.may_overflow;
        let copy = match bound.copy.take() {
            Some(copy) => copy.read(&state).await?,
            None => None,
        };
        let mut batches = Box::pin(self.run_and_note_view(tokens, bound, state)).await?;
        if let Some((name, spellings)) = copy {
            self.sources.note_spellings(&self.context.table_provider(name).await?, spellings);
        }
        if may_overflow {
            batches = execute::read_ahead(batches).await?;
        }

        let batches = output.into_iter().fold(batches, guard::committing);
        let batches = self.with_closer_look(batches, statement, tokens, &request);
        let (shared, schema) = (Arc::clone(warnings), batches.schema());
        let batches = batches.map_err(move |error| shared.failed(Failure::from(error).0).wrapped());
        let batches = Box::pin(RecordBatchStreamAdapter::new(schema, batches));
        let rows = Rows::new(batches, Arc::clone(warnings), canceller);
        Ok(if *wanted == Wanted::Rows {
            rows
        } else {
            rows.reporting(tokens, self.sources.origins(), request)
        })
    }

    pub(super) async fn open_and_bind(
        &self,
        tokens: &shapql_sql::Statement,
        state: &SessionState,
        usage: &mut Usage,
    ) -> Outcome<Bound> {
        let unopened =
            self.sources.open_for(&self.context, (tokens, state), !self.is_restricted).await?;
        let views = self.edited_views(tokens).await.into_iter().map(with_table_names).collect();
        let tokens = with_table_names(tokens.clone()).with_views(views);
        self.sources
            .with_tables_still(Box::pin(bind::plan(
                state.clone(),
                tokens,
                unopened,
                self.sources.spellings(),
                Arc::clone(&self.semirings),
                usage,
            )))
            .await
    }

    /// The session's state, with what the statement's scans and explanations share.
    async fn state_for_statement(
        &self,
        state: SessionState,
        warnings: &Arc<Warnings>,
    ) -> Outcome<SessionState> {
        let mut state = self.backend.prepare(state).await?;
        shapql_datasets::leftovers::note_spills(&state.runtime_env().disk_manager);
        let config = state.config_mut();
        config.set_extension(Arc::clone(warnings));
        config.set_extension(Arc::clone(&self.threads));
        config.set_extension(Arc::new(StatementBackend(Arc::clone(&self.backend))));
        config.set_extension(Arc::<Snapshots>::default());
        config.set_extension(Arc::<Pins>::default());
        self.listener.iter().for_each(|listener| config.set_extension(Arc::clone(listener)));
        Ok(state)
    }
}
