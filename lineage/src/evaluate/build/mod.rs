//! From terms to the cells of their [`Machine`], inputs first. What several terms share is built once.

mod aggregates;
mod conditions;

use rustc_hash::FxHashMap;

use super::hubs::Needs;
use super::machine::{Cell, Dependent, Machine, Role, Threshold, Wire};
use super::thresholds::{self, FEW_THRESHOLDS};
use crate::Node;
use crate::formula::{Lists, deeper};
use crate::numbers::{Number, Operation};
use crate::terms::{Definition, Games, Term};

impl Machine {
    pub fn new(games: &Games, term: Term) -> Self {
        let mut builder = Builder::new(games, usize::MAX);
        let root = builder.number(term);
        builder.finish(vec![root])
    }

    /// One with a game for each term. It takes longer to build, and is quicker to flip again and again.
    ///
    /// The veto players of all games are asked for once, at the roots, and below those count as present.
    /// The players are in the order of their cells, so that one flip finds in the cache what the last has used.
    pub fn for_sampling(games: &Games, terms: &[Term]) -> Self {
        let mut builder = Builder { takes_out_hubs: true, ..Builder::new(games, usize::MAX) };
        let vetoes = games.vetoes(terms);
        let gate = (!vetoes.is_empty()).then(|| builder.assume(&vetoes));
        let root = |&term: &Term| {
            let worth = builder.number(term);
            gate.map_or(worth, |gate| builder.gated(gate, worth))
        };
        let roots = terms.iter().map(root).collect();
        let mut machine = builder.finish(roots);
        machine.players.sort_unstable_by_key(|&(_, cell)| cell);
        Self { vetoes: vetoes.len(), ..machine }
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
    takes_out_hubs: bool,
    /// The players who count as present.
    assumed: Vec<Node>,
    /// The cells of what rows need besides their hubs.
    conjunctions: FxHashMap<Needs, u32>,
    machine: Machine,
    readers: Vec<(usize, Dependent)>,
    thresholds: Vec<(usize, Threshold)>,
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

/// Finds the guards of tests, and makes each test a reader of its own, since it was passed over where they did not hold.
/// Guards are found through the machine's `readers`, so those are grouped anew.
fn add_guards(machine: &mut Machine, mut readers: Vec<(usize, Dependent)>) {
    let of_many = machine.thresholds.iter().filter(|all| all.len() > FEW_THRESHOLDS).flatten();
    machine.guards =
        of_many.filter_map(|&(_, test)| Some((test, thresholds::guards(machine, test)?))).collect();
    if machine.guards.is_empty() {
        return;
    }
    for (&cell, guards) in &machine.guards {
        let reader = Dependent { cell, role: Role::Operand };
        readers.extend(guards.iter().map(|guard| (guard.cell as usize, reader)));
    }
    machine.readers = Lists::grouped(machine.cells.len(), readers.iter().copied());
}

impl<'a> Builder<'a> {
    fn new(games: &'a Games, most_players: usize) -> Self {
        let (machine, readers, thresholds, nodes, terms, series, sizes) = Default::default();
        let (has_long_integer, subtracts) = (false, false);
        Self {
            games,
            most_players,
            takes_out_hubs: false,
            assumed: Vec::new(),
            conjunctions: FxHashMap::default(),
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
        let mut machine = Machine {
            needs_fractions: (decides || self.subtracts) && self.has_long_integer,
            cancels: self.subtracts && are_crowded(&self.sizes),
            readers,
            thresholds,
            roots,
            games,
            ..machine
        };
        add_guards(&mut machine, self.readers);
        machine
    }

    /// Gives the wire that all of these players are present, and from then on takes them to be.
    fn assume(&mut self, players: &[u32]) -> Wire {
        let players: Vec<Node> = players.iter().copied().map(Node::variable).collect();
        let (cell, always) = (self.and(&players), self.wire(Node::TRUE).cell);
        self.nodes.extend(players.iter().map(|&player| (player, always)));
        self.assumed = players;
        Wire { cell, negated: false }
    }

    /// The cell of a number where `wire` holds, and of 0 elsewhere.
    fn gated(&mut self, wire: Wire, number: u32) -> u32 {
        let zero = self.number(Term::ZERO);
        self.function(Cell::Choice(wire, number, zero), &[wire.cell, number])
    }

    /// Adds a cell that reads `inputs`.
    fn cell(&mut self, cell: Cell, inputs: impl IntoIterator<Item = (u32, Role)>) -> u32 {
        let (at, mut level) = (self.machine.cells.len() as u32, 0);
        for (input, role) in inputs {
            level = level.max(self.machine.levels[input as usize] + 1);
            self.readers.push((input as usize, Dependent { cell: at, role }));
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
            Definition::Binary(Operation::Multiply, Term::ONE, only) => self.number(only),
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
            Definition::Quantile(fraction, ref rows) => self.quantile(fraction, rows, false),
            Definition::DiscreteQuantile(fraction, ref rows) => self.quantile(fraction, rows, true),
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

    fn choice(&mut self, condition: Node, a: Term, b: Term) -> u32 {
        let (wire, a, b) = (self.wire(condition), self.number(a), self.number(b));
        self.function(Cell::Choice(wire, a, b), &[wire.cell, a, b])
    }
}
