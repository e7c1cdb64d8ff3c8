//! Values from a game's worth on every set of players. Entry s of a table is the worth of the set
//! whose members are the bits of s.
//!
//! This is the definition. With n players, the Shapley value of i is a sum over the sets S without i:
//!
//! ```text
//! Σ  |S|! (n - 1 - |S|)! / n!  ×  (v(S with i) - v(S))
//!
//! worths 0, 0, 4, 10 for {}, {a}, {b}, {a, b}   →   a: (0 + 6)/2 = 3,   b: (4 + 10)/2 = 7
//! ```

use num_bigint::BigInt;
use num_integer::Integer;
use num_rational::BigRational;
use rayon::prelude::*;

use super::lanes::{Mask, NARROW, WIDE, mask_of};
use super::machine::Machine;
use super::state::State;
use crate::kernel::exact::written;
use crate::kernel::quadrature::resolving;
use crate::kernel::weigh;
use crate::numbers::{Real, Shares};
use crate::terms::Games;
use crate::{Error, Measure, Node, Options, Result};

pub(crate) const MAX_PLAYERS: usize = 20;
/// A condition over more players than this is not tried on all their sets.
const MAX_TRIED: usize = 14;
/// The sets of one task differ in this many players.
const PLAYERS_OF_A_TASK: usize = 12;
/// The most bits that a table may take once it is over one denominator.
const MAX_BITS: u64 = 1 << 33;

pub(crate) fn too_many(players: usize) -> Error {
    Error::Limit(format!(
        "this game has no lineage to compile, and its {players} players are past the {MAX_PLAYERS} that can be enumerated"
    ))
}

/// What a table's worths are computed in.
pub(crate) trait Entry: Real {
    /// The worth of each set.
    fn table(machine: &Machine, options: &Options) -> Result<Vec<Self>>;
}

impl Entry for f64 {
    fn table(machine: &Machine, options: &Options) -> Result<Vec<Self>> {
        match machine.fits_wide() && 1 << machine.players.len().min(MAX_PLAYERS) > 2 * NARROW {
            true => fill::<Self, WIDE>(machine, options),
            false => fill::<Self, NARROW>(machine, options),
        }
    }
}

impl Entry for BigRational {
    fn table(machine: &Machine, options: &Options) -> Result<Vec<Self>> {
        fill::<Self, 1>(machine, options)
    }
}

/// The lanes hold all sets of the first players. The others go through their sets in Gray's order, in which one
/// player changes at a time.
fn fill<R: Real, const L: usize>(machine: &Machine, options: &Options) -> Result<Vec<R>> {
    let (n, in_lanes) = (machine.players.len(), L.ilog2() as usize);
    if n > MAX_PLAYERS {
        return Err(too_many(n));
    }
    let mut table = vec![R::zero(); 1 << n];
    let tasks = table.par_chunks_mut(1 << PLAYERS_OF_A_TASK).enumerate();
    tasks.try_for_each_init(
        || State::<R, L>::new(machine),
        |state, (task, worths)| {
            let first = task << PLAYERS_OF_A_TASK;
            state
                .assign((0..n).map(|player| mask_of!(L, |lane| (first | lane) >> player & 1 == 1)));
            (0..worths.len().div_ceil(L)).try_for_each(|step| {
                if step > 0 {
                    state.update(&[state.flip(in_lanes + step.trailing_zeros() as usize)]);
                }
                let sets = worths[(step ^ step >> 1) * L..].iter_mut();
                sets.zip(state.worths(0)).for_each(|(entry, worth)| entry.clone_from(worth));
                options.check_interrupt()
            })
        },
    )?;
    Ok(table)
}

/// Whether some set of players meets `condition`, if they are few enough to try.
pub(crate) fn is_possible(
    games: &Games,
    condition: Node,
    options: &Options,
) -> Result<Option<bool>> {
    fn is_met<R: Entry>(machine: &Machine, options: &Options) -> Result<bool> {
        Ok(R::table(machine, options)?.iter().any(|worth| !worth.is_zero()))
    }
    let tried = |machine: Machine| match machine.needs_fractions {
        true => is_met::<BigRational>(&machine, options),
        false => is_met::<f64>(&machine, options),
    };
    Machine::of_condition(games, condition, MAX_TRIED).map(tried).transpose()
}

