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
use super::pass::{Pass, Passes, run_lanes};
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

pub(crate) type Random = Xoshiro256PlusPlus;
/// Means, each with the half-width of its 95% confidence interval, and whether the steps ran out first.
pub(crate) type Estimates = (Vec<(f64, f64)>, bool);

/// One unbiased estimate of some numbers.
pub(crate) struct Replicate {
    pub values: Vec<f64>,
    pub steps: f64,
    /// The largest absolute worth that was met.
    pub scale: f64,
}

/// Takes replicates until the errors are small enough. In each, a draw weighs at most `one_draw` times the
/// scale. The values are those of one or more games of `width` each, and `adjust` has the last word on them.
pub(crate) fn means(
    options: &Options,
    (one_draw, width): (f64, usize),
    replicate: impl Fn(&mut Random) -> Result<Replicate> + Sync,
    adjust: impl Fn(&mut [(f64, f64)]),
) -> Result<Estimates> {
    // Welford's running mean and sum of squared deviations.
    let (mut moments, mut done, mut steps, mut scale) = (Vec::new(), 0, 0.0, 0f64);
    loop {
        let numbered =
            |number| replicate(&mut Random::seed_from_u64(mix(options.seed).wrapping_add(number)));
        for own in (done..done + ROUND).into_par_iter().map(numbered).collect::<Result<Vec<_>>>()? {
            (done, steps, scale) = (done + 1, steps + own.steps, scale.max(own.scale));
            moments.resize(own.values.len(), (0.0, 0.0));
            for ((mean, squares), value) in moments.iter_mut().zip(own.values) {
                let step: f64 = value - *mean;
                *mean += step / done as f64;
                *squares += step * (value - *mean);
            }
        }
        let replicates = done as f64;
        let error = |squares: f64| {
            CONFIDENCE * (squares / (replicates * (replicates - 1.0))).sqrt()
                + UNSEEN * scale * one_draw / replicates
        };
        let mut values: Vec<_> =
            moments.iter().map(|&(mean, squares)| (mean, error(squares))).collect();
        adjust(&mut values);
        let (mut is_met, mut is_blind) = (true, false);
        for game in values.chunks(width.max(1)) {
            let (bound, is_zero) =
                options.bound(scale, game.iter().map(|own| own.0.abs()).fold(0.0, f64::max));
            (is_met, is_blind) =
                (is_met && game.iter().all(|own| own.1 <= bound), is_blind || is_zero);
        }
        if is_met || steps / replicates * (done + ROUND) as f64 > options.max_steps as f64 {
            return Ok((values, !is_met || is_blind));
        }
    }
}

/// The value of each class. Shapley values of certain players are shifted, the least certain the most, to
/// sum to `total`.
pub(crate) fn estimate(program: &Program, total: f64, options: &Options) -> Result<Estimates> {
    let blocks = ((program.players() as f64).sqrt() / LANES as f64).ceil().max(2.0) as usize;
    let (one_draw, steps) = (
        FRAC_PI_2 / (blocks * LANES * DRAWS) as f64,
        blocks as f64 * program.work() * STEPS_PER_WORK,
    );
    let passes = Passes::new(program, options);
    let one = |random: &mut Random| {
        Ok(Replicate {
            values: passes.lend(|pass| replicate(pass, options, random, blocks))?,
            steps,
            scale: 1.0,
        })
    };
    means(options, (one_draw, program.sizes.len()), one, |values| {
        for (own, chance) in values.iter_mut().zip(&program.chances) {
            *own = (own.0 * chance, own.1 * chance);
        }
        if options.measure == Measure::Shapley && program.chances.is_empty() {
            calibrate(values, &program.sizes, total);
        }
    })
}

/// That the function holds.
pub(crate) fn probability(program: &Program, options: &Options) -> Result<Estimates> {
    let passes = Passes::new(program, options);
    let one = |random: &mut Random| {
        let point = Doubles::<LANES>::FLUSHING.odds([1.0; LANES]);
        let holds = passes.lend(|pass| run_lanes(pass, point, random.random()))?.yes;
        Ok(Replicate {
            values: vec![holds.iter().sum::<f64>() / LANES as f64],
            steps: program.work() * STEPS_PER_WORK,
            scale: 1.0,
        })
    };
    means(options, (1.0 / (LANES * DRAWS) as f64, 1), one, |_| {})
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
    random: &mut Random,
    blocks: usize,
) -> Result<Vec<f64>> {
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
