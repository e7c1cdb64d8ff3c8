//! The maximum over the rows of a hierarchical join, in time linear in the rows.
//!
//! The maximum is a weighted sum of the lineages "one of the j largest rows is present". If the rows
//! are paths from the root of a tree of players, each lineage is read-once, and differs from the
//! one before along one path. So a forward sweep switches the rows on one by one, and a backward
//! sweep over the same steps gives the derivatives of the whole sum.
//!
//! ```text
//! MAX(9 if c & o, 5 if c & p, 4 if d & q)   →   c ─ o (9)     d ─ q (4)
//!                                                 └ p (5)
//! ```

use rayon::prelude::*;

use super::max::Stairs;
use super::{ClosedForm, Shares, Splitter, Weighted};
use crate::closed_forms::integrals::paths::Paths;
use crate::formula::Lists;
use crate::kernel::gauss;
use crate::numbers::total;
use crate::terms::Games;
use crate::{Error, Measure, Method, Options, Result};

/// A maximum with fewer steps than this is as quickly solved step by step, unless the method is forced.
const MIN_STEPS: usize = 32;
/// Smaller probabilities count as zero.
const NEGLIGIBLE: f64 = 1e-40;

#[derive(Debug)]
struct Forest {
    /// The player at each node.
    players: Vec<u32>,
    /// Each row's nodes from the top down. The rows descend.
    paths: Lists<u32>,
    /// How far each row is above the next.
    steps: Vec<f64>,
    depth: usize,
}

/// Given that a node's player is present: the chances that no row through it is, and that one is.
#[derive(Clone, Copy)]
struct Chances {
    none: f64,
    some: f64,
}

/// The forest takes all steps but the last, which leads from the smallest row to 0.
pub(super) fn split(
    splitter: &mut Splitter,
    Weighted { term, gate, weight }: Weighted,
) -> Option<()> {
    let stairs = Stairs::of(splitter.games, term).filter(|_| !splitter.options.exact)?;
    let (count, games) = (stairs.rows.len(), &mut *splitter.games);
    let any = games.prefix(term, count);
    let least = if splitter.options.method.is_some() { 2 } else { MIN_STEPS };
    if stairs.steps().len() < least || !stairs.are_within(games, gate) {
        return None;
    }
    let Paths { players, rows: paths, depth, .. } =
        Paths::of(games, stairs.rows[..count - 1].iter().map(|row| row.0))?;
    let steps = (1..count).map(|step| stairs.height(step).to_f64()).collect();
    splitter.add_part(Forest { players, paths, steps, depth }, weight);
    splitter.add(stairs.rows[count - 1].1, any, weight);
    Some(())
}

impl ClosedForm for Forest {
    fn method(&self) -> Method {
        Method::Compile
    }

    fn doubles(&self, _: &Games, options: &Options) -> Result<Shares<f64>> {
        let mut panels = vec![vec![(0.5, 1.0)]];
        if options.measure == Measure::Shapley {
            // The panels halve until hardly any player is present.
            let (count, rule) = (
                self.players.len().max(1).ilog2() as i32 + 2,
                gauss::rule(if self.depth > 3 { 32 } else { 16 }),
            );
            let panel = |at: i32| {
                let (start, end) =
                    (if at < count { 0.5f64.powi(at + 1) } else { 0.0 }, 0.5f64.powi(at));
                rule.iter()
                    .map(|point| (start + (end - start) * point.at, (end - start) * point.weight))
                    .collect()
            };
            panels = (0..=count).map(panel).collect();
        }
        let integrate = |points: &Vec<(f64, f64)>| {
            let (mut sums, mut history) = (vec![0.0; self.players.len()], Vec::new());
            for &(t, weight) in points {
                options.check_interrupt()?;
                let rows = self.forward(t, &mut history);
                self.backward(t, weight, rows, &history, &mut sums);
            }
            Ok(sums)
        };
        let mut values = vec![0.0; self.players.len()];
        for wave in panels.chunks(8) {
            for sums in
                wave.par_iter().with_max_len(1).map(integrate).collect::<Result<Vec<_>>>()?
            {
                values.iter_mut().zip(sums).for_each(|(value, part)| *value += part);
            }
        }

        let (height, found) = (total(self.steps.iter().copied()), total(values.iter().copied()));
        if options.measure == Measure::Shapley && (found - height).abs() > 1e-10 * height {
            return Err(Error::Limit("the values of this maximum could not be integrated".into()));
        }
        Ok(self.players.iter().copied().zip(values).collect())
    }
}

impl Forest {
    /// Records, for each row that matters, the chances along its path from the bottom to the root.
    /// Returns the number of those rows.
    fn forward(&self, t: f64, history: &mut Vec<Chances>) -> usize {
        let root = self.players.len();
        let mut nodes = vec![Chances { none: 1.0, some: 0.0 }; root + 1];
        history.clear();
        for (row, path) in self.paths.iter().enumerate() {
            // The share of a node's `none` that this row takes away.
            let mut share = 1.0;
            for node in path.iter().rev().map(|&node| node as usize).chain([root]) {
                let Chances { none, some } = nodes[node];
                let lost = none * share;
                share = t * lost / (1.0 - t + t * none);
                let none = if none - lost < NEGLIGIBLE { 0.0 } else { none - lost };
                nodes[node] = Chances { none, some: some + lost };
                history.push(nodes[node]);
            }
            if nodes[root].none == 0.0 {
                return row + 1;
            }
        }
        self.paths.len()
    }

    fn backward(
        &self,
        t: f64,
        weight: f64,
        rows: usize,
        mut history: &[Chances],
        sums: &mut [f64],
    ) {
        // For each node: what its `none` is worth from the current row on, and what its parent's
        // was worth from the node's own next row on.
        let (mut worths, mut of_root) = (vec![(0.0, 0.0); sums.len()], 0.0);
        for row in (0..rows).rev() {
            let path = &self.paths[row];
            let (before, steps) = history.split_at(history.len() - path.len() - 1);
            history = before;
            of_root += self.steps[row] * steps[path.len()].none;
            let mut above = of_root;
            for (&node, chances) in path.iter().zip(steps[..path.len()].iter().rev()) {
                let (worth, mark) = &mut worths[node as usize];
                let slope = (above - std::mem::replace(mark, above)) / (1.0 - t + t * chances.none);
                sums[node as usize] += weight * slope * chances.some;
                *worth += slope * t * chances.none;
                above = *worth;
            }
        }
    }
}
