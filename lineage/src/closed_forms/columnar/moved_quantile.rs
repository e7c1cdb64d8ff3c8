//! A quantile under a change: each player brings a row, takes one away, or does both. Other rows are always there.
//!
//! As in [`quantile`](super::quantile), each gap between neighbouring rows counts by a vote. For the fraction r/s,
//! with H rows present above the gap and L below it, the part of the gap that counts is Z/s, cut to lie from 0 to 1:
//!
//! ```text
//! Z  =  r·H - (s - r)·(L - 1)              median of 2 high rows and 2 low:  Z = 1, so half of the gap
//! ```
//!
//! With each player present with the chance t, Z is a sum of independent whole numbers. So the mean of e^(iωZ) is a
//! product, and a few dozen frequencies ω give any player's mean gain by Fourier's transform. From one gap to the next
//! a single factor changes. Only the gaps where Z can be near 0 are visited, and then t is integrated.

use std::f64::consts::{FRAC_PI_4, TAU};

use num_complex::Complex64;
use rayon::prelude::*;

use super::{Row, ascending, by_player, sort_by_key};
use crate::kernel::gauss;
use crate::numbers::Shares;
use crate::{Measure, Options, Result};

/// The largest s. The work grows with it.
pub(super) const MAX_DENOMINATOR: i64 = 1000;
/// e to the minus this is negligible.
const TAIL: f64 = 36.0;
/// After so many gaps the product is computed anew, so that it neither drifts nor stays lost in an underflow.
const RUN: usize = 32;

/// Where a player's rows lie for some gap: 3 × the place of the row that it brings + that of the row that it takes
/// away. A place is 0 for no row, 1 for a low one and 2 for a high one.
type Class = usize;
const CLASSES: usize = 9;

/// What happens as the gap passes a row, which turns from high to low.
#[derive(Clone, Copy)]
struct Turn {
    /// The place of the row's player, and its class before and after. A row without a player has the class 0.
    player: u32,
    from: u8,
    to: u8,
}

struct Gaps {
    /// The denominator s, and for each class what a member adds to Z by being present.
    denominator: f64,
    shifts: [f64; CLASSES],
    players: usize,
    turns: Vec<Turn>,
    /// For each number of low rows: the width of that gap; Z with no player and with all; the sum of the squared shifts.
    widths: Vec<f64>,
    ends: Vec<[f64; 2]>,
    squares: Vec<f64>,
    /// The members of each class, at every [`RUN`]th gap.
    members: Vec<[f64; CLASSES]>,
}

/// The gains from some values of t, in the gaps from `first` on.
struct Gains {
    first: usize,
    /// For each row, what its player gained up to there as a member of its old class, less what the new one would have.
    at_turns: Vec<f64>,
    /// The end of some gaps, and what a member of each class gains in all of those.
    totals: Vec<(usize, [f64; CLASSES])>,
}

/// The values, but for those of being the only rows there, which are given as the weight of "some row is present".
/// `rows` are in the order of their players, and no two of them have the same presence unless they have no player.
pub(super) fn values(
    rows: &[Row],
    [r, s]: [i64; 2],
    options: &Options,
) -> Result<(Shares<f64>, f64)> {
    let (mut players, mut classes, mut sorted) =
        (Vec::new(), Vec::new(), Vec::with_capacity(rows.len()));
    for rows in by_player(rows) {
        let place = rows[0].player().map_or(u32::MAX, |_| players.len() as u32);
        // What each row takes from its player's class by turning low.
        let weight = |row: &Row| if row.presence.is_negated() { 1u8 } else { 3 };
        sorted.extend(rows.iter().map(|row| (row.amount, place, weight(row))));
        if let Some(player) = rows[0].player() {
            players.push(player);
            classes.push(rows.iter().map(|row| 2 * weight(row)).sum::<u8>());
        }
    }
    sort_by_key(&mut sorted, |&(amount, place, weight)| (ascending(amount), weight, place));
    let gaps = Gaps::new(&sorted, &mut classes, [r as f64, s as f64]);

    let panels = gaps.panels(options.measure);
    let (mut at_turns, mut totals) = (vec![0.0; sorted.len() + 1], Vec::new());
    for wave in panels.chunks(16) {
        for gains in wave
            .par_iter()
            .with_max_len(1)
            .map(|points| gaps.integrate(points, options))
            .collect::<Result<Vec<_>>>()?
        {
            at_turns[gains.first..]
                .iter_mut()
                .zip(gains.at_turns)
                .for_each(|(sum, gain)| *sum += gain);
            totals.extend(gains.totals);
        }
    }
    // Each total goes to a player by the class that it has where those gaps end.
    totals.sort_by_key(|total| total.0);
    let (mut values, mut ended, mut totals) =
        (vec![0.0; players.len()], [0.0; CLASSES], totals.into_iter().peekable());
    for (at, at_turn) in at_turns.iter().enumerate() {
        while let Some((_, total)) = totals.next_if(|total| total.0 <= at) {
            ended = std::array::from_fn(|class| ended[class] + total[class]);
        }
        if let Some(turn) = gaps.turns.get(at)
            && let Some(value) = values.get_mut(turn.player as usize)
        {
            *value += at_turn + ended[turn.from as Class] - ended[turn.to as Class];
        }
    }
    values.iter_mut().zip(classes).for_each(|(value, class)| *value += ended[class as Class]);
    // With no row present Z is s - r, though no gap may count.
    let (least, greatest) = (sorted[0].0, sorted[sorted.len() - 1].0);
    Ok((
        players.into_iter().zip(values).collect(),
        least + (greatest - least) * (s - r) as f64 / s as f64,
    ))
}

