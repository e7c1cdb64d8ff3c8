//! A window function at one row of its partition.
//!
//! Where the order is that of plain columns, ranks, running sums and neighbours are series, each made
//! once for all rows. Any other frame is a list of members for each row that asks: a range of the rows,
//! or where the keys are aggregates, all rows under the condition that they are in the frame.

use std::ops::Range;

use rayon::prelude::*;
use shapql_lineage::Node;
use shapql_lineage::game::{Fold, Games, Operation, Term};
use shapql_planner::{Aggregate, Frame, Function};

use super::{Builder, LoadedRelation, Order, Place};
use crate::columns::MISSING;
use crate::error::Outcome;
use crate::fallback::Fallback;
use crate::routes::relations::aggregates;
use crate::routes::relations::aggregates::Member;
use crate::routes::relations::datum::{Amount, Datum};

/// The members of all frames that are listed row by row.
pub(super) const MAX_PAIRS: usize = 20_000_000;

pub(super) struct Partition {
    /// In the order of plain keys. For a rank they count where they are present.
    members: Vec<Member>,
    /// For each row, the rows that have its plain keys.
    peers: Vec<Range<u32>>,
    /// For each row, its keys if they are not plain.
    keys: Vec<Vec<Amount>>,
    /// For each place of a frame of places, the member that each row has there.
    neighbours: Vec<Vec<Member>>,
    results: Vec<Option<Amount>>,
}

impl LoadedRelation {
    /// The result for the row with this number, which means something only where that row is present.
    pub(super) fn window(
        &mut self,
        builder: &mut Builder,
        code: u32,
        number: u32,
    ) -> Outcome<Amount> {
        let Some(mut order) = self.order.take_if(|_| code != MISSING && number != MISSING) else {
            return Ok(Datum::NULL.amount(&mut builder.games));
        };
        let mut partition = match order.partitions[code as usize].take() {
            Some(known) => known,
            None => self.partition(builder, &mut order, code)?,
        };
        let at = order.places[number as usize] as usize;
        let result = match partition.results[at] {
            Some(known) => known,
            None => partition.listed(builder, &order, self.aggregates.first().copied(), at)?,
        };
        partition.results[at] = Some(result);
        order.partitions[code as usize] = Some(partition);
        self.order = Some(order);
        Ok(result)
    }

    fn partition(
        &mut self,
        builder: &mut Builder,
        order: &mut Order,
        code: u32,
    ) -> Outcome<Partition> {
        let mut rows = self.in_order(code);
        let number = |&(branch, row): &Place| self.branches[branch as usize].first + row as usize;
        let key = |place: &Place| order.keys.as_ref().map(|keys| keys.row(number(place)));
        // The first bytes are sorted along with the rows, which spares most looks at the others.
        let start = |place: &Place| {
            let (mut first, bytes) =
                ([0; 24], key(place).map_or(&[][..], |key_bytes| key_bytes.data()));
            first.iter_mut().zip(bytes).for_each(|(first, byte)| *first = *byte);
            let words = first.as_chunks().0;
            ([0, 1, 2].map(|at| u64::from_be_bytes(words[at])), *place)
        };
        let mut sorted: Vec<([u64; 3], Place)> =
            rows.par_iter().with_min_len(4096).map(start).collect();
        sorted.par_sort_by(|a, b| a.0.cmp(&b.0).then_with(|| key(&a.1).cmp(&key(&b.1))));
        rows.iter_mut().zip(&sorted).for_each(|(row, entry)| *row = entry.1);
        let mut peers = Vec::with_capacity(rows.len());
        for alike in sorted.chunk_by(|a, b| a.0 == b.0 && key(&a.1) == key(&b.1)) {
            let start = peers.len() as u32;
            peers.resize(peers.len() + alike.len(), start..start + alike.len() as u32);
        }
        (0..).zip(&rows).for_each(|(at, place)| order.places[number(place)] = at);

        let (mut presences, mut members, mut keys) = (Vec::new(), Vec::new(), Vec::new());
        for (branch, row) in rows {
            let (branch, row) = (&mut self.branches[branch as usize], row as usize);
            let presence = branch.presence(builder, row)?;
            presences.push(presence);
            members.push(match self.aggregates.is_empty() {
                true => Member::new(&mut builder.games, presence, Amount::of(Term::ONE)),
                false => branch.member(builder, 0, row, presence)?,
            });
            if !branch.order.is_empty() {
                let key = |term| {
                    let key = branch.scope.evaluate(builder, term, row)?.amount(&mut builder.games);
                    // A key is read only where its row is present, and a group's sum is then known.
                    let is_known = builder.games.and([presence, key.known]) == presence;
                    Ok(if is_known { Amount::of(key.term) } else { key })
                };
                keys.push(branch.order.iter().map(key).collect::<Outcome<_>>()?);
            }
        }
        let mut partition = Partition {
            results: vec![None; members.len()],
            members,
            peers,
            keys,
            neighbours: Vec::new(),
        };
        if partition.keys.is_empty() {
            partition.run(
                &mut builder.games,
                &presences,
                order.window.frame,
                self.aggregates.first().copied(),
            );
        } else if order.window.frame == Frame::DenseRank {
            builder.take_room(10 * presences.len() * presences.len())?;
            partition.count_ties_once(&mut builder.games, &order.window.order);
        }
        Ok(partition)
    }
}

