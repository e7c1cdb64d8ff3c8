//! Values as fractions, and model counts.
//!
//! Each result times a known denominator is an integer of known size. The same pass as for doubles
//! finds it modulo enough primes, so no big number is touched until the end.
//!
//! ```text
//! a & (b | c)     3! × the Shapley value of a is 4, found modulo each prime   →   4/6
//! ```

use std::array::from_fn;

use num_bigint::BigInt;
use num_integer::Integer;
use num_rational::BigRational;
use num_traits::One;
use rayon::prelude::*;

use super::Program;
use super::pass::Pass;
use super::residues::{Modulus, Residues, WIDTH, reconstruct};
use crate::circuit::field::{Field, Odds};
use crate::{Error, Options, Result};

/// For results that need a point for each player: Shapley fractions and counts by size.
const MAX_PLAYERS: usize = 5_000;
/// For results that need one point: Banzhaf fractions and plain counts.
const MAX_PLAYERS_AT_ONE_POINT: usize = 100_000;
/// Modular multiplications for one function: some minutes on one core.
const MAX_WORK: f64 = 4e11;

/// Uncertain players times the bits of their common denominator: some seconds on one core.
const MAX_WORK_OF_CHANCES: u64 = 4_000_000_000;

/// A probability as its shortest decimal.
pub(crate) fn written(chance: f64) -> BigRational {
    let (digits, exponent) = shortest_decimal(chance).unwrap_or_default();
    BigRational::new(digits.into(), BigInt::from(10).pow(exponent.unsigned_abs().into()))
}

/// The digits and the power of ten with which a float is printed, if it is finite.
pub(crate) fn shortest_decimal(value: impl std::fmt::LowerExp) -> Option<(i128, i16)> {
    let text = format!("{value:e}");
    let (mantissa, exponent) = text.split_once('e')?;
    let (whole, places) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = format!("{whole}{places}").parse().ok()?;
    Some((digits, exponent.parse::<i16>().ok()?.checked_sub(places.len() as i16)?))
}

/// The probabilities of a program's classes, if it has any.
struct Chances {
    all: Vec<BigRational>,
    /// The product of their denominators.
    denominator: BigInt,
}

impl Chances {
    fn of(program: &Program) -> Result<Self> {
        let all: Vec<BigRational> = program.chances.iter().map(|&chance| written(chance)).collect();
        let bits: u64 = all.iter().map(|chance| chance.denom().bits() - 1).sum();
        if bits * all.len() as u64 > MAX_WORK_OF_CHANCES {
            return Err(Error::Limit(format!(
                "an exact fraction over {} uncertain players would have {} digits, and take too long",
                all.len(),
                bits * 3 / 10
            )));
        }
        Ok(Self { denominator: all.iter().map(BigRational::denom).product(), all })
    }

    /// Gives the odds of a class at a point.
    fn modulo<'a>(
        &self,
        modulus: &'a Modulus,
    ) -> impl Fn(Odds<Residues>, usize) -> Odds<Residues> + 'a {
        // Decimals have few denominators, and inverting one takes a hundred multiplications.
        let mut inverses = rustc_hash::FxHashMap::default();
        let residue = |chance: &BigRational| {
            let denominator = modulus.of_big(chance.denom());
            let inverse =
                *inverses.entry(denominator).or_insert_with(|| modulus.invert(denominator));
            modulus.times(modulus.of_big(chance.numer()), inverse)
        };
        let all: Vec<u64> = self.all.iter().map(residue).collect();
        move |point, class| {
            all.get(class)
                .map_or(point, |&chance| modulus.odds(modulus.mul(point.yes, [chance; WIDTH])))
        }
    }

    /// The values, from integrals or derivatives that are over a denominator.
    fn values(&self, numerators: Vec<BigInt>, denominator: &BigInt) -> Vec<BigRational> {
        let mut values: Vec<_> = numerators
            .into_par_iter()
            .map(|top| BigRational::new(top, denominator.clone()))
            .collect();
        values.iter_mut().zip(&self.all).for_each(|(value, chance)| *value *= chance);
        values
    }
}

