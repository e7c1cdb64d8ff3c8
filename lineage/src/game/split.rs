//! A term as a weighted sum of parts that can be solved one by one.

use rustc_hash::FxHashMap;

use super::forest::Forest;
use super::{Definition, Games, Number, Operation, Term};
use crate::Node;
use crate::formula::deeper;
use crate::lists::Lists;

/// A maximum with fewer steps than this is as quickly solved step by step.
const FOREST_STEPS: usize = 32;

/// A term made ready for [`Solver::solve_game`](crate::Solver::solve_game).
#[derive(Debug)]
pub struct Game {
    pub(super) term: Term,
    /// Lineages, each with its weight.
    pub(super) lineages: Vec<(Node, Number)>,
    /// Parts with a closed form, each with its weight.
    pub(super) closed: Vec<(Closed, Number)>,
    /// Maxima over hierarchical joins, each with its weight.
    pub(super) forests: Vec<(Forest, Number)>,
    /// The parts that can only be evaluated, and their sum.
    pub(super) rest: Vec<Term>,
    pub(super) all_the_rest: Term,
}

/// A function of independent rows: each is a player of its own, with a number.
#[derive(Debug)]
pub(super) enum Closed {
    /// The largest number. The rows descend, and `floor` is what is there without them.
    Max { rows: Vec<(u32, Number)>, floor: Number },
    /// The mean, together with some rows that are always there.
    Mean { rows: Vec<(u32, Number)>, fixed_sum: Number, fixed_count: usize },
}

pub(super) struct Splitter<'a> {
    games: &'a mut Games,
    lineages: Vec<(Node, Number)>,
    closed: Vec<(Closed, Number)>,
    forests: Vec<(Forest, Number)>,
    rest: Vec<Term>,
    /// Whether fractions are wanted, which forests do not give.
    exact: bool,
    /// How large the lineages may be in all, where they repeat each other.
    budget: u64,
    sizes: FxHashMap<Node, usize>,
}

impl<'a> Splitter<'a> {
    pub fn split(games: &'a mut Games, term: Term, budget: u64, exact: bool) -> Game {
        let (lineages, closed, forests, rest, sizes) = Default::default();
        let mut splitter = Self { games, lineages, closed, forests, rest, exact, budget, sizes };
        splitter.add(term, Node::TRUE, &Number::decimal(1, 0));
        let Self { games, mut lineages, closed, forests, rest, .. } = splitter;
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
        Game { term, lineages, closed, forests, rest, all_the_rest }
    }

    /// Adds `weight` times `term`, where `gate` holds.
    fn add(&mut self, term: Term, gate: Node, weight: &Number) {
        if gate != Node::FALSE
            && term != Term::ZERO
            && deeper(|| self.try_add(term, gate, weight)).is_none()
        {
            let weight = self.games.constant(weight.clone());
            let scaled = self.games.binary(Operation::Multiply, weight, term);
            self.rest.push(self.games.choice(gate, scaled, Term::ZERO));
        }
    }

