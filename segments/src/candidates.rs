//! The segment that best accounts for the residuals.
//!
//! Giving a segment an effect of its own lowers the squared residuals, each over its cell's size, by a *gain*. With
//! R its residual, S its size and T the size of all,
//!
//! ```text
//! gain  =  R² / (S × (1 - S/T))
//! ```
//!
//! Where a cause moves its cells alike, that is greatest for just those cells: a half of them gains half as much,
//! and so does a segment of twice the size.
//!
//! Segments grow by one comparison at a time. On each level those of greatest gain are extended, as many as a
//! budget of work allows. So a small table is searched in full, and a large one by a *beam*.

use std::cmp::Reverse;
use std::sync::OnceLock;

use rayon::prelude::*;
use rustc_hash::FxHashSet;

use crate::cells::{Cells, quotient};
use crate::segment::{Code, Comparison, Segment};
use crate::trend::Move;

/// The additions that one level may take.
const LEVEL_BUDGET: usize = 40_000_000;
/// So many segments of a level are extended, whatever that takes.
const MIN_BEAM: usize = 4;
/// Bounds are tried at about so many codes of an item, and those of the best segment then at all.
const BOUNDS: usize = 24;
/// A range with more of the size than this is the rule, and what lies outside it the exception.
const MAX_RANGE: f64 = 2.0 / 3.0;
/// Cells are summed in runs of this length, side by side.
const RUN: usize = 1 << 16;

#[derive(Debug, Clone)]
pub(crate) struct Candidate {
    pub segment: Segment,
    pub moved: Move,
    score: f64,
    /// The number of its cells, or more.
    cells: usize,
}

impl Candidate {
    /// The best comes first. Scores that differ only by rounding tie, and then the simpler condition is better.
    fn rank(&self) -> (Reverse<u64>, usize, &Segment) {
        (Reverse((self.score.to_bits() + (1 << 23)) >> 24), self.segment.0.len(), &self.segment)
    }
}

/// The cells in the order of one item's codes, and where each code starts.
type Index = (Vec<u32>, Vec<u32>);

pub(crate) struct Candidates<'a> {
    cells: &'a Cells<'a>,
    /// Where each item's codes start among those of all items, and their number.
    offsets: Vec<usize>,
    /// For each of those codes, the number of its cells.
    counts: Vec<u32>,
    indices: Vec<OnceLock<Index>>,
    /// For each item, the codes at which a range may start or end.
    bounds: Vec<Vec<Code>>,
}

/// One search, over the residuals of the cells that are left.
pub(crate) struct Round<'a> {
    /// Those of the other cells are 0.
    pub moves: &'a [Move],
    /// As in [`Trend`](crate::trend::Trend).
    pub common_effect: f64,
}

struct Scoring<'a> {
    round: Round<'a>,
    total: Move,
    /// A rough variance for each unit of exposure.
    dispersion: f64,
}

impl Scoring<'_> {
    /// Of a segment whose last comparison is `test`.
    fn score(&self, moved: Move, test: Comparison, log_choices: f64) -> f64 {
        let share = moved.size / self.total.size;
        if !(1e-12..if test.codes().len() > 1 { MAX_RANGE } else { 1.0 - 1e-9 }).contains(&share) {
            return 0.0;
        }
        let square = moved.residual.powi(2) / (1.0 - share);
        // A few large cells can gain more by noise than a true cause among small ones.
        let trust = quotient(square, self.dispersion * moved.exposure * (2.0 * log_choices + 10.0))
            .min(1.0);
        // A segment and its complement gain the same, and a large one that stood still can outgain each of two causes.
        // So the one that moved is named, unless it is nearly all and the other a small exception.
        let [inside, outside] = [moved, self.total - moved]
            .map(|part| (self.round.common_effect + part.effect()).abs());
        let preference = match inside < outside {
            true => 1.0 / (1.0 + 30.0 * share),
            false => (10.0 * (1.0 - share)).min(1.0 - 1e-6 * share),
        };
        square / moved.size * trust * preference
    }
}

