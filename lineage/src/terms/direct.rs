//! A term on one set of players, straight from its definition.

use num_rational::BigRational;
use rustc_hash::FxHashMap;

use crate::Node;
use crate::formula::deeper;
use crate::numbers::{Number, Operation, Real};
use crate::terms::statistics::{covariance, quantile};
use crate::terms::{Definition, Fold, Games, Term};

/// The worth of `term` when all players are `present`, or none is.
pub(crate) fn worth(games: &Games, term: Term, present: bool) -> f64 {
    let mut doubles = Direct::<f64>::new(games, present);
    let worth = doubles.number(term);
    if doubles.has_long_integer && doubles.decides {
        Direct::<BigRational>::new(games, present).number(term).double()
    } else {
        worth
    }
}

pub(crate) fn number(games: &Games, term: Term, present: bool) -> Number {
    Direct::<BigRational>::new(games, present).number(term).into()
}

/// The worth of all players less that of none, and the largest number that goes into either.
pub(crate) fn total<R: Real>(games: &Games, term: Term) -> (f64, f64) {
    let [(none, size_of_none), (all, size_of_all)] = [false, true].map(|present| {
        let mut direct = Direct::<R>::new(games, present);
        (direct.number(term), direct.size)
    });
    ((all - none).double(), size_of_all.max(size_of_none))
}

pub(crate) fn size_of_all(games: &Games, term: Term) -> f64 {
    let mut doubles = Direct::<f64>::new(games, true);
    doubles.number(term);
    doubles.size
}

struct Direct<'a, R> {
    games: &'a Games,
    present: bool,
    /// Of the gates that are not a few players, and of the terms that are no constants.
    truths: FxHashMap<Node, bool>,
    numbers: FxHashMap<Term, R>,
    series: FxHashMap<u32, Vec<R>>,
    size: f64,
    has_long_integer: bool,
    /// Whether it compares, rounds or subtracts.
    decides: bool,
}

impl<'a, R: Real> Direct<'a, R> {
    fn new(games: &'a Games, present: bool) -> Self {
        let (truths, numbers, series, size, has_long_integer, decides) = Default::default();
        Self { games, present, truths, numbers, series, size, has_long_integer, decides }
    }

    fn holds(&mut self, condition: Node) -> bool {
        let (games, node) = (self.games, condition.positive());
        let truth = if games.player(node).is_some() {
            self.present
        } else if node.is_variable() {
            let test = games.tests[node.index() - games.players as usize];
            self.decides = true;
            self.number(test.left).compare(&self.number(test.right)) == test.is
        } else {
            let inputs = &games.formula.gates[node.index()];
            if inputs.len() <= 8 && inputs.iter().all(|input| input.is_variable()) {
                inputs.iter().all(|&input| self.holds(input))
            } else if let Some(&known) = self.truths.get(&node) {
                known
            } else {
                let truth = deeper(|| inputs.iter().all(|&input| self.holds(input)));
                *self.truths.entry(node).or_insert(truth)
            }
        };
        truth != condition.is_negated()
    }

    fn number(&mut self, term: Term) -> R {
        let games = self.games;
        let number = match games.definition(term) {
            Definition::Constant(value) => {
                self.has_long_integer |= value.is_long_integer();
                value.to()
            }
            &Definition::Running(series, row) => self.running(series, row),
            _ if let Some(known) = self.numbers.get(&term) => known.clone(),
            definition => {
                let number = deeper(|| self.compound(definition));
                self.numbers.entry(term).or_insert(number).clone()
            }
        };
        self.size = self.size.max(number.double().abs());
        number
    }

    fn present(&mut self, rows: &[(Node, Term)]) -> Vec<R> {
        let mut numbers = Vec::new();
        for &(condition, term) in rows {
            if self.holds(condition) {
                numbers.push(self.number(term));
            }
        }
        numbers
    }

    fn compound(&mut self, definition: &Definition) -> R {
        match *definition {
            Definition::Constant(_) | Definition::Running(..) => {
                unreachable!("they are not stored")
            }
            Definition::Choice(condition, a, b) => {
                let chosen = if self.holds(condition) { a } else { b };
                self.number(chosen)
            }
            Definition::Binary(operation, a, b) => {
                self.decides |=
                    matches!(operation, Operation::Add | Operation::Subtract) && a != Term::ZERO;
                self.number(a).apply(operation, &self.number(b))
            }
            Definition::Round(rounding, a) => {
                self.decides = true;
                self.number(a).rounded(rounding)
            }
            Definition::Tally(ref tally) => {
                let units = tally.rows().filter(|row| self.holds(row.0)).map(|row| row.1).sum();
                self.has_long_integer |= tally.number(units).is_long_integer();
                R::of_decimal(units, tally.exponent.into())
            }
            Definition::Sum(ref rows) => R::total(self.present(rows)),
            Definition::Max(ref rows) => self
                .present(rows)
                .into_iter()
                .reduce(|a, b| if a < b { b } else { a })
                .unwrap_or_else(R::zero),
            Definition::Covariance(moments) => {
                let sums = [moments.products, moments.left, moments.right, moments.count]
                    .map(|sum| self.number(sum));
                covariance(sums.each_ref(), moments.is_sample)
            }
            ref definition @ (Definition::Quantile(fraction, ref rows)
            | Definition::DiscreteQuantile(fraction, ref rows)) => {
                let mut values = self.present(rows);
                values.sort_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
                quantile(
                    (
                        &self.number(fraction),
                        matches!(definition, Definition::DiscreteQuantile(..)),
                    ),
                    values.len(),
                    |at| values[at].clone(),
                )
            }
        }
    }

    fn running(&mut self, at: u32, row: u32) -> R {
        let series = &self.games.series[at as usize];
        if !self.series.contains_key(&at) {
            let mut folds = vec![self.number(series.start)];
            for &(condition, term) in &series.rows {
                let last = folds[folds.len() - 1].clone();
                folds.push(match series.fold {
                    _ if !self.holds(condition) => last,
                    Fold::Sum => last.apply(Operation::Add, &self.number(term)),
                    Fold::Last => self.number(term),
                });
            }
            self.series.insert(at, folds);
        }
        self.series[&at][series.cuts[row as usize] as usize].clone()
    }
}
