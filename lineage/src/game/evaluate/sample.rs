//! The sampler's design for any numeric game: random orders of the players.
//!
//! A replicate lets the players in in a random order, stops at a few [`Sizes`], and there takes what
//! every player adds to the set, or takes from it. That is one unbiased estimate of all values.
//! Players who are alike are measured together, and those whose errors are small enough are left out
//! of later rounds. An uncertain player keeps its place in the order, and comes only if a draw of its
//! [`Presence`] says so.

use rand::{Rng, SeedableRng};
use rayon::prelude::*;

use super::followers::Follower;
use super::presence::Presence;
use super::probe::{Open, Probe};
use super::sizes::Sizes;
use crate::formula::mix;
use crate::sampler::{self, Design, Estimates, OtherValues, Random, Round, Unknowns, Wanted};
use crate::{Measure, Options, Result};

/// The tasks of a round. Their seeds and sizes do not depend on the threads.
const TASKS: u64 = 8;
/// The visits of a replicate. There are more than the least where letting players in is most of the work.
const VISITS: [f64; 2] = [8.0, 4096.0];
/// Where few players have gains, visits of one order tell much the same, and new orders are cheap.
const SPARSE_VISITS: f64 = 3.0;

/// What some replicates found. Lists by class have an entry for each game.
#[derive(Default)]
struct Findings {
    /// By open class: the sum of the estimates, and of their squares.
    sums: Vec<[f64; 2]>,
    /// By game: the most that one visit added to an estimate, and the largest absolute worth.
    largest: Vec<[f64; 2]>,
    /// By stratum: the visits, the sum of their mean squared gains over the squared bounds, and their steps.
    strata: Vec<[f64; 3]>,
    /// The players that were let in.
    entered: u64,
    /// The steps for letting players in, and for measuring.
    steps: [u64; 2],
}

/// What the last round cost, in steps.
#[derive(Default)]
struct Costs {
    /// Letting one player in, and all those of one replicate.
    entry: f64,
    entering: f64,
    /// One visit, for each class that it measures.
    measuring: f64,
}

struct Orders<'a, F> {
    empty: Probe<F>,
    options: &'a Options,
    presence: Option<Presence>,
    sizes: Sizes,
    games: usize,
    open: Open,
    /// By game: the largest error that is allowed, as far as is known.
    bounds: Vec<f64>,
    /// As in [`Findings`], with the earlier rounds fading.
    strata: Vec<[f64; 3]>,
    /// By game: the most that one visit added in the last round, and in the last two.
    reaches: Vec<[f64; 2]>,
    costs: Costs,
    /// By game: the largest gain at the empty set, and at the full one.
    end_gains: Vec<[f64; 2]>,
    /// The visits of a replicate.
    visits: f64,
    rounds: u64,
    replicates: u64,
    steps_left: u64,
}

/// The estimates of each game. If the players are uncertain, `chances` has the probability of each.
pub(in crate::game) fn estimate<F: Follower>(
    follower: F,
    chances: Option<&[f64]>,
    others: Option<OtherValues>,
    options: &Options,
) -> Result<Vec<Estimates>> {
    let (classes, games) = (follower.classes().clone(), follower.games());
    let empty = Probe::new(follower);
    let presence = chances.map(|chances| Presence::new(&empty, chances, options)).transpose()?;
    let sizes = Sizes::new(classes.items().len(), options.measure, presence.is_some());
    let mut orders = Orders {
        strata: vec![[0.0; 3]; sizes.strata()],
        open: Open::new(classes.len(), |_| true),
        bounds: vec![1.0; games],
        reaches: vec![[0.0; 2]; games],
        end_gains: vec![[0.0; 2]; games],
        costs: Costs::default(),
        visits: 1.0,
        rounds: 0,
        replicates: 0,
        steps_left: options.max_steps,
        empty,
        presence,
        sizes,
        options,
        games,
    };
    let unknowns = Unknowns { others, ..orders.ends()? };
    sampler::estimate(&mut orders, unknowns, options)
}