impl Gaps {
    /// `classes` are those with all rows high, and become those with all rows low.
    fn new(rows: &[(f64, u32, u8)], classes: &mut [u8], [r, s]: [f64; 2]) -> Self {
        let by_place = [0.0, r - s, r];
        let shifts: [f64; CLASSES] =
            std::array::from_fn(|class| by_place[class / 3] - by_place[class % 3]);
        let mut members = [0.0; CLASSES];
        classes.iter().for_each(|&class| members[class as Class] += 1.0);
        let is_there = |row: &(f64, u32, u8)| [row.2 == 1 || row.1 == u32::MAX, row.2 == 3];
        let mut ends = [0, 1]
            .map(|end| s - r + r * rows.iter().filter(|row| is_there(row)[end]).count() as f64);
        let mut squares: f64 =
            members.iter().zip(shifts).map(|(count, shift)| count * shift * shift).sum();
        let (turns, widths, all_ends, all_squares, all_members) = Default::default();
        let mut gaps = Self {
            denominator: s,
            shifts,
            players: classes.len(),
            turns,
            widths,
            ends: all_ends,
            squares: all_squares,
            members: all_members,
        };
        for (at, row) in rows.iter().enumerate() {
            gaps.widths.push(if at == 0 { 0.0 } else { row.0 - rows[at - 1].0 });
            gaps.ends.push(ends);
            gaps.squares.push(squares);
            gaps.members.extend(at.is_multiple_of(RUN).then_some(members));
            let (from, to) = classes
                .get_mut(row.1 as usize)
                .map_or((0, 0), |class| (std::mem::replace(class, *class - row.2), *class));
            gaps.turns.push(Turn { player: row.1, from, to });
            members[from as Class] -= 1.0;
            members[to as Class] += 1.0;
            squares += shifts[to as Class].powi(2) - shifts[from as Class].powi(2);
            ends = [0, 1].map(|end| ends[end] - if is_there(row)[end] { s } else { 0.0 });
        }
        gaps
    }

    /// The points of integration in panels. Each is an end, the chance that a player is in the other end's state, and a weight.
    ///
    /// With that chance as sin²θ, a gap's gains rise and fall within a range of θ that does not depend on θ. Near
    /// an end the panels also halve, until hardly any player differs from that end.
    fn panels(&self, measure: Measure) -> Vec<Vec<(usize, f64, f64)>> {
        if measure == Measure::Banzhaf {
            return vec![vec![(0, 0.5, 1.0)]];
        } else if self.players <= 128 {
            return vec![
                gauss::rule(self.players.div_ceil(2))
                    .iter()
                    .map(|point| (0, point.at, point.weight))
                    .collect(),
            ];
        }
        let width = |(&[none, all], squares): (&[f64; 2], &f64)| {
            let is_in_reach = none * all <= 0.0
                || none.abs().min(all.abs()) <= 5.0 * squares.sqrt() + TAIL * self.denominator;
            (is_in_reach && none != all).then(|| 3.0 * squares.sqrt() / (all - none).abs())
        };
        let widest = self.ends.iter().zip(&self.squares).filter_map(width).fold(0.2, f64::min);
        let (mut panels, mut top) = (Vec::new(), FRAC_PI_4);
        while top > 0.0 {
            let width =
                if top * top * (self.players as f64) < 1.0 { top } else { widest.min(top / 2.0) };
            let point = |end: usize, point: &gauss::Point| {
                let angle = top - width * point.at;
                (end, angle.sin().powi(2), width * point.weight * (2.0 * angle).sin())
            };
            panels.extend(
                [0, 1].map(|end| gauss::rule(16).iter().map(|at| point(end, at)).collect()),
            );
            top -= width;
        }
        panels
    }

