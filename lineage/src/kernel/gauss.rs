//! Gauss-Legendre rules on the unit interval.
//!
//! A rule of n points gives ∫ f as Σ weight × f(point), exactly for a polynomial f of degree below 2n.
//!
//! ```text
//! 2 points:  1/2 ± √3/6, each with the weight 1/2     →     ∫ t² dt = 1/3
//! ```

use std::f64::consts::PI;
use std::sync::OnceLock;

use crate::circuit::field::LANES;

/// The largest rule has this many points.
pub(super) const MAX_POINTS: usize = 64;

/// How many of the highest Legendre coefficients a rule can estimate.
pub(super) const TAIL: usize = 3;

pub(crate) struct Point {
    pub at: f64,
    pub weight: f64,
    /// Weights for the highest Legendre coefficients of the polynomial through the points. They
    /// are small where the rule resolves the integrand.
    pub tail: [f64; TAIL],
}

/// The rule with at least `points` points and a whole number of blocks, symmetric about ½.
pub(crate) fn rule(points: usize) -> &'static [Point] {
    static RULES: [OnceLock<Vec<Point>>; MAX_POINTS / LANES] =
        [const { OnceLock::new() }; MAX_POINTS / LANES];
    let blocks = points.div_ceil(LANES).max(1);
    RULES[blocks - 1]
        .get_or_init(|| (0..blocks * LANES).map(|k| point(blocks * LANES, k)).collect())
}

/// The `k`th root of the Legendre polynomial of degree `n`, by Newton's method.
fn point(n: usize, k: usize) -> Point {
    let slope = |x: f64| n as f64 * (legendre(n - 1, x) - x * legendre(n, x)) / (1.0 - x * x);
    let mut x = -(PI * (k as f64 + 0.75) / (n as f64 + 0.5)).cos();
    for _ in 0..6 {
        x -= legendre(n, x) / slope(x);
    }
    let weight = 1.0 / ((1.0 - x * x) * slope(x).powi(2));
    let tail = std::array::from_fn(|back| {
        let degree = n - 1 - back;
        weight * legendre(degree, x) * (2.0 * degree as f64 + 1.0).sqrt()
    });
    Point { at: (1.0 + x) / 2.0, weight, tail }
}

fn legendre(degree: usize, x: f64) -> f64 {
    let (mut previous, mut current) = (0.0, 1.0);
    for k in (0..degree).map(|k| k as f64) {
        (previous, current) = (current, ((2.0 * k + 1.0) * x * current - k * previous) / (k + 1.0));
    }
    current
}
