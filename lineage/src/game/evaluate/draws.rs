//! Estimates for games of uncertain players, from random sets and orders of those who are present.

use rand::Rng;
use rand::seq::SliceRandom;

use super::machine::State;
use super::{Machine, Oracle};
use crate::game::real::Real;
use crate::kernel::sample::{Estimates, Random, Replicate, means};
use crate::{Measure, Options, Result};

/// About how often a replicate puts a player into a machine.
const PUTS: usize = 4096;
/// What putting a player counts as, with the chance that is drawn for it.
const STEPS_PER_PUT: u64 = 2;

/// Some games, at one set of players.
trait Probe {
    fn put(&mut self, player: usize, present: bool);
    /// Writes the worths, and gives the steps since the last time.
    fn ask(&mut self, worths: &mut [f64]) -> Result<u64>;
}

impl<R: Real> Probe for State<'_, R> {
    fn put(&mut self, player: usize, present: bool) {
        State::put(self, player, present);
    }

    fn ask(&mut self, worths: &mut [f64]) -> Result<u64> {
        self.settle();
        worths[0] = self.worth().double();
        Ok(std::mem::take(&mut self.steps))
    }
}

impl Probe for (&dyn Oracle, Vec<bool>) {
    fn put(&mut self, player: usize, present: bool) {
        self.1[player] = present;
    }

    fn ask(&mut self, worths: &mut [f64]) -> Result<u64> {
        self.0.ask(&self.1, worths)
    }
}

/// What is estimated of each game: its players' values, or with none its mean worth.
pub(in crate::game) struct Draws<'a> {
    pub measure: Option<Measure>,
    pub chances: Vec<f64>,
    pub options: &'a Options,
}

impl Draws<'_> {
    pub fn of_machine(&self, machine: &Machine) -> Result<Estimates> {
        let draws = PUTS.div_ceil(self.chances.len().max(1)).max(8);
        match machine.needs_fractions {
            true => {
                self.estimate(1, draws, &|| Box::new(machine.start::<num_rational::BigRational>()))
            }
            false => self.estimate(1, draws, &|| Box::new(machine.start::<f64>())),
        }
    }

    /// The estimates are game after game.
    pub fn of_oracle(&self, oracle: &dyn Oracle) -> Result<Estimates> {
        self.estimate(oracle.games(), 1, &|| Box::new((oracle, vec![false; self.chances.len()])))
    }

    fn estimate<'a>(
        &self,
        games: usize,
        draws: usize,
        start: &(dyn Fn() -> Box<dyn Probe + 'a> + Sync),
    ) -> Result<Estimates> {
        let width = if self.measure.is_some() { self.chances.len() } else { 1 };
        let replicate = |random: &mut Random| {
            let (mut probe, mut sums) =
                (start(), Replicate { values: vec![0.0; games * width], steps: 0.0, scale: 0.0 });
            for _ in 0..draws {
                self.options.check_interrupt()?;
                self.draw(&mut *probe, games, random, &mut sums)?;
            }
            sums.values.iter_mut().for_each(|own| *own /= draws as f64);
            Ok(sums)
        };
        means(self.options, (1.0 / draws as f64, width), replicate, |_| {})
    }

    fn draw(
        &self,
        probe: &mut dyn Probe,
        games: usize,
        random: &mut Random,
        sums: &mut Replicate,
    ) -> Result<()> {
        let (Replicate { values, steps, scale }, n) = (sums, self.chances.len());
        *steps += (STEPS_PER_PUT * n as u64) as f64;
        let mut ask = |probe: &mut dyn Probe, worths: &mut [f64]| {
            *steps += probe.ask(worths)? as f64;
            *scale = worths.iter().fold(*scale, |most, own| most.max(own.abs()));
            Ok(())
        };
        let part = if self.measure == Some(Measure::Banzhaf) { 0.5 } else { 1.0 };
        let drawn: Vec<bool> =
            self.chances.iter().map(|own| random.random_bool(own * part)).collect();
        (0..n).for_each(|at| probe.put(at, drawn[at] && self.measure != Some(Measure::Shapley)));
        let (mut before, mut after) = (vec![0.0; games], vec![0.0; games]);
        ask(probe, &mut before)?;
        let mut credit = |at: usize, weight: f64, before: &[f64], after: &[f64]| {
            (0..games)
                .for_each(|game| values[game * n + at] += weight * (after[game] - before[game]));
        };
        match self.measure {
            None => values.iter_mut().zip(before).for_each(|(sum, own)| *sum += own),
            Some(Measure::Shapley) => {
                let mut order: Vec<usize> = (0..n).filter(|&at| drawn[at]).collect();
                order.shuffle(random);
                for at in order {
                    probe.put(at, true);
                    ask(probe, &mut after)?;
                    credit(at, 1.0, &before, &after);
                    std::mem::swap(&mut before, &mut after);
                }
            }
            Some(Measure::Banzhaf) => {
                for (at, (&is_there, &chance)) in drawn.iter().zip(&self.chances).enumerate() {
                    probe.put(at, !is_there);
                    ask(probe, &mut after)?;
                    probe.put(at, is_there);
                    credit(at, if is_there { -chance } else { chance }, &before, &after);
                }
            }
        }
        Ok(())
    }
}
