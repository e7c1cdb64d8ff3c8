//! What the sampler asks of a game: to let players in, and to tell what each would add.

use super::machine::{Machine, State};
use crate::formula::Lists;
use crate::game::real::Real;
use crate::{Options, Result};

/// A player that alone comes, or goes if it is present.
#[derive(Clone, Copy)]
pub(in crate::game) struct Flip {
    pub player: u32,
    pub is_present: bool,
}

/// Games over the same players, for one set of them. It starts with the empty set.
pub(in crate::game) trait Follower: Clone + Send + Sync {
    /// For each class of players who are alike, its members.
    fn classes(&self) -> &Lists<u32>;
    fn games(&self) -> usize;
    fn admit(&mut self, player: u32);
    /// Goes back to `empty`, from a set with the players that are `present`.
    fn reset_to(&mut self, empty: &Self, present: &mut dyn ExactSizeIterator<Item = u32>);
    /// The only players that may have a gain, if those are known.
    fn holders(&self) -> Option<&[u32]> {
        None
    }
    fn worths(&mut self, worths: &mut [f64]) -> Result<()>;
    /// The same for each flip, one after the other.
    fn flipped(&mut self, flips: &[Flip], worths: &mut [f64], options: &Options) -> Result<()>;
    /// The work since this was last asked.
    fn take_steps(&mut self) -> u64;
}

/// A term.
#[derive(Clone)]
pub(in crate::game) struct Flipping<'a, R> {
    state: State<'a, R>,
    classes: std::sync::Arc<Lists<u32>>,
    cells: usize,
}

impl<'a, R: Real> Flipping<'a, R> {
    pub fn new(machine: &'a Machine, options: &Options) -> Self {
        Self {
            state: machine.start(),
            classes: machine.classes(options).into(),
            cells: machine.cells.len(),
        }
    }
}

impl<R: Real> Follower for Flipping<'_, R> {
    fn classes(&self) -> &Lists<u32> {
        &self.classes
    }

    fn games(&self) -> usize {
        1
    }

    #[inline]
    fn admit(&mut self, player: u32) {
        self.state.put(player as usize, true);
    }

    fn reset_to(&mut self, empty: &Self, present: &mut dyn ExactSizeIterator<Item = u32>) {
        if 16 * present.len() > self.classes.items().len().min(self.cells) {
            self.state.reset_to(&empty.state);
        } else {
            present.for_each(|player| self.state.put(player as usize, false));
        }
    }

    fn flipped(&mut self, flips: &[Flip], worths: &mut [f64], options: &Options) -> Result<()> {
        for (flip, worth) in flips.iter().zip(worths.chunks_mut(1)) {
            options.check_interrupt()?;
            self.state.put(flip.player as usize, !flip.is_present);
            self.worths(worth)?;
            self.state.put(flip.player as usize, flip.is_present);
        }
        Ok(())
    }

    #[inline]
    fn worths(&mut self, worths: &mut [f64]) -> Result<()> {
        self.state.settle();
        worths[0] = self.state.worth().double();
        Ok(())
    }

    fn take_steps(&mut self) -> u64 {
        // Fractions are about this much slower.
        std::mem::take(&mut self.state.steps) * if R::IS_EXACT { 50 } else { 1 }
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

#[derive(Clone)]
pub(in crate::game) struct Asking<'a> {
    oracle: &'a dyn Oracle,
    classes: std::sync::Arc<Lists<u32>>,
    present: Vec<bool>,
    steps: u64,
}

impl<'a> Asking<'a> {
    pub fn new(oracle: &'a dyn Oracle) -> Self {
        let classes: Lists<u32> = (0..oracle.players()).map(|player| [player]).collect();
        Self { oracle, present: vec![false; classes.len()], classes: classes.into(), steps: 0 }
    }
}

impl Follower for Asking<'_> {
    fn classes(&self) -> &Lists<u32> {
        &self.classes
    }

    fn games(&self) -> usize {
        self.oracle.games()
    }

    fn admit(&mut self, player: u32) {
        self.present[player as usize] = true;
    }

    fn reset_to(&mut self, _: &Self, _: &mut dyn ExactSizeIterator<Item = u32>) {
        self.present.fill(false);
    }

    fn flipped(&mut self, flips: &[Flip], worths: &mut [f64], options: &Options) -> Result<()> {
        for (flip, worths) in flips.iter().zip(worths.chunks_mut(self.games())) {
            options.check_interrupt()?;
            self.present[flip.player as usize] = !flip.is_present;
            self.worths(worths)?;
            self.present[flip.player as usize] = flip.is_present;
        }
        Ok(())
    }

    fn worths(&mut self, worths: &mut [f64]) -> Result<()> {
        self.steps += self.oracle.ask(&self.present, worths)?;
        Ok(())
    }

    fn take_steps(&mut self) -> u64 {
        std::mem::take(&mut self.steps)
    }
}