    /// The gaps at which Z may be near 0, and how far Z strays from its mean there, by Bernstein's inequality.
    fn window(&self, end: usize, chance: f64) -> (std::ops::Range<usize>, f64) {
        let mean = |ends: &[f64; 2]| ends[end] + chance * (ends[1 - end] - ends[end]);
        let (mut gaps, mut reach) = (0..self.ends.len(), 0.0);
        let mut squares = self.players as f64 * self.denominator.powi(2);
        for _ in 0..3 {
            let stray = (2.0 * TAIL * chance * (1.0 - chance) * squares).sqrt()
                + 2.0 / 3.0 * TAIL * self.denominator;
            reach = stray.min(self.players as f64 * self.denominator) + 2.0 * self.denominator;
            gaps = self.ends.partition_point(|ends| mean(ends) > reach)
                ..self.ends.partition_point(|ends| mean(ends) >= -reach);
            squares = self.squares[gaps.clone()].iter().copied().fold(0.0, f64::max);
        }
        (gaps, reach)
    }

    fn integrate(&self, points: &[(usize, f64, f64)], options: &Options) -> Result<Gains> {
        let windows: Vec<_> =
            points.iter().map(|&(end, chance, _)| self.window(end, chance)).collect();
        let first = windows.iter().map(|window| window.0.start).min().unwrap_or(0);
        let last = windows.iter().map(|window| window.0.end).max().unwrap_or(0);
        let mut gains = Gains { first, at_turns: vec![0.0; last - first], totals: Vec::new() };
        for (&point, (gaps, reach)) in
            points.iter().zip(windows).filter(|(_, window)| !window.0.is_empty())
        {
            options.check_interrupt()?;
            self.add_point(point, gaps, reach, &mut gains);
        }
        Ok(gains)
    }

    /// The frequencies, out of `period`, at which the mean of e^(iωZ) is not negligible in all of some gaps.
    fn frequencies(&self, chance: f64, gaps: &std::ops::Range<usize>, period: i64) -> Vec<i64> {
        let (mut members, mut fewest) =
            (self.members[gaps.start / RUN], self.members[gaps.start / RUN]);
        for turn in &self.turns[gaps.start / RUN * RUN..gaps.end] {
            members[turn.from as Class] -= 1.0;
            members[turn.to as Class] += 1.0;
            fewest[turn.from as Class] =
                fewest[turn.from as Class].min(members[turn.from as Class]);
        }
        let is_felt = |frequency: &i64| {
            let mut damping = 0.0;
            (0..CLASSES).filter(|&class| fewest[class] > 1.0 && self.shifts[class] != 0.0).all(
                |class| {
                    let half_angle =
                        TAU / 2.0 * *frequency as f64 / period as f64 * self.shifts[class];
                    damping += 2.0
                        * chance
                        * (1.0 - chance)
                        * (fewest[class] - 1.0)
                        * half_angle.sin().powi(2);
                    damping < TAIL
                },
            )
        };
        (1..=period / 2).filter(is_felt).collect()
    }

