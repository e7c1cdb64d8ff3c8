//! The sampler's design for any numeric game: each player's gain on random sets.
//!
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
//! The k veto players are in every set, since no other set is worth anything. A set at the rate t then counts
//! for the chance tᵏ that they would have been.
//!
//! One member stands for a class of players who are alike, and a class whose errors are small enough is left
//! out of later rounds. An uncertain player is in a set only if a draw of its [`Presence`] says so too.

use multiversion::multiversion;
use rand::SeedableRng;
use rayon::prelude::*;

use super::draws::{RandomMasks, Rates, Strata};
use super::evaluators::{Evaluator, Evaluators, Worths};
use super::lanes::{Mask, WIDE, spread};
use super::presence::Presence;
use super::unseen::Unseen;
use crate::formula::mix;
use crate::numbers::Real;
use crate::sampler::{self, Design, Estimates, Random, Round, Unknowns, Wanted};
use crate::{Measure, Options, Result};

/// The tasks of a round. Their seeds and sizes do not depend on the threads.
const TASKS: u64 = 8;
/// The steps that drawing the rates of a replicate counts as, and weighing the gains of one flip in one game.
const RATE_STEPS: u64 = 150;
const GAIN_STEPS: u64 = 6;
/// The most visits of a replicate.
const MAX_VISITS: usize = 64;
/// What the strata saw in earlier rounds fades to this part in each round.
const MEMORY: f64 = 0.7;
/// The least part of the draws that follows the largest gains, so that none of those counts for very much.
const BY_PEAKS: f64 = 0.2;

/// What some replicates found.
#[derive(Default)]
struct Findings {
    /// By open class and then by game: the sum of the estimates, and of their squares.
    sums: Vec<[f64; 2]>,
    /// By game and then by stratum, the largest absolute gain of a player who has no veto.
    peaks: Vec<f64>,
    /// By game, the largest absolute worth.
    scales: Vec<f64>,
    /// By stratum: the draws, and the sum of their mean squared gains over the squared bounds.
    strata: Vec<[f64; 2]>,
    /// The steps for drawing the first sets of replicates, for drawing players anew, and for measuring.
    steps: [u64; 3],
}

