//! Counts of lone players against a constant: `HAVING COUNT(*) >= k`, and ranks.
//!
//! The rows of a ranking see ever longer prefixes of the same voters, so one backward sum serves all.
//!
//! ```text
//! 9 if a is first,  5 if b is first,  4 if c is first
//!   =  9 × (a)  +  5 × (b, and fewer than 1 of a)  +  4 × (c, and fewer than 1 of a, b)
//! ```

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::counts::fewer_than;
use super::{ClosedForm, GenericClosedForm, Shares};
use crate::formula::Lists;
use crate::numbers::{Number, Real};
use crate::terms::{Games, Term};
use crate::{Node, Options};

/// What is counted: a sum's rows, or those of a series.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Roll {
    Sum(Term),
    Series(usize),
}

/// Rows that each need the same players and one voter of their own, or none.
#[derive(Debug)]
pub(super) struct Voters {
    /// Ascending.
    pub common: Vec<u32>,
    /// In the order of their rows.
    pub voters: Vec<u32>,
    /// For each number of rows, the voters among them.
    pub before: Vec<u32>,
    /// The voters, ascending, each with its place.
    places: Vec<(u32, u32)>,
}

impl Voters {
    pub fn of(games: &Games, conditions: impl Iterator<Item = Node> + Clone) -> Option<Self> {
        let mut common = games.team(conditions.clone().next()?)?.to_vec();
        for condition in conditions.clone() {
            if common.is_empty() {
                break;
            }
            let team = games.team(condition)?;
            common.retain(|player| team.contains(player));
        }
        let (mut voters, mut before) = (Vec::new(), vec![0]);
        for condition in conditions {
            let team = games.team(condition).filter(|team| team.len() <= common.len() + 1)?;
            voters.extend(team.into_iter().filter(|player| !common.contains(player)));
            before.push(voters.len() as u32);
        }
        let mut places: Vec<(u32, u32)> = voters.iter().copied().zip(0..).collect();
        places.sort_unstable();
        places.is_sorted_by(|a, b| a.0 < b.0).then_some(Self { common, voters, before, places })
    }

    /// Whether `player` is among the first `count` voters.
    pub fn is_among(&self, player: u32, count: usize) -> bool {
        self.voters.get(count) != Some(&player)
            && self
                .places
                .binary_search_by_key(&player, |place| place.0)
                .is_ok_and(|at| (self.places[at].1 as usize) < count)
    }
}

#[derive(Debug)]
pub(super) struct Ballot {
    pub voters: Arc<Voters>,
    claims: Vec<Claim>,
    /// Each claim's team.
    teams: Lists<u32>,
}

/// A weight that counts where a team is present, and fewer than `limit` of the first voters.
#[derive(Debug)]
struct Claim {
    voters: u32,
    limit: u32,
    weight: Number,
}

/// The ballots of a game, in the order in which they were met.
#[derive(Default)]
pub(super) struct Ballots {
    places: FxHashMap<Roll, Option<usize>>,
    all: Vec<Ballot>,
}

impl Ballots {
    /// The ballot of a roll, if its rows are lone voters.
    pub fn get(
        &mut self,
        roll: Roll,
        voters: impl FnOnce() -> Option<Voters>,
    ) -> Option<&mut Ballot> {
        let place = *self.places.entry(roll).or_insert_with(|| {
            self.all.push(Ballot {
                voters: voters()?.into(),
                claims: Vec::new(),
                teams: Lists::default(),
            });
            Some(self.all.len() - 1)
        });
        Some(&mut self.all[place?])
    }

    pub fn into_parts(self) -> impl Iterator<Item = Box<dyn ClosedForm>> {
        self.all
            .into_iter()
            .filter(|ballot| !ballot.claims.is_empty())
            .map(|ballot| Box::new(ballot) as _)
    }
}

impl Ballot {
    /// Adds `weight` where `team` is present, and fewer than `limit` of the first `rows` rows. The
    /// team must have the common players.
    pub fn claim(&mut self, team: &[u32], rows: usize, limit: usize, weight: Number) {
        let voters = self.voters.before[rows];
        let limit = limit.saturating_sub(rows - voters as usize).min(voters as usize + 1) as u32;
        self.claims.push(Claim { voters, limit, weight });
        self.teams.push(team.iter().copied());
    }
}

impl GenericClosedForm for Ballot {
    fn players(&self) -> usize {
        self.voters.voters.len()
    }

    fn values<R: Real>(&self, _: &Games, options: &Options) -> Shares<R> {
        let voters = &self.voters.voters;
        // What goes to all voters up to each.
        let (mut shares, mut up_to) = (Vec::new(), vec![R::zero(); voters.len() + 1]);
        for (claim, team) in
            self.claims.iter().zip(self.teams.iter()).take_while(|_| !options.is_interrupted())
        {
            let count = claim.voters as usize;
            // A member who is a voter too is present, and so takes up one of the limit.
            let votes = |&member: &u32| self.voters.is_among(member, count);
            let both = team.iter().filter(|member| votes(member)).count();
            let values = fewer_than::<R>(
                team.len(),
                count - both,
                (claim.limit as usize).saturating_sub(both),
                options.measure,
            );
            let [member, voter] = values.map(|value| value * claim.weight.to());
            shares.extend(team.iter().map(|&player| (player, member.clone())));
            shares.extend(
                team.iter()
                    .filter(|player| both > 0 && votes(player))
                    .map(|&player| (player, -voter.clone())),
            );
            up_to[count] = up_to[count].clone() + voter;
        }
        shares.extend(voters.iter().rev().copied().zip(R::running(up_to.into_iter().rev())));
        shares
    }
}
