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
    /// The first so many players are in every set.
    fn vetoes(&self) -> usize {
        if self.uncertain.is_some() { 0 } else { self.evaluators.vetoes }
    }

    pub fn has_veto(&self, class: usize) -> bool {
        (self.evaluators.classes[class][0] as usize) < self.vetoes()
    }

    pub fn chance(&self, class: usize) -> f64 {
        let member = self.evaluators.classes[class][0] as usize;
        self.uncertain.as_ref().map_or(1.0, |(chances, _)| chances[member])
    }

    /// Makes so many `groups` of replicates that share their blocks.
    pub fn replicate(
        &self,
        evaluator: &mut dyn Evaluator,
        seed: u64,
        groups: u64,
    ) -> Result<Findings> {
        let mut replicator = Replicator::new(self, evaluator, seed);
        for _ in 0..groups {
            for block in 0..self.blocks {
                let mut draw = replicator.draw(block)?;
                replicator.measure(&mut draw)?;
                for visit in 1..self.visits {
                    replicator.redraw(&draw, visit)?;
                    replicator.measure(&mut draw)?;
                }
                replicator.note_strata(&draw);
            }
            replicator.note_estimates();
        }
        Ok(replicator.found)
    }
}

/// The lanes of one block: their rates, and what has been seen in them.
struct Draw {
    rates: Rates,
    /// What each set counts for in the gain of a player without a veto, and of one with.
    likelihoods: [[f64; WIDE]; 2],
    /// The sum of each lane's squared gains over the squared bounds.
    squares: [f64; WIDE],
}

/// Makes the replicates of one thread, one after another.
struct Replicator<'a, 'game> {
    schedule: &'a Schedule<'a, 'game>,
    evaluator: &'a mut dyn Evaluator,
    random: Random,
    masks: RandomMasks,
    /// By player, the lanes whose sets have it.
    present: Vec<Mask>,
    /// Room for the masks that a visit draws, and for those with their players.
    redrawn: Vec<Mask>,
    changes: Vec<(u32, Mask)>,
    /// By game, the worths of those sets, and the largest absolute gains in them.
    worths: Vec<Worths>,
    peaks: Vec<[f64; WIDE]>,
    /// By open class, by game, and then by replicate of the group: the sum over the visits so far.
    estimates: Vec<f64>,
    found: Findings,
}

impl<'a, 'game> Replicator<'a, 'game> {
    fn new(schedule: &'a Schedule<'a, 'game>, evaluator: &'a mut dyn Evaluator, seed: u64) -> Self {
        let Schedule { evaluators, open, strata, blocks, .. } = schedule;
        let (mut random, games) = (Random::seed_from_u64(seed), evaluators.games);
        Self {
            schedule,
            evaluator,
            masks: RandomMasks::new(&mut random),
            random,
            present: vec![0; evaluators.players()],
            redrawn: Vec::new(),
            changes: Vec::new(),
            worths: vec![[0.0; WIDE]; games],
            peaks: vec![[0.0; WIDE]; games],
            estimates: vec![0.0; open.len() * games * blocks],
            found: Findings {
                sums: vec![[0.0; 2]; open.len() * games],
                peaks: vec![0.0; games * strata.len()],
                scales: vec![0.0; games],
                strata: vec![[0.0; 2]; strata.len()],
                steps: [0; 3],
            },
        }
    }

    /// Draws a set in each lane.
    fn draw(&mut self, block: usize) -> Result<Draw> {
        let Schedule { strata, lanes, blocks, uncertain, open, .. } = self.schedule;
        let vetoes = self.schedule.vetoes();
        let rates = strata.draw(*lanes, [block, *blocks], &mut self.random);
        // A veto player's gain needs only the other vetoes.
        let mut likelihoods = [0, 1]
            .map(|less| rates.rates.map(|rate| rate.powi(vetoes.saturating_sub(less) as i32)));
        self.masks.at_rates(&rates, &mut self.present);
        self.present[..vetoes].fill(Mask::MAX);
        if let Some((_, presence)) = uncertain {
            presence.thin(&mut self.masks, &mut self.present, &mut likelihoods[0]);
        }
        self.evaluator.assign(&self.present, *lanes, &mut self.worths)?;
        self.found.steps[0] +=
            self.evaluator.take_steps() + RATE_STEPS + 2 * self.present.len() as u64;
        if *blocks > 1 && open.len() >= MANY_CLASSES {
            self.evaluator.expect_flips();
        }
        Ok(Draw { rates, likelihoods, squares: [0.0; WIDE] })
    }

