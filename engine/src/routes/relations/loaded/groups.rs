//! The aggregates of the rows that share a key.

use std::cmp::Ordering;

use rayon::prelude::*;
use shapql_lineage::Node;
use shapql_lineage::game::Number;
use shapql_planner::{Aggregate, Function, Term};

use super::{Branch, Builder, LoadedRelation, Place};
use crate::ErrorKind;
use crate::columns::MISSING;
use crate::error::{Outcome, fail};
use crate::fallback::Fallback;
use crate::routes::relations::aggregates;
use crate::routes::relations::aggregates::Member;
use crate::routes::relations::datum::Amount;

impl Branch {
    pub(super) fn presence(&mut self, builder: &mut Builder, row: usize) -> Outcome<Node> {
        builder.check_interrupt()?;
        if let ([only], []) = (&self.players[..], &self.conditions[..]) {
            return Ok(builder.present(only.1[row]));
        }
        let mut needs: smallvec::SmallVec<[Node; 8]> =
            self.players.iter().map(|player| builder.present(player.1[row])).collect();
        for condition in &self.conditions {
            match self.scope.holds(builder, condition, row)? {
                Node::FALSE => return Ok(Node::FALSE),
                holds => needs.push(holds),
            }
        }
        Ok(builder.games.and(needs))
    }

    /// A row that has this presence, as the `at`th aggregate sees it.
    pub(super) fn member(
        &mut self,
        builder: &mut Builder,
        at: usize,
        row: usize,
        presence: Node,
    ) -> Outcome<Member> {
        builder.check_interrupt()?;
        let (arguments, filter) = &self.arguments[at];
        let passes = self.scope.holds(builder, filter, row)?;
        if passes == Node::FALSE {
            return Ok(Member::ABSENT);
        }
        let first = self.scope.evaluate(builder, &arguments[0], row)?.amount(&mut builder.games);
        let second = match arguments.get(1) {
            Some(argument) => {
                self.scope.evaluate(builder, argument, row)?.amount(&mut builder.games)
            }
            None => first,
        };
        let counts = builder.games.and([presence, passes, first.known]);
        Ok(Member { counts, first: first.term, second })
    }
}

impl LoadedRelation {
    pub(super) fn exists(&mut self, builder: &mut Builder, code: u32) -> Outcome<Node> {
        if code == MISSING { Ok(Node::FALSE) } else { Ok(self.group(builder, code)?.0) }
    }

    pub fn aggregate(&mut self, builder: &mut Builder, code: u32, at: usize) -> Outcome<Amount> {
        if code == MISSING {
            return Ok(aggregates::of(&mut builder.games, self.aggregates[at], Vec::new()));
        }
        Ok(self.group(builder, code)?.1[at])
    }

    fn group(&mut self, builder: &mut Builder, code: u32) -> Outcome<&(Node, Vec<Amount>)> {
        let group = match self.built[code as usize].take() {
            Some(group) => group,
            None => self.build(builder, code)?,
        };
        Ok(self.built[code as usize].insert(group))
    }

    /// The rows of a key, by their players and then by their values. They come in the order of a race between
    /// threads, which must not show in a last digit, nor in the sets that are sampled.
    pub(super) fn in_order(&self, code: u32) -> Vec<Place> {
        let players = |(branch, row): Place| {
            self.branches[branch as usize].players.iter().map(move |player| player.1[row as usize])
        };
        let by_values = |(branch, a): Place, (_, b): Place| {
            let columns = self.branches[branch as usize].tie_breakers.iter();
            let mut orders = columns.map(|compare| compare(a as usize, b as usize));
            orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
        };
        let mut rows: Vec<(u32, Place)> = self
            .rows
            .get(code)
            .iter()
            .map(|&place| (players(place).next().unwrap_or(0), place))
            .collect();
        rows.par_sort_by(|a, b| {
            (a.1.0, a.0)
                .cmp(&(b.1.0, b.0))
                .then_with(|| players(a.1).skip(1).cmp(players(b.1).skip(1)))
                .then_with(|| by_values(a.1, b.1))
        });
        rows.into_iter().map(|row| row.1).collect()
    }

