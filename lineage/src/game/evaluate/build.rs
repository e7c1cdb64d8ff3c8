//! From a term to the cells of its machine, inputs first. A cell's level is above those of its inputs.
//!
//! ```text
//! (6 if a & b) + (4 if b)  >  5
//!
//! level 0   a, b      Player
//! level 1   g         Gate: counts which of a and b are absent
//! level 2   s         Tally: 6 while g holds, and 4 while b does
//! level 3             Test: a threshold of s, at 5
//! ```

use rustc_hash::FxHashMap;

use super::machine::{Cell, Machine, Reader, Wire};
use crate::Node;
use crate::formula::{Lists, deeper};
use crate::game::compare::Test;
use crate::game::{Definition, Games, Number, Operation, Term};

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
            needs_fractions: (decides || builder.subtracts) && builder.has_long_integer,
            cancels: builder.subtracts && are_crowded(&builder.sizes),
            cells,
            levels,
            counters,
            players,
            root,
        }
    }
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
    subtracts: bool,
    /// The constants, without their signs.
    sizes: Vec<f64>,
}

/// Whether the large numbers differ, but only in their last digits, as the times of one day do.
fn are_crowded(sizes: &[f64]) -> bool {
    let largest = sizes.iter().copied().fold(0.0, f64::max);
    let least = sizes.iter().copied().filter(|&size| size > 1e-5 * largest).fold(largest, f64::min);
    least < largest && least > 0.99 * largest
}

impl Builder {
    /// Adds a cell that reads `inputs`, each with its weight.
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

    /// A cell that is computed anew whenever an input changes.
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

    /// The wire of a condition, whose cells are made once.
    fn wire(&mut self, games: &Games, node: Node) -> Wire {
        let known = self.nodes.get(&node.positive()).copied();
        let cell = known.unwrap_or_else(|| deeper(|| self.condition(games, node.positive())));
        self.nodes.insert(node.positive(), cell);
        Wire { cell, negated: node.is_negated() }
    }

    fn condition(&mut self, games: &Games, node: Node) -> u32 {
        if !node.is_variable() {
            return self.gate(games, &games.formula.gates[node.index()]);
        }
        match node.index().checked_sub(games.players as usize) {
            Some(test) => self.comparison(games, games.tests[test]),
            None => self.player(node.index() as u32),
        }
    }

    fn gate(&mut self, games: &Games, inputs: &[Node]) -> u32 {
        let failures: Vec<_> = inputs.iter().map(|&input| (self.wire(games, !input), 1)).collect();
        self.counter(Cell::Gate, &failures)
    }

    fn player(&mut self, player: u32) -> u32 {
        self.players.push((player, self.cells.len() as u32));
        self.function(Cell::Player, &[])
    }

    /// A comparison with a constant is no reader of the other side, but one of its thresholds.
    fn comparison(&mut self, games: &Games, test: Test) -> u32 {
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

    /// The cell of a term, which is made once.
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
                self.note(value);
                self.function(Cell::Constant(value.clone()), &[])
            }
            Definition::Choice(condition, a, b) => self.choice(games, condition, a, b),
            Definition::Binary(operation, a, b) => {
                self.subtracts |=
                    matches!(operation, Operation::Add | Operation::Subtract) && a != Term::ZERO;
                let (a, b) = (self.number(games, a), self.number(games, b));
                self.function(Cell::Binary(operation, a, b), &[a, b])
            }
            Definition::Round(rounding, a) => {
                let a = self.number(games, a);
                self.function(Cell::Round(rounding, a), &[a])
            }
            Definition::Sum(ref rows) => self.sum(games, rows),
            Definition::Max(ref rows) => self.max(games, rows),
        }
    }

    fn note(&mut self, constant: &Number) {
        self.has_long_integer |= constant.is_long_integer();
        self.sizes.push(constant.to_f64().abs());
    }

    /// A tournament, in which each match is a cell.
    fn max(&mut self, games: &Games, rows: &[(Node, Term)]) -> u32 {
        let rows =
            rows.iter().map(|row| (self.wire(games, row.0), self.number(games, row.1))).collect();
        let larger = |builder: &mut Self, a: (Wire, u32), b: (Wire, u32)| {
            let cell = builder.function(Cell::Larger([a, b]), &[a.0.cell, a.1, b.0.cell, b.1]);
            (Wire { cell, negated: false }, cell)
        };
        self.tree(rows, larger).1
    }

    fn choice(&mut self, games: &Games, condition: Node, a: Term, b: Term) -> u32 {
        let (wire, a, b) =
            (self.wire(games, condition), self.number(games, a), self.number(games, b));
        self.function(Cell::Choice(wire, a, b), &[wire.cell, a, b])
    }

    /// Constant rows share one tally, in the unit of the finest. The others are added in a tree.
    fn sum(&mut self, games: &Games, rows: &[(Node, Term)]) -> u32 {
        let constants = || rows.iter().filter_map(|row| games.value(row.1));
        let unit = constants().filter_map(Number::exponent).min().unwrap_or(0);
        constants().for_each(|value| self.note(value));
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