    /// Draws the leaders anew, and a run of the others. Neighbours feed the same cells, so few of those are computed again.
    fn redraw(&mut self, draw: &Draw, visit: usize) -> Result<()> {
        let Schedule { leaders, visits, .. } = self.schedule;
        let [first, end] = [visit - 1, visit].map(|at| (at * self.present.len() / visits) as u32);
        let Self { schedule, redrawn, changes, .. } = self;
        redrawn.resize(leaders.len() + (first..end).len(), 0);
        self.masks.at_rates(&draw.rates, redrawn);
        let all = leaders.iter().copied().chain(first..end).zip(redrawn.iter().copied());
        changes.clear();
        changes.extend(all.filter(|&(player, _)| player as usize >= schedule.vetoes()));
        changes.iter().for_each(|&(player, mask)| self.present[player as usize] = mask);
        self.evaluator.update(changes, &mut self.worths)?;
        self.found.steps[1] += self.evaluator.take_steps() + 2 * changes.len() as u64;
        Ok(())
    }

    /// Flips one player of each open class, and adds its gains to the estimates.
    fn measure(&mut self, draw: &mut Draw) -> Result<()> {
        let Self { schedule, evaluator, present, worths, peaks, estimates, found, .. } = self;
        let Schedule { evaluators, open, blocks, bounds, .. } = *schedule;
        for (&class, estimates) in open.iter().zip(estimates.chunks_mut(evaluators.games * blocks))
        {
            schedule.options.check_interrupt()?;
            let class = class as usize;
            let player = evaluators.classes[class][0];
            let (present, chance, has_veto) =
                (present[player as usize], schedule.chance(class), schedule.has_veto(class));
            evaluator.try_flip(player, &mut |game, flipped| {
                let flip = Flip { present, worths: &worths[game], flipped, has_veto };
                let peaks = if has_veto { &mut [0.0; WIDE] } else { &mut peaks[game] };
                let factors = [chance, 1.0 / bounds[game]];
                let sums = weigh(&flip, draw, factors, peaks, &mut found.scales[game]);
                match &mut estimates[game * blocks..][..*blocks] {
                    [only] => *only += sums.iter().sum::<f64>(),
                    each => each.iter_mut().zip(sums).for_each(|(one, sum)| *one += sum),
                }
                found.steps[2] += GAIN_STEPS;
            })?;
        }
        found.steps[2] += evaluator.take_steps() + 2 * open.len() as u64;
        Ok(())
    }

    /// Files what was seen in each lane under its stratum.
    fn note_strata(&mut self, draw: &Draw) {
        let Schedule { strata, lanes, open, visits, .. } = self.schedule;
        let of_lanes = &draw.rates.strata[..*lanes];
        for (peaks, found) in self.peaks.iter_mut().zip(self.found.peaks.chunks_mut(strata.len())) {
            for (peak, &stratum) in peaks.iter_mut().zip(of_lanes) {
                found[stratum] = found[stratum].max(std::mem::take(peak));
            }
        }
        for (&stratum, squares) in of_lanes.iter().zip(draw.squares) {
            self.found.strata[stratum][0] += 1.0;
            self.found.strata[stratum][1] += squares / (open.len() * visits) as f64;
        }
    }

    /// Ends a group of replicates.
    fn note_estimates(&mut self) {
        let groups = self.estimates.chunks_mut(self.schedule.blocks);
        for ([sum, squares], estimates) in self.found.sums.iter_mut().zip(groups) {
            for estimate in estimates {
                let estimate = std::mem::take(estimate) / self.schedule.visits as f64;
                (*sum, *squares) = (*sum + estimate, *squares + estimate * estimate);
            }
        }
    }
}

/// One game's worths before and after a flip, and where the player was present before.
struct Flip<'a> {
    present: Mask,
    worths: &'a Worths,
    flipped: &'a Worths,
    has_veto: bool,
}

/// For each of [`BLOCKS`] lanes in turn, the weighted sum of a player's gains, which count by its `chance`. Raises each lane's peak to its gain, and the
/// `scale` to the largest worth.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl", "x86_64+avx2"))]
fn weigh(
    flip: &Flip<'_>,
    draw: &mut Draw,
    factors: [f64; 2],
    peaks: &mut [f64; WIDE],
    scale: &mut f64,
) -> [f64; BLOCKS] {
    let [chance, per_bound] = factors;
    let likelihoods = &draw.likelihoods[usize::from(flip.has_veto)];
    let larger = |a: f64, b: f64| if a > b { a } else { b };
    let (mut parts, mut sizes, present) = ([0.0; WIDE], [0.0; WIDE], spread::<WIDE>(flip.present));
    for lane in 0..WIDE {
        let (before, after) = (flip.worths[lane], flip.flipped[lane]);
        let gain = f64::choose(present[lane], &(before - after), &(after - before));
        let gain = gain * likelihoods[lane] * chance;
        peaks[lane] = larger(gain.abs(), peaks[lane]);
        draw.squares[lane] += (gain * per_bound) * (gain * per_bound);
        (parts[lane], sizes[lane]) =
            (gain * draw.rates.weights[lane], larger(before.abs(), after.abs()));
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
