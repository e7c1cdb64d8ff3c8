//! A quantile of rows that are each a player of their own.
//!
//! It is the least row, plus a part of each gap between neighbours. That part depends only on how
//! many rows are present below the gap and above it: a vote, in which the rows of a side are alike.
//!
//! ```text
//! MEDIAN(1 if a, 3 if b, 7 if c)  =  1 × (a | b | c)  +  2 × vote(b, c against a)  +  4 × vote(c against a, b)
//! ```
//!
//! A vote's value is a sum over the sizes of the set, and changes smoothly from gap to gap. So of a
//! million gaps some hundreds are summed, and the others interpolated.

use std::f64::consts::PI;

use rayon::prelude::*;

use super::{ClosedForm, Shares, Splitter, Weighted, company, equal_share};
use crate::game::real::Real;
use crate::game::{Definition, Games, Number, Operation, Rounding};
use crate::{Node, Options};

/// Fractions take time cubic in the rows.
const MAX_EXACT_ROWS: usize = 300;
/// The gaps that are summed in one run of gaps. A run is half as long as its distance from the quantile.
const NODES: usize = 16;
const NEGLIGIBLE: f64 = 1e-25;

#[derive(Debug)]
struct Quantile {
    /// Ascending.
    rows: Vec<(u32, Number)>,
    fraction: Number,
}

pub(super) fn split(
    splitter: &mut Splitter,
    Weighted { term, gate, weight }: Weighted,
) -> Option<()> {
    let games = &*splitter.games;
    let Definition::Quantile(fraction, rows) = games.definition(term) else { return None };
    if splitter.options.exact && rows.len() > MAX_EXACT_ROWS {
        return None;
    }
    let conditions: Vec<Node> = rows.iter().map(|row| row.0).collect();
    let players = splitter.lone_players(&conditions, gate)?.into_iter();
    let rows = players.zip(rows).map(|(player, row)| Some((player, games.value(row.1)?.clone())));
    let (rows, fraction) = (rows.collect::<Option<Vec<_>>>()?, games.value(*fraction)?.clone());

    splitter.add_part(Quantile { rows, fraction }, weight);
    Some(())
}

impl ClosedForm for Quantile {
    fn players(&self) -> usize {
        self.rows.len()
    }

    fn values<R: Real>(&self, _: &Games, options: &Options) -> Shares<R> {
        let (rows, n, measure) = (&self.rows, self.rows.len(), options.measure);
        let (chances, any) = (company::<R>(n, measure), equal_share::<R>(n, measure));
        // A low row is a high one in the mirrored vote, which wins just where this one loses.
        let mirrored = Number::decimal(1, 0).apply(Operation::Subtract, &self.fraction);
        let high = votes(&chances, &self.fraction.to());
        let other = (mirrored != self.fraction).then(|| votes(&chances, &mirrored.to()));
        let low = |below: usize| any.clone() - other.as_ref().unwrap_or(&high)[n - below].clone();
        let gap =
            |below: usize| rows[below].1.apply(Operation::Subtract, &rows[below - 1].1).to::<R>();
        let gaps: Vec<R> = (1..n).map(gap).collect();
        let least = rows[0].1.to::<R>() * any.clone();
        let as_high = R::running(
            [least].into_iter().chain((1..n).map(|at| gaps[at - 1].clone() * high[at].clone())),
        );
        let as_low = R::running(
            [R::zero()].into_iter().chain((1..n).rev().map(|at| gaps[at - 1].clone() * low(at))),
        );
        let values =
            as_high.into_iter().zip(as_low.into_iter().rev()).map(|(a, b)| R::total([a, b]));
        rows.iter().map(|row| row.0).zip(values).collect()
    }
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
        lows.iter().map(|&own| R::whole(if is_low { own } else { others - own })).collect()
    });
    let mut values = vec![chances[0].clone(); lows.len()];
    let clamp = |own: R| {
        if own.is_negative() {
            R::zero()
        } else if own > R::one() {
            R::one()
        } else {
            own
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
                    .filter(|own| own.double() < NEGLIGIBLE)
                    .for_each(|own| *own = R::zero());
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
    let weight = |&own: &f64| {
        1.0 / places
            .iter()
            .filter(|&&other| other != own)
            .map(|other| (own - other) / (last - first) as f64)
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
