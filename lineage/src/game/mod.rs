//! Games whose worth is a number: sums, extremes, ratios and comparisons of them.
//!
//! ```
//! use shapql_lineage::game::{Games, Number};
//! use shapql_lineage::{Node, Options, Solver};
//!
//! // Player 0 brings 6 together with player 1, and player 1 brings 4 alone.
//! let mut games = Games::new(2)?;
//! let both = games.and([Node::variable(0), Node::variable(1)]);
//! let [six, four] = [6, 4].map(|amount| games.constant(Number::decimal(amount, 0)));
//! let total = games.sum([(both, six), (Node::variable(1), four)]);
//!
//! let solver = Solver::new(Options::default());
//! let game = solver.prepare(&mut games, total);
//! let values = solver.solve_game(&games, &game)?;
//! assert_eq!(values.iter().map(|(_, share)| share.value).collect::<Vec<_>>(), [3.0, 7.0]);
//! # Ok::<(), shapql_lineage::Error>(())
//! ```
//!
//! Values are linear in the game. So a term is split into parts of the `kinds` that have a formula
//! for their values, and what is left is given to `evaluate`, on all sets of players or on a sample.
//! `solve` adds the parts up. This folder may import every other.

mod compare;
mod evaluate;
mod kinds;
mod number;
mod real;
mod solve;

use std::hash::{BuildHasher, Hash, Hasher};

use rustc_hash::{FxBuildHasher, FxHashMap, FxHasher};
use smallvec::SmallVec;

pub use kinds::Game;
pub use number::Number;

use crate::formula::deeper;
use crate::{Error, Formula, Node, Result};
use compare::{Outline, Test};

/// A number that depends on the players present. It belongs to the [`Games`] that made it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Term(u32);

impl Term {
    /// The constant 0.
    pub const ZERO: Self = Self(0);
    /// The constant 1.
    pub const ONE: Self = Self(1);
}

/// Arithmetic over the rationals.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Operation {
    /// `+`.
    Add,
    /// `-`.
    Subtract,
    /// `*`.
    Multiply,
    /// `/`, which gives 0 for a divisor of 0.
    Divide,
}

/// How a number loses digits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Rounding {
    /// To a whole number, toward zero.
    Truncate,
    /// To this many decimal places, halves away from zero.
    Places(i8),
}

/// A sum of doubles whose error does not grow with its length. Terms that cancel give 0.
pub fn total(terms: impl IntoIterator<Item = f64>) -> f64 {
    real::Real::total(terms)
}

/// Terms, each of which counts only where its condition holds.
type Rows = Box<[(Node, Term)]>;

#[derive(Debug, Clone, PartialEq, Eq)]
enum Definition {
    Constant(Number),
    Choice(Node, Term, Term),
    Binary(Operation, Term, Term),
    Round(Rounding, Term),
    Sum(Rows),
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
    players: u32,
    /// Each gate's inputs are sorted.
    formula: Formula,
    /// For each gate, whether a comparison occurs under it.
    compares: Vec<bool>,
    definitions: Vec<Definition>,
    tests: Vec<Test>,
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

    /// The formula that holds `condition`, if that is a function of players without comparisons.
    pub fn lineage(&self, condition: Node) -> Option<&Formula> {
        (!self.has_test(condition)).then_some(&self.formula)
    }

    fn has_test(&self, node: Node) -> bool {
        if node.is_variable() {
            node.index() >= self.players as usize
        } else {
            self.compares[node.index()]
        }
    }

    /// The conjunction of `inputs`; true if there are none.
    pub fn and(&mut self, inputs: impl IntoIterator<Item = Node>) -> Node {
        let mut inputs: SmallVec<[Node; 8]> =
            inputs.into_iter().filter(|&input| input != Node::TRUE).collect();
        inputs.sort_unstable();
        inputs.dedup();
        if inputs.windows(2).any(|pair| pair[0] == !pair[1]) {
            return Node::FALSE;
        }
        // "The group is present" mostly follows from the row beside it, and is far larger.
        if let [a, b] = inputs[..] {
            if self.implies(a, b) {
                return a;
            } else if self.implies(b, a) {
                return b;
            }
        }
        let hash = FxBuildHasher.hash_one(&inputs[..]);
        let is_same = |known: &&Node| self.formula.gates[known.index()] == inputs[..];
        if let Some(&known) = self.known_gates.get(&hash).filter(is_same) {
            return known;
        }
        let node = self.formula.and(inputs.iter().copied());
        if self.formula.gates.len() > self.compares.len() {
            self.compares.push(inputs.iter().any(|&input| self.has_test(input)));
            self.known_gates.insert(hash, node);
        }
        node
    }

