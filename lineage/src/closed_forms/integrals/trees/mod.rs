//! The mean of A·e^(-sB) over a forest of players, and its derivatives.
//!
//! Given that a node's player is present, let y be the mean of e^(-sB) over the rows below it, and S
//! the mean of their A when each set counts by that factor. To its parent the node brings the factor
//! z = 1 - t + t·y, and the amount p·S with p = t·y/z. The mean is y·S at the root.
//!
//! A *twig* is a node whose children are all leaves with the same b, as an order is with its items in an average. The
//! twigs of one parent that have as many leaves share their y, and so are one bunch, like leaves.
//!
//! Trees are taken in *groves* that fit the cache, each through all points: once for the root's y
//! and S, and once more, with a sweep back, for the derivatives.
//!
//! ```text
//! c with the leaves o and p, each with b = 1   →   below c,  y = (1 - t + t·e^(-s))²;   at the root,  1 - t + t·y
//! ```

mod factors;
mod sweeps;

use rayon::prelude::*;
use rustc_hash::FxHashMap;

use self::factors::{Mean, NEGLIGIBLE};
use self::sweeps::{Sweep, backward, forward};
use super::leaves::{self, Bunch, Gains, Leaf};
use super::paths::{NONE, Paths};
use super::points::{self, Extent, Points};
use crate::circuit::field::{Block, LANES, lanes};
use crate::formula::Lists;
use crate::numbers::Shares;
use crate::{Options, Result};

/// A grove takes trees until it has this many inner nodes and bunches.
const GROVE: usize = 8192;

type Lanes = Block<LANES>;
/// The length of what [`lanes`] gives.
const N: usize = LANES;

pub(crate) struct Forest {
    groves: Vec<Grove>,
    fixed: [f64; 2],
}

/// Its first node stands for the root.
#[derive(Default)]
struct Grove {
    /// Whether its rows are present when their players are not.
    falls: bool,
    nodes: Vec<Inner>,
    bunches: Vec<Bunch>,
    /// For each bunch, its place among the distinct triples of b, count and leaves.
    kinds: Vec<u32>,
    distinct: Vec<[f64; 3]>,
    leaves: Vec<Leaf>,
    twigs: Vec<Twig>,
    /// The players of the twigs' leaves, each with its a, twig after twig.
    twig_leaves: Vec<(u32, f64)>,
}

struct Twig {
    player: u32,
    bunch: u32,
    /// The sum over its leaves.
    a: f64,
}

struct Inner {
    player: u32,
    parent: u32,
    /// What its own row adds, if it has one.
    gains: [f64; 2],
    /// Where its bunches end.
    end: u32,
    /// Whether any is interpolated. Their counts may be negative, so logarithms are added up first.
    is_crowded: bool,
}

/// The values in a ratio whose rows are `paths`, from what each adds to A and B and what is always in those.
/// `any` is the weight of the lineage "B is not 0".
pub(crate) fn values(
    paths: Paths,
    amounts: &[[f64; 2]],
    fixed: [f64; 2],
    any: f64,
    options: &Options,
) -> Result<Shares<f64>> {
    let mut extent = Extent::of_rows(amounts, fixed, paths.players.len());
    let forest = Forest::new(paths, amounts, fixed, &mut extent);
    forest.values(&points::all(&extent, options.measure), any, options)
}

