//! From the best candidate of each round to the few segments that are listed.
//!
//! A real cause is uneven inside, and the gain is then greatest for its worst *piece*. So pieces are taken one after
//! the other, and then widened: a comparison is dropped if what it kept out moved the same way.
//!
//! ```text
//! bitrate = 2000 AND cdn = 3     +22%
//! bitrate = 2000 AND cdn = 5     +16%          →     bitrate = 2000
//! the rest of bitrate = 2000      +8%
//! ```

use crate::candidates::{Candidates, Round};
use crate::cells::{Cells, Rows, Sums};
use crate::chance::{Chance, is_overwhelming};
use crate::segment::{Comparison, Segment};
use crate::trend::{Move, Trend};

/// Pieces that gain less than this part of the first are *minor*.
const MINOR_GAIN: f64 = 0.15;
/// Cells moved like a piece if their effect is at least this part of its own.
const LIKENESS: f64 = 0.2;
/// Two conditions are for nearly the same rows if those of one are this much of the other's.
const NEARLY_ALL: f64 = 0.9;
/// The rest is what segments are held against, so further pieces must leave it this much of the size.
const MIN_REST: f64 = 1.0 / 3.0;
/// The z² from which one test by itself rules out chance: three standard deviations.
const CLEAR: f64 = 9.0;
/// In a table of at most so many cells, the search goes on past a piece that chance may explain, since further
/// causes among its peers may be what hides it.
const MAX_CELLS_FOR_SPARE_ROUNDS: usize = 50_000;
const SPARE_ROUNDS: usize = 2;

/// How much a search may list.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// The number of segments.
    pub segments: usize,
    /// The items in one segment's condition.
    pub depth: usize,
}

/// The outcome of a search.
#[derive(Debug, Clone, Default)]
pub struct Finding {
    /// The strongest first. A row belongs to the first whose condition it meets.
    pub segments: Vec<Segment>,
    /// Whether the change of the whole is no more than its rows would give by chance.
    pub is_within_chance: bool,
}

struct Search<'a> {
    cells: &'a Cells<'a>,
    candidates: Candidates<'a>,
    whole: Vec<Sums>,
    is_proportional: bool,
    pieces: Vec<Segment>,
}

/// A segment held against the cells that are in no piece.
struct Trial {
    trend: Trend,
    chance: Chance,
}

/// The segments that moved unlike the rest. It gives up early once `is_interrupted`.
pub fn find(rows: Rows, limits: Limits, is_interrupted: &dyn Fn() -> bool) -> Finding {
    let cells = Cells::new(rows);
    let whole = cells.totals(|_| true);
    let mut search = Search {
        candidates: Candidates::new(&cells),
        cells: &cells,
        whole,
        is_proportional: false,
        pieces: Vec::new(),
    };
    let is_within_chance = search.is_within_chance();
    let mut spare = if cells.len() <= MAX_CELLS_FOR_SPARE_ROUNDS { SPARE_ROUNDS } else { 0 };
    let mut best = None;
    while search.pieces.len() < 2 * limits.segments + 2 && !is_interrupted() {
        let Some(piece) = search.next_piece(limits.depth) else { break };
        best.get_or_insert_with(|| piece.clone());
        search.pieces.push(piece);
        let last = search.pieces.len() - 1;
        if last > 0 && search.share_of_rest() < MIN_REST {
            search.pieces.pop();
            break;
        } else if !search.is_significant(last) {
            if spare == 0 {
                search.pieces.pop();
                break;
            }
            spare -= 1;
        }
    }
    search.keep_significant();
    while !is_interrupted() && search.widen_one() {}
    search.keep_significant();
    if search.pieces.is_empty() {
        let trend = search.trend(|_| true);
        search.pieces.extend(best.filter(|best| {
            is_overwhelming(&cells, &trend, best, &search.candidates.members(best))
        }));
    }
    let segments = search
        .strongest()
        .into_iter()
        .take(limits.segments)
        .map(|at| search.pieces[at].clone())
        .collect();
    Finding { segments, is_within_chance }
}

