//! The points (t, s) at which a ratio is integrated.
//!
//! In t the panels halve toward 0 until hardly any row is present, since each halving holds about as
//! much as the last. In s the trapezoid rule takes even steps in log s, over the sums B that are
//! likely at that t, and ever larger ones below them.

use std::array::from_fn;
use std::f64::consts::PI;

use crate::Measure;
use crate::circuit::field::{Block, LANES};
use crate::kernel::gauss;

/// It stands for s = ∞.
const ENDLESS: f64 = 1e300;

/// What is known of the divisor B.
pub(in crate::game) struct Extent {
    pub players: usize,
    /// The least that it is if it is not 0, and the most.
    pub least: f64,
    pub total: f64,
    /// Its mean is at most the polynomial in t with these coefficients.
    pub by_size: Vec<f64>,
    /// It is a sum of independent parts, none larger than this.
    pub largest_tree: f64,
    /// How often t must be halved until no player has many rows.
    pub halvings: u32,
    /// Whether a row may need more than three players.
    pub is_deep: bool,
    /// Whether a player's coming may take rows away, so that t near 1 is like t near 0.
    pub may_fall: bool,
    /// Whether A may be other than 0 where B is 0.
    pub has_gaps: bool,
}

/// Some rates s at one t.
pub(in crate::game) struct Points {
    pub present: f64,
    pub rates: Block<LANES>,
    /// The weights of the mean of A·e^(-sB), and of e^(-sB) for the lineage "B is not 0".
    pub weights: Block<LANES>,
    pub of_any: Block<LANES>,
}

impl Extent {
    /// The logarithm of the inverse of the relative error. Values shrink as players grow, and a part
    /// of the allowed error does not.
    fn digits(&self) -> f64 {
        -(1e-17 * self.players as f64).clamp(1e-16, 1e-11).ln()
    }

    /// The sums that B lies between, with any one player or without, but for a negligible chance.
    fn range(&self, t: f64) -> [f64; 2] {
        let mean = self.by_size.iter().rev().fold(0.0, |sum, own| sum * t + own);
        let (tail, largest) = (self.digits() + 5.0, self.largest_tree);
        let stray = (2.0 * tail * largest * mean).sqrt() + largest;
        [(mean - stray).max(self.least), (mean + stray + tail * largest).min(self.total)]
    }
}

pub(in crate::game) fn all(extent: &Extent, measure: Measure) -> Vec<Points> {
    let mut panels = vec![(0.0, 1.0, extent.players.div_ceil(2))];
    let points = if extent.is_deep { 24 } else { 16 };
    if extent.players > 128.min(2 * points * (extent.halvings as usize + 1)) {
        let halvings = extent.halvings.max(1) as i32;
        let panel = |at: i32| {
            let (start, end) =
                (if at < halvings { 0.5f64.powi(at + 1) } else { 0.0 }, 0.5f64.powi(at));
            // Far from "no row is present" the integrand is nearly a power of t.
            let is_calm =
                extent.digits() < 26.0 && !extent.is_deep && extent.range(start)[0] > extent.least;
            (start, end, if is_calm { 8 } else { points })
        };
        panels = (i32::from(extent.may_fall)..=halvings).map(panel).collect();
        if extent.may_fall {
            panels.extend(
                panels
                    .clone()
                    .into_iter()
                    .map(|(start, end, points)| (1.0 - end, 1.0 - start, points)),
            );
        }
    }
    let points = |(start, end, count): (f64, f64, usize)| {
        gauss::rule(count)
            .iter()
            .map(move |own| (start + (end - start) * own.at, (end - start) * own.weight))
    };
    match measure {
        Measure::Shapley => {
            panels.into_iter().flat_map(points).flat_map(|point| at(extent, point)).collect()
        }
        Measure::Banzhaf => at(extent, (0.5, 1.0)),
    }
}

/// The rates for one t with its weight. They are s = e^(x - e^-x) / high, for even steps of x.
pub(in crate::game) fn at(extent: &Extent, (t, weight): (f64, f64)) -> Vec<Points> {
    let ([low, high], digits) = (extent.range(t), extent.digits());
    let (first, last) = (-digits.ln(), ((digits + 3.0) * high / low).ln());
    let count =
        (((last - first) * (digits + 3.2) / (PI * PI)) as usize + 3).next_multiple_of(LANES) - 1;
    let step = (last - first) / (count - 1) as f64;
    let mut rates = Vec::new();
    for x in (0..count).map(|at| first + step * at as f64) {
        let rate = (x - (-x).exp()).exp() / high;
        rates.push([rate, weight * step * rate * (1.0 + (-x).exp()), 0.0]);
    }
    // Where B is 0 the ratio is 0, and not the endless integral of A.
    let gaps = if extent.has_gaps { -rates.iter().map(|own| own[1]).sum::<f64>() } else { 0.0 };
    rates.push([ENDLESS, gaps, -weight]);
    let block = |own: &[[f64; 3]]| {
        let [rates, weights, of_any] = [0, 1, 2].map(|part| from_fn(|at| own[at][part]));
        Points { present: t, rates, weights, of_any }
    };
    rates.chunks(LANES).map(block).collect()
}
