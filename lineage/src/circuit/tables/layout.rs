//! A tree of tables as addresses in one array, and steps over them.

use super::slices::depth;
use super::tree::{Tree, union};
use super::{Scope, cells};
use crate::Node;
use crate::formula::{Dnf, Lists};

/// A DNF with its plan of elimination. Bit k of a cell's offset is the table's kth variable.
#[derive(Debug)]
pub(crate) struct Tables {
    clauses: Lists<Node>,
    /// What is done outside all loops, inside one, inside two and so on.
    pub(super) levels: Vec<Level>,
    pub(super) size: usize,
    /// The cell that ends up as P(no clause holds), for one turn of all loops.
    pub(super) result: usize,
    work: f64,
}

#[derive(Debug, Default)]
pub(super) struct Level {
    /// The cells that this level writes.
    pub start: usize,
    pub end: usize,
    /// The input that this level loops over, and the one cell of its odds.
    pub sliced: Option<(usize, usize)>,
    /// Other inputs, each with the first of its two cells.
    pub inputs: Vec<(usize, usize)>,
    pub clauses: Vec<Clause>,
    pub products: Vec<Product>,
}

/// A table of ones, with a zero where the clause holds.
#[derive(Debug)]
pub(super) struct Clause {
    pub start: usize,
    pub end: usize,
    pub zero: usize,
    /// The loops whose variables the clause has, and the values that it needs of them.
    pub loops: u64,
    pub needs: u64,
}

/// `out[o] = Σₛ a[o, s] · b[o, s]`, where o runs over the variables kept and s over those summed.
#[derive(Debug)]
pub(super) struct Product {
    pub factors: [usize; 2],
    pub start: usize,
    pub end: usize,
    /// A counter that goes up by one and ends in k zeros has flipped its bits 0 to k. Entry k is
    /// what that flips in the offsets into the two factors.
    pub kept: Vec<[usize; 2]>,
    pub summed: Vec<[usize; 2]>,
}

impl Tables {
    pub(super) fn new(dnf: &Dnf, tree: &Tree, sliced: &[u32]) -> Self {
        let unsliced =
            |scope: &Scope| scope.iter().copied().filter(|v| !sliced.contains(v)).collect();
        let scopes: Vec<Scope> = tree.tables.iter().map(|table| unsliced(&table.scope)).collect();
        let mut depths: Vec<usize> = tree.tables.iter().map(|t| depth(&t.scope, sliced)).collect();
        // A leaf is placed just before its first use, so that a sweep runs through memory in order.
        let mut schedule = Vec::new();
        for (index, factors) in tree.products() {
            depths[index] = depths[factors[0]].max(depths[factors[1]]);
            schedule.extend(factors.into_iter().filter(|&f| tree.tables[f].factors.is_none()));
            schedule.push(index);
        }
        schedule.sort_by_key(|&index| depths[index]);

        let mut levels: Vec<Level> = (0..=sliced.len()).map(|_| Level::default()).collect();
        let (mut starts, mut size, mut work) = (vec![0; scopes.len()], 0, 0.0);
        for index in schedule {
            let (scope, level) = (&scopes[index], &mut levels[depths[index]]);
            let (start, end) = (size, size + (1 << scope.len()));
            if level.end == 0 {
                level.start = start;
            }
            (starts[index], size, level.end) = (start, end, end);
            if let Some(pair) = tree.tables[index].factors {
                let factors = pair.map(|factor| &scopes[factor]);
                let mut summed = union(factors[0], factors[1]);
                work += cells(summed.len() + depths[index]);
                summed.retain(|variable| !scope.contains(variable));
                let (kept, summed) = (flips(scope, factors), flips(&summed, factors));
                let factors = pair.map(|factor| starts[factor]);
                level.products.push(Product { factors, start, end, kept, summed });
            } else if let Some(clause) = index.checked_sub(dnf.inputs.len()) {
                let mut table = Clause { start, end, zero: start, loops: 0, needs: 0 };
                for literal in &dnf.clauses[clause] {
                    let (variable, wanted) = (literal.index() as u32, !literal.is_negated());
                    table.zero += usize::from(wanted) * bit(scope, variable);
                    table.loops |= bit(sliced, variable) as u64;
                    table.needs |= u64::from(wanted) * bit(sliced, variable) as u64;
                }
                level.clauses.push(table);
            } else if scope.is_empty() {
                level.sliced = Some((index, start));
            } else {
                level.inputs.push((index, start));
            }
        }
        Self { clauses: dnf.clauses.clone(), levels, size, result: size - 1, work }
    }

    /// The multiplications of one forward sweep.
    pub fn work(&self) -> f64 {
        self.work
    }

    pub fn holds(&self, input: impl Fn(usize) -> bool) -> bool {
        self.clauses.iter().any(|clause| clause.iter().all(|l| input(l.index()) != l.is_negated()))
    }
}

fn bit(scope: &[u32], variable: u32) -> usize {
    scope.iter().position(|&v| v == variable).map_or(0, |at| 1 << at)
}

/// See [`Product::kept`]. The last entry is for the counter's overflow, and returns to zero.
fn flips(counter: &[u32], factors: [&Scope; 2]) -> Vec<[usize; 2]> {
    let mut flipped = [0, 0];
    let mut flips = Vec::with_capacity(counter.len() + 1);
    for &variable in counter {
        flipped = [0, 1].map(|side| flipped[side] | bit(factors[side], variable));
        flips.push(flipped);
    }
    flips.push(flipped);
    flips
}
