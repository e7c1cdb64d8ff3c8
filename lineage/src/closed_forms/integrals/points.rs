//! The points (t, s) at which a ratio is integrated.
//!
//! In t the panels halve toward 0 until hardly any row is present, since each halving holds about as
//! much as the last. In s the trapezoid rule takes even steps in log s, over the sums B that are
//! likely at that t, and ever larger ones below them.
//!
//! ```text
//! 1,000 rows with b = 1     t in panels that end at 1, 1/2, 1/4 …, down to about 1/1,000
//!                           at t = 1/2 the sum B is near 500, so s matters most near 1/500
//! ```

use std::array::from_fn;
use std::f64::consts::PI;
use std::sync::LazyLock;

use crate::Measure;
use crate::circuit::field::{Block, LANES};
use crate::kernel::gauss;

/// It stands for s = ∞.
const ENDLESS: f64 = 1e300;

/// What is known of the divisor B.
pub(crate) struct Extent {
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
    /// Whether the integrand has a further power of s·B, which takes finer steps for the same digits.
    pub is_steep: bool,
}

/// Some rates s at one t.
pub(crate) struct Points {
    pub present: f64,
    pub rates: Block<LANES>,
    /// The weights of the mean of A·e^(-sB), and of e^(-sB) for the lineage "B is not 0".
    pub weights: Block<LANES>,
    pub of_any: Block<LANES>,
}

impl Extent {
    /// What is known without a look at how the rows hang together, from what each adds to A and B, and what is always in them.
    pub fn of_rows(amounts: &[[f64; 2]], fixed: [f64; 2], players: usize) -> Self {
        let divisors = || amounts.iter().map(|amount| amount[1]);
        let total = fixed[1] + divisors().sum::<f64>();
        let least = divisors().filter(|&divisor| divisor > 0.0).fold(total, f64::min);
        Self {
            players,
            least: if fixed[1] > 0.0 { fixed[1] } else { least },
            total,
            by_size: vec![total],
            largest_tree: total,
            halvings: players.max(1).ilog2() + 1,
            is_deep: true,
            may_fall: true,
            is_steep: false,
            has_gaps: fixed[1] == 0.0
                && amounts.iter().chain([&fixed]).any(|&[a, b]| a != 0.0 && b == 0.0),
        }
    }

    /// The logarithm of the inverse of the relative error. Values shrink as players grow, and a part
    /// of the allowed error does not.
    fn digits(&self) -> f64 {
        -(1e-17 * self.players as f64).clamp(1e-16, 1e-11).ln()
            + if self.is_steep { 7.0 } else { 0.0 }
    }

    /// The sums that B lies between, with any one player or without, but for a negligible chance.
    fn range(&self, t: f64) -> [f64; 2] {
        let mean = self.by_size.iter().rev().fold(0.0, |sum, coefficient| sum * t + coefficient);
        let (tail, largest) = (self.digits() + 5.0, self.largest_tree);
        let stray = (2.0 * tail * largest * mean).sqrt() + largest;
        [(mean - stray).max(self.least), (mean + stray + tail * largest).min(self.total)]
    }
}

pub(crate) fn all(extent: &Extent, measure: Measure) -> Vec<Points> {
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
            .map(move |point| (start + (end - start) * point.at, (end - start) * point.weight))
    };
    match measure {
        Measure::Shapley => {
            panels.into_iter().flat_map(points).flat_map(|point| at(extent, point)).collect()
        }
        Measure::Banzhaf => at(extent, (0.5, 1.0)),
    }
}

/// The rates for one t with its weight. They are s = e^(x - e^-x) / high, for even steps of x.
pub(crate) fn at(extent: &Extent, (t, weight): (f64, f64)) -> Vec<Points> {
    let ([low, high], digits) = (extent.range(t), extent.digits());
    if let Some(rates) = close_together(extent, [low, high], weight) {
        return blocks(t, &rates);
    }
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
    let gaps = if extent.has_gaps { -rates.iter().map(|pair| pair[1]).sum::<f64>() } else { 0.0 };
    rates.push([ENDLESS, gaps, -weight]);
    blocks(t, &rates)
}

/// Of rates, each with its two weights.
fn blocks(t: f64, rates: &[[f64; 3]]) -> Vec<Points> {
    let block = |rates: &[[f64; 3]]| {
        let [rates, weights, of_any] = [0, 1, 2].map(|part| from_fn(|at| rates[at][part]));
        Points { present: t, rates, weights, of_any }
    };
    rates.chunks(LANES).map(block).collect()
}

/// Where B hardly varies, one block of Gauss and Laguerre's rule does. It errs by about ((√high - √low) / (√high + √low))¹⁶.
fn close_together(
    extent: &Extent,
    [low, high]: [f64; 2],
    weight: f64,
) -> Option<[[f64; 3]; LANES]> {
    /// The roots of Laguerre's polynomial of degree 8, each with its weight.
    static RULE: LazyLock<[[f64; 2]; LANES]> = LazyLock::new(|| {
        let laguerre = |degree: usize, x: f64| {
            let next = |(before, last): (f64, f64), k: f64| {
                (last, ((2.0 * k + 1.0 - x) * last - k * before) / (k + 1.0))
            };
            (0..degree).map(|k| k as f64).fold((0.0, 1.0), next).1
        };
        let newton = |x: f64, _| {
            x - x * laguerre(LANES, x)
                / (LANES as f64 * (laguerre(LANES, x) - laguerre(LANES - 1, x)))
        };
        let roots = [0.17, 0.9, 2.25, 4.27, 7.05, 10.76, 15.74, 22.86]
            .map(|guess| (0..6).fold(guess, newton));
        roots.map(|x| [x, x / ((LANES + 1) as f64 * laguerre(LANES + 1, x)).powi(2)])
    });
    // B is then never 0, so the lineage "B is not 0" has no values here.
    let middle = Some((low * high).sqrt()).filter(|_| low > extent.least && high < 1.3 * low)?;
    Some(RULE.map(|[x, of_root]| [x / middle, weight * of_root * x.exp() / middle, 0.0]))
}
