//! Estimates from random orders of the players, or for Banzhaf values from random sets.

use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use rayon::prelude::*;

use super::machine::{Machine, State};
use super::real::Real;
use crate::node::mix;
use crate::{Error, Measure, Options, Result, Value};

/// Tasks between two looks at the errors. Their seeds and sizes do not depend on the threads.
const TASKS: u64 = 8;
const FIRST_DRAWS: u64 = 32;
/// Student's t for a 95% interval from the first round.
const CONFIDENCE: f64 = 1.97;
/// An event that no draw met may still be expected three times, at 95% confidence.
const UNSEEN: f64 = 3.0;

/// Each player's marginal contributions so far.
struct Tally {
    /// Their sum, and the sum of their squares.
    moments: Vec<(f64, f64)>,
    largest_gain: f64,
    largest_worth: f64,
}

impl Tally {
    fn new(players: usize) -> Self {
        Self { moments: vec![(0.0, 0.0); players], largest_gain: 0.0, largest_worth: 0.0 }
    }

    #[inline]
    fn record(&mut self, player: usize, without: f64, with: f64) {
        let gain = with - without;
        self.largest_worth = self.largest_worth.max(with.abs()).max(without.abs());
        if gain != 0.0 {
            self.moments[player].0 += gain;
            self.moments[player].1 += gain * gain;
            self.largest_gain = self.largest_gain.max(gain.abs());
        }
    }

    fn absorb(&mut self, other: &Self) {
        for (own, other) in self.moments.iter_mut().zip(&other.moments) {
            *own = (own.0 + other.0, own.1 + other.1);
        }
        self.largest_gain = self.largest_gain.max(other.largest_gain);
        self.largest_worth = self.largest_worth.max(other.largest_worth);
    }
}

/// The value of each of the machine's players.
pub(super) fn estimate<R: Real>(machine: &Machine, options: &Options) -> Result<Vec<Value>> {
    let (start, players) = (machine.start::<R>(), machine.players.len());
    let (mut tally, mut done) = (Tally::new(players), 0);
    for round in 0.. {
        let draws = FIRST_DRAWS.max(done / 4 / TASKS);
        let task = |task| {
            draw(
                &start,
                players,
                draws,
                mix(options.seed).wrapping_add(round * TASKS + task),
                options,
            )
        };
        let tallies: Vec<Tally> = (0..TASKS).into_par_iter().map(task).collect::<Result<_>>()?;
        tallies.iter().for_each(|other| tally.absorb(other));
        done += draws * TASKS;

        let n = done as f64;
        let scale = if tally.largest_worth > 0.0 { tally.largest_worth } else { 1.0 };
        let unseen = UNSEEN / n * if tally.largest_gain > 0.0 { tally.largest_gain } else { scale };
        let value = |&(sum, squares): &(f64, f64)| Value {
            error: CONFIDENCE * ((squares - sum * sum / n).max(0.0) / (n * (n - 1.0))).sqrt()
                + unseen,
            ..Value::double(sum / n)
        };
        if !tally.moments.iter().all(|moments| moments.1.is_finite()) {
            break;
        }
        if tally.moments.iter().all(|moments| value(moments).error <= options.tolerance * scale) {
            return Ok(tally.moments.iter().map(value).collect());
        }
    }
    Err(Error::overflow())
}

fn draw<R: Real>(
    start: &State<R>,
    players: usize,
    draws: u64,
    seed: u64,
    options: &Options,
) -> Result<Tally> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let (mut state, mut tally) = (start.clone(), Tally::new(players));
    let change = |state: &mut State<R>, player: usize, present: bool| {
        state.put(player, present);
        state.settle();
        state.worth().double()
    };
    let (mut order, mut set): (Vec<usize>, _) = ((0..players).collect(), vec![false; players]);
    for _ in 0..draws {
        options.check_interrupt()?;
        match options.measure {
            Measure::Shapley => {
                state.reset_to(start);
                order.shuffle(&mut random);
                let mut worth = state.worth().double();
                for &player in &order {
                    let with = change(&mut state, player, true);
                    tally.record(player, std::mem::replace(&mut worth, with), with);
                }
            }
            Measure::Banzhaf => {
                set.fill_with(|| random.random());
                set.iter().enumerate().for_each(|(player, &present)| state.put(player, present));
                for (player, &present) in set.iter().enumerate() {
                    let (changed, worth) =
                        (change(&mut state, player, !present), change(&mut state, player, present));
                    if present {
                        tally.record(player, changed, worth)
                    } else {
                        tally.record(player, worth, changed)
                    }
                }
            }
        }
    }
    Ok(tally)
}