impl<'a> Candidates<'a> {
    pub fn new(cells: &'a Cells) -> Self {
        let mut offsets = vec![0];
        cells
            .items
            .iter()
            .for_each(|item| offsets.push(offsets[offsets.len() - 1] + usize::from(item.codes)));
        let mut counts = vec![0; offsets[cells.items.len()]];
        for cell in 0..cells.len() {
            cells
                .codes(cell)
                .iter()
                .zip(&offsets)
                .for_each(|(&code, offset)| counts[offset + usize::from(code)] += 1);
        }
        let bounds_of = |(at, item): (usize, &crate::Item)| {
            let (mut bounds, mut since) = (vec![0], 0);
            for code in 0..item.ordered {
                since += counts[offsets[at] + usize::from(code)] as usize;
                if usize::from(item.ordered) <= BOUNDS
                    || since * BOUNDS >= cells.len()
                    || code + 1 == item.ordered
                {
                    bounds.push(code + 1);
                    since = 0;
                }
            }
            bounds
        };
        let bounds = cells.items.iter().enumerate().map(bounds_of).collect();
        let indices = cells.items.iter().map(|_| OnceLock::new()).collect();
        Self { cells, offsets, counts, indices, bounds }
    }

    /// The cells that meet a comparison.
    fn cells_with(&self, comparison: Comparison) -> &[u32] {
        let item = comparison.item;
        let (sorted, starts) = self.indices[item].get_or_init(|| {
            let mut starts = vec![0];
            let counts = &self.counts[self.offsets[item]..self.offsets[item + 1]];
            counts.iter().for_each(|count| starts.push(starts[starts.len() - 1] + count));
            let (mut sorted, mut next) = (vec![0; self.cells.len()], starts.clone());
            for cell in 0..self.cells.len() {
                let place = &mut next[usize::from(self.cells.codes(cell)[item])];
                sorted[*place as usize] = cell as u32;
                *place += 1;
            }
            (sorted, starts)
        });
        &sorted[starts[comparison.codes().start] as usize..starts[comparison.codes().end] as usize]
    }

    fn count_with(&self, comparison: Comparison) -> usize {
        self.counts[self.offsets[comparison.item]..][comparison.codes()].iter().sum::<u32>()
            as usize
    }

    /// The cells of a segment.
    pub fn members(&self, segment: &Segment) -> Vec<u32> {
        match segment.0.iter().min_by_key(|&&test| self.count_with(test)) {
            None => (0..self.cells.len() as u32).collect(),
            Some(&rarest) => {
                let is_in = |&cell: &u32| self.cells.is_in(cell as usize, segment);
                self.cells_with(rarest).iter().copied().filter(is_in).collect()
            }
        }
    }

    /// For each code of each item, the sum of the members that have it.
    pub fn by_code(&self, members: &[u32], moves: &[Move]) -> Vec<Move> {
        let of_run = |run: &[u32]| {
            let mut sums = vec![Move::default(); self.counts.len()];
            for &cell in run {
                let moved = moves[cell as usize];
                for (&code, offset) in self.cells.codes(cell as usize).iter().zip(&self.offsets) {
                    sums[offset + usize::from(code)] += moved;
                }
            }
            sums
        };
        let runs: Vec<_> = members.par_chunks(RUN.max(self.counts.len())).map(of_run).collect();
        let add = |mut all: Vec<Move>, run: Vec<Move>| {
            all.iter_mut().zip(run).for_each(|(sum, moved)| *sum += moved);
            all
        };
        runs.into_iter().reduce(add).unwrap_or_else(|| of_run(&[]))
    }

