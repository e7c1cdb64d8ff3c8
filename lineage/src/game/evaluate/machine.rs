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

use rustc_hash::FxHashMap;

use super::ordered::{Counts, Links, between, covariance};
use crate::Options;
use crate::formula::Lists;
use crate::game::real::Real;
use crate::game::{Fold, Number, Operation, Rounding};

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
    Covariance([u32; 4], bool),
    /// Its counter is the number of copies of one value: of this quantile, and in this place.
    Copies(u32, u32),
    /// A quantile of constants, with its fraction.
    Quantile(u32, u32),
    /// A quantile of other cells, after its fraction.
    Among(u32, Box<[(Wire, u32)]>),
    /// A chain and a row of it. While that is present, the number is the fold up to and with it.
    Link(u32, u32),
    /// It sets the links and results of this chain.
    Chain(u32),
    Result,
}

/// A reader of a cell. If the cell is a truth, `weight` is added to the reader's counter while it holds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct Reader {
    pub cell: u32,
    pub weight: i128,
}

/// A series as cells. Its rows' cells come first, then its own, and then one for each result.
#[derive(Debug)]
pub(super) struct Chain {
    pub fold: Fold,
    pub start: u32,
    pub rows: Vec<(Wire, u32)>,
    pub cuts: Vec<u32>,
    pub cell: u32,
    /// If it counts rows only to compare them with constants: a count beyond which nothing changes.
    pub cap: Option<f64>,
}

pub(in crate::game) struct Machine {
    pub(super) cells: Vec<Cell>,
    pub(super) levels: Vec<u32>,
    /// Each counter while every truth is false.
    pub(super) counters: Vec<i128>,
    pub(super) readers: Lists<Reader>,
    /// Tests against constants, in their order: a change concerns only those that it passes.
    pub(super) thresholds: Lists<(f64, u32)>,
    /// For each quantile of constants, its cell and its distinct values.
    pub(super) quantiles: Vec<(u32, Vec<Number>)>,
    pub(super) chains: Vec<Chain>,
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
    pub fn start<R: Real>(&self) -> State<'_, R> {
        let (count, depth) =
            (self.cells.len(), self.levels.iter().max().map_or(0, |&top| top as usize + 1));
        let slot = |(&counter, cell)| {
            let is_gate = matches!(cell, &Cell::Gate);
            Slot { counter, number: R::zero(), truth: false, is_gate, is_queued: false }
        };
        let slots = self.counters.iter().zip(&self.cells).map(slot).collect();
        let mut state = State {
            machine: self,
            slots,
            counts: self.quantiles.iter().map(|own| Counts::new(own.1.len())).collect(),
            links: vec![Links::default(); self.chains.len()],
            queues: vec![Vec::new(); depth],
            queued: 0,
            steps: 0,
        };
        (0..count).for_each(|cell| state.queue(cell as u32));
        state.settle();
        state
    }

    /// The players in classes. Those of a class have one probability, and only add the same weights to the same counters.
    pub(super) fn classes(&self, options: &Options) -> Lists<u32> {
        let counts = |reader: &Reader| {
            matches!(
                self.cells[reader.cell as usize],
                Cell::Gate | Cell::Tally(_) | Cell::Copies(..)
            )
        };
        let (mut known, mut count) = (FxHashMap::default(), 0);
        let class = |&(player, cell): &(u32, u32)| {
            let readers = &self.readers[cell as usize];
            let class = if readers.iter().all(counts) {
                *known.entry((readers, options.chance(player).to_bits())).or_insert(count)
            } else {
                count
            };
            count = count.max(class + 1);
            class
        };
        let classes: Vec<usize> = self.players.iter().map(class).collect();
        Lists::grouped(count, classes.iter().copied().zip(0..))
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
pub(in crate::game) struct State<'a, R> {
    machine: &'a Machine,
    slots: Vec<Slot<R>>,
    counts: Vec<Counts>,
    links: Vec<Links>,
    /// The work so far.
    pub steps: u64,
    /// The cells to look at again, by level.
    queues: Vec<Vec<u32>>,
    queued: usize,
}

