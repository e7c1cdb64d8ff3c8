//! A machine's cells on several sets of players, and what one player's coming or going does to them.
//!
//! [`State::assign`] computes every cell. After that a *flip* lets a player come in the lanes where it is absent,
//! and go in the others. It computes only the cells whose inputs changed, level by level.
//!
//! ```text
//! (6 if a & b) + (4 if b)  >  5,   with b present
//!
//! flip a    the AND turns true, the counter goes from 4 to 10, and that passes the threshold at 5
//! ```
//!
//! A flip that is only *tried* sets the old values aside, and puts them back at the end.

use std::cmp::Ordering;
use std::hint::black_box;

use multiversion::multiversion;
use rustc_hash::FxHashMap;

use super::dead_ends::DeadEnds;
use super::lanes::{Lanes, Mask, all, any_lane, mask_of, set_lanes, spread};
use super::machine::{Cell, Machine, Role, Wire};
use super::thresholds::{self, FEW_THRESHOLDS, LiveThresholds};
use crate::numbers::Real;

/// A sum that a flip shrinks to less than this part of itself has lost too many digits, and is added up anew.
const CANCELLED: f64 = 1e-5;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mode {
    Assign,
    Keep,
    Try,
}

struct Slot<R, const L: usize> {
    truth: Mask,
    number: Option<Box<Lanes<R, L>>>,
    level: u32,
    is_queued: bool,
}

/// What a flip that is tried has replaced.
struct Replaced<R, const L: usize> {
    truths: Vec<(u32, Mask)>,
    numbers: Vec<(u32, Box<Lanes<R, L>>)>,
    counters: Vec<(u32, Box<Lanes<f64, L>>)>,
}

/// The rows of a sorted quantile, as they were before any flip that is tried.
pub(super) struct SortedRows<R> {
    /// For each row and then each lane, its term where it is present.
    pub terms: Vec<Option<R>>,
    /// For each lane, those terms in ascending order.
    pub ascending: Vec<Vec<R>>,
    /// The rows that this flip has changed.
    pub changed: Vec<u32>,
}

impl<R: Real> SortedRows<R> {
    pub fn new(lanes: usize) -> Self {
        Self { terms: Vec::new(), ascending: vec![Vec::new(); lanes], changed: Vec::new() }
    }
}

