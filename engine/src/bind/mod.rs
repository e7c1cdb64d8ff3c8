//! The second stage: from a statement's tokens to a logical plan, in which each explanation is a table.
//!
//! Names get their [`spelling`] from the [`catalog`], the statement is parsed and taken from its dialect, DataFusion binds it, and
//! [`relations`] steps in at each explanation, whose players [`endogenous`] finds, and under `SINCE`
//! at each table that has two [`versions`], or under `OVER` [`periods`]. The [`roles`] of a CSV
//! column decide whether it comes as [`written`], and what is [`used`] which notes are told. This folder
//! imports `open` and `explain`. The models of a query that was [`previously`] another are bound later.

mod catalog;
mod copies;
mod endogenous;
mod items;
mod periods;
mod previously;
mod relations;
mod roles;
mod spelling;
mod truths;
mod used;
mod versions;
mod written;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use catalog::Catalog;
use copies::Copy;
use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::error::DataFusionError;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::parser::{self, DFParserBuilder};
use datafusion::sql::sqlparser::ast::{self, VisitMut};
use datafusion::sql::sqlparser::tokenizer::{Location, TokenWithSpan};
pub(crate) use items::as_sql;
use relations::Relations;
use shapql_dialects::{Refusal, Translator};
use shapql_planner::corrections::{self, far_dates};
use shapql_planner::scans;
use shapql_sql::{Change, Dialect, Explain, Players, Statement, SyntaxError};
use spelling::Spelling;
use truths::Truths;
use used::Used;
use written::Written;

use crate::ErrorKind;
use crate::error::{Failure, Outcome, fail};
use crate::open::{Spellings, Unopened, Usage};
use crate::players::stored;
use crate::semirings::Semirings;

/// Far above what the limits on a statement's text allow, which therefore speak first.
const PARSER_DEPTH: usize = 1000;

fn parse(
    tokens: &[TokenWithSpan],
    end: Location,
    dialect: Option<Dialect>,
) -> Outcome<parser::Statement> {
    let mut tokens = tokens.to_vec();
    corrections::as_names(&mut tokens);
    let parser = DFParserBuilder::new(tokens)
        .with_dialect(shapql_sql::grammar(dialect))
        .with_recursion_limit(PARSER_DEPTH)
        .build();
    let parsed =
        parser.and_then(|mut parser| parser.parse_statements()).map_err(|error| {
            match error.find_root() {
                DataFusionError::SQL(cause, _) => SyntaxError::from_parser(cause, end).into(),
                _ => Failure::from(error),
            }
        });
    parsed?.pop_front().map_or_else(|| fail(ErrorKind::Syntax, "expected a statement"), Ok)
}

/// Takes a statement from its dialect, with the options of its explanations.
fn translate(
    translator: &mut Translator,
    parsed: &mut parser::Statement,
    explanations: &mut [Explain],
) -> Result<(), Refusal> {
    corrections::visit(parsed, translator).break_value().map_or(Ok(()), Err)?;
    for explain in explanations {
        explain
            .expressions_mut()
            .try_for_each(|expr| expr.visit(translator))
            .break_value()
            .map_or(Ok(()), Err)?;
        let (Players::Only(tables) | Players::AllBut(tables)) = &mut explain.players;
        for table in tables {
            translator.table_name(&mut table.name)?;
            if let Some(Change::Since(old)) = &mut table.change {
                translator.table_name(old)?;
            }
        }
    }
    Ok(())
}

/// A statement that is ready to run.
pub(crate) struct Bound {
    pub plan: LogicalPlan,
    /// The tables and views that it names, by their full names.
    pub reads: Vec<(TableReference, Arc<dyn TableProvider>)>,
    /// Whether it casts times that it reads to nanoseconds, which may not hold them.
    pub may_overflow: bool,
    /// About the queries that it explains.
    pub warnings: Vec<String>,
    pub copy: Option<Copy>,
}

/// A statement is bound as programs know it, and only if that fails in the second way.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
enum Attempt {
    #[default]
    AsWritten,
    /// With names that do not clash, with types for texts, [`truths`] and empty columns where those help, and with what all dialects share.
    Lenient,
}

/// What a syntax tree goes through before DataFusion binds it.
#[derive(Debug, Clone)]
struct Passes {
    dialect: Option<Dialect>,
    attempt: Attempt,
    /// Those that the statement may mean, and all its words.
    tables: Vec<TableReference>,
    words: HashSet<String>,
    truths: Truths,
}

impl Passes {
    /// Also makes `state` fit to bind the tree, for as long as the translator is kept.
    fn apply(
        &self,
        parsed: &mut parser::Statement,
        explanations: &mut [Explain],
        state: &mut SessionState,
        is_explained: bool,
    ) -> Outcome<Translator> {
        let is_lenient = self.attempt == Attempt::Lenient;
        if is_lenient {
            self.truths.clone().apply(parsed, explanations);
        }
        let mut translator = Translator::new(self.dialect, is_lenient, state, self.tables.clone());
        translate(&mut translator, parsed, explanations).map_err(|refusal| {
            crate::Error::new(ErrorKind::Query, refusal.message).at(refusal.location)
        })?;
        translator.prepare(state)?;
        corrections::statement(parsed, state)?;
        for expr in explanations.iter_mut().flat_map(Explain::expressions_mut) {
            corrections::syntax(expr, state)?;
        }
        if is_lenient {
            corrections::with_distinct_names(parsed, state, &self.words)?;
        }
        corrections::for_binding(state)?;
        let options = &mut state.config_mut().options_mut().sql_parser;
        options.enable_ident_normalization = false;
        options.collect_spans = true;
        // To DataFusion an explained query is a subquery, whose ORDER BY it would drop.
        options.enable_subquery_sort_elimination &= !is_explained;
        translator.binds_with(state);
        Ok(translator)
    }
}

