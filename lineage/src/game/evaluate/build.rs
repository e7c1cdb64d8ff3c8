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

use super::machine::{Cell, Chain, Machine, Reader, Wire};
use crate::Node;
use crate::formula::{Lists, deeper};
use crate::game::{Definition, Games, Number, Operation, Tally, Term, Test};

impl Machine {
    pub fn new(games: &Games, term: Term) -> Self {
        let mut builder = Builder::default();
        let root = builder.number(games, term);
        builder.finish(root)
    }

    /// One whose worth is 1 where `condition` holds, and else 0.
    pub(super) fn of_condition(games: &Games, condition: Node) -> Self {
        let mut builder = Builder::default();
        let root = builder.choice(games, condition, Term::ONE, Term::ZERO);
        builder.finish(root)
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
    quantiles: Vec<(u32, Vec<Number>)>,
    chains: Vec<Chain>,
    /// The chain of each series.
    series: FxHashMap<u32, usize>,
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
    fn finish(mut self, root: u32) -> Machine {
        let count = self.cells.len();
        self.players.sort_unstable();
        self.thresholds.sort_unstable_by(|a, b| a.1.0.total_cmp(&b.1.0));
        let readers = Lists::grouped(count, self.readers.iter().copied());
        let thresholds = Lists::grouped(count, self.thresholds.iter().copied());
        for chain in &mut self.chains {
            let results = chain.cell as usize + 1..=chain.cell as usize + chain.rows.len();
            let is_compared =
                results.clone().all(|at| readers[at].is_empty() && at != root as usize);
            let bounds = results.flat_map(|at| &thresholds[at]).map(|test| test.0 + 2.0);
            chain.cap = chain.cap.filter(|_| is_compared).map(|cap| bounds.fold(cap, f64::max));
        }
        let decides =
            self.cells.iter().any(|cell| matches!(cell, Cell::Test(..) | Cell::Round(..)));
        Machine {
            needs_fractions: (decides || self.subtracts) && self.has_long_integer,
            cancels: self.subtracts && are_crowded(&self.sizes),
            cells: self.cells,
            levels: self.levels,
            counters: self.counters,
            quantiles: self.quantiles,
            chains: self.chains,
            players: self.players,
            readers,
            thresholds,
            root: root as usize,
        }
    }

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
        let cell =
            self.at_level(Cell::Test(left, test.is, right), self.levels[varying as usize] + 1);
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
            Definition::Tally(ref tally) => self.tally(games, tally),
            Definition::Sum(ref rows) => self.sum(games, rows),
            Definition::Covariance(own) => {
                let sums = [own.products, own.left, own.right, own.count]
                    .map(|sum| self.number(games, sum));
                self.function(Cell::Covariance(sums, own.is_sample), &sums)
            }
            Definition::Quantile(fraction, ref rows) => self.quantile(games, fraction, rows),
            Definition::Running(series, row) => {
                let chain =
                    self.series.get(&series).copied().unwrap_or_else(|| self.chain(games, series));
                self.chains[chain].cell + 1 + row
            }
            Definition::Max(ref rows) => self.max(games, rows),
        }
    }

    fn note(&mut self, constant: &Number) {
        self.has_long_integer |= constant.is_long_integer();
        self.sizes.push(constant.to_f64().abs());
    }

    /// A tournament, in which each match is a cell.
    fn max(&mut self, games: &Games, rows: &[(Node, Term)]) -> u32 {
        let rows = self.rows(games, rows);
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

    fn rows(&mut self, games: &Games, rows: &[(Node, Term)]) -> Vec<(Wire, u32)> {
        rows.iter().map(|row| (self.wire(games, row.0), self.number(games, row.1))).collect()
    }

    fn tally(&mut self, games: &Games, tally: &Tally) -> u32 {
        tally.units.iter().for_each(|&units| self.note(&tally.number(units)));
        let wires: Vec<_> = tally.rows().map(|row| (self.wire(games, row.0), row.1)).collect();
        self.counter(Cell::Tally(tally.exponent.into()), &wires)
    }

    fn sum(&mut self, games: &Games, rows: &[(Node, Term)]) -> u32 {
        let part = |&(condition, term): &(Node, Term)| match condition {
            Node::TRUE => self.number(games, term),
            _ => self.choice(games, condition, term, Term::ZERO),
        };
        let parts = rows.iter().map(part).collect();
        self.tree(parts, |builder, a, b| {
            builder.function(Cell::Binary(Operation::Add, a, b), &[a, b])
        })
    }

    /// Constants are counted by value. Other terms are searched anew at each change.
    fn quantile(&mut self, games: &Games, fraction: Term, rows: &[(Node, Term)]) -> u32 {
        let fraction = self.number(games, fraction);
        if rows.iter().any(|row| games.value(row.1).is_none()) {
            let rows = self.rows(games, rows);
            let inputs: Vec<u32> =
                rows.iter().flat_map(|row| [row.0.cell, row.1]).chain([fraction]).collect();
            return self.function(Cell::Among(fraction, rows.into()), &inputs);
        }
        let wires: Vec<_> = rows.iter().map(|row| (self.wire(games, row.0), 1)).collect();
        let (quantile, mut values, mut wires) =
            (self.quantiles.len() as u32, Vec::new(), &wires[..]);
        let mut level = self.levels[fraction as usize];
        for alike in rows.chunk_by(|a, b| a.1 == b.1) {
            let own = wires.split_off(..alike.len()).unwrap_or_default();
            let cell = self.counter(Cell::Copies(quantile, values.len() as u32), own);
            level = level.max(self.levels[cell as usize]);
            values.extend(games.value(alike[0].1).cloned());
        }
        values.iter().for_each(|value| self.note(value));
        let cell = self.at_level(Cell::Quantile(quantile, fraction), level + 1);
        self.quantiles.push((cell, values));
        cell
    }

    /// A cell that others queue or set by themselves.
    fn at_level(&mut self, cell: Cell, level: u32) -> u32 {
        let cell = self.function(cell, &[]);
        self.levels[cell as usize] = level;
        cell
    }

    fn chain(&mut self, games: &Games, at: u32) -> usize {
        let series = &games.series[at as usize];
        let (start, rows) = (self.number(games, series.start), self.rows(games, &series.rows));
        let (chain, mut level) = (self.chains.len(), 0);
        for (row, &(wire, term)) in (0..).zip(&rows) {
            let link = self.function(Cell::Link(chain as u32, row), &[wire.cell, term, start]);
            level = level.max(self.levels[link as usize]);
        }
        let cell = self.at_level(Cell::Chain(chain as u32), level + 1);
        for _ in &rows {
            self.at_level(Cell::Result, level + 2);
        }
        let (cuts, cap) = (series.cuts.clone(), series.fixed.as_ref().map(|_| 0.0));
        self.chains.push(Chain { fold: series.fold, start, rows, cuts, cell, cap });
        self.series.insert(at, chain);
        chain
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