impl Forest {
    /// Also narrows `extent` to what the forest allows.
    fn new(paths: Paths, amounts: &[[f64; 2]], fixed: [f64; 2], extent: &mut Extent) -> Self {
        let Paths { players, parents, rows, depth } = paths;
        let (mut of_players, mut trees) = (vec![[0.0; 2]; players.len()], vec![0.0; players.len()]);
        extent.by_size = [fixed[1]].into_iter().chain(vec![0.0; depth]).collect();
        for (path, amount) in rows.iter().zip(amounts) {
            let last = &mut of_players[path[path.len() - 1] as usize];
            *last = [last[0] + amount[0], last[1] + amount[1]];
            trees[path[0] as usize] += amount[1];
            extent.by_size[path.len()] += amount[1];
        }
        (extent.is_deep, extent.may_fall) = (depth > 3, false);
        extent.largest_tree = trees.into_iter().fold(0.0, f64::max);
        drop(rows);
        let root = players.len();
        let parent = |&node: &u32| if node == NONE { root } else { node as usize };
        let children = Lists::grouped(root + 1, parents.iter().map(parent).zip(0u32..));

        // For a twig, the b of its leaves and their number.
        let shape = |node: usize| {
            let b = of_players[*children[node].first()? as usize][1];
            let is_leaf = |&child: &u32| {
                children[child as usize].is_empty() && of_players[child as usize][1] == b
            };
            (of_players[node] == [0.0; 2] && children[node].iter().all(is_leaf))
                .then_some((b.to_bits(), children[node].len()))
        };
        let mut twigs = Vec::new();
        let mut plant = |grove: &mut Grove, top: usize| {
            let mut pending = vec![(top, 0)];
            while let Some((node, parent)) = pending.pop() {
                let (start, place) = (grove.leaves.len(), grove.nodes.len() as u32);
                for child in children[node].iter().map(|&child| child as usize) {
                    if children[child].is_empty() {
                        grove.leaves.push(Leaf::new(players[child], of_players[child]));
                    } else if let Some(shape) = shape(child) {
                        twigs.push((shape, child));
                    } else if node != root {
                        pending.push((child, place));
                    }
                }
                let first = grove.bunches.len();
                leaves::gather(&mut grove.leaves[start..], &mut grove.bunches);
                let is_crowded = grove.bunches[first..].iter().any(|bunch| bunch.is_interpolated);
                twigs.sort_unstable();
                for alike in twigs.chunk_by(|a, b| a.0 == b.0) {
                    let (((b, leaves), _), first_twig) = (alike[0], grove.twigs.len());
                    for &(_, twig) in alike {
                        let leaves = children[twig]
                            .iter()
                            .map(|&leaf| (players[leaf as usize], of_players[leaf as usize][0]));
                        grove.twig_leaves.extend(leaves.clone());
                        grove.twigs.push(Twig {
                            player: players[twig],
                            bunch: grove.bunches.len() as u32,
                            a: leaves.map(|leaf| leaf.1).sum(),
                        });
                    }
                    let a =
                        crate::numbers::total(grove.twigs[first_twig..].iter().map(|twig| twig.a));
                    grove.bunches.push(Bunch {
                        b: f64::from_bits(b),
                        count: alike.len() as f64,
                        a,
                        is_interpolated: false,
                        leaves: leaves as f64,
                    });
                }
                twigs.clear();
                let (player, gains) =
                    if node == root { (NONE, [0.0; 2]) } else { (players[node], of_players[node]) };
                grove.nodes.push(Inner {
                    player,
                    parent,
                    gains,
                    end: grove.bunches.len() as u32,
                    is_crowded,
                });
            }
        };
        let mut groves = vec![Grove::default()];
        plant(&mut groves[0], root);
        for top in children[root]
            .iter()
            .map(|&top| top as usize)
            .filter(|&top| !children[top].is_empty() && shape(top).is_none())
        {
            if groves.last().is_some_and(|last| last.nodes.len() + last.bunches.len() > GROVE) {
                let root =
                    Inner { player: NONE, parent: 0, gains: [0.0; 2], end: 0, is_crowded: false };
                groves.push(Grove { nodes: vec![root], ..Grove::default() });
            }
            groves.last_mut().into_iter().for_each(|last| plant(last, top));
        }
        groves.par_iter_mut().for_each(Grove::sort_bunches);
        let is_thin = |&halvings: &u32| {
            let t = 0.5f64.powi(halvings as i32);
            let all: Vec<[f64; 2]> = groves.par_iter().map(|grove| grove.rows_at(t)).collect();
            all.iter().map(|bounds| bounds[0]).sum::<f64>() <= 1.0
                && all.iter().all(|bounds| bounds[1] <= 1.0)
        };
        extent.halvings = (0..extent.halvings)
            .collect::<Vec<_>>()
            .partition_point(|halvings| !is_thin(halvings)) as u32;
        Self { groves, fixed }
    }

    /// Of leaves that are present with their players, and of leaves that are without.
    pub fn flat(leaves: [Vec<Leaf>; 2], fixed: [f64; 2]) -> Self {
        let grove = |(mut leaves, falls): (Vec<Leaf>, bool)| {
            let mut bunches = Vec::new();
            leaves::gather(&mut leaves, &mut bunches);
            let end = bunches.len() as u32;
            let root = Inner { player: NONE, parent: 0, gains: [0.0; 2], end, is_crowded: true };
            let mut grove = Grove { falls, nodes: vec![root], bunches, leaves, ..Grove::default() };
            grove.sort_bunches();
            grove
        };
        Self { groves: leaves.into_iter().zip([false, true]).map(grove).collect(), fixed }
    }