    /// The same for each item, as the codes that occur in ascending order. Few members leave most codes empty.
    fn by_present_code(&self, members: &[u32], moves: &[Move]) -> Vec<Vec<(Code, Move)>> {
        let items = 0..self.cells.items.len();
        if 4 * members.len() * items.len() > self.counts.len() {
            let sums = self.by_code(members, moves);
            let present = |item: usize| {
                let all =
                    (0..).zip(sums[self.offsets[item]..self.offsets[item + 1]].iter().copied());
                all.filter(|(_, sum)| sum.size != 0.0).collect()
            };
            return items.map(present).collect();
        }
        let present = |item: usize| {
            let of_cell =
                |&cell: &u32| (self.cells.codes(cell as usize)[item], moves[cell as usize]);
            let mut all: Vec<_> = members.iter().map(of_cell).collect();
            all.sort_by_key(|&(code, _)| code);
            all.dedup_by(|next, kept| {
                let is_same = next.0 == kept.0;
                if is_same {
                    kept.1 += next.1;
                }
                is_same
            });
            all
        };
        items.map(present).collect()
    }

    /// The bounds of an item that are worth trying, each with the sum of the codes below it.
    fn distinct_bounds(&self, item: usize, sums: &[(Code, Move)]) -> Vec<(Code, Move)> {
        let (bounds, mut below, mut rest) =
            (&self.bounds[item], Move::default(), sums.iter().peekable());
        let mut distinct = Vec::with_capacity(bounds.len());
        for (at, &bound) in bounds.iter().enumerate() {
            let mut is_new = at <= 1 || at + 1 == bounds.len();
            while let Some((_, moved)) = rest.next_if(|(code, _)| *code < bound) {
                below += *moved;
                is_new = true;
            }
            distinct.extend(is_new.then_some((bound, below)));
        }
        distinct
    }

    /// `parent` with one more comparison: each value of another item, and the best few ranges of each.
    fn children(&self, parent: &Segment, scoring: &Scoring, keep: usize) -> Vec<Candidate> {
        let (members, items) = (self.members(parent), self.cells.items);
        let (mut found, of_parent) = (Vec::new(), parent.log_choices(items));
        let by_item = self.by_present_code(&members, scoring.round.moves).into_iter().enumerate();
        for (item, sums) in by_item.filter(|&(item, _)| !parent.has(item)) {
            let (size, log_choices) = (
                sums.iter().map(|(_, sum)| sum.size).sum::<f64>(),
                of_parent + (items.len() as f64 * f64::from(items[item].codes)).ln(),
            );
            // A comparison that all of the parent meets adds nothing.
            let scored = |start: Code, end: Code, moved: Move| {
                (moved.size > 0.0 && moved.size < size * (1.0 - 1e-9)).then(|| {
                    let test = Comparison { item, start, end };
                    (scoring.score(moved, test, log_choices), test, moved)
                })
            };
            found.extend(sums.iter().filter_map(|&(code, moved)| scored(code, code + 1, moved)));

            // The best range that is open below, open above, and closed.
            let mut best: [Option<(f64, Comparison, Move)>; 3] = [None; 3];
            let bounds = self.distinct_bounds(item, &sums);
            for (at, &(start, below_start)) in bounds.iter().enumerate() {
                for &(end, below_end) in bounds[at + 1..].iter().filter(|(end, _)| *end > start + 1)
                {
                    let form =
                        if start == 0 { 0 } else { 1 + usize::from(end < items[item].ordered) };
                    let (moved, known) =
                        (below_end - below_start, best[form].map_or(-1.0, |known| known.0));
                    // No score is above the gain, and most ranges fail that cheaper test.
                    if moved.residual.powi(2)
                        < known * moved.size * (1.0 - moved.size / scoring.total.size)
                    {
                        continue;
                    }
                    let range = scored(start, end, moved);
                    best[form] =
                        range.filter(|range| range.0 > known * (1.0 + 1e-9)).or(best[form]);
                }
            }
            found.extend(best.into_iter().flatten());
        }
        if found.len() > keep {
            found.select_nth_unstable_by_key(keep, |child| {
                (Reverse((child.0.to_bits() + (1 << 23)) >> 24), child.1)
            });
            found.truncate(keep);
        }
        let candidate = |(score, comparison, moved): (f64, Comparison, Move)| Candidate {
            segment: parent.with(comparison),
            moved,
            score,
            cells: self.count_with(comparison).min(members.len()),
        };
        found.into_iter().map(candidate).collect()
    }

