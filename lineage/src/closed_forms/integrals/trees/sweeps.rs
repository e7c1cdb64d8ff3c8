//! One pass up a grove for the mean, and one down for its derivatives.

use std::array::from_fn;

use multiversion::multiversion;

use super::super::leaves::{Bunch, Gains};
use super::super::points::Points;
use super::factors::{Factor, Mean, unless_negligible};
use super::{Grove, Lanes, N};
use crate::circuit::field::{LANES, lanes};

#[derive(Default)]
pub(super) struct Sweep {
    pub factors: Vec<Factor>,
    /// On the way back, `kept` and `lost` become the result's derivatives by S and by log y.
    pub means: Vec<Mean>,
    /// The values so far.
    pub of_nodes: Vec<f64>,
    pub of_bunches: Vec<Gains>,
}

/// Gives the grove's part of the root.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl", "x86_64+avx2"))]
pub(super) fn forward(grove: &Grove, points: &Points, sweep: &mut Sweep) -> Mean {
    let (t, Sweep { factors, means, .. }) = (grove.presence(points), sweep);
    factors.clear();
    for &kind in &grove.distinct {
        factors.push(Factor::new(kind, t, points));
    }
    means.clear();
    means.resize(grove.nodes.len(), Mean::EMPTY);
    for (at, node) in grove.nodes.iter().enumerate().rev() {
        let (mut mean, bunches) = (means[at], grove.bunches_of(at));
        let bunches = grove.bunches[bunches.clone()].iter().zip(&grove.kinds[bunches]);

        if at == 0 || node.is_crowded || node.gains != [0.0; 2] {
            let (mut logarithm, mut amount) =
                (points.rates.map(|s| -s * node.gains[1]), [node.gains[0]; LANES]);
            for (&Bunch { a, .. }, &kind) in bunches {
                let factor = &factors[kind as usize];
                logarithm = lanes!(|at| logarithm[at] + factor.logarithm[at]);
                amount = lanes!(|at| amount[at] + a * factor.present[at]);
            }
            let (mean_here, below) = (Mean::of_logarithm(logarithm, amount), mean.kept);
            mean.join(mean_here.lost, mean_here.amount);
            mean.kept = lanes!(|at| below[at] * mean_here.kept[at]);
        } else {
            // A factor is 0 or above 10⁻¹⁶, so a few of them cannot underflow, which would be slow.
            for (count, (&Bunch { a, .. }, &kind)) in bunches.enumerate() {
                let factor = &factors[kind as usize];
                let taken = lanes!(|at| mean.kept[at] * factor.lost[at]);
                mean.kept = lanes!(|at| mean.kept[at] - taken[at]);
                mean.lost = lanes!(|at| mean.lost[at] + taken[at]);
                mean.amount = lanes!(|at| mean.amount[at] + a * factor.present[at]);
                if count % 16 == 15 {
                    mean.kept = unless_negligible(mean.kept);
                }
            }
            mean.kept = unless_negligible(mean.kept);
        }
        means[at] = mean;
        if at > 0 {
            let amount =
                lanes!(|at| mean.amount[at] * t * mean.kept[at] / (1.0 - t + t * mean.kept[at]));
            means[node.parent as usize].join(lanes!(|at| t * mean.lost[at]), amount);
        }
    }
    means[0]
}

/// Adds to the values, given the result's derivatives by the root's S and log y.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl", "x86_64+avx2"))]
pub(super) fn backward(grove: &Grove, t: f64, root: [Lanes; 2], sweep: &mut Sweep) {
    #[inline(always)]
    fn sum(all: Lanes) -> f64 {
        let half: [f64; 4] = from_fn(|at| all[at] + all[at + 4]);
        (half[0] + half[2]) + (half[1] + half[3])
    }
    let Sweep { factors, means, of_nodes, of_bunches } = sweep;
    for (at, node) in grove.nodes.iter().enumerate() {
        let [mut by_amount, mut by_factor] = root;
        if at > 0 {
            let (Mean { kept, lost, amount }, above) = (means[at], &means[node.parent as usize]);
            let over = lanes!(|at| 1.0 / (1.0 - t + t * kept[at]));
            let moved = lanes!(|at| above.kept[at] * amount[at] * over[at]);
            of_nodes[at] +=
                sum(lanes!(|at| (moved[at] * kept[at] - above.lost[at] * lost[at]) * over[at]));
            let present = lanes!(|at| t * kept[at] * over[at]);
            by_amount = lanes!(|at| present[at] * above.kept[at]);
            by_factor = lanes!(|at| present[at] * (above.lost[at] + (1.0 - t) * moved[at]));
        }
        (means[at].kept, means[at].lost) = (by_amount, by_factor);
        for bunch in grove.bunches_of(at) {
            let (factor, line) = (&factors[grove.kinds[bunch] as usize], &mut of_bunches[bunch]);
            line[0] += sum(lanes!(|at| by_factor[at] * factor.slope[at]));
            line[1] += sum(lanes!(|at| by_amount[at] * factor.rise[at]));
            if grove.bunches[bunch].leaves > 0.0 {
                line[2] += sum(lanes!(|at| by_factor[at] * factor.of_leaves[0][at]));
                line[3] += sum(lanes!(|at| by_amount[at] * factor.of_leaves[1][at]));
                line[4] += sum(lanes!(|at| by_amount[at] * factor.of_leaves[2][at]));
            }
        }
    }
}
