//! Whether a sum B of whole units is below a limit.
//!
//! The mean of z^B is a [`Product`] over the rows, and a polynomial in z whose coefficients are the
//! chances of the sums. Its values at points around a circle give those, by Fourier's transform.
//!
//! ```text
//! 2 if a, 1 if b   →   (1 - t + t z²)(1 - t + t z)
//! ```

use std::array::from_fn;
use std::f64::consts::TAU;
use std::sync::Arc;

use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::{ClosedForm, Shares};
use crate::circuit::complex::Complexes;
use crate::circuit::field::{LANES, Odds};
use crate::kernel::{Factors, Product, quadrature};
use crate::terms::{Games, Tally};
use crate::{Error, Measure, Method, Node, Options, Result};

/// The multiplications of all passes may be this many times the node limit.
const WORK_PER_NODE: f64 = 20.0;
/// e to the minus this is negligible.
const TAIL: f64 = 38.0;
/// A circle within the unit circle takes this many points for each unit up to the limit.
const POINTS_PER_UNIT: i128 = 10;

/// 1 where a lineage holds and a sum is below a number of units.
#[derive(Debug)]
pub(super) struct Below {
    pub lineage: Node,
    pub tally: Arc<Tally>,
    pub limit: i128,
}

/// The points z = radius × e^(iτk/count). With them the chance of a sum from `lowest` to `limit - 1`
/// is a weighted sum of the means of z^B, if no other sum is `count` units from such a one.
struct Circle {
    count: i128,
    /// The logarithm of the radius.
    shrink: f64,
    lowest: i128,
    limit: i128,
}

impl Circle {
    /// 1 - z^power and z^power, at point `k`.
    fn power(&self, k: i128, power: i128) -> [[f64; 2]; 2] {
        let turns =
            (k * power.rem_euclid(self.count) + self.count / 2) % self.count - self.count / 2;
        let (angle, size) = (TAU * turns as f64 / self.count as f64, self.shrink * power as f64);
        let [real, imaginary] = [angle.cos(), angle.sin()].map(|part| part * size.exp());
        [
            [2.0 * (angle / 2.0).sin().powi(2) - size.exp_m1() * angle.cos(), -imaginary],
            [real, imaginary],
        ]
    }

    /// The sum of z^-m over those sums m, over the number of points. Conjugate points count as one.
    fn weight(&self, k: i128) -> [f64; 2] {
        let share = if k == 0 || 2 * k == self.count { 1.0 } else { 2.0 } / self.count as f64;
        let (length, [c, d]) = (self.limit - self.lowest, self.power(k, 1)[0]);
        if c == 0.0 && d == 0.0 {
            return [share * length as f64, 0.0];
        }
        let ([a, b], [e, f]) = (self.power(k, length)[0], self.power(k, 1 - self.limit)[1]);
        let [x, y] = [a * c + b * d, b * c - a * d].map(|part| part * share / (c * c + d * d));
        [x * e - y * f, x * f + y * e]
    }
}

impl ClosedForm for Below {
    fn method(&self) -> Method {
        Method::Compile
    }