    /// The segment of greatest gain among those of up to `depth` comparisons, as far as the beam finds it.
    pub fn best(&self, round: Round, depth: usize) -> Option<Candidate> {
        let mut total = Move::default();
        round.moves.iter().for_each(|&moved| total += moved);
        let squares = round.moves.iter().map(|moved| moved.residual.powi(2)).sum();
        let scoring = Scoring { round, total, dispersion: quotient(squares, total.exposure) };

        let depth = depth.min(self.cells.items.len());
        let overhead = 4 * self.counts.len()
            + self.bounds.iter().map(|all| 4 * all.len().pow(2)).sum::<usize>();
        let (mut beam, mut leaders) = (vec![Segment::default()], Vec::new());
        for level in 1..=depth {
            let keep = if level == depth {
                1
            } else {
                (4 * LEVEL_BUDGET / overhead / beam.len().max(1)).max(16)
            };
            let mut children: Vec<_> = beam
                .par_iter()
                .flat_map_iter(|parent| self.children(parent, &scoring, keep))
                .collect();
            children.sort_unstable_by(|a, b| a.rank().cmp(&b.rank()));
            leaders.extend(children.first().cloned());

            let (mut seen, mut work) = (FxHashSet::default(), 0);
            beam.clear();
            for child in children {
                let cost = overhead + child.cells * self.cells.items.len();
                if (beam.len() < MIN_BEAM || work + cost <= LEVEL_BUDGET)
                    && seen.insert(child.segment.clone())
                {
                    work += cost;
                    beam.push(child.segment);
                }
            }
        }
        let leaders = leaders.into_iter().map(|leader| self.with_best_bounds(leader, &scoring));
        leaders.min_by(|a, b| a.rank().cmp(&b.rank())).filter(|best| best.score > 0.0)
    }

    /// Moves each bound of a segment to the code at which it gains most.
    fn with_best_bounds(&self, mut best: Candidate, scoring: &Scoring) -> Candidate {
        let log_choices = best.segment.log_choices(self.cells.items);
        for mut range in best.segment.0.clone() {
            let ordered = self.cells.items[range.item].ordered;
            if range.end > ordered {
                continue;
            }
            let sums =
                self.by_code(&self.members(&best.segment.without(range.item)), scoring.round.moves);
            let below = running_sums(&sums[self.offsets[range.item]..][..ordered.into()]);
            let moved = |range: Comparison| below[range.codes().end] - below[range.codes().start];
            let score = |range: Comparison| scoring.score(moved(range), range, log_choices);
            let better = |known: Comparison, other| {
                if score(other) > score(known) * (1.0 + 1e-9) { other } else { known }
            };
            range = (0..range.end).map(|start| Comparison { start, ..range }).fold(range, better);
            range = (range.start + 1..=ordered)
                .map(|end| Comparison { end, ..range })
                .fold(range, better);
            (best.segment, best.moved) = (best.segment.with(range), moved(range));
        }
        let score = |&test: &Comparison| scoring.score(best.moved, test, log_choices);
        Candidate { score: best.segment.0.iter().map(score).fold(f64::INFINITY, f64::min), ..best }
    }
}

/// Entry i is the sum of the first i.
fn running_sums(moves: &[Move]) -> Vec<Move> {
    let mut sums = vec![Move::default()];
    for &moved in moves {
        let mut sum = sums[sums.len() - 1];
        sum += moved;
        sums.push(sum);
    }
    sums
}
