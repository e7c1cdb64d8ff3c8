//! Estimates from random orders of the players, or for Banzhaf values from random sets.

use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use rayon::prelude::*;

use super::machine::{Machine, State};
use crate::formula::mix;
use crate::game::real::Real;
use crate::{Error, Measure, Options, Result, Value};

/// Tasks between two looks at the errors. Their seeds and sizes do not depend on the threads.
const TASKS: u64 = 8;
const FIRST_DRAWS: u64 = 32;
/// Student's t for a 95% interval from the first round.
const CONFIDENCE: f64 = 1.97;
/// An event that no draw met may still be expected three times, at 95% confidence.
const UNSEEN: f64 = 3.0;
/// A player is left out of later rounds once its error is this far within the tolerance.
const MARGIN: f64 = 0.8;

/// One player's marginal contributions: their number, their sum, and the sum of their squares.
#[derive(Clone, Copy, Default)]
struct Moments {
    count: f64,
    sum: f64,
    squares: f64,
}

impl Moments {
    /// `reach` is how large a contribution might be that no draw has met.
    fn value(self, reach: f64) -> Value {
        let Self { count, sum, squares } = self;
        let variance = (squares - sum * sum / count).max(0.0) / (count * (count - 1.0));
        Value {
            error: CONFIDENCE * variance.sqrt() + UNSEEN * reach / count,
            ..Value::double(sum / count)
        }
    }
}

struct Tally {
    players: Vec<Moments>,
    largest_gain: f64,
    largest_worth: f64,
}

impl Tally {
    fn new(players: usize) -> Self {
        Self { players: vec![Moments::default(); players], largest_gain: 0.0, largest_worth: 0.0 }
    }

    #[inline]
    fn record(&mut self, player: usize, without: f64, with: f64) {
        let (gain, own) = (with - without, &mut self.players[player]);
        *own = Moments {
            count: own.count + 1.0,
            sum: own.sum + gain,
            squares: own.squares + gain * gain,
        };
        if gain != 0.0 {
            self.largest_gain = self.largest_gain.max(gain.abs());
            self.largest_worth = self.largest_worth.max(with.abs()).max(without.abs());
        }
    }

    fn absorb(&mut self, other: &Self) {
        for (own, other) in self.players.iter_mut().zip(&other.players) {
            own.count += other.count;
            own.sum += other.sum;
            own.squares += other.squares;
        }
        self.largest_gain = self.largest_gain.max(other.largest_gain);
        self.largest_worth = self.largest_worth.max(other.largest_worth);
    }
}

/// The value of each of the machine's players, and v(all) - v(none).
pub(in crate::game) fn estimate<R: Real>(
    machine: &Machine,
    options: &Options,
) -> Result<(Vec<Value>, f64)> {
    let (start, all) = (machine.start::<R>(), machine.worth_of_all::<R>());
    let (none, mut open) = (start.worth().double(), vec![true; machine.players.len()]);
    let (mut tally, mut done) = (Tally::new(open.len()), 0);
    tally.largest_worth = none.abs().max(all.abs());
    for round in 0.. {
        let draws = FIRST_DRAWS.max(done / 8 / TASKS);
        let seed = |task| mix(options.seed).wrapping_add(round * TASKS + task);
        let task = |task| draw(&start, &open, draws, seed(task), options);
        let tallies: Vec<Tally> = (0..TASKS).into_par_iter().map(task).collect::<Result<_>>()?;
        tallies.iter().for_each(|other| tally.absorb(other));
        done += draws * TASKS;
        if !tally.players.iter().all(|own| own.squares.is_finite()) {
            break;
        }
        let scale = if tally.largest_worth > 0.0 { tally.largest_worth } else { 1.0 };
        let reach = if tally.largest_gain > 0.0 { tally.largest_gain } else { scale };
        let values: Vec<Value> = tally.players.iter().map(|own| own.value(reach)).collect();
        let bound = options.tolerance * scale;
        if values.iter().all(|value| value.error <= bound) {
            return Ok((values, all - none));
        }
        open = values.iter().map(|value| value.error > MARGIN * bound).collect();
    }
    Err(Error::overflow())
}

/// Measures the `open` players' contributions. The others come and go without a look at the worth.
fn draw<R: Real>(
    start: &State<R>,
    open: &[bool],
    draws: u64,
    seed: u64,
    options: &Options,
) -> Result<Tally> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let (mut state, mut tally) = (start.clone(), Tally::new(open.len()));
    let worth = |state: &mut State<R>| {
        state.settle();
        state.worth().double()
    };
    let (mut order, mut set): (Vec<u32>, _) =
        ((0..open.len() as u32).collect(), vec![false; open.len()]);
    for _ in 0..draws {
        options.check_interrupt()?;
        match options.measure {
            Measure::Shapley => {
                state.reset_to(start);
                order.shuffle(&mut random);
                let end = order
                    .iter()
                    .rposition(|&player| open[player as usize])
                    .map_or(0, |last| last + 1);
                for player in order[..end].iter().map(|&player| player as usize) {
                    let without = open[player].then(|| worth(&mut state));
                    state.put(player, true);
                    if let Some(without) = without {
                        tally.record(player, without, worth(&mut state));
                    }
                }
            }
            Measure::Banzhaf => {
                set.fill_with(|| random.random());
                set.iter().enumerate().for_each(|(player, &present)| state.put(player, present));
                let usual = worth(&mut state);
                for (player, &present) in set.iter().enumerate().filter(|player| open[player.0]) {
                    state.put(player, !present);
                    let changed = worth(&mut state);
                    state.put(player, present);
                    let (without, with) = if present { (changed, usual) } else { (usual, changed) };
                    tally.record(player, without, with);
                }
            }
        }
    }
    Ok(tally)
}
