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
use rustc_hash::FxHashMap;

const POINTS: usize = 8;
/// A panel with more leaves than this is interpolated. That errs only where s·b is large, and there
/// so many leaves leave nothing of the product.
const CROWD: usize = 24;
/// Panels are eighths of a doubling.
const PANEL_SHIFT: u32 = 49;
/// So many leaves are summed by one thread at a time.
const RUN: usize = 1 << 15;
/// The bunch of a leaf whose panel is not crowded, until it is given one.
const ALONE: u32 = u32::MAX;

/// Chebyshev's points from 0 to 1, each with the inverse of the product of its distances to the others.
static NODES: LazyLock<[[f64; 2]; POINTS]> = LazyLock::new(|| {
    let places: [f64; POINTS] =
        from_fn(|at| (1.0 - (PI * (at as f64 + 0.5) / POINTS as f64).cos()) / 2.0);
    places.map(|place| {
        [
            place,
            1.0 / places
                .iter()
                .filter(|&&other| other != place)
                .map(|other| place - other)
                .product::<f64>(),
        ]
    })
});

#[derive(Clone, Copy, Default)]
pub(crate) struct Leaf {
    pub player: u32,
    /// Its bunch, or the first of them.
    bunch: u32,
    pub a: f64,
    pub b: f64,
}

pub(crate) struct Bunch {
    pub b: f64,
    pub count: f64,
    /// The sum of the a.
    pub a: f64,
    pub is_interpolated: bool,
    /// For a bunch of twigs, the leaves of each, and else 0. Its `b` is that of one leaf.
    pub leaves: f64,
}

/// The value of a bunch's member for a = 0, and for each unit of its a. For a twig there follow the same two for one of
/// its leaves, and what that leaf gets for each unit of the whole twig's a.
pub(super) type Gains = [f64; 5];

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

    /// Its value, from those of the bunches.
    pub fn value(&self, bunches: &[Bunch], values: &[Gains]) -> f64 {
        let (first, value_on) = (self.bunch as usize, |line: &Gains| line[0] + line[1] * self.a);
        if !bunches[first].is_interpolated {
            return value_on(&values[first]);
        }
        weights(self.b, &NODES)
            .iter()
            .zip(&values[first..])
            .map(|(weight, line)| weight * value_on(line))
            .sum()
    }
}

/// The leaves of one panel. Each pair is a count and a sum of a.
#[derive(Clone, Copy)]
struct Panel {
    leaves: usize,
    /// The first b that was met, and the leaves that have it.
    b: f64,
    alike: [f64; 2],
    /// What the other leaves count toward each point.
    shares: Option<[[f64; 2]; POINTS]>,
}

impl Panel {
    #[inline]
    fn add(&mut self, b: f64, [count, a]: [f64; 2], nodes: &[[f64; 2]; POINTS]) {
        if b == self.b {
            self.alike = [self.alike[0] + count, self.alike[1] + a];
            return;
        }
        for (share, weight) in self.shares.get_or_insert_default().iter_mut().zip(weights(b, nodes))
        {
            *share = [share[0] + weight * count, share[1] + weight * a];
        }
    }

    fn merge(&mut self, other: &Self) {
        self.leaves += other.leaves;
        self.add(other.b, other.alike, &NODES);
        for (at, more) in other.shares.iter().flatten().enumerate() {
            let share = &mut self.shares.get_or_insert_default()[at];
            *share = [share[0] + more[0], share[1] + more[1]];
        }
    }

    fn add_bunches(mut self, bunches: &mut Vec<Bunch>) {
        let (b, [count, a]) = (std::mem::replace(&mut self.b, f64::NAN), self.alike);
        if self.shares.is_none() {
            return bunches.push(Bunch { b, count, a, is_interpolated: false, leaves: 0.0 });
        }
        self.add(b, [count, a], &NODES);
        let [low, high] = [0, 1].map(|next| f64::from_bits((panel(b) + next) << PANEL_SHIFT));
        let bunch = |(node, [count, a]): (&[f64; 2], [f64; 2])| Bunch {
            b: low + (high - low) * node[0],
            count,
            a,
            is_interpolated: true,
            leaves: 0.0,
        };
        bunches.extend(NODES.iter().zip(self.shares.unwrap_or_default()).map(bunch));
    }
}

/// Adds the bunches of the panels that are crowded, and tells each leaf its own, or [`ALONE`].
fn gather_crowds(leaves: &mut [Leaf], bunches: &mut Vec<Bunch>) {
    let of_run = |leaves: &[Leaf]| {
        let (mut panels, nodes) = (FxHashMap::<u64, Panel>::default(), &*NODES);
        for &Leaf { a, b, .. } in leaves {
            let panel = panels.entry(panel(b)).or_insert(Panel {
                leaves: 0,
                b,
                alike: [0.0; 2],
                shares: None,
            });
            panel.leaves += 1;
            panel.add(b, [1.0, a], nodes);
        }
        panels
    };
    let mut all = std::collections::BTreeMap::<u64, Panel>::new();
    for (at, panel) in leaves.par_chunks(RUN).map(of_run).collect::<Vec<_>>().into_iter().flatten()
    {
        all.entry(at).and_modify(|known| known.merge(&panel)).or_insert(panel);
    }
    let mut firsts = FxHashMap::default();
    for (at, panel) in all.into_iter().filter(|(_, panel)| panel.leaves > CROWD) {
        firsts.insert(at, bunches.len() as u32);
        panel.add_bunches(bunches);
    }
    leaves
        .par_iter_mut()
        .with_min_len(RUN)
        .for_each(|leaf| leaf.bunch = firsts.get(&panel(leaf.b)).copied().unwrap_or(ALONE));
}

/// Adds the bunches of one parent's leaves, which may change their order.
pub(crate) fn gather(leaves: &mut [Leaf], bunches: &mut Vec<Bunch>) {
    let mut alone = leaves.len();
    if leaves.len() > CROWD {
        gather_crowds(leaves, bunches);
        alone = 0;
        for at in 0..leaves.len() {
            if leaves[at].bunch == ALONE {
                leaves.swap(alone, at);
                alone += 1;
            }
        }
    }
    leaves[..alone].sort_by(|a, b| a.b.total_cmp(&b.b));
    for alike in leaves[..alone].chunk_by_mut(|a, b| a.b == b.b) {
        alike.iter_mut().for_each(|leaf| leaf.bunch = bunches.len() as u32);
        let a = crate::numbers::total(alike.iter().map(|leaf| leaf.a));
        bunches.push(Bunch {
            b: alike[0].b,
            count: alike.len() as f64,
            a,
            is_interpolated: false,
            leaves: 0.0,
        });
    }
}
