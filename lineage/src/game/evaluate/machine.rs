//! A term as a network of cells, evaluated while players come and go.
//!
//! A change reaches only the cells that it affects, level by level. Sums are kept as integers, so
//! a cell's value depends on the set of players alone, and not on the way there.
//!
//! ```text
//! (6 if a & b) + (4 if b)  >  5,   with b present
//!
//! put(a)    the gate's counter of absent inputs falls to 0, so the gate is queued
//! settle    the gate turns true, the tally goes from 4 to 10, and that passes the threshold at 5
//! ```

use std::cmp::Ordering;

use crate::formula::Lists;
use crate::game::real::Real;
use crate::game::{Number, Operation, Rounding};

/// A cell's truth, or its negation.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Wire {
    pub cell: u32,
    pub negated: bool,
}

#[derive(Debug)]
pub(super) enum Cell {
    Player,
    /// True while its counter, of the inputs that are false, is 0.
    Gate,
    Test(u32, Ordering, u32),
    Constant(Number),
    /// Its counter times this power of ten.
    Tally(i32),
    Choice(Wire, u32, u32),
    Binary(Operation, u32, u32),
    Round(Rounding, u32),
    /// The larger of those two whose wires are true. It is true if either is, and else 0.
    Larger([(Wire, u32); 2]),
}

/// A reader of a cell. If the cell is a truth, `weight` is added to the reader's counter while it holds.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Reader {
    pub cell: u32,
    pub weight: i128,
}

pub(in crate::game) struct Machine {
    pub(super) cells: Vec<Cell>,
    pub(super) levels: Vec<u32>,
    /// Each counter while every truth is false.
    pub(super) counters: Vec<i128>,
    pub(super) readers: Lists<Reader>,
    /// Tests against constants, in their order: a change concerns only those that it passes.
    pub(super) thresholds: Lists<(f64, u32)>,
    /// The players, ascending, with their cells.
    pub players: Vec<(u32, u32)>,
    pub(super) root: usize,
    /// Whether doubles could decide a comparison wrongly, or lose a difference.
    pub needs_fractions: bool,
    /// Whether it takes differences of numbers that are far larger, which costs doubles some digits.
    pub cancels: bool,
}

impl Machine {
    /// The state with no player present.
    pub(super) fn start<R: Real>(&self) -> State<'_, R> {
        let (count, depth) =
            (self.cells.len(), self.levels.iter().max().map_or(0, |&top| top as usize + 1));
        let slot = |(&counter, cell)| {
            let is_gate = matches!(cell, &Cell::Gate);
            Slot { counter, number: R::zero(), truth: false, is_gate, is_queued: false }
        };
        let slots = self.counters.iter().zip(&self.cells).map(slot).collect();
        let mut state = State { machine: self, slots, queues: vec![Vec::new(); depth], queued: 0 };
        (0..count).for_each(|cell| state.queue(cell as u32));
        state.settle();
        state
    }

    pub fn worth_of_all<R: Real>(&self) -> f64 {
        self.with_all::<R>().worth().double()
    }

    pub fn size_of_all(&self) -> f64 {
        self.with_all::<f64>().slots.iter().map(|slot| slot.number.abs()).fold(0.0, f64::max)
    }

    fn with_all<R: Real>(&self) -> State<'_, R> {
        let mut state = self.start::<R>();
        (0..self.players.len()).for_each(|player| state.put(player, true));
        state.settle();
        state
    }
}

#[derive(Clone)]
struct Slot<R> {
    counter: i128,
    number: R,
    truth: bool,
    is_gate: bool,
    is_queued: bool,
}

/// A machine's cells for one set of players.
#[derive(Clone)]
pub(super) struct State<'a, R> {
    machine: &'a Machine,
    slots: Vec<Slot<R>>,
    /// The cells to look at again, by level.
    queues: Vec<Vec<u32>>,
    queued: usize,
}

