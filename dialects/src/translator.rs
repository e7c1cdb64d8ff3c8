//! The walk over a statement's syntax tree.

use std::collections::{BTreeSet, HashSet};
use std::ops::ControlFlow;
use std::sync::{Arc, OnceLock};

use datafusion::common::TableReference;
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::sql::sqlparser::ast::{self, Expr, Function, Spanned, VisitorMut};
use shapql_sql::{Dialect, suggestion};

use crate::clauses::{self, TableNames};
use crate::expansion::{BUILT_IN, expanded};
use crate::markers::ARGUMENTS;
use crate::table::{Line, dialects_of, lines, names};
use crate::template::{arguments, text};
use crate::{Refusal, Result, forms, kernels, parts, refuse, typed};

/// Rewrites one statement from its dialect. Without a dialect it touches only what would fail.
pub struct Translator {
    dialect: Option<Dialect>,
    /// Whether operators, types and aliases are translated too, and not only unknown functions.
    is_thorough: bool,
    /// The names of the session's functions.
    known: HashSet<String>,
    tables: TableNames,
    /// The functions whose exact result stands in for an estimate.
    estimates: BTreeSet<String>,
    has_rewritten: bool,
    /// The state that binds the statement, and with it the templates.
    state: Arc<OnceLock<SessionState>>,
}

impl Translator {
    /// `tables` are those that the statement may mean. A statement that failed as it was written `is_second_try`.
    pub fn new(
        dialect: Option<Dialect>,
        is_second_try: bool,
        state: &SessionState,
        tables: Vec<TableReference>,
    ) -> Self {
        let known = state
            .scalar_functions()
            .keys()
            .chain(state.aggregate_functions().keys())
            .chain(state.window_functions().keys())
            .chain(state.higher_order_functions().keys());
        Self {
            dialect,
            is_thorough: dialect.is_some() || is_second_try,
            known: known.cloned().collect(),
            tables: TableNames::new(tables),
            estimates: BTreeSet::new(),
            has_rewritten: false,
            state: Arc::default(),
        }
    }

    /// Gives `state` what the translated statement needs. This comes before any other change to how it binds.
    pub fn prepare(&self, state: &mut SessionState) -> datafusion::error::Result<()> {
        let nulls = match self.dialect {
            Some(Dialect::DuckDb) => Some("nulls_last"),
            Some(Dialect::BigQuery) => Some("nulls_min"),
            Some(_) => Some("nulls_max"),
            None => None,
        };
        nulls.into_iter().for_each(|nulls| {
            state.config_mut().options_mut().sql_parser.default_null_ordering = nulls.into()
        });
        if self.has_rewritten {
            kernels::register(state)?;
            state.register_udf(ARGUMENTS.udf().into())?;
            state.register_expr_planner(Arc::new(typed::Chooser {
                dialect: self.dialect,
                state: Arc::downgrade(&self.state),
            }))?;
        }
        Ok(())
    }

    /// Tells it the state that binds the statement, for as long as it lives itself.
    pub fn binds_with(&self, state: &SessionState) {
        if self.has_rewritten {
            self.state.get_or_init(|| state.clone());
        }
    }

    /// What a reader should know of the translation.
    pub fn notes(&self) -> impl Iterator<Item = String> {
        self.estimates.iter().map(|name| format!("{name}() is computed and explained exactly, so it may differ a little from that system's estimate"))
    }

    /// Takes the schema and the database from the name of a table, unless the session has those.
    pub fn table_name(&mut self, name: &mut ast::ObjectName) -> Result<()> {
        if self.dialect.is_some() { self.tables.shorten(name) } else { Ok(()) }
    }

    fn function(&mut self, call: &mut Function) -> Result<Option<Expr>> {
        let words: Vec<String> = call
            .name
            .0
            .iter()
            .filter_map(|part| Some(part.as_ident()?.value.to_lowercase()))
            .collect();
        let mut name = match &words[..] {
            [schema, name] if schema == "pg_catalog" && self.dialect.is_some() => name.clone(),
            _ => words.join("."),
        };
        let is_known = self.known.contains(&name);
        let is_of_the_app = || {
            !BUILT_IN.iter().any(|names| names.contains(&name))
                && lines(&name, self.dialect).is_empty()
        };
        // Every system that adds truth values takes them for 0 and 1.
        let may_add_truths = self.is_thorough && ["sum", "avg"].contains(&&*name);
        if name.starts_with('_')
            || is_known && (self.dialect.is_none() && !may_add_truths || is_of_the_app())
        {
            return Ok(None);
        }
        // `f(p) WITHIN GROUP (ORDER BY x)` has lines of its own, with x as a last argument.
        if let [key] = &call.within_group[..]
            && let within = format!(
                "{name}:{}",
                if key.options.asc == Some(false) { "descending" } else { "within" }
            )
            && !lines(&within, self.dialect).is_empty()
            && let ast::FunctionArguments::List(list) = &mut call.args
        {
            list.args.push(ast::FunctionArg::Unnamed(key.expr.clone().into()));
            (name, call.within_group) = (within, Vec::new());
        }
        // So has `f(x LIMIT n)`.
        if let ast::FunctionArguments::List(list) = &mut call.args
            && let Some(ast::FunctionArgumentClause::Limit(count)) = list.clauses.last().cloned()
            && !lines(&format!("{name}:limit"), self.dialect).is_empty()
        {
            list.clauses.pop();
            list.args.push(ast::FunctionArg::Unnamed(count.into()));
            name += ":limit";
        }
        if lines(&name, self.dialect).is_empty() {
            return self.unlisted(&name, is_known).map(|()| None);
        }
        let (tree, is_estimate) = expanded(&name, call, self.dialect)?;
        self.estimates
            .extend(is_estimate.then(|| name.split(':').next().unwrap_or_default().to_owned()));
        Ok(Some(tree))
    }

