//! Elimination orders of the graph that joins variables which share a clause.
//!
//! Eliminating a variable links all its neighbours, and needs a table of 2^neighbours cells. The *width* of an order
//! is the most neighbours that a variable has when its turn comes. *Min-fill* takes next the variable that adds the
//! fewest new links.
//!
//! ```text
//! a ─ b ─ c        a, b, c has the width 1        b, a, c has the width 2
//! ```

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rand::Rng;
use rustc_hash::FxHashSet;

use super::cells;
use crate::formula::Dnf;
use crate::{Options, Result};

/// No table is ever planned over more variables than this.
const MAX_WIDTH: usize = 56;
/// Min-fill runs on a bit matrix of at most this many variables; min-degree gets a graph there.
const DENSE_LIMIT: usize = 3000;
const MAX_ATTEMPTS: u32 = 100;

/// A good order for branching, or `None` if the graph is very wide.
pub(crate) fn elimination_order(dnf: &Dnf) -> Option<Vec<u32>> {
    let (mut order, core) = peel(dnf, f64::INFINITY)?;
    order.extend(core.min_fill(f64::INFINITY, || 0)?.0);
    Some(order)
}

/// The best of some randomised min-fill orders, if one has at most `limit` cells.
pub(super) fn search(
    dnf: &Dnf,
    limit: f64,
    random: &mut impl Rng,
    options: &Options,
) -> Result<Option<Vec<u32>>> {
    let Some((mut order, core)) = peel(dnf, limit) else { return Ok(None) };
    let Some((mut best, mut cells)) = core.min_fill(limit, || 0) else { return Ok(None) };
    // An attempt takes about as long as running this many cells.
    let attempt = (core.names.len() * (core.names.len() + 400)) as f64 / 20.0;
    for attempts in 1..MAX_ATTEMPTS {
        if f64::from(attempts) * attempt >= cells / 20.0 {
            break;
        }
        options.check_interrupt()?;
        if let Some(better) = core.min_fill(cells, || random.random_range(0..12)) {
            (best, cells) = better;
        }
    }
    order.extend(best);
    Ok(Some(order))
}

/// Eliminates variables with at most two neighbours, which never harms, and then those with the
/// fewest until the rest fits a bit matrix.
fn peel(dnf: &Dnf, limit: f64) -> Option<(Vec<u32>, Core)> {
    let mut neighbours = vec![FxHashSet::<u32>::default(); dnf.inputs.len()];
    for clause in dnf.clauses.iter() {
        if clause.len() > MAX_WIDTH || cells(clause.len()) > limit {
            return None;
        }
        for a in clause {
            let others = clause.iter().filter(|b| *b != a).map(|b| b.index() as u32);
            neighbours[a.index()].extend(others);
        }
    }
    let mut queue: BinaryHeap<_> =
        neighbours.iter().zip(0u32..).map(|(set, v)| Reverse((set.len(), v))).collect();
    let (mut order, mut gone) = (Vec::new(), vec![false; neighbours.len()]);
    while let Some(Reverse((degree, variable))) = queue.pop() {
        let v = variable as usize;
        if gone[v] || degree != neighbours[v].len() {
            continue;
        }
        if degree > 2 && gone.len() - order.len() <= DENSE_LIMIT {
            break;
        }
        if degree >= MAX_WIDTH || cells(degree) > limit {
            return None;
        }
        gone[v] = true;
        order.push(variable);
        let around = std::mem::take(&mut neighbours[v]);
        for &other in &around {
            let set = &mut neighbours[other as usize];
            set.remove(&variable);
            set.extend(around.iter().filter(|&&third| third != other));
            queue.push(Reverse((set.len(), other)));
        }
    }
    let names: Vec<u32> = (0..gone.len() as u32).filter(|&v| !gone[v as usize]).collect();
    let words = names.len().div_ceil(64);
    let mut matrix = vec![0; names.len() * words];
    for (row, &name) in names.iter().enumerate() {
        for other in &neighbours[name as usize] {
            let column = names.partition_point(|name| name < other);
            matrix[row * words + column / 64] |= 1 << (column % 64);
        }
    }
    Some((order, Core { names, words, matrix }))
}

/// The variables that are left, and who neighbours whom.
#[derive(Clone)]
struct Core {
    names: Vec<u32>,
    words: usize,
    matrix: Vec<u64>,
}

impl Core {
    fn row(&self, v: usize) -> &[u64] {
        &self.matrix[v * self.words..][..self.words]
    }

    fn toggle(&mut self, a: usize, b: usize) {
        self.matrix[a * self.words + b / 64] ^= 1 << (b % 64);
        self.matrix[b * self.words + a / 64] ^= 1 << (a % 64);
    }

    /// The neighbours of `a` that do not neighbour `b`.
    fn only(&self, a: usize, b: usize) -> i64 {
        self.row(a).iter().zip(self.row(b)).map(|(a, b)| i64::from((a & !b).count_ones())).sum()
    }

    /// Always eliminates the variable whose neighbours lack the fewest edges among themselves, give
    /// or take `noise` quarters of an edge. Gives up past `limit` cells.
    fn min_fill(&self, limit: f64, mut noise: impl FnMut() -> i64) -> Option<(Vec<u32>, f64)> {
        let mut graph = self.clone();
        let lacking = |v| members(self.row(v).iter().copied()).map(move |u| self.only(v, u) - 1);
        let mut fill: Vec<_> = (0..self.names.len()).map(|v| lacking(v).sum::<i64>() / 2).collect();
        let mut left: Vec<(usize, i64)> = (0..fill.len()).map(|v| (v, noise())).collect();
        let (mut order, mut total) = (Vec::new(), 0.0);
        while let Some(at) = (0..left.len()).min_by_key(|&at| 4 * fill[left[at].0] + left[at].1) {
            let v = left.swap_remove(at).0;
            let around: Vec<usize> = members(graph.row(v).iter().copied()).collect();
            total += cells(around.len() + 1);
            if total >= limit || around.len() >= MAX_WIDTH {
                return None;
            }
            order.push(self.names[v]);
            for (next, &a) in around.iter().enumerate() {
                for &b in &around[..next] {
                    if graph.row(a)[b / 64] >> (b % 64) & 1 == 0 {
                        let common = graph.row(a).iter().zip(graph.row(b)).map(|(a, b)| a & b);
                        members(common).for_each(|third| fill[third] -= 1);
                        fill[a] += graph.only(a, b);
                        fill[b] += graph.only(b, a);
                        graph.toggle(a, b);
                    }
                }
            }
            for &a in &around {
                fill[a] -= graph.only(a, v) - 1;
            }
            around.iter().for_each(|&a| graph.toggle(a, v));
        }
        Some((order, total))
    }
}

fn members(words: impl Iterator<Item = u64>) -> impl Iterator<Item = usize> {
    words.enumerate().flat_map(|(at, word)| {
        let rests = std::iter::successors(Some(word), |rest| Some(rest & rest.wrapping_sub(1)));
        rests
            .take_while(|&rest| rest != 0)
            .map(move |rest| at * 64 + rest.trailing_zeros() as usize)
    })
}
