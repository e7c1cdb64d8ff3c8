//! Numbers that depend on which players are present, as expressions that share their parts.
//!
//! ```text
//! SUM(amount) over two rows   →   (6 if a & b) + (4 if b)
//! ```
//!
//! [`Games`] stores each [`Term`] once. The files add ways to build one: `conditions`, sums of constants (`tally`),
//! `statistics`, running totals (`series`) and comparisons (`compare`). `direct` gives a term's value on one set
//! of players. It shares nothing with the solvers, and so can check them. `vetoes` finds the players that a term needs.
//! This folder imports `formula` and `numbers`.

mod compare;
mod conditions;
pub(crate) mod direct;
mod series;
pub(crate) mod statistics;
pub(crate) mod tally;
mod vetoes;

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use compare::Outline;
use rustc_hash::{FxHashMap, FxHasher};
pub use series::Fold;
use series::Series;
use statistics::Covariance;
pub(crate) use tally::Tally;

use crate::formula::deeper;
use crate::numbers::{Number, Operation, Rounding};
use crate::{Error, Formula, Node, Result};

/// A number that depends on the players present. It belongs to the [`Games`] that made it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Term(u32);

impl Term {
    /// The constant 0.
    pub const ZERO: Self = Self(0);
    /// The constant 1.
    pub const ONE: Self = Self(1);
}

/// Terms, each of which counts only where its condition holds.
pub(crate) type Rows = Box<[(Node, Term)]>;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Definition {
    Constant(Number),
    Choice(Node, Term, Term),
    Binary(Operation, Term, Term),
    Round(Rounding, Term),
    Tally(Arc<Tally>),
    Sum(Rows),
    Covariance(Covariance),
    /// A constant fraction, and the rows. Constant rows are in ascending order.
    Quantile(Term, Rows),
    /// The same without interpolation.
    DiscreteQuantile(Term, Rows),
    /// A series, and a row of it.
    Running(u32, u32),
    /// Constant rows are in descending order.
    Max(Rows),
}

impl Definition {
    fn hashed(&self) -> u64 {
        let mut state = FxHasher::default();
        match self {
            Self::Constant(number) => number.hash_form(&mut state),
            Self::Choice(condition, a, b) => (0, condition, a, b).hash(&mut state),
            Self::Binary(operation, a, b) => (1, operation, a, b).hash(&mut state),
            Self::Round(rounding, term) => (2, rounding, term).hash(&mut state),
            Self::Sum(rows) => (3, rows).hash(&mut state),
            Self::Max(rows) => (4, rows).hash(&mut state),
            Self::Tally(tally) => (5, tally).hash(&mut state),
            Self::Covariance(sums) => (6, sums).hash(&mut state),
            Self::Quantile(fraction, rows) => (7, fraction, rows).hash(&mut state),
            Self::DiscreteQuantile(fraction, rows) => (9, fraction, rows).hash(&mut state),
            Self::Running(series, row) => (8, series, row).hash(&mut state),
        }
        state.finish()
    }
}

/// A store of conditions and terms over the same players. Equal ones are stored once.
///
/// The players are the variables below the number given to [`Games::new`]. The variables from
/// there on stand for comparisons of terms.
#[derive(Debug)]
pub struct Games {
    pub(crate) players: u32,
    /// Each gate's inputs are sorted.
    pub(crate) formula: Formula,
    /// For each gate, whether a comparison occurs under it.
    compares: Vec<bool>,
    pub(crate) definitions: Vec<Definition>,
    pub(crate) series: Vec<Series>,
    pub(crate) tests: Vec<Test>,
    known_gates: FxHashMap<u64, Node>,
    known_terms: FxHashMap<u64, Term>,
    known_tests: FxHashMap<Test, Node>,
    outlines: FxHashMap<Term, Outline>,
}

impl Games {
    /// An empty store. There can be up to 10⁹ players.
    pub fn new(players: u32) -> Result<Self> {
        if players > 1_000_000_000 {
            return Err(Error::Limit(format!(
                "{players} players are past the limit of 1000000000"
            )));
        }
        let mut games = Self {
            players,
            formula: Formula::new(),
            compares: vec![false],
            definitions: Vec::new(),
            series: Vec::new(),
            tests: Vec::new(),
            known_gates: FxHashMap::default(),
            known_terms: FxHashMap::default(),
            known_tests: FxHashMap::default(),
            outlines: FxHashMap::default(),
        };
        for digits in [0, 1] {
            games.define(Definition::Constant(Number::decimal(digits, 0)));
        }
        Ok(games)
    }

    fn define(&mut self, definition: Definition) -> Term {
        let hash = definition.hashed();
        if let Some(&known) =
            self.known_terms.get(&hash).filter(|&&known| *self.definition(known) == definition)
        {
            return known;
        }
        let term = self.append(definition);
        self.known_terms.insert(hash, term);
        term
    }

    /// A term that is known to be new.
    fn append(&mut self, definition: Definition) -> Term {
        self.definitions.push(definition);
        Term(u32::try_from(self.definitions.len() - 1).expect("too many terms"))
    }

    pub(crate) fn definition(&self, term: Term) -> &Definition {
        &self.definitions[term.0 as usize]
    }

    /// The number that `term` is, if it is a constant.
    pub fn value(&self, term: Term) -> Option<&Number> {
        if let Definition::Constant(number) = self.definition(term) { Some(number) } else { None }
    }

