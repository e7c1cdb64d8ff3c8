//! Looping over a few variables instead of storing them.
//!
//! A *sliced* variable is fixed to 0 and then to 1, which halves every table that has it. Loops
//! nest, and a product is redone only in the loops whose variables occur beneath it. So a slice
//! costs little if its variable is in most of the large tables, and it bounds their memory.
//!
//! ```text
//! one table over a, b, c (8 cells)   →   for each value of a, a table over b, c (4 cells)
//! ```

use rustc_hash::FxHashMap;

use super::tree::{Tree, union};
use super::{Scope, cells};

/// Tables of this many cells in all stay in cache, with their adjoints and eight lanes.
const CACHED_CELLS: f64 = (1 << 16) as f64;
/// Past this many cells (256 MiB a thread), slicing goes on whatever it costs.
const MAX_CELLS: f64 = (1 << 21) as f64;
/// What a cell in main memory costs, against one in cache.
const MISS_COST: f64 = 3.0;
const CANDIDATES: usize = 24;
const MAX_SLICES: usize = 40;

/// The variables to loop over, outermost first.
pub(super) fn choose(tree: &Tree) -> Vec<u32> {
    let span = |[a, b]: [usize; 2]| union(&tree.tables[a].scope, &tree.tables[b].scope);
    let products = tree.products().into_iter().map(|(at, pair)| (at, pair, span(pair))).collect();
    let model = Model { tree, products };
    let mut sliced = Vec::new();
    let mut best = (model.cost(&sliced), 0);
    let mut current = best.0;
    while current.large > CACHED_CELLS && sliced.len() < MAX_SLICES {
        let trials = model
            .candidates(&sliced)
            .into_iter()
            .map(|variable| (model.cost(&[&sliced[..], &[variable]].concat()), variable));
        let merit = |cost: &Cost| cost.work * cost.large.sqrt();
        let Some((cost, variable)) = trials.min_by(|a, b| merit(&a.0).total_cmp(&merit(&b.0)))
        else {
            break;
        };
        sliced.push(variable);
        current = cost;
        if best.0.large > MAX_CELLS || cost.time() < best.0.time() {
            best = (cost, sliced.len());
        } else if cost.work > best.0.time() {
            break;
        }
    }
    sliced.truncate(best.1);
    sliced
}

#[derive(Clone, Copy)]
struct Cost {
    /// Multiplications, over all loops.
    work: f64,
    /// Cells held by tables that slicing could still shrink to some purpose.
    large: f64,
}

impl Cost {
    fn time(self) -> f64 {
        let missing = ((self.large / CACHED_CELLS).log2() / 3.0).clamp(0.0, 1.0);
        self.work * (1.0 + (MISS_COST - 1.0) * missing)
    }
}

struct Model<'a> {
    tree: &'a Tree,
    products: Vec<(usize, [usize; 2], Scope)>,
}

impl Model<'_> {
    fn cost(&self, sliced: &[u32]) -> Cost {
        let mut depths: Vec<usize> =
            self.tree.tables.iter().map(|t| depth(&t.scope, sliced)).collect();
        let mut cost = Cost { work: 0.0, large: 0.0 };
        for (at, [a, b], span) in &self.products {
            depths[*at] = depths[*a].max(depths[*b]);
            cost.work += cells(depths[*at]) * (cells(kept(span, sliced)) + 8.0);
        }
        let sizes = self.tree.tables.iter().map(|table| cells(kept(&table.scope, sliced)));
        cost.large = sizes.filter(|&size| size > 64.0).sum();
        cost
    }

    /// The variables that the most cells depend on.
    fn candidates(&self, sliced: &[u32]) -> Vec<u32> {
        let mut weights: FxHashMap<u32, f64> = FxHashMap::default();
        for table in self.tree.tables.iter().filter(|table| table.scope.len() > 6) {
            let size = cells(kept(&table.scope, sliced));
            for variable in table.scope.iter().filter(|v| !sliced.contains(v)) {
                *weights.entry(*variable).or_default() += size;
            }
        }
        let mut ranked: Vec<(u32, f64)> = weights.into_iter().collect();
        ranked.sort_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)));
        ranked.iter().take(CANDIDATES).map(|&(variable, _)| variable).collect()
    }
}

fn kept(scope: &[u32], sliced: &[u32]) -> usize {
    scope.iter().filter(|v| !sliced.contains(v)).count()
}

/// How many loops enclose the work on a table over these variables.
pub(super) fn depth(scope: &[u32], sliced: &[u32]) -> usize {
    sliced.iter().rposition(|v| scope.contains(v)).map_or(0, |at| at + 1)
}
