//! A replicate draws one set in each lane, at [`Rates`] from 0 to 1. It then flips each player in turn, and
//! takes the weighted sum of its gains over the lanes. That is one unbiased estimate of all values.
//!
//! ```text
//! lane                 0      1      2      3
//! weight            0.25   0.25   0.25   0.25
//! gain of a player     0      6      6      2        →   3.5
//! ```
//!
//! Where few players are left to measure, drawing a set costs far more than measuring it. A replicate then makes
//! several *visits*. Between two of them it draws anew the players that matter most, and a part of the others.
//!
//! Where rows need several players, eight replicates may instead share eight *blocks* of
//! lanes, each with rates that are alike, so that in the blocks of small sets most flips come to a dead end.
//!
//! The k veto players are in every set, since no other set is worth anything. A set at the rate t then counts
//! for the chance tᵏ that they would have been. An uncertain player is in a set only if a draw of its [`Presence`] says so too.

use multiversion::multiversion;
use rand::SeedableRng;

use super::draws::{RandomMasks, Rates, Strata};
use super::evaluators::{Evaluator, Evaluators, Worths};
use super::lanes::{Mask, WIDE, spread};
use super::presence::Presence;
use crate::numbers::Real;
use crate::sampler::Random;
use crate::{Options, Result};

/// The steps that drawing the rates of a replicate counts as, and weighing the gains of one flip in one game.
const RATE_STEPS: u64 = 150;
const GAIN_STEPS: u64 = 6;
/// The replicates that may share their blocks, and the fewest classes for which that pays.
pub(super) const BLOCKS: usize = 8;
pub(super) const MANY_CLASSES: usize = 256;

/// What some replicates found.
#[derive(Default)]
pub(super) struct Findings {
    /// By open class and then by game: the sum of the estimates, and of their squares.
    pub sums: Vec<[f64; 2]>,
    /// By game and then by stratum, the largest absolute gain of a player who has no veto.
    pub peaks: Vec<f64>,
    /// By game, the largest absolute worth.
    pub scales: Vec<f64>,
    /// By stratum: the draws, and the sum of their mean squared gains over the squared bounds.
    pub strata: Vec<[f64; 2]>,
    /// The steps for drawing the first sets of replicates, for drawing players anew, and for measuring.
    pub steps: [u64; 3],
}

impl Findings {
    pub fn merge(mut self, other: Self) -> Self {
        let combine = |ours: &mut [f64], theirs: &[f64], by: fn(f64, f64) -> f64| {
            ours.iter_mut().zip(theirs).for_each(|(ours, &theirs)| *ours = by(*ours, theirs));
        };
        combine(self.sums.as_flattened_mut(), other.sums.as_flattened(), |a, b| a + b);
        combine(self.strata.as_flattened_mut(), other.strata.as_flattened(), |a, b| a + b);
        combine(&mut self.peaks, &other.peaks, f64::max);
        combine(&mut self.scales, &other.scales, f64::max);
        Self { steps: [0, 1, 2].map(|at| self.steps[at] + other.steps[at]), ..self }
    }
}

/// How the replicates of a round are made.
pub(super) struct Schedule<'a, 'game> {
    pub evaluators: &'a Evaluators<'game>,
    pub options: &'a Options,
    /// If the players are uncertain: the chance of each, and how they are drawn.
    pub uncertain: Option<(&'a [f64], Presence)>,
    /// The first so many players are in every set.
    pub vetoes: usize,
    pub strata: Strata,
    pub lanes: usize,
    /// The classes that are measured.
    pub open: Vec<u32>,
    pub visits: usize,
    pub blocks: usize,
    /// The players that are drawn anew at each visit.
    pub leaders: Vec<u32>,
    /// By game: the largest error that is allowed, as far as is known.
    pub bounds: Vec<f64>,
}

impl Schedule<'_, '_> {
    pub fn has_veto(&self, class: usize) -> bool {
        (self.evaluators.classes[class][0] as usize) < self.vetoes
    }

    pub fn chance(&self, class: usize) -> f64 {
        let member = self.evaluators.classes[class][0] as usize;
        self.uncertain.as_ref().map_or(1.0, |(chances, _)| chances[member])
    }

