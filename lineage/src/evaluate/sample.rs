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
//! One member stands for a class of players who are alike, and a class whose errors are small enough is left
//! out of later rounds. An uncertain player is in a set only if a draw of its [`Presence`] says so too.

use multiversion::multiversion;
use rand::SeedableRng;
use rayon::prelude::*;

use super::draws::{RandomMasks, Rates, Strata};
use super::evaluators::{Evaluator, Evaluators, Worths};
use super::lanes::{Mask, WIDE, has};
use super::presence::Presence;
use crate::formula::mix;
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

/// What some replicates found.
#[derive(Default)]
struct Findings {
    /// By open class and then by game: the sum of the estimates, and of their squares.
    sums: Vec<[f64; 2]>,
    /// By game: the most that one lane added to an estimate, and the largest absolute worth.
    largest: Vec<[f64; 2]>,
    /// By stratum: the draws, and the sum of their mean squared gains over the squared bounds.
    strata: Vec<[f64; 2]>,
    /// The steps for drawing the first sets of replicates, for drawing players anew, and for measuring.
    steps: [u64; 3],
}

impl Findings {
    fn merge(mut self, other: Self) -> Self {
        let combine = |ours: &mut [[f64; 2]], theirs: &[[f64; 2]], by: fn(f64, f64) -> f64| {
            let pairs = ours.as_flattened_mut().iter_mut().zip(theirs.as_flattened());
            pairs.for_each(|(ours, &theirs)| *ours = by(*ours, theirs));
        };
        combine(&mut self.sums, &other.sums, |a, b| a + b);
        combine(&mut self.strata, &other.strata, |a, b| a + b);
        combine(&mut self.largest, &other.largest, f64::max);
        Self { steps: [0, 1, 2].map(|at| self.steps[at] + other.steps[at]), ..self }
    }
}

struct RandomSets<'a, 'game> {
    evaluators: &'a Evaluators<'game>,
    options: &'a Options,
    /// If the players are uncertain: the chance of each, and how they are drawn.
    uncertain: Option<(&'a [f64], Presence)>,
    strata: Strata,
    lanes: usize,
    /// The classes that are measured.
    open: Vec<u32>,
    visits: usize,
    /// The players that are drawn anew at each visit, and the steps that this took when it was last done.
    leaders: Vec<u32>,
    steps_of_leaders: u64,
    /// By class: its largest absolute value in a game over that game's bound, when it was last measured.
    sizes: Vec<f64>,
    /// By game: the largest error that is allowed, as far as is known.
    bounds: Vec<f64>,
    /// As [`Findings::strata`], over all rounds.
    seen: Vec<[f64; 2]>,
    /// By game: the most that one lane added in the last round, and in the last two.
    reaches: Vec<[f64; 2]>,
    /// By game: the largest gain at the empty set, and at the full one.
    end_gains: Vec<[f64; 2]>,
    rounds: u64,
    replicates: u64,
    steps_of_a_replicate: u64,
    steps_left: u64,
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
        uncertain: chances.zip(presence),
        lanes: evaluators.lanes,
        open: (0..evaluators.classes.len() as u32).collect(),
        bounds: Vec::new(),
        visits: 1,
        leaders: Vec::new(),
        steps_of_leaders: 0,
        sizes: vec![0.0; evaluators.classes.len()],
        seen: vec![[0.0; 2]; strata.len()],
        reaches: vec![[0.0; 2]; games],
        end_gains: vec![[0.0; 2]; games],
        rounds: 0,
        replicates: 0,
        steps_of_a_replicate: 1,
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

    /// Each round adds a half to the replicates, as far as the steps allow.
    fn round(&mut self, wanted: Option<Wanted>) -> Result<Round> {
        if let Some(Wanted { is_open, bounds }) = wanted {
            self.open =
                (0..is_open.len() as u32).filter(|&class| is_open[class as usize]).collect();
            self.bounds = bounds;
            self.choose_leaders();
        }
        let affordable = self.steps_left / TASKS / self.steps_of_a_replicate;
        let each = (self.replicates / TASKS / 2).max(2).min(affordable).max(1);
        self.strata.plan(&self.seen);
        let seed = |task: u64| mix(self.options.seed).wrapping_add(self.rounds * TASKS + task);
        let task = |task: u32| {
            Ok(self.evaluators.lend(|evaluator| self.task(evaluator, seed(task.into()), each))?.0)
        };
        let tasks: Vec<Findings> =
            (0..TASKS as u32).into_par_iter().with_max_len(1).map(task).collect::<Result<_>>()?;
        let found = tasks.into_iter().reduce(Findings::merge).unwrap_or_default();

        for ([last, recent], [new, _]) in self.reaches.iter_mut().zip(&found.largest) {
            // The first round draws blindly, and so weighs some rates far more than later ones do.
            let reach = new.max(std::mem::replace(last, if self.rounds > 0 { *new } else { 0.0 }));
            *recent = if reach > 0.0 { reach } else { *recent };
        }
        for (seen, new) in self.seen.as_flattened_mut().iter_mut().zip(found.strata.as_flattened())
        {
            *seen = if self.rounds > 1 { MEMORY * *seen + new } else { *new };
        }
        let replicates = each * TASKS;
        (self.rounds, self.replicates) = (self.rounds + 1, self.replicates + replicates);
        self.steps_left = self.steps_left.saturating_sub(found.steps.iter().sum());
        for (&class, sums) in self.open.iter().zip(found.sums.chunks(self.evaluators.games)) {
            let sizes = sums
                .iter()
                .zip(&self.bounds)
                .map(|([sum, _], bound)| sum.abs() / replicates as f64 / bound);
            self.sizes[class as usize] = sizes.fold(0.0, f64::max);
        }
        let reaches = (0..self.evaluators.games).map(|game| self.reach(game)).collect();
        self.plan_visits(found.steps.map(|steps| steps / replicates));
        Ok(Round {
            replicates,
            classes: self.open.clone(),
            sums: found.sums,
            reaches,
            draws: self.lanes as f64,
            scales: found.largest.iter().map(|largest| largest[1]).collect(),
            is_last: self.steps_left < TASKS * self.steps_of_a_replicate,
        })
    }
}

impl RandomSets<'_, '_> {
    /// Takes what the empty set and the full one show: the totals, the scales, and the cost of a replicate.
    fn look_at_ends(&mut self, unknowns: &mut Unknowns) -> Result<()> {
        let (games, mut totals, mut steps) =
            (self.evaluators.games, vec![0.0; self.evaluators.games], 0);
        for (end, mask) in [0, Mask::MAX].into_iter().enumerate() {
            let set = vec![mask; self.evaluators.players()];
            let ([gains, worths], spent) = self.evaluators.gains_on(&set, self.options)?;
            // Among uncertain players the full set may be next to impossible.
            let counts = end == 0 || self.uncertain.is_none();
            for (at, gain) in gains.into_iter().enumerate().filter(|_| counts) {
                let gain = self.chance(at / games) * gain;
                let largest = &mut self.end_gains[at % games][end];
                *largest = largest.max(gain);
            }
            for (game, worth) in worths.into_iter().enumerate() {
                totals[game] = worth - totals[game];
                let beside = if end == 0 { self.end_gains[game][0] - worth.abs() } else { 0.0 };
                unknowns.scales[game] = unknowns.scales[game].max(worth.abs()).max(beside);
            }
            steps += spent;
        }
        self.bounds =
            unknowns.scales.iter().map(|&scale| if scale > 0.0 { scale } else { 1.0 }).collect();
        self.steps_left = self.steps_left.saturating_sub(steps);
        self.steps_of_a_replicate = (steps / 2).max(1);
        if self.evaluators.pays_by_lane {
            let affordable = self.steps_left / TASKS / self.steps_of_a_replicate;
            self.lanes = affordable.clamp(1, self.lanes as u64) as usize;
            self.steps_of_a_replicate *= self.lanes as u64;
        }
        let add_up = self.options.measure == Measure::Shapley && self.uncertain.is_none();
        unknowns.totals = add_up.then_some(totals);
        Ok(())
    }

