//! A ratio in which each row has one player, who brings it or, in a change, takes it away.
//!
//! The smaller of a player's two parts of B is always there. What is left is a leaf that is present
//! with the player, or one that is present without it.
//!
//! ```text
//! b = 5 without x, 7 with x    →   5 always, 2 with x
//! b = 4 without y, 1 with y    →   1 always, 3 without y
//! ```

use super::leaves::Leaf;
use super::points::{self, Extent};
use super::trees::Forest;
use crate::numbers::{Shares, total};
use crate::{Node, Options, Result};

/// So many of the largest leaves may all be missing, though each is likely to be there.
const UNLUCKY: f64 = 40.0;

pub(crate) struct Swaps {
    /// Those that are present with their players, and those that are without.
    leaves: [Vec<Leaf>; 2],
    fixed: [f64; 2],
}

/// What is known of some leaves together.
struct Totals {
    a: f64,
    b: f64,
    /// The largest b, and the smallest that is not 0.
    largest: f64,
    smallest: f64,
    /// Whether a leaf has an a and no b.
    has_gaps: bool,
}

impl Totals {
    fn of(leaves: &[Leaf]) -> Self {
        let none = || Self { a: 0.0, b: 0.0, largest: 0.0, smallest: f64::MAX, has_gaps: false };
        let merge = |all: Self, more: Self| Self {
            a: all.a + more.a,
            b: all.b + more.b,
            largest: if more.largest > all.largest { more.largest } else { all.largest },
            smallest: if more.smallest < all.smallest { more.smallest } else { all.smallest },
            has_gaps: all.has_gaps | more.has_gaps,
        };
        let of_leaf = |&Leaf { a, b, .. }: &Leaf| Self {
            a,
            b,
            largest: b,
            smallest: if b > 0.0 { b } else { f64::MAX },
            has_gaps: b == 0.0 && a != 0.0,
        };
        // In two levels, so that millions of roundings do not pile up.
        leaves
            .chunks(1024)
            .map(|run| run.iter().map(of_leaf).fold(none(), merge))
            .fold(none(), merge)
    }
}

impl Swaps {
    /// Of rows with what each adds to A and to B. Those of one player are together.
    pub fn new(rows: impl Iterator<Item = (Node, [f64; 2])>) -> Self {
        let (mut leaves, mut always) =
            ([Vec::with_capacity(rows.size_hint().0), Vec::new()], Vec::new());
        let (mut rows, mut sides) = (rows.peekable(), [[0.0; 2]; 2]);
        while let Some((presence, [a, b])) = rows.next() {
            let side = &mut sides[usize::from(presence.is_negated())];
            *side = [side[0] + a, side[1] + b];
            if rows.peek().is_some_and(|next| next.0.positive() == presence.positive()) {
                continue;
            }
            let sides = std::mem::take(&mut sides);
            if presence == Node::TRUE {
                always.push(sides[0]);
                continue;
            }
            let larger = usize::from(sides[1][1] > sides[0][1]);
            let (more, less) = (sides[larger], sides[1 - larger]);
            always.extend(Some(less).filter(|less| *less != [0.0; 2]));
            leaves[larger]
                .push(Leaf::new(presence.index() as u32, [more[0] - less[0], more[1] - less[1]]));
        }
        Self { leaves, fixed: [0, 1].map(|side| total(always.iter().map(|part| part[side]))) }
    }

    /// The values, and what they should sum to. `any` is the weight of the lineage "B is not 0".
    pub fn values(self, any: f64, options: &Options) -> Result<(Shares<f64>, f64)> {
        let Self { leaves, fixed } = self;
        let [rising, falling] = leaves.each_ref().map(|leaves| Totals::of(leaves));
        let [after, before] =
            [&rising, &falling].map(|side| [fixed[0] + side.a, fixed[1] + side.b]);
        let (players, most) = (leaves[0].len() + leaves[1].len(), after[1] + before[1] - fixed[1]);
        let (largest, smallest) =
            (rising.largest.max(falling.largest), rising.smallest.min(falling.smallest).min(most));
        let may_fall = !leaves[1].is_empty();
        // Near its ends the integrand only bends as far as B can get near 0.
        let sure = (before[1].min(after[1]) - UNLUCKY * largest).max(fixed[1]);
        let extent = Extent {
            players,
            least: if fixed[1] > 0.0 { fixed[1] } else { smallest },
            total: most,
            by_size: vec![before[1], after[1] - before[1]],
            largest_tree: largest,
            halvings: (players.max(1).ilog2() + 1).min(((most / sure).log2() + 2.0) as u32),
            is_deep: may_fall,
            is_steep: false,
            may_fall,
            has_gaps: fixed[1] == 0.0 && (fixed[0] != 0.0 || rising.has_gaps || falling.has_gaps),
        };
        let points = points::all(&extent, options.measure);
        let worth = |[a, b]: [f64; 2]| if b > 0.0 { a / b + any } else { 0.0 };
        Ok((
            Forest::flat(leaves, fixed).values(&points, any, options)?,
            worth(after) - worth(before),
        ))
    }
}
