//! A *hub* is a condition that many rows of a sum share, as the rows of a join share a row of a small table.
//! Taken out of them, it can change without a look at any of those rows.
//!
//! ```text
//! 6 if h & a,  4 if h & b,  …      →      (6 if a,  4 if b,  …)  if h
//! ```

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::Node;

/// A hub of fewer rows saves less than its own cells cost.
pub(super) const MIN_ROWS: usize = 32;

/// The conditions that a row needs, ascending.
pub(super) type Needs = SmallVec<[Node; 8]>;

/// Rows, by their places in a list, under the hubs that they share.
pub(super) struct Factored {
    /// Those under no further hub, with what else they need.
    pub rows: Vec<(Needs, usize)>,
    pub hubs: Vec<(Node, Factored)>,
}

impl Factored {
    /// Each row goes under that of its conditions which most rows have.
    pub fn new(rows: Vec<(Needs, usize)>) -> Self {
        let mut counts = FxHashMap::<Node, usize>::default();
        rows.iter()
            .flat_map(|(needs, _)| needs)
            .for_each(|&need| *counts.entry(need).or_default() += 1);
        let (mut by_hub, mut plain) = (BTreeMap::<Node, Vec<_>>::new(), Vec::new());
        for row in rows {
            match row.0.iter().copied().max_by_key(|need| counts[need]) {
                Some(hub) if counts[&hub] >= MIN_ROWS => by_hub.entry(hub).or_default().push(row),
                _ => plain.push(row),
            }
        }
        let mut hubs = Vec::new();
        for (hub, mut rows) in by_hub {
            if rows.len() < MIN_ROWS {
                plain.append(&mut rows);
            } else {
                rows.iter_mut().for_each(|(needs, _)| needs.retain(|need| *need != hub));
                hubs.push((hub, crate::formula::deeper(|| Self::new(rows))));
            }
        }
        Self { rows: plain, hubs }
    }
}
