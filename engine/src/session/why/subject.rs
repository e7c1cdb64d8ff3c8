//! The parts of a question as SQL, and the statements that are made of them.

use std::ops::ControlFlow;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchemaRef;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, Ident, SelectItem, TableFactor, visit_expressions_mut,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::Token;
use shapql_planner::{Shape, scans, value_type};

use super::{Inquiry, Period, only_statement};
use crate::bind::as_sql;
use crate::error::{Outcome, fail};
use crate::explain::Explanation;
use crate::{Error, ErrorKind};

/// The CTE whose rows are the players, where the source is no single table.
const COMPARED: &str = "compared";

pub(super) struct Time {
    pub expr: Expr,
    pub is_date: bool,
}

pub(super) struct Subject {
    /// What stands after `FROM`.
    source: String,
    /// Unless that is one table, its columns, each with its name in [`COMPARED`].
    joined: Option<Vec<(Option<String>, String, String)>>,
    metric: Expr,
    /// What the metric is called.
    name: String,
    pub shape: Shape,
    pub time: Option<Time>,
    pub states: Option<[String; 2]>,
    items: Vec<String>,
    filter: Option<Expr>,
}

/// All of `text`, read by `parse`. `what` names it in an error.
fn parsed<T>(
    text: &str,
    what: &str,
    parse: impl FnOnce(&mut Parser) -> Result<T, ParserError>,
) -> Outcome<T> {
    let whole = Parser::new(&GenericDialect).try_with_sql(text).and_then(|mut parser| {
        let found = parse(&mut parser)?;
        parser.expect_token(&Token::EOF).map(|_| found)
    });
    whole.or_else(|cause| {
        fail(
            ErrorKind::Syntax,
            format!(
                "{what} `{text}` cannot be read: {}",
                cause.to_string().trim_start_matches("sql parser error: ")
            ),
        )
    })
}

/// An expression, or the name of one of the `columns` as it is.
fn expression(text: &str, what: &str, columns: &DFSchemaRef) -> Outcome<Expr> {
    let is_column = columns.fields().iter().any(|field| field.name() == text);
    parsed(&if is_column { as_sql(text) } else { text.into() }, what, |parser| parser.parse_expr())
}

/// With each division in doubles, and NULL where the divisor is 0.
fn uncut(mut metric: Expr) -> Outcome<Expr> {
    let rewritten = visit_expressions_mut(&mut metric, |part| {
        if let Expr::BinaryOp { left, op: BinaryOperator::Divide, right } = part {
            let divisor = if matches!(**right, Expr::Value(_)) {
                right.to_string()
            } else {
                format!("NULLIF({right}, 0)")
            };
            match parsed(&format!("CAST({left} AS DOUBLE) / {divisor}"), "the metric", |parser| {
                parser.parse_expr()
            }) {
                Ok(quotient) => *part = quotient,
                Err(failure) => return ControlFlow::Break(failure),
            }
        }
        ControlFlow::Continue(())
    });
    rewritten.break_value().map_or(Ok(metric), Err)
}

/// Each column's table and name, and a name that no other has.
fn distinct_names(columns: &DFSchemaRef) -> Vec<(Option<String>, String, String)> {
    let is_shared = |name: &str| {
        columns.fields().iter().filter(|field| field.name().eq_ignore_ascii_case(name)).count() > 1
    };
    let named = columns.iter().map(|(table, field)| {
        let (table, name) = (table.map(|table| table.table().to_owned()), field.name().clone());
        let distinct = table
            .as_ref()
            .filter(|_| is_shared(&name))
            .map_or(name.clone(), |table| format!("{table}_{name}"));
        (table, name, distinct)
    });
    named.collect()
}

fn conjunction(conditions: impl IntoIterator<Item = String>) -> String {
    let all: Vec<String> = conditions.into_iter().collect();
    match &all[..] {
        [] => String::new(),
        [only] => format!(" WHERE {only}"),
        _ => format!(" WHERE ({})", all.join(") AND (")),
    }
}

impl Inquiry<'_> {
    /// Binds a statement, and runs nothing. An error says that it is about `what`.
    async fn bound(&self, text: &str, what: &str) -> Outcome<LogicalPlan> {
        let (statement, state) = (only_statement(text)?, self.session.context.state());
        let bound = Box::pin(self.session.bind_with_views(
            &statement.tokens.in_dialect(self.session.dialect())?,
            &state,
            &self.warnings,
        ))
        .await;
        Ok(bound
            .map_err(|failure| {
                Error::new(failure.0.kind(), format!("in {what}: {}", failure.0.message()))
            })?
            .plan)
    }
}

