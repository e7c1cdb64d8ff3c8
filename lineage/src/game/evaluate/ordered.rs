//! What a machine keeps for the cells that depend on an order, and the arithmetic of statistics.

use std::collections::BTreeSet;

use crate::game::real::Real;
use crate::game::{Operation, Rounding};

/// The covariance from the sums of the products, of each side and of ones.
pub(super) fn covariance<R: Real>([products, left, right, count]: [&R; 4], is_sample: bool) -> R {
    let of_means = (left.clone() * right.clone()).apply(Operation::Divide, count);
    let freedom = count.clone() - R::whole(is_sample.into());
    products.apply(Operation::Subtract, &of_means).apply(Operation::Divide, &freedom)
}

/// The quantile at `fraction` of `count` values, of which `value` gives each in ascending order.
pub(super) fn between<R: Real>(fraction: &R, count: usize, value: impl Fn(usize) -> R) -> R {
    let Some(last) = count.checked_sub(1) else { return R::zero() };
    let place = fraction.clone() * R::whole(last);
    let whole = place.rounded(Rounding::Floor);
    let (at, part) = (whole.double() as usize, place.apply(Operation::Subtract, &whole));
    let low = value(at);
    if part.is_zero() { low } else { low.clone() + part * (value(at + 1) - low) }
}

/// How many copies of each of some values are present, with the sums of ever longer runs above them.
#[derive(Debug, Clone)]
pub(super) struct Counts(Vec<Vec<u32>>);

const RUN: usize = 16;

impl Counts {
    pub fn new(values: usize) -> Self {
        let lengths =
            std::iter::successors(Some(values), |&own| (own > 1).then(|| own.div_ceil(RUN)));
        Self(lengths.map(|length| vec![0; length]).collect())
    }

    #[inline]
    pub fn set(&mut self, mut value: usize, copies: u32) {
        let change = copies.wrapping_sub(self.0[0][value]);
        for level in &mut self.0 {
            level[value] = level[value].wrapping_add(change);
            value /= RUN;
        }
    }

    pub fn total(&self) -> usize {
        self.0[self.0.len() - 1][0] as usize
    }

    /// The value that has `before` of the present copies before it.
    pub fn select(&self, mut before: usize) -> usize {
        let mut at = 0;
        for level in self.0.iter().rev().skip(1) {
            at *= RUN;
            while let Some(rest) = before.checked_sub(level[at] as usize) {
                (before, at) = (rest, at + 1);
            }
        }
        at
    }
}

/// A chain for one set of players.
#[derive(Clone, Default)]
pub(super) struct Links {
    pub present: BTreeSet<u32>,
    /// The rows whose presence or term has changed.
    pub changed: Vec<u32>,
}
