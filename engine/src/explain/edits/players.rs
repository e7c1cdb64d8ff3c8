//! The players: edits, then tables that change as a whole, then the groups of those that have `BY`.
//!
//! An edit without which the query does not bind is one player with those that it needs.

use std::collections::BTreeSet;
use std::sync::Arc;

use shapql_edits::{Edit, Pipeline, Team};

use super::models::Models;
use crate::ErrorKind;
use crate::error::{Outcome, fail};
use crate::players::{Endogenous, Numbering, Player};
use crate::runtime::Runtime;
use crate::solve::EditedPart;

/// Past so many other players, not every two of them are tried as what an edit needs.
const MAX_FOR_PAIRS: usize = 24;

pub(super) struct Roster {
    pub names: Vec<String>,
    /// What the edits and the whole tables are.
    pub parts: Vec<EditedPart>,
    /// For each edit, its player, unless the query never reads its model.
    pub of_edit: Vec<Option<usize>>,
    /// The players that can matter, ascending.
    pub live: Vec<usize>,
    /// For each table: its name, and its players.
    pub of_table: Vec<(String, Vec<usize>)>,
    /// That of the tables which have `BY`.
    pub groups: Arc<Numbering>,
}

async fn binds(models: &mut Models<'_>, players: &[Vec<usize>], set: &[usize]) -> bool {
    models.binds(&|edit| set.iter().any(|&player| players[player].contains(&edit))).await
}

/// A smallest set with one player that binds, or as far as a short search finds one.
async fn needed_with(
    models: &mut Models<'_>,
    players: &[Vec<usize>],
    unbound: usize,
) -> Vec<usize> {
    let others: Vec<usize> = (0..players.len()).filter(|&other| other != unbound).collect();
    let singles = others.iter().map(|&other| vec![unbound, other]);
    let mut tried: Vec<Vec<usize>> = [vec![unbound]].into_iter().chain(singles).collect();
    for (at, &one) in others.iter().enumerate().filter(|_| others.len() <= MAX_FOR_PAIRS) {
        tried.extend(others[..at].iter().map(|&other| vec![unbound, one, other]));
    }
    for set in tried {
        if binds(models, players, &set).await {
            return set;
        }
    }
    // All of them bind, so those that can be done without are taken away, the readers before what they read.
    let (mut set, mut size) = (Vec::from_iter(0..players.len()), usize::MAX);
    while std::mem::replace(&mut size, set.len()) > set.len() {
        for &other in others.iter().rev() {
            let smaller: Vec<usize> =
                set.iter().copied().filter(|&player| player != other).collect();
            if smaller.len() < set.len() && binds(models, players, &smaller).await {
                set = smaller;
            }
        }
    }
    set
}

/// The edits of each player.
async fn joined(models: &mut Models<'_>, edits: BTreeSet<usize>) -> Vec<Vec<usize>> {
    let (mut players, mut at): (Vec<Vec<usize>>, _) =
        (edits.into_iter().map(|edit| vec![edit]).collect(), 0);
    while at < players.len() {
        let mut set = needed_with(models, &players, at).await;
        set.sort_unstable();
        for &other in set[1..].iter().rev() {
            let edits = players.remove(other);
            players[set[0]].extend(edits);
        }
        players[set[0]].sort_unstable();
        at = at + 1 - set[1..].iter().filter(|&&other| other <= at).count();
    }
    players
}

/// The name of a player, and what it is. An added or removed column mostly serves another edit, which is told first.
fn described(mut edits: Vec<&Edit>) -> (String, EditedPart) {
    edits.sort_by_key(|edit| edit.is_minor);
    let name = match &edits[..] {
        [first, second] if first.brief != second.brief => {
            format!("{} and {}", first.brief, second.brief)
        }
        [first, _, _, ..] => format!("{}, with {} more edits", first.brief, edits.len() - 1),
        _ => edits[0].summary.clone(),
    };
    let sql = [0, 1].map(|side| {
        edits
            .iter()
            .filter_map(|edit| edit.sql[side].clone())
            .reduce(|all, text| format!("{all}\n{text}"))
    });
    let path = &edits[0].path;
    (
        name,
        EditedPart {
            table: path.first().cloned(),
            cte: path.iter().skip(1).next_back().cloned(),
            sql,
        },
    )
}

impl Roster {
    pub async fn new(models: &mut Models<'_>, runtime: &Runtime) -> Outcome<Self> {
        for (version, is_new) in [("old", false), ("new", true)] {
            if let Err(failure) = models.world(&|_| is_new).await {
                let cause = failure.0.message();
                return fail(
                    failure.0.kind(),
                    format!("the {version} query cannot be taken apart into its edits: {cause}"),
                );
            }
        }
        let (pipeline, tables) = (Arc::clone(&models.pipeline), models.tables);
        let demand = pipeline.demand();
        let grouped: Vec<Endogenous> =
            tables.iter().filter(|table| table.players.grouped).cloned().collect();
        let groups = Arc::new(Numbering::new(runtime, &grouped, None).await?);
        let (names, parts, live, of_table) = Default::default();
        let mut roster = Self {
            names,
            parts,
            of_edit: vec![None; pipeline.edits.len()],
            live,
            of_table,
            groups,
        };
        for edits in joined(models, demand.reached).await {
            let player =
                roster.add(described(edits.iter().map(|&edit| &pipeline.edits[edit]).collect()));
            roster
                .live
                .extend(edits.iter().any(|edit| demand.live.contains(edit)).then_some(player));
            edits.into_iter().for_each(|edit| roster.of_edit[edit] = Some(player));
        }
        let whole = |table: &Endogenous| {
            (
                table.name.clone(),
                EditedPart { table: Some(table.name.clone()), cte: None, sql: [None, None] },
            )
        };
        let mut players = Vec::new();
        for table in tables {
            let is_changed = match &table.change {
                Some(change) => change.check(runtime, [false; 2]).await?,
                None => false,
            };
            players.push((is_changed && !table.players.grouped).then(|| roster.add(whole(table))));
        }
        for group in 0..roster.groups.group_count() as u32 {
            let Player::Group(name) = roster.groups.player(group) else {
                return fail(ErrorKind::Internal, "a table with BY has rows as players");
            };
            roster.names.push(name.into());
        }
        let groups = roster.parts.len()..roster.names.len();
        for (table, player) in tables.iter().zip(&players) {
            let of_table = if table.players.grouped {
                groups.clone().collect()
            } else {
                Vec::from_iter(*player)
            };
            roster.of_table.push((table.name.clone(), of_table));
        }
        roster.live.extend(players.into_iter().flatten().chain(groups));
        Ok(roster)
    }

    fn add(&mut self, (name, part): (String, EditedPart)) -> usize {
        self.names.push(name);
        self.parts.push(part);
        self.parts.len() - 1
    }

    /// As [`Pipeline::teams`].
    pub fn teams(&self, pipeline: &Pipeline) -> Option<Vec<Team>> {
        let of_table = |name: &str| {
            let tables =
                self.of_table.iter().filter(|table| table.0.to_lowercase() == name.to_lowercase());
            tables.flat_map(|table| table.1.clone()).collect()
        };
        let teams = pipeline.teams(
            &|edit| self.of_edit[edit].filter(|player| self.live.contains(player)),
            &of_table,
        )?;
        self.live
            .iter()
            .all(|player| teams.iter().any(|team| team.contains(player)))
            .then_some(teams)
    }
}
