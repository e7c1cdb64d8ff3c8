//! The rows that bear on a game: all that its term is built from.

use rayon::prelude::*;
use rustc_hash::FxHashSet;

use super::LoadedRelation;
use crate::columns::{MISSING, Values};
use crate::players::NOBODY;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct CountedRow {
    player: u32,
    table: u16,
    id: i64,
}

impl CountedRow {
    /// In place of an id, one of the planner's `GroupSums` may have the number of its rows, negated. The id of
    /// a row that leaves is far lower.
    fn is_many(&self) -> bool {
        (-i64::from(u32::MAX)..0).contains(&self.id)
    }
}

impl LoadedRelation {
    /// The players of a key's game, ascending, each with the number of its rows.
    pub fn row_counts(&self, code: u32) -> Vec<(u32, u32)> {
        let mut rows = Vec::new();
        self.gather(code, &mut FxHashSet::default(), &mut rows);
        rows.par_sort_unstable();
        rows.dedup_by(|a, b| a == b && !a.is_many());
        let count = |of_player: &[CountedRow]| {
            of_player.iter().map(|row| if row.is_many() { -row.id as u32 } else { 1 }).sum()
        };
        rows.chunk_by(|a, b| a.player == b.player)
            .map(|of_player| (of_player[0].player, count(of_player)))
            .collect()
    }

    fn gather(
        &self,
        code: u32,
        seen: &mut FxHashSet<(*const Self, u32)>,
        rows: &mut Vec<CountedRow>,
    ) {
        if code == MISSING || !seen.insert((self, code)) {
            return;
        }
        for &(branch, row) in self.rows.get(code) {
            let (branch, row) = (&self.branches[branch as usize], row as usize);
            for ((table, players), &at) in
                branch.players.iter().zip(&branch.row_ids).filter(|entry| entry.0.1[row] != NOBODY)
            {
                if let Values::Decimals(ids) = &branch.scope.columns[at] {
                    rows.push(CountedRow {
                        player: players[row],
                        table: *table as u16,
                        id: ids.value(row) as i64,
                    });
                }
            }
            branch
                .scope
                .lookups
                .iter()
                .for_each(|lookup| lookup.other.gather(lookup.codes[row], seen, rows));
        }
    }
}