    /// `any` is the weight of the lineage "B is not 0".
    pub fn values(&self, points: &[Points], any: f64, options: &Options) -> Result<Shares<f64>> {
        let at_root = |grove: &Grove| {
            let forward = |sweep: &mut Sweep, points| {
                options.check_interrupt().map(|()| forward(grove, points, sweep))
            };
            points
                .par_iter()
                .with_min_len(grove.points_at_once(points))
                .map_init(Sweep::default, forward)
                .collect()
        };
        let [a, b] = self.fixed;
        let mut roots: Vec<Mean> = points
            .iter()
            .map(|point| Mean::of_logarithm(point.rates.map(|s| -s * b), [a; LANES]))
            .collect();
        for wave in self.groves.chunks(64) {
            for means in wave.par_iter().map(at_root).collect::<Result<Vec<Vec<Mean>>>>()? {
                for (root, mean) in roots.iter_mut().zip(means) {
                    root.kept = lanes!(|at| Some(root.kept[at] * mean.kept[at])
                        .filter(|&kept| kept > NEGLIGIBLE)
                        .unwrap_or(0.0));
                    root.amount = lanes!(|at| root.amount[at] + mean.amount[at]);
                }
            }
        }
        let swept = |grove: &Grove, points: &[Points], roots: &[Mean]| -> Result<Sweep> {
            let mut sweep = Sweep {
                of_nodes: vec![0.0; grove.nodes.len()],
                of_bunches: vec![Gains::default(); grove.bunches.len()],
                ..Sweep::default()
            };
            for (point, root) in points.iter().zip(roots).filter(|pair| pair.1.kept != [0.0; LANES])
            {
                options.check_interrupt()?;
                forward(grove, point, &mut sweep);
                let by_amount = lanes!(|at| root.kept[at] * point.weights[at]);
                let by_factor =
                    lanes!(|at| by_amount[at] * root.amount[at]
                        + root.kept[at] * any * point.of_any[at]);
                backward(grove, grove.presence(point), [by_amount, by_factor], &mut sweep);
            }
            Ok(sweep)
        };
        let values = |grove: &Grove| {
            let at_once = grove.points_at_once(points);
            let runs = points.par_chunks(at_once).zip(roots.par_chunks(at_once));
            let mut sweeps: Vec<Sweep> =
                runs.map(|(points, roots)| swept(grove, points, roots)).collect::<Result<_>>()?;
            let mut sweep = sweeps.swap_remove(0);
            for more in sweeps {
                let sums = sweep.of_nodes.iter_mut().chain(sweep.of_bunches.as_flattened_mut());
                sums.zip(more.of_nodes.iter().chain(more.of_bunches.as_flattened()))
                    .for_each(|(sum, more)| *sum += more);
            }
            let inner = grove.nodes.iter().map(|node| node.player).zip(sweep.of_nodes).skip(1);
            let mut values: Shares<f64> = inner.collect();
            values.par_extend(
                grove
                    .leaves
                    .par_iter()
                    .with_min_len(GROVE)
                    .map(|leaf| (leaf.player, leaf.value(&grove.bunches, &sweep.of_bunches))),
            );
            let mut twig_leaves = grove.twig_leaves.iter();
            for &Twig { player, bunch, a } in &grove.twigs {
                let (gains, leaves) = (
                    sweep.of_bunches[bunch as usize],
                    grove.bunches[bunch as usize].leaves as usize,
                );
                values.push((player, gains[0] + gains[1] * a));
                values.extend(
                    twig_leaves.by_ref().take(leaves).map(|&(leaf, of_leaf)| {
                        (leaf, gains[2] + gains[3] * of_leaf + gains[4] * a)
                    }),
                );
            }
            values.iter_mut().filter(|_| grove.falls).for_each(|value| value.1 = -value.1);
            Ok(values)
        };
        let mut values = self.groves.par_iter().map(values).collect::<Result<Vec<_>>>()?;
        values.retain(|values| !values.is_empty());
        Ok(if values.len() == 1 { values.swap_remove(0) } else { values.concat() })
    }
}

impl Grove {
    #[inline(always)]
    fn presence(&self, points: &Points) -> f64 {
        if self.falls { 1.0 - points.present } else { points.present }
    }

    /// How many points one thread takes. A grove of many leaves and no trees is alone, so it shares its points out.
    fn points_at_once(&self, points: &[Points]) -> usize {
        if self.nodes.len() == 1 && self.distinct.len() > 64 {
            points.len().div_ceil(16)
        } else {
            points.len()
        }
    }

    fn sort_bunches(&mut self) {
        let mut known = FxHashMap::default();
        for triple in self.bunches.iter().map(|bunch| [bunch.b, bunch.count, bunch.leaves]) {
            self.kinds.push(*known.entry(triple.map(f64::to_bits)).or_insert_with(|| {
                self.distinct.push(triple);
                self.distinct.len() as u32 - 1
            }));
        }
    }

    #[inline(always)]
    fn bunches_of(&self, node: usize) -> std::ops::Range<usize> {
        node.checked_sub(1).map_or(0, |before| self.nodes[before].end as usize)
            ..self.nodes[node].end as usize
    }

    /// The mean number of rows that are present, and the most below any one player who is.
    fn rows_at(&self, t: f64) -> [f64; 2] {
        let mut rows = vec![0.0; self.nodes.len()];
        for (at, node) in self.nodes.iter().enumerate().rev() {
            rows[at] += t * self.bunches[self.bunches_of(at)]
                .iter()
                .map(|bunch| bunch.count * if bunch.leaves > 0.0 { t * bunch.leaves } else { 1.0 })
                .sum::<f64>();
            if at > 0 {
                rows[node.parent as usize] += t * (rows[at] + f64::from(node.gains != [0.0; 2]));
            }
        }
        let of_twigs = self.distinct.iter().map(|kind| t * kind[2]);
        [rows[0], rows[1..].iter().copied().chain(of_twigs).fold(0.0, f64::max)]
    }
}