impl Search<'_> {
    fn is_taken(&self, cell: usize) -> bool {
        self.pieces.iter().any(|piece| self.cells.is_in(cell, piece))
    }

    fn trend(&self, is_counted: impl Fn(usize) -> bool) -> Trend {
        Trend::fit(self.cells, &self.whole, self.is_proportional, is_counted)
    }

    fn share_of_rest(&self) -> f64 {
        let (trend, all) = (self.trend(|_| true), 0..self.cells.len());
        trend.total(self.cells, all.clone().filter(|&cell| !self.is_taken(cell))).size
            / trend.total(self.cells, all).size
    }

    fn is_within_chance(&self) -> bool {
        let variance: f64 = self.cells.noise.iter().map(|noise| noise.of_rows).sum();
        let has_replicates = self.cells.counts.iter().any(|counts| counts[0] > 1 || counts[1] > 1);
        let trend = self.trend(|_| true);
        let of_cells: f64 =
            (0..self.cells.len()).map(|cell| trend.of(self.cells, cell).residual.powi(2)).sum();
        // Many cells show the noise by themselves, also where they are already sums.
        let variance = if has_replicates && self.cells.len() < 30 { variance } else { of_cells };
        trend.effect.powi(2) <= CLEAR * variance
    }

    /// The best segment among the cells that are in no piece yet.
    fn next_piece(&mut self, depth: usize) -> Option<Segment> {
        let is_left: Vec<bool> = (0..self.cells.len()).map(|cell| !self.is_taken(cell)).collect();
        let residuals = |is_proportional: bool| {
            let trend = Trend::fit(self.cells, &self.whole, is_proportional, |cell| is_left[cell]);
            let moved = |cell: usize| {
                if is_left[cell] { trend.of(self.cells, cell) } else { Move::default() }
            };
            ((0..self.cells.len()).map(moved).collect::<Vec<_>>(), trend.effect)
        };
        let (mut moves, common_effect) = residuals(false);
        // Rates that all grow by one factor move alike too, though the higher ones move further.
        if self.cells.parts.iter().any(|&(_, is_ratio)| is_ratio) {
            let (proportional, all) =
                (residuals(true).0, self.candidates.members(&Segment::default()));
            let misfit = |moves| {
                self.candidates
                    .by_code(&all, moves)
                    .iter()
                    .map(|sum| sum.residual.abs())
                    .sum::<f64>()
            };
            self.is_proportional = misfit(&proportional) < 0.2 * misfit(&moves);
            if self.is_proportional {
                moves = proportional;
            }
        }
        Some(self.candidates.best(Round { moves: &moves, common_effect }, depth)?.segment)
    }

    /// The cells of a segment that are in none of `others`.
    fn members(&self, segment: &Segment, others: &[Segment]) -> Vec<u32> {
        let mut members = self.candidates.members(segment);
        members.retain(|&cell| !others.iter().any(|other| self.cells.is_in(cell as usize, other)));
        members
    }

    fn total(&self, trend: &Trend, members: &[u32]) -> Move {
        trend.total(self.cells, members.iter().map(|&cell| cell as usize))
    }

    /// Nothing is left to hold it against if it covers all other cells.
    fn trial(&self, segment: &Segment, members: &[u32]) -> Option<Trial> {
        let is_rest: Vec<bool> = (0..self.cells.len())
            .map(|cell| !self.is_taken(cell) && !self.cells.is_in(cell, segment))
            .collect();
        let rest: Vec<u32> =
            (0..self.cells.len() as u32).filter(|&cell| is_rest[cell as usize]).collect();
        let trend = self.trend(|cell| is_rest[cell]);
        let size = self.total(&trend, members).size;
        (!rest.is_empty()).then(|| Trial {
            chance: Chance::around(self.cells, &trend, segment, size, &rest),
            trend,
        })
    }

    fn is_significant(&self, at: usize) -> bool {
        let (piece, members) =
            (&self.pieces[at], self.members(&self.pieces[at], &self.pieces[..at]));
        self.trial(piece, &members)
            .is_some_and(|trial| trial.chance.rules_out(self.cells, &trial.trend, piece, &members))
    }

    fn keep_significant(&mut self) {
        for at in (0..self.pieces.len()).rev() {
            if !self.is_significant(at) {
                self.pieces.remove(at);
            }
        }
    }

    /// How each piece moved against the rest.
    fn moves(&self) -> Vec<Move> {
        let trend = self.trend(|cell| !self.is_taken(cell));
        let moved = |(at, piece)| self.total(&trend, &self.members(piece, &self.pieces[..at]));
        self.pieces.iter().enumerate().map(moved).collect()
    }

    /// The segments with one comparison less, or one bound less.
    fn wider(&self, piece: &Segment) -> Vec<Segment> {
        let mut wider = Vec::new();
        for &test in &piece.0 {
            wider.extend((piece.0.len() > 1).then(|| piece.without(test.item)));
            let ordered = self.cells.items[test.item].ordered;
            if test.start > 0 && test.end < ordered && test.end > test.start + 1 {
                wider.extend(
                    [Comparison { start: 0, ..test }, Comparison { end: ordered, ..test }]
                        .map(|open| piece.with(open)),
                );
            }
        }
        wider
    }

    /// Replaces a piece by a wider segment that moved as a whole, and drops the pieces within that.
    fn widen_one(&mut self) -> bool {
        for at in self.strongest() {
            let fitting = self
                .wider(&self.pieces[at])
                .into_iter()
                .filter_map(|wider| Some((self.fit_of(&wider, at)?, wider)));
            let Some((_, wider)) = fitting.max_by_key(|(fit, _)| (fit * 1e6) as i64) else {
                continue;
            };
            self.pieces[at] = wider;
            let moves = self.moves();
            let trend = self.trend(|cell| !self.is_taken(cell));
            // A piece is absorbed if little of it lies outside.
            let is_absorbed = |other: usize| {
                let outside = self.members(&self.pieces[other], &self.pieces[at..=at]);
                let (all, outside) = (
                    self.total(&trend, &self.members(&self.pieces[other], &[])),
                    self.total(&trend, &outside),
                );
                let is_within =
                    self.pieces[at].0.iter().all(|test| self.pieces[other].0.contains(test));
                (other > at || other < at && is_within)
                    && all.residual * moves[at].residual > 0.0
                    && outside.residual / all.residual < 0.2
            };
            let mut absorbed =
                (0..self.pieces.len()).map(is_absorbed).collect::<Vec<_>>().into_iter();
            self.pieces.retain(|_| absorbed.next() == Some(false));
            return true;
        }
        false
    }

    /// How well `wider` can stand for a piece, if it can.
    fn fit_of(&self, wider: &Segment, at: usize) -> Option<f64> {
        let (members, added) =
            (self.members(&self.pieces[at], &self.pieces[..at]), self.members(wider, &self.pieces));
        let Trial { trend, chance } = self.trial(wider, &members)?;
        let (piece, more) = (self.total(&trend, &members), self.total(&trend, &added));
        // Earlier pieces keep their cells, but later ones would lose theirs.
        let whole = self.total(&trend, &self.members(wider, &self.pieces[..at]));

        // Pieces that moved the same way may already fill it.
        let parts = (at..self.pieces.len()).map(|other| {
            let mut inside = self.members(&self.pieces[other], &self.pieces[..other]);
            inside.retain(|&cell| self.cells.is_in(cell as usize, wider));
            self.total(&trend, &inside)
        });
        let covered: f64 =
            parts.filter(|part| part.residual * piece.residual > 0.0).map(|part| part.size).sum();
        let is_covered = covered >= NEARLY_ALL * whole.size;

        // Or the cells that it adds moved too: in the metric's units, or, counting half, as a part of their own level.
        let relative = |members: &[u32], moved: Move| {
            moved.residual
                / members.iter().map(|&cell| self.cells.level(cell as usize)).sum::<f64>()
        };
        let likeness = (more.effect() / piece.effect())
            .max(relative(&added, more) / relative(&members, piece) / 2.0);
        let evidence = chance.evidence(self.cells, &trend, &added);
        let moved_too = likeness >= LIKENESS && evidence >= CLEAR / 2.0;

        // Or they are too few to show that they did not.
        let shortfall = evidence * ((piece.effect() - more.effect()) / more.effect()).powi(2);
        let purity = whole.effect() / piece.effect();
        let may_have_moved = shortfall < CLEAR && purity > 0.5;
        (is_covered || moved_too || may_have_moved)
            .then_some(purity * (whole.size / piece.size).sqrt())
    }

    /// The pieces by descending gain. Real data has many minor ones that are no cause, so such a one must be sharp
    /// and unanimous.
    fn strongest(&self) -> Vec<usize> {
        let gain = |moved: &Move| moved.residual * moved.effect();
        let mut all: Vec<_> = self.moves().into_iter().zip(0..).collect();
        all.sort_by(|a, b| gain(&b.0).total_cmp(&gain(&a.0)));
        let Some(&(first, _)) = all.first() else { return Vec::new() };
        let is_major = |moved: &Move| gain(moved) >= MINOR_GAIN * gain(&first);
        let is_sharp = |moved: &Move| moved.effect().abs() >= LIKENESS * first.effect().abs();
        all.retain(|(moved, at)| is_major(moved) || is_sharp(moved) && self.is_unanimous(*at));
        all.into_iter().map(|(_, at)| at).collect()
    }

    /// Whether a piece has several cells, and they agree on its effect.
    fn is_unanimous(&self, at: usize) -> bool {
        let (trend, members) = (
            self.trend(|cell| !self.is_taken(cell)),
            self.members(&self.pieces[at], &self.pieces[..at]),
        );
        let total = self.total(&trend, &members);
        let moves = members.iter().map(|&cell| trend.of(self.cells, cell as usize));
        let misfit: f64 =
            moves.clone().map(|moved| (moved.residual - total.effect() * moved.size).powi(2)).sum();
        // The number of equal cells that they are worth.
        let count = total.size.powi(2) / moves.map(|moved| moved.size.powi(2)).sum::<f64>();
        let evidence = (total.residual * (1.0 - 1.0 / count)).powi(2) / misfit;
        // With a single item, every segment is one cell.
        self.cells.items.len() == 1 || count >= 2.0 && evidence >= 3.0 * CLEAR
    }
}
