//! A term as a weighted sum of parts that can be solved one by one.
//!
//! Each of the [`KINDS`] recognises some terms. It hands on smaller ones, or adds a lineage or a
//! [`Part`] that knows its own values. A term that none takes is left to be evaluated.

mod forest;
mod linear;
mod max;
mod mean;

use std::panic::{RefUnwindSafe, UnwindSafe};

use num_rational::BigRational;
use rustc_hash::FxHashMap;

use super::real::Real;
use super::{Games, Number, Operation, Term};
use crate::formula::deeper;
use crate::{Error, Measure, Method, Node, Options, Result};

/// Adds a term to the splitter, or gives `None` and adds nothing.
type Kind = fn(&mut Splitter, Weighted) -> Option<()>;

/// The first that applies is taken.
const KINDS: &[Kind] =
    &[linear::split, mean::split, max::of_lone_rows, forest::split, max::by_steps];

/// The most players of a closed form in fractions, whose digits grow with their number.
const MAX_EXACT_PLAYERS: usize = 5000;

/// Players with their values.
pub(super) type Shares<R> = Vec<(u32, R)>;

/// `weight` times `term` where `gate` holds, and 0 elsewhere.
#[derive(Clone, Copy)]
struct Weighted<'a> {
    term: Term,
    gate: Node,
    weight: &'a Number,
}

/// A game that computes its own values.
pub(super) trait Part: std::fmt::Debug + Send + Sync + RefUnwindSafe + UnwindSafe {
    fn method(&self) -> Method;
    fn doubles(&self, options: &Options) -> Result<Shares<f64>>;
    fn fractions(&self, options: &Options) -> Result<Shares<BigRational>>;
}

/// A part whose formula is the same for doubles and for fractions.
trait ClosedForm: std::fmt::Debug + Send + Sync + RefUnwindSafe + UnwindSafe {
    fn players(&self) -> usize;
    fn values<R: Real>(&self, measure: Measure) -> Shares<R>;
}

impl<T: ClosedForm> Part for T {
    fn method(&self) -> Method {
        Method::ClosedForm
    }

    fn doubles(&self, options: &Options) -> Result<Shares<f64>> {
        Ok(self.values(options.measure))
    }

    fn fractions(&self, options: &Options) -> Result<Shares<BigRational>> {
        if self.players() > MAX_EXACT_PLAYERS {
            let cause = format!("exact values are limited to {MAX_EXACT_PLAYERS} players");
            return Err(Error::Limit(cause));
        }
        Ok(self.values(options.measure))
    }
}

/// A term made ready for [`Solver::solve_game`](crate::Solver::solve_game).
#[derive(Debug)]
pub struct Game {
    pub(super) term: Term,
    /// Lineages and other parts, each with its weight.
    pub(super) lineages: Vec<(Node, Number)>,
    pub(super) parts: Vec<(Box<dyn Part>, Number)>,
    /// The terms that can only be evaluated, and their sum.
    pub(super) rest: Vec<Term>,
    pub(super) all_the_rest: Term,
}

pub(super) struct Splitter<'a> {
    games: &'a mut Games,
    lineages: Vec<(Node, Number)>,
    parts: Vec<(Box<dyn Part>, Number)>,
    rest: Vec<Term>,
    /// Whether fractions are wanted, which not every part gives.
    exact: bool,
    /// How large the lineages may be in all, where they repeat each other.
    budget: u64,
    sizes: FxHashMap<Node, usize>,
}

impl<'a> Splitter<'a> {
    pub fn split(games: &'a mut Games, term: Term, budget: u64, exact: bool) -> Game {
        let (lineages, parts, rest, sizes) = Default::default();
        let mut splitter = Self { games, lineages, parts, rest, exact, budget, sizes };
        splitter.add(term, Node::TRUE, &Number::decimal(1, 0));
        let Self { games, mut lineages, parts, rest, .. } = splitter;
        lineages.sort_by_key(|lineage| lineage.0);
        lineages.dedup_by(|next, kept| {
            let is_same = next.0 == kept.0;
            if is_same {
                kept.1 = kept.1.apply(Operation::Add, &next.1);
            }
            is_same
        });
        lineages.retain(|lineage| !lineage.1.is_zero());
        let all_the_rest = games.sum(rest.iter().map(|&part| (Node::TRUE, part)));
        Game { term, lineages, parts, rest, all_the_rest }
    }

