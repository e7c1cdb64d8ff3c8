//! A quantile of rows that are each a player of their own.
//!
//! It is the least row, plus a part of each gap between neighbours. That part depends only on how
//! many rows are present below the gap and above it: a vote, in which the rows of a side are alike.
//!
//! ```text
//! MEDIAN(1 if a, 3 if b, 7 if c)  =  1 × (a | b | c)  +  2 × vote(b, c against a)  +  4 × vote(c against a, b)
//! ```
//!
//! The median's votes have a recurrence. For other quantiles a vote's value is a sum over the sizes of the set,
//! and changes smoothly from gap to gap. So of a million gaps some hundreds are summed, and the others interpolated.

use std::f64::consts::PI;

use rayon::prelude::*;

use crate::Measure;
use crate::closed_forms::chances::{equal_share, size_chances};
use crate::numbers::{Number, Operation, Real, Rounding};

/// The gaps that are summed in one run of gaps. A run is half as long as its distance from the quantile.
const NODES: usize = 16;
const NEGLIGIBLE: f64 = 1e-25;

/// The value of each of `n` rows in ascending order. `gap` is given a number of rows, and tells how far the next
/// row lies above those. For 0 it tells the least row itself.
pub(crate) fn values<R: Real>(
    n: usize,
    gap: impl Fn(usize) -> R + Sync,
    fraction: &Number,
    measure: Measure,
) -> Vec<R> {
    let any = equal_share::<R>(n, measure);
    // A low row is a high one in the mirrored vote, which wins just where this one loses.
    let mirrored = Number::decimal(1, 0).apply(Operation::Subtract, fraction);
    let (high, other) = if mirrored == *fraction && measure == Measure::Shapley {
        (votes_of_the_median(n), None)
    } else {
        let chances = size_chances::<R>(n, measure);
        (
            votes(&chances, &fraction.to()),
            (mirrored != *fraction).then(|| votes(&chances, &mirrored.to())),
        )
    };
    let low = |below: usize| any.clone() - other.as_ref().unwrap_or(&high)[n - below].clone();
    let as_high =
        || {
            R::running((0..n).map(|below| {
                gap(below) * if below == 0 { any.clone() } else { high[below].clone() }
            }))
        };
    let as_low = || {
        R::running(
            (1..=n).rev().map(|below| if below == n { R::zero() } else { gap(below) * low(below) }),
        )
    };
    let (mut values, as_low) =
        if n > 10_000 { rayon::join(as_high, as_low) } else { (as_high(), as_low()) };
    for (value, as_low) in values.iter_mut().zip(as_low.into_iter().rev()) {
        *value = R::total([value.clone(), as_low]);
    }
    values
}

/// The Shapley value of a high row in the median's vote, for each number b of low rows.
///
/// A high row gains ½ if those before it are level, or if the low ones lead by one. The mean number of times that
/// the others are level is T(b), with T(0) = 1 and T(b) = (b·T(b - 1) + n) / (n - b) up to the middle.
fn votes_of_the_median<R: Real>(n: usize) -> Vec<R> {
    let (mut votes, mut level) = (vec![R::zero(); n], R::zero());
    let (rows, half_share) = (R::whole(n), R::one() / R::whole(2 * n));
    for low in 0..n.div_ceil(2) {
        let over_high = R::one() / R::whole(n - low);
        level = (R::whole(low) * level + rows.clone()) * over_high.clone();
        let of_minority = (R::one() + R::whole(2) * level.clone()) * half_share.clone();
        votes[n - 1 - low] = of_minority.clone();
        votes[low] = of_minority - over_high / R::whole(2);
    }
    votes
}