/// The Shapley value of each class.
pub(crate) fn shapley(program: &Program, options: &Options) -> Result<Vec<BigRational>> {
    let n = program.players();
    check_players(n, MAX_PLAYERS, "exact Shapley values")?;
    // The derivative has integer coefficients and degree below n.
    let chances = Chances::of(program)?;
    let denominator = &chances.denominator
        * (1..=n).fold(BigInt::one(), |lcm, k| {
            let factor = k / BigInt::from(k).gcd(&(&lcm % k)).try_into().unwrap_or(1usize);
            lcm * factor
        });
    let numerators = integers(program, denominator.bits(), n, |modulus| {
        let (scale, at) = (modulus.of_big(&denominator), chances.modulo(modulus));
        let mut pass = Pass::new(program, options);
        let mut sums = vec![modulus.zero(); program.sizes.len()];
        for (block, weights) in integration_weights(modulus, n).into_iter().enumerate() {
            let point = modulus.odds(whole_numbers(modulus, block));
            pass.run(modulus, |class| at(point, class), None)?;
            for (sum, &derivative) in sums.iter_mut().zip(&pass.derivatives) {
                *sum = modulus.add(*sum, modulus.mul(weights, derivative));
            }
        }
        let total = |lanes: &Residues| lanes.iter().fold(0, |sum, &x| modulus.plus(sum, x));
        Ok(sums.iter().map(|lanes| modulus.times(scale, total(lanes))).collect())
    })?;
    Ok(chances.values(numerators, &denominator))
}

/// The Banzhaf value of each class.
pub(crate) fn banzhaf(program: &Program, options: &Options) -> Result<Vec<BigRational>> {
    let n = program.players();
    check_players(n, MAX_PLAYERS_AT_ONE_POINT, "exact Banzhaf values")?;
    let chances = Chances::of(program)?;
    let denominator = &chances.denominator << n;
    let numerators = at_point(program, (2, &chances), &denominator, options, |_, derivatives| {
        derivatives.iter().map(|derivative| derivative[0]).collect()
    })?;
    Ok(chances.values(numerators, &denominator))
}

/// That the function holds.
pub(crate) fn probability(program: &Program, options: &Options) -> Result<BigRational> {
    check_players(program.players(), MAX_PLAYERS_AT_ONE_POINT, "exact probabilities")?;
    let chances = Chances::of(program)?;
    let mut numerators =
        at_point(program, (1, &chances), &chances.denominator, options, |root, _| vec![root[0]])?;
    Ok(BigRational::new(numerators.swap_remove(0), chances.denominator))
}

/// The number of models over `n` variables, the program's among them.
pub(crate) fn count(program: &Program, n: usize, options: &Options) -> Result<BigInt> {
    let players = program.players();
    check_players(players, MAX_PLAYERS_AT_ONE_POINT, "model counts")?;
    let counts = at_point(
        program,
        (2, &Chances::of(program)?),
        &(BigInt::one() << players),
        options,
        |root, _| vec![root[0]],
    )?;
    Ok(&counts[0] << (n - players))
}

/// The number of models of each size from 0 to `n`.
pub(crate) fn count_by_size(program: &Program, n: usize, options: &Options) -> Result<Vec<BigInt>> {
    check_size_of_counts(n)?;
    integers(program, n as u64 + 1, n + 1, |modulus| {
        // The counts are the coefficients of (1 + x)ⁿ f(x / (1 + x)).
        let mut pass = Pass::new(program, options);
        let mut heights = Vec::new();
        for block in 0..(n + 1).div_ceil(WIDTH) {
            let x = whole_numbers(modulus, block);
            let next = modulus.add(x, modulus.one());
            let point = modulus.mul(x, next.map(|value| modulus.invert(value)));
            let root = pass.run(modulus, |_| modulus.odds(point), None)?;
            heights.extend(modulus.mul(root.yes, next.map(|value| modulus.power(value, n as u64))));
        }
        heights.truncate(n + 1);
        Ok(interpolate(modulus, heights))
    })
}

pub(crate) fn check_size_of_counts(players: usize) -> Result<()> {
    check_players(players, MAX_PLAYERS, "counts by size")
}

fn check_players(players: usize, limit: usize, what: &str) -> Result<()> {
    if players <= limit {
        return Ok(());
    }
    Err(Error::Limit(format!("{what} are limited to {limit} players, and this has {players}")))
}

