//! The probability of a DNF by variable elimination over dense tables.
//!
//! P(no clause holds) is a sum over all assignments of a product of small tables: one for each
//! variable (its odds) and one for each clause (0 where the clause holds, else 1). Multiplying the
//! tables two at a time, and summing a variable out once no other table has it, takes time
//! exponential only in the width of the order. The same steps backward give every derivative.
//!
//! [`order`] finds an elimination order, [`tree`] turns it into pairwise products and improves
//! them, [`slices`] picks variables to loop over so that the tables stay in cache, [`layout`] fixes
//! the addresses, and [`run`] does the arithmetic.
//!
//! ```text
//! (a & b) | (b & c),  each with the chance 1/2
//!
//! sum a out     a table over b:  1 without b,  1/2 with b
//! sum c out     the same again
//! sum b out     1/2 × 1 × 1  +  1/2 × 1/2 × 1/2  =  5/8,   so the DNF holds with the chance 3/8
//! ```

mod layout;
mod order;
mod run;
mod slices;
mod tree;

pub(crate) use layout::Tables;
pub(crate) use order::elimination_order;
use rand::SeedableRng;
use rand_xoshiro::Xoshiro256PlusPlus;
pub(crate) use run::Scratch;
use tree::Tree;

use crate::formula::Dnf;
use crate::{Options, Result};

/// The variables of a table, in ascending order.
type Scope = smallvec::SmallVec<[u32; 12]>;

/// A search seldom shrinks a plan by more than this factor, so a larger one is given up at once.
const HOPELESS: f64 = 3e4;
/// A cell, over all points and both sweeps, takes about as long as this many moves of the search.
const MOVES_PER_CELL: f64 = 0.15;

/// Plans the tables for `dnf`, if they need at most `max_cells` cells.
pub(crate) fn plan(dnf: &Dnf, max_cells: f64, options: &Options) -> Result<Option<Tables>> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(0);
    let Some(order) = order::search(dnf, max_cells * HOPELESS, &mut random, options)? else {
        return Ok(None);
    };
    let mut best = Tree::eliminating(dnf, &order);
    // Search for as long as a fraction of what the best plan so far would take to run.
    let (mut spent, mut moves) = (0.0, 4000.0);
    while spent + moves < MOVES_PER_CELL * best.cells().min(max_cells) {
        let mut tree = best.clone();
        tree.anneal(moves as usize, &mut random, options)?;
        if tree.cells() < best.cells() {
            best = tree;
        }
        spent += moves;
        moves *= 2.0;
    }
    if best.cells() > max_cells {
        return Ok(None);
    }
    let sliced = slices::choose(&best);
    Ok(Some(Tables::new(dnf, &best, &sliced)).filter(|tables| tables.work() <= 4.0 * max_cells))
}

fn cells(variables: usize) -> f64 {
    f64::from_bits((1023 + variables.min(1000) as u64) << 52)
}
