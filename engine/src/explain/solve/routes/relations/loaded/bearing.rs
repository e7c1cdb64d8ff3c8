//! The rows that bear on a game: all that its term is built from.

use rayon::prelude::*;
use rustc_hash::FxHashSet;

use super::Loaded;
use crate::columns::{MISSING, Values};
use crate::explain::players::NOBODY;

impl Loaded {
    /// The players of a key's game, ascending, each with the number of its rows.
    pub fn bearing(&self, code: u32) -> Vec<(u32, u32)> {
        let mut rows = Vec::new();
        self.gather(code, &mut FxHashSet::default(), &mut rows);
        rows.par_sort_unstable();
        rows.dedup();
        rows.chunk_by(|a, b| a.0 == b.0).map(|own| (own[0].0, own.len() as u32)).collect()
    }

    /// Adds each row's player, table and id.
    fn gather(
        &self,
        code: u32,
        seen: &mut FxHashSet<(*const Self, u32)>,
        rows: &mut Vec<(u32, u16, u64)>,
    ) {
        if code == MISSING || !seen.insert((self, code)) {
            return;
        }
        for &(branch, row) in self.rows.get(code) {
            let (branch, row) = (&self.branches[branch as usize], row as usize);
            for ((table, players), &at) in
                branch.players.iter().zip(&branch.row_ids).filter(|own| own.0.1[row] != NOBODY)
            {
                if let Values::Decimals(ids) = &branch.scope.columns[at] {
                    rows.push((players[row], *table as u16, ids.value(row) as u64));
                }
            }
            branch
                .scope
                .lookups
                .iter()
                .for_each(|own| own.other.gather(own.codes[row], seen, rows));
        }
    }
}
