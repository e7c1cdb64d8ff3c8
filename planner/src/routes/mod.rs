//! The choice of a route: how the rows that DataFusion reads become each answer's game.
//!
//! A bound query goes into [`plan`], and a [`Plan`] comes out. The query's game is written as rules
//! (`game`), and each of the [`ROUTES`] is offered it in turn. Its `group_sums` and each `recursion` are read
//! beforehand, and so are its `possible` answers. This folder may import all but
//! `buckets`.

mod clauses;
mod columnar;
pub(crate) mod division_by_zero;
mod game;
mod group_sums;
mod joined_rows;
mod possible;
mod recursion;
pub(crate) mod relations;
mod rerun;
pub(crate) mod safe_plan;
mod shares;

use std::sync::Arc;

pub use columnar::{Columnar, FirstRows, Statistic};
use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::Column;
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, Operator, Volatility};
use game::{Form, Game};
pub use group_sums::GroupSums;
pub use joined_rows::JoinedRows;
pub use possible::Possible;
pub use recursion::Recursion;
use relations::Relations;
pub use rerun::Rerun;
use safe_plan::SafePlan;
use serde::{Deserialize, Serialize};
use shapql_plans::identity::Identities;
use shapql_plans::inspect::{call, find_expr, find_in, has_subquery};
use shapql_sql::{Explain, Kind, Method};

use crate::measured::{Aggregation, Measured, Shape};
use crate::question::Question;
use crate::rules::{Description, EndogenousTables, State};
use crate::{Error, Result, corrections, refuse};

/// Gives `None` if the route is not for this game, and [`Error::Opaque`] if it has no lineage.
type Attempt = fn(&mut Game) -> Result<Option<Routed>>;

/// The fastest first. The first that applies is taken.
const ROUTES: &[Attempt] =
    &[safe_plan::plan, clauses::plan, shares::plan, columnar::plan, relations::plan, rerun::plan];