    /// Refuses a function that has no line, unless it is left to DataFusion to say that it has none either.
    fn unlisted(&self, name: &str, is_known: bool) -> Result<()> {
        let has_it = dialects_of(name).or_else(|| dialects_of(&format!("{name}:within")));
        match (self.dialect, has_it) {
            (None, Some(dialects)) => refuse(format!(
                "{name}() does not mean the same in every system, so it needs a dialect: it is in {dialects}; give --dialect, or SET dialect = '…'"
            )),
            (Some(dialect), Some(dialects)) => refuse(format!(
                "{name}() is not covered in the {} dialect, but in {dialects}",
                dialect.name()
            )),
            (Some(dialect), None) if is_known || !["unnest", "row", "struct"].contains(&name) => {
                refuse(format!(
                    "{name}() is not covered in the {} dialect{}",
                    dialect.name(),
                    suggestion(name, names(self.dialect))
                ))
            }
            (None, None) => match suggestion(
                name,
                self.known
                    .iter()
                    .map(String::as_str)
                    .chain(names(None).map(|name| -> &str { name })),
            ) {
                hint if hint.is_empty() || ["unnest", "row", "struct"].contains(&name) => Ok(()),
                hint => refuse(format!("Invalid function '{name}'{hint}")),
            },
            _ => Ok(()),
        }
    }

    fn expression(&mut self, expr: &mut Expr) -> Result<()> {
        let dialect = self.dialect;
        let listed = |call: Option<Function>| {
            call.filter(|call| !lines(&call.name.to_string(), dialect).is_empty())
        };
        let (mut call, place) = match expr {
            Expr::Function(call) => {
                let Some(tree) = self.function(call)? else { return Ok(()) };
                (*expr, self.has_rewritten) = (tree, true);
                return Ok(());
            }
            _ if !self.is_thorough => return Ok(()),
            Expr::CompoundIdentifier(words) if dialect.is_some() => {
                self.tables.shorten_column(words);
                return Ok(());
            }
            Expr::Cast { kind, expr: operand, data_type, .. } => {
                (listed(forms::cast(kind, operand, data_type, dialect)), &mut **operand)
            }
            _ => (listed(forms::as_call(expr)), expr),
        };
        if let Some(call) = &mut call {
            (*place, self.has_rewritten) =
                (expanded(&call.name.to_string(), call, dialect)?.0, true);
        }
        Ok(())
    }
}

fn flow(
    result: Result<()>,
    place: impl FnOnce() -> datafusion::sql::sqlparser::tokenizer::Span,
) -> ControlFlow<Refusal> {
    result.map_or_else(
        |refusal| ControlFlow::Break(Refusal { location: place().start, ..refusal }),
        ControlFlow::Continue,
    )
}

impl VisitorMut for Translator {
    type Break = Refusal;

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Refusal> {
        if let Some(simpler) =
            self.is_thorough.then(|| forms::simpler(expr, self.dialect)).flatten()
        {
            *expr = simpler;
        }
        // The name of a part is no column and no call.
        if let Expr::Function(call) = expr
            && let name = call.name.to_string().to_lowercase()
            && (self.dialect.is_some() || !self.known.contains(&name))
            && let Some(given) = arguments(call)
        {
            let fitting: Vec<&Line> = lines(&name, self.dialect)
                .into_iter()
                .filter(|line| line.takes(given.len()))
                .collect();
            for (_, argument) in given.into_iter().enumerate().filter(|(at, _)| {
                !fitting.is_empty() && fitting.iter().all(|line| line.is_part(*at))
            }) {
                parts::named(argument, self.dialect)
                    .into_iter()
                    .for_each(|part| *argument = text(part));
            }
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Refusal> {
        let done = self.expression(expr);
        flow(done, || if let Expr::Function(call) = expr { call.name.span() } else { expr.span() })
    }

    fn pre_visit_query(&mut self, query: &mut ast::Query) -> ControlFlow<Refusal> {
        if self.is_thorough {
            clauses::respell(query);
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &mut ast::Select) -> ControlFlow<Refusal> {
        let is_translated =
            |name: &str| !self.known.contains(name) && !lines(name, None).is_empty();
        clauses::name_columns(select, self.dialect, &is_translated);
        ControlFlow::Continue(())
    }

    fn post_visit_select(&mut self, select: &mut ast::Select) -> ControlFlow<Refusal> {
        let reuses = self.is_thorough
            && !matches!(self.dialect, Some(Dialect::PostgreSql | Dialect::BigQuery));
        let done = if reuses { clauses::reuse_aliases(select) } else { Ok(false) };
        flow(done.map(|has_any| self.has_rewritten |= has_any), || select.select_token.0.span)
    }

    fn pre_visit_relation(&mut self, name: &mut ast::ObjectName) -> ControlFlow<Refusal> {
        let done = self.table_name(name);
        flow(done, || name.span())
    }

    fn pre_visit_statement(&mut self, statement: &mut ast::Statement) -> ControlFlow<Refusal> {
        if let (ast::Statement::CreateTable(table), true) = (statement, self.is_thorough) {
            for column in &mut table.columns {
                column.data_type = forms::named_type(&column.data_type, self.dialect)
                    .unwrap_or(column.data_type.clone());
            }
        }
        ControlFlow::Continue(())
    }
}