    /// The disjunction of `inputs`; false if there are none.
    pub fn or(&mut self, inputs: impl IntoIterator<Item = Node>) -> Node {
        !self.and(inputs.into_iter().map(|input| !input))
    }

    /// True only if `a` implies `b`, which a look at the nearest gates shows.
    fn implies(&self, a: Node, b: Node) -> bool {
        self.implies_within(a, b, 3)
    }

    fn implies_within(&self, a: Node, b: Node, depth: u32) -> bool {
        if a == b || b == Node::TRUE || a == Node::FALSE {
            return true;
        }
        let inputs =
            |node: Node| if node.is_gate() { &self.formula.gates[node.index()] } else { &[][..] };
        let (of_a, of_b) = (inputs(a), inputs(b));
        if b.is_negated() && of_b.binary_search(&!a).is_ok()
            || !a.is_negated() && of_a.binary_search(&b).is_ok()
        {
            return true;
        }
        let follows = |a, b| self.implies_within(a, b, depth - 1);
        let is_short = |inputs: &[Node]| depth > 0 && (1..=8).contains(&inputs.len());
        if a.is_negated() && depth == 3 && (1..=of_b.len()).contains(&of_a.len()) {
            return of_a.iter().all(|&input| follows(!input, b));
        }
        !b.is_negated() && is_short(of_b) && of_b.iter().all(|&input| follows(a, input))
            || !a.is_negated() && is_short(of_a) && of_a.iter().any(|&input| follows(input, b))
    }

    fn define(&mut self, definition: Definition) -> Term {
        let hash = definition.hashed();
        if let Some(&known) =
            self.known_terms.get(&hash).filter(|&&known| *self.definition(known) == definition)
        {
            return known;
        }
        let term = Term(u32::try_from(self.definitions.len()).expect("too many terms"));
        self.definitions.push(definition);
        self.known_terms.insert(hash, term);
        term
    }

    fn definition(&self, term: Term) -> &Definition {
        &self.definitions[term.0 as usize]
    }

    fn value(&self, term: Term) -> Option<&Number> {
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
            (Some(left), Some(right)) => self.constant(left.apply(operation, right)),
            _ => self.define(Definition::Binary(operation, left, right)),
        }
    }

    /// `term`, rounded.
    pub fn round(&mut self, rounding: Rounding, term: Term) -> Term {
        match self.value(term) {
            Some(number) => self.constant(number.round(rounding)),
            None => self.define(Definition::Round(rounding, term)),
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

    /// The sum of the terms whose conditions hold.
    pub fn sum(&mut self, rows: impl IntoIterator<Item = (Node, Term)>) -> Term {
        let mut rows: Vec<_> =
            rows.into_iter().filter(|row| row.0 != Node::FALSE && row.1 != Term::ZERO).collect();
        rows.sort_unstable();
        let mut merged = Vec::new();
        for alike in rows.chunk_by(|a, b| a.0 == b.0) {
            let constants = alike.iter().filter_map(|row| self.value(row.1).cloned());
            let total = constants.reduce(|a, b| a.apply(Operation::Add, &b));
            merged.extend(alike.iter().filter(|row| self.value(row.1).is_none()));
            merged.extend(total.map(|total| (alike[0].0, self.constant(total))));
        }
        match merged[..] {
            [] => Term::ZERO,
            [(Node::TRUE, only)] => only,
            _ => self.define(Definition::Sum(merged.into())),
        }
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
        evaluate::Machine::new(self, term).size_of_all()
    }

    /// The value of `term` when every player is present.
    pub fn worth_of_all(&self, term: Term) -> f64 {
        let machine = evaluate::Machine::new(self, term);
        if machine.needs_fractions {
            machine.worth_of_all::<crate::BigRational>()
        } else {
            machine.worth_of_all::<f64>()
        }
    }
}