pub(super) struct State<'a, R, const L: usize> {
    pub machine: &'a Machine,
    pub mode: Mode,
    slots: Vec<Slot<R, L>>,
    /// Each with whether the flip that is tried has replaced it.
    counters: Vec<(Box<Lanes<f64, L>>, bool)>,
    /// For each sum, by its list of operands: what the flip that is tried adds to it.
    sum_changes: Vec<Box<Lanes<R, L>>>,
    /// For each chain and each sorted quantile, the rows that this flip has changed.
    pub changed_in_chains: Vec<Vec<u32>>,
    pub sorted_rows: Vec<SortedRows<R>>,
    /// By the cells that have many. They are those of the sets as they are, unless the mode is other than `Try`.
    live_thresholds: FxHashMap<u32, LiveThresholds>,
    dead_ends: DeadEnds,
    /// Whether those were found for the sets as they are.
    knows_dead_ends: bool,
    /// The cells to compute again, by level.
    queues: Vec<Vec<u32>>,
    queued: usize,
    replaced: Replaced<R, L>,
    spare_numbers: Vec<Box<Lanes<R, L>>>,
    spare_counters: Vec<Box<Lanes<f64, L>>>,
    /// The work so far.
    pub steps: u64,
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl", "x86_64+avx2"))]
fn compute_all<R: Real, const L: usize>(state: &mut State<'_, R, L>) {
    for (counter, &start) in state.counters.iter_mut().zip(&state.machine.counters) {
        counter.0.0.fill(start as f64);
    }
    for cell in 0..state.slots.len() {
        state.compute(cell as u32);
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl", "x86_64+avx2"))]
fn compute_changes<R: Real, const L: usize>(state: &mut State<'_, R, L>, changes: &[(u32, Mask)]) {
    for &(player, present) in changes {
        let cell = state.machine.players[player as usize].1;
        let has_dead_ends = state.knows_dead_ends && state.dead_ends.apply_to(cell);
        state.set_truth(cell, present & all(L), has_dead_ends);
    }
    let mut level = 1;
    while state.queued > 0 {
        while let Some(cell) = state.queues[level].pop() {
            state.queued -= 1;
            state.slots[cell as usize].is_queued = false;
            state.compute(cell);
        }
        level += 1;
    }
    state.steps += level as u64 / 4;
}

impl<'a, R: Real, const L: usize> State<'a, R, L> {
    /// The steps that computing one number counts as. Fractions are about fifty times slower than doubles.
    pub const NUMBER_STEPS: u64 = if R::IS_EXACT { 50 * L as u64 } else { 1 + L as u64 / 16 };

    /// Its cells mean nothing until sets are assigned.
    pub fn new(machine: &'a Machine) -> Self {
        let slot = |(&cell, &level): (&Cell, &u32)| {
            let number = cell.has_number().then(|| match cell {
                Cell::Constant(at) => Lanes::boxed(&machine.constants[at as usize].to()),
                _ => Lanes::boxed(&R::zero()),
            });
            Slot { truth: 0, number, level, is_queued: false }
        };
        let depth = machine.levels.iter().max().map_or(0, |&top| top as usize + 1);
        Self {
            machine,
            mode: Mode::Assign,
            slots: machine.cells.iter().zip(&machine.levels).map(slot).collect(),
            counters: machine.counters.iter().map(|_| (Lanes::boxed(&0.0), false)).collect(),
            sum_changes: machine.operands.iter().map(|_| Lanes::boxed(&R::zero())).collect(),
            changed_in_chains: vec![Vec::new(); machine.chains.len()],
            sorted_rows: machine.sorted.iter().map(|_| SortedRows::new(L)).collect(),
            live_thresholds: (0..)
                .zip(machine.thresholds.iter())
                .filter(|(_, all)| all.len() > FEW_THRESHOLDS)
                .map(|(cell, _)| (cell, LiveThresholds::new(L)))
                .collect(),
            dead_ends: DeadEnds::default(),
            knows_dead_ends: false,
            queues: vec![Vec::new(); depth],
            queued: 0,
            replaced: Replaced { truths: Vec::new(), numbers: Vec::new(), counters: Vec::new() },
            spare_numbers: Vec::new(),
            spare_counters: Vec::new(),
            steps: 0,
        }
    }

    /// Computes all cells, given the lanes in which each of the machine's players is present.
    pub fn assign(&mut self, present: impl IntoIterator<Item = Mask>) {
        for (&(_, cell), mask) in self.machine.players.iter().zip(present) {
            self.slots[cell as usize].truth = mask & all(L);
        }
        (self.mode, self.knows_dead_ends) = (Mode::Assign, false);
        compute_all(self);
    }

    pub fn worths(&self, game: usize) -> &[R; L] {
        self.number(self.machine.roots[game])
    }

    /// Gives some players, by their places among the machine's, new lanes in which they are present.
    pub fn update(&mut self, changes: &[(u32, Mask)]) {
        (self.mode, self.knows_dead_ends) = (Mode::Keep, false);
        compute_changes(self, changes);
    }

    /// Makes the flips that are tried on these sets cheaper, at the cost of a pass over all cells.
    pub fn find_dead_ends(&mut self) {
        let mut dead_ends = std::mem::take(&mut self.dead_ends);
        dead_ends.find(self.machine, |wire| self.holds(wire));
        (self.dead_ends, self.knows_dead_ends) = (dead_ends, true);
        self.steps += self.slots.len() as u64 / 2;
    }

    /// The change that flips a player.
    pub fn flip(&self, player: usize) -> (u32, Mask) {
        (player as u32, !self.slots[self.machine.players[player].1 as usize].truth)
    }

    /// Calls `changed` with each game whose worths a flip of that player would change, and with its new worths.
    #[inline]
    pub fn try_flip(&mut self, player: usize, mut changed: impl FnMut(usize, &[R; L])) {
        if std::mem::replace(&mut self.mode, Mode::Try) != Mode::Try {
            self.refresh_thresholds();
        }
        compute_changes(self, &[self.flip(player)]);
        while let Some((cell, number)) = self.replaced.numbers.pop() {
            for &game in &self.machine.games[cell as usize] {
                changed(game as usize, self.number(cell));
            }
            self.spare_numbers.extend(self.slots[cell as usize].number.replace(number));
        }
        for (cell, truth) in self.replaced.truths.drain(..) {
            self.slots[cell as usize].truth = truth;
        }
        for (at, counter) in self.replaced.counters.drain(..) {
            self.spare_counters
                .push(std::mem::replace(&mut self.counters[at as usize], (counter, false)).0);
        }
    }

    fn refresh_thresholds(&mut self) {
        let mut all = std::mem::take(&mut self.live_thresholds);
        for (&cell, live) in &mut all {
            self.steps +=
                live.refresh(self.machine, (cell, self.number(cell)), |wire| self.holds(wire));
        }
        self.live_thresholds = all;
    }

    #[inline(always)]
    pub fn holds(&self, wire: Wire) -> Mask {
        self.slots[wire.cell as usize].truth ^ if wire.negated { all(L) } else { 0 }
    }

    #[inline(always)]
    pub fn number(&self, cell: u32) -> &[R; L] {
        &self.slots[cell as usize].number.as_deref().expect("only numbers are operands").0
    }

    #[inline(always)]
    pub fn counter(&self, at: u32) -> &[f64; L] {
        &self.counters[at as usize].0.0
    }

    /// Room for a number, which goes back by [`Self::set_number`].
    #[inline(always)]
    pub fn spare_number(&mut self) -> Box<Lanes<R, L>> {
        self.spare_numbers.pop().unwrap_or_else(|| Lanes::boxed(&R::zero()))
    }

    #[inline(always)]
    fn queue(&mut self, cell: u32) {
        let slot = &mut self.slots[cell as usize];
        if !std::mem::replace(&mut slot.is_queued, true) {
            self.queues[slot.level as usize].push(cell);
            self.queued += 1;
        }
    }

    fn note_row(&mut self, cell: u32, row: u32) {
        match self.machine.cells[cell as usize] {
            Cell::Chain(chain) => self.changed_in_chains[chain as usize].push(row),
            Cell::SortedQuantile(quantile) => self.sorted_rows[quantile as usize].changed.push(row),
            _ => unreachable!("no other cell has rows"),
        }
    }

    /// Moves the counters of the readers, and in a flip queues the readers, but for the dead ends if it has any.
    #[inline(always)]
    fn set_truth(&mut self, cell: u32, truth: Mask, has_dead_ends: bool) {
        let before = std::mem::replace(&mut self.slots[cell as usize].truth, truth);
        let readers = &self.machine.readers[cell as usize];
        if self.mode == Mode::Assign {
            for reader in if truth == 0 { &[] } else { readers } {
                if let Role::Addend { counter, weight } = reader.role {
                    let (sums, weight) = (&mut self.counters[counter as usize].0.0, weight as f64);
                    let holds = spread::<L>(black_box(truth));
                    set_lanes!(sums, |lane| sums[lane] + f64::choose(holds[lane], &weight, &0.0));
                    self.steps += 1;
                }
            }
        } else if before != truth {
            self.replaced.truths.extend((self.mode == Mode::Try).then_some((cell, before)));
            for reader in readers {
                match reader.role {
                    _ if has_dead_ends && self.dead_ends.has(reader.cell) => continue,
                    Role::Addend { counter, weight } => {
                        self.add(counter, weight as f64, before, truth)
                    }
                    Role::Row(row) => self.note_row(reader.cell, row),
                    Role::Operand | Role::Wire { .. } | Role::Summand(_) => {}
                }
                self.queue(reader.cell);
            }
        }
    }

    /// Has a counter follow an addend whose truth has changed.
    #[inline(always)]
    fn add(&mut self, at: u32, weight: f64, before: Mask, now: Mask) {
        let (counter, is_replaced) = &mut self.counters[at as usize];
        // Left to itself, the compiler spreads these for every truth that changes, whether a counter follows it or not.
        let (before, now) = (spread::<L>(black_box(before)), spread::<L>(black_box(now)));
        let part = |holds: u64| f64::choose(holds, &weight, &0.0);
        let mut changes = [0.0; L];
        set_lanes!(changes, |lane| part(now[lane]) - part(before[lane]));
        if self.mode == Mode::Try && !std::mem::replace(is_replaced, true) {
            let mut sums = self.spare_counters.pop().unwrap_or_else(|| Lanes::boxed(&0.0));
            follow(&mut sums.0, &counter.0, &changes);
            self.replaced.counters.push((at, std::mem::replace(counter, sums)));
        } else {
            let sums = &mut counter.0;
            set_lanes!(sums, |lane| sums[lane] + changes[lane]);
        }
        self.steps += 1 + L as u64 / 64;
    }

    /// In a flip, queues the readers and the thresholds that lie between the old number and the new.
    #[inline(always)]
    pub fn set_number(&mut self, cell: u32, number: Box<Lanes<R, L>>) {
        self.steps += Self::NUMBER_STEPS;
        let is_flip = self.mode != Mode::Assign;
        if is_flip {
            let before = self.number(cell);
            if !any_lane!(L, |lane| before[lane] != number.0[lane]) {
                return self.spare_numbers.push(number);
            }
            let thresholds = &self.machine.thresholds[cell as usize];
            match thresholds.len() {
                ..=FEW_THRESHOLDS => thresholds.iter().for_each(|&(_, test)| self.queue(test)),
                _ => self.queue_passed(cell, &number.0),
            }
            for reader in &self.machine.readers[cell as usize] {
                match reader.role {
                    Role::Row(row) => self.note_row(reader.cell, row),
                    Role::Summand(list) if self.mode == Mode::Try => {
                        let before =
                            self.slots[cell as usize].number.as_deref().expect("it has a number");
                        add_change(&mut self.sum_changes[list as usize].0, &before.0, &number.0);
                    }
                    _ => {}
                }
                self.queue(reader.cell);
            }
        }
        let before = self.slots[cell as usize].number.replace(number);
        match self.mode {
            Mode::Try => self.replaced.numbers.extend(before.map(|before| (cell, before))),
            Mode::Assign | Mode::Keep => self.spare_numbers.extend(before),
        }
    }

    fn queue_passed(&mut self, cell: u32, number: &[R; L]) {
        let (all, live) =
            (&self.machine.thresholds[cell as usize], std::mem::take(&mut self.live_thresholds));
        for (lane, (now, (of_lane, place))) in number.iter().zip(&live[&cell].0).enumerate() {
            let ends = [self.number(cell)[lane].double(), now.double()];
            if self.number(cell)[lane] != *now {
                let (list, near) = match self.mode {
                    Mode::Try => (&of_lane[..], *place),
                    Mode::Assign | Mode::Keep => (all, thresholds::place(all, ends[0])),
                };
                let passed = thresholds::passed(list, near, ends);
                passed.iter().for_each(|&(_, test)| self.queue(test));
                self.steps += 1 + passed.len() as u64 / 4;
            }
        }
        self.live_thresholds = live;
    }

    /// Computes a cell from its inputs, which are up to date.
    #[inline(always)]
    fn compute(&mut self, cell: u32) {
        let kind = self.machine.cells[cell as usize];
        let truth = match kind {
            Cell::Constant(_) | Cell::Result => return,
            Cell::Chain(chain) => return self.walk(chain as usize),
            Cell::Player => Some(self.slots[cell as usize].truth),
            Cell::And(wires) => {
                let wires = &self.machine.wires[wires as usize];
                self.steps += wires.len() as u64 / 4;
                Some(wires.iter().fold(all(L), |truth, &wire| truth & self.holds(wire)))
            }
            Cell::NoneFails(counter) => {
                let failures = self.counter(counter);
                Some(mask_of!(L, |lane| failures[lane] == 0.0))
            }
            Cell::Test(a, is, b) => {
                self.steps += Self::NUMBER_STEPS / 2;
                let (a, b) = if is == Ordering::Greater { (b, a) } else { (a, b) };
                let (a, b) = (self.number(a), self.number(b));
                Some(match is {
                    Ordering::Equal => mask_of!(L, |lane| a[lane].is_close(&b[lane])),
                    _ => mask_of!(L, |lane| (a[lane] < b[lane]) & !a[lane].is_close(&b[lane])),
                })
            }
            Cell::Larger([a, b]) => Some(self.holds(a.0) | self.holds(b.0)),
            _ => None,
        };
        if let Some(truth) = truth {
            self.steps += 1;
            self.set_truth(cell, truth, false);
        }
        if kind.has_number() {
            let mut number = self.spare_number();
            match kind {
                Cell::CountedQuantile(at) => self.counted_quantile(at as usize, &mut number.0),
                Cell::SortedQuantile(at) => self.sorted_quantile(at as usize, &mut number.0),
                Cell::Sum(list)
                    if self.mode == Mode::Try && self.changed_sum(cell, list, &mut number.0) => {}
                _ => {
                    if let Cell::Sum(list) = kind {
                        self.steps += Self::NUMBER_STEPS
                            * self.machine.operands[list as usize].len() as u64
                            / 2;
                    }
                    self.arithmetic(kind, &mut number.0);
                }
            }
            self.set_number(cell, number);
        }
    }

    /// Writes a sum with the changes of its terms, and tells whether that has kept enough digits.
    #[inline(always)]
    fn changed_sum(&mut self, cell: u32, list: u32, result: &mut [R; L]) -> bool {
        let (before, change) = (self.number(cell), &self.sum_changes[list as usize].0);
        set_lanes!(result, |lane| before[lane].clone() + change[lane].clone());
        let is_sound = R::IS_EXACT
            || !any_lane!(L, |lane| result[lane].double().abs()
                < CANCELLED * before[lane].double().abs());
        self.sum_changes[list as usize].0.fill(R::zero());
        is_sound
    }
}

/// Writes to `sums` what a counter is after some changes. As arguments, the three are known not to overlap.
#[inline(always)]
fn follow<const L: usize>(sums: &mut [f64; L], counter: &[f64; L], changes: &[f64; L]) {
    set_lanes!(sums, |lane| counter[lane] + changes[lane]);
}

#[inline(always)]
fn add_change<R: Real, const L: usize>(sums: &mut [R; L], before: &[R; L], now: &[R; L]) {
    set_lanes!(sums, |lane| sums[lane].clone() + (now[lane].clone() - before[lane].clone()));
}