impl<F: Follower> Design for Orders<'_, F> {
    const MIN_REPLICATES: u64 = 32;

    /// All players are measured on the same sets, so their errors go together, and one unlucky run would
    /// miss for many. This is wide enough for 95% of them in nearly every run.
    fn confidence(replicates: f64) -> f64 {
        2.6 * (1.0 + 2.5 / replicates)
    }

    fn round(&mut self, wanted: Option<Wanted>) -> Result<Round> {
        let each = match wanted {
            None => self.plan_first_round(),
            Some(wanted) => self.plan_next_round(wanted),
        };
        self.sizes.plan(self.visits, &self.strata, self.costs.entry);
        let found = self.replicate(each)?;
        let (replicates, steps) = (each * TASKS, found.steps[0] + found.steps[1]);
        let visits: f64 = found.strata.iter().map(|stratum| stratum[0]).sum();
        self.costs = Costs {
            entry: found.steps[0] as f64 / found.entered.max(1) as f64,
            entering: found.steps[0] as f64 / replicates as f64,
            measuring: found.steps[1] as f64 / visits.max(1.0) / self.open.classes.len() as f64,
        };
        for ([last, recent], [new, _]) in self.reaches.iter_mut().zip(&found.largest) {
            // The first round visits blindly, and so weighs some sizes far more than later ones do.
            let reach = new.max(std::mem::replace(last, if self.rounds > 0 { *new } else { 0.0 }));
            *recent = if reach > 0.0 { reach } else { *recent };
        }
        for (stratum, new) in self.strata.iter_mut().zip(&found.strata) {
            *stratum = [0, 1, 2].map(|at| 0.7 * stratum[at] + new[at]);
        }
        (self.rounds, self.replicates) = (self.rounds + 1, self.replicates + replicates);
        self.steps_left = self.steps_left.saturating_sub(steps);
        Ok(Round {
            replicates,
            classes: self.open.classes.clone(),
            sums: found.sums,
            reaches: (0..self.games).map(|game| self.reach(game)).collect(),
            draws: self.visits,
            scales: found.largest.iter().map(|largest| largest[1]).collect(),
            is_last: self.steps_left < steps / each,
        })
    }
}