impl Findings {
    fn merge(mut self, other: Self) -> Self {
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

struct RandomSets<'a, 'game> {
    evaluators: &'a Evaluators<'game>,
    options: &'a Options,
    /// If the players are uncertain: the chance of each, and how they are drawn.
    uncertain: Option<(&'a [f64], Presence)>,
    /// The first so many players are in every set.
    vetoes: usize,
    strata: Strata,
    lanes: usize,
    /// The classes that are measured.
    open: Vec<u32>,
    visits: usize,
    /// The players that are drawn anew at each visit.
    leaders: Vec<u32>,
    costs: Costs,
    /// By class: its largest absolute value in a game over that game's bound, when it was last measured.
    sizes: Vec<f64>,
    /// By game: the largest error that is allowed, as far as is known.
    bounds: Vec<f64>,
    /// As [`Findings::strata`], over all rounds.
    seen: Vec<[f64; 2]>,
    unseen: Unseen,
    /// By class, the replicates that have measured it.
    replicates: Vec<u64>,
    rounds: u64,
    steps_left: u64,
}

/// The steps that the parts of a replicate took when they were last done.
#[derive(Default)]
struct Costs {
    /// Drawing every player.
    drawing: f64,
    /// Drawing the leaders anew, at one visit.
    leaders: f64,
    /// Measuring one class, at one visit.
    class: f64,
}

/// The estimates of each game. If the players are uncertain, `chances` has the probability of each.
pub(crate) fn estimate(
    evaluators: &Evaluators,
    chances: Option<&[f64]>,
    mut unknowns: Unknowns,
    options: &Options,
) -> Result<Vec<Estimates>> {
    let (games, strata) = (evaluators.games, Strata::new(evaluators.players(), options.measure));
    let presence =
        chances.map(|chances| Presence::new(evaluators, chances, options)).transpose()?;
    let mut design = RandomSets {
        vetoes: if chances.is_some() { 0 } else { evaluators.vetoes },
        uncertain: chances.zip(presence),
        lanes: evaluators.lanes,
        open: (0..evaluators.classes.len() as u32).collect(),
        bounds: Vec::new(),
        visits: 1,
        leaders: Vec::new(),
        costs: Costs::default(),
        sizes: vec![0.0; evaluators.classes.len()],
        seen: vec![[0.0; 2]; strata.len()],
        unseen: Unseen::new(evaluators.classes.len(), games, strata.len()),
        replicates: vec![0; evaluators.classes.len()],
        rounds: 0,
        steps_left: options.max_steps,
        evaluators,
        options,
        strata,
    };
    design.look_at_ends(&mut unknowns)?;
    sampler::estimate(&mut design, unknowns, options)
}

impl Design for RandomSets<'_, '_> {
    const MIN_REPLICATES: u64 = 32;

    /// All players are measured on the same sets, so their errors go together, and one unlucky run would
    /// miss for many. This is wide enough for 95% of them in nearly every run.
    fn confidence(replicates: f64) -> f64 {
        2.6 * (1.0 + 2.5 / replicates)
    }

    /// Each round adds to the replicates of a usual open class what they seem to need, as far as the steps allow.
    fn round(&mut self, wanted: Option<Wanted>) -> Result<Round> {
        let Wanted { growth, unseen_part, .. } = *wanted.as_ref().unwrap_or(&Wanted::default());
        let mut peaks = vec![0.0; self.strata.len()];
        if let Some(Wanted { is_open, bounds, .. }) = wanted {
            self.open =
                (0..is_open.len() as u32).filter(|&class| is_open[class as usize]).collect();
            peaks = self.unseen.relative_peaks(&bounds);
            self.bounds = bounds;
            self.plan_visits();
            self.choose_leaders();
        }
        let mut so_far: Vec<u64> =
            self.open.iter().map(|&class| self.replicates[class as usize]).collect();
        let usual = *so_far.select_nth_unstable(self.open.len() / 2).1;
        let affordable = self.steps_left / TASKS / self.steps_of_a_replicate();
        let needed = (growth * usual as f64) as u64 / TASKS + 1;
        let least = if usual < Self::MIN_REPLICATES { Self::MIN_REPLICATES / TASKS / 2 } else { 1 };
        let each = needed.max(least).min(affordable).max(1);
        self.strata.plan(&self.seen, &peaks, unseen_part.max(BY_PEAKS));
        let seed = |task: u64| mix(self.options.seed).wrapping_add(self.rounds * TASKS + task);
        let task = |task: u32| {
            Ok(self.evaluators.lend(|evaluator| self.task(evaluator, seed(task.into()), each))?.0)
        };
        let tasks: Vec<Findings> =
            (0..TASKS as u32).into_par_iter().with_max_len(1).map(task).collect::<Result<_>>()?;
        let found = tasks.into_iter().reduce(Findings::merge).unwrap_or_default();

        for (at, &peak) in found.peaks.iter().enumerate() {
            self.unseen.note_gain(at / self.strata.len(), at % self.strata.len(), peak);
        }
        for (seen, new) in self.seen.as_flattened_mut().iter_mut().zip(found.strata.as_flattened())
        {
            *seen = if self.rounds > 1 { MEMORY * *seen + new } else { *new };
        }
        let replicates = each * TASKS;
        // The sets of a lane's visits are neither the same nor independent.
        let draws = (replicates as usize * self.lanes) as f64 * (self.visits as f64).sqrt();
        self.unseen.count_round(&self.open, &self.strata, draws);
        self.rounds += 1;
        self.steps_left = self.steps_left.saturating_sub(found.steps.iter().sum());
        for (&class, sums) in self.open.iter().zip(found.sums.chunks(self.evaluators.games)) {
            let sizes = sums
                .iter()
                .zip(&self.bounds)
                .map(|([sum, _], bound)| sum.abs() / replicates as f64 / bound);
            self.sizes[class as usize] = sizes.fold(0.0, f64::max);
            self.replicates[class as usize] += replicates;
        }
        self.note_costs(found.steps.map(|steps| steps as f64 / replicates as f64));
        Ok(Round {
            replicates,
            classes: self.open.clone(),
            sums: found.sums,
            scales: found.scales,
            is_last: self.steps_left < TASKS * self.steps_of_a_replicate(),
        })
    }

    fn unseen(&self, class: usize, game: usize, scale: f64) -> f64 {
        self.unseen.of(class, game, scale)
    }
}

impl RandomSets<'_, '_> {
    /// Takes what the empty set and the full one show: the totals, the scales, and the cost of a replicate.
    ///
    /// They show peaks too. A ratio with a tiny divisor is huge in a set of just that row, and whoever joins it
    /// loses all that, but few replicates meet such a set.
    fn look_at_ends(&mut self, unknowns: &mut Unknowns) -> Result<()> {
        let (games, mut totals, mut steps) =
            (self.evaluators.games, vec![0.0; self.evaluators.games], 0);
        for (end, mask) in [0, Mask::MAX].into_iter().enumerate() {
            let set = vec![mask; self.evaluators.players()];
            let ([gains, worths], spent) = self.evaluators.gains_on(&set, self.options)?;
            // Among uncertain players the full set may be next to impossible.
            let counts = end == 0 || self.uncertain.is_none();
            let mut peaks = vec![0f64; games];
            for (at, gain) in gains.into_iter().enumerate().filter(|_| counts) {
                if !self.has_veto(at / games) {
                    peaks[at % games] = peaks[at % games].max(self.chance(at / games) * gain);
                }
            }
            for (game, (worth, peak)) in worths.into_iter().zip(peaks).enumerate() {
                totals[game] = worth - totals[game];
                let beside = if end == 0 { peak - worth.abs() } else { 0.0 };
                unknowns.scales[game] = unknowns.scales[game].max(worth.abs()).max(beside);
                if self.options.measure == Measure::Shapley {
                    self.unseen.note_gain(game, end * (self.strata.len() - 1), peak);
                }
            }
            steps += spent;
        }
        self.bounds =
            unknowns.scales.iter().map(|&scale| if scale > 0.0 { scale } else { 1.0 }).collect();
        self.steps_left = self.steps_left.saturating_sub(steps);
        self.costs.drawing = steps as f64 / 2.0;
        if self.evaluators.pays_by_lane {
            let affordable = self.steps_left / TASKS / self.steps_of_a_replicate();
            self.lanes = affordable.clamp(1, self.lanes as u64) as usize;
            self.costs.drawing *= self.lanes as f64;
        }
        let add_up = self.options.measure == Measure::Shapley && self.uncertain.is_none();
        unknowns.totals = add_up.then_some(totals);
        Ok(())
    }

    /// From the steps of a replicate, as in [`Findings::steps`].
    fn note_costs(&mut self, [drawing, redrawing, measuring]: [f64; 3]) {
        let visits = self.visits as f64;
        if self.visits > 1 {
            self.costs.leaders = (redrawing - drawing).max(0.0) / visits;
        }
        (self.costs.drawing, self.costs.class) =
            (drawing, measuring / visits / self.open.len() as f64);
    }

    fn steps_of_a_replicate(&self) -> u64 {
        let Costs { drawing, leaders, class } = self.costs;
        let measuring = class * self.open.len() as f64;
        let later = match self.visits {
            1 => measuring,
            visits => drawing + visits as f64 * (leaders + measuring),
        };
        ((drawing + later) as u64).max(1)
    }

    /// Has a replicate spend about as much on its visits as on drawing every player twice.
    fn plan_visits(&mut self) {
        let Costs { drawing, leaders, class } = self.costs;
        let one_visit = (class * self.open.len() as f64 + leaders).max(1.0);
        let is_possible = self.uncertain.is_none() && !self.evaluators.pays_by_lane;
        self.visits = match (2.0 * drawing / one_visit) as usize {
            many @ 4.. if is_possible => many.min(4 * self.visits).min(MAX_VISITS),
            _ => 1,
        };
    }

    fn has_veto(&self, class: usize) -> bool {
        (self.evaluators.classes[class][0] as usize) < self.vetoes
    }

    /// The members of the classes with the largest values, as long as they are no more than the others of a visit.
    fn choose_leaders(&mut self) {
        self.leaders.clear();
        let (classes, most) = (&self.evaluators.classes, self.evaluators.players() / self.visits);
        let matters =
            |&class: &usize| self.visits > 1 && self.sizes[class] >= 1.0 && !self.has_veto(class);
        let mut leading: Vec<usize> = (0..classes.len()).filter(matters).collect();
        leading.sort_by(|&a, &b| self.sizes[b].total_cmp(&self.sizes[a]));
        self.leaders.extend(leading.iter().flat_map(|&class| &classes[class]).take(most));
    }

    fn chance(&self, class: usize) -> f64 {
        let member = self.evaluators.classes[class][0] as usize;
        self.uncertain.as_ref().map_or(1.0, |(chances, _)| chances[member])
    }

    fn task(&self, evaluator: &mut dyn Evaluator, seed: u64, replicates: u64) -> Result<Findings> {
        let (mut random, games) = (Random::seed_from_u64(seed), self.evaluators.games);
        let (mut masks, mut present) =
            (RandomMasks::new(&mut random), vec![0; self.evaluators.players()]);
        let (mut worths, mut estimates) =
            (vec![[0.0; WIDE]; games], vec![0.0; self.open.len() * games]);
        let (mut redrawn, mut changes, mut peaks) =
            (Vec::new(), Vec::new(), vec![[0.0; WIDE]; games]);
        let mut found = Findings {
            sums: vec![[0.0; 2]; estimates.len()],
            peaks: vec![0.0; games * self.strata.len()],
            scales: vec![0.0; games],
            strata: vec![[0.0; 2]; self.strata.len()],
            steps: [0; 3],
        };
        for _ in 0..replicates {
            let rates = self.strata.draw(self.lanes, &mut random);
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
            for visit in 0..self.visits {
                if visit > 0 {
                    // Neighbours feed the same cells, so few of those are computed again.
                    let [first, end] = [visit - 1, visit].map(|at| at * present.len() / self.visits);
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
                for (&class, estimates) in self.open.iter().zip(estimates.chunks_mut(games)) {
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
                        estimates[game] +=
                            weigh(&flip, &mut lanes, factors, peaks, &mut found.scales[game]);
                        found.steps[2] += GAIN_STEPS;
                    })?;
                }
                found.steps[2] += evaluator.take_steps() + 2 * self.open.len() as u64;
            }
            for ([sum, squares], estimate) in found.sums.iter_mut().zip(&mut estimates) {
                let estimate = std::mem::take(estimate) / self.visits as f64;
                (*sum, *squares) = (*sum + estimate, *squares + estimate * estimate);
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

/// The weighted sum of a player's gains, which count by its `chance`. Raises each lane's peak to its gain, and the
/// `scale` to the largest worth.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl", "x86_64+avx2"))]
fn weigh(
    flip: &Flip<'_>,
    lanes: &mut LaneWeights<'_>,
    factors: [f64; 2],
    peaks: &mut [f64; WIDE],
    scale: &mut f64,
) -> f64 {
    const WIDTH: usize = 8;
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
    let (mut sums, mut scales) = ([0.0; WIDTH], [0.0; WIDTH]);
    for (parts, sizes) in parts.as_chunks::<WIDTH>().0.iter().zip(sizes.as_chunks::<WIDTH>().0) {
        for at in 0..WIDTH {
            (sums[at], scales[at]) = (sums[at] + parts[at], larger(sizes[at], scales[at]));
        }
    }
    *scale = scales.into_iter().fold(*scale, larger);
    sums.iter().sum()
}
