//! What gains may add to a value although no draw has met them.
//!
//! An event that n draws have not met may still have a chance of 3/n. So a player may have, in some stratum, a gain as large
//! as the largest that any player had there, its *peak*:
//!
//! ```text
//! a stratum is a fiftieth of the integral, has the peak 10, and was drawn 600 times    →    0.02 × 10 × 3/600 = 0.001
//! ```
//!
//! The stratum in which that is largest counts, so that is where more draws are needed.

use super::draws::Strata;
use crate::sampler::UNSEEN;

/// A stratum's peak is taken to be at least this part of the next one's.
const FADING: f64 = 0.3;
/// A stratum that has all the draws it needs still asks for this part of them again, since its peak may rise.
const SPARE: f64 = 0.05;

pub(super) struct Unseen {
    /// By game and then by stratum.
    peaks: Vec<Vec<f64>>,
    /// The classes that were measured in the same rounds share a record, which this gives for each.
    record_of: Vec<u32>,
    records: Vec<Record>,
}

#[derive(Clone)]
struct Record {
    /// By stratum.
    draws: Vec<f64>,
    /// By game, the result.
    most: Vec<f64>,
}

impl Unseen {
    pub fn new(classes: usize, games: usize, strata: usize) -> Self {
        let none = Record { draws: vec![0.0; strata], most: vec![0.0; games] };
        Self {
            peaks: vec![vec![0.0; strata]; games],
            record_of: vec![0; classes],
            records: vec![none],
        }
    }

    pub fn note_gain(&mut self, game: usize, stratum: usize, gain: f64) {
        let peaks = &mut self.peaks[game];
        for (at, peak) in peaks.iter_mut().enumerate().take(stratum + 2).skip(stratum.max(1) - 1) {
            *peak = peak.max(if at == stratum { gain } else { FADING * gain });
        }
    }

    /// By stratum, the draws that a class lacks before what is unseen is within `part` of each game's bound.
    pub fn lacking_draws(
        &self,
        class: usize,
        strata: &Strata,
        bounds: &[f64],
        part: f64,
    ) -> Vec<f64> {
        let draws = &self.records[self.record_of[class] as usize].draws;
        let of_stratum = |at: usize| {
            let each = self.peaks.iter().zip(bounds).map(|(peaks, bound)| peaks[at] / bound);
            let wanted = UNSEEN * strata.part(at) * each.fold(0.0, f64::max) / part;
            f64::max(wanted - draws[at], SPARE * wanted)
        };
        (0..strata.len()).map(of_stratum).collect()
    }

    /// Counts a round of so many `draws` for the classes that it measured, which are ascending. Its gains must have been noted.
    pub fn count_round(&mut self, measured: &[u32], strata: &Strata, draws: f64) {
        let (before, mut measured) =
            (std::mem::take(&mut self.records), measured.iter().peekable());
        // Each record goes on as one for the classes that were left out, and one for the others.
        let mut successors = vec![[None; 2]; before.len()];
        for (class, record) in (0..).zip(&mut self.record_of) {
            let is_measured = measured.next_if_eq(&&class).is_some();
            *record =
                *successors[*record as usize][usize::from(is_measured)].get_or_insert_with(|| {
                    let (mut next, more) =
                        (before[*record as usize].clone(), if is_measured { draws } else { 0.0 });
                    (0..strata.len()).for_each(|at| next.draws[at] += more * strata.chance(at));
                    self.records.push(next);
                    self.records.len() as u32 - 1
                });
        }
        for Record { draws, most } in &mut self.records {
            for (most, peaks) in most.iter_mut().zip(&self.peaks) {
                let each = (0..strata.len()).map(|at| strata.part(at) * peaks[at] / draws[at]);
                *most = UNSEEN * each.fold(0.0, f64::max);
            }
        }
    }

    /// Where no player has had any gain, one as large as the game's `scale` is allowed for.
    pub fn of(&self, class: usize, game: usize, scale: f64) -> f64 {
        let Record { draws, most } = &self.records[self.record_of[class] as usize];
        if most[game] > 0.0 { most[game] } else { UNSEEN * scale / draws.iter().sum::<f64>() }
    }
}