    /// The most that one lane may add to an estimate. A ratio with a tiny divisor is huge in a set of just
    /// that row, and whoever joins it loses all that. Few replicates meet such a set, but the ends show it.
    fn reach(&self, game: usize) -> f64 {
        let has_ends = self.options.measure == Measure::Shapley;
        let at_end = |(stratum, gain): (usize, f64)| self.strata.weight(stratum, self.lanes) * gain;
        let ends = [0, self.strata.len() - 1].into_iter().zip(self.end_gains[game]);
        let of_one_visit =
            ends.filter(|_| has_ends).map(at_end).fold(self.reaches[game][1], f64::max);
        // The sets of a lane's visits are neither the same nor independent.
        of_one_visit / (self.visits as f64).sqrt()
    }

    /// Has a replicate spend about as much on its visits as on drawing every player twice, given its last steps.
    fn plan_visits(&mut self, [drawing, redrawing, measuring]: [u64; 3]) {
        let visits = self.visits as u64;
        if visits > 1 {
            self.steps_of_leaders = redrawing.saturating_sub(drawing) / visits;
        }
        let one_visit = (measuring / visits + self.steps_of_leaders).max(1);
        let is_possible = self.uncertain.is_none() && !self.evaluators.pays_by_lane;
        self.visits = match 2 * drawing / one_visit {
            many @ 4.. if is_possible => (many as usize).min(4 * self.visits).min(MAX_VISITS),
            _ => 1,
        };
        let later = if self.visits > 1 {
            drawing + self.visits as u64 * one_visit
        } else {
            measuring / visits
        };
        self.steps_of_a_replicate = (drawing + later).max(1);
    }