/// Fills in `usage` as far as it gets.
pub(crate) async fn plan(
    state: SessionState,
    statement: Statement,
    unopened: Unopened,
    spellings: Spellings,
    semirings: Arc<Semirings>,
    usage: &mut Usage,
) -> Outcome<Bound> {
    let catalog = Catalog { spellings, ..Catalog::named_in(&state, &statement, unopened).await? };
    let attempt = async |how, usage: &mut Usage| {
        let mut bound = bind(
            state.clone(),
            statement.clone(),
            catalog.clone(),
            Arc::clone(&semirings),
            how,
            usage,
        )
        .await?;
        let typed = corrections::typed(bound.plan.clone(), state.config_options());
        bound.may_overflow |= typed.as_ref().is_ok_and(far_dates::may_overflow);
        Ok::<_, Failure>((bound, typed.is_ok()))
    };
    let first = attempt(Attempt::AsWritten, usage).await;
    let mut lenient = Usage::default();
    if !matches!(first, Ok((_, true)))
        && let Ok((bound, true)) = attempt(Attempt::Lenient, &mut lenient).await
    {
        *usage = lenient;
        return Ok(bound);
    }
    // A plan whose types do not fit fails when it is run, as one that is only shown need not.
    Ok(first?.0)
}

async fn bind(
    mut state: SessionState,
    mut statement: Statement,
    mut catalog: Catalog,
    semirings: Arc<Semirings>,
    attempt: Attempt,
    usage: &mut Usage,
) -> Outcome<Bound> {
    let spelling = Spelling::apply(&catalog, &mut statement);
    let (mut lowered, end) = (statement.lower()?, statement.span().end);
    // The parser backs out of a faulty subquery and blames its start, so each is tried alone.
    let dialect = statement.dialect();
    let mut parsed = parse(&lowered.tokens, end, dialect).map_err(|failure| {
        lowered
            .queries
            .iter()
            .find_map(|query| parse(&lowered.tokens[query.clone()], end, dialect).err())
            .unwrap_or(failure)
    })?;
    if lowered.explanations.iter().any(|explanation| explanation.missing.is_some()) {
        shapql_planner::missing::mark(&mut parsed);
    }
    // Until there is a plan, any word may be a column of any table.
    usage.columns = statement.words();
    for (_, table) in &catalog.tables {
        let below = table.get_logical_plan().map(|plan| scans(&plan)).unwrap_or_default();
        usage.tables.extend(below.iter().filter_map(stored).chain([Arc::clone(table)]));
    }
    let joins_by_name = ["using", "natural"].iter().any(|&word| usage.columns.contains(word));
    // An edit would store the other form of a column.
    if matches!(&parsed, parser::Statement::Statement(edit) if matches!(**edit, ast::Statement::Update(_) | ast::Statement::Delete(_)))
    {
        catalog.spellings.clear();
    }
    let view = |view: &Statement| parse(&view.lower()?.tokens, end, dialect);
    let mut views = statement.views().iter().map(view).collect::<Outcome<Vec<_>>>()?;
    let pipelines = previously::pipelines(
        &mut parsed,
        &views,
        &lowered.explanations,
        &catalog,
        (&state, dialect.is_some()),
    )?;
    let written = Written::apply(
        (&mut parsed, &mut views),
        &mut lowered.explanations,
        &catalog,
        (joins_by_name, attempt),
        &mut state,
    )?;
    [usage.as_values, usage.as_text] = written.names();
    let tables = catalog.tables.iter().map(|(name, _)| name.clone()).collect();
    let (words, truths) = (usage.columns.clone(), Truths::new(&catalog));
    let passes = Passes { dialect, attempt, tables, words, truths };
    let for_models = (!pipelines.is_empty()).then(|| (state.clone(), passes.clone(), pipelines));
    let is_explained = !lowered.explanations.is_empty();
    let translator =
        passes.apply(&mut parsed, &mut lowered.explanations, &mut state, is_explained)?;

    let mut relations = Relations::new(lowered.explanations, catalog, spelling, written.into());
    (relations.semirings, relations.edited) = (semirings, for_models);
    let relations = Arc::new(relations);
    let plan = relations.plan(state, parsed).await;
    usage.sorted_as_text = relations.written.sorted_as_text();
    usage.alike = relations.read_alike();
    let plan = plan?;
    (usage.tables, usage.columns) = Default::default();
    for plan in relations.explained().iter().chain([&plan]) {
        usage.tables.extend(scans(plan).iter().filter_map(stored));
        usage.columns.extend(Used::all(plan)?);
        usage.reliances.add(plan);
    }
    let warnings = relations
        .explained()
        .iter()
        .flat_map(corrections::warnings)
        .chain(translator.notes())
        .collect();
    Ok(Bound {
        copy: Copy::of(&plan, &relations.written)?,
        plan,
        reads: relations.tables_read(),
        may_overflow: relations.may_overflow.load(Ordering::Relaxed),
        warnings,
    })
}
