//! The sampler's design for any numeric game: each player's gain on random sets.
//!
//! This plans the rounds, and `replicates` does their work. One member stands for a class of players who are alike, and a
//! class whose errors are small enough is left out of later rounds. The sets of a round are drawn at the sizes where
//! the gains of the other classes vary most, or where too few were drawn to rule out a large gain.

use rayon::prelude::*;

use super::draws::{CAUTION, Strata};
use super::evaluators::Evaluators;
use super::lanes::{Mask, WIDE};
use super::presence::Presence;
use super::replicates::{BLOCKS, Findings, MANY_CLASSES, Schedule};
use super::unseen::Unseen;
use crate::formula::mix;
use crate::sampler::{self, AIM, Design, Estimates, Round, Unknowns, Wanted};
use crate::{Measure, Options, Result};

/// The tasks of a round. Their seeds and sizes do not depend on the threads.
const TASKS: u64 = 8;
/// With more pairs of an open class and a game, the estimates of several blocks would take too much memory.
const MAX_PAIRS_OF_BLOCKS: usize = 1 << 20;
/// The most visits of a replicate.
const MAX_VISITS: usize = 64;
/// What the strata saw in earlier rounds fades to this part in each round.
const MEMORY: f64 = 0.7;
/// The least part of the draws that follows the largest gains, so that none of those counts for very much.
const LEAST_BY_LACK: f64 = 0.2;

struct RandomSets<'a, 'game> {
    schedule: Schedule<'a, 'game>,
    costs: Costs,
    /// By class: its largest absolute value in a game over that game's bound, when it was last measured.
    sizes: Vec<f64>,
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
    /// Drawing the leaders anew, at one visit, once that was done.
    leaders: Option<f64>,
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
        costs: Costs::default(),
        sizes: vec![0.0; evaluators.classes.len()],
        seen: vec![[0.0; 2]; strata.len()],
        unseen: Unseen::new(evaluators.classes.len(), games, strata.len()),
        replicates: vec![0; evaluators.classes.len()],
        rounds: 0,
        steps_left: options.max_steps,
        schedule: Schedule {
            uncertain: chances.zip(presence),
            lanes: evaluators.lanes,
            open: (0..evaluators.classes.len() as u32).collect(),
            bounds: Vec::new(),
            visits: 1,
            blocks: 1,
            leaders: Vec::new(),
            evaluators,
            options,
            strata,
        },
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