    /// Makes so many `groups` of replicates that share their blocks.
    pub fn task(&self, evaluator: &mut dyn Evaluator, seed: u64, groups: u64) -> Result<Findings> {
        let (mut random, games) = (Random::seed_from_u64(seed), self.evaluators.games);
        let (mut masks, mut present) =
            (RandomMasks::new(&mut random), vec![0; self.evaluators.players()]);
        let (mut worths, mut estimates) =
            (vec![[0.0; WIDE]; games], vec![0.0; self.open.len() * games * self.blocks]);
        let (mut redrawn, mut changes, mut peaks) =
            (Vec::new(), Vec::new(), vec![[0.0; WIDE]; games]);
        let mut found = Findings {
            sums: vec![[0.0; 2]; self.open.len() * games],
            peaks: vec![0.0; games * self.strata.len()],
            scales: vec![0.0; games],
            strata: vec![[0.0; 2]; self.strata.len()],
            steps: [0; 3],
        };
        for block in (0..groups).flat_map(|_| 0..self.blocks) {
            let rates = self.strata.draw(self.lanes, [block, self.blocks], &mut random);
            // A veto player's gain needs only the other vetoes.
            let [mut likelihoods, of_veto] = [0, 1].map(|less| {
                rates.rates.map(|rate| rate.powi(self.vetoes.saturating_sub(less) as i32))
            });
            masks.at_rates(&rates, &mut present);
            present[..self.vetoes].fill(Mask::MAX);
            if let Some((_, presence)) = &self.uncertain {
                presence.thin(&mut masks, &mut present, &mut likelihoods);
            }
            let mut lanes = LaneWeights { rates: &rates, squares: [0.0; WIDE] };
            evaluator.assign(&present, self.lanes, &mut worths)?;
            found.steps[0] += evaluator.take_steps() + RATE_STEPS + 2 * present.len() as u64;
            if self.blocks > 1 && self.open.len() >= MANY_CLASSES {
                evaluator.expect_flips();
            }
            for visit in 0..self.visits {
                if visit > 0 {
                    // Neighbours feed the same cells, so few of those are computed again.
                    let [first, end] =
                        [visit - 1, visit].map(|at| at * present.len() / self.visits);
                    let others = first as u32..end as u32;
                    redrawn.resize(self.leaders.len() + others.len(), 0);
                    masks.at_rates(&rates, &mut redrawn);
                    changes.clear();
                    changes.extend(
                        self.leaders.iter().copied().chain(others).zip(redrawn.iter().copied()),
                    );
                    changes.retain(|&(player, _)| player as usize >= self.vetoes);
                    changes.iter().for_each(|&(player, mask)| present[player as usize] = mask);
                    evaluator.update(&changes, &mut worths)?;
                    found.steps[1] += evaluator.take_steps() + 2 * changes.len() as u64;
                }
                for (&class, estimates) in
                    self.open.iter().zip(estimates.chunks_mut(games * self.blocks))
                {
                    self.options.check_interrupt()?;
                    let (player, chance) =
                        (self.evaluators.classes[class as usize][0], self.chance(class as usize));
                    let has_veto = self.has_veto(class as usize);
                    evaluator.try_flip(player, &mut |game, flipped| {
                        let flip = Flip {
                            present: present[player as usize],
                            worths: &worths[game],
                            flipped,
                            likelihoods: if has_veto { &of_veto } else { &likelihoods },
                        };
                        let peaks = if has_veto { &mut [0.0; WIDE] } else { &mut peaks[game] };
                        let factors = [chance, 1.0 / self.bounds[game]];
                        let sums =
                            weigh(&flip, &mut lanes, factors, peaks, &mut found.scales[game]);
                        match &mut estimates[game * self.blocks..][..self.blocks] {
                            [only] => *only += sums.iter().sum::<f64>(),
                            each => each.iter_mut().zip(sums).for_each(|(one, sum)| *one += sum),
                        }
                        found.steps[2] += GAIN_STEPS;
                    })?;
                }
                found.steps[2] += evaluator.take_steps() + 2 * self.open.len() as u64;
            }
            let whole = estimates.chunks_mut(self.blocks).take_while(|_| block + 1 == self.blocks);
            for ([sum, squares], estimates) in found.sums.iter_mut().zip(whole) {
                for estimate in estimates {
                    let estimate = std::mem::take(estimate) / self.visits as f64;
                    (*sum, *squares) = (*sum + estimate, *squares + estimate * estimate);
                }
            }
            for (of_lanes, of_strata) in
                peaks.iter_mut().zip(found.peaks.chunks_mut(self.strata.len()))
            {
                for (peak, &stratum) in of_lanes.iter_mut().zip(&rates.strata[..self.lanes]) {
                    of_strata[stratum] = of_strata[stratum].max(std::mem::take(peak));
                }
            }
            for (&stratum, squares) in rates.strata[..self.lanes].iter().zip(lanes.squares) {
                found.strata[stratum][0] += 1.0;
                found.strata[stratum][1] += squares / (self.open.len() * self.visits) as f64;
            }
        }
        Ok(found)
    }
}

/// One game's worths before and after a flip, where the player was present before, and what each set counts for.
struct Flip<'a> {
    present: Mask,
    worths: &'a Worths,
    flipped: &'a Worths,
    likelihoods: &'a [f64; WIDE],
}

/// What each lane of a replicate counts for, and the sum of its squared gains over the squared bounds.
struct LaneWeights<'a> {
    rates: &'a Rates,
    squares: [f64; WIDE],
}

/// For each of [`BLOCKS`] lanes in turn, the weighted sum of a player's gains, which count by its `chance`. Raises each lane's peak to its gain, and the
/// `scale` to the largest worth.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl", "x86_64+avx2"))]
fn weigh(
    flip: &Flip<'_>,
    lanes: &mut LaneWeights<'_>,
    factors: [f64; 2],
    peaks: &mut [f64; WIDE],
    scale: &mut f64,
) -> [f64; BLOCKS] {
    let [chance, per_bound] = factors;
    let larger = |a: f64, b: f64| if a > b { a } else { b };
    let (mut parts, mut sizes, present) = ([0.0; WIDE], [0.0; WIDE], spread::<WIDE>(flip.present));
    for lane in 0..WIDE {
        let (before, after) = (flip.worths[lane], flip.flipped[lane]);
        let gain = f64::choose(present[lane], &(before - after), &(after - before));
        let gain = gain * flip.likelihoods[lane] * chance;
        peaks[lane] = larger(gain.abs(), peaks[lane]);
        lanes.squares[lane] += (gain * per_bound) * (gain * per_bound);
        (parts[lane], sizes[lane]) =
            (gain * lanes.rates.weights[lane], larger(before.abs(), after.abs()));
    }
    let (mut sums, mut scales) = ([0.0; BLOCKS], [0.0; BLOCKS]);
    for (parts, sizes) in parts.as_chunks::<BLOCKS>().0.iter().zip(sizes.as_chunks::<BLOCKS>().0) {
        for at in 0..BLOCKS {
            (sums[at], scales[at]) = (sums[at] + parts[at], larger(sizes[at], scales[at]));
        }
    }
    *scale = scales.into_iter().fold(*scale, larger);
    sums
}