/// The value of a high row, for each number of low rows.
fn votes<R: Real>(chances: &[R], fraction: &R) -> Vec<R> {
    let n = chances.len();
    let centre = (fraction.double() * (n - 1) as f64) as usize;
    let mut starts = vec![0];
    while let Some(&last) = starts.last().filter(|&&last| last < n) {
        let length = if last < centre { (centre - last) / 3 } else { (last - centre) / 2 };
        starts.push((last + if R::IS_EXACT || length < 3 * NODES { NODES } else { length }).min(n));
    }
    let run = |ends: &[usize]| -> Vec<R> {
        let length = ends[1] - ends[0];
        if length <= 3 * NODES {
            return summed(chances, fraction, &(ends[0]..ends[1]).collect::<Vec<_>>());
        }
        let node = |at: usize| {
            (1.0 - (PI * at as f64 / (NODES - 1) as f64).cos()) / 2.0 * (length - 1) as f64
        };
        let mut nodes: Vec<usize> =
            (0..NODES).map(|at| ends[0] + node(at).round() as usize).collect();
        nodes.dedup();
        interpolated(&nodes, &summed(chances, fraction, &nodes))
    };
    starts.par_windows(2).with_max_len(1).flat_map_iter(run).collect()
}

/// The same for some numbers of low rows, from the definition.
///
/// Joining c others of whom L are low, a high row gains only if L is one of the two whole numbers
/// after `fraction` × (c - 1). The chance of that L follows from the one for c - 1.
fn summed<R: Real>(chances: &[R], fraction: &R, lows: &[usize]) -> Vec<R> {
    let others = chances.len() - 1;
    let sides: [Vec<R>; 2] = [true, false].map(|is_low| {
        lows.iter().map(|&low| R::whole(if is_low { low } else { others - low })).collect()
    });
    let mut values = vec![chances[0].clone(); lows.len()];
    let clamp = |part: R| {
        if part.is_negative() {
            R::zero()
        } else if part > R::one() {
            R::one()
        } else {
            part
        }
    };
    for further in 0..if *fraction == R::one() / R::whole(2) { 1 } else { 2 } {
        let (mut likely, mut low) = (vec![R::one(); lows.len()], 0);
        for (size, chance) in chances.iter().enumerate().skip(1) {
            let place = fraction.clone() * R::whole(size - 1);
            let wanted = place.rounded(Rounding::Floor).double() as usize + 1 + further;
            // The others get one more row, of this side, which had so many.
            let (side, had) = if low < wanted { (0, low) } else { (1, size - 1 - low) };
            low += 1 - side;
            let step = R::whole(size) / (R::whole(had + 1) * R::whole(others + 1 - size));
            let part = place + R::one() - R::whole(low);
            let gain = if low == wanted {
                clamp(part.clone() + fraction.clone()) - clamp(part)
            } else {
                R::zero()
            };
            let (had, weight) = (R::whole(had), gain * chance.clone());
            for ((likely, value), count) in likely.iter_mut().zip(&mut values).zip(&sides[side]) {
                *likely = likely.clone() * ((count.clone() - had.clone()) * step.clone());
                *value = value.clone() + likely.clone() * weight.clone();
            }
            if !R::IS_EXACT && size % 64 == 0 {
                likely
                    .iter_mut()
                    .filter(|chance| chance.double() < NEGLIGIBLE)
                    .for_each(|chance| *chance = R::zero());
                if likely.iter().all(R::is_zero) {
                    break;
                }
            }
        }
    }
    values
}

/// The polynomial through some points, at every whole number from the first of them to the last.
fn interpolated<R: Real>(nodes: &[usize], known: &[R]) -> Vec<R> {
    let (first, last) = (nodes[0], nodes[nodes.len() - 1]);
    let places: Vec<f64> = nodes.iter().map(|&node| node as f64).collect();
    let weight = |&place: &f64| {
        1.0 / places
            .iter()
            .filter(|&&other| other != place)
            .map(|other| (place - other) / (last - first) as f64)
            .product::<f64>()
    };
    let (weights, values): (Vec<f64>, Vec<f64>) =
        (places.iter().map(weight).collect(), known.iter().map(R::double).collect());
    let value = |at: usize| {
        if let Ok(node) = nodes.binary_search(&at) {
            return known[node].clone();
        }
        let terms = places
            .iter()
            .zip(&weights)
            .map(|(place, weight)| weight / (at as f64 - place))
            .zip(&values);
        let (above, below) =
            terms.fold((0.0, 0.0), |sums, (term, value)| (sums.0 + term * value, sums.1 + term));
        R::of_value(&crate::Value::double(above / below))
    };
    (first..=last).map(value).collect()
}
