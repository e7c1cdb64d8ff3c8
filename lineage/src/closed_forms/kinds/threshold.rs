//! A sum of whole units, or a rank, compared with constants.
//!
//! Between two of the constants the rest of the gate is a lineage, so the game is a sum of games
//! "this lineage holds, and the sum is below k". A count of lone players goes to `votes`, and any
//! other sum to `below`.
//!
//! ```text
//! a & 2 ≤ B < 5   →   (a & B < 5) - (a & B < 2)
//! ```

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::below::Below;
use super::votes::{Ballot, Roll, Voters};
use super::{Splitter, Weighted};
use crate::Node;
use crate::numbers::{Number, Operation};
use crate::terms::{Definition, Games, Tally, Term};

/// What a row of a part costs of the budget, since it takes hundreds of passes.
const ROW_COST: u64 = 200;

/// What the comparisons of a gate are about.
struct Subject {
    term: Term,
    roll: Roll,
    /// The number of its rows, and the units that it has without any.
    rows: usize,
    start: i128,
    /// For a count, the units of a row.
    step: Option<i128>,
    exponent: i16,
    tally: Option<Arc<Tally>>,
}

impl Subject {
    fn of(games: &Games, term: Term) -> Option<Self> {
        if let Definition::Tally(tally) = games.definition(term) {
            let (start, conditions, units) = tally.columns();
            let step = Some(units[0])
                .filter(|&first| first > 0 && units.iter().all(|&unit| unit == first));
            let (roll, rows, exponent) = (Roll::Sum(term), conditions.len(), tally.exponent);
            return Some(Self {
                term,
                roll,
                rows,
                start,
                step,
                exponent,
                tally: Some(Arc::clone(tally)),
            });
        }
        let (series, rows, _) = games.rank(term)?;
        let start = games.value(games.series[series].start)?.in_units(0)?;
        Some(Self {
            term,
            roll: Roll::Series(series),
            rows,
            start,
            step: Some(1),
            exponent: 0,
            tally: None,
        })
    }

    fn ballot<'a>(&self, splitter: &'a mut Splitter) -> Option<&'a mut Ballot> {
        let games = &*splitter.games;
        splitter.ballots.get(self.roll, || match (self.roll, &self.tally) {
            (Roll::Series(at), _) => {
                Voters::of(games, games.series[at].rows.iter().map(|row| row.0))
            }
            (_, tally) => {
                Voters::of(games, self.step.and(tally.as_ref())?.columns().1.iter().copied())
            }
        })
    }
}

pub(super) fn split(
    splitter: &mut Splitter,
    Weighted { term, gate, weight }: Weighted,
) -> Option<()> {
    let weight = weight.apply(Operation::Multiply, splitter.games.value(term)?);
    let (subject, limits) = limits(splitter.games, gate)?;
    // The lineages with the limits that they need, and with their signs.
    let mut pieces: Vec<(Node, Option<i128>, bool)> = Vec::new();
    for at in 0..=limits.len() {
        let (mut low, mut high) = (at.checked_sub(1).map(|at| limits[at]), limits.get(at).copied());
        let mut settle = |games: &mut Games, test: usize| {
            let limit = games.value(games.tests[test].right)?.in_units(subject.exponent.into())?;
            Some(Node::constant(high.is_some_and(|high| high <= limit)))
        };
        let mut lineage =
            splitter.games.without_tests(gate, &mut settle, &mut FxHashMap::default())?;
        if lineage != Node::FALSE {
            lineage = simplified(splitter, &subject, lineage, &mut low, &mut high);
            pieces.extend(
                [(lineage, high, false)]
                    .into_iter()
                    .chain(low.map(|low| (lineage, Some(low), true))),
            );
        }
    }

    let mut is_vote = |lineage: Node| {
        let team = splitter.games.team(lineage);
        team.zip(subject.ballot(splitter))
            .is_some_and(|(team, ballot)| ballot.voters.common.iter().all(|one| team.contains(one)))
    };
    let are_votes = pieces.iter().all(|piece| piece.1.is_none() || is_vote(piece.0));
    let tally =
        if are_votes { None } else { Some(integrated(splitter, &subject, &limits, &pieces)?) };
    for (lineage, limit, is_negated) in pieces {
        let weight = if is_negated { weight.negated() } else { weight.clone() };
        match (limit, &tally) {
            (None, _) => splitter.add_lineage(lineage, weight),
            (Some(limit), Some(tally)) => {
                splitter.add_part(Below { lineage, tally: Arc::clone(tally), limit }, &weight)
            }
            (Some(limit), None) => {
                let (team, step) = (splitter.games.team(lineage)?, subject.step?);
                let limit = ((limit - subject.start + step - 1) / step).clamp(0, u32::MAX.into());
                subject.ballot(splitter)?.claim(&team, subject.rows, limit as usize, weight);
                splitter.solved += 1;
            }
        }
    }
    Some(())
}

