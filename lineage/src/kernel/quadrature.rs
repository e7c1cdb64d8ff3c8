//! Values as doubles.
//!
//! With n players a derivative is a polynomial of degree below n, so a Gauss rule of n/2 points is
//! exact. For large n we integrate over θ, where t = sin²θ. The derivative is a mix of Bernstein
//! polynomials with coefficients in [-1, 1], and in θ each of those is a bump of the same width
//! σ = 1/(2√n). That gives two scales without looking at the function: panels so narrow that no
//! bump can hide between their points, and panels so narrow that any mix is integrated to rounding.
//! We start at the first and halve toward the second wherever some player's integrand asks for it.
//!
//! ```text
//! a & b & c     the derivative t² has degree 2, so two points give ∫ t² dt = 1/3 exactly
//! ```

use std::array::from_fn;
use std::f64::consts::FRAC_PI_2;

use rayon::prelude::*;

use super::Program;
use super::gauss::{self, MAX_POINTS, Point, TAIL};
use super::pass::{Pass, Passes, run_lanes};
use crate::circuit::field::{Block, Doubles, Field, LANES, Odds, at_angles};
use crate::{Error, Options, Result};

const PANEL_POINTS: usize = 32;
/// In units of σ. The points of such a panel are at most 6σ apart.
const WIDEST_PANEL: f64 = 128.0;
/// In units of σ. Such a panel integrates a bump to rounding.
const RESOLVED_PANEL: f64 = 16.0;
/// A rule is exact to twice the degree at which its tail is read, so the error is at most about the
/// square of this.
const TAIL_TOLERANCE: f64 = 3e-6;
/// Tails below this are rounding noise.
const NOISE: f64 = 1e-15;
/// A chance to fail that is this small no longer shows in any value.
const SATURATED: f64 = 1e-18;
/// Passes cheaper than this are not worth handing to another thread.
const PARALLEL_WORK: f64 = 4000.0;

/// The root's odds and the derivatives at one point.
fn at_point(
    program: &Program,
    point: f64,
    options: &Options,
) -> Result<(Odds<Block<1>>, Vec<f64>)> {
    // Banzhaf values shrink exponentially with the players, so nothing is flushed to zero here.
    let field = Doubles::<1> { floor: 0.0 };
    let mut pass = Pass::new(program, options);
    let odds = pass.run(&field, |class| program.at(field.odds([point]), class), None)?;
    Ok((odds, pass.derivatives.into_flattened()))
}

/// The Banzhaf value of each class.
pub(crate) fn banzhaf(program: &Program, options: &Options) -> Result<Vec<f64>> {
    Ok(program.weighted(at_point(program, 0.5, options)?.1))
}

/// That the function holds.
pub(crate) fn probability(program: &Program, options: &Options) -> Result<f64> {
    Ok(at_point(program, 1.0, options)?.0.yes[0])
}

/// The Shapley value of each class.
pub(crate) fn shapley(program: &Program, options: &Options) -> Result<Vec<f64>> {
    let is_certain = program.chances.is_empty();
    let all =
        if is_certain { f64::from(program.holds(true)) } else { probability(program, options)? };
    let total = all - f64::from(program.holds(false));
    let integrator = Integrator { program, options, passes: Passes::new(program, options) };
    let players = program.players();
    let balanced = |values: &[f64]| {
        let shares = || values.iter().zip(&program.sizes).map(|(v, &size)| v * f64::from(size));
        let magnitude = shares().map(f64::abs).sum::<f64>().max(1.0);
        (shares().sum::<f64>() - total).abs() <= 1e-10 * magnitude
    };
    let values = if players <= 2 * MAX_POINTS {
        let values = integrator.polynomial(players)?;
        if is_certain { snap(values, players) } else { program.weighted(values) }
    } else {
        let is_saturated = !is_certain && all == 1.0 && program.is_monotone();
        let end = if is_saturated { integrator.saturation()? } else { FRAC_PI_2 };
        let (values, cancels) = integrator.adaptive(WIDEST_PANEL, end)?;
        if !cancels && balanced(&values) {
            values
        } else {
            integrator.adaptive(RESOLVED_PANEL, end)?.0
        }
    };
    if !balanced(&values) {
        let cause = "the values do not sum to F(all) - F(none)";
        return Err(Error::Invalid(cause.into()));
    }
    Ok(values)
}