    /// Adds nothing if it gives `None`.
    fn try_add(&mut self, term: Term, gate: Node, weight: &Number) -> Option<()> {
        let scaled = |operation, factor: &Number| weight.apply(operation, factor);
        match self.games.definition(term).clone() {
            Definition::Constant(_) if self.games.has_test(gate) => return None,
            Definition::Constant(_) if gate == Node::TRUE => {}
            Definition::Constant(value) => {
                self.lineages.push((gate, scaled(Operation::Multiply, &value)))
            }
            Definition::Choice(condition, then, otherwise) => {
                for (condition, term) in [(condition, then), (!condition, otherwise)] {
                    if term != Term::ZERO {
                        let gate = self.games.and([gate, condition]);
                        self.add(term, gate, weight);
                    }
                }
            }
            Definition::Binary(operation @ (Operation::Add | Operation::Subtract), left, right) => {
                self.add(left, gate, weight);
                self.add(right, gate, &Number::decimal(0, 0).apply(operation, weight));
            }
            Definition::Binary(operation, left, right) => {
                match (self.games.value(left), self.games.value(right)) {
                    (_, Some(factor)) => self.add(left, gate, &scaled(operation, factor)),
                    (Some(factor), _) if operation == Operation::Multiply => {
                        self.add(right, gate, &scaled(operation, factor))
                    }
                    _ if operation == Operation::Divide => {
                        self.closed.push((self.mean(left, right, gate)?, weight.clone()))
                    }
                    _ => return None,
                }
            }
            Definition::Round(..) => return None,
            Definition::Sum(rows) => {
                let apart = rows.iter().filter(|row| !self.games.implies(row.0, gate)).count();
                self.spend(apart, gate)?;
                for (condition, term) in rows {
                    let gate = self.games.and([gate, condition]);
                    self.add(term, gate, weight);
                }
            }
            Definition::Max(rows) => return self.max(term, &rows, gate, weight),
        }
        Some(())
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

    fn mean(&self, sum: Term, count: Term, gate: Node) -> Option<Closed> {
        let zero = Number::decimal(0, 0);
        let Definition::Sum(counted) = self.games.definition(count) else { return None };
        let mut amounts: FxHashMap<Node, Term> = match self.games.definition(sum) {
            Definition::Sum(rows) if rows.iter().all(|row| self.games.value(row.1).is_some()) => {
                rows.iter().copied().collect()
            }
            Definition::Constant(_) => FxHashMap::from_iter([(Node::TRUE, sum)]),
            _ => return None,
        };
        let (mut rows, mut fixed_sum, mut fixed_count) = (Vec::new(), zero, 0);
        for &(condition, times) in counted {
            let amount =
                self.games.value(amounts.remove(&condition).unwrap_or(Term::ZERO))?.clone();
            if condition == Node::TRUE && gate == Node::TRUE {
                (fixed_sum, fixed_count) =
                    (amount, self.games.value(times)?.in_units(0)?.try_into().ok()?);
            } else {
                rows.push((
                    self.lone_player(condition, gate).filter(|_| times == Term::ONE)?,
                    amount,
                ));
            }
        }
        amounts.values().all(|&left| left == Term::ZERO).then_some(Closed::Mean {
            rows,
            fixed_sum,
            fixed_count,
        })
    }

    /// All steps of a maximum but the last, which leads from the smallest row to 0.
    fn forest(&self, rows: &[(Node, Term)], levels: &[Number]) -> Option<Forest> {
        let mut paths = Lists::default();
        for &(condition, _) in &rows[..rows.len() - 1] {
            let is_and = !condition.is_negated() && !self.games.has_test(condition);
            let players = self.games.equal_partners(condition).filter(|_| is_and)?;
            paths.push(players.iter().map(|player| player.index() as u32));
        }
        let step = |pair: &[Number]| pair[0].apply(Operation::Subtract, &pair[1]).to_f64();
        Forest::new(paths, levels[..rows.len()].windows(2).map(step).collect())
    }

    /// A maximum telescopes: each step down counts if any row at or above it is present.
    fn max(
        &mut self,
        term: Term,
        rows: &[(Node, Term)],
        gate: Node,
        weight: &Number,
    ) -> Option<()> {
        let mut levels: Vec<Number> =
            rows.iter().map(|row| self.games.value(row.1).cloned()).collect::<Option<_>>()?;
        levels.push(Number::decimal(0, 0));
        let varying =
            rows.len() - usize::from(gate == Node::TRUE && rows[rows.len() - 1].0 == Node::TRUE);
        let lone = rows[..varying]
            .iter()
            .zip(&levels)
            .map(|(row, level)| Some((self.lone_player(row.0, gate)?, level.clone())));
        if let Some(rows) = lone.collect() {
            self.closed
                .push((Closed::Max { rows, floor: levels[varying].clone() }, weight.clone()));
            return Some(());
        }
        let steps: Vec<usize> =
            (1..levels.len()).filter(|&count| levels[count - 1] != levels[count]).collect();
        let any = self.games.prefix(term, rows.len());
        let is_within = rows.iter().all(|row| self.games.implies(row.0, gate));
        let gate = if is_within { Node::TRUE } else { gate };
        if is_within
            && !self.exact
            && steps.len() >= FOREST_STEPS
            && let Some(forest) = self.forest(rows, &levels)
        {
            self.forests.push((forest, weight.clone()));
            self.add(rows[rows.len() - 1].1, any, weight);
            return Some(());
        }
        self.spend(steps.len() / 2, any)?;
        self.spend(steps.len(), gate)?;
        for count in steps {
            let prefix = self.games.prefix(term, count);
            let step = levels[count - 1].apply(Operation::Subtract, &levels[count]);
            let (step, gate) = (self.games.constant(step), self.games.and([gate, prefix]));
            self.add(step, gate, weight);
        }
        Some(())
    }
}
