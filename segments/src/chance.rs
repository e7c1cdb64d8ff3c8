//! Whether chance explains a segment's residual.
//!
//! The noise is learnt from the segment's *peers*: the other segments over the same items, nearest to it in size.
//! That suits raw rows, rows that come in clusters, and tables that are already sums, whose noise may be far below
//! or above that of independent rows.
//!
//! ```text
//! country = 'NO' AND os = 'ios'      is held against      country = 'SE' AND os = 'ios',  country = 'NO' AND os = 'web' …
//! ```
//!
//! With z² the squared residual over its variance, the best of N segments reaches about 2·ln N by chance. A segment
//! must pass that by a margin.

use rustc_hash::FxHashMap;

use crate::cells::{Cells, quotient};
use crate::segment::{Code, Segment};
use crate::trend::{Move, Trend};

/// With this margin, the best of any number of segments passes by chance about once in 1,000 times.
const MARGIN: f64 = 10.0;
/// Peers are split by further items until there are so many. At most twice that number are used.
const PEERS: usize = 60;
/// Fewer tell nothing of the noise.
const MIN_PEERS: usize = 5;
/// The noise that is taken for a table of a few sums, which shows none, as a part of each sum.
const ASSUMED_NOISE: f64 = 0.01;
/// A segment's residual must be twice that of all but so many cells that are no larger.
const OUTLIERS: usize = 3;

/// Evidence is overwhelming from so many times what chance could reach.
const OVERWHELMING: f64 = 5.0;

/// Whether very many rows and cells of a segment lean the same way. Where a metric differs everywhere, as a delay does
/// from hour to hour, its peers all differ too and hide that.
pub(crate) fn is_overwhelming(
    cells: &Cells,
    trend: &Trend,
    segment: &Segment,
    members: &[u32],
) -> bool {
    let (mut residual, mut of_cells, mut of_rows) = (0.0, 0.0, 0.0);
    for &cell in members {
        let of_cell = trend.of(cells, cell as usize).residual;
        (residual, of_cells, of_rows) = (
            residual + of_cell,
            of_cells + of_cell * of_cell,
            of_rows + cells.noise[cell as usize].of_rows,
        );
    }
    quotient(residual * residual, f64::max(of_cells, of_rows))
        >= OVERWHELMING * (2.0 * segment.log_choices(cells.items) + MARGIN)
}

/// The noise around one segment.
pub(crate) struct Chance {
    /// The variance for each unit of exposure among the peers, with the degrees of freedom of that estimate.
    dispersion: Option<(f64, f64)>,
    /// The part of the size that lies in cells with rows in one state only. Such a cell's residual is all noise.
    unpaired: f64,
    /// Whether some cell has two rows in a state, so that the rows themselves can show their noise.
    has_replicates: bool,
    /// The size of all cells that the trend was fitted to.
    size_of_rest: f64,
    /// The largest residual of a single cell that is to be expected.
    outlier: f64,
}

/// For each item that tells peers apart: the item, a code at which a block starts, and the length of the blocks.
type Blocks = Vec<(usize, Code, Code)>;

fn peers(cells: &Cells, trend: &Trend, blocks: &Blocks, rest: &[u32]) -> Vec<Move> {
    let mut peers = FxHashMap::<u64, Move>::default();
    for &cell in rest {
        let codes = cells.codes(cell as usize);
        let key = blocks.iter().fold(0u64, |key, &(item, start, length)| {
            let block = (i32::from(codes[item]) - i32::from(start)).div_euclid(length.into());
            key.wrapping_mul(0x2_0001).wrapping_add(block as u64)
        });
        *peers.entry(key).or_default() += trend.of(cells, cell as usize);
    }
    let mut peers: Vec<_> = peers.into_iter().filter(|(_, peer)| peer.exposure > 0.0).collect();
    peers.sort_unstable_by_key(|&(key, _)| key);
    peers.into_iter().map(|(_, peer)| peer).collect()
}

/// The variance for each unit of exposure. The largest fifth of the residuals is left out, since it may hold other causes.
fn dispersion(mut peers: Vec<Move>, size: f64) -> Option<(f64, f64)> {
    /// The mean of the lower four fifths of a squared normal variable.
    const TRIMMED_MEAN: f64 = 0.438;
    let distance = |peer: &Move| ((peer.size / size).ln().abs() * 1e6) as u64;
    peers.sort_by_key(distance);
    peers.truncate(2 * PEERS);
    let mut squares: Vec<f64> =
        peers.iter().map(|peer| peer.residual.powi(2) / peer.exposure).collect();
    squares.sort_by(f64::total_cmp);
    let kept = &squares[..squares.len() * 4 / 5];
    (peers.len() >= MIN_PEERS).then(|| {
        (kept.iter().sum::<f64>() / kept.len() as f64 / TRIMMED_MEAN, peers.len() as f64 / 2.0)
    })
}