impl<R: Real> State<'_, R> {
    /// The term's value, once the state has settled.
    pub fn worth(&self) -> &R {
        &self.slots[self.machine.root].number
    }

    /// Takes the cells of another state, which has settled.
    pub fn reset_to(&mut self, other: &Self) {
        self.slots.clone_from_slice(&other.slots);
        self.counts.clone_from(&other.counts);
        self.links.clone_from(&other.links);
        self.queues.iter_mut().for_each(Vec::clear);
        self.queued = 0;
        self.steps += self.slots.len() as u64 / 2;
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
                self.steps += 2;
                self.update(cell as usize);
            }
            level += 1;
            self.steps += level as u64 & 1;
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
            self.steps += 1 + self.machine.readers[cell].len() as u64;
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
        self.steps += machine.readers[cell].len() as u64;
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
            Cell::Player | Cell::Result => {}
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
            Cell::Covariance(sums, is_sample) => {
                self.set_number(cell, covariance(sums.map(number), is_sample))
            }
            Cell::Copies(quantile, value) => {
                self.counts[quantile as usize].set(value as usize, self.slots[cell].counter as u32);
                self.queue(self.machine.quantiles[quantile as usize].0);
            }
            Cell::Quantile(quantile, fraction) => {
                let (counts, values) =
                    (&self.counts[quantile as usize], &self.machine.quantiles[quantile as usize].1);
                let value =
                    between(number(fraction), counts.total(), |at| values[counts.select(at)].to());
                self.steps += 20;
                self.set_number(cell, value);
            }
            Cell::Among(fraction, ref rows) => {
                let present: Vec<&R> =
                    rows.iter().filter(|row| holds(row.0)).map(|row| number(row.1)).collect();
                let order = |a: &&R, b: &&R| a.partial_cmp(b).unwrap_or(Ordering::Equal);
                let value = |at| R::clone(present.clone().select_nth_unstable_by(at, order).1);
                let value = between(number(fraction), present.len(), value);
                self.steps += (rows.len() + 2 * present.len()) as u64;
                self.set_number(cell, value);
            }
            Cell::Link(chain, row) => {
                let own = &self.machine.chains[chain as usize];
                let (is_present, links) =
                    (holds(own.rows[row as usize].0), &mut self.links[chain as usize]);
                if is_present {
                    links.present.insert(row)
                } else {
                    links.present.remove(&row)
                };
                links.changed.push(row);
                self.steps += 10;
                self.queue(own.cell);
            }
            Cell::Chain(chain) => self.walk(chain as usize),
        }
    }

    /// From each row of a chain that has changed, goes on through the present rows while they do.
    fn walk(&mut self, at: usize) {
        let (chain, mut links) = (&self.machine.chains[at], std::mem::take(&mut self.links[at]));
        let link = |row: u32| chain.cell as usize - chain.rows.len() + row as usize;
        let result = |row: u32| (chain.cell + 1 + row) as usize;
        let cap = chain.cap.map(|cap| R::whole(cap as usize));
        links.changed.sort_unstable();
        let mut done = 0;
        for &first in &links.changed {
            if first < done {
                continue;
            }
            let mut previous = links.present.range(..first).next_back().copied();
            self.steps += 10;
            for &row in links.present.range(first..) {
                let number = |cell: usize| self.slots[cell].number.clone();
                let so_far = number(previous.map_or(chain.start as usize, link));
                let peer =
                    previous.filter(|&own| chain.cuts[own as usize] == chain.cuts[row as usize]);
                let seen = peer.map_or(so_far.clone(), |peer| number(result(peer)));
                let term = number(chain.rows[row as usize].1 as usize);
                let with = match chain.fold {
                    Fold::Sum if cap.as_ref().is_some_and(|cap| so_far >= *cap) => so_far,
                    Fold::Sum => so_far.apply(Operation::Add, &term),
                    Fold::Last => term,
                };
                let is_same = with == number(link(row)) && seen == number(result(row));
                self.slots[link(row)].number = with;
                self.set_number(result(row), seen);
                self.steps += 4;
                (previous, done) = (Some(row), row + 1);
                // What a row that has just come holds from earlier says nothing of those after it.
                if is_same && links.changed.binary_search(&row).is_err() {
                    break;
                }
            }
        }
        links.changed.clear();
        self.links[at] = links;
    }
}
