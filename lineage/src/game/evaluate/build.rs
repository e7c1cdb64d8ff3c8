//! From terms to the cells of their [`Machine`], inputs first. What several terms share is built once.

use rustc_hash::FxHashMap;

use super::machine::{
    Cell, Chain, CountedQuantile, FAN_OUT, Machine, Reader, Role, SortedQuantile, Wire,
};
use crate::Node;
use crate::formula::{Lists, deeper};
use crate::game::{Definition, Games, Number, Operation, Tally, Term, Test};

/// An AND of more wires than this counts those that fail, rather than look at all.
const MAX_WIRES: usize = 24;
/// Doubles add whole numbers exactly while the sum has at most this many bits.
const EXACT_BITS: u32 = f64::MANTISSA_DIGITS;

impl Machine {
    pub fn new(games: &Games, term: Term) -> Self {
        Self::of_several(games, &[term])
    }

    /// One with a game for each term.
    pub fn of_several(games: &Games, terms: &[Term]) -> Self {
        let mut builder = Builder::new(games, usize::MAX);
        let roots = terms.iter().map(|&term| builder.number(term)).collect();
        builder.finish(roots)
    }

    /// That of a term with at most so many players. Where there are more, that is soon known.
    pub fn of_few(games: &Games, term: Term, most: usize) -> Option<Self> {
        let mut builder = Builder::new(games, most);
        let root = builder.number(term);
        (!builder.has_given_up()).then(|| builder.finish(vec![root]))
    }

    /// The same, with a worth of 1 where `condition` holds, and else 0.
    pub(super) fn of_condition(games: &Games, condition: Node, most: usize) -> Option<Self> {
        let mut builder = Builder::new(games, most);
        let root = builder.choice(condition, Term::ONE, Term::ZERO);
        (!builder.has_given_up()).then(|| builder.finish(vec![root]))
    }
}

struct Builder<'a> {
    games: &'a Games,
    most_players: usize,
    machine: Machine,
    readers: Vec<(usize, Reader)>,
    thresholds: Vec<(usize, (f64, u32))>,
    nodes: FxHashMap<Node, u32>,
    terms: FxHashMap<Term, u32>,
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

/// The inputs of a cell that reads these rows one by one.
fn row_inputs(rows: &[(Wire, u32)]) -> impl Iterator<Item = (u32, Role)> {
    (0..)
        .zip(rows)
        .flat_map(|(row, &(wire, term))| [wire.cell, term].map(|cell| (cell, Role::Row(row))))
}

impl<'a> Builder<'a> {
    fn new(games: &'a Games, most_players: usize) -> Self {
        let (machine, readers, thresholds, nodes, terms, series, sizes) = Default::default();
        let (has_long_integer, subtracts) = (false, false);
        Self {
            games,
            most_players,
            machine,
            readers,
            thresholds,
            nodes,
            terms,
            series,
            has_long_integer,
            subtracts,
            sizes,
        }
    }

    /// From then on, cell 0 stands for whatever is asked for.
    fn has_given_up(&self) -> bool {
        self.machine.players.len() > self.most_players
    }

    fn finish(mut self, roots: Vec<u32>) -> Machine {
        let mut machine = self.machine;
        let count = machine.cells.len();
        machine.players.sort_unstable();
        self.thresholds.sort_unstable_by(|a, b| a.1.0.total_cmp(&b.1.0));
        let readers = Lists::grouped(count, self.readers.iter().copied());
        let thresholds = Lists::grouped(count, self.thresholds.iter().copied());
        let games = Lists::grouped(count, roots.iter().map(|&root| root as usize).zip(0..));
        for chain in &mut machine.chains {
            let results = chain.cell as usize + 1..=chain.cell as usize + chain.rows.len();
            let is_compared =
                results.clone().all(|at| readers[at].is_empty() && games[at].is_empty());
            let bounds = results.flat_map(|at| &thresholds[at]).map(|test| test.0 + 2.0);
            chain.cap = chain.cap.filter(|_| is_compared).map(|cap| bounds.fold(cap, f64::max));
        }
        let decides =
            machine.cells.iter().any(|cell| matches!(cell, Cell::Test(..) | Cell::Round(..)));
        Machine {
            needs_fractions: (decides || self.subtracts) && self.has_long_integer,
            cancels: self.subtracts && are_crowded(&self.sizes),
            readers,
            thresholds,
            roots,
            games,
            ..machine
        }
    }

    /// Adds a cell that reads `inputs`.
    fn cell(&mut self, cell: Cell, inputs: impl IntoIterator<Item = (u32, Role)>) -> u32 {
        let (at, mut level) = (self.machine.cells.len() as u32, 0);
        for (input, role) in inputs {
            level = level.max(self.machine.levels[input as usize] + 1);
            self.readers.push((input as usize, Reader { cell: at, role }));
        }
        self.machine.cells.push(cell);
        self.machine.levels.push(level);
        at
    }

    fn function(&mut self, cell: Cell, operands: &[u32]) -> u32 {
        self.cell(cell, operands.iter().map(|&operand| (operand, Role::Operand)))
    }