    /// Adds `weight` times `term`, where `gate` holds.
    fn add(&mut self, term: Term, gate: Node, weight: &Number) {
        if gate == Node::FALSE || term == Term::ZERO {
            return;
        }
        let weighted = Weighted { term, gate, weight };
        if deeper(|| KINDS.iter().find_map(|kind| kind(self, weighted))).is_none() {
            let weight = self.games.constant(weight.clone());
            let scaled = self.games.binary(Operation::Multiply, weight, term);
            self.rest.push(self.games.choice(gate, scaled, Term::ZERO));
        }
    }

    fn add_part(&mut self, part: impl Part + 'static, weight: &Number) {
        self.parts.push((Box::new(part), weight.clone()));
    }

    /// For a part that moves with its rows, as a maximum or a mean does: if they lie close together
    /// and far from 0, takes the first one's number from each, and adds it where any is present.
    ///
    /// ```text
    /// MAX(1700000011 if a, 1700000001 if b)   →   1700000011 × (a | b)  +  MAX(0 if a, -10 if b)
    /// ```
    ///
    /// Lineages are added up exactly, so in `MAX - MIN` the large numbers cancel before any is rounded.
    fn take_offset(&mut self, rows: &mut [(u32, Number)], weight: &Number) {
        let Some(offset) = rows.first().map(|row| row.1.clone()) else { return };
        let size = offset.to_f64();
        if rows.iter().all(|row| (row.1.to_f64() - size).abs() < size.abs() / 4.0) {
            let any = self.games.or(rows.iter().map(|row| Node::variable(row.0)));
            self.lineages.push((any, weight.apply(Operation::Multiply, &offset)));
            rows.iter_mut().for_each(|row| row.1 = row.1.apply(Operation::Subtract, &offset));
        }
    }

    /// Takes `copies` of a lineage out of the budget, if they fit.
    fn spend(&mut self, copies: usize, lineage: Node) -> Option<()> {
        if copies > 1 {
            let formula = &self.games.formula;
            let size =
                *self.sizes.entry(lineage).or_insert_with(|| formula.variables(lineage).len());
            // Small lineages cost no more than the rows that they come with.
            let cost = (copies as u64).saturating_mul(size.saturating_sub(64) as u64);
            self.budget = self.budget.checked_sub(cost)?;
        }
        Some(())
    }

    /// The player that is all of a row's condition, if the row can be present only within `gate`.
    fn lone_player(&self, condition: Node, gate: Node) -> Option<u32> {
        let is_player =
            condition.is_variable() && !condition.is_negated() && !self.games.has_test(condition);
        (is_player && self.games.implies(condition, gate)).then(|| condition.index() as u32)
    }
}

/// The value of each of `players` in their AND, and also in their OR.
pub(super) fn equal_share<R: Real>(players: usize, measure: Measure) -> R {
    match measure {
        Measure::Shapley => R::one() / R::whole(players),
        Measure::Banzhaf => num_traits::pow(R::one() / R::whole(2), players - 1),
    }
}

impl Games {
    /// The players of a lineage that is one AND or one OR of players. Their values are equal.
    pub(super) fn equal_partners(&self, lineage: Node) -> Option<Vec<Node>> {
        let inputs = if lineage.is_variable() {
            &[lineage.positive()]
        } else {
            &self.formula.gates[lineage.index()]
        };
        let is_player =
            |input: &Node| input.is_variable() && input.is_negated() == lineage.is_negated();
        inputs.iter().all(is_player).then(|| inputs.to_vec())
    }
}
