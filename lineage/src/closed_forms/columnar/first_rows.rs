//! The sum of the first k rows that are present, in a given order. That is the ten largest, or each customer's
//! latest. With k = 1 and the largest first, it is the maximum.
//!
//! Let the *step* at a row be its amount less that of the next row, or after the last row less 0. The sum is that of
//! each step times the number of rows that are present down to it, counting at most k:
//!
//! ```text
//! first 1 of (9 if a, 5 if b)   =   4 × (a)  +  5 × (a | b)        a: 4 + 5/2,   b: 5/2
//! ```
//!
//! So a player gains each step from its row on, if fewer than k others are present down to that step.

use rayon::prelude::*;

use super::{Row, chance_of_row};
use crate::closed_forms::chances::equal_share;
use crate::kernel::quadrature::resolving;
use crate::numbers::{Real, Shares};
use crate::{Measure, Node, Options, Result};

/// A row counts for nothing once it is less likely than this to be among the first.
const NEGLIGIBLE: f64 = 1e-30;
/// The points that one thread takes at a time.
const POINTS_AT_ONCE: usize = 64;

/// The values where each row comes with a certain player of its own, or is always there and has none. For
/// Banzhaf values `k` must be 1.
pub(crate) fn shared_steps<R: Real>(
    players: impl DoubleEndedIterator<Item = Option<u32>> + ExactSizeIterator + Clone,
    step: impl Fn(usize) -> R,
    k: usize,
    options: &Options,
) -> Shares<R> {
    // Of the rows down to a step, those that are always there and those that may be.
    let mut fixed = players.clone().filter(Option::is_none).count();
    let mut voters = players.len() - fixed;
    let share = |(at, player): (usize, Option<u32>)| {
        let share = match k.saturating_sub(fixed) {
            0 => R::zero(),
            room if room >= voters => step(at),
            room => step(at) * R::whole(room) * equal_share(voters, options.measure),
        };
        (fixed, voters) = if player.is_some() { (fixed, voters - 1) } else { (fixed - 1, voters) };
        share
    };
    let values = R::running(
        players.clone().enumerate().rev().take_while(|_| !options.is_interrupted()).map(share),
    );
    let mut shares = Vec::with_capacity(values.len());
    shares.extend(players.rev().zip(values).filter_map(|(player, value)| Some((player?, value))));
    shares
}

/// With k = 1, a row counts for nothing after one that is present whenever it is. And a row that is present
/// just when an earlier one is not, is certain once it is reached. So no player is left with two rows.
pub(super) fn without_repeats(rows: &[Row]) -> Vec<Row> {
    let (mut seen, mut kept) = (rustc_hash::FxHashSet::default(), Vec::new());
    for row in rows {
        if row.presence == Node::TRUE || seen.contains(&!row.presence) {
            kept.push(Row { presence: Node::TRUE, ..*row });
            break;
        } else if seen.insert(row.presence) {
            kept.push(*row);
        }
    }
    kept
}

/// The values of rows in order, no two of which have the same player. `last` is what the last step leads to.
pub(super) fn values(rows: &[Row], k: usize, last: f64, options: &Options) -> Result<Shares<f64>> {
    let step = |at: usize| rows[at].amount - rows.get(at + 1).map_or(last, |next| next.amount);
    let only_rise = !options.is_uncertain() && rows.iter().all(|row| !row.presence.is_negated());
    if only_rise && (k == 1 || options.measure == Measure::Shapley) {
        let values = shared_steps(rows.iter().map(Row::player), step, k, options);
        return options.check_interrupt().map(|()| values);
    }
    let points = match options.measure {
        // Players who are seldom there act like fewer players.
        Measure::Shapley => {
            let expected: f64 =
                rows.iter().filter_map(Row::player).map(|player| options.chance(player)).sum();
            resolving(rows.len().min(4 * expected as usize + 128))
        }
        Measure::Banzhaf => vec![(0.5, 1.0)],
    };
    let integrate = |points: &[(f64, f64)]| {
        let (mut gains, mut counts) = (Vec::new(), Vec::new());
        for &(t, weight) in points {
            options.check_interrupt()?;
            let reached = forward(rows, k, |row| chance_of_row(row, t, options), &mut counts);
            gains.resize(gains.len().max(reached), 0.0);
            // For each number of rows present before the next, the steps from here on that a player then gains.
            let mut ahead = vec![0.0; k + 1];
            for at in (0..reached).rev() {
                let (step, before) = (step(at), &counts[at * k..][..k]);
                ahead[..k].iter_mut().for_each(|gain| *gain += step);
                gains[at] += weight
                    * before.iter().zip(&ahead).map(|(chance, gain)| chance * gain).sum::<f64>();
                let present = chance_of_row(&rows[at], t, options);
                (0..k)
                    .for_each(|count| ahead[count] += present * (ahead[count + 1] - ahead[count]));
            }
        }
        Ok(gains)
    };
    let mut gains = Vec::new();
    for wave in points.chunks(8 * POINTS_AT_ONCE) {
        for more in
            wave.par_chunks(POINTS_AT_ONCE).map(integrate).collect::<Result<Vec<Vec<f64>>>>()?
        {
            gains.resize(gains.len().max(more.len()), 0.0);
            gains.iter_mut().zip(more).for_each(|(gain, more)| *gain += more);
        }
    }
    let mut values: Shares<f64> = Vec::with_capacity(gains.len());
    for (at, row) in rows[..gains.len()].iter().enumerate() {
        // Neighbours who are alike get the same, to the last digit.
        let kind = |row: &Row| {
            (
                row.amount,
                row.presence.is_negated(),
                row.player().map(|player| options.chance(player)),
            )
        };
        if at > 0 && kind(row) == kind(&rows[at - 1]) {
            gains[at] = gains[at - 1];
        }
        let sign = if row.presence.is_negated() { -1.0 } else { 1.0 };
        values
            .extend(row.player().map(|player| (player, sign * options.chance(player) * gains[at])));
    }
    Ok(values)
}

/// Writes, for each row that can be among the first `k`, the chances that 0 to k - 1 rows before it are present.
/// Gives the number of those rows.
fn forward(rows: &[Row], k: usize, chance: impl Fn(&Row) -> f64, counts: &mut Vec<f64>) -> usize {
    counts.clear();
    counts.extend((0..k).map(|count| f64::from(count == 0)));
    for (at, row) in rows.iter().enumerate() {
        let (present, mut fewer, mut total) = (chance(row), 0.0, 0.0);
        for place in at * k..at * k + k {
            let with_row = counts[place] + present * (fewer - counts[place]);
            (fewer, total) = (counts[place], total + with_row);
            counts.push(if with_row < NEGLIGIBLE * NEGLIGIBLE { 0.0 } else { with_row });
        }
        if total < NEGLIGIBLE {
            return at + 1;
        }
    }
    rows.len()
}

/// The mean of the sum, with `last` taken from each amount.
pub(super) fn mean(rows: &[Row], k: usize, last: f64, options: &Options) -> f64 {
    let (chance, mut counts) = (|row: &Row| chance_of_row(row, 1.0, options), Vec::new());
    let reached = forward(rows, k, chance, &mut counts);
    let part = |(row, before): (&Row, &[f64])| {
        (row.amount - last) * chance(row) * before.iter().sum::<f64>()
    };
    f64::total(rows[..reached].iter().zip(counts.chunks(k)).map(part))
}