/// The one term that a gate compares, and the units that it compares it with, ascending.
fn limits(games: &Games, gate: Node) -> Option<(Subject, Vec<i128>)> {
    let (mut pending, mut tests, mut room) = (vec![gate], Vec::new(), 1000usize);
    while let Some(node) = pending.pop() {
        room = room.checked_sub(1)?;
        if node.is_variable() {
            tests.push(games.tests[node.index() - games.players as usize]);
        } else {
            let inputs = &games.formula.gates[node.index()];
            pending.extend(inputs.iter().filter(|&&input| games.has_test(input)).take(room + 1));
        }
    }
    let subject = Subject::of(games, tests.first()?.left)?;
    let limit = |test: &crate::terms::Test| {
        let units = games.value(test.right)?.in_units(subject.exponent.into())?;
        (test.left == subject.term && test.is.is_lt() && units.unsigned_abs() < 1 << 120)
            .then_some(units)
    };
    let mut limits: Vec<i128> = tests.iter().map(limit).collect::<Option<_>>()?;
    limits.sort_unstable();
    limits.dedup();
    Some((subject, limits))
}

/// Where a sum of positive rows is above its start, some row is present. Then `lineage` need not say
/// what follows from that, and may say what all rows need. That some row is absent is a limit too.
fn simplified(
    splitter: &mut Splitter,
    subject: &Subject,
    lineage: Node,
    low: &mut Option<i128>,
    high: &mut Option<i128>,
) -> Node {
    let Some((_, conditions, units)) = subject.tally.as_deref().map(Tally::columns) else {
        return lineage;
    };
    let Some(&least) = units.iter().min().filter(|&&least| least > 0) else { return lineage };
    let mut parts = splitter.games.conjuncts(lineage);
    if low.is_none()
        && splitter.games.end(subject.term, false).is_some_and(|any| parts.contains(&any))
    {
        *low = Some(subject.start + least);
    }
    if low.is_none_or(|low| low <= subject.start) {
        return lineage;
    }
    let all = splitter.games.end(subject.term, true);
    if let Some(at) = parts.iter().position(|&part| Some(!part) == all) {
        let total = subject.start + units.iter().sum::<i128>();
        *high = Some(high.map_or(total, |high| high.min(total)).max(low.unwrap_or(total)));
        parts.remove(at);
    }
    parts.retain(|part| !splitter.games.follows(*part, &[conditions]));
    parts.extend(
        subject
            .ballot(splitter)
            .iter()
            .flat_map(|ballot| &ballot.voters.common)
            .map(|&player| Node::variable(player)),
    );
    splitter.games.and(parts)
}

/// The subject as a tally, if its distribution is the best way to these pieces.
fn integrated(
    splitter: &mut Splitter,
    subject: &Subject,
    limits: &[i128],
    pieces: &[(Node, Option<i128>, bool)],
) -> Option<Arc<Tally>> {
    let cost = ROW_COST * (subject.rows * pieces.len()) as u64;
    // The first of a ranking is a plain lineage. And one part is always tried.
    if subject.tally.is_none() && limits == [subject.start + 1]
        || cost > splitter.budget && !splitter.parts.is_empty()
    {
        return None;
    }
    let tally = match (subject.roll, &subject.tally) {
        (Roll::Series(at), _) => {
            let rows = splitter.games.series[at].rows[..subject.rows]
                .iter()
                .map(|row| (row.0, Number::decimal(1, 0)));
            let rows: Vec<_> =
                rows.chain([(Node::TRUE, Number::decimal(subject.start, 0))]).collect();
            let sum = splitter.games.sum_of_numbers(rows);
            Subject::of(splitter.games, sum).filter(|counted| counted.exponent == 0)?.tally?
        }
        (_, tally) => tally.clone()?,
    };
    let conditions: Vec<Node> =
        tally.conditions.iter().copied().chain(pieces.iter().map(|piece| piece.0)).collect();
    if conditions.iter().any(|&condition| splitter.games.has_test(condition))
        || !splitter.integrates(&conditions)
    {
        return None;
    }
    splitter.budget = splitter.budget.saturating_sub(cost);
    Some(tally)
}
