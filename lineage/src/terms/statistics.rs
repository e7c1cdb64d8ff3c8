//! Covariances and quantiles of the rows that are present.

use rayon::prelude::*;

use super::{Definition, Games, Rows, Term};
use crate::Node;
use crate::numbers::{Number, Operation, Real, Rounding};

/// `(products - left × right / count) / (count - 1)`, or over `count` for a population.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Covariance {
    pub products: Term,
    pub left: Term,
    pub right: Term,
    pub count: Term,
    pub is_sample: bool,
}

/// The covariance from the sums of the products, of each side and of ones.
#[inline(always)]
pub(crate) fn covariance<R: Real>([products, left, right, count]: [&R; 4], is_sample: bool) -> R {
    let of_means = (left.clone() * right.clone()).apply(Operation::Divide, count);
    let freedom = count.clone() - R::whole(is_sample.into());
    products.apply(Operation::Subtract, &of_means).apply(Operation::Divide, &freedom)
}

/// The quantile at `fraction` of `count` values, of which `value` gives each in ascending order. If it
/// `is_discrete`, it is the first value at or above that share of them.
#[inline]
pub(crate) fn quantile<R: Real>(
    (fraction, is_discrete): (&R, bool),
    count: usize,
    mut value: impl FnMut(usize) -> R,
) -> R {
    let Some(last) = count.checked_sub(1) else { return R::zero() };
    if is_discrete {
        // As in SQL's own, 0.07 × 100 is a whole number.
        return value(
            ((fraction.double() * count as f64 * (1.0 - 4.0 * f64::EPSILON)).ceil() as usize)
                .saturating_sub(1),
        );
    }
    let place = fraction.clone() * R::whole(last);
    let whole = place.rounded(Rounding::Floor);
    let (at, part) = (whole.double() as usize, place.apply(Operation::Subtract, &whole));
    let low = value(at);
    if part.is_zero() { low } else { low.clone() + part * (value(at + 1) - low) }
}

/// What to take from numbers that lie close together and far from 0, before doubles see them.
pub(crate) fn offset<'a>(mut numbers: impl Iterator<Item = &'a Number>) -> Option<Number> {
    let first = numbers.next()?;
    let size = first.to_f64();
    numbers.all(|number| (number.to_f64() - size).abs() < size.abs() / 4.0).then(|| first.clone())
}

impl Games {
    /// The covariance of the pairs whose conditions hold: as a sample, or else as a population. It is
    /// 0 if there are too few. A variance is the covariance of each term with itself.
    pub fn covariance(&mut self, rows: &[(Node, [Term; 2])], is_sample: bool) -> Term {
        let side = |at: usize| {
            let numbers = rows.iter().map(|row| self.value(row.1[at]).cloned());
            let mut numbers: Vec<Number> = numbers.collect::<Option<_>>()?;
            if let Some(offset) = offset(numbers.iter()) {
                numbers
                    .iter_mut()
                    .for_each(|number| *number = number.apply(Operation::Subtract, &offset));
            }
            Some(numbers)
        };
        let conditions = || rows.iter().map(|row| row.0);
        let [products, left, right] = if let (Some(a), Some(b)) =
            rayon::join(|| side(0), || side(1))
        {
            let products = a.iter().zip(&b).map(|(a, b)| a.apply(Operation::Multiply, b));
            let products = self.sum_of_numbers(conditions().zip(products));
            let [left, right] = [a, b].map(|side| self.sum_of_numbers(conditions().zip(side)));
            [products, left, right]
        } else {
            let products = rows.iter().map(|&(_, [a, b])| self.binary(Operation::Multiply, a, b));
            let products: Vec<Term> = products.collect();
            let [left, right] =
                [0, 1].map(|at| self.sum(rows.iter().map(|row| (row.0, row.1[at]))));
            [self.sum(conditions().zip(products)), left, right]
        };
        let count =
            self.sum_of_numbers(conditions().map(|condition| (condition, Number::decimal(1, 0))));
        self.define(Definition::Covariance(Covariance { products, left, right, count, is_sample }))
    }

    /// The value that lies `fraction` of the way through the terms whose conditions hold, in their
    /// order, or 0 if none does. Between two of them it is interpolated. The median is at ½.
    pub fn quantile(
        &mut self,
        fraction: Number,
        rows: impl IntoIterator<Item = (Node, Term)>,
    ) -> Term {
        self.in_order(Definition::Quantile, fraction, rows)
    }

    /// The same without interpolation: the first of those terms that has `fraction` of them at or below it.
    pub fn discrete_quantile(
        &mut self,
        fraction: Number,
        rows: impl IntoIterator<Item = (Node, Term)>,
    ) -> Term {
        self.in_order(Definition::DiscreteQuantile, fraction, rows)
    }

    fn in_order(
        &mut self,
        definition: fn(Term, Rows) -> Definition,
        fraction: Number,
        rows: impl IntoIterator<Item = (Node, Term)>,
    ) -> Term {
        let mut rows: Vec<_> = rows.into_iter().filter(|row| row.0 != Node::FALSE).collect();
        let keyed = rows.iter().map(|&row| Some((self.value(row.1)?.to_f64(), row)));
        if let Some(mut keyed) = keyed.collect::<Option<Vec<_>>>() {
            // Doubles sort quickly, and leave little for the exact order to do.
            keyed.par_sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
            keyed.sort_by(|a, b| match (a.0 - b.0).abs() > 1e-12 * a.0.abs() {
                true => a.0.total_cmp(&b.0),
                false => self.value(a.1.1).cmp(&self.value(b.1.1)),
            });
            rows = keyed.into_iter().map(|row| row.1).collect();
        }
        let fraction = self.constant(fraction.clamp(Number::decimal(0, 0), Number::decimal(1, 0)));
        match rows[..] {
            [] => Term::ZERO,
            [(condition, only)] => self.choice(condition, only, Term::ZERO),
            _ => self.define(definition(fraction, rows.into())),
        }
    }
}
