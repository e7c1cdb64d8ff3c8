//! From a statement's tokens to a logical plan, in which each explanation is a table.

mod endogenous;
mod precedence;
mod spelling;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::provider_as_source;
use datafusion::error::DataFusionError;
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::sql::parser::{self, DFParserBuilder};
use datafusion::sql::sqlparser::ast::{
    Expr, FunctionArg, FunctionArgExpr, ObjectName, Spanned, TableFactor,
};
use datafusion::sql::sqlparser::tokenizer::{Location, TokenWithSpan};
use shapql_sql::{Explain, Statement, SyntaxError, marked_explanation, suggestion};

use crate::error::{Failure, Outcome, fail};
use crate::explanation::Explanation;
use crate::sources::Unopened;
use crate::{Error, ErrorKind, keys};
use spelling::Spelling;

pub(crate) use spelling::words;

/// Far above what the limits on a statement's text allow, which therefore speak first.
const PARSER_DEPTH: usize = 1000;
/// A view or CTE is copied wherever it is named, so a short text can double a plan again and again.
const MAX_OPERATORS: usize = 20_000;

fn parse(tokens: &[TokenWithSpan], end: Location) -> Outcome<parser::Statement> {
    let parser = DFParserBuilder::new(tokens.to_vec()).with_recursion_limit(PARSER_DEPTH).build();
    let parsed =
        parser.and_then(|mut parser| parser.parse_statements()).map_err(|error| {
            match error.find_root() {
                DataFusionError::SQL(cause, _) => SyntaxError::from_parser(cause, end).into(),
                _ => Failure::from(error),
            }
        });
    parsed?.pop_front().map_or_else(|| fail(ErrorKind::Syntax, "expected a statement"), Ok)
}

pub(crate) async fn plan(
    mut state: SessionState,
    mut statement: Statement,
    unopened: Unopened,
) -> Outcome<LogicalPlan> {
    let catalog = Catalog::named_in(&state, &mut statement, unopened).await?;
    let spelling = Spelling::apply(&catalog, &mut statement);
    let (lowered, end) = (statement.lower()?, statement.span().end);
    // The parser backs out of a faulty subquery and blames its start, so each is tried alone.
    let mut parsed = parse(&lowered.tokens, end).map_err(|failure| {
        lowered
            .queries
            .iter()
            .find_map(|query| parse(&lowered.tokens[query.clone()], end).err())
            .unwrap_or(failure)
    })?;
    precedence::mend_statement(&mut parsed);

    let options = &mut state.config_mut().options_mut().sql_parser;
    options.enable_ident_normalization = false;
    options.collect_spans = true;
    // To DataFusion an explained query is a subquery, whose ORDER BY it would drop.
    options.enable_subquery_sort_elimination &= lowered.explanations.is_empty();
    let names = catalog.names.clone();
    let (is_passing, is_explaining, has_shown_keys, hides_keys) = Default::default();
    let relations = Arc::new(Relations {
        explanations: lowered.explanations,
        catalog,
        spelling,
        is_passing,
        is_explaining,
        has_shown_keys,
        hides_keys,
    });
    state.register_relation_planner(Arc::clone(&relations) as _)?;
    let plan = state.statement_to_plan(parsed.clone()).await;
    let plan = plan.map_err(|error| with_near_table(error.into(), &names))?;
    if !relations.has_shown_keys.load(Ordering::Relaxed) {
        return Ok(plan);
    }
    relations.hides_keys.store(true, Ordering::Relaxed);
    Ok(match state.statement_to_plan(parsed).await {
        Ok(keyless) => keys::named_like(keyless, &plan)?,
        // The statement selects a column that it does not group by, which only a key allows.
        Err(_) => keys::as_written(plan)?,
    })
}

/// Rewords DataFusion's error for an unknown table.
fn with_near_table(Failure(error): Failure, names: &Unopened) -> Failure {
    let name =
        error.message().strip_prefix("table '").and_then(|rest| rest.strip_suffix("' not found"));
    let Some(name) = name.map(|name| name.strip_prefix("datafusion.public.").unwrap_or(name))
    else {
        return Failure(error);
    };
    let position = error.position().map_or((0, 0), |position| (position.line, position.column));
    Failure(no_table(name, names).at(position.into()))
}

/// Why there is no table `name`: its file is broken, or it is misspelled.
fn no_table(name: &str, known: &Unopened) -> Error {
    let broken = known
        .iter()
        .find(|table| table.0.to_lowercase() == name.to_lowercase())
        .and_then(|table| table.1.clone());
    let hint = || suggestion(name, known.iter().map(|table| &table.0));
    broken.unwrap_or_else(|| Error::new(ErrorKind::Query, format!("no table `{name}`{}", hint())))
}