    /// A cell that is no reader of `input`, which queues or sets it by itself.
    fn above(&mut self, cell: Cell, input: u32) -> u32 {
        let cell = self.function(cell, &[]);
        self.machine.levels[cell as usize] = self.machine.levels[input as usize] + 1;
        cell
    }

    /// Adds so many counters, and gives the first.
    fn counters(&mut self, count: usize) -> u32 {
        let first = self.machine.counters.len();
        self.machine.counters.resize(first + count, 0);
        first as u32
    }

    /// The input that adds `weight` to a counter while `wire` holds.
    fn addend(&mut self, wire: Wire, counter: u32, weight: i64) -> (u32, Role) {
        self.machine.counters[counter as usize] += if wire.negated { weight } else { 0 };
        (wire.cell, Role::Addend { counter, weight: if wire.negated { -weight } else { weight } })
    }

    /// The wire of a condition, whose cells are made once.
    fn wire(&mut self, node: Node) -> Wire {
        let cell = match self.nodes.get(&node.positive()) {
            Some(&known) => known,
            None if self.has_given_up() => 0,
            None => {
                let cell = deeper(|| self.condition(node.positive()));
                *self.nodes.entry(node.positive()).or_insert(cell)
            }
        };
        Wire { cell, negated: node.is_negated() }
    }

    fn condition(&mut self, node: Node) -> u32 {
        let games = self.games;
        if !node.is_variable() {
            return self.and(&games.formula.gates[node.index()]);
        }
        match node.index().checked_sub(games.players as usize) {
            Some(test) => self.comparison(games.tests[test]),
            None => {
                self.machine.players.push((node.index() as u32, self.machine.cells.len() as u32));
                self.function(Cell::Player, &[])
            }
        }
    }

    fn and(&mut self, inputs: &[Node]) -> u32 {
        let wires: Vec<Wire> = inputs.iter().map(|&input| self.wire(input)).collect();
        if wires.len() <= MAX_WIRES {
            let list = self.machine.wires.push(wires.iter().copied()) as u32;
            let inputs = wires.iter().map(|wire| (wire.cell, Role::Wire { negated: wire.negated }));
            return self.cell(Cell::And(list), inputs);
        }
        let counter = self.counters(1);
        let fails = |wire: &Wire| self.addend(Wire { negated: !wire.negated, ..*wire }, counter, 1);
        let inputs: Vec<_> = wires.iter().map(fails).collect();
        self.cell(Cell::NoneFails(counter), inputs)
    }

    /// A comparison with a constant is no reader of the other side, but one of its thresholds.
    fn comparison(&mut self, test: Test) -> u32 {
        let (left, right) = (self.number(test.left), self.number(test.right));
        let cell = Cell::Test(left, test.is, right);
        let (varying, bound) = match (self.games.value(test.left), self.games.value(test.right)) {
            (Some(bound), _) => (right, bound.to_f64()),
            (_, Some(bound)) => (left, bound.to_f64()),
            _ => return self.function(cell, &[left, right]),
        };
        let cell = self.above(cell, varying);
        self.thresholds.push((varying as usize, (bound, cell)));
        cell
    }

    /// The cell of a term, which is made once.
    fn number(&mut self, term: Term) -> u32 {
        match self.terms.get(&term) {
            Some(&known) => known,
            None if self.has_given_up() => 0,
            None => {
                let cell = deeper(|| self.definition(self.games.definition(term)));
                *self.terms.entry(term).or_insert(cell)
            }
        }
    }

    fn definition(&mut self, definition: &Definition) -> u32 {
        match *definition {
            Definition::Constant(ref value) => {
                self.note(value);
                self.machine.constants.push(value.clone());
                self.function(Cell::Constant(self.machine.constants.len() as u32 - 1), &[])
            }
            Definition::Choice(condition, a, b) => self.choice(condition, a, b),
            Definition::Binary(operation, a, b) => {
                self.subtracts |=
                    matches!(operation, Operation::Add | Operation::Subtract) && a != Term::ZERO;
                let (a, b) = (self.number(a), self.number(b));
                self.function(Cell::Binary(operation, a, b), &[a, b])
            }
            Definition::Round(rounding, a) => {
                let a = self.number(a);
                self.function(Cell::Round(rounding, a), &[a])
            }
            Definition::Tally(ref tally) => self.tally(tally),
            Definition::Sum(ref rows) => self.sum(rows),
            Definition::Covariance(covariance) => {
                let sums =
                    [covariance.products, covariance.left, covariance.right, covariance.count];
                let sums = sums.map(|sum| self.number(sum));
                self.function(Cell::Covariance(sums, covariance.is_sample), &sums)
            }
            Definition::Quantile(fraction, ref rows) => self.quantile(fraction, rows),
            Definition::Running(series, row) => {
                let chain = self.series.get(&series).copied().unwrap_or_else(|| self.chain(series));
                self.machine.chains[chain].cell + 1 + row
            }
            Definition::Max(ref rows) => self.max(rows),
        }
    }

