//! The order in which tables are multiplied, as a binary tree.
//!
//! A product costs 2^n steps, where n is the number of variables in its two factors. The tree starts from an
//! elimination order, and is rearranged where that lowers the sum of those costs.
//!
//! ```text
//! (T(a, b) × T(b, c)) × T(c, d)     8 steps for the first product, after which a and b are summed out, then 4
//! (T(a, b) × T(c, d)) × T(b, c)     16 steps for the first product alone
//! ```

use rand::Rng;

use super::{Scope, cells};
use crate::formula::Dnf;
use crate::{Options, Result};

/// Tables over fewer variables than this are too cheap to be worth rearranging.
const WORTH_MOVING: usize = 4;

#[derive(Clone)]
pub(super) struct Factor {
    /// The variables of this subtree that also occur outside it.
    pub scope: Scope,
    /// The two factors, unless this is a leaf.
    pub factors: Option<[usize; 2]>,
    /// How many variables the two factors have between them.
    width: usize,
}

/// The leaves come first: one table for each variable, then one for each clause. The root is last.
#[derive(Clone)]
pub(super) struct Tree {
    pub tables: Vec<Factor>,
}

impl Tree {
    /// Bucket elimination: for each variable in turn, multiplies the tables that have it, the
    /// smallest first. `dnf` must be connected.
    pub fn eliminating(dnf: &Dnf, order: &[u32]) -> Self {
        let variables = (0..order.len() as u32).map(|v| Scope::from_slice(&[v]));
        let clauses = dnf.clauses.iter().map(|c| c.iter().map(|l| l.index() as u32).collect());
        let leaf = |scope| Factor { scope, factors: None, width: 0 };
        let mut tables: Vec<Factor> = variables.chain(clauses).map(leaf).collect();
        let mut rank = vec![0; order.len()];
        order.iter().enumerate().for_each(|(at, &v)| rank[v as usize] = at);
        let first = |scope: &Scope| scope.iter().map(|&v| rank[v as usize]).min();
        let (mut buckets, mut uses) = (vec![Vec::new(); order.len()], vec![0; order.len()]);
        for (index, table) in tables.iter().enumerate() {
            first(&table.scope).into_iter().for_each(|bucket| buckets[bucket].push(index));
            table.scope.iter().for_each(|&v| uses[v as usize] += 1);
        }
        for at in 0..buckets.len() {
            let mut bucket = std::mem::take(&mut buckets[at]);
            bucket.sort_by_key(|&index| (tables[index].scope.len(), tables[index].scope.clone()));
            let product = bucket.into_iter().reduce(|a, b| {
                let mut scope = union(&tables[a].scope, &tables[b].scope);
                let width = scope.len();
                let both = tables[a].scope.iter().filter(|v| tables[b].scope.contains(v));
                both.for_each(|&v| uses[v as usize] -= 1);
                scope.retain(|v| uses[*v as usize] > 1);
                tables.push(Factor { scope, factors: Some([a, b]), width });
                tables.len() - 1
            });
            if let Some((index, bucket)) = product.and_then(|p| Some((p, first(&tables[p].scope)?)))
            {
                buckets[bucket].push(index);
            }
        }
        Self { tables }
    }

    /// The multiplications of one forward sweep.
    pub fn cells(&self) -> f64 {
        self.tables.iter().filter(|t| t.factors.is_some()).map(|t| cells(t.width)).sum()
    }

    /// The products, each after its factors.
    pub fn products(&self) -> Vec<(usize, [usize; 2])> {
        let (mut stack, mut products) = (vec![self.tables.len() - 1], Vec::new());
        while let Some(index) = stack.pop() {
            if let Some(factors) = self.tables[index].factors {
                products.push((index, factors));
                stack.extend(factors);
            }
        }
        products.reverse();
        products
    }

    /// Simulated annealing over rotations, `(a b) c` to `(a c) b`. A rotation changes two products
    /// and nothing else, so it is cheap to judge.
    pub fn anneal(&mut self, moves: usize, random: &mut impl Rng, options: &Options) -> Result<()> {
        let movable: Vec<usize> =
            (0..self.tables.len()).filter(|&t| self.tables[t].width >= WORTH_MOVING).collect();
        let sweeps = moves / movable.len().max(1);
        for sweep in 0..sweeps {
            options.check_interrupt()?;
            let coldness = 2.0 + 13.0 * sweep as f64 / sweeps as f64;
            for &top in &movable {
                self.try_rotation(top, coldness, random.next_u64());
            }
        }
        Ok(())
    }

    fn try_rotation(&mut self, top: usize, coldness: f64, dice: u64) {
        let Some(pair) = self.tables[top].factors else { return };
        let side =
            (dice & 1) as usize ^ usize::from(self.tables[pair[(dice & 1) as usize]].width == 0);
        let (middle, c) = (pair[side], pair[1 - side]);
        let Some(pair) = self.tables[middle].factors else { return };
        let (a, b) = (pair[(dice >> 1 & 1) as usize], pair[(!dice >> 1 & 1) as usize]);
        let scope_of = |index: usize| &self.tables[index].scope[..];
        let (mut scope, needed) =
            (union(scope_of(a), scope_of(c)), union(scope_of(b), scope_of(top)));
        // What the top product spans is what it passes on, plus what it sums out: all in b.
        let (middle_width, top_width) = (scope.len(), needed.len());
        let before = cells(self.tables[middle].width) + cells(self.tables[top].width);
        let growth = (cells(middle_width) + cells(top_width)) / before;
        if growth > 1.0 && (dice >> 11) as f64 / cells(53) >= (-coldness * growth.log2()).exp() {
            return;
        }
        scope.retain(|v| needed.binary_search(v).is_ok());
        self.tables[middle] = Factor { scope, factors: Some([a, c]), width: middle_width };
        self.tables[top].factors = Some([middle, b]);
        self.tables[top].width = top_width;
    }
}

pub(super) fn union(a: &[u32], b: &[u32]) -> Scope {
    let (mut all, mut i, mut j) = (Scope::new(), 0, 0);
    while i < a.len() && j < b.len() {
        let least = a[i].min(b[j]);
        all.push(least);
        i += usize::from(a[i] == least);
        j += usize::from(b[j] == least);
    }
    all.extend_from_slice(&a[i..]);
    all.extend_from_slice(&b[j..]);
    all
}
