//! The last resort, for what has no lineage: the query is run on sets of players.

use datafusion::logical_expr::LogicalPlan;
use serde::{Deserialize, Serialize};
use shapql_sql::{Kind, Method};

use super::division_by_zero::null_for_every_division_by_zero;
use super::game::{Form, Game};
use super::joined_rows::{JoinedRows, join};
use super::{Route, Routed};
use crate::rules::{Copies, Description, Rule};
use crate::subqueries::runnable;
use crate::{Result, refuse};

/// A query to run again and again.
#[derive(Debug, Serialize, Deserialize)]
pub struct Rerun {
    /// It returns keys, each with its value in a value game.
    #[serde(skip)]
    pub query: LogicalPlan,
    /// What has no lineage.
    pub construct: String,
    /// If each answer comes from one group of plain rows: those, with the group as their key, and which of the
    /// answer's keys each of its columns is.
    pub groups: Option<(JoinedRows, Vec<usize>)>,
}

fn groups(game: &mut Game) -> Option<(JoinedRows, Vec<usize>)> {
    let (node, places) = game.question.groups()?;
    let rules = game.flattener.project(&node.input, &node.group_expr, None, Copies::Ignore).ok()?;
    (rules.iter().all(Rule::is_plain) && !game.recurses()).then_some(())?;
    let (plan, tables) = join(rules, game.flattener.players.tables).ok()?;
    Some((JoinedRows { feed: None, plan, tables, is_one_table: false }, places))
}

pub(super) fn plan(game: &mut Game) -> Result<Option<Routed>> {
    let (Form::Opaque(construct), None) = (game.form.clone(), game.flattener.players.sums) else {
        return Ok(None);
    };
    if game.explain.kind == Kind::Lineage {
        return refuse(format!("{construct} has no lineage"));
    }
    let method = game.explain.method.name();
    if !matches!(game.explain.method, Method::Auto | Method::Enumerate | Method::Sample) {
        return refuse(format!(
            "METHOD {method} does not apply: {construct} has no lineage; use METHOD auto"
        ));
    }
    let witness = Some(format!("{construct} is not part of a conjunctive query"));
    let query = game.question.game.display_indent().to_string();
    game.description = Description { query, witness, ..Description::default() };
    let steps = format!(
        "run the query on every set of players, or on a sample of them, since {construct} has no lineage"
    );
    let query = null_for_every_division_by_zero(runnable(&game.question.game)?)?;
    let route = Route::Rerun(Rerun { query, construct, groups: groups(game) });
    Ok(Some(Routed { route, answers: game.answers()?, method, steps }))
}
