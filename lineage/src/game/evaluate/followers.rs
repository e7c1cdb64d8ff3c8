//! What the sampler asks of a game: to let players in, and to tell what each would add.

use super::machine::{Machine, State};
use crate::Result;
use crate::formula::Lists;
use crate::game::real::Real;

/// Games over the same players, for one set of them. It starts with the empty set.
pub(in crate::game) trait Follower: Clone + Send + Sync {
    /// For each class of players who are alike, its members.
    fn classes(&self) -> &Lists<u32>;
    fn games(&self) -> usize;
    fn put(&mut self, player: u32, present: bool);
    /// Goes back to `empty`, which saves the work of taking so many players out; or gives false.
    fn reset_to(&mut self, _empty: &Self, _present: usize) -> bool {
        false
    }
    fn worths(&mut self, worths: &mut [f64]) -> Result<()>;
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
    pub fn new(machine: &'a Machine) -> Self {
        Self {
            state: machine.start(),
            classes: machine.classes().into(),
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
    fn put(&mut self, player: u32, present: bool) {
        self.state.put(player as usize, present);
    }

    fn reset_to(&mut self, empty: &Self, present: usize) -> bool {
        let is_quicker = 16 * present > self.classes.items().len() || 16 * present > self.cells;
        if is_quicker {
            self.state.reset_to(&empty.state);
        }
        is_quicker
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

    fn put(&mut self, player: u32, present: bool) {
        self.present[player as usize] = present;
    }

    fn worths(&mut self, worths: &mut [f64]) -> Result<()> {
        self.steps += self.oracle.ask(&self.present, worths)?;
        Ok(())
    }

    fn take_steps(&mut self) -> u64 {
        std::mem::take(&mut self.steps)
    }
}