/// How a query is explained. Its plans may scan a *feed*, which [`fill`](crate::fill) supplies.
#[derive(Debug)]
pub struct Plan {
    /// The query's own columns.
    pub columns: Vec<FieldRef>,
    /// In a value game, which of them it is about.
    pub value: Option<usize>,
    /// The answers in order, perhaps repeated: `columns`, then the key of each one's game.
    pub answers: LogicalPlan,
    /// In a change, where those are the answers after it: the ones before.
    pub before: Option<LogicalPlan>,
    /// The way from there to the games.
    pub route: Route,
    /// What the route's plans read of recursive CTEs.
    pub recursions: Vec<Recursion>,
    /// If the answers are the possible ones, and those may be more than `answers`.
    pub possible: Option<Possible>,
    /// For a value game with possible answers: the plan of their presence.
    pub presence: Option<Arc<Self>>,
    /// The rows of the PLAN option.
    pub properties: Vec<(&'static str, Option<String>)>,
    /// The outermost clauses that only choose among the answers.
    pub left_out: Vec<&'static str>,
    /// Whether the value is a multiple of one sum or count.
    pub is_sum: bool,
    /// Whether it is an average, or has an aggregate as a divisor.
    pub is_rate: bool,
    /// What else its formula tells.
    pub shape: Shape,
    /// What the reader should know of the game that was chosen.
    pub warning: Option<String>,
    /// If the value is a division of integers: plans that have a row where it drops a remainder.
    pub remainders: Vec<LogicalPlan>,
}

/// What the engine needs to run each route.
#[derive(Debug, Serialize, Deserialize)]
// A plan has one route, so the sizes of the variants do not matter.
#[allow(clippy::large_enum_variant)]
pub enum Route {
    /// Read-once lineages. Their keys are the feed of the answers.
    Safe(SafePlan),
    /// Lineages in DNF: each row is a clause.
    Clauses(JoinedRows),
    /// A sum: each row's last column is split among its players.
    Shares(JoinedRows),
    /// One statistic of rows that each have one player.
    Columnar(Columnar),
    /// Any other lineage, and aggregates over it.
    Relations(Relations),
    /// No lineage: the query is run on sets of players.
    Rerun(Rerun),
}

/// The routes that the data, or the place where it runs, has ruled out for a query.
#[derive(Debug, Clone, Default)]
pub struct RuledOut {
    /// The columnar one.
    pub columns: bool,
    /// All that build a lineage. This names what proved too large for one.
    pub lineage: Option<String>,
}

/// A route that applies.
struct Routed {
    route: Route,
    answers: LogicalPlan,
    /// For the PLAN option.
    method: &'static str,
    steps: String,
}

/// The rows of an endogenous table, whose last column names their players, fit to be run.
pub fn player_rows(rows: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
    check_explainable(&rows)?;
    if has_subquery(&rows) { as_run(rows, config) } else { Ok(rows) }
}

/// A bound query with the corrections that a whole statement gets.
pub fn as_run(query: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
    crate::subqueries::runnable(&corrections::explained(query, config)?)
}

pub(crate) fn question(
    query: LogicalPlan,
    explain: &Explain,
    tables: EndogenousTables,
    config: &ConfigOptions,
) -> Result<Question> {
    check_explainable(&query)?;
    let query = corrections::explained(query, config)?;
    Question::new(&query, explain, &Identities::new(tables.numbered, "__tie_"))
}

/// The group sums of a query, if it is an aggregate over plain joins.
pub fn group_sums(
    query: LogicalPlan,
    explain: &Explain,
    tables: EndogenousTables,
    config: &ConfigOptions,
) -> Result<Option<GroupSums>> {
    GroupSums::of(&mut Game::new(&question(query, explain, tables, config)?, explain, tables)?)
}

/// A query's value as a metric of its rows, if it is an aggregate that reads the players' table row by row.
pub fn as_measured(
    query: LogicalPlan,
    explain: &Explain,
    tables: EndogenousTables,
    config: &ConfigOptions,
) -> Result<Option<Measured>> {
    match Aggregation::of(&question(query, explain, tables, config)?) {
        Some(aggregation) => Measured::new(aggregation, tables),
        None => Ok(None),
    }
}

/// Plans the explanation of a bound query.
pub fn plan(
    query: LogicalPlan,
    explain: &Explain,
    tables: EndogenousTables,
    config: &ConfigOptions,
    ruled_out: &RuledOut,
) -> Result<Plan> {
    let mut question = question(query.clone(), explain, tables, config)?;
    let presence = (explain.has_possible_answers() && question.value.is_some()).then(|| {
        let mut plain = explain.clone();
        (plain.game, plain.baseline, plain.details) = (Some(shapql_sql::Game::Exists), None, false);
        plain.method = if plain.kind == Kind::Probability { plain.method } else { Method::Auto };
        plan(query, &plain, tables, config, ruled_out).map(Arc::new)
    });
    let value = question.aggregate.as_ref();
    let is_sum = is_sum(&question);
    let is_rate = value.is_some_and(|found| is_rate(&found.0, &found.1));
    let shape = Aggregation::of(&question).as_ref().map(Shape::of).unwrap_or_default();
    if let Some(with_players) = tables.sums {
        group_sums::put_in_place(&mut question, &with_players.rows)?;
    }
    let mut game = Game::new(&question, explain, tables)?;
    game.form = ruled_out.lineage.clone().map_or(game.form, Form::Opaque);
    game.allows_columns = !ruled_out.columns;
    let (Routed { route, answers, method, steps }, possible) = choose(&mut game)?;
    let recursions = game.flattener.recursions.take().filter(|_| !matches!(route, Route::Rerun(_)));
    let recursions =
        recursions.into_iter().flatten().map(|recursion| Recursion::new(recursion, tables.tables));
    let before = explain.is_change().then(|| game.answers_in(Some(State::Before))).transpose()?;

    let states = if explain.is_change() {
        vec![Some(State::After), Some(State::Before)]
    } else {
        vec![None]
    };
    let remainders = match question.remainders().transpose()? {
        Some(rows) => {
            states.into_iter().map(|state| game.runnable_in(&rows, state)).collect::<Result<_>>()?
        }
        None => Vec::new(),
    };
    let Description { query, hierarchical, self_join_free, witness, stretched } = game.description;
    let properties = vec![
        ("query", Some(query)),
        ("hierarchical", Some(hierarchical.to_string())),
        ("self_join_free", Some(self_join_free.to_string())),
        ("witness", witness),
        ("stretched", stretched),
        ("method", Some(method.to_owned())),
        ("plan", Some(steps)),
    ];
    let left_out = [("HAVING", question.leaves_out_having), ("LIMIT", question.limit.is_some())];
    Ok(Plan {
        columns: question.fields.clone(),
        value: question.value,
        left_out: left_out
            .iter()
            .filter(|construct| construct.1)
            .map(|construct| construct.0)
            .collect(),
        is_sum,
        is_rate,
        shape,
        answers,
        remainders,
        warning: question.warning.clone(),
        before,
        recursions: recursions.collect::<Result<_>>()?,
        possible,
        presence: presence.transpose()?,
        route,
        properties,
    })
}

/// Whether the value is a multiple of one sum or count.
pub(crate) fn is_sum(question: &Question) -> bool {
    let value = question.aggregate.as_ref();
    value.is_some_and(|found| matches!(shares::amount(&found.0, &found.1), Ok(Some(_))))
}

fn is_rate(node: &Aggregate, value: &Expr) -> bool {
    let is_average = |column: &Column| {
        let at = node.schema.maybe_index_of_column(column)?.checked_sub(node.group_expr.len())?;
        Some(call(&node.aggr_expr[at]).ok()?.func.name() == "avg")
    };
    let found = find_in(value, |part| match part {
        Expr::Column(column) => is_average(column).filter(|&is_so| is_so),
        Expr::BinaryExpr(binary) if binary.op == Operator::Divide => {
            binary.right.any_column_refs().then_some(true)
        }
        _ => None,
    });
    found.is_some()
}

fn choose(game: &mut Game) -> Result<(Routed, Option<Possible>)> {
    for attempt in ROUTES {
        match attempt(game)
            .and_then(|found| found.map(|routed| Ok((routed, Possible::of(game)?))).transpose())
        {
            Ok(Some(chosen)) => return Ok(chosen),
            Ok(None) => {}
            Err(Error::Opaque(construct)) => game.form = Form::Opaque(construct),
            Err(error) => return Err(error),
        }
    }
    refuse("no route applies to this query")
}

/// Refuses what not even running the query on every set of players would get right.
pub(crate) fn check_explainable(plan: &LogicalPlan) -> Result<()> {
    let changing = |expr: &Expr| match expr {
        Expr::ScalarFunction(call) if call.func.signature().volatility == Volatility::Volatile => {
            Some(call.name().to_owned())
        }
        _ => None,
    };
    if let Some(name) = find_expr(plan, changing) {
        return refuse(format!(
            "{name}() cannot be explained: its result can change between runs; write a constant in its place"
        ));
    }
    Ok(())
}
