//! Comparisons of terms. Where one can be put as a Boolean function of the rows it is, since
//! those are solved exactly at any size.

use rustc_hash::FxHashMap;

use super::tally::Linear;
use super::{Definition, Games, Term, Test};
use crate::Node;
use crate::formula::deeper;
use crate::numbers::{Number, Operation};

/// What comparisons with constants need to know of a sum or a maximum of constants.
#[derive(Debug, Clone)]
pub(crate) enum Outline {
    Sum(Box<Span>),
    /// Level k has the OR of each run of 2^k rows, so any prefix is an OR of a few runs.
    /// The node is the OR of all rows.
    Max(Vec<Vec<Node>>, Node),
    Symbolic,
}

#[derive(Debug, Clone)]
pub(crate) struct Span {
    pub low: Number,
    high: Number,
    /// If no row is negative, the least of them.
    pub least: Option<Number>,
    /// Whether any row is present, and whether all are, once that was asked.
    ends: [Option<Node>; 2],
}

/// Beyond this many rows times the rank, a comparison of a rank other than the first stays one.
const MAX_COUNTER: usize = 200;

/// Beyond this many rows before its own, so does a comparison of a neighbour.
const MAX_NEIGHBOURS: usize = 200;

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

    /// `condition` with its comparisons of ranks and of neighbours written as Boolean functions of the rows, if that
    /// leaves no comparison.
    pub fn expanded(&mut self, condition: Node) -> Option<Node> {
        let mut expand = |games: &mut Self, test: usize| {
            let Test { left, is, right } = games.tests[test];
            for (term, is, bound) in [(left, is, right), (right, is.reverse(), left)] {
                if let Some(node) = games.last_compared(term, is, bound, MAX_NEIGHBOURS) {
                    return Some(node);
                }
            }
            let (series, rows, _) = games.rank(left).filter(|_| is.is_lt())?;
            let start = games.value(games.series[series].start)?;
            let count =
                games.value(right)?.apply(Operation::Subtract, start).units_from(0, false)?;
            let count =
                usize::try_from(count).ok().filter(|&k| k == 1 || k * rows <= MAX_COUNTER)?;
            Some(!games.at_least(series, rows, count))
        };
        self.without_tests(condition, &mut expand, &mut FxHashMap::default())
    }

    fn test(&mut self, test: Test) -> Node {
        *self.known_tests.entry(test).or_insert_with(|| {
            self.tests.push(test);
            Node::variable(self.players + self.tests.len() as u32 - 1)
        })
    }

    /// `term >= bound`, or with `strictly` `term > bound`. Where that takes a test, it is one of a sum
    /// or a rank against a whole number of its units.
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
            Definition::Binary(operation, left, right) => {
                let (inner, bound, is_reversed) = self.undone(operation, left, right, bound)?;
                let node = deeper(|| self.reaches(inner, &bound, strictly != is_reversed))?;
                return Some(node.negate_if(is_reversed));
            }
            Definition::Running(..) => {
                let (_, _, [low, high]) = self.rank(term)?;
                if is_enough(&low) == is_enough(&high) {
                    return Some(Node::constant(is_enough(&low)));
                }
                low.in_units(0)?;
                return self.threshold(term, bound.units_from(0, strictly)?, 0);
            }
            Definition::Tally(_) | Definition::Sum(_) | Definition::Max(_) => self.outline(term),
            _ => return None,
        }
        match (&self.outlines[&term], self.definition(term)) {
            (Outline::Sum(span), definition) => match (&span.least, definition) {
                _ if is_enough(&span.low) => Some(Node::TRUE),
                _ if !is_enough(&span.high) => Some(Node::FALSE),
                (Some(least), _) if is_enough(&span.low.apply(Operation::Add, least)) => {
                    self.end(term, false)
                }
                (Some(least), _) if !is_enough(&span.high.apply(Operation::Subtract, least)) => {
                    self.end(term, true)
                }
                (_, Definition::Tally(tally)) => self.threshold(
                    term,
                    bound.units_from(tally.exponent.into(), strictly)?,
                    tally.exponent,
                ),
                _ => None,
            },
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

    fn threshold(&mut self, left: Term, units: i128, exponent: i16) -> Option<Node> {
        let right = self.constant(Number::decimal(units, exponent));
        Some(!self.test(Test { left, is: std::cmp::Ordering::Less, right }))
    }

    /// For an operation with a constant: its other operand, what that is where the result is `bound`,
    /// and whether the result falls as it rises.
    fn undone(
        &self,
        operation: Operation,
        left: Term,
        right: Term,
        bound: &Number,
    ) -> Option<(Term, Number, bool)> {
        use Operation::{Add, Divide, Multiply, Subtract};
        let zero = Number::decimal(0, 0);
        Some(match (operation, self.value(left), self.value(right)) {
            (Add, Some(by), _) => (right, bound.apply(Subtract, by), false),
            (Add, _, Some(by)) => (left, bound.apply(Subtract, by), false),
            (Subtract, Some(from), _) => (right, from.apply(Subtract, bound), true),
            (Subtract, _, Some(by)) => (left, bound.apply(Add, by), false),
            (Multiply, Some(by), _) if *by != zero => (right, bound.apply(Divide, by), *by < zero),
            (Multiply, _, Some(by)) if *by != zero => (left, bound.apply(Divide, by), *by < zero),
            (Divide, _, Some(by)) if *by != zero => (left, bound.apply(Multiply, by), *by < zero),
            _ => return None,
        })
    }

    /// Whether any of the rows of a sum that may be absent is present, or whether `all` are.
    pub(crate) fn end(&mut self, sum: Term, all: bool) -> Option<Node> {
        let Some(Outline::Sum(span)) = self.outlines.get(&sum) else { return None };
        let node = match span.ends[usize::from(all)] {
            Some(known) => known,
            None => {
                let form = self.linear(sum)?;
                let conditions = form.iter().flat_map(|part| part.0.columns().1).copied();
                if all { self.and(conditions) } else { self.or(conditions) }
            }
        };
        if let Some(Outline::Sum(span)) = self.outlines.get_mut(&sum) {
            span.ends[usize::from(all)] = Some(node);
        }
        Some(node)
    }

    /// Whether any of the first `count` rows of a maximum of constants is present.
    pub(crate) fn prefix(&mut self, term: Term, count: usize) -> Node {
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
        let outline = match self.definition(term) {
            Definition::Max(rows) if rows.iter().all(|row| self.value(row.1).is_some()) => {
                let mut levels = vec![rows.iter().map(|row| row.0).collect::<Vec<_>>()];
                while let Some(last) = levels.last().filter(|last| last.len() > 1) {
                    levels.push(
                        last.chunks_exact(2).map(|pair| self.or([pair[0], pair[1]])).collect(),
                    );
                }
                let any = self.or(levels[0].iter().copied());
                Outline::Max(levels, any)
            }
            _ => self
                .linear(term)
                .map_or(Outline::Symbolic, |form| Outline::Sum(Span::of(&form).into())),
        };
        self.outlines.insert(term, outline);
    }
}

impl Span {
    fn of(form: &Linear) -> Self {
        let zero = Number::decimal(0, 0);
        let (mut low, mut high, mut ends) = (zero.clone(), zero.clone(), Vec::new());
        for (tally, factor) in form {
            let (fixed, _, units) = tally.columns();
            let amount = |units| tally.number(units).apply(Operation::Multiply, factor);
            let of_sign = |sign| {
                amount(fixed + units.iter().filter(|unit| unit.signum() == sign).sum::<i128>())
            };
            let (a, b) = (of_sign(-1), of_sign(1));
            (low, high) =
                (low.apply(Operation::Add, (&a).min(&b)), high.apply(Operation::Add, (&a).max(&b)));
            ends.extend(
                [units.iter().min(), units.iter().max()]
                    .into_iter()
                    .flatten()
                    .map(|&unit| amount(unit)),
            );
        }
        Self {
            low,
            high,
            least: ends.into_iter().min().filter(|least| *least > zero),
            ends: [None; 2],
        }
    }
}
