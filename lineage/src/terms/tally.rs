//! Sums. Their constant rows are kept as whole numbers of one unit, since there may be millions.
//!
//! ```text
//! SUM(1.5 if a, 2.25 if b, 1 if a, MAX(…) if c)   →   (250 if a, 225 if b) hundredths  +  MAX(…) if c
//! ```

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Definition, Games, Term};
use crate::Node;
use crate::formula::deeper;
use crate::numbers::{Number, Operation};

/// A row has at most this many digits, so that 10⁹ rows add up within 128 bits.
const DIGITS: f64 = 28.0;
/// Numbers that need more are cut into pieces below this, in tallies this many powers of ten apart.
const PIECE: (i128, i16) = (10i128.pow(18), 18);
const BAND: i16 = 10;

/// A sum of constants.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Tally {
    /// Ascending, and each once.
    pub conditions: Vec<Node>,
    /// None is 0.
    pub units: Vec<i128>,
    /// The unit is this power of ten.
    pub exponent: i16,
}

/// A sum of multiples of tallies.
pub(crate) type Linear = Vec<(Arc<Tally>, Number)>;

impl Tally {
    fn new(mut conditions: Vec<Node>, mut units: Vec<i128>, exponent: i16) -> Self {
        let is_player = |condition: &Node| condition.is_variable() && !condition.is_negated();
        let players = || {
            conditions
                .iter()
                .map(|condition| is_player(condition).then(|| condition.index() + 1))
                .try_fold(0, |most, highest| Some(highest?.max(most)))
        };
        if conditions.is_sorted() {
        } else if let Some(players) = players().filter(|&players| players <= 2 * units.len()) {
            let mut sums = vec![0; players];
            conditions.iter().zip(&units).for_each(|(other, units)| sums[other.index()] += units);
            (conditions, units) = ((0..players as u32).map(Node::variable).collect(), sums);
        } else {
            let mut rows: Vec<_> = conditions.into_iter().zip(units).collect();
            rows.sort_unstable_by_key(|row| row.0);
            (conditions, units) = rows.into_iter().unzip();
        }
        let (mut kept, mut sum) = (0, 0);
        for at in 0..conditions.len() {
            sum += units[at];
            if conditions.get(at + 1) != Some(&conditions[at]) && sum != 0 {
                (conditions[kept], units[kept]) = (conditions[at], std::mem::take(&mut sum));
                kept += 1;
            }
        }
        conditions.truncate(kept);
        units.truncate(kept);
        conditions.shrink_to_fit();
        units.shrink_to_fit();
        Self { conditions, units, exponent }
    }

    pub fn rows(&self) -> impl ExactSizeIterator<Item = (Node, i128)> + Clone {
        self.conditions.iter().copied().zip(self.units.iter().copied())
    }

    pub fn number(&self, units: i128) -> Number {
        Number::decimal(units, self.exponent)
    }

    /// The units that are always there, and the rows that are not.
    pub fn columns(&self) -> (i128, &[Node], &[i128]) {
        let fixed = usize::from(self.conditions.first() == Some(&Node::TRUE));
        (self.units[..fixed].iter().sum(), &self.conditions[fixed..], &self.units[fixed..])
    }
}

/// Numbers of very different sizes, in a tally for each band of exponents.
fn in_bands(rows: impl Iterator<Item = (Node, i128, i16)>, lowest: i16) -> Vec<Tally> {
    let mut bands: BTreeMap<i16, (Vec<Node>, Vec<i128>)> = BTreeMap::new();
    for (condition, mut digits, mut exponent) in rows {
        while digits != 0 {
            let shift = (exponent - lowest) % BAND;
            let band = bands.entry(exponent - shift).or_default();
            band.0.push(condition);
            band.1.push(digits % PIECE.0 * 10i128.pow(shift as u32));
            (digits, exponent) = (digits / PIECE.0, exponent + PIECE.1);
        }
    }
    bands.into_iter().map(|(unit, band)| Tally::new(band.0, band.1, unit)).collect()
}

impl Games {
    /// The sum of the terms whose conditions hold.
    pub fn sum(&mut self, rows: impl IntoIterator<Item = (Node, Term)>) -> Term {
        let (mut numbers, mut others) = (Vec::new(), Vec::new());
        for (condition, term) in rows.into_iter().filter(|row| row.0 != Node::FALSE) {
            match self.value(term) {
                Some(number) => numbers.push((condition, number.clone())),
                None => others.push((condition, term)),
            }
        }
        others.push((Node::TRUE, self.sum_of_numbers(numbers)));
        self.sum_of_parts(others)
    }

