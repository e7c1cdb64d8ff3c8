//! The general route. The engine loads every possible row of each block, with the condition for its
//! presence.
//!
//! ```text
//! Q(id) :- dept, NOT exists(Q1)        Q1[id] :- emp, dept = id
//!
//! dept's rows, keyed by the answer     present if its player is, and NOT Exists(lookup 0)
//! lookup 0: emp's rows, keyed by dept  present if its player is
//! ```

mod functions;
mod loader;
mod terms;

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, LogicalPlan};
use loader::Loader;
use serde::{Deserialize, Serialize};
use shapql_plans::build::same;
use shapql_plans::feed;
pub use terms::Term;

use super::game::{Form, Game};
use super::{Route, Routed};
use crate::Result;
use crate::rules::{Frame, Meaning, Rule, Scope};

/// The games of all answers. The feed is a number and a key for each game.
#[derive(Debug, Serialize, Deserialize)]
pub struct Relations {
    /// It has each game's value under its number.
    pub top: Relation,
    /// Whether the query rounds a quotient that the game keeps exact.
    pub divides_decimals: bool,
}

/// Possible rows, to be looked up by key.
#[derive(Debug, Serialize, Deserialize)]
pub struct Relation {
    /// The first `keys` columns of each branch are its key.
    pub keys: usize,
    /// The rows come from all of these.
    pub branches: Vec<Branch>,
    /// What is asked of the rows that share a key.
    pub aggregates: Vec<Aggregate>,
    /// If given, the rows that share a key are a partition. The one aggregate is then over a frame.
    pub window: Option<Window>,
}

/// How the rows of a partition are ordered and found.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Window {
    /// The rows that each sees.
    pub frame: Frame,
    /// The columns of each branch that tell all rows apart.
    pub identity: Vec<usize>,
    /// For each key of the order, whether it descends and whether NULL comes first.
    pub order: Vec<(bool, bool)>,
    /// The columns of each branch with those keys, unless the branches have them as terms.
    pub keys: Vec<usize>,
}

/// The possible rows of one rule.
#[derive(Debug, Serialize, Deserialize)]
pub struct Branch {
    /// The rows.
    #[serde(skip)]
    pub plan: LogicalPlan,
    /// Endogenous tables, each with a column of its players. A row needs them all.
    pub players: Vec<(usize, usize)>,
    /// What else must be true for a row to be present.
    pub conditions: Vec<Term>,
    /// If `DETAILS` counts them, the columns with the ids of the players' rows.
    pub row_ids: Vec<usize>,
    /// For each aggregate of the relation, its arguments and its filter.
    pub arguments: Vec<(Vec<Term>, Term)>,
    /// The keys of a window's order, if they depend on the players present.
    pub order: Vec<Term>,
    /// The relations that the terms refer to.
    pub lookups: Vec<Lookup>,
}

/// The rows of another relation that belong to a row.
#[derive(Debug, Serialize, Deserialize)]
pub struct Lookup {
    /// The other relation.
    pub relation: Relation,
    /// The branch's columns that hold its key.
    pub keys: Vec<usize>,
    /// For a window, those that hold the identity of the row itself.
    pub identity: Vec<usize>,
}

/// A value of the rows that are present.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Aggregate {
    /// Which.
    pub function: Function,
    /// Whether rows with the same argument count once.
    pub distinct: bool,
}

/// The aggregates that have a lineage.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Function {
    /// `COUNT`.
    Count,
    /// `SUM`.
    Sum,
    /// `AVG`.
    Average,
    /// `MIN`.
    Min,
    /// `MAX`.
    Max,
    /// The argument of the one row that is present.
    Only,
    /// The second argument, in the row where the first is largest, or with `false` smallest.
    AtExtreme(bool),
    /// The quantile of the first argument at the second, which is constant.
    Quantile,
    /// The same without interpolation.
    DiscreteQuantile,
    /// The most frequent value, and of those the least.
    Mode,
    /// The second argument of the row whose first is largest, or with `false` smallest. Of ties, the largest second.
    AtFirst(bool),
    /// The covariance of the first and the last argument: of a sample, or with `false` a population.
    Covariance(bool),
    /// The square root of that.
    Deviation(bool),
    /// `CORR`.
    Correlation,
    /// `REGR_SLOPE`.
    Slope,
    /// `REGR_INTERCEPT`.
    Intercept,
    /// `REGR_R2`.
    Determination,
}

pub(super) fn plan(game: &mut Game) -> Result<Option<Routed>> {
    let mut games = numbered_keys(game)?;
    let Some(worth) = worth(game, &mut games)? else { return Ok(None) };
    games.head = vec![games.head.swap_remove(0), worth];
    let program = &game.flattener.program;
    let mut loader = Loader {
        program,
        exact: game.explain.exact,
        counts_rows: game.explain.details,
        divides_decimals: false,
    };
    let top = loader.top(&games)?;
    let steps = "load every possible row with the condition for its presence; solve each answer's game \
                 in closed form or by compiling, else by enumerating or sampling";
    Ok(Some(Routed {
        route: Route::Relations(Relations { top, divides_decimals: loader.divides_decimals }),
        answers: game.answers()?,
        method: game.explain.method.name(),
        steps: steps.into(),
    }))
}

/// A rule with a row for each game: its number, then its key.
fn numbered_keys(game: &mut Game) -> Result<Rule> {
    let core = game.question.core.schema();
    let keys = game.question.keys.iter().map(|&at| core.field(at).data_type().clone());
    game.flattener.program.atom("answer", feed::scan([DataType::UInt32].into_iter().chain(keys))?)
}

/// The worth of the game in a row of `games`, which gets the condition that its group is present.
fn worth(game: &mut Game, games: &mut Rule) -> Result<Option<Expr>> {
    let (key, flattener) = (games.head[1..].to_vec(), &mut game.flattener);
    let of_this_game = |mut rules: Vec<Rule>| {
        for rule in &mut rules {
            rule.conditions.extend(rule.head.iter().zip(&key).map(|(head, key)| same(head, key)));
        }
        rules
    };
    Ok(Some(match (game.form.clone(), &game.question.aggregate) {
        (Form::Positive(rules) | Form::Presence(rules), _) => {
            flattener.program.exists(of_this_game(rules))
        }
        (Form::Value(rules), _) => {
            let (mut rules, program) = (of_this_game(rules), &mut flattener.program);
            rules.iter_mut().for_each(|rule| rule.head = rule.head.pop().into_iter().collect());
            let data_type = program.data_type(&rules[0].head[0])?;
            let block = program.block(rules);
            program.symbol(block, Meaning::Only { copies: true }, data_type)
        }
        (Form::Aggregate(members), Some((node, value))) => {
            let group = flattener.grouped(node, members, Rule { head: key, ..Rule::default() })?;
            games.conditions = group.conditions;
            flattener
                .expr(value, &Scope { schema: &node.schema, head: &group.head, outer: None })?
        }
        _ => return Ok(None),
    }))
}
