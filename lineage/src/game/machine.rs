//! A term as a network of cells, evaluated while players come and go.
//!
//! A change reaches only the cells that it affects, level by level. Sums are kept as integers, so
//! a cell's value depends on the set of players alone, and not on the way there.

use std::cmp::Ordering;

use rustc_hash::FxHashMap;

use super::real::Real;
use super::{Definition, Games, Number, Operation, Rounding, Term};
use crate::Node;
use crate::formula::deeper;
use crate::lists::Lists;

/// A cell's truth, or its negation.
#[derive(Debug, Clone, Copy, Default)]
struct Wire {
    cell: u32,
    negated: bool,
}

#[derive(Debug)]
enum Cell {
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
struct Reader {
    cell: u32,
    weight: i128,
}

pub(super) struct Machine {
    cells: Vec<Cell>,
    levels: Vec<u32>,
    /// Each counter while every truth is false.
    counters: Vec<i128>,
    readers: Lists<Reader>,
    /// Tests against constants, in their order: a change concerns only those that it passes.
    thresholds: Lists<(f64, u32)>,
    /// The players, ascending, with their cells.
    pub players: Vec<(u32, u32)>,
    root: usize,
    /// Whether doubles could decide a comparison wrongly.
    pub needs_fractions: bool,
}

#[derive(Default)]
struct Builder {
    cells: Vec<Cell>,
    levels: Vec<u32>,
    counters: Vec<i128>,
    readers: Vec<(usize, Reader)>,
    thresholds: Vec<(usize, (f64, u32))>,
    players: Vec<(u32, u32)>,
    nodes: FxHashMap<Node, u32>,
    terms: FxHashMap<Term, u32>,
    has_long_integer: bool,
}

impl Builder {
    fn cell(
        &mut self,
        cell: Cell,
        inputs: impl IntoIterator<Item = (u32, i128)>,
        counter: i128,
    ) -> u32 {
        let (at, mut level) = (self.cells.len() as u32, 0);
        for (input, weight) in inputs {
            level = level.max(self.levels[input as usize] + 1);
            self.readers.push((input as usize, Reader { cell: at, weight }));
        }
        self.cells.push(cell);
        self.levels.push(level);
        self.counters.push(counter);
        at
    }

    fn function(&mut self, cell: Cell, inputs: &[u32]) -> u32 {
        self.cell(cell, inputs.iter().map(|&input| (input, 0)), 0)
    }

    /// A cell whose counter is the sum of the weights of the wires that are true.
    fn counter(&mut self, cell: Cell, wires: &[(Wire, i128)]) -> u32 {
        let start = wires.iter().filter(|(wire, _)| wire.negated).map(|(_, weight)| weight).sum();
        self.cell(
            cell,
            wires
                .iter()
                .map(|&(wire, weight)| (wire.cell, if wire.negated { -weight } else { weight })),
            start,
        )
    }

    fn wire(&mut self, games: &Games, node: Node) -> Wire {
        let known = self.nodes.get(&node.positive()).copied();
        let cell = known.unwrap_or_else(|| deeper(|| self.condition(games, node.positive())));
        self.nodes.insert(node.positive(), cell);
        Wire { cell, negated: node.is_negated() }
    }

    fn condition(&mut self, games: &Games, node: Node) -> u32 {
        if !node.is_variable() {
            let inputs = games.formula.gates[node.index()].iter();
            let failures: Vec<_> = inputs.map(|&input| (self.wire(games, !input), 1)).collect();
            return self.counter(Cell::Gate, &failures);
        }
        let Some(test) = node.index().checked_sub(games.players as usize).map(|at| games.tests[at])
        else {
            self.players.push((node.index() as u32, self.cells.len() as u32));
            return self.function(Cell::Player, &[]);
        };
        let (left, right) = (self.number(games, test.left), self.number(games, test.right));
        let (varying, bound) = match (games.value(test.left), games.value(test.right)) {
            (Some(bound), _) => (right, bound.to_f64()),
            (_, Some(bound)) => (left, bound.to_f64()),
            _ => return self.function(Cell::Test(left, test.is, right), &[left, right]),
        };
        let cell = self.function(Cell::Test(left, test.is, right), &[]);
        self.levels[cell as usize] = self.levels[varying as usize] + 1;
        self.thresholds.push((varying as usize, (bound, cell)));
        cell
    }

    fn number(&mut self, games: &Games, term: Term) -> u32 {
        let known = self.terms.get(&term).copied();
        let cell =
            known.unwrap_or_else(|| deeper(|| self.definition(games, games.definition(term))));
        self.terms.insert(term, cell);
        cell
    }

