//! The sets of players on which a query must run, so that each answer meets every set of its own players.
//!
//! Each player has a bit in the number of a run, and is present where that is set. Players who share no
//! answer may share a bit:
//!
//! ```text
//! three groups of 8 rows   →   2⁸ runs, in place of 2²⁴
//! ```

use rustc_hash::FxHashSet;
use shapql_planner::JoinedRows;

use crate::columns::{Dictionary, Groups, MISSING};
use crate::error::Outcome;
use crate::players::{NOBODY, literal};
use crate::solve::{Answers, RouteContext};

pub(super) struct Sets {
    /// The number of bits, and the bit of each player. Players are given by their places among all.
    pub width: usize,
    bits: Vec<usize>,
    /// The players of each team, ascending, and the team of each game, unless all games have the first.
    teams: Vec<Vec<u32>>,
    team_of_game: Option<Vec<u32>>,
}

impl Sets {
    /// Those in which every game has all of so many players.
    pub fn all(players: usize) -> Self {
        Self {
            width: players,
            bits: (0..players).collect(),
            teams: vec![(0..players as u32).collect()],
            team_of_game: None,
        }
    }

    /// Those in which each game has the players of its group, if they need at most `limit` bits.
    pub async fn by_group(
        context: &RouteContext<'_>,
        (rows, places): &(JoinedRows, Vec<usize>),
        answers: &Answers,
        players: &[u32],
        limit: usize,
    ) -> Outcome<Option<Self>> {
        let (groups, team_of_game) =
            Dictionary::new(&Vec::from_iter(places.iter().map(|&at| answers.keys[at].clone())))?;
        let joined = context.runtime.rows(&rows.plan).await?;
        let (keys, columns) = joined.columns().split_at(places.len());
        let (codes, mut members) = (groups.find(keys)?, FxHashSet::default());
        for (&table, column) in rows.tables.iter().zip(columns) {
            for (&team, player) in codes.iter().zip(context.numbering.variables(table, column)?) {
                if let (true, Ok(place)) = (
                    team != MISSING && player != NOBODY,
                    players.binary_search(&literal::variable(player)),
                ) {
                    members.insert((place as u32, team));
                }
            }
        }
        let teams_of = Groups::new(players.len(), members.iter().copied());
        // Each player takes the lowest bit that is free in all its teams.
        let (mut teams, mut taken, mut bits) =
            (vec![Vec::new(); groups.len()], vec![0u64; groups.len()], Vec::new());
        for player in 0..players.len() as u32 {
            let bit = teams_of
                .get(player)
                .iter()
                .fold(0, |all, &team| all | taken[team as usize])
                .trailing_ones() as usize;
            if bit >= limit {
                return Ok(None);
            }
            for &team in teams_of.get(player) {
                taken[team as usize] |= 1 << bit;
                teams[team as usize].push(player);
            }
            bits.push(bit);
        }
        let width = bits.iter().max().map_or(0, |last| last + 1);
        Ok(Some(Self { width, bits, teams, team_of_game: Some(team_of_game) }))
    }

    pub fn has(&self, run: usize, player: usize) -> bool {
        run >> self.bits[player] & 1 == 1
    }

    pub fn players(&self, game: usize) -> &[u32] {
        &self.teams[self.team_of_game.as_ref().map_or(0, |teams| teams[game] as usize)]
    }

    /// For each set of a game's players, a run that has it.
    pub fn runs(&self, game: usize) -> Vec<usize> {
        let with = |runs: Vec<usize>, &player: &u32| {
            [runs.clone(), runs.iter().map(|run| run | 1 << self.bits[player as usize]).collect()]
                .concat()
        };
        self.players(game).iter().fold(vec![0], with)
    }
}
