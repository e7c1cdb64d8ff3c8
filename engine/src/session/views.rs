//! A view reads the tables that its names mean now.
//!
//! DataFusion stores a view with the tables that it had when it was made. So the session keeps each
//! view's statement, and binds it again when a statement needs the view and one of those was replaced.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, Weak};

use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::logical_expr::{DdlStatement, LogicalPlan};
use shapql_sql::Statement;

use super::Session;
use crate::bind::Bound;
use crate::error::{Failure, Outcome, fail};
use crate::open::{FileNotes, Usage};
use crate::runtime::{Warnings, locked};
use crate::{Error, ErrorKind, execute};

/// A full name, and the table that it meant.
type Named = (TableReference, Weak<dyn TableProvider>);

#[derive(Default)]
pub(super) struct Views(Mutex<HashMap<TableReference, Arc<View>>>);

struct View {
    named: Named,
    /// None if it reads an earlier view of its own name, which no name means any more.
    statement: Option<Statement>,
    reads: Vec<Named>,
}

impl Views {
    fn all(&self) -> MutexGuard<'_, HashMap<TableReference, Arc<View>>> {
        locked(&self.0)
    }

    /// The views among `names` and those that they read, each after all that it reads.
    fn in_order<'a>(&self, names: impl IntoIterator<Item = &'a TableReference>) -> Vec<Arc<View>> {
        let (mut unseen, mut ordered) = (self.all().clone(), Vec::new());
        let mut pending: Vec<Result<TableReference, Arc<View>>> =
            names.into_iter().cloned().map(Ok).collect();
        while let Some(next) = pending.pop() {
            match next.map(|name| unseen.remove(&name)) {
                Ok(Some(view)) => {
                    pending.push(Err(Arc::clone(&view)));
                    pending.extend(view.reads.iter().map(|read| Ok(read.0.clone())));
                }
                Ok(None) => {}
                Err(finished) => ordered.push(finished),
            }
        }
        ordered
    }

    fn add(&self, named: Named, statement: &Statement, mut reads: Vec<Named>) {
        let below = self.in_order(reads.iter().map(|read| &read.0));
        let is_circular = below.iter().any(|view| view.named.0 == named.0);
        if is_circular {
            reads.extend(below.iter().flat_map(|view| view.reads.clone()));
            reads.retain(|read| below.iter().all(|view| view.named.0 != read.0));
        }
        let statement =
            (!is_circular && reads.iter().all(|read| read.0 != named.0)).then(|| statement.clone());
        reads.retain(|read| read.0 != named.0);
        self.all().insert(named.0.clone(), View { named, statement, reads }.into());
    }
}

impl Session {
    /// Binds a statement, once the views that it may name are up to date.
    pub(super) async fn bind_with_views(
        &self,
        tokens: &Statement,
        state: &SessionState,
        warnings: &Warnings,
    ) -> Outcome<Bound> {
        let (words, mut broken) = (tokens.words(), HashMap::new());
        let mut named: Vec<_> = self.views.all().keys().cloned().collect();
        named.retain(|name| words.contains(&name.table().to_lowercase()));
        for view in self.views.in_order(&named) {
            if !self.still_means(&view.named).await {
                continue;
            }
            // The word may be a column's name, so a broken view is no error yet.
            let mut cause = view.reads.iter().find_map(|read| broken.get(&read.0)).cloned();
            if cause.is_none()
                && let Err(failure) = self.update(&view, state).await
            {
                let (name, cause_below) = (view.named.0.table(), failure.0.message());
                let message = format!("the view `{name}` cannot be read any more: {cause_below}");
                let fallback = failure.fallback().cloned();
                cause = Some(Error::new(failure.0.kind(), message).with_fallback(fallback));
            }
            broken.extend(cause.map(|cause| (view.named.0.clone(), cause)));
        }
        let mut usage = Usage::default();
        let bound = self.open_and_bind(tokens, state, &mut usage).await;
        let FileNotes { warnings: notes, marks, causes, refusal } = self.sources.tell(&usage);
        warnings.keep_for_failure(marks, causes);
        if let Some(refusal) = refusal {
            return fail(ErrorKind::Data, refusal);
        }
        // A guess about a file may be why a column is missing.
        let bound = bound.map_err(|Failure(error)| match warnings.causes(&error)[..] {
            [] => error.noting(&notes),
            _ => error,
        })?;
        warnings.add(notes);
        match bound.reads.iter().find_map(|read| broken.remove(&read.0)) {
            Some(cause) => Err(cause.into()),
            None => Ok(bound),
        }
    }

    /// If a statement has `PREVIOUSLY`, the statements of the views beneath it, which can then be edited too.
    pub(super) async fn edited_views(&self, tokens: &Statement) -> Vec<Statement> {
        let (words, mut statements) = (tokens.words(), Vec::new());
        let mut named: Vec<_> = self.views.all().keys().cloned().collect();
        named.retain(|name| {
            words.contains("previously") && words.contains(&name.table().to_lowercase())
        });
        for view in self.views.in_order(&named) {
            let is_plain = |statement: &Statement| {
                statement.dialect() == tokens.dialect()
                    && statement.lower().is_ok_and(|lowered| lowered.explanations.is_empty())
            };
            if self.still_means(&view.named).await {
                statements.extend(view.statement.clone().filter(is_plain));
            }
        }
        statements
    }

    async fn still_means(&self, (name, table): &Named) -> bool {
        let now = self.sources.with_tables_still(self.context.table_provider(name.clone())).await;
        now.is_ok_and(|now| Arc::downgrade(&now).ptr_eq(table))
    }

    async fn update(&self, view: &View, state: &SessionState) -> Outcome<()> {
        if let Some(statement) = &view.statement {
            self.sources.open_for(&self.context, (statement, state), true).await?;
        }
        for read in &view.reads {
            if self.still_means(read).await {
                continue;
            }
            let Some(statement) = &view.statement else {
                let cause = format!(
                    "it builds on its own earlier form, and `{}` was replaced; create it anew",
                    read.0.table()
                );
                return fail(ErrorKind::Query, cause);
            };
            let mut bound = self.open_and_bind(statement, state, &mut Usage::default()).await?;
            if let LogicalPlan::Ddl(DdlStatement::CreateView(create)) = &mut bound.plan {
                (create.name, create.or_replace) = (view.named.0.clone(), true);
            }
            return self.run_and_note_view(statement, bound, state.clone()).await.map(drop);
        }
        Ok(())
    }

    /// Starts a plan. If it makes a view, the view's statement is kept.
    pub(super) async fn run_and_note_view(
        &self,
        tokens: &Statement,
        bound: Bound,
        state: SessionState,
    ) -> Outcome<SendableRecordBatchStream> {
        let LogicalPlan::Ddl(DdlStatement::CreateView(create)) = &bound.plan else {
            return execute::start(&self.context, state, bound.plan).await;
        };
        let defaults = &state.config_options().catalog;
        let name: TableReference =
            create.name.clone().resolve(&defaults.default_catalog, &defaults.default_schema).into();
        let made =
            self.sources.changing_tables(execute::start(&self.context, state, bound.plan)).await?;
        let view = Arc::downgrade(&self.context.table_provider(name.clone()).await?);
        let reads = bound.reads.into_iter().map(|(name, table)| (name, Arc::downgrade(&table)));
        self.views.add((name, view), tokens, reads.collect());
        Ok(made)
    }
}