    /// The sum of the numbers whose conditions hold. It is quicker than making a term of each.
    pub fn sum_of_numbers(&mut self, rows: impl IntoIterator<Item = (Node, Number)>) -> Term {
        let rows = rows.into_iter();
        let room = rows.size_hint().1.unwrap_or(0);
        let (mut conditions, mut units) = (Vec::with_capacity(room), Vec::with_capacity(room));
        let (mut exponents, mut parts) = (Vec::with_capacity(room), Vec::new());
        let (mut lowest, mut highest) = (i16::MAX, f64::MIN);
        for (condition, number) in rows.filter(|row| row.0 != Node::FALSE && !row.1.is_zero()) {
            let Some((digits, exponent)) = number.digits() else {
                parts.push((condition, self.constant(number)));
                continue;
            };
            let bits = 128 - digits.unsigned_abs().leading_zeros();
            highest = highest.max(f64::from(bits) * 2f64.log10() + f64::from(exponent));
            lowest = lowest.min(exponent);
            conditions.push(condition);
            units.push(digits);
            exponents.push(exponent);
        }
        let tallies = if highest - f64::from(lowest) <= DIGITS {
            for (digits, exponent) in units.iter_mut().zip(exponents).filter(|row| row.1 > lowest) {
                *digits *= 10i128.pow((exponent - lowest) as u32);
            }
            vec![Tally::new(conditions, units, lowest)]
        } else {
            let rows = conditions.into_iter().zip(units).zip(exponents);
            in_bands(rows.map(|((a, b), c)| (a, b, c)), lowest)
        };
        for tally in tallies {
            let term = match tally.columns() {
                (fixed, [], _) => self.constant(tally.number(fixed)),
                _ => self.define(Definition::Tally(tally.into())),
            };
            parts.push((Node::TRUE, term));
        }
        self.sum_of_parts(parts)
    }

    fn sum_of_parts(&mut self, mut parts: Vec<(Node, Term)>) -> Term {
        parts.retain(|part| part.1 != Term::ZERO);
        parts.sort_unstable();
        match parts[..] {
            [] => Term::ZERO,
            [(Node::TRUE, only)] => only,
            _ => self.define(Definition::Sum(parts.into())),
        }
    }

    /// `term` as a sum of constants under conditions, if it is one.
    pub(crate) fn linear(&self, term: Term) -> Option<Linear> {
        let mut form = Vec::new();
        self.add_linear(term, Node::TRUE, &Number::decimal(1, 0), &mut form).map(|()| form)
    }

    fn add_linear(&self, term: Term, gate: Node, factor: &Number, form: &mut Linear) -> Option<()> {
        let mut add = |term, condition: Node, factor: &Number| {
            let inner = match (gate, condition) {
                (Node::TRUE, remaining) | (remaining, Node::TRUE) => remaining,
                _ => self.implies(condition, gate).then_some(condition)?,
            };
            deeper(|| self.add_linear(term, inner, factor, form))
        };
        match *self.definition(term) {
            _ if term == Term::ZERO => {}
            Definition::Constant(ref value) => {
                let one = Tally { conditions: vec![gate], units: vec![1], exponent: 0 };
                form.push((one.into(), factor.apply(Operation::Multiply, value)));
            }
            Definition::Tally(ref tally) if self.follows(gate, &[&tally.conditions]) => {
                form.push((Arc::clone(tally), factor.clone()))
            }
            Definition::Sum(ref rows) => {
                rows.iter().try_for_each(|row| add(row.1, row.0, factor))?
            }
            Definition::Choice(condition, then, otherwise) => {
                add(then, condition, factor)?;
                (otherwise == Term::ZERO)
                    .then_some(())
                    .or_else(|| add(otherwise, !condition, factor))?
            }
            Definition::Binary(operation, left, right) => {
                for (part, scale) in self.linear_parts(operation, left, right, factor)? {
                    add(part, Node::TRUE, &scale)?;
                }
            }
            _ => return None,
        }
        Some(())
    }

    /// `factor` times an operation, as a sum of multiples of its operands.
    pub(crate) fn linear_parts(
        &self,
        operation: Operation,
        left: Term,
        right: Term,
        factor: &Number,
    ) -> Option<[(Term, Number); 2]> {
        let only =
            |term, by| Some([(term, factor.apply(operation, by)), (Term::ZERO, factor.clone())]);
        match (operation, self.value(left), self.value(right)) {
            (Operation::Add, ..) => Some([(left, factor.clone()), (right, factor.clone())]),
            (Operation::Subtract, ..) => Some([(left, factor.clone()), (right, factor.negated())]),
            (Operation::Multiply | Operation::Divide, _, Some(by)) => only(left, by),
            (Operation::Multiply, Some(by), _) => only(right, by),
            _ => None,
        }
    }

    /// The rows of a linear term in ascending order of their conditions, each once.
    pub(crate) fn amounts(&self, term: Term) -> Option<Vec<(Node, Number)>> {
        let mut rows = Vec::new();
        for (tally, factor) in self.linear(term)? {
            let amount = |units| tally.number(units).apply(Operation::Multiply, &factor);
            rows.extend(tally.rows().map(|(condition, units)| (condition, amount(units))));
        }
        rows.sort_by_key(|row| row.0);
        rows.dedup_by(|next, kept| {
            let is_same = next.0 == kept.0;
            if is_same {
                kept.1 = kept.1.apply(Operation::Add, &next.1);
            }
            is_same
        });
        Some(rows)
    }
}