    /// Where |Z| is below the period N, the part of a gap that counts is Z/N plus a Fourier series.
    fn add_point(
        &self,
        (end, chance, weight): (usize, f64, f64),
        gaps: std::ops::Range<usize>,
        reach: f64,
        gains: &mut Gains,
    ) {
        // From the end with all players, a player's going is counted, with the opposite sign.
        let sign = if end == 0 { 1.0 } else { -1.0 };
        let (period, s) = ((2.0 * reach + 2.0 * self.denominator) as i64 | 1, self.denominator);
        let frequencies = self.frequencies(chance, &gaps, period);
        let angle = |frequency: i64, power: f64| {
            let turns =
                (frequency * (power as i64 % period) + period / 2).rem_euclid(period) - period / 2;
            TAU * turns as f64 / period as f64
        };
        // e^(iα) - 1, with all its digits.
        let less_one = |angle: f64| Complex64::new(-2.0 * (angle / 2.0).sin().powi(2), angle.sin());
        let each = |value: &dyn Fn(i64) -> Complex64| -> Vec<Complex64> {
            frequencies.iter().map(|&frequency| value(frequency)).collect()
        };
        let rises =
            self.shifts.map(|shift| each(&|frequency| less_one(angle(frequency, sign * shift))));
        let factor = |rise: &Complex64| 1.0 + chance * rise;
        let logarithms = rises.each_ref().map(|rises| -> Vec<Complex64> {
            let logarithm = |rise: &Complex64| {
                Complex64::new(
                    (2.0 * chance * (1.0 - chance) * rise.re).ln_1p() / 2.0,
                    factor(rise).arg(),
                )
            };
            rises.iter().map(logarithm).collect()
        });
        let series = each(&|frequency| {
            let one = less_one(angle(frequency, -1.0));
            -2.0 * (1.0 + one) * less_one(angle(frequency, -s)) / (one * one * period as f64 * s)
        });
        // For each class, what turns the sums of the product and of the widths into a member's gain.
        let to_gain = |class: Class| -> (Vec<Complex64>, f64) {
            let term = |(rise, series): (&Complex64, &Complex64)| {
                sign * weight * series * rise / factor(rise)
            };
            (
                rises[class].iter().zip(&series).map(term).collect(),
                weight * self.shifts[class] / period as f64,
            )
        };
        let to_gains: [_; CLASSES] = std::array::from_fn(to_gain);

        // By the classes of a turn, and by whether it moves this end: what multiplies the product, and what gives the turn's gain.
        let mut steps: Vec<Option<[Vec<Complex64>; 2]>> = vec![None; 2 * CLASSES * CLASSES];
        let (mut products, mut sums, mut widths) =
            (each(&|_| Complex64::ZERO), each(&|_| Complex64::ZERO), 0.0);
        for at in gaps.start / RUN * RUN..gaps.end {
            if at.is_multiple_of(RUN) {
                let members = &self.members[at / RUN];
                for (place, (product, &frequency)) in
                    products.iter_mut().zip(&frequencies).enumerate()
                {
                    let classes =
                        members.iter().zip(&logarithms).filter(|(count, _)| **count > 0.0);
                    let logarithm: Complex64 =
                        classes.map(|(count, logarithms)| count * logarithms[place]).sum();
                    *product =
                        (logarithm + Complex64::I * angle(frequency, self.ends[at][end])).exp();
                }
            }
            let (from, to) = (self.turns[at].from as Class, self.turns[at].to as Class);
            let moves = self.ends.get(at + 1).is_some_and(|next| next[end] != self.ends[at][end]);
            let [multipliers, to_turn] = steps[2 * (from * CLASSES + to) + usize::from(moves)]
                .get_or_insert_with(|| {
                    let moved = |place: usize| {
                        Complex64::cis(angle(frequencies[place], if moves { -s } else { 0.0 }))
                    };
                    let places = || 0..frequencies.len();
                    [
                        places()
                            .map(|place| {
                                factor(&rises[to][place]) / factor(&rises[from][place])
                                    * moved(place)
                            })
                            .collect(),
                        places()
                            .map(|place| to_gains[from].0[place] - to_gains[to].0[place])
                            .collect(),
                    ]
                });
            let (width, mut gain) = (if at < gaps.start { 0.0 } else { self.widths[at] }, 0.0);
            for (((sum, product), multiplier), to_turn) in
                sums.iter_mut().zip(&mut products).zip(&*multipliers).zip(&*to_turn)
            {
                *sum += width * *product;
                *product *= multiplier;
                gain += sum.re * to_turn.re - sum.im * to_turn.im;
            }
            widths += width;
            if at >= gaps.start {
                gains.at_turns[at - gains.first] +=
                    gain + widths * (to_gains[from].1 - to_gains[to].1);
            }
        }
        let total = |(to_gain, of_widths): &(Vec<Complex64>, f64)| {
            to_gain.iter().zip(&sums).map(|(to_gain, sum)| (to_gain * sum).re).sum::<f64>()
                + of_widths * widths
        };
        gains.totals.push((gaps.end, to_gains.each_ref().map(total)));
    }
}