impl<F: Follower> Orders<'_, F> {
    /// What the empty set gives, and the full set unless players are uncertain. Nothing is random there.
    fn ends(&mut self) -> Result<Unknowns<'static>> {
        let (mut probe, games) = (self.empty.clone(), self.games);
        let members = probe.follower.classes().iter().map(|class| class.len() as u32).collect();
        let mut unknowns = Unknowns::new(members, games);
        let (mut totals, mut largest) = (vec![0.0; games], vec![[0.0; 2]; games]);
        let mut end_gains = std::mem::take(&mut self.end_gains);
        for (end, size) in [0, self.empty.class_of().len()].into_iter().enumerate() {
            self.empty.class_of()[..size].iter().for_each(|&class| probe.admit(class));
            let is_random = size > 0 && self.presence.is_some();
            let weight = self.sizes.chance(size);
            let add = |class: usize, game: usize, gain: f64, _| {
                let gain = if is_random { 0.0 } else { self.chance(class as u32) * gain };
                unknowns.parts[class * games + game] += weight * gain;
                end_gains[game][end] = end_gains[game][end].max(gain.abs());
            };
            probe.measure(&self.open, &mut largest, self.options, add)?;
            for (game, &worth) in probe.usual.iter().enumerate() {
                totals[game] = worth - totals[game];
                unknowns.scales[game] =
                    largest[game][1].max(worth.abs()).max(unknowns.scales[game]);
            }
        }
        self.end_gains = end_gains;
        let steps = probe.follower.take_steps();
        // One visit costs about as much as these did.
        self.costs.measuring = steps as f64 / self.open.classes.len() as f64;
        self.steps_left = self.steps_left.saturating_sub(steps);
        let add_up = self.options.measure == Measure::Shapley && self.presence.is_none();
        Ok(Unknowns { totals: add_up.then_some(totals), ..unknowns })
    }

    /// The most that one visit may add to an estimate. A ratio with a tiny divisor is huge in a set of just
    /// that row, and whoever joins it loses all that. Few replicates meet such a set, but the ends show it.
    fn reach(&self, game: usize) -> f64 {
        let beside_ends = [1, self.empty.class_of().len() - 1].map(|size| self.sizes.weight(size));
        let [first, last] = [0, 1].map(|end| beside_ends[end] * self.end_gains[game][end]);
        self.reaches[game][1].max(first).max(last)
    }

    fn chance(&self, class: u32) -> f64 {
        self.presence.as_ref().map_or(1.0, |presence| presence.chance(class))
    }

    fn steps_of_a_visit(&self) -> f64 {
        (self.costs.measuring * self.open.classes.len() as f64).max(1.0)
    }

    /// Sets the visits of a replicate, and gives the replicates of each task.
    fn plan_first_round(&mut self) -> u64 {
        let affordable = self.options.max_steps as f64 / TASKS as f64 / self.steps_of_a_visit();
        self.visits = affordable.clamp(1.0, VISITS[0]);
        if affordable < 4.0 { 1 } else { 2 }
    }

    /// The same for a round of a half more, with as much work in measuring as in letting players in.
    fn plan_next_round(&mut self, Wanted { is_open, bounds }: Wanted) -> u64 {
        (self.open, self.bounds) = (Open::new(is_open.len(), |class| is_open[class]), bounds);
        let (entering, one_visit) = (self.costs.entering, self.steps_of_a_visit());
        let affordable = self.steps_left as f64 / TASKS as f64;
        let most = VISITS[1].min(4.0 * self.visits).max(VISITS[0]);
        let visits = match self.empty.follower.holders() {
            Some(_) => SPARSE_VISITS,
            None => (entering / one_visit).clamp(VISITS[0], most),
        };
        self.visits = visits.min(affordable / one_visit).max(1.0);
        let within_steps = (affordable / (entering + self.visits * one_visit)) as u64;
        (self.replicates / TASKS / 2).max(2).min(within_steps).max(1)
    }

    /// Has each task make so many replicates.
    fn replicate(&self, replicates: u64) -> Result<Findings> {
        let seed = |task: u64| mix(self.options.seed).wrapping_add(self.rounds * TASKS + task);
        let tasks = (0..TASKS as u32).into_par_iter().with_max_len(1);
        let tasks: Vec<Findings> =
            tasks.map(|task| self.task(seed(task.into()), replicates)).collect::<Result<_>>()?;
        let merged = tasks.into_iter().reduce(|mut all, one| {
            all.sums
                .iter_mut()
                .zip(one.sums)
                .for_each(|(all, one)| *all = [0, 1].map(|at| all[at] + one[at]));
            all.strata
                .iter_mut()
                .zip(one.strata)
                .for_each(|(all, one)| *all = [0, 1, 2].map(|at| all[at] + one[at]));
            all.entered += one.entered;
            all.largest
                .iter_mut()
                .zip(one.largest)
                .for_each(|(all, one)| *all = [0, 1].map(|at| all[at].max(one[at])));
            Findings { steps: [0, 1].map(|at| all.steps[at] + one.steps[at]), ..all }
        });
        Ok(merged.unwrap_or_default())
    }

    fn task(&self, seed: u64, replicates: u64) -> Result<Findings> {
        let (mut random, mut probe) = (Random::seed_from_u64(seed), self.empty.clone());
        let (mut order, games) = (self.empty.class_of().to_vec(), self.games);
        // A replicate's estimates, and the places of those that are not 0.
        let (mut estimates, mut touched) = (vec![0.0; self.open.classes.len() * games], Vec::new());
        let mut found = Findings {
            sums: vec![[0.0; 2]; estimates.len()],
            largest: vec![[0.0; 2]; games],
            strata: vec![[0.0; 3]; self.sizes.strata()],
            ..Findings::default()
        };
        let (mut reaches, scales): (_, Vec<f64>) =
            (vec![0f64; games], self.bounds.iter().map(|own| 1.0 / own).collect());
        probe.follower.take_steps();
        for _ in 0..replicates {
            let (mut size, mut likelihood) = (0, 1.0);
            for visit in self.sizes.visits(random.random()) {
                for at in size..visit.size {
                    let other = random.random_range(at as u32..order.len() as u32);
                    order.swap(at, other as usize);
                    let presence = self.presence.as_ref();
                    if presence.is_none_or(|presence| {
                        presence.draw(order[at], &mut random, &mut likelihood)
                    }) {
                        probe.admit(order[at]);
                    }
                }
                found.steps[0] += probe.follower.take_steps() + 3 * (visit.size - size) as u64;
                size = visit.size;
                let mut squares = 0.0;
                let add = |place: usize, game: usize, gain: f64, share: f64| {
                    let gain = gain * likelihood * self.chance(self.open.classes[place]);
                    let (part, at) = (visit.weight * share * gain, place * games + game);
                    if estimates[at] == 0.0 {
                        touched.push(at);
                    }
                    estimates[at] += part;
                    if part.abs() > reaches[game] {
                        reaches[game] = part.abs();
                    }
                    squares += (share * gain * scales[game]).powi(2);
                };
                let looked_at = probe.measure(&self.open, &mut found.largest, self.options, add)?;
                let steps = probe.follower.take_steps() + 2 * looked_at as u64 + 10;
                let (stratum, new) = (
                    &mut found.strata[visit.stratum],
                    [1.0, squares / self.open.classes.len() as f64, steps as f64],
                );
                *stratum = [0, 1, 2].map(|at| stratum[at] + new[at]);
                found.steps[1] += steps;
            }
            for at in touched.drain(..) {
                let (estimate, sums) = (std::mem::take(&mut estimates[at]), &mut found.sums[at]);
                *sums = [sums[0] + estimate, sums[1] + estimate * estimate];
            }
            probe.reset_to(&self.empty);
            found.entered += size as u64;
            found.steps[0] += 10;
        }
        found.largest.iter_mut().zip(reaches).for_each(|(own, reach)| own[0] = reach);
        Ok(found)
    }
}
