//! What stands in a FROM clause. DataFusion offers each relation here before it binds it.

mod player_tables;
mod rebinder;

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::provider_as_source;
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::sql::sqlparser::ast::{
    Expr, FunctionArg, FunctionArgExpr, ObjectName, Spanned, TableFactor,
};
use shapql_edits::Pipeline;
use shapql_planner::corrections::{self, false_keys};
use shapql_planner::missing::Missing;
use shapql_sql::{Explain, marked_explanation};

use self::player_tables::PlayerViews;
use self::rebinder::Rebinder;
use super::Passes;
use super::catalog::{Catalog, check_has_rows, with_near_table};
use super::endogenous::Binder;
use super::previously::both_queries;
use super::spelling::Spelling;
use super::versions::Versions;
use super::written::Written;
use crate::ErrorKind;
use crate::error::{Failure, Outcome, fail};
use crate::explain::{Edited, Explanation};
use crate::players::Source;
use crate::runtime::locked;
use crate::semirings::Semirings;

/// A view or CTE is copied wherever it is named, so a short text can double a plan again and again.
const MAX_OPERATORS: usize = 20_000;

/// Plans the relations that DataFusion does not know: explanations and `with_row_id`.
#[derive(Debug)]
pub(super) struct Relations {
    explanations: Vec<Explain>,
    pub semirings: Arc<Semirings>,
    pub catalog: Catalog,
    spelling: Spelling,
    pub written: Arc<Written>,
    /// If explanations have `PREVIOUSLY`: what their models are bound with, and their edits.
    pub edited: Option<(SessionState, Passes, HashMap<usize, [Pipeline; 2]>)>,
    /// Within such a model, those that it reads.
    models: HashMap<String, LogicalPlan>,
    /// The queries that are explained, and the expressions that choose their players.
    explained: Mutex<Vec<LogicalPlan>>,
    /// Set while a table is handed back to DataFusion, which offers it here first again.
    is_passing: AtomicBool,
    /// Set within an explained query.
    is_explaining: AtomicBool,
    /// There, the tables that are under `SINCE`.
    versions: Mutex<Vec<Arc<Versions>>>,
    /// And the views and CTEs whose rows are players.
    views: Mutex<PlayerViews>,
    /// How the versions of all explanations are read.
    alike: Mutex<Vec<Arc<shapql_datasets::Alike>>>,
    /// Set once DataFusion has seen a relation's keys.
    has_shown_keys: AtomicBool,
    hides_keys: AtomicBool,
    /// Set once an explained query casts times that it reads to nanoseconds.
    pub may_overflow: AtomicBool,
    /// The names that have stood for tables, in lower case.
    named: Mutex<HashSet<String>>,
}

type Context<'a> = &'a mut dyn RelationPlannerContext;

impl RelationPlanner for Relations {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: Context,
    ) -> datafusion::error::Result<RelationPlanning> {
        self.relation(relation, context).map_err(|failure| failure.0.wrapped())
    }
}

impl Relations {
    pub fn new(
        explanations: Vec<Explain>,
        catalog: Catalog,
        spelling: Spelling,
        written: Arc<Written>,
    ) -> Self {
        let (is_passing, is_explaining, has_shown_keys, hides_keys, may_overflow, named) =
            Default::default();
        Self {
            semirings: Arc::default(),
            explanations,
            catalog,
            spelling,
            written,
            edited: None,
            models: HashMap::new(),
            explained: Mutex::default(),
            versions: Mutex::default(),
            views: Mutex::default(),
            alike: Mutex::default(),
            is_passing,
            is_explaining,
            has_shown_keys,
            hides_keys,
            may_overflow,
            named,
        }
    }

