//! What the sampler asks of a game: its worths on some sets of players, and on those sets with one player flipped.

use std::sync::{Mutex, PoisonError};

use num_rational::BigRational;

use super::lanes::{Mask, NARROW, WIDE, has};
use super::machine::Machine;
use super::state::State;
use crate::formula::Lists;
use crate::numbers::Real;
use crate::{Options, Result};

/// A game's worth in each lane. It is 0 in those that the evaluator lacks.
pub(super) type Worths = [f64; WIDE];

/// Games over the same players, on one set of them in each lane.
pub(super) trait Evaluator: Send {
    /// Takes the lanes in which each player is present, and writes each game's worths in at least the first `lanes`.
    fn assign(&mut self, present: &[Mask], lanes: usize, worths: &mut [Worths]) -> Result<()>;
    /// The same where only some players have new lanes.
    fn update(&mut self, changes: &[(u32, Mask)], worths: &mut [Worths]) -> Result<()>;
    /// Tells it that very many flips will be tried on these sets.
    fn expect_flips(&mut self) {}
    /// Calls `changed` with the worths that games would have if a player came where it is absent, and went elsewhere.
    /// It may leave out a game that stays as it is.
    fn try_flip(&mut self, player: u32, changed: &mut dyn FnMut(usize, &Worths)) -> Result<()>;
    /// The work since this was last asked.
    fn take_steps(&mut self) -> u64;
}

fn write<R: Real>(numbers: &[R], worths: &mut Worths) {
    worths.iter_mut().zip(numbers).for_each(|(worth, number)| *worth = number.double());
}

impl<R: Real, const L: usize> Evaluator for State<'_, R, L> {
    fn assign(&mut self, present: &[Mask], _: usize, worths: &mut [Worths]) -> Result<()> {
        State::assign(self, present.iter().copied());
        Evaluator::update(self, &[], worths)
    }

    fn update(&mut self, changes: &[(u32, Mask)], worths: &mut [Worths]) -> Result<()> {
        State::update(self, changes);
        worths.iter_mut().enumerate().for_each(|(game, worths)| write(self.worths(game), worths));
        Ok(())
    }

    fn expect_flips(&mut self) {
        self.find_dead_ends();
    }

    fn try_flip(&mut self, player: u32, changed: &mut dyn FnMut(usize, &Worths)) -> Result<()> {
        State::try_flip(self, player as usize, |game, numbers| {
            let mut worths = [0.0; WIDE];
            write(numbers, &mut worths);
            changed(game, &worths);
        });
        Ok(())
    }

    fn take_steps(&mut self) -> u64 {
        std::mem::take(&mut self.steps)
    }
}

/// Games over the same players that can only be asked what a set is worth.
pub trait Oracle: Sync {
    /// The players are the numbers below this.
    fn players(&self) -> u32;
    /// The number of games.
    fn games(&self) -> usize;
    /// Writes each game's worth for the players that are `present`, and gives the steps that this
    /// counts as, for [`Options::max_steps`](crate::Options::max_steps).
    fn ask(&self, present: &[bool], worths: &mut [f64]) -> Result<u64>;
}

/// An oracle, which is asked for one lane after the other.
struct Questions<'a> {
    oracle: &'a dyn Oracle,
    options: &'a Options,
    /// For each lane, who is present.
    sets: Vec<Vec<bool>>,
    steps: u64,
}

impl Questions<'_> {
    fn ask(&mut self, worths: &mut [Worths]) -> Result<()> {
        let mut answers = vec![0.0; worths.len()];
        for (lane, set) in self.sets.iter().enumerate() {
            self.options.check_interrupt()?;
            self.steps += self.oracle.ask(set, &mut answers)?;
            worths.iter_mut().zip(&answers).for_each(|(worths, &answer)| worths[lane] = answer);
        }
        Ok(())
    }
}