impl<R: Real> State<'_, R> {
    /// The term's value, once the state has settled.
    pub fn worth(&self) -> &R {
        &self.slots[self.machine.root].number
    }

    pub fn reset_to(&mut self, other: &Self) {
        self.slots.clone_from_slice(&other.slots);
    }

    /// Lets the `player`th of the machine's players come or go.
    #[inline]
    pub fn put(&mut self, player: usize, present: bool) {
        self.set_truth(self.machine.players[player].1 as usize, present);
    }

    /// Carries the changes so far through to the worth.
    #[inline]
    pub fn settle(&mut self) {
        let mut level = 0;
        while self.queued > 0 {
            while let Some(cell) = self.queues[level].pop() {
                self.queued -= 1;
                self.update(cell as usize);
            }
            level += 1;
        }
    }

    #[inline]
    fn queue(&mut self, cell: u32) {
        if !std::mem::replace(&mut self.slots[cell as usize].is_queued, true) {
            self.queues[self.machine.levels[cell as usize] as usize].push(cell);
            self.queued += 1;
        }
    }

    /// Moves the counters of the readers, and queues those that this may change.
    #[inline]
    fn set_truth(&mut self, cell: usize, truth: bool) {
        if std::mem::replace(&mut self.slots[cell].truth, truth) != truth {
            for reader in &self.machine.readers[cell] {
                let slot = &mut self.slots[reader.cell as usize];
                slot.counter += if truth { reader.weight } else { -reader.weight };
                if !slot.is_gate || (slot.counter == 0) != slot.truth {
                    self.queue(reader.cell);
                }
            }
        }
    }

    /// Queues the readers, and the thresholds that lie between the old number and the new.
    #[inline]
    fn set_number(&mut self, cell: usize, number: R) {
        if self.slots[cell].number == number {
            return;
        }
        let before = std::mem::replace(&mut self.slots[cell].number, number);
        let machine = self.machine;
        machine.readers[cell].iter().for_each(|reader| self.queue(reader.cell));
        let thresholds = &machine.thresholds[cell];
        if !thresholds.is_empty() {
            let (a, b) = (before.double(), self.slots[cell].number.double());
            let margin = 1e-12 * a.abs().max(b.abs());
            let first = thresholds.partition_point(|test| test.0 < a.min(b) - margin);
            let passed = thresholds[first..].iter().take_while(|test| test.0 <= a.max(b) + margin);
            passed.for_each(|test| self.queue(test.1));
        }
    }

    /// Computes a cell from its inputs, which have settled.
    #[inline]
    fn update(&mut self, cell: usize) {
        self.slots[cell].is_queued = false;
        let holds = |wire: Wire| self.slots[wire.cell as usize].truth != wire.negated;
        let number = |cell: u32| &self.slots[cell as usize].number;
        match self.machine.cells[cell] {
            Cell::Player => {}
            Cell::Gate => self.set_truth(cell, self.slots[cell].counter == 0),
            Cell::Test(a, is, b) => self.set_truth(cell, number(a).compare(number(b)) == is),
            Cell::Constant(ref value) => self.set_number(cell, value.to()),
            Cell::Tally(unit) => {
                self.set_number(cell, R::of_decimal(self.slots[cell].counter, unit))
            }
            Cell::Choice(wire, a, b) => {
                self.set_number(cell, number(if holds(wire) { a } else { b }).clone())
            }
            Cell::Binary(operation, a, b) => {
                self.set_number(cell, number(a).apply(operation, number(b)))
            }
            Cell::Round(rounding, a) => self.set_number(cell, number(a).rounded(rounding)),
            Cell::Larger(sides) => {
                let present = sides.iter().filter(|side| holds(side.0)).map(|side| number(side.1));
                let larger = present.reduce(|a, b| if a < b { b } else { a }).cloned();
                self.set_truth(cell, larger.is_some());
                self.set_number(cell, larger.unwrap_or_else(R::zero));
            }
        }
    }
}
