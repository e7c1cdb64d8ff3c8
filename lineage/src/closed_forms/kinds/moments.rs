//! The mean and the covariance of rows that are each a player of their own, whose formulas are in [`moments`].

use super::{GenericClosedForm, Shares, Splitter, Weighted};
use crate::closed_forms::columnar::{MANY_ROWS, moments};
use crate::numbers::{Number, Operation, Real};
use crate::terms::{Definition, Games, Term};
use crate::{Node, Options};

/// The players that `count` counts once each, and the number of rows that are always there.
fn counted(splitter: &Splitter, count: Term, gate: Node) -> Option<(Vec<u32>, usize)> {
    let Definition::Tally(tally) = splitter.games.definition(count) else { return None };
    let (fixed, conditions, units) = tally.columns();
    let is_count = tally.exponent == 0 && units.iter().all(|&unit| unit == 1);
    if !is_count || fixed != 0 && gate != Node::TRUE {
        return None;
    }
    Some((splitter.lone_players(conditions, gate)?, fixed.try_into().ok()?))
}

/// What is always in a sum, and what each of `players` adds, if no other row does.
fn amounts(games: &Games, sum: Term, players: &[u32]) -> Option<(Number, Vec<Number>)> {
    let mut rows = games.amounts(sum)?.into_iter().peekable();
    let mut next = |condition| {
        rows.next_if(|row| row.0 == condition).map_or(Number::decimal(0, 0), |row| row.1)
    };
    let found =
        (next(Node::TRUE), players.iter().map(|&player| next(Node::variable(player))).collect());
    rows.next().is_none().then_some(found)
}

#[derive(Debug)]
struct Mean {
    rows: Vec<(u32, Number)>,
    /// The rows that are always there.
    fixed_sum: Number,
    fixed_count: usize,
}

pub(super) fn mean(
    splitter: &mut Splitter,
    Weighted { term, gate, weight }: Weighted,
) -> Option<()> {
    let Definition::Binary(Operation::Divide, sum, count) = *splitter.games.definition(term) else {
        return None;
    };
    if let Definition::Tally(tally) = splitter.games.definition(sum)
        && tally.units.len() > MANY_ROWS
        && !splitter.options.exact
    {
        return None;
    }
    let (players, fixed_count) = counted(splitter, count, gate)?;
    let (fixed_sum, amounts) = amounts(splitter.games, sum, &players)?;
    let rows = players.into_iter().zip(amounts).collect();
    (fixed_count > 0 || fixed_sum.is_zero()).then_some(())?;
    splitter.add_part(Mean { rows, fixed_sum, fixed_count }, weight);
    Some(())
}

impl GenericClosedForm for Mean {
    fn players(&self) -> usize {
        self.rows.len()
    }

    fn values<R: Real>(&self, _: &Games, options: &Options) -> Shares<R> {
        let (rows, fixed_sum, fixed) = (&self.rows, &self.fixed_sum, self.fixed_count);
        let n = rows.len();
        let (formula, all) = (
            moments::mean::<R>(n, fixed, options),
            rows.iter().fold(Number::decimal(0, 0), |sum, row| sum.apply(Operation::Add, &row.1)),
        );
        // Distances are taken exactly, since a row may be very near the mean.
        let distance = |number: &Number, times: usize, sum: &Number, count: usize| {
            let scaled = number.apply(Operation::Multiply, &Number::decimal(times as i128, 0));
            scaled
                .apply(Operation::Subtract, sum)
                .to::<R>()
                .apply(Operation::Divide, &R::whole(count))
        };
        let value = |amount: &Number| {
            formula([
                amount.to(),
                distance(amount, n, &all, n - 1),
                distance(amount, fixed, fixed_sum, fixed),
            ])
        };
        rows.iter()
            .take_while(|_| !options.is_interrupted())
            .map(|(player, amount)| (*player, value(amount)))
            .collect()
    }
}

#[derive(Debug)]
struct Spread {
    players: Vec<u32>,
    fixed_count: usize,
    /// Of the products, the left and the right: the fixed rows' sum, and each player's number.
    sums: [(Number, Vec<Number>); 3],
    is_sample: bool,
}

pub(super) fn covariance(
    splitter: &mut Splitter,
    Weighted { term, gate, weight }: Weighted,
) -> Option<()> {
    let Definition::Covariance(covariance) = *splitter.games.definition(term) else { return None };
    // It is 0 for a lone row, so a gate that asks for two changes nothing.
    let two = splitter.games.less(Term::ONE, covariance.count);
    let parts =
        splitter.games.conjuncts(gate).into_iter().filter(|&part| gate != two && part != two);
    let gate = splitter.games.and(parts);
    let (players, fixed_count) = counted(splitter, covariance.count, gate)?;
    let [a, b, c] = [covariance.products, covariance.left, covariance.right]
        .map(|sum| amounts(splitter.games, sum, &players));
    splitter.add_part(
        Spread { sums: [a?, b?, c?], players, fixed_count, is_sample: covariance.is_sample },
        weight,
    );
    Some(())
}

impl GenericClosedForm for Spread {
    fn players(&self) -> usize {
        self.players.len()
    }

    fn values<R: Real>(&self, _: &Games, options: &Options) -> Shares<R> {
        let of_fixed = self.sums.each_ref().map(|sum| sum.0.to::<R>());
        let of_players = self.sums.each_ref().map(|sum| R::total(sum.1.iter().map(Number::to)));
        let formula = moments::covariance(
            self.players.len(),
            self.fixed_count,
            [of_fixed, of_players],
            self.is_sample,
            options,
        );
        let value = |at: usize| formula(self.sums.each_ref().map(|sum| sum.1[at].to()));
        self.players
            .iter()
            .enumerate()
            .take_while(|_| !options.is_interrupted())
            .map(|(at, &player)| (player, value(at)))
            .collect()
    }
}