impl Evaluator for Questions<'_> {
    fn assign(&mut self, present: &[Mask], lanes: usize, worths: &mut [Worths]) -> Result<()> {
        let set = |lane| present.iter().map(|&mask| has(mask, lane)).collect();
        self.sets = (0..lanes).map(set).collect();
        worths.fill([0.0; WIDE]);
        self.ask(worths)
    }

    fn update(&mut self, changes: &[(u32, Mask)], worths: &mut [Worths]) -> Result<()> {
        for (lane, set) in self.sets.iter_mut().enumerate() {
            changes.iter().for_each(|&(player, present)| set[player as usize] = has(present, lane));
        }
        self.ask(worths)
    }

    fn try_flip(&mut self, player: u32, changed: &mut dyn FnMut(usize, &Worths)) -> Result<()> {
        let flip =
            |sets: &mut [Vec<bool>]| sets.iter_mut().for_each(|set| set[player as usize] ^= true);
        let mut worths = vec![[0.0; WIDE]; self.oracle.games()];
        flip(&mut self.sets);
        self.ask(&mut worths)?;
        flip(&mut self.sets);
        worths.iter().enumerate().for_each(|(game, worths)| changed(game, worths));
        Ok(())
    }

    fn take_steps(&mut self) -> u64 {
        std::mem::take(&mut self.steps)
    }
}

type Boxed<'a> = Box<dyn Evaluator + 'a>;

/// The evaluators of some games, one for each thread that is at work on them.
pub(crate) struct Evaluators<'a> {
    /// For each class of players who are alike, its members.
    pub classes: Lists<u32>,
    pub games: usize,
    /// Without any of the first so many players, all games are worth 0.
    pub(super) vetoes: usize,
    /// Whether rows need several players, so that flips in small sets are cheaper than in others.
    pub(super) has_joined_rows: bool,
    /// The most lanes, and whether each takes its own time, so that fewer are quicker.
    pub(super) lanes: usize,
    pub(super) pays_by_lane: bool,
    create: Box<dyn Fn() -> Boxed<'a> + Sync + 'a>,
    idle: Mutex<Vec<Boxed<'a>>>,
}

impl<'a> Evaluators<'a> {
    pub fn of_machine(machine: &'a Machine, options: &Options) -> Self {
        let lanes = if machine.needs_fractions || !machine.fits_wide() { NARROW } else { WIDE };
        let create = move || -> Boxed<'a> {
            match lanes {
                _ if machine.needs_fractions => {
                    Box::new(State::<BigRational, NARROW>::new(machine))
                }
                NARROW => Box::new(State::<f64, NARROW>::new(machine)),
                _ => Box::new(State::<f64, WIDE>::new(machine)),
            }
        };
        let (classes, games) = (machine.classes(options), machine.roots.len());
        Self {
            classes,
            games,
            lanes,
            vetoes: machine.vetoes,
            has_joined_rows: machine.has_joined_rows(),
            pays_by_lane: false,
            create: Box::new(create),
            idle: Mutex::default(),
        }
    }

    pub fn of_oracle(oracle: &'a dyn Oracle, options: &'a Options) -> Self {
        Self {
            classes: (0..oracle.players()).map(|player| [player]).collect(),
            games: oracle.games(),
            lanes: NARROW,
            vetoes: 0,
            has_joined_rows: false,
            pays_by_lane: true,
            create: Box::new(move || {
                Box::new(Questions { oracle, options, sets: Vec::new(), steps: 0 })
            }),
            idle: Mutex::default(),
        }
    }

    pub(super) fn players(&self) -> usize {
        self.classes.items().len()
    }

    /// Lends an evaluator to `work`, which must assign its own sets. Gives the steps that it took, too.
    pub(super) fn lend<T>(
        &self,
        work: impl FnOnce(&mut dyn Evaluator) -> Result<T>,
    ) -> Result<(T, u64)> {
        let idle = || self.idle.lock().unwrap_or_else(PoisonError::into_inner);
        let taken = idle().pop();
        let mut evaluator = taken.unwrap_or_else(|| (self.create)());
        let done = (work(&mut *evaluator)?, evaluator.take_steps());
        idle().push(evaluator);
        Ok(done)
    }

    /// For each class and then each game, the size of a member's gain on one set, and for each game the set's worth.
    pub(super) fn gains_on(&self, set: &[Mask], options: &Options) -> Result<([Vec<f64>; 2], u64)> {
        self.lend(|evaluator| {
            let mut worths = vec![[0.0; WIDE]; self.games];
            let mut gains = vec![0.0; self.classes.len() * self.games];
            evaluator.assign(set, 1, &mut worths)?;
            for (members, gains) in self.classes.iter().zip(gains.chunks_mut(self.games)) {
                options.check_interrupt()?;
                let mut note = |game: usize, flipped: &Worths| {
                    gains[game] = (flipped[0] - worths[game][0]).abs()
                };
                evaluator.try_flip(members[0], &mut note)?;
            }
            Ok([gains, worths.iter().map(|worths| worths[0]).collect()])
        })
    }
}