    fn round(&mut self, wanted: Option<Wanted>) -> Result<Round> {
        let needed = self.plan(wanted);
        let affordable = self.steps_left / TASKS / self.steps_of_a_replicate();
        let each = needed.div_ceil(TASKS).min(affordable).max(1);
        let seed =
            |task: u64| mix(self.schedule.options.seed).wrapping_add(self.rounds * TASKS + task);
        let replicates = each * TASKS;
        let groups = replicates / self.schedule.blocks as u64;
        let task = |task: u32| {
            let (seed, groups) =
                (seed(task.into()), (groups + TASKS - 1 - u64::from(task)) / TASKS);
            Ok(self
                .schedule
                .evaluators
                .lend(|evaluator| self.schedule.replicate(evaluator, seed, groups))?
                .0)
        };
        let tasks = (0..groups.min(TASKS) as u32).into_par_iter().with_max_len(1);
        let tasks: Vec<Findings> = tasks.map(task).collect::<Result<_>>()?;
        let found = tasks.into_iter().reduce(Findings::merge).unwrap_or_default();

        for (at, &peak) in found.peaks.iter().enumerate() {
            self.unseen.note_gain(
                at / self.schedule.strata.len(),
                at % self.schedule.strata.len(),
                peak,
            );
        }
        for (seen, new) in self.seen.as_flattened_mut().iter_mut().zip(found.strata.as_flattened())
        {
            *seen = if self.rounds > 1 { MEMORY * *seen + new } else { *new };
        }
        // The sets of a lane's visits are neither the same nor independent.
        let draws = (replicates as usize * self.schedule.lanes) as f64
            * (self.schedule.visits as f64).sqrt();
        self.unseen.count_round(&self.schedule.open, &self.schedule.strata, draws);
        self.rounds += 1;
        self.steps_left = self.steps_left.saturating_sub(found.steps.iter().sum());
        for (&class, sums) in
            self.schedule.open.iter().zip(found.sums.chunks(self.schedule.evaluators.games))
        {
            let sizes = sums
                .iter()
                .zip(&self.schedule.bounds)
                .map(|([sum, _], bound)| sum.abs() / replicates as f64 / bound);
            self.sizes[class as usize] = sizes.fold(0.0, f64::max);
            self.replicates[class as usize] += replicates;
        }
        self.note_costs(found.steps.map(|steps| steps as f64 / replicates as f64));
        Ok(Round {
            replicates,
            classes: self.schedule.open.clone(),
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
            (self.schedule.evaluators.games, vec![0.0; self.schedule.evaluators.games], 0);
        for (end, mask) in [0, Mask::MAX].into_iter().enumerate() {
            let set = vec![mask; self.schedule.evaluators.players()];
            let ([gains, worths], spent) =
                self.schedule.evaluators.gains_on(&set, self.schedule.options)?;
            // Among uncertain players the full set may be next to impossible.
            let counts = end == 0 || self.schedule.uncertain.is_none();
            let mut peaks = vec![0f64; games];
            for (at, gain) in gains.into_iter().enumerate().filter(|_| counts) {
                if !self.schedule.has_veto(at / games) {
                    peaks[at % games] =
                        peaks[at % games].max(self.schedule.chance(at / games) * gain);
                }
            }
            for (game, (worth, peak)) in worths.into_iter().zip(peaks).enumerate() {
                totals[game] = worth - totals[game];
                let beside = if end == 0 { peak - worth.abs() } else { 0.0 };
                unknowns.scales[game] = unknowns.scales[game].max(worth.abs()).max(beside);
                if self.schedule.options.measure == Measure::Shapley {
                    self.unseen.note_gain(game, end * (self.schedule.strata.len() - 1), peak);
                }
            }
            steps += spent;
        }
        self.schedule.bounds =
            unknowns.scales.iter().map(|&scale| if scale > 0.0 { scale } else { 1.0 }).collect();
        self.steps_left = self.steps_left.saturating_sub(steps);
        self.costs.drawing = steps as f64 / 2.0;
        if self.schedule.evaluators.pays_by_lane {
            let affordable = self.steps_left / TASKS / self.steps_of_a_replicate();
            self.schedule.lanes = affordable.clamp(1, self.schedule.lanes as u64) as usize;
            self.costs.drawing *= self.schedule.lanes as f64;
        }
        let add_up =
            self.schedule.options.measure == Measure::Shapley && self.schedule.uncertain.is_none();
        unknowns.totals = add_up.then_some(totals);
        Ok(())
    }

    /// Settles whom the next round measures, and on what sets. Gives the replicates that a usual open class seems to need.
    fn plan(&mut self, wanted: Option<Wanted>) -> u64 {
        let Some(Wanted { is_open, bounds, unseen_part, growth }) = wanted else {
            self.plan_blocks_and_visits();
            self.schedule.strata.plan(&self.seen, &vec![0.0; self.schedule.strata.len()], 0.0);
            return Self::MIN_REPLICATES / 2;
        };
        self.schedule.open =
            (0..is_open.len() as u32).filter(|&class| is_open[class as usize]).collect();
        self.schedule.bounds = bounds;
        self.plan_blocks_and_visits();
        self.choose_leaders();

        let so_far = |class: &u32| self.replicates[*class as usize];
        let usual = *self
            .schedule
            .open
            .clone()
            .select_nth_unstable_by_key(self.schedule.open.len() / 2, so_far)
            .1;
        let by_lack = unseen_part.max(LEAST_BY_LACK);
        let lacking = self.unseen.lacking_draws(
            usual as usize,
            &self.schedule.strata,
            &self.schedule.bounds,
            AIM * by_lack,
        );
        self.schedule.strata.plan(&self.seen, &lacking, by_lack);
        // Draws that are lacking in a few strata take far fewer replicates than a growth of all.
        let for_growth = growth * so_far(&usual) as f64;
        let for_lack = lacking.iter().sum::<f64>() / ((1.0 - CAUTION) * self.schedule.lanes as f64);
        let needed = for_growth.min((1.0 - unseen_part) * for_growth + for_lack) as u64;
        // What visits cost is tried on a few replicates first.
        let most =
            if self.schedule.visits > 1 && self.costs.leaders.is_none() { TASKS } else { u64::MAX };
        // A round does at least as much work as judging it takes.
        let judging = (2 * self.sizes.len() * self.schedule.evaluators.games) as u64;
        let least = Self::MIN_REPLICATES.saturating_sub(so_far(&usual));
        needed.max(least).max(judging / self.steps_of_a_replicate()).min(most)
    }

    /// From the steps of a replicate, as in [`Findings::steps`].
    fn note_costs(&mut self, [drawing, redrawing, measuring]: [f64; 3]) {
        let visits = self.schedule.visits as f64;
        if self.schedule.visits > 1 {
            self.costs.leaders = Some((redrawing - drawing).max(0.0) / visits);
        }
        (self.costs.drawing, self.costs.class) =
            (drawing, measuring / visits / self.schedule.open.len() as f64);
    }

    fn steps_of_a_replicate(&self) -> u64 {
        let Costs { drawing, leaders, class } = self.costs;
        let measuring = class * self.schedule.open.len() as f64;
        let later = match self.schedule.visits {
            1 => measuring,
            visits => drawing + visits as f64 * (leaders.unwrap_or(0.0) + measuring),
        };
        ((drawing + later) as u64).max(1)
    }

    /// With visits, a replicate spends about as much on them as on drawing every player twice.
    fn plan_blocks_and_visits(&mut self) {
        let may_have_blocks = self.schedule.evaluators.has_joined_rows
            && (self.schedule.lanes, self.schedule.options.measure) == (WIDE, Measure::Shapley)
            && self.schedule.evaluators.players() >= MANY_CLASSES
            && self.schedule.open.len() * self.schedule.evaluators.games <= MAX_PAIRS_OF_BLOCKS;
        let may_visit = self.rounds > 0
            && self.schedule.uncertain.is_none()
            && !self.schedule.evaluators.pays_by_lane
            && !(may_have_blocks && self.schedule.open.len() >= MANY_CLASSES);
        let Costs { drawing, leaders, class } = self.costs;
        let one_visit = (class * self.schedule.open.len() as f64 + leaders.unwrap_or(0.0)).max(1.0);
        self.schedule.visits = match (2.0 * drawing / one_visit) as usize {
            many @ 4.. if may_visit => many.min(4 * self.schedule.visits).min(MAX_VISITS),
            _ => 1,
        };
        self.schedule.blocks =
            if may_have_blocks && self.schedule.visits == 1 { BLOCKS } else { 1 };
    }

    /// The members of the classes with the largest values, as long as they are no more than the others of a visit.
    fn choose_leaders(&mut self) {
        self.schedule.leaders.clear();
        let (classes, most) = (
            &self.schedule.evaluators.classes,
            self.schedule.evaluators.players() / self.schedule.visits,
        );
        let matters = |&class: &usize| {
            self.schedule.visits > 1 && self.sizes[class] >= 1.0 && !self.schedule.has_veto(class)
        };
        let mut leading: Vec<usize> = (0..classes.len()).filter(matters).collect();
        leading.sort_by(|&a, &b| self.sizes[b].total_cmp(&self.sizes[a]));
        self.schedule.leaders.extend(leading.iter().flat_map(|&class| &classes[class]).take(most));
    }
}