impl Subject {
    pub async fn new(inquiry: &Inquiry<'_>) -> Outcome<Self> {
        let why = inquiry.why;
        let from = parsed(&why.source, "the source", |parser| {
            parser.parse_comma_separated(Parser::parse_table_and_joins)
        })?;
        let is_table = matches!(&from[..], [only] if only.joins.is_empty() && matches!(only.relation, TableFactor::Table { alias: None, args: None, .. }));
        let source = from.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
        let columns =
            inquiry.bound(&format!("SELECT * FROM {source}"), "the source").await?.schema().clone();
        let (metric, name) =
            match parsed(&why.metric, "the metric", |parser| parser.parse_select_item())? {
                SelectItem::ExprWithAlias { expr, alias } => (expr, alias.value),
                SelectItem::UnnamedExpr(expr) => (expr, why.metric.trim().to_owned()),
                _ => {
                    return fail(
                        ErrorKind::Query,
                        "the metric is one aggregate expression, such as COUNT(*)",
                    );
                }
            };
        let condition = |text: &String| expression(text, "the condition", &columns);
        let states = why.states.as_ref().map(|[before, after]| {
            Ok::<_, crate::error::Failure>(
                [condition(before)?, condition(after)?].map(|state| state.to_string()),
            )
        });
        let item = |text: &String| match text.trim_start().starts_with('*') {
            true => Ok(text.clone()),
            false => expression(text, "the item", &columns).map(|item| item.to_string()),
        };
        let mut subject = Self {
            joined: (!is_table).then(|| distinct_names(&columns)),
            source,
            metric: uncut(metric)?,
            name,
            shape: Shape::default(),
            time: None,
            states: states.transpose()?,
            items: why.items.iter().map(item).collect::<Outcome<_>>()?,
            filter: why.filter.as_ref().map(condition).transpose()?,
        };
        subject.shape = subject.shape_of_metric(inquiry).await?;
        if let Some(text) = &why.time {
            subject.time =
                Some(subject.checked_time(inquiry, expression(text, "the time", &columns)?).await?);
        }
        Ok(subject)
    }

    async fn shape_of_metric(&self, inquiry: &Inquiry<'_>) -> Outcome<Shape> {
        let plan = inquiry
            .bound(
                &format!("EXPLAIN SHAPLEY (PLAN) SELECT {} FROM {}", self.metric, self.source),
                "the metric",
            )
            .await?;
        let of_scan = |scan: &datafusion::logical_expr::TableScan| {
            source_as_provider(&scan.source).ok()?.downcast_ref::<Explanation>()?.shape()
        };
        scans(&plan).iter().find_map(of_scan).map_or_else(
            || fail(ErrorKind::Query, format!("the metric `{}` is no aggregate that gives a number; write one such as SUM(amount), AVG(delay) or SUM(orders) / COUNT(*)", self.name)),
            Ok,
        )
    }

    async fn checked_time(&self, inquiry: &Inquiry<'_>, expr: Expr) -> Outcome<Time> {
        let plan =
            inquiry.bound(&format!("SELECT {expr} FROM {}", self.source), "the time").await?;
        let advice = match value_type(plan.schema().field(0).data_type()) {
            DataType::Date32 | DataType::Date64 => return Ok(Time { expr, is_date: true }),
            DataType::Timestamp(..) => return Ok(Time { expr, is_date: false }),
            text if text.is_string() => format!(
                "is text; if it holds dates, write CAST({expr} AS DATE) or to_date({expr}, 'DD.MM.YYYY')"
            ),
            number if number.is_numeric() => format!(
                "is a number; write a date such as make_date(year, month, day) or to_timestamp(seconds), or leave the time out and name \
                 the two states, as in --from '{expr} = 1' --to '{expr} = 2'"
            ),
            other => format!("is of the type {other}; name a date or a timestamp"),
        };
        fail(ErrorKind::Query, format!("the time `{expr}` {advice}"))
    }