    /// Has DataFusion bind a statement with these relations.
    pub async fn plan(
        self: &Arc<Self>,
        mut state: SessionState,
        parsed: datafusion::sql::parser::Statement,
    ) -> Outcome<LogicalPlan> {
        state.register_relation_planner(Arc::clone(self) as _)?;
        let plan = state.statement_to_plan(parsed.clone()).await;
        let plan = plan.map_err(|error| with_near_table(error.into(), &self.catalog.names))?;
        if !self.has_shown_keys.load(Ordering::Relaxed) {
            return Ok(plan);
        }
        self.hides_keys.store(true, Ordering::Relaxed);
        Ok(match state.statement_to_plan(parsed).await {
            Ok(keyless) => false_keys::named_like(keyless, &plan)?,
            // The statement selects a column that it does not group by, which only a key allows.
            Err(_) => false_keys::as_written(plan)?,
        })
    }

    /// The relations as they are within the explained query at hand, and some `models`.
    pub fn with_models(&self, models: HashMap<String, LogicalPlan>) -> Self {
        let (computed, mut catalog) = (locked(&self.views).computed.clone(), self.catalog.clone());
        catalog.tables.extend(
            computed
                .iter()
                .map(|source| (TableReference::bare(&*source.name), Arc::clone(&source.table))),
        );
        Self {
            models,
            is_explaining: true.into(),
            versions: self.versions().clone().into(),
            views: PlayerViews { waiting: Vec::new(), computed }.into(),
            ..Self::new(Vec::new(), catalog, self.spelling.clone(), Arc::clone(&self.written))
        }
    }

    /// The plan of an explained query, and with `PREVIOUSLY` what it was.
    fn explained_query(
        &self,
        marked: TableFactor,
        number: usize,
        context: Context,
    ) -> Outcome<(LogicalPlan, Option<Edited>)> {
        let edited = self
            .edited
            .as_ref()
            .and_then(|(state, passes, all)| Some((state, passes, all.get(&number)?)));
        let queries = if let TableFactor::Derived { subquery, .. } = &marked {
            both_queries(subquery)
        } else {
            None
        };
        let Some(((state, passes, pipelines), [new, old])) = edited.zip(queries) else {
            return Ok((self.pass(marked, context)?, None));
        };
        let (new, old) = (self.pass(new, context)?, self.pass(old, context)?);
        self.explained().push(old.clone());
        let binder = Rebinder {
            state: state.clone(),
            passes: passes.clone(),
            relations: self.with_models(HashMap::new()),
        };
        Ok((
            new,
            Some(Edited {
                old,
                pipelines: pipelines.clone().map(Arc::new),
                binder: Arc::new(binder),
            }),
        ))
    }

