//! The cells of terms that combine many rows: sums, maxima, quantiles and running totals.

use super::Builder;
use crate::Node;
use crate::evaluate::hubs::Factored;
use crate::evaluate::machine::{Cell, Chain, CountedQuantile, FAN_OUT, Role, SortedQuantile, Wire};
use crate::formula::deeper;
use crate::numbers::{Number, Operation};
use crate::terms::{Tally, Term};

/// Doubles add whole numbers exactly while the sum has at most this many bits.
const EXACT_BITS: u32 = f64::MANTISSA_DIGITS;

/// The inputs of a cell that reads these rows one by one.
fn row_inputs(rows: &[(Wire, u32)]) -> impl Iterator<Item = (u32, Role)> {
    (0..)
        .zip(rows)
        .flat_map(|(row, &(wire, term))| [wire.cell, term].map(|cell| (cell, Role::Row(row))))
}

impl Builder<'_> {
    /// A tournament, in which each match is a cell.
    pub(super) fn max(&mut self, rows: &[(Node, Term)]) -> u32 {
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

    fn rows(&mut self, rows: &[(Node, Term)]) -> Vec<(Wire, u32)> {
        rows.iter().map(|&(condition, term)| (self.wire(condition), self.number(term))).collect()
    }

    /// Units that are too long for one counter are cut into digits, which are summed one by one.
    pub(super) fn tally(&mut self, tally: &Tally) -> u32 {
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

    pub(super) fn sum(&mut self, rows: &[(Node, Term)]) -> u32 {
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

    pub(super) fn quantile(
        &mut self,
        fraction: Term,
        rows: &[(Node, Term)],
        is_discrete: bool,
    ) -> u32 {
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

    pub(super) fn chain(&mut self, at: u32) -> usize {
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
