//! A term as a weighted sum of parts that can be solved one by one.
//!
//! Each of the [`KINDS`] recognises some terms. It hands on smaller ones, or adds a lineage or a
//! [`ClosedForm`] that knows its own values. A term that none takes is left to be evaluated.

mod below;
mod columns;
mod counts;
mod forest;
mod linear;
mod max;
mod moments;
mod near;
mod neighbours;
mod offsets;
mod quantile;
mod ratio;
mod threshold;
mod votes;

use std::panic::{RefUnwindSafe, UnwindSafe};

use num_rational::BigRational;
use rustc_hash::FxHashMap;

use super::columnar::FEW_PLAYERS;
use crate::evaluate::{Machine, table};
use crate::formula::deeper;
use crate::numbers::{Number, Operation, Real, Shares};
use crate::terms::{Definition, Games, Term};
use crate::{Error, Method, Node, Options, Result};

/// Adds a term to the splitter, or gives `None` and adds nothing.
type Recogniser = fn(&mut Splitter, Weighted) -> Option<()>;

/// The first that applies is taken.
const KINDS: &[Recogniser] = &[
    linear::split,
    offsets::split,
    moments::mean,
    ratio::split,
    moments::covariance,
    quantile::split,
    max::of_lone_rows,
    columns::split,
    forest::split,
    max::by_steps,
    threshold::split,
    neighbours::split,
    linear::expand,
    near::split,
];

/// Those that give only lineages, and so suit uncertain players too.
const LINEAGE_KINDS: &[Recogniser] = &[linear::split, max::by_steps, linear::expand];

/// The most players of a closed form in fractions, whose digits grow with their number.
const MAX_EXACT_PLAYERS: usize = 5000;
/// A variable of a lineage costs about as much time as this many nodes of a table.
const NODES_PER_VARIABLE: u64 = 4;

/// Where some part must be sampled, exact parts that cost more than this are sampled with it.
const MAX_REPEATED_BESIDE_A_SAMPLE: u64 = 100_000;

/// `weight` times `term` where `gate` holds, and 0 elsewhere.
#[derive(Clone, Copy)]
struct Weighted<'a> {
    term: Term,
    gate: Node,
    weight: &'a Number,
}

/// A game that computes its own values.
pub(crate) trait ClosedForm:
    std::fmt::Debug + Send + Sync + RefUnwindSafe + UnwindSafe
{
    fn method(&self) -> Method;
    fn doubles(&self, games: &Games, options: &Options) -> Result<Shares<f64>>;

    fn fractions(&self, _: &Games, _: &Options) -> Result<Shares<BigRational>> {
        Err(Error::Invalid("the game was prepared by a solver that is not exact".into()))
    }

    /// A lineage whose values come at no further cost, and where to add its weight.
    fn free_lineage(&mut self) -> Option<(Node, &mut f64)> {
        None
    }
}

/// A part whose formula is the same for doubles and for fractions.
trait GenericClosedForm: std::fmt::Debug + Send + Sync + RefUnwindSafe + UnwindSafe {
    fn players(&self) -> usize;
    /// After an interrupt it may stop early, and its result is not used.
    fn values<R: Real>(&self, games: &Games, options: &Options) -> Shares<R>;
}

impl<T: GenericClosedForm> ClosedForm for T {
    fn method(&self) -> Method {
        Method::ClosedForm
    }

    fn doubles(&self, games: &Games, options: &Options) -> Result<Shares<f64>> {
        options.check_interrupt()?;
        let values = self.values(games, options);
        options.check_interrupt().map(|()| values)
    }

    fn fractions(&self, games: &Games, options: &Options) -> Result<Shares<BigRational>> {
        if self.players() > MAX_EXACT_PLAYERS {
            let cause = format!("exact values are limited to {MAX_EXACT_PLAYERS} players");
            return Err(Error::Limit(cause));
        }
        options.check_interrupt()?;
        let values = self.values(games, options);
        options.check_interrupt().map(|()| values)
    }
}