/// Points t with their weights, that integrate the derivative of any function of so many players.
pub(crate) fn resolving(players: usize) -> Vec<(f64, f64)> {
    if players <= 2 * MAX_POINTS {
        return gauss::rule(players.div_ceil(2))
            .iter()
            .map(|point| (point.at, point.weight))
            .collect();
    }
    let count = (FRAC_PI_2 * 2.0 * (players as f64).sqrt() / RESOLVED_PANEL).ceil();
    let jobs = (0..count as u32)
        .flat_map(|at| panel_jobs((f64::from(at) * FRAC_PI_2 / count, FRAC_PI_2 / count)));
    let points = |job: Job| {
        (0..LANES).map(move |at| (job.odds.yes[at], job.stretch[at] * job.points[at].weight))
    };
    jobs.flat_map(points).collect()
}

/// Every value is a multiple of 1/lcm(1..n). While that step is far above the rounding error, the
/// nearest multiple is the true value, and ½ comes out as 0.5.
pub(crate) fn snap(mut values: Vec<f64>, players: usize) -> Vec<f64> {
    if players <= 28 {
        let steps = (1..=players as u64).fold(1, num_integer::lcm) as f64;
        values.iter_mut().for_each(|value| *value = (*value * steps).round() / steps + 0.0);
    }
    values
}

/// What some points contribute to one class.
#[derive(Clone, Copy, Default)]
struct Sums {
    integral: f64,
    tail: [f64; TAIL],
}

/// A block of points: the odds, and what dt is to the rule's own variable.
struct Job {
    points: &'static [Point],
    odds: Odds<Block<LANES>>,
    stretch: Block<LANES>,
}

struct Integrator<'a> {
    program: &'a Program,
    options: &'a Options,
    passes: Passes<'a>,
}