/// The tables that a statement may mean, fetched ahead because binding cannot wait.
#[derive(Debug)]
struct Catalog {
    /// Every table of the default schema.
    names: Unopened,
    /// The tables whose names occur in the statement, those of the default schema first.
    tables: Vec<(TableReference, Arc<dyn TableProvider>)>,
}

impl Catalog {
    async fn named_in(
        state: &SessionState,
        statement: &mut Statement,
        names: Unopened,
    ) -> Outcome<Self> {
        let (words, mut found) = (words(statement), Self { names, tables: Vec::new() });
        let defaults = &state.config_options().catalog;
        for catalog_name in state.catalog_list().catalog_names() {
            let Some(catalog) = state.catalog_list().catalog(&catalog_name) else { continue };
            for schema_name in catalog.schema_names() {
                let Some(schema) = catalog.schema(&schema_name) else { continue };
                let is_default = catalog_name == defaults.default_catalog
                    && schema_name == defaults.default_schema;
                for name in schema.table_names() {
                    found.names.extend(is_default.then(|| (name.clone(), None)));
                    if words.contains(&name.to_lowercase())
                        && let Some(table) = schema.table(&name).await?
                    {
                        let full = TableReference::full(&*catalog_name, &*schema_name, name);
                        found.tables.push((full, table));
                    }
                }
            }
        }
        let is_elsewhere = |name: &TableReference| name.schema() != Some(&defaults.default_schema);
        found.tables.sort_by_key(|(name, _)| (is_elsewhere(name), name.clone()));
        Ok(found)
    }

    fn get(&self, name: &TableReference) -> Outcome<&(TableReference, Arc<dyn TableProvider>)> {
        let loosely = name.table().to_lowercase();
        let exact = self.tables.iter().find(|(own, _)| own.resolved_eq(name));
        let loose = || {
            self.tables
                .iter()
                .find(|(own, _)| name.schema().is_none() && own.table().to_lowercase() == loosely)
        };
        Ok(exact.or_else(loose).ok_or_else(|| no_table(&name.to_string(), &self.names))?)
    }
}

/// Plans the relations that DataFusion does not know: explanations and `with_row_id`.
#[derive(Debug)]
struct Relations {
    explanations: Vec<Explain>,
    catalog: Catalog,
    spelling: Spelling,
    /// Set while a table is handed back to DataFusion, which offers it here first again.
    is_passing: AtomicBool,
    /// Set within an explained query.
    is_explaining: AtomicBool,
    /// Set once DataFusion has seen a relation's [`keys`].
    has_shown_keys: AtomicBool,
    hides_keys: AtomicBool,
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
                self.is_explaining.store(true, Ordering::Relaxed);
                let query = self.pass(relation, context)?;
                self.is_explaining.store(is_explained, Ordering::Relaxed);
                let explain = &self.explanations[number];
                let placed = |failure: Failure| failure.0.at(explain.location);
                (self.explanation(query, explain, context).map_err(placed)?, None)
            }
            TableFactor::Table { name, args: Some(arguments), alias, .. }
                if is_with_row_id(name) =>
            {
                let placed = |failure: Failure| failure.0.at(name.span().start);
                (self.with_row_id(&arguments.args).map_err(placed)?, alias.take())
            }
            TableFactor::Table { alias, .. } => {
                let alias = alias.take();
                let plan = self.pass(relation, context)?;
                check_size(&plan)?;
                (self.spelling.rename(keys::as_written(plan)?)?, alias)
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
        let plan = if hides_keys && keys::has_keys(&plan) { keys::hidden(plan)? } else { plan };
        self.has_shown_keys.fetch_or(keys::has_keys(&plan), Ordering::Relaxed);
        Ok(RelationPlanning::Planned(PlannedRelation::new(plan, alias).into()))
    }

    /// Has DataFusion plan a relation.
    fn pass(&self, relation: TableFactor, context: Context) -> Outcome<LogicalPlan> {
        self.is_passing.store(true, Ordering::Relaxed);
        Ok(context.plan(relation)?)
    }

    fn explanation(
        &self,
        query: LogicalPlan,
        explain: &Explain,
        context: Context,
    ) -> Outcome<LogicalPlan> {
        let tables = self.endogenous(&query, &explain.players, context)?;
        let table = provider_as_source(Arc::new(Explanation::new(query, explain.clone(), tables)?));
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
        endogenous::check_has_rows(name, table)?;
        self.numbered(name.table(), table)
    }

    fn numbered(&self, name: &str, table: &Arc<dyn TableProvider>) -> Outcome<LogicalPlan> {
        let source = provider_as_source(shapql_datasets::numbered(table));
        self.spelling
            .rename(LogicalPlanBuilder::scan(TableReference::bare(name), source, None)?.build()?)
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
