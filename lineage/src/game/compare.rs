//! Comparisons of terms. Where one can be put as a Boolean function of the rows it is, since
//! those are solved exactly at any size.

use super::{Definition, Games, Number, Operation, Term};
use crate::formula::deeper;
use crate::{Node, Result};

/// A comparison that must be evaluated.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Test {
    pub left: Term,
    pub is: std::cmp::Ordering,
    pub right: Term,
}

/// What comparisons with constants need to know of a sum or a maximum of constants.
#[derive(Debug, Clone)]
pub(super) enum Outline {
    Sum {
        low: Number,
        high: Number,
        /// If no row is negative: the least of them, whether any is present, and whether all are.
        steps: Option<(Number, Node, Node)>,
    },
    /// Level k has the OR of each run of 2^k rows, so any prefix is an OR of a few runs.
    /// The node is the OR of all rows.
    Max(Vec<Vec<Node>>, Node),
    Symbolic,
}

impl Games {
    /// Whether `left < right`.
    pub fn less(&mut self, left: Term, right: Term) -> Node {
        let known = match (self.value(left).cloned(), self.value(right).cloned()) {
            _ if left == right => Some(Node::FALSE),
            (Some(bound), _) => self.reaches(right, &bound, true),
            (_, Some(bound)) => self.reaches(left, &bound, false).map(|node| !node),
            _ => None,
        };
        known.unwrap_or_else(|| self.test(Test { left, is: std::cmp::Ordering::Less, right }))
    }

    /// Whether `left = right`.
    pub fn equal(&mut self, left: Term, right: Term) -> Node {
        if left == right {
            return Node::TRUE;
        }
        let (left, right) = if self.value(left).is_some() { (right, left) } else { (left, right) };
        if let Some(bound) = self.value(right).cloned() {
            match (self.reaches(left, &bound, false), self.reaches(left, &bound, true)) {
                (Some(reaches), Some(passes)) => return self.and([reaches, !passes]),
                (Some(Node::FALSE), _) | (_, Some(Node::TRUE)) => return Node::FALSE,
                _ => {}
            }
        }
        self.test(Test { left, is: std::cmp::Ordering::Equal, right })
    }

    /// False only if no set of players meets `condition`. Comparisons count as independent.
    pub fn is_possible(&self, condition: Node, options: &crate::Options) -> Result<bool> {
        if self.formula.evaluate(condition, |_| true) {
            return Ok(true);
        }
        let counts = crate::Solver::new(options.clone()).count_by_size(&self.formula, condition)?;
        Ok(counts.iter().any(|count| *count != 0.into()))
    }

    fn test(&mut self, test: Test) -> Node {
        *self.known_tests.entry(test).or_insert_with(|| {
            self.tests.push(test);
            Node::variable(self.players + self.tests.len() as u32 - 1)
        })
    }

    /// `term >= bound`, or with `strictly` `term > bound`, without a test.
    fn reaches(&mut self, term: Term, bound: &Number, strictly: bool) -> Option<Node> {
        let is_enough = |value: &Number| if strictly { value > bound } else { value >= bound };
        match *self.definition(term) {
            Definition::Constant(ref value) => return Some(Node::constant(is_enough(value))),
            Definition::Choice(condition, then, otherwise) => {
                let then = deeper(|| self.reaches(then, bound, strictly))?;
                let otherwise = deeper(|| self.reaches(otherwise, bound, strictly))?;
                let cases = [self.and([condition, then]), self.and([!condition, otherwise])];
                return Some(self.or(cases));
            }
            Definition::Binary(Operation::Subtract, Term::ZERO, negated) => {
                return self.reaches(negated, &bound.negated(), !strictly).map(|node| !node);
            }
            Definition::Sum(_) | Definition::Max(_) => self.outline(term),
            _ => return None,
        }
        match (&self.outlines[&term], self.definition(term)) {
            (Outline::Sum { low, .. }, _) if is_enough(low) => Some(Node::TRUE),
            (Outline::Sum { high, .. }, _) if !is_enough(high) => Some(Node::FALSE),
            (Outline::Sum { low, high, steps: Some((least, any, all)) }, _) => {
                let needs_all = !is_enough(&high.apply(Operation::Subtract, least));
                if is_enough(&low.apply(Operation::Add, least)) {
                    Some(*any)
                } else {
                    needs_all.then_some(*all)
                }
            }
            (Outline::Max(..), Definition::Max(rows)) => {
                let enough = rows.partition_point(|row| self.value(row.1).is_some_and(is_enough));
                let all = rows.len();
                let none = if is_enough(&Number::decimal(0, 0)) {
                    !self.prefix(term, all)
                } else {
                    Node::FALSE
                };
                let some = self.prefix(term, enough);
                Some(self.or([some, none]))
            }
            _ => None,
        }
    }

    /// Whether any of the first `count` rows of a maximum of constants is present.
    pub(super) fn prefix(&mut self, term: Term, count: usize) -> Node {
        self.outline(term);
        let Outline::Max(levels, any) = &self.outlines[&term] else {
            unreachable!("not a maximum of constants")
        };
        if count == levels[0].len() {
            return *any;
        }
        let runs = levels.iter().enumerate().filter(|(level, _)| count >> level & 1 == 1);
        let runs: Vec<Node> = runs.map(|(level, runs)| runs[(count >> level) - 1]).collect();
        self.or(runs)
    }

    fn outline(&mut self, term: Term) {
        if self.outlines.contains_key(&term) {
            return;
        }
        let (Definition::Sum(rows) | Definition::Max(rows)) = self.definition(term) else { return };
        let rows: Option<Vec<_>> =
            rows.iter().map(|row| Some((row.0, self.value(row.1)?.clone()))).collect();
        let outline = match rows {
            None => Outline::Symbolic,
            Some(rows) if matches!(self.definition(term), Definition::Sum(_)) => {
                self.outline_of_sum(&rows)
            }
            Some(rows) => {
                let mut levels = vec![rows.iter().map(|row| row.0).collect::<Vec<_>>()];
                while let Some(last) = levels.last().filter(|last| last.len() > 1) {
                    levels.push(
                        last.chunks_exact(2).map(|pair| self.or([pair[0], pair[1]])).collect(),
                    );
                }
                Outline::Max(levels, self.or(rows.iter().map(|row| row.0)))
            }
        };
        self.outlines.insert(term, outline);
    }

    fn outline_of_sum(&mut self, rows: &[(Node, Number)]) -> Outline {
        let zero = Number::decimal(0, 0);
        let total = |counts: &dyn Fn(&Number) -> bool| {
            let counted = rows.iter().filter(|row| row.0 == Node::TRUE || counts(&row.1));
            counted.fold(zero.clone(), |sum, row| sum.apply(Operation::Add, &row.1))
        };
        let (low, high) = (total(&|amount| *amount < zero), total(&|amount| *amount > zero));
        let varying = || rows.iter().filter(|row| row.0 != Node::TRUE);
        let least = varying().map(|row| &row.1).min().filter(|&least| *least > zero).cloned();
        let conditions = || varying().map(|row| row.0);
        Outline::Sum {
            low,
            high,
            steps: least.map(|least| (least, self.or(conditions()), self.and(conditions()))),
        }
    }
}