    /// SQL over the source, as it must be written over the players' table.
    fn over_players(&self, text: &str) -> String {
        let (Some(columns), Ok(mut expr)) =
            (&self.joined, parsed(text, "", |parser| parser.parse_expr()))
        else {
            return text.into();
        };
        let _ = visit_expressions_mut(&mut expr, |part| {
            if let Expr::CompoundIdentifier(words) = part
                && let [.., table, name] = &words[..]
            {
                let is_it =
                    |word: &Ident, other: &str| word.value.to_lowercase() == other.to_lowercase();
                let of_table = columns.iter().find(|column| {
                    column.0.as_ref().is_some_and(|other| is_it(table, other))
                        && is_it(name, &column.1)
                });
                // USING leaves one column for both tables.
                if let Some((.., distinct)) =
                    of_table.or_else(|| columns.iter().find(|column| is_it(name, &column.2)))
                {
                    *part = Expr::Identifier(Ident::new(as_sql(distinct)));
                }
            }
            ControlFlow::<()>::Continue(())
        });
        expr.to_string()
    }

    /// An explanation of the change between two states, or without those of the level.
    fn explanation(
        &self,
        kind: &str,
        states: Option<&[String; 2]>,
        players: &str,
        options: &str,
    ) -> String {
        let (filter, name) = (self.filter.iter().map(ToString::to_string), as_sql(&self.name));
        let (table, with, filter) = match &self.joined {
            None => (&*self.source, String::new(), conjunction(filter)),
            Some(columns) => {
                let column =
                    |(table, name, distinct): &(Option<String>, String, String)| match table
                        .as_ref()
                        .filter(|_| name != distinct)
                    {
                        Some(table) => {
                            format!("{}.{} AS {}", as_sql(table), as_sql(name), as_sql(distinct))
                        }
                        None => as_sql(name),
                    };
                let is_plain = columns.iter().all(|(_, name, distinct)| name == distinct);
                let list = if is_plain {
                    "*".into()
                } else {
                    columns.iter().map(column).collect::<Vec<_>>().join(", ")
                };
                let wanted = conjunction(
                    filter.chain(states.map(|[before, after]| format!("({before}) OR ({after})"))),
                );
                (
                    COMPARED,
                    format!("WITH {COMPARED} AS (SELECT {list} FROM {}{wanted})\n", self.source),
                    String::new(),
                )
            }
        };
        let listed = match states.map(|both| both.each_ref().map(|state| self.over_players(state)))
        {
            Some([before, after]) => {
                format!("CHANGE ({table}\n  FROM {before}\n  TO {after}{players})")
            }
            None => format!("ENDOGENOUS ({table}{players})"),
        };
        format!(
            "EXPLAIN {kind} ({listed}{options})\n{with}SELECT {} AS {name} FROM {table}{filter}",
            self.over_players(&self.metric.to_string())
        )
    }

    pub fn segments(&self, states: Option<&[String; 2]>) -> String {
        let items: Vec<String> = self.items.iter().map(|item| self.over_players(item)).collect();
        let items = if items.is_empty() { "*".into() } else { items.join(", ") };
        self.explanation("SHAPLEY", states, &format!("\n  BY SEGMENTS ({items})"), "")
    }

    /// The single rows with the most influence.
    pub fn influences(&self, states: Option<&[String; 2]>, has_tuples: bool) -> String {
        self.explanation(
            "INFLUENCE",
            states,
            "",
            &format!(
                ", TOP {}{}",
                crate::report::ROWS_COMPARED,
                if has_tuples { "" } else { ", TUPLES false" }
            ),
        )
    }

    /// For each period: its first day, the metric, its rows, their first and last time, and whether any is in each state.
    pub fn series(&self, time: &Time, period: Period, segment: Option<&str>) -> String {
        let (expr, source) = (&time.expr, &self.source);
        let day = if time.is_date { expr.to_string() } else { format!("CAST({expr} AS DATE)") };
        let start = if period == Period::Day {
            day
        } else {
            format!("CAST(date_trunc('{}', {day}) AS DATE)", period.name())
        };
        let states = self
            .states
            .iter()
            .flatten()
            .zip(["is_before", "is_after"])
            .map(|(state, name)| format!(", bool_or({state}) AS {name}"));
        let filter = conjunction(
            self.filter.iter().map(ToString::to_string).chain(segment.map(str::to_owned)),
        );
        format!(
            "SELECT {start} AS period_start, {} AS metric, COUNT(*) AS row_count,\n  CAST(MIN({expr}) AS TIMESTAMP(0)) AS first_time, \
             CAST(MAX({expr}) AS TIMESTAMP(0)) AS last_time{}\nFROM {source}{filter} GROUP BY 1 ORDER BY 1",
            self.metric,
            states.collect::<String>()
        )
    }

    /// Whether a segment's condition can be written over the source as it is.
    pub fn has_same_names(&self) -> bool {
        self.joined.iter().flatten().all(|(_, name, distinct)| name == distinct)
    }

    pub fn name(&self) -> &str {
        &self.name
    }
}