    /// A number that depends on no player.
    pub fn constant(&mut self, number: Number) -> Term {
        self.define(Definition::Constant(number))
    }

    /// `then` where `condition` holds, and `otherwise` elsewhere.
    pub fn choice(&mut self, condition: Node, then: Term, otherwise: Term) -> Term {
        match condition {
            Node::TRUE => then,
            _ if condition == Node::FALSE || then == otherwise => otherwise,
            _ => self.define(Definition::Choice(condition, then, otherwise)),
        }
    }

    /// `left` and `right` under an operation.
    pub fn binary(&mut self, operation: Operation, left: Term, right: Term) -> Term {
        match (self.value(left), self.value(right)) {
            (Some(left), Some(right)) if left.has_result(operation, right) => {
                self.constant(left.apply(operation, right))
            }
            _ => self.define(Definition::Binary(operation, left, right)),
        }
    }

    /// `term`, rounded.
    pub fn round(&mut self, rounding: Rounding, term: Term) -> Term {
        let places = if let Rounding::Places(places) = rounding { places.into() } else { 0 };
        match self.definition(term) {
            Definition::Constant(number) => self.constant(number.round(rounding)),
            // A sum has no more places than its rows.
            Definition::Tally(tally) if -tally.exponent <= places => term,
            _ => self.define(Definition::Round(rounding, term)),
        }
    }

    /// `operation` on the values of two terms, if one is a constant and the other a choice among
    /// constants, and if it gives a number for each.
    pub fn computed(
        &mut self,
        left: Term,
        right: Term,
        operation: &impl Fn(&Number, &Number) -> Option<Number>,
    ) -> Option<Term> {
        let (condition, then, otherwise) = match (self.definition(left), self.definition(right)) {
            (Definition::Constant(a), Definition::Constant(b)) => {
                return operation(a, b).map(|result| self.constant(result));
            }
            (&Definition::Choice(condition, a, b), Definition::Constant(_)) => {
                (condition, (a, right), (b, right))
            }
            (Definition::Constant(_), &Definition::Choice(condition, a, b)) => {
                (condition, (left, a), (left, b))
            }
            _ => return None,
        };
        let mut branch = |(left, right)| deeper(|| self.computed(left, right, operation));
        let (then, otherwise) = (branch(then)?, branch(otherwise)?);
        Some(self.choice(condition, then, otherwise))
    }

    /// The largest of the terms whose conditions hold, or 0 if none does.
    pub fn max(&mut self, rows: impl IntoIterator<Item = (Node, Term)>) -> Term {
        let mut rows: Vec<_> = rows.into_iter().filter(|row| row.0 != Node::FALSE).collect();
        if rows.iter().all(|row| self.value(row.1).is_some()) {
            rows.sort_unstable_by(|a, b| self.value(b.1).cmp(&self.value(a.1)).then(a.0.cmp(&b.0)));
            // A row counts for nothing after one that is present whenever it is.
            let mut seen = rustc_hash::FxHashSet::default();
            rows.retain(|row| !seen.contains(&Node::TRUE) && seen.insert(row.0));
        }
        match rows[..] {
            [] => Term::ZERO,
            [(condition, only)] => self.choice(condition, only, Term::ZERO),
            _ => self.define(Definition::Max(rows.into())),
        }
    }

    /// The smallest of the terms whose conditions hold, or 0 if none does.
    pub fn min(&mut self, rows: impl IntoIterator<Item = (Node, Term)>) -> Term {
        let negated = rows
            .into_iter()
            .map(|row| (row.0, self.binary(Operation::Subtract, Term::ZERO, row.1)));
        let negated: Vec<_> = negated.collect();
        let largest = self.max(negated);
        self.binary(Operation::Subtract, Term::ZERO, largest)
    }

    /// The largest number, whatever its sign, that goes into [`Self::worth_of_all`].
    pub fn size_of_all(&self, term: Term) -> f64 {
        direct::size_of_all(self, term)
    }

    /// The value of `term` when every player is present.
    pub fn worth_of_all(&self, term: Term) -> f64 {
        direct::worth(self, term, true)
    }

    /// The same, exactly.
    pub fn number_of_all(&self, term: Term) -> Number {
        direct::number(self, term, true)
    }

    /// The value of `term` when no player is present.
    pub fn worth_of_none(&self, term: Term) -> f64 {
        direct::worth(self, term, false)
    }

    /// The same, exactly.
    pub fn number_of_none(&self, term: Term) -> Number {
        direct::number(self, term, false)
    }

    /// The divisor of `term`, if that is one quotient, perhaps scaled, shifted or rounded.
    pub fn divisor(&self, mut term: Term) -> Option<Term> {
        loop {
            term = match *self.definition(term) {
                Definition::Binary(Operation::Divide, _, divisor)
                    if self.value(divisor).is_none() =>
                {
                    return Some(divisor);
                }
                Definition::Binary(Operation::Power | Operation::Logarithm, ..) => return None,
                Definition::Binary(_, a, b) | Definition::Choice(_, a, b) => {
                    match (self.value(a), self.value(b)) {
                        (Some(_), _) => b,
                        (_, Some(_)) => a,
                        _ => return None,
                    }
                }
                Definition::Round(_, inner) => inner,
                _ => return None,
            };
        }
    }
}

/// A comparison that must be evaluated.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Test {
    pub(crate) left: Term,
    pub(crate) is: std::cmp::Ordering,
    pub(crate) right: Term,
}
