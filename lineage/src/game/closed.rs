//! Values that need no circuit.

use super::real::Real;
use super::split::Closed;
use super::{Number, Operation};
use crate::Measure;

/// The value of each of `players` in their AND, and also in their OR.
pub(super) fn equal_share<R: Real>(players: usize, measure: Measure) -> R {
    match measure {
        Measure::Shapley => R::one() / R::whole(players),
        Measure::Banzhaf => num_traits::pow(R::one() / R::whole(2), players - 1),
    }
}

impl Closed {
    pub fn players(&self) -> usize {
        let (Self::Max { rows, .. } | Self::Mean { rows, .. }) = self;
        rows.len()
    }

    pub fn values<R: Real>(&self, measure: Measure) -> Vec<(u32, R)> {
        match self {
            Self::Max { rows, floor } => max(rows, floor, measure),
            Self::Mean { rows, fixed_sum, fixed_count } => {
                mean(rows, fixed_sum, *fixed_count, measure)
            }
        }
    }
}

/// The step below each row is shared by the rows down to that one.
fn max<R: Real>(rows: &[(u32, Number)], floor: &Number, measure: Measure) -> Vec<(u32, R)> {
    let share = |at: usize| {
        let below = rows.get(at + 1).map_or(floor, |row| &row.1);
        R::of(&rows[at].1.apply(Operation::Subtract, below)) * equal_share(at + 1, measure)
    };
    rows.iter().rev().map(|row| row.0).zip(R::running((0..rows.len()).rev().map(share))).collect()
}

/// The chance that a player finds 0, 1, … of the `n - 1` others present.
fn company<R: Real>(n: usize, measure: Measure) -> Vec<R> {
    let mut odds = vec![R::one(); n];
    if measure == Measure::Banzhaf {
        // Binomial coefficients, from the middle outward, where they cannot overflow.
        for k in n / 2 + 1..n {
            odds[k] = odds[k - 1].clone() * R::whole(n - k) / R::whole(k);
            odds[n - 1 - k] = odds[k].clone();
        }
    }
    let total = R::total(odds.iter().cloned());
    odds.into_iter().map(|odds| odds / total.clone()).collect()
}

/// A row that joins c others moves the mean by 1/(c + 1) of its distance from theirs. If k of them
/// are players, their expected sum is `fixed_sum` and k/(n - 1) of all the other players' sum.
fn mean<R: Real>(
    rows: &[(u32, Number)],
    fixed_sum: &Number,
    fixed: usize,
    measure: Measure,
) -> Vec<(u32, R)> {
    let n = rows.len();
    let chances = company::<R>(n, measure);
    let expected = |part: &dyn Fn(usize) -> R| {
        let terms = chances.iter().enumerate().filter(|(k, _)| fixed + k > 0);
        R::total(terms.map(|(k, chance)| {
            chance.clone() * part(k) / R::whole(fixed + k) / R::whole(fixed + k + 1)
        }))
    };
    // The weights of a row's distance from the other players' mean, and from the fixed rows' mean.
    let (of_others, of_fixed) = (expected(&R::whole), expected(&|_| R::whole(fixed)));
    let alone = if fixed == 0 { chances[0].clone() } else { R::zero() };
    let all = rows.iter().fold(Number::decimal(0, 0), |sum, row| sum.apply(Operation::Add, &row.1));
    // Distances are taken exactly, since a row may be very near the mean.
    let distance = |own: &Number, times: usize, sum: &Number, count: usize| {
        let scaled = own.apply(Operation::Multiply, &Number::decimal(times as i128, 0));
        R::of(&scaled.apply(Operation::Subtract, sum)).apply(Operation::Divide, &R::whole(count))
    };
    let value = |own: &Number| {
        R::total([
            alone.clone() * R::of(own),
            of_others.clone() * distance(own, n, &all, n - 1),
            of_fixed.clone() * distance(own, fixed, fixed_sum, fixed),
        ])
    };
    rows.iter().map(|(player, own)| (*player, value(own))).collect()
}
