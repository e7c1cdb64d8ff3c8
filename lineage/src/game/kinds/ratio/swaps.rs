//! A ratio in which each player takes some rows away and brings others, as in a change to one table.
//!
//! The smaller of a player's two parts of B is always there. What is left is a leaf that is present
//! with the player, or one that is present without it.
//!
//! ```text
//! b = 5 without x, 7 with x    →   5 always, 2 with x
//! b = 4 without y, 1 with y    →   1 always, 3 without y
//! ```

use super::Ratio;
use super::leaves::Leaf;
use super::points::{self, Extent};
use super::trees::Forest;
use crate::game::kinds::Shares;
use crate::game::{Games, total};
use crate::{Node, Options, Result};

/// So many of the largest leaves may all be missing, though each is likely to be there.
const UNLUCKY: f64 = 40.0;

pub(super) struct Swaps {
    /// Those that are present with their players, and those that are without.
    leaves: [Vec<Leaf>; 2],
    fixed: [f64; 2],
}

impl Swaps {
    pub fn of(games: &Games, ratio: &Ratio) -> Option<Self> {
        (ratio.gate == Node::TRUE).then_some(())?;
        let (mut leaves, mut always) = ([Vec::new(), Vec::new()], vec![ratio.fixed]);
        let mut rows: Vec<_> = ratio.conditions.iter().zip(&ratio.amounts).collect();
        rows.sort_by_key(|row| *row.0);
        for own in rows.chunk_by(|a, b| a.0.positive() == b.0.positive()) {
            let mut sides = [[0.0; 2]; 2];
            for &(condition, [a, b]) in own {
                let side = &mut sides[usize::from(condition.is_negated())];
                *side = [side[0] + a, side[1] + b];
            }
            let larger = usize::from(sides[1][1] > sides[0][1]);
            let (more, less) = (sides[larger], sides[1 - larger]);
            always.push(less);
            let player = games.player(own[0].0.positive())?;
            leaves[larger].push(Leaf::new(player, [more[0] - less[0], more[1] - less[1]]));
        }
        Some(Self { leaves, fixed: [0, 1].map(|side| total(always.iter().map(|own| own[side]))) })
    }

    /// The values, and what they should sum to. `any` is the weight of the lineage "B is not 0".
    pub fn values(self, any: f64, options: &Options) -> Result<(Shares<f64>, f64)> {
        let Self { leaves, fixed } = self;
        let all = || leaves.iter().flatten();
        let [after, before] = leaves.each_ref().map(|own| {
            [
                fixed[0] + total(own.iter().map(|own| own.a)),
                fixed[1] + total(own.iter().map(|own| own.b)),
            ]
        });
        let (players, most) = (all().count(), after[1] + before[1] - fixed[1]);
        let largest = all().map(|own| own.b).fold(0.0, f64::max);
        let smallest = all().map(|own| own.b).filter(|&own| own > 0.0).fold(most, f64::min);
        // Near its ends the integrand only bends as far as B can get near 0.
        let sure = (before[1].min(after[1]) - UNLUCKY * largest).max(fixed[1]);
        let extent = Extent {
            players,
            least: if fixed[1] > 0.0 { fixed[1] } else { smallest },
            total: most,
            by_size: vec![before[1], after[1] - before[1]],
            largest_tree: largest,
            halvings: (players.max(1).ilog2() + 1).min(((most / sure).log2() + 2.0) as u32),
            is_deep: true,
            may_fall: true,
            has_gaps: fixed[1] == 0.0
                && (fixed[0] != 0.0 || all().any(|own| own.a != 0.0 && own.b == 0.0)),
        };
        let points = points::all(&extent, options.measure);
        let worth = |[a, b]: [f64; 2]| if b > 0.0 { a / b + any } else { 0.0 };
        Ok((
            Forest::flat(leaves, fixed).values(&points, any, options)?,
            worth(after) - worth(before),
        ))
    }
}
