//! Many leaves of one parent as a few *bunches*.
//!
//! A leaf's factor depends on its b alone, and its value is linear in its a. So leaves with the same b
//! are one bunch. Where many differ a little, both are smooth functions of b, and eight bunches at
//! Chebyshev's points stand for all: each leaf counts toward them by its weights of interpolation.
//!
//! ```text
//! b = 1, 1, 1, 2     →   3 at 1, and 1 at 2
//! b = 8.01 … 8.99    →   shares of the count at 8.01, 8.08, 8.22 … 8.99
//! ```

use std::array::from_fn;
use std::f64::consts::PI;
use std::sync::LazyLock;

use rayon::prelude::*;

const POINTS: usize = 8;
/// A panel with more leaves than this is interpolated. That errs only where s·b is large, and there
/// so many leaves leave nothing of the product.
const CROWD: usize = 24;
/// Panels are sixteenths of a doubling.
const PANEL_SHIFT: u32 = 48;

/// Chebyshev's points from 0 to 1, each with the inverse of the product of its distances to the others.
static NODES: LazyLock<[[f64; 2]; POINTS]> = LazyLock::new(|| {
    let places: [f64; POINTS] =
        from_fn(|at| (1.0 - (PI * (at as f64 + 0.5) / POINTS as f64).cos()) / 2.0);
    places.map(|own| {
        [
            own,
            1.0 / places
                .iter()
                .filter(|&&other| other != own)
                .map(|other| own - other)
                .product::<f64>(),
        ]
    })
});

#[derive(Clone, Copy, Default)]
pub(super) struct Leaf {
    pub player: u32,
    /// Its bunch, or the first of them.
    bunch: u32,
    pub a: f64,
    pub b: f64,
}

pub(super) struct Bunch {
    pub b: f64,
    pub count: f64,
    /// The sum of the a.
    pub a: f64,
    pub is_interpolated: bool,
}

fn panel(b: f64) -> u64 {
    b.to_bits() >> PANEL_SHIFT
}

/// The weight of each point of its panel for this b.
#[inline]
fn weights(b: f64, nodes: &[[f64; 2]; POINTS]) -> [f64; POINTS] {
    let place = (b.to_bits() & ((1 << PANEL_SHIFT) - 1)) as f64 / (1u64 << PANEL_SHIFT) as f64;
    let (mut weights, mut before, mut after) = (nodes.map(|node| node[1]), 1.0, 1.0);
    for at in 0..POINTS {
        weights[at] *= before;
        weights[POINTS - 1 - at] *= after;
        (before, after) =
            (before * (place - nodes[at][0]), after * (place - nodes[POINTS - 1 - at][0]));
    }
    weights
}

impl Leaf {
    pub fn new(player: u32, [a, b]: [f64; 2]) -> Self {
        Self { player, bunch: 0, a, b: b + 0.0 }
    }

    /// Its value, from each bunch's value for a = 0 and for each unit of a.
    pub fn value(&self, bunches: &[Bunch], values: &[[f64; 2]]) -> f64 {
        let (first, own) = (self.bunch as usize, |line: &[f64; 2]| line[0] + line[1] * self.a);
        if !bunches[first].is_interpolated {
            return own(&values[first]);
        }
        weights(self.b, &NODES)
            .iter()
            .zip(&values[first..])
            .map(|(weight, line)| weight * own(line))
            .sum()
    }
}

/// Adds the bunches of one parent's leaves, which may change their order.
pub(super) fn gather(leaves: &mut [Leaf], bunches: &mut Vec<Bunch>) {
    if !leaves.is_sorted_by_key(|leaf| panel(leaf.b)) {
        leaves.par_sort_by_key(|leaf| panel(leaf.b));
    }
    for near in leaves.chunk_by_mut(|a, b| panel(a.b) == panel(b.b)) {
        if near.len() <= CROWD || near.iter().all(|leaf| leaf.b == near[0].b) {
            near.sort_by(|a, b| a.b.total_cmp(&b.b));
            for alike in near.chunk_by_mut(|a, b| a.b == b.b) {
                alike.iter_mut().for_each(|leaf| leaf.bunch = bunches.len() as u32);
                let a = crate::game::total(alike.iter().map(|leaf| leaf.a));
                bunches.push(Bunch {
                    b: alike[0].b,
                    count: alike.len() as f64,
                    a,
                    is_interpolated: false,
                });
            }
            continue;
        }
        let (nodes, mut sums) = (&*NODES, [[0.0; 2]; POINTS]);
        for leaf in near.iter_mut() {
            leaf.bunch = bunches.len() as u32;
            for (sums, weight) in sums.iter_mut().zip(weights(leaf.b, nodes)) {
                *sums = [sums[0] + weight, sums[1] + weight * leaf.a];
            }
        }
        let [low, high] =
            [0, 1].map(|next| f64::from_bits((panel(near[0].b) + next) << PANEL_SHIFT));
        let bunch = |(node, [count, a]): (&[f64; 2], [f64; 2])| Bunch {
            b: low + (high - low) * node[0],
            count,
            a,
            is_interpolated: true,
        };
        bunches.extend(nodes.iter().zip(sums).map(bunch));
    }
}