    fn note(&mut self, constant: &Number) {
        self.has_long_integer |= constant.is_long_integer();
        self.sizes.push(constant.to_f64().abs());
    }

    /// A tournament, in which each match is a cell.
    fn max(&mut self, rows: &[(Node, Term)]) -> u32 {
        let rows = self.rows(rows);
        let larger = |builder: &mut Self, a: (Wire, u32), b: (Wire, u32)| {
            let cell = builder.function(Cell::Larger([a, b]), &[a.0.cell, a.1, b.0.cell, b.1]);
            (Wire { cell, negated: false }, cell)
        };
        self.tree(rows, larger).1
    }

    fn choice(&mut self, condition: Node, a: Term, b: Term) -> u32 {
        let (wire, a, b) = (self.wire(condition), self.number(a), self.number(b));
        self.function(Cell::Choice(wire, a, b), &[wire.cell, a, b])
    }

    fn rows(&mut self, rows: &[(Node, Term)]) -> Vec<(Wire, u32)> {
        rows.iter().map(|&(condition, term)| (self.wire(condition), self.number(term))).collect()
    }

    /// Units that are too long for one counter are cut into digits, each of which has a counter.
    fn tally(&mut self, tally: &Tally) -> u32 {
        let wires: Vec<Wire> = tally.conditions.iter().map(|&row| self.wire(row)).collect();
        if self.has_given_up() {
            return 0;
        }
        tally.units.iter().for_each(|&units| self.note(&tally.number(units)));
        let bits = EXACT_BITS - 1 - wires.len().next_power_of_two().ilog2();
        let sizes = || tally.units.iter().map(|units| units.unsigned_abs());
        let digits = match sizes().sum::<u128>() >> (EXACT_BITS - 1) {
            0 => 1,
            _ => (sizes().max().unwrap_or(1).ilog2() + 1).div_ceil(bits),
        };
        let (first, mut inputs) = (self.counters(digits as usize), Vec::new());
        for (&wire, &(mut units)) in wires.iter().zip(&tally.units) {
            for counter in (first..first + digits).rev() {
                let digit = if counter == first { units } else { units % (1 << bits) };
                inputs.extend((digit != 0).then(|| self.addend(wire, counter, digit as i64)));
                units /= 1 << bits;
            }
        }
        let (digits, bits, exponent) = (digits as u8, bits as u8, tally.exponent);
        self.cell(Cell::Tally { first, digits, bits, exponent }, inputs)
    }

    fn sum(&mut self, rows: &[(Node, Term)]) -> u32 {
        let part = |&(condition, term): &(Node, Term)| match condition {
            Node::TRUE => self.number(term),
            _ => self.choice(condition, term, Term::ZERO),
        };
        let parts = rows.iter().map(part).collect();
        self.tree(parts, |builder, a, b| {
            builder.function(Cell::Binary(Operation::Add, a, b), &[a, b])
        })
    }

    fn quantile(&mut self, fraction: Term, rows: &[(Node, Term)]) -> u32 {
        let (games, fraction) = (self.games, self.number(fraction));
        let copies = || rows.chunk_by(|a, b| a.1 == b.1);
        let values: Option<Vec<Number>> =
            copies().map(|rows| games.value(rows[0].1).cloned()).collect();
        let Some(values) = values else {
            let rows = self.rows(rows);
            let cell = self
                .cell(Cell::SortedQuantile(self.machine.sorted.len() as u32), row_inputs(&rows));
            self.machine.sorted.push(SortedQuantile { fraction, rows });
            return cell;
        };
        values.iter().for_each(|value| self.note(value));
        let widths = std::iter::successors(Some(values.len()), |&width| {
            (width > 1).then(|| width.div_ceil(FAN_OUT))
        });
        let mut levels: Vec<u32> = widths.map(|width| self.counters(width)).collect();
        let mut inputs = Vec::new();
        for (value, rows) in (0..).zip(copies()) {
            for &(condition, _) in rows {
                let (wire, mut place) = (self.wire(condition), value);
                for first in &levels {
                    inputs.push(self.addend(wire, first + place, 1));
                    place /= FAN_OUT as u32;
                }
            }
        }
        levels.reverse();
        let cell = self.cell(Cell::CountedQuantile(self.machine.counted.len() as u32), inputs);
        self.machine.counted.push(CountedQuantile { fraction, values, levels });
        cell
    }

    fn chain(&mut self, at: u32) -> usize {
        let series = &self.games.series[at as usize];
        let (start, rows) = (self.number(series.start), self.rows(&series.rows));
        let chain = self.machine.chains.len();
        let inputs = row_inputs(&rows).chain([(start, Role::Row(0))]);
        let cell = self.cell(Cell::Chain(chain as u32), inputs);
        for _ in &rows {
            self.above(Cell::Result, cell);
        }
        let (cuts, cap) = (series.cuts.clone(), series.fixed.as_ref().map(|_| 0.0));
        self.machine.chains.push(Chain { fold: series.fold, start, rows, cuts, cell, cap });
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