    fn named(&self) -> MutexGuard<'_, HashSet<String>> {
        locked(&self.named)
    }

    fn versions(&self) -> MutexGuard<'_, Vec<Arc<Versions>>> {
        locked(&self.versions)
    }

    pub fn explained(&self) -> MutexGuard<'_, Vec<LogicalPlan>> {
        locked(&self.explained)
    }

    pub fn read_alike(&self) -> Vec<Arc<shapql_datasets::Alike>> {
        locked(&self.alike).clone()
    }

    pub fn tables_read(&self) -> Vec<(TableReference, Arc<dyn TableProvider>)> {
        let (tables, named) = (self.catalog.tables.iter(), self.named());
        tables.filter(|table| named.contains(&table.0.table().to_lowercase())).cloned().collect()
    }

    fn relation(&self, mut relation: TableFactor, context: Context) -> Outcome<RelationPlanning> {
        if self.is_passing.swap(false, Ordering::Relaxed) {
            return Ok(RelationPlanning::Original(relation.into()));
        }
        let is_explained = self.is_explaining.load(Ordering::Relaxed);
        let (plan, alias) = match &mut relation {
            TableFactor::Derived { alias, .. }
                if let Some(number) =
                    alias.as_ref().and_then(|alias| marked_explanation(&alias.name)) =>
            {
                *alias = None;
                let explain = &self.explanations[number];
                let placed = |failure: Failure| failure.0.at(explain.location);
                let (inner, views) = self.versions_in(explain, context).map_err(placed)?;
                let around = std::mem::replace(&mut *self.versions(), inner);
                let views_around = std::mem::replace(&mut *locked(&self.views), views);
                self.is_explaining.store(true, Ordering::Relaxed);
                let query = self.explained_query(relation, number, context);
                self.is_explaining.store(is_explained, Ordering::Relaxed);
                let inner = std::mem::replace(&mut *self.versions(), around);
                let views = std::mem::replace(&mut *locked(&self.views), views_around);
                (
                    self.explanation(query?, explain, (&inner, &views.computed), context)
                        .map_err(placed)?,
                    None,
                )
            }
            TableFactor::Table { name, args: Some(arguments), alias, .. }
                if is_with_row_id(name) =>
            {
                let placed = |failure: Failure| failure.0.at(name.span().start);
                (self.with_row_id(&arguments.args).map_err(placed)?, alias.take())
            }
            TableFactor::Table { name, alias, .. }
                if let Some(model) =
                    name.0.last().and_then(|part| self.models.get(&part.as_ident()?.value)) =>
            {
                (model.clone(), alias.take())
            }
            TableFactor::Table { name, alias, args, .. } => {
                let last = name.0.last().and_then(|part| part.as_ident());
                self.named().extend(last.map(|word| word.value.to_lowercase()));
                let alias = alias.take();
                let name = context
                    .object_name_to_table_reference(name.clone())
                    .ok()
                    .filter(|_| args.is_none());
                let plan = self
                    .pass(relation, context)
                    .or_else(|failure| self.scan(name.clone()).ok_or(failure))?;
                check_size(&plan)?;
                let plan = self.as_players(name, self.written.adapt(plan)?, context)?;
                let plan = self
                    .versions()
                    .iter()
                    .try_fold(plan, |plan, versions| versions.put_in(plan))?;
                let plan = self.written.with_empty_types(self.written.respell(plan)?)?;
                (self.spelling.rename(false_keys::as_written(plan)?)?, alias)
            }
            TableFactor::Derived { alias, .. } => {
                let alias = alias.take();
                (self.pass(relation, context)?, alias)
            }
            _ => return Ok(RelationPlanning::Original(relation.into())),
        };
        // A subquery's aggregate changes with the players, and so is never part of what a group is.
        let hides_keys = self.hides_keys.load(Ordering::Relaxed)
            || is_explained && !matches!(plan, LogicalPlan::TableScan(_));
        let plan = if hides_keys && false_keys::has_keys(&plan) {
            false_keys::hidden(plan)?
        } else {
            plan
        };
        self.has_shown_keys.fetch_or(false_keys::has_keys(&plan), Ordering::Relaxed);
        Ok(RelationPlanning::Planned(PlannedRelation::new(plan, alias).into()))
    }

    /// Has DataFusion plan a relation.
    fn pass(&self, relation: TableFactor, context: Context) -> Outcome<LogicalPlan> {
        self.is_passing.store(true, Ordering::Relaxed);
        Ok(context.plan(relation)?)
    }

    /// DataFusion has not seen the options, and so does not know the tables that only they name.
    fn scan(&self, name: Option<TableReference>) -> Option<LogicalPlan> {
        let name = name?;
        let (_, table) = self.catalog.tables.iter().find(|table| table.0.resolved_eq(&name))?;
        LogicalPlanBuilder::scan(name, provider_as_source(Arc::clone(table)), None)
            .ok()?
            .build()
            .ok()
    }

    fn explanation(
        &self,
        (query, edited): (LogicalPlan, Option<Edited>),
        explain: &Explain,
        (versions, computed): (&[Arc<Versions>], &[Source]),
        context: Context,
    ) -> Outcome<LogicalPlan> {
        let may_overflow = corrections::may_overflow(&query, context.context_provider().options());
        self.may_overflow.fetch_or(may_overflow, Ordering::Relaxed);
        let config = context.context_provider().options().clone();
        self.explained().push(query.clone());
        let (catalog, spelling, written) = (&self.catalog, &self.spelling, &self.written);
        let mut binder = Binder {
            catalog,
            spelling,
            written,
            versions,
            computed,
            is_balanced: explain.balanced,
            fed_columns: Default::default(),
            context,
        };
        let condition = explain
            .missing
            .as_ref()
            .map(|missing| binder.condition(&missing.1, &query, "condition of MISSING".into()));
        let missing = condition
            .transpose()?
            .map(|condition| Missing::new(&query, &condition, &config))
            .transpose()?;
        let players = |query: &LogicalPlan, players: &_| {
            let tables = binder.endogenous(query, players)?;
            self.explained().extend(
                tables.iter().flat_map(|table| &table.weights).map(|weights| weights.rows.clone()),
            );
            self.explained().extend(
                tables
                    .iter()
                    .flat_map(|table| &table.periodic)
                    .map(|periodic| periodic.read.clone()),
            );
            for rows in tables.iter().map(|table| &table.players.rows) {
                let player = rows
                    .schema()
                    .columns()
                    .pop()
                    .into_iter()
                    .map(datafusion::logical_expr::Expr::from);
                self.explained()
                    .push(LogicalPlanBuilder::from(Arc::clone(rows)).project(player)?.build()?);
            }
            for recipe in tables.iter().flat_map(|table| &table.recipe) {
                let listed =
                    recipe.items.iter().filter(|item| item.is_listed).map(|item| item.expr.clone());
                let exprs: Vec<_> = listed.chain([recipe.row_player.clone()]).collect();
                self.explained().push(recipe.select(&exprs, &config)?);
            }
            Ok(tables)
        };
        let table = provider_as_source(Arc::new(match missing {
            Some(missing) => Explanation::of_missing(missing, explain, &config)?,
            None => Explanation::new((query, edited), explain, players, &config, &self.semirings)?,
        }));
        Ok(LogicalPlanBuilder::scan("explanation", table, None)?.build()?)
    }

    fn with_row_id(&self, arguments: &[FunctionArg]) -> Outcome<LogicalPlan> {
        let text = match arguments {
            [FunctionArg::Unnamed(FunctionArgExpr::Expr(Expr::Value(value)))] => {
                value.clone().into_string()
            }
            _ => None,
        };
        let Some(text) = text else {
            return fail(
                ErrorKind::Query,
                "with_row_id takes the name of a table in quotes, as in with_row_id('orders')",
            );
        };
        let (name, table) = self.catalog.get(&TableReference::bare(&*text))?;
        check_has_rows(name, table)?;
        if let Some(versions) =
            self.versions().iter().find(|versions| Arc::ptr_eq(&versions.sources[0].table, table))
        {
            return versions.refuse_row_ids();
        }
        self.named().insert(name.table().to_lowercase());
        let rows = self.spelling.numbered(name.table(), table)?;
        if shapql_datasets::respelled(table).is_empty() {
            return self.written.respell(rows);
        }
        let columns = self.written.columns(&rows, table, &[]);
        Ok(LogicalPlanBuilder::from(rows).project(columns)?.build()?)
    }
}

fn check_size(plan: &LogicalPlan) -> Outcome<()> {
    let mut count = 0;
    plan.apply_with_subqueries(|_| {
        count += 1;
        Ok(if count > MAX_OPERATORS {
            TreeNodeRecursion::Stop
        } else {
            TreeNodeRecursion::Continue
        })
    })?;
    if count > MAX_OPERATORS {
        return fail(
            ErrorKind::Limit,
            format!("a view or CTE expands past the limit of {MAX_OPERATORS} operators"),
        );
    }
    Ok(())
}

fn is_with_row_id(name: &ObjectName) -> bool {
    matches!(&name.0[..], [part] if part.as_ident().is_some_and(|word| word.value.eq_ignore_ascii_case("with_row_id")))
}