    /// The members of the classes with the largest values, as long as they are no more than the others of a visit.
    fn choose_leaders(&mut self) {
        self.leaders.clear();
        let (classes, most) = (&self.evaluators.classes, self.evaluators.players() / self.visits);
        let matters = |&class: &usize| self.visits > 1 && self.sizes[class] >= 1.0;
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
        let (mut redrawn, mut changes) = (Vec::new(), Vec::new());
        let mut found = Findings {
            sums: vec![[0.0; 2]; estimates.len()],
            largest: vec![[0.0; 2]; games],
            strata: vec![[0.0; 2]; self.strata.len()],
            steps: [0; 3],
        };
        for _ in 0..replicates {
            let rates = self.strata.draw(self.lanes, &mut random);
            let mut weights =
                LaneWeights { rates: &rates, likelihoods: [1.0; WIDE], squares: [0.0; WIDE] };
            masks.at_rates(&rates, &mut present);
            if let Some((_, presence)) = &self.uncertain {
                presence.thin(&mut masks, &mut present, &mut weights.likelihoods);
            }
            evaluator.assign(&present, self.lanes, &mut worths)?;
            found.steps[0] += evaluator.take_steps() + RATE_STEPS + 2 * present.len() as u64;
            for visit in 0..self.visits {
                if visit > 0 {
                    let others = (visit as u32 - 1..present.len() as u32).step_by(self.visits);
                    redrawn.resize(self.leaders.len() + others.len(), 0);
                    masks.at_rates(&rates, &mut redrawn);
                    changes.clear();
                    changes.extend(
                        self.leaders.iter().copied().chain(others).zip(redrawn.iter().copied()),
                    );
                    changes.iter().for_each(|&(player, mask)| present[player as usize] = mask);
                    evaluator.update(&changes, &mut worths)?;
                    found.steps[1] += evaluator.take_steps() + 2 * changes.len() as u64;
                }
                for (&class, estimates) in self.open.iter().zip(estimates.chunks_mut(games)) {
                    self.options.check_interrupt()?;
                    let (player, chance) =
                        (self.evaluators.classes[class as usize][0], self.chance(class as usize));
                    evaluator.try_flip(player, &mut |game, flipped| {
                        let flip = Flip {
                            present: present[player as usize],
                            worths: &worths[game],
                            flipped,
                        };
                        let factors = [chance, 1.0 / self.bounds[game]];
                        estimates[game] +=
                            weigh(&flip, &mut weights, factors, &mut found.largest[game]);
                        found.steps[2] += GAIN_STEPS;
                    })?;
                }
                found.steps[2] += evaluator.take_steps() + 2 * self.open.len() as u64;
            }
            for ([sum, squares], estimate) in found.sums.iter_mut().zip(&mut estimates) {
                let estimate = std::mem::take(estimate) / self.visits as f64;
                (*sum, *squares) = (*sum + estimate, *squares + estimate * estimate);
            }
            for (&stratum, squares) in rates.strata[..self.lanes].iter().zip(weights.squares) {
                found.strata[stratum][0] += 1.0;
                found.strata[stratum][1] += squares / (self.open.len() * self.visits) as f64;
            }
        }
        Ok(found)
    }
}

/// One game's worths before and after a flip, and where the player was present before.
struct Flip<'a> {
    present: Mask,
    worths: &'a Worths,
    flipped: &'a Worths,
}

/// What each lane of a replicate counts for, and the sum of its squared gains over the squared bounds.
struct LaneWeights<'a> {
    rates: &'a Rates,
    likelihoods: [f64; WIDE],
    squares: [f64; WIDE],
}

/// The weighted sum of a player's gains, which count by its `chance`. Raises `largest`, as in [`Findings`].
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl", "x86_64+avx2"))]
fn weigh(
    flip: &Flip<'_>,
    lanes: &mut LaneWeights<'_>,
    factors: [f64; 2],
    largest: &mut [f64; 2],
) -> f64 {
    const WIDTH: usize = 8;
    let [chance, per_bound] = factors;
    let larger = |a: f64, b: f64| if a > b { a } else { b };
    let (mut parts, mut sizes) = ([0.0; WIDE], [0.0; WIDE]);
    for lane in 0..WIDE {
        let (before, after) = (flip.worths[lane], flip.flipped[lane]);
        let gain = if has(flip.present, lane) { before - after } else { after - before };
        let gain = gain * lanes.likelihoods[lane] * chance;
        lanes.squares[lane] += (gain * per_bound) * (gain * per_bound);
        (parts[lane], sizes[lane]) =
            (gain * lanes.rates.weights[lane], larger(before.abs(), after.abs()));
    }
    let (mut sums, mut reaches, mut scales) = ([0.0; WIDTH], [0.0; WIDTH], [0.0; WIDTH]);
    for (parts, sizes) in parts.as_chunks::<WIDTH>().0.iter().zip(sizes.as_chunks::<WIDTH>().0) {
        for at in 0..WIDTH {
            sums[at] += parts[at];
            (reaches[at], scales[at]) =
                (larger(parts[at].abs(), reaches[at]), larger(sizes[at], scales[at]));
        }
    }
    *largest =
        [reaches.into_iter().fold(largest[0], larger), scales.into_iter().fold(largest[1], larger)];
    sums.iter().sum()
}
