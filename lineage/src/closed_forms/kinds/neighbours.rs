//! Any function of a row and of the last present row before it, as with `LAG`, among lone players.
//!
//! The term is worked out for each row that could be that neighbour. Going back from the nearest,
//! each change in its value counts where none of the rows passed so far is present.
//!
//! ```text
//! f(LAG) at c, after a and b   =   f(b) × (c)  +  (f(a) - f(b)) × (c, not b)  +  (f(none) - f(a)) × (c, not b, not a)
//! ```

use std::sync::Arc;

use super::counts::fewer_than;
use super::votes::{Roll, Voters};
use super::{GenericClosedForm, Shares, Splitter, Weighted};
use crate::formula::deeper;
use crate::numbers::{Number, Operation, Real};
use crate::terms::{Definition, Fold, Games, Term};
use crate::{Node, Options};

/// A term with more parts than this is left alone.
const MAX_PARTS: usize = 200;

#[derive(Debug)]
struct Neighbours {
    term: Term,
    gate: Node,
    /// The players that the gate needs, ascending.
    team: Vec<u32>,
    voters: Arc<Voters>,
    /// A series that it reads, and the number of rows before its own.
    place: (u32, u32),
}

/// A term's value where a team is present, given the neighbour.
struct Reading<'a> {
    games: &'a Games,
    team: &'a [u32],
    neighbour: Option<usize>,
    place: Option<(u32, u32)>,
    room: usize,
}

impl Reading<'_> {
    /// Both sides of a choice are read, so that whether this succeeds does not depend on the neighbour.
    fn number(&mut self, term: Term) -> Option<Number> {
        self.room = self.room.checked_sub(1)?;
        deeper(|| match *self.games.definition(term) {
            Definition::Constant(ref value) => Some(value.clone()),
            Definition::Choice(condition, a, b) => {
                let (holds, a, b) = (self.holds(condition)?, self.number(a)?, self.number(b)?);
                Some(if holds { a } else { b })
            }
            Definition::Binary(operation, a, b) => {
                Some(self.number(a)?.apply(operation, &self.number(b)?))
            }
            Definition::Round(rounding, a) => Some(self.number(a)?.round(rounding)),
            Definition::Running(at, row) => {
                let series = &self.games.series[at as usize];
                let (first, cut) = *self.place.get_or_insert((at, series.cuts[row as usize]));
                let is_alike = self.games.series[first as usize].order == series.order
                    && cut == series.cuts[row as usize];
                let term = self
                    .neighbour
                    .filter(|_| is_alike)
                    .map_or(series.start, |row| series.rows[row].1);
                self.games
                    .value(term)
                    .filter(|_| is_alike && series.is_constant && series.fold == Fold::Last)
                    .cloned()
            }
            _ => None,
        })
    }

    fn holds(&mut self, condition: Node) -> Option<bool> {
        self.room = self.room.checked_sub(1)?;
        let (games, node) = (self.games, condition.positive());
        let truth = if let Some(player) = games.player(node) {
            self.team.contains(&player).then_some(true)?
        } else if node.is_variable() {
            let test = games.tests[node.index() - games.players as usize];
            self.number(test.left)?.cmp(&self.number(test.right)?) == test.is
        } else {
            games.formula.gates[node.index()]
                .iter()
                .try_fold(true, |all, &input| Some(self.holds(input)? && all))?
        };
        Some(truth != condition.is_negated())
    }

    fn worth(&mut self, term: Term, gate: Node) -> Option<Number> {
        let (holds, number) = (self.holds(gate)?, self.number(term)?);
        Some(if holds { number } else { Number::decimal(0, 0) })
    }
}

pub(super) fn split(
    splitter: &mut Splitter,
    Weighted { term, gate, weight }: Weighted,
) -> Option<()> {
    let games = &*splitter.games;
    let team: Vec<u32> =
        games.conjuncts(gate).into_iter().filter_map(|part| games.player(part)).collect();
    let mut reading = Reading { games, team: &team, neighbour: None, place: None, room: MAX_PARTS };
    reading.worth(term, gate)?;
    let place @ (series, cut) = reading.place?;
    let series = &games.series[series as usize];
    let voters = || Voters::of(games, series.rows.iter().map(|row| row.0));
    let voters = Arc::clone(&splitter.ballots.get(Roll::Series(series.order), voters)?.voters);
    let count = voters.before[cut as usize] as usize;
    if !voters.common.iter().all(|player| team.contains(player))
        || team.iter().any(|&player| voters.is_among(player, count))
    {
        return None;
    }
    splitter.pay(count.saturating_sub(64) as u64 / 4)?;
    splitter.add_part(Neighbours { term, gate, team, voters, place }, weight);
    Some(())
}

impl GenericClosedForm for Neighbours {
    fn players(&self) -> usize {
        self.voters.voters.len()
    }

    fn values<R: Real>(&self, games: &Games, options: &Options) -> Shares<R> {
        let (before, cut) = (&self.voters.before, self.place.1 as usize);
        let (mut of_member, mut of_voters, mut last) =
            (Vec::new(), Vec::new(), Number::decimal(0, 0));
        for neighbour in (0..cut).rev().map(Some).chain([None]) {
            let mut reading = Reading {
                games,
                team: &self.team,
                neighbour,
                place: Some(self.place),
                room: MAX_PARTS,
            };
            let worth = reading.worth(self.term, self.gate).expect("it was read before");
            let change = worth
                .apply(Operation::Subtract, &std::mem::replace(&mut last, worth.clone()))
                .to::<R>();
            let [member, voter] =
                fewer_than::<R>(self.team.len(), of_voters.len(), 1, options.measure);
            of_member.push(member * change.clone());
            of_voters.push(voter * change);
            // Nothing is seen beyond a row that is always there.
            if neighbour.is_some_and(|row| before[row] == before[row + 1]) {
                break;
            }
        }
        let passed =
            &self.voters.voters[before[cut] as usize + 1 - of_voters.len()..before[cut] as usize];
        let member = R::total(of_member);
        let members = self.team.iter().map(|&player| (player, member.clone()));
        members.chain(passed.iter().copied().zip(R::running(of_voters.into_iter().rev()))).collect()
    }
}