    fn definition(&mut self, games: &Games, definition: &Definition) -> u32 {
        match *definition {
            Definition::Constant(ref value) => {
                self.has_long_integer |= value.is_long_integer();
                self.function(Cell::Constant(value.clone()), &[])
            }
            Definition::Choice(condition, a, b) => self.choice(games, condition, a, b),
            Definition::Binary(operation, a, b) => {
                let (a, b) = (self.number(games, a), self.number(games, b));
                self.function(Cell::Binary(operation, a, b), &[a, b])
            }
            Definition::Round(rounding, a) => {
                let a = self.number(games, a);
                self.function(Cell::Round(rounding, a), &[a])
            }
            Definition::Sum(ref rows) => self.sum(games, rows),
            Definition::Max(ref rows) => {
                let rows = rows
                    .iter()
                    .map(|row| (self.wire(games, row.0), self.number(games, row.1)))
                    .collect();
                let larger = |builder: &mut Self, a: (Wire, u32), b: (Wire, u32)| {
                    let cell =
                        builder.function(Cell::Larger([a, b]), &[a.0.cell, a.1, b.0.cell, b.1]);
                    (Wire { cell, negated: false }, cell)
                };
                self.tree(rows, larger).1
            }
        }
    }

    fn choice(&mut self, games: &Games, condition: Node, a: Term, b: Term) -> u32 {
        let (wire, a, b) =
            (self.wire(games, condition), self.number(games, a), self.number(games, b));
        self.function(Cell::Choice(wire, a, b), &[wire.cell, a, b])
    }

    fn sum(&mut self, games: &Games, rows: &[(Node, Term)]) -> u32 {
        let constants = || rows.iter().filter_map(|row| games.value(row.1));
        let unit = constants().filter_map(Number::exponent).min().unwrap_or(0);
        self.has_long_integer |= constants().any(Number::is_long_integer);
        let (mut tallied, mut parts) = (Vec::new(), Vec::new());
        let room = i128::MAX / (rows.len() as i128 + 1);
        for &(condition, term) in rows {
            match games
                .value(term)
                .and_then(|value| value.in_units(unit))
                .filter(|units| units.abs() < room)
            {
                Some(units) => tallied.push((self.wire(games, condition), units)),
                None => parts.push(self.choice(games, condition, term, Term::ZERO)),
            }
        }
        parts.push(self.counter(Cell::Tally(unit), &tallied));
        self.tree(parts, |builder, a, b| {
            builder.function(Cell::Binary(Operation::Add, a, b), &[a, b])
        })
    }

    /// Joins at least one part in a balanced tree, so that a change takes few steps.
    fn tree<T: Copy>(&mut self, mut parts: Vec<T>, join: impl Fn(&mut Self, T, T) -> T) -> T {
        while parts.len() > 1 {
            let joined = parts
                .chunks(2)
                .map(|pair| pair.get(1).map_or(pair[0], |&b| join(self, pair[0], b)));
            parts = joined.collect();
        }
        parts[0]
    }
}

impl Machine {
    pub fn new(games: &Games, term: Term) -> Self {
        let mut builder = Builder::default();
        let root = builder.number(games, term) as usize;
        let Builder { cells, levels, counters, readers, mut thresholds, mut players, .. } = builder;
        players.sort_unstable();
        thresholds.sort_unstable_by(|a, b| a.1.0.total_cmp(&b.1.0));
        let decides = cells.iter().any(|cell| matches!(cell, Cell::Test(..) | Cell::Round(..)));
        Self {
            readers: Lists::grouped(cells.len(), readers.iter().copied()),
            thresholds: Lists::grouped(cells.len(), thresholds.iter().copied()),
            needs_fractions: decides && builder.has_long_integer,
            cells,
            levels,
            counters,
            players,
            root,
        }
    }

    /// The state with no player present.
    pub fn start<R: Real>(&self) -> State<'_, R> {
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
        let mut state = self.start::<R>();
        (0..self.players.len()).for_each(|player| state.put(player, true));
        state.settle();
        state.worth().double()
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

    #[inline]
    fn update(&mut self, cell: usize) {
        self.slots[cell].is_queued = false;
        let holds = |wire: Wire| self.slots[wire.cell as usize].truth != wire.negated;
        let number = |cell: u32| &self.slots[cell as usize].number;
        match self.machine.cells[cell] {
            Cell::Player => {}
            Cell::Gate => self.set_truth(cell, self.slots[cell].counter == 0),
            Cell::Test(a, is, b) => self.set_truth(cell, number(a).compare(number(b)) == is),
            Cell::Constant(ref value) => self.set_number(cell, R::of(value)),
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