/// A term made ready for [`Solver::solve_game`](crate::Solver::solve_game).
#[derive(Debug)]
pub struct Game {
    pub(crate) term: Term,
    /// The term as a Boolean function, if it is one.
    pub(crate) whole: Option<Node>,
    /// Lineages and other parts, each with its weight.
    pub(crate) lineages: Vec<(Node, Number)>,
    pub(crate) parts: Vec<(Box<dyn ClosedForm>, Number)>,
    /// The terms that can only be evaluated, and their sum.
    pub(crate) rest: Vec<Term>,
    pub(crate) all_the_rest: Term,
}

pub(crate) struct Splitter<'a> {
    games: &'a mut Games,
    options: &'a Options,
    lineages: Vec<(Node, Number)>,
    parts: Vec<(Box<dyn ClosedForm>, Number)>,
    /// Parts that many terms add to.
    ballots: votes::Ballots,
    /// How often a lineage, a part or a claim in a ballot was added.
    solved: usize,
    rest: Vec<Term>,
    /// The same rest, in which a term that gave nothing but rest stands whole. That is quicker to sample.
    whole_rest: Vec<Term>,
    /// How large the lineages may be in all, where they repeat each other.
    budget: u64,
    /// What was paid of it for copies of large lineages.
    repeated: u64,
    sizes: FxHashMap<Node, usize>,
}

impl<'a> Splitter<'a> {
    pub fn split(games: &'a mut Games, term: Term, options: &'a Options) -> Game {
        let (lineages, parts, ballots, solved, rest, whole_rest, sizes) = Default::default();
        let budget = options.max_nodes / NODES_PER_VARIABLE;
        let needs_table = options.is_uncertain() && options.method == Some(Method::Enumerate);
        let whole = match *games.definition(term) {
            Definition::Choice(condition, Term::ONE, Term::ZERO)
                if !games.has_test(condition) && !needs_table =>
            {
                Some(condition)
            }
            _ => None,
        };
        let mut splitter = Self {
            games,
            options,
            lineages,
            parts,
            ballots,
            solved,
            rest,
            whole_rest,
            budget,
            repeated: 0,
            sizes,
        };
        if whole.is_none() && matches!(options.method, None | Some(Method::Compile)) {
            splitter.add(term, Node::TRUE, &Number::decimal(1, 0));
        }
        if splitter.repeated > MAX_REPEATED_BESIDE_A_SAMPLE && splitter.must_sample() {
            let (lineages, parts) = Default::default();
            return Game { term, whole, lineages, parts, rest: vec![term], all_the_rest: term };
        }
        let Self { games, mut lineages, mut parts, ballots, rest, whole_rest, .. } = splitter;
        parts.extend(ballots.into_parts().map(|part| (part, Number::decimal(1, 0))));
        lineages.sort_by_key(|lineage| lineage.0);
        lineages.dedup_by(|next, kept| {
            let is_same = next.0 == kept.0;
            if is_same {
                kept.1 = kept.1.apply(Operation::Add, &next.1);
            }
            is_same
        });
        for (part, weight) in &mut parts {
            if let Some((lineage, free_weight)) = part.free_lineage()
                && let Ok(at) = lineages.binary_search_by_key(&lineage.positive(), |entry| entry.0)
            {
                let taken = std::mem::replace(&mut lineages[at].1, Number::decimal(0, 0));
                *free_weight = taken.to_f64() / weight.to_f64()
                    * if lineage.is_negated() { -1.0 } else { 1.0 };
            }
        }
        lineages.retain(|lineage| !lineage.1.is_zero());
        let all_the_rest = games.sum(whole_rest.iter().map(|&part| (Node::TRUE, part)));
        Game { term, whole, lineages, parts, rest, all_the_rest }
    }

