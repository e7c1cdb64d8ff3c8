//! From terms to the cells of their [`Machine`], inputs first. What several terms share is built once.

use rustc_hash::FxHashMap;

use super::hubs::{self, Factored, Needs};
use super::machine::{
    Cell, Chain, CountedQuantile, Dependent, FAN_OUT, Machine, Role, SortedQuantile, Threshold,
    Wire,
};
use super::thresholds::{self, FEW_THRESHOLDS};
use crate::Node;
use crate::formula::{Lists, deeper};
use crate::numbers::{Number, Operation};
use crate::terms::{Definition, Games, Tally, Term, Test};

/// An AND of more wires than this counts those that fail, rather than look at all.
const MAX_WIRES: usize = 24;
/// Doubles add whole numbers exactly while the sum has at most this many bits.
const EXACT_BITS: u32 = f64::MANTISSA_DIGITS;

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
        // A test reads its guards, since it was passed over where they did not hold.
        let of_many = machine.thresholds.iter().filter(|all| all.len() > FEW_THRESHOLDS).flatten();
        machine.guards = of_many
            .filter_map(|&(_, test)| Some((test, thresholds::guards(&machine, test)?)))
            .collect();
        if !machine.guards.is_empty() {
            for (&cell, guards) in &machine.guards {
                let reader = Dependent { cell, role: Role::Operand };
                self.readers.extend(guards.iter().map(|guard| (guard.cell as usize, reader)));
            }
            machine.readers = Lists::grouped(count, self.readers.iter().copied());
        }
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
        if let Some(rows) = self.factored(inputs.iter().map(|&input| !input)) {
            return self.none_of(&rows);
        }
        let wires: Vec<Wire> = inputs.iter().map(|&input| self.wire(input)).collect();
        self.all_of(&wires)
    }

    /// Rows with these conditions, if they have hubs.
    fn factored(
        &self,
        conditions: impl ExactSizeIterator<Item = Node> + Clone,
    ) -> Option<Factored> {
        let is_conjunction = |condition: Node| condition.is_gate() && !condition.is_negated();
        if !self.takes_out_hubs
            || conditions.clone().filter(|&row| is_conjunction(row)).count() < hubs::MIN_ROWS
        {
            return None;
        }
        let needs = |condition| {
            let mut needs = self.games.conjuncts(condition);
            needs.retain(|need| !self.assumed.contains(need));
            needs
        };
        Some(Factored::new(conditions.map(needs).zip(0..).collect()))
            .filter(|rows| !rows.hubs.is_empty())
    }

    fn conjunction(&mut self, needs: &Needs) -> Wire {
        let cell = match (&needs[..], self.conjunctions.get(needs)) {
            (&[only], _) => return self.wire(only),
            (_, Some(&known)) => known,
            _ => {
                let cell = self.and(needs);
                *self.conjunctions.entry(needs.clone()).or_insert(cell)
            }
        };
        Wire { cell, negated: false }
    }

    /// The cell that holds where no row does.
    fn none_of(&mut self, Factored { rows, hubs }: &Factored) -> u32 {
        let mut present: Vec<Wire> =
            rows.iter().map(|(needs, _)| self.conjunction(needs)).collect();
        for (hub, rows) in hubs {
            let both =
                [self.wire(*hub), Wire { cell: deeper(|| self.none_of(rows)), negated: true }];
            present.push(Wire { cell: self.all_of(&both), negated: false });
        }
        present.iter_mut().for_each(|wire| wire.negated ^= true);
        self.all_of(&present)
    }

    fn all_of(&mut self, wires: &[Wire]) -> u32 {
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

    /// A tournament, in which each match is a cell.
    fn max(&mut self, rows: &[(Node, Term)]) -> u32 {
        let mut round = self.rows(rows);
        while round.len() > 1 {
            let winner = |pair: &[(Wire, u32)]| match *pair {
                [a, b] => {
                    let cell = self.function(Cell::Larger([a, b]), &[a.0.cell, a.1, b.0.cell, b.1]);
                    (Wire { cell, negated: false }, cell)
                }
                _ => pair[0],
            };
            round = round.chunks(2).map(winner).collect();
        }
        round[0].1
    }

    fn choice(&mut self, condition: Node, a: Term, b: Term) -> u32 {
        let (wire, a, b) = (self.wire(condition), self.number(a), self.number(b));
        self.function(Cell::Choice(wire, a, b), &[wire.cell, a, b])
    }

    fn rows(&mut self, rows: &[(Node, Term)]) -> Vec<(Wire, u32)> {
        rows.iter().map(|&(condition, term)| (self.wire(condition), self.number(term))).collect()
    }

    /// Units that are too long for one counter are cut into digits, which are summed one by one.
    fn tally(&mut self, tally: &Tally) -> u32 {
        let factored = self.factored(tally.conditions.iter().copied());
        let conditions = tally.conditions.iter().take_while(|_| factored.is_none());
        let wires: Vec<Wire> = conditions.map(|&row| self.wire(row)).collect();
        if self.has_given_up() {
            return 0;
        }
        tally.units.iter().for_each(|&units| self.note(&tally.number(units)));
        // This leaves room for the test by which a sum of cells that cancel is taken for 0.
        let room = EXACT_BITS - 4;
        let bits = room - tally.units.len().next_power_of_two().ilog2();
        let sizes = || tally.units.iter().map(|units| units.unsigned_abs());
        let count = match sizes().sum::<u128>() >> room {
            0 => 1,
            _ => (sizes().max().unwrap_or(1).ilog2() + 1).div_ceil(bits),
        };
        if count == 1 && factored.is_none() {
            return self.counted(
                wires.into_iter().zip(tally.units.iter().map(|&units| units as i64)),
                tally.exponent,
            );
        }
        let sum_of_digits = |place: u32| {
            let digit = |row: usize| match tally.units[row] / (1 << (place * bits)) {
                highest if place + 1 == count => highest as i64,
                others => (others % (1 << bits)) as i64,
            };
            match &factored {
                Some(rows) => self.counted_under_hubs(rows, &digit),
                None => self.counted(wires.iter().copied().zip((0..wires.len()).map(digit)), 0),
            }
        };
        let digits: Vec<u32> = (0..count).rev().map(sum_of_digits).collect();
        if let ([only], 0) = (&digits[..], tally.exponent) {
            return *only;
        }
        let list = self.machine.operands.push(digits.iter().copied()) as u32;
        self.function(Cell::Digits { list, bits: bits as u8, exponent: tally.exponent }, &digits)
    }

    /// The sum of the weights whose wires hold.
    fn counted(&mut self, rows: impl IntoIterator<Item = (Wire, i64)>, exponent: i16) -> u32 {
        let (counter, rows) = (self.counters(1), rows.into_iter());
        let inputs: Vec<_> =
            rows.map(|(wire, weight)| self.addend(wire, counter, weight)).collect();
        self.cell(Cell::Tally { counter, exponent }, inputs)
    }

    fn counted_under_hubs(
        &mut self,
        Factored { rows, hubs }: &Factored,
        weight: &dyn Fn(usize) -> i64,
    ) -> u32 {
        let rows: Vec<_> =
            rows.iter().map(|(needs, row)| (self.conjunction(needs), weight(*row))).collect();
        let mut parts = Vec::from_iter((!rows.is_empty()).then(|| self.counted(rows, 0)));
        for (hub, rows) in hubs {
            let sum = deeper(|| self.counted_under_hubs(rows, weight));
            let wire = self.wire(*hub);
            parts.push(self.gated(wire, sum));
        }
        self.sum_of_cells(&parts)
    }

    fn sum(&mut self, rows: &[(Node, Term)]) -> u32 {
        let part = |&(condition, term): &(Node, Term)| match condition {
            Node::TRUE => self.number(term),
            _ => self.choice(condition, term, Term::ZERO),
        };
        let parts: Vec<u32> = rows.iter().map(part).collect();
        self.sum_of_cells(&parts)
    }

    fn sum_of_cells(&mut self, parts: &[u32]) -> u32 {
        match *parts {
            [only] => only,
            [a, b] => self.function(Cell::Binary(Operation::Add, a, b), parts),
            _ => {
                let list = self.machine.operands.push(parts.iter().copied()) as u32;
                self.cell(Cell::Sum(list), parts.iter().map(|&part| (part, Role::Summand(list))))
            }
        }
    }

    fn quantile(&mut self, fraction: Term, rows: &[(Node, Term)], is_discrete: bool) -> u32 {
        let (games, fraction) = (self.games, self.number(fraction));
        let copies = || rows.chunk_by(|a, b| a.1 == b.1);
        let values: Option<Vec<Number>> =
            copies().map(|rows| games.value(rows[0].1).cloned()).collect();
        let Some(values) = values else {
            let rows = self.rows(rows);
            let cell = self
                .cell(Cell::SortedQuantile(self.machine.sorted.len() as u32), row_inputs(&rows));
            self.machine.sorted.push(SortedQuantile { fraction, is_discrete, rows });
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
        self.machine.counted.push(CountedQuantile { fraction, is_discrete, values, levels });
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
}
