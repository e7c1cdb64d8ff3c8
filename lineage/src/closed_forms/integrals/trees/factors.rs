//! What a node, or a bunch of leaves, brings to its parent at some points.

use super::super::points::Points;
use super::{Lanes, N};
use crate::circuit::field::{LANES, lanes};

pub(super) const NEGLIGIBLE: f64 = 1e-30;

/// y, 1 - y and S. The second is carried since it is lost in the first where it is tiny.
#[derive(Clone, Copy)]
pub(super) struct Mean {
    pub kept: Lanes,
    pub lost: Lanes,
    pub amount: Lanes,
}

/// Below this size, a few terms of their series give e^x - 1 and ln(1 + x) to the last digit.
const TINY: f64 = 0.004;

/// e^x - 1 for x ≤ 0. Among many rows nearly every x is tiny, and that case is several times quicker.
#[inline(always)]
fn exp_m1(x: f64) -> f64 {
    match x {
        _ if x.abs() < TINY => {
            x + x
                * x
                * (1.0 / 2.0 + x * (1.0 / 6.0 + x * (1.0 / 24.0 + x * (1.0 / 120.0 + x / 720.0))))
        }
        ..-40.0 => -1.0,
        _ => x.exp_m1(),
    }
}

/// ln(1 + x), likewise.
#[inline(always)]
fn ln_1p(x: f64) -> f64 {
    if x.abs() >= TINY {
        return x.ln_1p();
    }
    x - x
        * x
        * (1.0 / 2.0
            - x * (1.0 / 3.0 - x * (1.0 / 4.0 - x * (1.0 / 5.0 - x * (1.0 / 6.0 - x / 7.0)))))
}

#[inline(always)]
pub(super) fn unless_negligible(kept: Lanes) -> Lanes {
    lanes!(|at| if kept[at] < NEGLIGIBLE { 0.0 } else { kept[at] })
}

impl Mean {
    pub const EMPTY: Self = Self { kept: [1.0; LANES], lost: [0.0; LANES], amount: [0.0; LANES] };

    #[inline(always)]
    pub fn of_logarithm(logarithm: Lanes, amount: Lanes) -> Self {
        let lost = lanes!(|at| -exp_m1(logarithm[at]));
        let kept = lanes!(|at| if lost[at] < 0.5 { 1.0 - lost[at] } else { logarithm[at].exp() });
        Self { kept: unless_negligible(kept), lost, amount }
    }

    /// Takes in a factor 1 - `lost`, and an amount.
    #[inline(always)]
    pub fn join(&mut self, lost: Lanes, amount: Lanes) {
        let taken = lanes!(|at| self.kept[at] * lost[at]);
        self.kept = unless_negligible(lanes!(|at| self.kept[at] - taken[at]));
        self.lost = lanes!(|at| self.lost[at] + taken[at]);
        self.amount = lanes!(|at| self.amount[at] + amount[at]);
    }
}

/// A kind of bunch at some points.
pub(super) struct Factor {
    /// The logarithm of the whole bunch's factor, and 1 minus that factor.
    pub logarithm: Lanes,
    pub lost: Lanes,
    /// Of one leaf: p, and the derivatives of log z and of p.
    pub present: Lanes,
    pub slope: Lanes,
    pub rise: Lanes,
    /// For twigs, what gives the last three of their [`Gains`].
    pub of_leaves: [Lanes; 3],
}

impl Factor {
    #[inline(always)]
    pub fn new([b, count, leaves]: [f64; 3], t: f64, points: &Points) -> Self {
        let row = Mean::of_logarithm(lanes!(|at| -points.rates[at] * b), [0.0; LANES]);
        if leaves == 0.0 {
            return Self::of_members(row, count, t);
        }
        let leaf = Self::of_members(row, leaves, t);
        let below = Mean::of_logarithm(leaf.logarithm, [0.0; LANES]);
        let twig = Self::of_members(below, count, t);
        let to_twig = lanes!(|at| leaf.present[at] * (1.0 - t) / (1.0 - t + t * below.kept[at]));
        Self {
            present: lanes!(|at| twig.present[at] * leaf.present[at]),
            rise: lanes!(|at| twig.rise[at] * leaf.present[at]),
            of_leaves: [
                lanes!(|at| twig.present[at] * leaf.slope[at]),
                lanes!(|at| twig.present[at] * leaf.rise[at]),
                lanes!(|at| twig.present[at] * leaf.slope[at] * to_twig[at]),
            ],
            ..twig
        }
    }

    /// Of `count` members, each of which has the mean `gains` where it is present.
    #[inline(always)]
    fn of_members(member: Mean, count: f64, t: f64) -> Self {
        let over = lanes!(|at| 1.0 / (1.0 - t + t * member.kept[at]));
        let one = lanes!(|at| t * member.lost[at]);
        let logarithm = lanes!(|at| count * ln_1p(-one[at]));
        Self {
            lost: if count == 1.0 { one } else { lanes!(|at| -exp_m1(logarithm[at])) },
            logarithm,
            present: lanes!(|at| t * member.kept[at] * over[at]),
            slope: lanes!(|at| -member.lost[at] * over[at]),
            rise: lanes!(|at| member.kept[at] * over[at] * over[at]),
            of_leaves: [[0.0; LANES]; 3],
        }
    }
}