impl Integrator<'_> {
    fn polynomial(&self, players: usize) -> Result<Vec<f64>> {
        let job = |points: &'static [Point]| Job {
            points,
            odds: Doubles::<LANES>::FLUSHING.odds(from_fn(|lane| points[lane].at)),
            stretch: [1.0; LANES],
        };
        let jobs: Vec<Job> = gauss::rule(players.div_ceil(2)).chunks(LANES).map(job).collect();
        Ok(add(&self.run_all(&jobs)?).iter().map(|sums| sums.integral).collect())
    }

    /// An angle past which a monotone function all but surely holds. The values that are left add up to
    /// the chance that it does not.
    fn saturation(&self) -> Result<f64> {
        let least = |angles: Block<LANES>| {
            let fails = self.passes.lend(|pass| run_lanes(pass, at_angles(angles), 0))?.no;
            Ok(angles[fails.iter().take_while(|&&chance| chance < SATURATED).count().max(1) - 1])
        };
        let rough = least(from_fn(|lane| FRAC_PI_2 / 3f64.powi(lane as i32)))?;
        least(from_fn(|lane| rough * (1.0 - lane as f64 / 12.0)))
    }

    /// Integrates up to the angle `end`, from panels of at most `widest` σ. Also tells whether some value is a small
    /// difference of large parts, which the tolerance does not allow for.
    fn adaptive(&self, widest: f64, end: f64) -> Result<(Vec<f64>, bool)> {
        let classes = self.program.sizes.len();
        let sigma = 0.5 / (self.program.players() as f64).sqrt();
        let count = (end / (widest * sigma)).ceil().max(2.0);
        let width = end / count;
        let mut pending: Vec<_> =
            (0..count as usize).rev().map(|k| (k as f64 * width, width)).collect();
        let (mut values, mut magnitudes) = (vec![0.0; classes], vec![0.0; classes]);
        let (mut below, mut above) = (vec![false; classes], vec![false; classes]);
        // The size of a wave bounds memory, and must not depend on the number of threads.
        let wave_size = (500_000 / classes.max(1)).clamp(1, 16);
        while !pending.is_empty() {
            let wave = pending.split_off(pending.len().saturating_sub(wave_size));
            let jobs: Vec<Job> = wave.iter().flat_map(|&panel| panel_jobs(panel)).collect();
            let (blocks, per_task) =
                (self.run_all(&jobs)?, PARALLEL_WORK as usize / classes.max(1));
            let sums: Vec<_> =
                blocks.par_chunks(PANEL_POINTS / LANES).with_min_len(per_task).map(add).collect();
            let mut scales = magnitudes.clone();
            for panel in &sums {
                scales.iter_mut().zip(panel).for_each(|(scale, s)| *scale += s.integral.abs());
            }
            for (&(start, width), panel) in wave.iter().zip(&sums) {
                let settled = |(sums, scale): (&Sums, &f64)| {
                    sums.tail.iter().all(|c| c.abs() <= TAIL_TOLERANCE * scale + NOISE * width)
                };
                if width > RESOLVED_PANEL * sigma && !panel.iter().zip(&scales).all(settled) {
                    pending.extend([(start + width / 2.0, width / 2.0), (start, width / 2.0)]);
                    continue;
                }
                for (class, sums) in panel.iter().enumerate() {
                    values[class] += sums.integral;
                    magnitudes[class] += sums.integral.abs();
                    below[class] |= sums.integral < -NOISE;
                    above[class] |= sums.integral > NOISE;
                }
            }
        }
        let cancels = |c: usize| below[c] && above[c] && magnitudes[c] > 10.0 * values[c].abs();
        let cancels = (0..classes).any(cancels);
        Ok((self.program.weighted(values), cancels))
    }

    fn run_all(&self, jobs: &[Job]) -> Result<Vec<Vec<Sums>>> {
        let _held = self.options.hold(jobs.len() * self.program.sizes.len() * size_of::<Sums>())?;
        if self.program.work() < PARALLEL_WORK {
            jobs.iter().map(|job| self.run(job)).collect()
        } else {
            jobs.par_iter().with_max_len(1).map(|job| self.run(job)).collect()
        }
    }

    fn run(&self, job: &Job) -> Result<Vec<Sums>> {
        let weigh = |derivative: &Block<LANES>| {
            let mut sums = Sums::default();
            for (lane, point) in job.points.iter().enumerate() {
                let height = derivative[lane] * job.stretch[lane];
                sums.integral += height * point.weight;
                sums.tail = from_fn(|k| sums.tail[k] + height * point.tail[k]);
            }
            sums
        };
        if !self.options.vector_lanes {
            return Ok(self.lane_by_lane(job)?.iter().map(weigh).collect());
        }
        self.passes.lend(|pass| {
            run_lanes(pass, job.odds, 0)?;
            Ok(pass.derivatives.iter().map(weigh).collect())
        })
    }

    fn lane_by_lane(&self, job: &Job) -> Result<Vec<Block<LANES>>> {
        let mut pass = Pass::new(self.program, self.options);
        let mut derivatives = vec![[0.0; LANES]; self.program.sizes.len()];
        for lane in 0..LANES {
            let point = Odds { yes: [job.odds.yes[lane]], no: [job.odds.no[lane]] };
            pass.run(&self.program.field::<1>(), |class| self.program.at(point, class), None)?;
            derivatives.iter_mut().zip(&pass.derivatives).for_each(|(all, one)| all[lane] = one[0]);
        }
        Ok(derivatives)
    }
}

fn panel_jobs((start, width): (f64, f64)) -> impl Iterator<Item = Job> {
    gauss::rule(PANEL_POINTS).chunks(LANES).map(move |points| {
        let angles: Block<LANES> = from_fn(|lane| start + width * points[lane].at);
        Job { points, odds: at_angles(angles), stretch: angles.map(|a| width * (2.0 * a).sin()) }
    })
}

fn add(blocks: &[Vec<Sums>]) -> Vec<Sums> {
    let total = |class: usize| {
        blocks[1..].iter().map(|block| &block[class]).fold(blocks[0][class], |sum, part| Sums {
            integral: sum.integral + part.integral,
            tail: from_fn(|k| sum.tail[k] + part.tail[k]),
        })
    };
    match blocks[0].len() {
        classes if classes < PARALLEL_WORK as usize => (0..classes).map(total).collect(),
        classes => (0..classes).into_par_iter().map(total).collect(),
    }
}
