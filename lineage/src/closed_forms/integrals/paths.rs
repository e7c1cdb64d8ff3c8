//! Rows whose players form a forest, as those of a hierarchical join do.
//!
//! ```text
//! c & o,  c & p,  d & q   →   c ─ o     d ─ q
//!                              └ p
//! ```

use std::cmp::Reverse;

use rustc_hash::FxHashMap;

use crate::Node;
use crate::formula::Lists;
use crate::terms::Games;

/// The parent of a tree's top.
pub(crate) const NONE: u32 = u32::MAX;
/// A path of d players has features 1/d wide in log t, which the integrals resolve up to here.
const MAX_DEPTH: usize = 8;

#[derive(Debug)]
pub(crate) struct Paths {
    /// The player at each node, and its parent, which comes before it.
    pub players: Vec<u32>,
    pub parents: Vec<u32>,
    /// Each row's nodes, from the top down.
    pub rows: Lists<u32>,
    pub depth: usize,
}

impl Paths {
    /// None unless each row needs some players and no more, and of any two players the rows of one
    /// include the other's or none of them.
    pub fn of(games: &Games, conditions: impl ExactSizeIterator<Item = Node>) -> Option<Self> {
        let mut rows = Lists::with_capacity(conditions.len(), conditions.len());
        for condition in conditions {
            rows.push(games.team(condition).filter(|team| (1..=MAX_DEPTH).contains(&team.len()))?);
        }
        Self::of_teams(rows, games.players as usize)
    }

    /// The same for the players of each row, which are all below `count`.
    pub fn of_teams(mut rows: Lists<u32>, mut count: usize) -> Option<Self> {
        // Players are numbered anew if these are few of them.
        let mut names = Vec::new();
        if 8 * rows.items().len() < count {
            let mut numbers = FxHashMap::default();
            for player in rows.items_mut() {
                *player = *numbers.entry(*player).or_insert_with(|| {
                    names.push(*player);
                    names.len() as u32 - 1
                });
            }
            count = names.len();
        }
        // For each player, its number of rows and its node.
        let mut known = vec![(0u32, NONE); count];
        rows.items().iter().for_each(|&player| known[player as usize].0 += 1);
        let (mut players, mut parents) = (Vec::new(), Vec::new());
        for row in 0..rows.len() {
            let (path, mut parent) = (rows.list_mut(row), NONE);
            path.sort_unstable_by_key(|&player| (Reverse(known[player as usize].0), player));
            for player in path {
                let node = &mut known[*player as usize].1;
                if *node == NONE {
                    *node = players.len() as u32;
                    players.push(names.get(*player as usize).copied().unwrap_or(*player));
                    parents.push(parent);
                } else if parents[*node as usize] != parent {
                    return None;
                }
                (*player, parent) = (*node, *node);
            }
        }
        let depth = rows.iter().map(<[u32]>::len).max()?;
        Some(Self { players, parents, rows, depth })
    }
}