impl Chance {
    /// `rest` has the cells that `trend` was fitted to, and `size` is that of the segment.
    pub fn around(
        cells: &Cells,
        trend: &Trend,
        segment: &Segment,
        size: f64,
        rest: &[u32],
    ) -> Self {
        let mut blocks: Blocks =
            segment.0.iter().map(|test| (test.item, test.start, test.end - test.start)).collect();
        let block_length = |item: usize| cells.items[item].ordered.div_ceil(4).max(1);
        let mut others: Vec<usize> =
            (0..cells.items.len()).filter(|&item| !segment.has(item)).collect();
        others.sort_by_key(|&item| std::cmp::Reverse(cells.items[item].codes / block_length(item)));
        let mut found = peers(cells, trend, &blocks, rest);
        while found.len() < PEERS {
            match (others.pop(), blocks.iter_mut().find(|block| block.2 > 1)) {
                (Some(item), _) => blocks.push((item, 0, block_length(item))),
                (None, Some(block)) => block.2 = block.2.div_ceil(4),
                (None, None) => break,
            }
            found = peers(cells, trend, &blocks, rest);
        }

        let (mut size_of_rest, mut unpaired, mut largest) = (0.0, 0.0, [0.0; OUTLIERS + 1]);
        for &cell in rest {
            let moved = trend.of(cells, cell as usize);
            size_of_rest += moved.size;
            unpaired += if cells.counts[cell as usize].contains(&0) { moved.size } else { 0.0 };
            if moved.size <= size * (1.0 + 1e-9) && moved.residual.abs() > largest[0] {
                largest[0] = moved.residual.abs();
                largest.sort_by(f64::total_cmp);
            }
        }
        let is_level = cells.counts.iter().all(|counts| counts[0] == 0);
        Self {
            dispersion: dispersion(found, size),
            // In a level no cell is paired, but one with several rows or a large divisor is more than noise.
            unpaired: if is_level { 0.0 } else { quotient(unpaired, size_of_rest) },
            has_replicates: cells.counts.iter().any(|counts| counts[0] > 1 || counts[1] > 1),
            size_of_rest,
            outlier: largest[0],
        }
    }

    /// The z² of some cells outside the rest, less what the uncertainty of the noise itself allows for.
    pub fn evidence(&self, cells: &Cells, trend: &Trend, members: &[u32]) -> f64 {
        let (mut total, mut own_noise, mut of_rows, mut levels) = (Move::default(), 0.0, 0.0, 0.0);
        for &cell in members {
            let (moved, noise) = (trend.of(cells, cell as usize), cells.noise[cell as usize]);
            total += moved;
            own_noise += noise.within + self.unpaired * moved.residual.powi(2);
            of_rows += noise.of_rows;
            levels += cells.level(cell as usize).powi(2);
        }
        // The trend has an error of its own.
        let square = total.residual.powi(2) / (1.0 + quotient(total.size, self.size_of_rest));
        // Doubles cannot tell smaller residuals from 0.
        let over = |variance: f64| quotient(square, variance.max(1e-18 * levels));
        let by_rows =
            over(if self.has_replicates { of_rows } else { ASSUMED_NOISE.powi(2) * levels });
        match self.dispersion {
            None => by_rows,
            Some((dispersion, freedom)) => {
                let by_peers = over(dispersion * total.exposure);
                // Student's t² as the z² with the same tail. Rows that are no noisier than their peers need no such care.
                let cautious = freedom * (by_peers / freedom).ln_1p();
                cautious.max(by_peers.min(by_rows)).min(over(own_noise))
            }
        }
    }

    /// Whether a segment's residual is more than the best of its kind would have by chance.
    pub fn rules_out(
        &self,
        cells: &Cells,
        trend: &Trend,
        segment: &Segment,
        members: &[u32],
    ) -> bool {
        let residual = trend.total(cells, members.iter().map(|&cell| cell as usize)).residual;
        residual.abs() > 2.0 * self.outlier
            && self.evidence(cells, trend, members)
                >= 2.0 * segment.log_choices(cells.items) + MARGIN
    }
}