/// What each player adds when all others are present, or with `false` when none is.
pub(crate) fn gains<R: Real>(
    machine: &Machine,
    with_all: bool,
    options: &Options,
) -> Result<Shares<R>> {
    let mut state = State::<R, 1>::new(machine);
    state.assign(std::iter::repeat(Mask::from(with_all)));
    let [usual] = state.worths(0).clone();
    let gain = |(at, &(player, _)): (usize, &(u32, u32))| {
        let mut change = R::zero();
        state.try_flip(at, |_, [worth]| change = R::total([worth.clone(), -usual.clone()]));
        options.check_interrupt().map(|()| (player, if with_all { -change } else { change }))
    };
    machine.players.iter().enumerate().map(gain).collect()
}

/// The sets without `player`.
fn without(player: usize, sets: usize) -> impl Iterator<Item = usize> {
    (0..sets).filter(move |set| set >> player & 1 == 0)
}

pub(crate) fn doubles(table: &[f64], measure: Measure) -> Vec<f64> {
    let n = table.len().trailing_zeros() as usize;
    let mut weights = vec![1.0 / n as f64; n];
    (1..n).for_each(|k| weights[k] = weights[k - 1] * k as f64 / (n - k) as f64);
    if measure == Measure::Banzhaf {
        weights.fill(2.0 / table.len() as f64);
    }
    let value = |player: usize| {
        let gain = |set: usize| {
            weights[set.count_ones() as usize] * (table[set | 1 << player] - table[set])
        };
        f64::total(without(player, table.len()).map(gain))
    };
    (0..n).into_par_iter().map(value).collect()
}

/// The chance of each set, where each player is present with `part` times its probability.
pub(crate) fn distribution(chances: &[f64], part: f64) -> Vec<f64> {
    chances.iter().fold(vec![1.0], |sets, probability| {
        [1.0 - part * probability, part * probability]
            .iter()
            .flat_map(|side| sets.iter().map(move |set| set * side))
            .collect()
    })
}

/// Each gain is weighed by itself, which keeps the digits of a tiny probability.
pub(crate) fn expected(table: &[f64], chances: &[f64], measure: Measure) -> Vec<f64> {
    let points = if measure == Measure::Banzhaf {
        vec![(0.5, 1.0)]
    } else {
        resolving(chances.len().max(1))
    };
    let mut weights = vec![0.0; table.len()];
    for (point, weight) in points {
        weights
            .iter_mut()
            .zip(distribution(chances, point))
            .for_each(|(sum, chance)| *sum += weight * chance);
    }
    let value = |player: usize| {
        let gain = |set: usize| {
            (weights[set] + weights[set | 1 << player]) * (table[set | 1 << player] - table[set])
        };
        chances[player] * f64::total(without(player, table.len()).map(gain))
    };
    (0..chances.len()).into_par_iter().map(value).collect()
}

/// The game in which a set is worth the mean over those of its players who are present. Its values are the
/// expected ones of `table`.
pub(crate) fn thinned(
    table: &[BigRational],
    chances: &[f64],
    options: &Options,
) -> Result<Vec<BigRational>> {
    let mut table = table.to_vec();
    for (player, chance) in chances.iter().map(|&chance| written(chance)).enumerate() {
        table.par_chunks_mut(2 << player).try_for_each(|sets| {
            let (absent, present) = sets.split_at_mut(1 << player);
            absent.iter().zip(present).try_for_each(|(without, with)| {
                *with = (&*with - without) * &chance + without;
                options.check_interrupt()
            })
        })?;
    }
    Ok(table)
}

pub(crate) fn fractions(table: &[BigRational], options: &Options) -> Result<Vec<BigRational>> {
    let n = table.len().trailing_zeros() as usize;
    let mut common = BigInt::from(1);
    for worth in table {
        let shared = (&common % worth.denom()).gcd(worth.denom());
        common *= worth.denom() / shared;
        if common.bits() << n > MAX_BITS {
            return Err(Error::Limit("the exact values of this game have too many digits".into()));
        }
    }
    let whole: Vec<BigInt> =
        table.par_iter().map(|worth| &common / worth.denom() * worth.numer()).collect();
    let value = |player: usize| {
        options.check_interrupt()?;
        let mut gains = vec![BigInt::ZERO; n];
        for set in without(player, table.len()) {
            gains[set.count_ones() as usize] += &whole[set | 1 << player] - &whole[set];
        }
        Ok(weigh(&gains, options.measure) / &common)
    };
    (0..n).into_par_iter().map(value).collect()
}
