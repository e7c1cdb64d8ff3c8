//! Estimates, for a program with sampled blocks.
//!
//! A replicate for the [`sampler`] is a lattice of points in θ with a random shift, and fresh draws at
//! each point.
//!
//! ```text
//! 4 points with the shift 0.1   →   at 0.1, 0.35, 0.6 and 0.85 of the range of θ
//! ```
//!
//! Each point is uniform over the range, so the estimate is unbiased. Together they cover it evenly, so its error is small.

use std::array::from_fn;
use std::f64::consts::FRAC_PI_2;

use rand::Rng;

use super::Program;
use super::pass::{Pass, Passes, run_lanes};
use crate::circuit::DRAWS;
use crate::circuit::field::{Block, Doubles, Field, LANES, at_angles};
use crate::sampler::{self, Estimates, Random, Replicate, Unknowns};
use crate::{Measure, Options, Result};

/// The value of each class. Shapley values of certain players are shifted to sum to `total`.
pub(crate) fn estimate(program: &Program, total: f64, options: &Options) -> Result<Estimates> {
    let blocks = ((program.players() as f64).sqrt() / LANES as f64).ceil().max(2.0) as usize;
    let likeliest = program.chances.iter().copied().reduce(f64::max).unwrap_or(1.0);
    let one_draw = likeliest * FRAC_PI_2 / (blocks * LANES * DRAWS) as f64;
    let passes = Passes::new(program, options);
    let one = |random: &mut Random| {
        let mut values = passes.lend(|pass| replicate(pass, options, random, blocks))?;
        values.iter_mut().zip(&program.chances).for_each(|(value, chance)| *value *= chance);
        Ok(Replicate { values, steps: blocks as f64 * program.work(), scales: vec![1.0] })
    };
    let add_up = options.measure == Measure::Shapley && program.chances.is_empty();
    let unknowns =
        Unknowns { totals: add_up.then(|| vec![total]), ..Unknowns::new(program.sizes.clone(), 1) };
    Ok(sampler::by_independent_draws(one, one_draw, unknowns, options)?.swap_remove(0))
}

/// That the function holds.
pub(crate) fn probability(program: &Program, options: &Options) -> Result<Estimates> {
    let passes = Passes::new(program, options);
    let one = |random: &mut Random| {
        let point = Doubles::<LANES>::FLUSHING.odds([1.0; LANES]);
        let holds = passes.lend(|pass| run_lanes(pass, point, random.random()))?.yes;
        let values = vec![holds.iter().sum::<f64>() / LANES as f64];
        Ok(Replicate { values, steps: program.work(), scales: vec![1.0] })
    };
    let one_draw = 1.0 / (LANES * DRAWS) as f64;
    Ok(sampler::by_independent_draws(one, one_draw, Unknowns::new(vec![1], 1), options)?
        .swap_remove(0))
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