    fn must_sample(&self) -> bool {
        let is_large =
            |&term: &Term| Machine::of_few(self.games, term, table::MAX_PLAYERS).is_none();
        !self.options.exact && self.options.method.is_none() && self.rest.iter().any(is_large)
    }

    /// Adds `weight` times `term`, where `gate` holds.
    fn add(&mut self, term: Term, gate: Node, weight: &Number) {
        if gate == Node::FALSE || term == Term::ZERO || weight.is_zero() {
            return;
        }
        let weighted = Weighted { term, gate, weight };
        // After an interrupt nothing is split further, and solving will fail at once.
        let kinds = match self.options.is_uncertain() {
            _ if self.options.is_interrupted() => &[],
            true => LINEAGE_KINDS,
            false => KINDS,
        };
        let (solved, left) = (self.solved, self.whole_rest.len());
        if deeper(|| kinds.iter().find_map(|kind| kind(self, weighted))).is_none() {
            self.leave(weighted);
        } else if self.solved == solved && self.whole_rest.len() > left + 1 {
            self.whole_rest.truncate(left);
            let whole = self.term_of(weighted);
            self.whole_rest.push(whole);
        }
    }

    fn term_of(&mut self, Weighted { term, gate, weight }: Weighted) -> Term {
        let weight = self.games.constant(weight.clone());
        let scaled = self.games.binary(Operation::Multiply, weight, term);
        self.games.choice(gate, scaled, Term::ZERO)
    }

    /// Leaves a term to be evaluated.
    fn leave(&mut self, weighted: Weighted) {
        let term = self.term_of(weighted);
        self.rest.push(term);
        self.whole_rest.push(term);
    }

    /// A function and its negation differ by a constant and a sign, so one of them stands for both.
    fn add_lineage(&mut self, lineage: Node, weight: Number) {
        if !lineage.is_constant() {
            self.solved += 1;
            self.lineages.push((
                lineage.positive(),
                if lineage.is_negated() { weight.negated() } else { weight },
            ));
        }
    }

    fn add_part(&mut self, part: impl ClosedForm + 'static, weight: &Number) {
        self.solved += 1;
        self.parts.push((Box::new(part), weight.clone()));
    }

    /// Takes `copies` of a lineage out of the budget, if they fit.
    fn spend(&mut self, copies: usize, lineage: Node) -> Option<()> {
        if copies > 1 {
            let formula = &self.games.formula;
            let size =
                *self.sizes.entry(lineage).or_insert_with(|| formula.variables(lineage).len());
            // Small lineages cost no more than the rows that they come with.
            let cost = (copies as u64).saturating_mul(size.saturating_sub(64) as u64);
            self.pay(cost)?;
            self.repeated += cost;
        }
        Some(())
    }

    fn pay(&mut self, cost: u64) -> Option<()> {
        self.budget = self.budget.checked_sub(cost)?;
        Some(())
    }

    /// Whether a part over these conditions should be integrated. That gives no fractions.
    fn integrates(&self, conditions: &[Node]) -> bool {
        let is_many = || {
            let mut players = Vec::new();
            conditions.iter().any(|&condition| {
                players.extend(self.games.formula.variables(condition));
                players.sort_unstable();
                players.dedup();
                players.len() > FEW_PLAYERS
            })
        };
        !self.options.exact && (self.options.method.is_some() || is_many())
    }

    /// The players of rows that are each one of their own, if no row can be present without `gate`.
    fn lone_players(&self, conditions: &[Node], gate: Node) -> Option<Vec<u32>> {
        let players: Vec<u32> = conditions
            .iter()
            .map(|&condition| self.games.player(condition))
            .collect::<Option<_>>()?;
        let mut sorted = conditions.to_vec();
        sorted.sort_unstable();
        (sorted.is_sorted_by(|a, b| a < b) && self.games.follows(gate, &[&sorted]))
            .then_some(players)
    }
}
