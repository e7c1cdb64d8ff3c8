//! The choice of a route: how the rows that DataFusion reads become each answer's game.
//!
//! A bound query goes into [`plan`], and a [`Plan`] comes out. The query's game is written as rules
//! (`game`), and each of the [`ROUTES`] is offered it in turn. This folder may import all but
//! `buckets`.

mod clauses;
mod division_by_zero;
mod game;
mod joined_rows;
pub(crate) mod relations;
mod rerun;
pub(crate) mod safe_plan;
mod shares;

use datafusion::arrow::datatypes::FieldRef;
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::{Expr, LogicalPlan, Volatility};
use serde::{Deserialize, Serialize};
use shapql_sql::Explain;

pub use joined_rows::JoinedRows;
pub use rerun::Rerun;

use crate::plans::inspect::find_expr;
use crate::question::Question;
use crate::rules::{Description, EndogenousTables};
use crate::{Error, Result, corrections, refuse};
use game::{Form, Game};
use relations::Relations;
use safe_plan::SafePlan;

/// Gives `None` if the route is not for this game, and [`Error::Opaque`] if it has no lineage.
type Attempt = fn(&mut Game) -> Result<Option<Routed>>;

/// The fastest first. The first that applies is taken.
const ROUTES: &[Attempt] =
    &[safe_plan::plan, clauses::plan, shares::plan, relations::plan, rerun::plan];

/// How a query is explained. Its plans may scan a *feed*, which [`fill`](crate::fill) supplies.
#[derive(Debug)]
pub struct Plan {
    /// The query's own columns.
    pub columns: Vec<FieldRef>,
    /// In a value game, which of them it is about.
    pub value: Option<usize>,
    /// The answers in order, perhaps repeated: `columns`, then the key of each one's game.
    pub answers: LogicalPlan,
    /// The way from there to the games.
    pub route: Route,
    /// The rows of the PLAN option.
    pub properties: Vec<(&'static str, Option<String>)>,
}

/// What the engine needs to run each route.
#[derive(Debug, Serialize, Deserialize)]
pub enum Route {
    /// Read-once lineages. Their keys are the feed of the answers.
    Safe(SafePlan),
    /// Lineages in DNF: each row is a clause.
    Clauses(JoinedRows),
    /// A sum: each row's last column is split among its players.
    Shares(JoinedRows),
    /// Any other lineage, and aggregates over it.
    Relations(Relations),
    /// No lineage: the query is run on every set of players.
    Rerun(Rerun),
}

/// A route that applies.
struct Routed {
    route: Route,
    answers: LogicalPlan,
    /// For the PLAN option.
    method: &'static str,
    steps: String,
}

/// Plans the explanation of a bound query.
pub fn plan(
    query: LogicalPlan,
    explain: &Explain,
    tables: EndogenousTables,
    config: &ConfigOptions,
) -> Result<Plan> {
    check_explainable(&query)?;
    for table in tables.tables {
        check_explainable(&table.rows)?;
    }
    let query = corrections::typed(query, config)?;
    let question = Question::new(&query, explain)?;
    let mut game = Game::new(&question, explain, tables)?;
    let Routed { route, answers, method, steps } = choose(&mut game)?;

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
    Ok(Plan { columns: question.fields.clone(), value: question.value, answers, route, properties })
}

fn choose(game: &mut Game) -> Result<Routed> {
    for attempt in ROUTES {
        match attempt(game) {
            Ok(Some(routed)) => return Ok(routed),
            Ok(None) => {}
            Err(Error::Opaque(construct)) => game.form = Form::Opaque(construct),
            Err(error) => return Err(error),
        }
    }
    refuse("no route applies to this query")
}

/// Refuses what not even running the query on every set of players would get right.
fn check_explainable(plan: &LogicalPlan) -> Result<()> {
    let changing = |expr: &Expr| match expr {
        Expr::ScalarFunction(call) if call.func.signature().volatility == Volatility::Volatile => {
            Some(call.name().to_owned())
        }
        // The clock is the one stable input that differs between runs.
        Expr::ScalarFunction(call)
            if matches!(call.name(), "now" | "current_date" | "current_time") =>
        {
            Some(call.name().to_owned())
        }
        _ => None,
    };
    if let Some(name) = find_expr(plan, changing) {
        return refuse(format!(
            "{name}() cannot be explained: its result can change between runs; write a constant in its place"
        ));
    }
    corrections::check_explainable(plan)
}