impl Partition {
    /// Of present rows whose keys are equal, only the first then counts.
    fn count_ties_once(&mut self, games: &mut Games, order: &[(bool, bool)]) {
        for at in (1..self.members.len()).rev() {
            let is_tie = |(earlier, keys): (&Member, &Vec<Amount>)| {
                let [_, ties, _] = compared(games, keys, &self.keys[at], order);
                games.and([earlier.counts, ties])
            };
            let ties: Vec<Node> = self.members[..at].iter().zip(&self.keys).map(is_tie).collect();
            let has_tie = games.or(ties);
            self.members[at].counts = games.and([self.members[at].counts, !has_tie]);
        }
    }

    /// Makes the series that the frame allows.
    fn run(
        &mut self,
        games: &mut Games,
        presences: &[Node],
        frame: Frame,
        aggregate: Option<Aggregate>,
    ) {
        let peers = &self.peers;
        let is_peer = |at: usize| peers[at].start as usize != at;
        let ones = |conditions: &[Node]| {
            conditions.iter().map(|&condition| (condition, Term::ONE)).collect()
        };
        let results: Vec<Amount> = match (frame, aggregate) {
            (Frame::Rank, _) => games
                .running(Fold::Sum, Term::ONE, ones(presences), is_peer)
                .into_iter()
                .map(Amount::of)
                .collect(),
            (Frame::DenseRank, _) => {
                let groups = || {
                    peers
                        .chunk_by(|a, b| a == b)
                        .map(|group| group[0].start as usize..group[0].end as usize)
                };
                let any: Vec<Node> =
                    groups().map(|group| games.or(presences[group].iter().copied())).collect();
                let ranks = games.running(Fold::Sum, Term::ONE, ones(&any), |_| false);
                groups()
                    .zip(ranks)
                    .flat_map(|(group, rank)| group.map(move |_| Amount::of(rank)))
                    .collect()
            }
            (Frame::Places(first, last), _) => {
                let mut sides = [self.members.clone(), self.members.clone()];
                self.neighbours.extend((first..=last).contains(&0).then(|| self.members.clone()));
                for distance in 1..=last.max(-first) {
                    for (side, place) in sides
                        .iter_mut()
                        .zip([-distance, distance])
                        .filter(|side| (first.min(0)..=last.max(0)).contains(&side.1))
                    {
                        *side = shifted(games, presences, side, place > 0);
                        self.neighbours
                            .extend((first..=last).contains(&place).then(|| side.clone()));
                    }
                }
                return;
            }
            (
                Frame::Sides([true, with_peers, false]),
                Some(Aggregate { function, distinct: false }),
            ) if matches!(function, Function::Count | Function::Sum | Function::Average) => {
                let mut sums = |term: fn(&Member) -> Term| -> Vec<Term> {
                    // A row's result must hold wherever it is present, whether it counts or not.
                    let row = |(member, &presence): (&Member, &Node)| {
                        (
                            presence,
                            if member.counts == presence {
                                term(member)
                            } else {
                                games.choice(member.counts, term(member), Term::ZERO)
                            },
                        )
                    };
                    let rows: Vec<_> = self.members.iter().zip(presences).map(row).collect();
                    let mut sums = games.running(Fold::Sum, Term::ZERO, rows.clone(), is_peer);
                    for group in peers
                        .chunk_by(|a, b| a == b)
                        .filter(|_| with_peers)
                        .map(|group| group[0].start as usize..group[0].end as usize)
                    {
                        let part = if group.len() == 1 {
                            rows[group.start].1
                        } else {
                            games.sum(rows[group.clone()].iter().copied())
                        };
                        sums[group]
                            .iter_mut()
                            .for_each(|sum| *sum = games.binary(Operation::Add, *sum, part));
                    }
                    sums
                };
                let (counts, totals) = (sums(|_| Term::ONE), sums(|member| member.first));
                let result = |(at, (count, total)): (usize, _)| {
                    let is_known = function == Function::Count
                        || with_peers && self.members[at].counts == presences[at];
                    let known = if is_known { Node::TRUE } else { games.less(Term::ZERO, count) };
                    let term = match function {
                        Function::Count => count,
                        Function::Sum => total,
                        _ => games.binary(Operation::Divide, total, count),
                    };
                    Amount { known, term }
                };
                counts.into_iter().zip(totals).enumerate().map(result).collect()
            }
            _ => return,
        };
        *self = Self {
            results: results.into_iter().map(Some).collect(),
            members: Vec::new(),
            peers: Vec::new(),
            keys: Vec::new(),
            neighbours: Vec::new(),
        };
    }