    fn doubles(&self, games: &Games, options: &Options) -> Result<Shares<f64>> {
        let too_large = || Error::TooManyNodes { limit: options.max_nodes };
        let (start, conditions, units) = self.tally.columns();
        let unit = units.iter().fold(0, |all, &step| num_integer::gcd(all, step));
        let limit = num_integer::div_ceil(self.limit - start, unit);
        let is_rising = units.iter().all(|&step| step > 0);
        // A row that is enough by itself need not be larger.
        let units: Vec<i128> = units
            .iter()
            .map(|step| if is_rising { (step / unit).min(limit.max(1)) } else { step / unit })
            .collect();
        let mut kinds = units.clone();
        kinds.sort_unstable();
        kinds.dedup();
        let rows = conditions.iter().zip(&units).map(|(&condition, units)| {
            (condition, kinds.partition_point(|kind| kind < units) as u32)
        });
        let product = Product::new(&games.formula, games.players, self.lineage, rows, options)?;

        let mut points = match options.measure {
            Measure::Shapley => quadrature::resolving(product.players()),
            Measure::Banzhaf => vec![(0.5, 1.0)],
        };
        let [least, most] =
            [-1, 1].map(|sign| units.iter().filter(|step| step.signum() == sign).sum::<i128>());
        let limit = limit.clamp(least, most + 1);
        let mut circle = Circle { count: most - least + 1, shrink: 0.0, lowest: least, limit };
        if let Some(reach) = self
            .keep_near(games, &units, limit, &mut points)
            .filter(|&reach| 4 * reach < circle.count)
        {
            circle = Circle { count: 4 * reach, lowest: limit - 2 * reach, ..circle };
        }
        if is_rising && limit > 0 && POINTS_PER_UNIT * limit < circle.count {
            let count = POINTS_PER_UNIT * limit;
            circle = Circle { count, shrink: -TAIL / count as f64, lowest: 0, limit };
        }
        // Each point is probed, and few are kept if the rows are many.
        let (count, blocks) = (circle.count / 2 + 1, points.len().div_ceil(LANES));
        let allowed =
            WORK_PER_NODE * options.max_nodes as f64 / (product.work() + 20.0 * kinds.len() as f64);
        if count as f64 > allowed
            || product.players() <= 20 && count * blocks as i128 > 1 << product.players().max(12)
        {
            return Err(too_large());
        }
        let marks = |k: usize| -> Vec<Odds<Complexes>> {
            let mark = |&power: &i128| {
                circle.power(k as i128, power).map(|pair| pair.map(|part| [part; LANES]))
            };
            kinds.iter().map(mark).map(|[yes, no]| Odds { yes, no }).collect()
        };
        let is_felt = |&k: &usize| {
            let present = from_fn(|at| points[at * (points.len() - 1) / (LANES - 1)].0);
            let probe = Factors { present, marks: marks(k), weights: Complexes::default() };
            blocks <= 2 || product.slope(&probe, options).is_ok_and(|slope| slope > 1e-20)
        };
        let felt: Vec<usize> = (0..if blocks == 0 { 0 } else { count as usize })
            .into_par_iter()
            .filter(is_felt)
            .collect();
        options.check_interrupt()?;
        if (felt.len() * blocks) as f64 > allowed {
            return Err(too_large());
        }
        let blocks = |at: usize| {
            let (marks, weight) = (marks(felt[at]), circle.weight(felt[at] as i128));
            Ok(points.chunks(LANES).map(move |block| {
                let point = |at: usize| block.get(at).copied().unwrap_or((0.5, 0.0));
                let weights = weight.map(|part| from_fn(|at| part * point(at).1));
                Factors { present: from_fn(|at| point(at).0), marks: marks.clone(), weights }
            }))
        };
        let values = product.integrate(felt.len(), blocks, options)?;
        self.checked(games, values, options)
    }
}

impl Below {
    /// If the rows are plain joins and nothing else counts: keeps the points t at which the sum may
    /// be near the limit, and gives how far it strays from its mean, by McDiarmid's inequality.
    fn keep_near(
        &self,
        games: &Games,
        units: &[i128],
        limit: i128,
        points: &mut Vec<(f64, f64)>,
    ) -> Option<i128> {
        let (mut by_player, mut by_size) = (FxHashMap::<u32, f64>::default(), Vec::new());
        for (&condition, &units) in self.tally.columns().1.iter().zip(units) {
            let team = games.team(condition).filter(|_| self.lineage == Node::TRUE)?;
            team.iter()
                .for_each(|&player| *by_player.entry(player).or_default() += units.abs() as f64);
            by_size.resize(by_size.len().max(team.len() + 1), 0.0);
            by_size[team.len()] += units as f64;
        }
        let (squares, largest) = by_player
            .values()
            .fold((0.0, 0f64), |all, weight| (all.0 + weight * weight, all.1.max(*weight)));
        let reach = (TAIL / 2.0 * squares).sqrt() + largest + 1.0;
        let mean =
            |t: f64| by_size.iter().rev().fold(0.0, |sum, coefficient| sum * t + coefficient);
        points.retain(|point| (mean(point.0) - limit as f64).abs() < reach);
        Some(reach as i128 + 1)
    }

    /// The values without their rounding, if they have the right sum.
    fn checked(
        &self,
        games: &Games,
        values: Shares<f64>,
        options: &Options,
    ) -> Result<Shares<f64>> {
        let (players, mut values): (Vec<u32>, Vec<f64>) = values.into_iter().unzip();
        if options.measure == Measure::Shapley {
            let worth = |present: bool| {
                let holds = |node: Node| games.formula.evaluate(node, |_| present);
                let sum: i128 = self.tally.rows().filter(|row| holds(row.0)).map(|row| row.1).sum();
                f64::from(holds(self.lineage) && sum < self.limit)
            };
            if (values.iter().sum::<f64>() - worth(true) + worth(false)).abs() > 1e-10 {
                return Err(Error::Limit(
                    "the values of this threshold could not be integrated".into(),
                ));
            }
            values = quadrature::snap(values, players.len());
        } else if players.len() <= 36 {
            let steps = 2f64.powi(players.len() as i32);
            values.iter_mut().for_each(|value| *value = (*value * steps).round() / steps);
        }
        Ok(players.into_iter().zip(values).collect())
    }
}