/// What `pick` takes from the root's probability and the derivatives at t = 1/`parts`, times `scale`.
fn at_point(
    program: &Program,
    (parts, chances): (u64, &Chances),
    scale: &BigInt,
    options: &Options,
    pick: impl Fn(Residues, &[Residues]) -> Vec<u64> + Sync,
) -> Result<Vec<BigInt>> {
    integers(program, scale.bits(), WIDTH, |modulus| {
        let mut pass = Pass::new(program, options);
        let point = modulus.odds([modulus.invert(modulus.of(parts)); WIDTH]);
        let (scale, at) = (modulus.of_big(scale), chances.modulo(modulus));
        let root = pass.run(modulus, |class| at(point, class), None)?;
        Ok(pick(root.yes, &pass.derivatives).into_iter().map(|x| modulus.times(x, scale)).collect())
    })
}

/// Integers of at most `bits` bits, from their residues. Each prime takes `points` passes.
fn integers(
    program: &Program,
    bits: u64,
    points: usize,
    residues: impl Fn(&Modulus) -> Result<Vec<u64>> + Sync + Send,
) -> Result<Vec<BigInt>> {
    let work = program.work() * points as f64 * (bits / 61 + 1) as f64;
    if work > MAX_WORK {
        return Err(Error::Limit(format!(
            "exact arithmetic is limited to {MAX_WORK:e} steps, and this needs {work:.1e}"
        )));
    }
    let moduli = Modulus::covering(bits + 1);
    let residues: Vec<Vec<u64>> = moduli.par_iter().map(residues).collect::<Result<_>>()?;
    Ok(reconstruct(&moduli, &residues))
}

fn whole_numbers(modulus: &Modulus, block: usize) -> Residues {
    from_fn(|lane| modulus.of((block * WIDTH + lane) as u64))
}

/// Weights w with Σ wⱼ g(j) = ∫₀¹ g for every polynomial g of degree below `n`, in blocks.
///
/// wⱼ is the integral of the Lagrange polynomial M(t) / ((t - j) M'(j)), where M = Π (t - j).
fn integration_weights(modulus: &Modulus, n: usize) -> Vec<Residues> {
    let n = n.next_multiple_of(WIDTH);
    let mut product = vec![modulus.unit];
    (0..n).for_each(|j| times_linear(modulus, &mut product, j, 0));
    let reciprocals: Vec<u64> = (1..=n).map(|k| modulus.invert(modulus.of(k as u64))).collect();
    let mut over_factorial = vec![modulus.unit];
    for (k, &reciprocal) in reciprocals.iter().enumerate() {
        over_factorial.push(modulus.times(over_factorial[k], reciprocal));
    }
    let weights = |block: usize| {
        let nodes = whole_numbers(modulus, block);
        let (mut quotient, mut integral) = (modulus.zero(), modulus.zero());
        for degree in (0..n).rev() {
            quotient = modulus.add([product[degree + 1]; WIDTH], modulus.mul(quotient, nodes));
            integral = modulus.add(integral, modulus.mul(quotient, [reciprocals[degree]; WIDTH]));
        }
        from_fn(|lane| {
            let (below, above) = (block * WIDTH + lane, n - 1 - block * WIDTH - lane);
            let over_slope = modulus.times(over_factorial[below], over_factorial[above]);
            let weight = modulus.times(integral[lane], over_slope);
            if above % 2 == 1 { modulus.minus(0, weight) } else { weight }
        })
    };
    (0..n / WIDTH).map(weights).collect()
}

/// The coefficients of the polynomial with these heights at 0, 1, 2, …, by Newton's form.
fn interpolate(modulus: &Modulus, mut heights: Vec<u64>) -> Vec<u64> {
    for order in 1..heights.len() {
        let reciprocal = modulus.invert(modulus.of(order as u64));
        for j in (order..heights.len()).rev() {
            heights[j] = modulus.times(modulus.minus(heights[j], heights[j - 1]), reciprocal);
        }
    }
    let mut coefficients = Vec::new();
    for (j, &difference) in heights.iter().enumerate().rev() {
        times_linear(modulus, &mut coefficients, j, difference);
    }
    coefficients
}

/// Replaces the polynomial p by p·(t - root) + constant.
fn times_linear(modulus: &Modulus, polynomial: &mut Vec<u64>, root: usize, constant: u64) {
    let root = modulus.of(root as u64);
    let mut carried = constant;
    for coefficient in polynomial.iter_mut() {
        let lowered = modulus.minus(carried, modulus.times(*coefficient, root));
        carried = std::mem::replace(coefficient, lowered);
    }
    polynomial.push(carried);
}
