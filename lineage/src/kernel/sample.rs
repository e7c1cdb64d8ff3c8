//! Estimates, for a program with sampled blocks.
//!
//! A *replicate* is one unbiased estimate of every value: a lattice of points in θ with a random
//! shift, and fresh draws at each point. The spread between replicates gives the errors.

use std::array::from_fn;
use std::f64::consts::FRAC_PI_2;

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use rayon::prelude::*;

use super::Program;
use super::pass::{Pass, run_lanes};
use crate::circuit::DRAWS;
use crate::circuit::field::{Block, Doubles, Field, LANES, at_angles};
use crate::formula::mix;
use crate::{Measure, Options, Result};

/// Replicates between two looks at the errors.
const ROUND: u64 = 16;
/// Student's t for a 95% interval from the first round; later rounds would need less.
const CONFIDENCE: f64 = 2.13;
/// An event that no draw met may still be expected three times, at 95% confidence.
const UNSEEN: f64 = 3.0;
/// What a unit of a program's work counts as.
const STEPS_PER_WORK: f64 = 1.0;

/// The value of each class with the half-width of its 95% confidence interval, and whether the steps
/// ran out first. Shapley values are shifted, the least certain the most, to sum to `total`.
pub(crate) fn estimate(
    program: &Program,
    total: f64,
    options: &Options,
) -> Result<(Vec<(f64, f64)>, bool)> {
    let blocks = ((program.players() as f64).sqrt() / LANES as f64).ceil().max(2.0) as usize;
    // Welford's running mean and sum of squared deviations.
    let mut moments = vec![(0.0, 0.0); program.sizes.len()];
    let mut done = 0;
    loop {
        let round: Vec<Vec<f64>> = (done..done + ROUND)
            .into_par_iter()
            .map_init(
                || Pass::new(program, options),
                |pass, number| replicate(pass, options, number, blocks),
            )
            .collect::<Result<_>>()?;
        for values in round {
            done += 1;
            for ((mean, squares), value) in moments.iter_mut().zip(values) {
                let step: f64 = value - *mean;
                *mean += step / done as f64;
                *squares += step * (value - *mean);
            }
        }
        let replicates = done as f64;
        let one_draw = FRAC_PI_2 / (replicates * (blocks * LANES * DRAWS) as f64);
        let error = |squares: f64| {
            CONFIDENCE * (squares / (replicates * (replicates - 1.0))).sqrt() + UNSEEN * one_draw
        };
        let mut values: Vec<_> =
            moments.iter().map(|&(mean, squares)| (mean, error(squares))).collect();
        if options.measure == Measure::Shapley {
            calibrate(&mut values, &program.sizes, total);
        }
        let (bound, is_blind) =
            options.bound(1.0, values.iter().map(|own| own.0.abs()).fold(0.0, f64::max));
        let is_met = values.iter().all(|own| own.1 <= bound);
        let steps = (done + ROUND) as f64 * blocks as f64 * program.work() * STEPS_PER_WORK;
        if is_met || steps > options.max_steps as f64 {
            return Ok((values, !is_met || is_blind));
        }
    }
}

fn calibrate(values: &mut [(f64, f64)], sizes: &[u32], total: f64) {
    let (mut gap, mut squares) = (total, 0.0);
    for (&(value, error), &size) in values.iter().zip(sizes) {
        (gap, squares) = (gap - value * f64::from(size), squares + error * error * f64::from(size));
    }
    values.iter_mut().for_each(|(value, error)| *value += gap / squares * *error * *error);
}

fn replicate(
    pass: &mut Pass<'_, Block<LANES>>,
    options: &Options,
    number: u64,
    blocks: usize,
) -> Result<Vec<f64>> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(mix(options.seed).wrapping_add(number));
    let shift: f64 = random.random();
    let points = (blocks * LANES) as f64;
    let mut values = Vec::new();
    for block in 0..blocks {
        let angles = from_fn(|lane| ((block * LANES + lane) as f64 + shift) * FRAC_PI_2 / points);
        let (odds, weights) = match options.measure {
            Measure::Shapley => (at_angles(angles), angles.map(|a| (2.0 * a).sin() * FRAC_PI_2)),
            Measure::Banzhaf => (Doubles::<LANES>::FLUSHING.odds([0.5; LANES]), [1.0; LANES]),
        };
        run_lanes(pass, odds, random.random())?;
        values.resize(pass.derivatives.len(), 0.0);
        for (value, derivative) in values.iter_mut().zip(&pass.derivatives) {
            *value += derivative.iter().zip(weights).map(|(d, w)| d * w).sum::<f64>() / points;
        }
    }
    Ok(values)
}