    fn build(&mut self, builder: &mut Builder, code: u32) -> Outcome<(Node, Vec<Amount>)> {
        let mut rows = Vec::with_capacity(self.rows.get(code).len());
        // Sums of lone players are exact, and make nothing that would remember an order.
        let is_lone = |branch: &Branch| branch.players.len() == 1 && branch.conditions.is_empty();
        let is_free = self.branches.iter().all(is_lone)
            && (0..self.aggregates.len()).all(|at| self.is_plain_sum(at));
        for (branch, row) in
            if is_free { self.rows.get(code).to_vec() } else { self.in_order(code) }
        {
            let presence = self.branches[branch as usize].presence(builder, row as usize)?;
            rows.extend((presence != Node::FALSE).then_some((presence, (branch, row))));
        }
        let (exists, mut values) = (builder.games.or(rows.iter().map(|row| row.0)), Vec::new());
        for (at, &aggregate) in self.aggregates.iter().enumerate() {
            if self.is_plain_sum(at) {
                values.push(self.plain_sum(builder, at, &rows, exists)?);
                continue;
            }
            let member = |&(presence, (branch, row)): &(Node, Place)| {
                self.branches[branch as usize].member(builder, at, row as usize, presence)
            };
            let mut members = rows.iter().map(member).collect::<Outcome<Vec<_>>>()?;
            if aggregate.function == Function::Only && members.len() > 1 {
                // A row counts as another even if its value is NULL.
                let whole = members.iter().zip(&rows).map(|(member, row)| (row.0, member.second));
                let kept = builder.exclusive(whole.collect(), aggregate.distinct)?.into_iter();
                members = kept
                    .map(|(present, value)| Member::new(&mut builder.games, present, value))
                    .collect();
            }
            values.push(aggregates::of(&mut builder.games, aggregate, members));
        }
        Ok((exists, values))
    }

    fn is_plain_sum(&self, at: usize) -> bool {
        let Aggregate { function, distinct } = self.aggregates[at];
        let is_plain = |branch: &Branch| {
            branch.scope.is_plain(&branch.arguments[at].0[0], &branch.arguments[at].1)
        };
        matches!(function, Function::Count | Function::Sum | Function::Average)
            && !distinct
            && self.branches.iter().all(is_plain)
    }

    /// A sum, count or average of a column, without a term for each of its numbers.
    fn plain_sum(
        &self,
        builder: &mut Builder,
        at: usize,
        rows: &[(Node, Place)],
        exists: Node,
    ) -> Outcome<Amount> {
        let (Aggregate { function, .. }, mut counted, mut failure) =
            (self.aggregates[at], Vec::with_capacity(rows.len()), None);
        let number = |&(presence, (branch, row)): &(Node, Place)| {
            let (source, row) = (&self.branches[branch as usize], row as usize);
            let number = match &source.arguments[at] {
                (_, filter) if !source.scope.passes(filter, row) => None,
                (arguments, _) if let Term::Column(column) = arguments[0] => source.scope.columns
                    [column]
                    .get(row, &[])
                    .map_err(|error| failure = Some(error))
                    .ok()?,
                _ => Some(Number::decimal(1, 0)),
            }?;
            counted.push(presence);
            Some((presence, number))
        };
        let games = &mut builder.games;
        let sum = games.sum_of_numbers(rows.iter().filter_map(number));
        failure.map_or(Ok(()), Err)?;
        let known = match function {
            Function::Count => Node::TRUE,
            _ if counted.len() == rows.len() => exists,
            _ => games.or(counted.iter().copied()),
        };
        let term =
            if function == Function::Average { aggregates::mean(games, sum, counted) } else { sum };
        Ok(Amount { known, term })
    }
}

impl Builder {
    /// `rows`, if no two can be present together. With `copies`, two of the same value can.
    fn exclusive(
        &mut self,
        mut rows: Vec<(Node, Amount)>,
        copies: bool,
    ) -> Outcome<Vec<(Node, Amount)>> {
        if copies {
            rows = aggregates::merge(&mut self.games, rows, |value| value.term);
        }
        if self.allows_clashes {
            return Ok(rows);
        }
        let (mut earlier, mut clashes) = (Node::FALSE, Vec::new());
        for &(present, _) in &rows {
            clashes.push(self.games.and([earlier, present]));
            earlier = self.games.or([earlier, present]);
        }
        let clash = self.games.or(clashes);
        let clash = self.games.expanded(clash).unwrap_or(clash);
        match self.games.is_possible(clash, &self.options)? {
            false => Ok(rows),
            true if copies => Fallback::Presence.fail(),
            true => fail(
                ErrorKind::Data,
                "a subquery that stands for one value can return more than one row on a part of the database",
            ),
        }
    }
}