    /// The result at one row, from the members of its frame.
    fn listed(
        &self,
        builder: &mut Builder,
        order: &Order,
        aggregate: Option<Aggregate>,
        at: usize,
    ) -> Outcome<Amount> {
        let games = &mut builder.games;
        let sides =
            if let Frame::Sides(sides) = order.window.frame { sides } else { [true, false, false] };
        let members: Vec<Member> = if let Frame::Places(..) = order.window.frame {
            self.neighbours.iter().map(|neighbours| neighbours[at]).collect()
        } else if self.keys.is_empty() {
            let Range { start, end } = self.peers[at];
            let ranges =
                [0..start as usize, start as usize..end as usize, end as usize..self.members.len()];
            ranges
                .into_iter()
                .zip(sides)
                .filter(|range| range.1)
                .flat_map(|range| &self.members[range.0])
                .copied()
                .collect()
        } else {
            let member = |(member, keys): (&Member, &Vec<Amount>)| {
                let cases = compared(games, keys, &self.keys[at], &order.window.order)
                    .into_iter()
                    .zip(sides);
                let is_within = games.or(cases.filter(|case| case.1).map(|case| case.0));
                Member { counts: games.and([member.counts, is_within]), ..*member }
            };
            self.members.iter().zip(&self.keys).map(member).collect()
        };
        // Under DISTINCT, each neighbour is compared with each other.
        let is_paired =
            aggregate.is_some_and(|aggregate| aggregate.distinct) && !self.neighbours.is_empty();
        let pairs = if is_paired { members.len() * members.len() } else { members.len() };
        let cost = pairs.saturating_sub(8) * if self.keys.is_empty() { 1 } else { 10 };
        builder.take_room(cost)?;
        let games = &mut builder.games;
        Ok(match aggregate {
            Some(aggregate) => aggregates::of(games, aggregate, members),
            None => Amount::of(
                games.sum(
                    members
                        .iter()
                        .map(|member| member.counts)
                        .chain([Node::TRUE])
                        .map(|condition| (condition, Term::ONE)),
                ),
            ),
        })
    }
}

impl Builder {
    fn take_room(&mut self, pairs: usize) -> Outcome<()> {
        let Some(room) = self.room.checked_sub(pairs) else {
            return Fallback::Rerun("a window with so many rows in its frames".into()).fail();
        };
        self.room = room;
        Ok(())
    }
}

/// For each row, the member of the present row before it, or with `is_ahead` after it.
fn shifted(
    games: &mut Games,
    presences: &[Node],
    members: &[Member],
    is_ahead: bool,
) -> Vec<Member> {
    let mut last = |term: &dyn Fn(&mut Games, &Member, Node) -> Term| {
        let mut rows: Vec<_> = presences
            .iter()
            .zip(members)
            .map(|(&presence, member)| (presence, term(games, member, presence)))
            .collect();
        if is_ahead {
            rows.reverse();
        }
        let mut terms = games.running(Fold::Last, Term::ZERO, rows, |_| false);
        if is_ahead {
            terms.reverse();
        }
        terms
    };
    let flags = last(&|games, member, presence| {
        if member.counts == presence {
            Term::ONE
        } else {
            games.choice(member.counts, Term::ONE, Term::ZERO)
        }
    });
    let firsts = last(&|_, member, _| member.first);

    let member = |(flag, first)| Member {
        counts: games.less(Term::ZERO, flag),
        first,
        second: Amount::of(first),
    };
    flags.into_iter().zip(firsts).map(member).collect()
}

/// Whether the keys `a` come before `b`, tie with them, or come after.
fn compared(games: &mut Games, a: &[Amount], b: &[Amount], order: &[(bool, bool)]) -> [Node; 3] {
    let mut result = [Node::FALSE; 2];
    for ((a, b), &(descends, nulls_first)) in a.iter().zip(b).zip(order).rev() {
        let mut is_before = |a: &Amount, b: &Amount| {
            let is_less =
                if descends { games.less(b.term, a.term) } else { games.less(a.term, b.term) };
            let cases = [
                games.and([a.known, b.known, is_less]),
                games.and(if nulls_first { [!a.known, b.known] } else { [a.known, !b.known] }),
            ];
            games.or(cases)
        };
        let orders = [is_before(a, b), is_before(b, a)];
        result = [0, 1].map(|side| {
            // To be before is not to be after.
            if result[side] == Node::TRUE {
                return !orders[1 - side];
            }
            let later = games.and([!orders[1 - side], result[side]]);
            games.or([orders[side], later])
        });
    }
    [result[0], games.and([!result[0], !result[1]]), result[1]]
}
