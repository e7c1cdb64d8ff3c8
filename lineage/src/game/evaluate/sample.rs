//! Estimates of any game's values.
//!
//! A *replicate* lets the players in in a random order, stops at a few [`Sizes`], and there takes what
//! every player adds to the set, or takes from it. That is one unbiased estimate of all values, and
//! the spread between replicates gives the errors. Players who are alike are measured together, and
//! those whose errors are small enough are left out of later rounds.

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use rayon::prelude::*;

use super::followers::Follower;
use super::probe::{Open, Probe};
use super::sizes::Sizes;
use crate::formula::mix;
use crate::{Error, Measure, Options, Result, Value};

/// The tasks of a round. Their seeds and sizes do not depend on the threads.
const TASKS: u64 = 8;
/// Errors from fewer replicates are trusted only where the steps run out.
const MIN_REPLICATES: u64 = 32;
/// All players are measured on the same sets, so their errors go together, and one unlucky run would
/// miss for many. This is wide enough for 95% of them in nearly every run.
const CONFIDENCE: f64 = 2.6;
/// An event that no replicate met may still be expected three times, at 95% confidence.
const UNSEEN: f64 = 3.0;
/// A player is left out of later rounds once its error is this far within the bound.
const MARGIN: f64 = 0.8;
/// The visits of a replicate. There are more than the least where letting players in is most of the work.
const VISITS: [f64; 2] = [8.0, 4096.0];
/// Where few players have gains, visits of one order tell much the same, and new orders are cheap.
const SPARSE_VISITS: f64 = 3.0;

/// The estimates of one game.
pub(in crate::game) struct Estimates {
    /// For each class of players.
    pub values: Vec<Value>,
    /// Whether the steps ran out first.
    pub is_cut_short: bool,
}

/// A class's estimates in one game: their number, their sum, and the sum of their squares.
#[derive(Clone, Copy, Default)]
struct Moments {
    count: f64,
    sum: f64,
    squares: f64,
}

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

struct Sampler<'a, F> {
    empty: Probe<F>,
    options: &'a Options,
    sizes: Sizes,
    games: usize,
    open: Open,
    /// By game: the largest error that is allowed, as far as is known.
    bounds: Vec<f64>,
}

/// The estimates of each game. Where they are a part of a larger one, `known` has the rest of the
/// values: for each class the least and the greatest, and then the largest of any other player.
pub(in crate::game) fn estimate<F: Follower>(
    follower: F,
    known: Option<(&[[f64; 2]], f64)>,
    options: &Options,
) -> Result<Vec<Estimates>> {
    let (classes, games) = (follower.classes().clone(), follower.games());
    let mut sampler = Sampler {
        empty: Probe::new(follower),
        sizes: Sizes::new(classes.items().len(), options.measure),
        open: Open::new(classes.len(), |_| true),
        bounds: vec![1.0; games],
        options,
        games,
    };
    let Ends { parts, totals, mut largest, steps } = sampler.ends()?;
    let mut moments = vec![Moments::default(); parts.len()];
    let mut strata = vec![[0.0; 3]; sampler.sizes.strata()];
    // One visit costs about as much as one end did.
    let affordable = options.max_steps as f64 / (TASKS * steps.max(1)) as f64;
    let (mut visits, mut each) =
        (affordable.clamp(1.0, VISITS[0]), if affordable < 4.0 { 1 } else { 2 });
    let (mut done, mut spent, mut entry) = (0, steps, 0.0);
    let mut reaches = vec![0.0; games];
    for round in 0.. {
        sampler.sizes.plan(visits, &strata, entry);
        let found = sampler.round(round, each)?;
        let (count, steps) = (each * TASKS, found.steps[0] + found.steps[1]);
        (done, spent) = (done + count, spent + steps);
        entry = found.steps[0] as f64 / found.entered.max(1) as f64;
        for (&class, sums) in sampler.open.classes.iter().zip(found.sums.chunks(games)) {
            for (own, [sum, squares]) in moments[class as usize * games..].iter_mut().zip(sums) {
                *own = Moments {
                    count: own.count + count as f64,
                    sum: own.sum + sum,
                    squares: own.squares + squares,
                };
            }
        }
        if !moments.iter().zip(&parts).all(|(own, part)| (own.squares + part).is_finite()) {
            return Err(Error::overflow());
        }
        for ((own, new), last) in largest.iter_mut().zip(&found.largest).zip(&mut reaches) {
            // Early rounds visit blindly, and so weigh some sizes far more than later ones do.
            let reach = new[0].max(std::mem::replace(last, if round > 0 { new[0] } else { 0.0 }));
            *own = [if reach > 0.0 { reach } else { own[0] }, own[1].max(new[1])];
        }
        for (own, new) in strata.iter_mut().zip(&found.strata) {
            *own = [0, 1, 2].map(|at| 0.7 * own[at] + new[at]);
        }

        let mut is_open = vec![false; classes.len()];
        let judge = |game: usize| {
            let scale = if largest[game][1] > 0.0 { largest[game][1] } else { 1.0 };
            let reach = if largest[game][0] > 0.0 { largest[game][0] } else { scale / visits };
            let own = (0..classes.len()).map(|class| class * games + game);
            let mut values: Vec<Value> =
                own.map(|at| moments[at].value(parts[at], reach)).collect();
            if options.measure == Measure::Shapley {
                calibrate(&mut values, classes.iter().map(<[u32]>::len), totals[game]);
            }
            let size = |(class, value): (usize, &Value)| {
                let rest = known.map_or([0.0; 2], |known| known.0[class]);
                (value.value + rest[0]).abs().max((value.value + rest[1]).abs())
            };
            let top =
                values.iter().enumerate().map(size).fold(known.map_or(0.0, |own| own.1), f64::max);
            let (bound, is_blind) = options.bound(scale, top);
            is_open
                .iter_mut()
                .zip(&values)
                .for_each(|(open, own)| *open |= own.error > MARGIN * bound);
            let is_met = values.iter().all(|own| own.error <= bound);
            (Estimates { values, is_cut_short: !is_met || is_blind }, (bound, is_met))
        };
        let (estimates, verdicts): (Vec<_>, Vec<_>) = (0..games).map(judge).unzip();
        let left = options.max_steps.saturating_sub(spent);
        if done >= MIN_REPLICATES && verdicts.iter().all(|own| own.1) || left < steps / each {
            return Ok(estimates);
        }

        // The next round: a half more, with as much work in measuring as in letting players in.
        let was_open = sampler.open.classes.len();
        sampler.bounds = verdicts.iter().map(|own| own.0).collect();
        sampler.open = Open::new(classes.len(), |at| is_open[at] || done < MIN_REPLICATES);
        let made: f64 = found.strata.iter().map(|own| own[0]).sum();
        let entering = found.steps[0] as f64 / count as f64;
        let one_visit = (found.steps[1] as f64 / made.max(1.0) * sampler.open.classes.len() as f64
            / was_open as f64)
            .max(1.0);
        let affordable = left as f64 / TASKS as f64;
        visits =
            (entering / one_visit).clamp(VISITS[0], VISITS[1].min(4.0 * visits).max(VISITS[0]));
        if sampler.empty.follower.holders().is_some() {
            visits = SPARSE_VISITS;
        }
        visits = visits.min(affordable / one_visit).max(1.0);
        each = (done / TASKS / 2)
            .max(2)
            .min((affordable / (entering + visits * one_visit)) as u64)
            .max(1);
    }
    unreachable!("the steps run out")
}

impl Moments {
    /// `part` is known exactly. `reach` is how much a visit might add that no replicate has made.
    fn value(self, part: f64, reach: f64) -> Value {
        let Self { count, sum, squares } = self;
        let variance = (squares - sum * sum / count).max(0.0) / (count * (count - 1.0));
        let error = CONFIDENCE * (1.0 + 2.5 / count) * variance.sqrt() + UNSEEN * reach / count;
        Value { error, ..Value::double(part + sum / count) }
    }
}

/// Makes the estimates of classes of these sizes sum to `total`. Each moves by the same part of its error.
fn calibrate(values: &mut [Value], sizes: impl Iterator<Item = usize>, total: f64) {
    let (mut gap, mut errors) = (total, 0.0);
    for (own, size) in values.iter().zip(sizes) {
        (gap, errors) = (gap - own.value * size as f64, errors + own.error * size as f64);
    }
    values.iter_mut().for_each(|own| own.value += gap / errors * own.error);
}

/// What the empty and the full set give. Nothing is random there.
struct Ends {
    /// By class, the part of the value.
    parts: Vec<f64>,
    /// By game, v(all) - v(none).
    totals: Vec<f64>,
    largest: Vec<[f64; 2]>,
    steps: u64,
}

impl<F: Follower> Sampler<'_, F> {
    fn ends(&self) -> Result<Ends> {
        let (mut probe, games) = (self.empty.clone(), self.games);
        let (mut parts, mut largest) =
            (vec![0.0; self.open.classes.len() * games], vec![[0.0; 2]; games]);
        let mut totals = vec![0.0; games];
        for size in [0, probe.follower.classes().items().len()] {
            self.empty.class_of()[..size].iter().for_each(|&class| probe.admit(class));
            let chance = self.sizes.chance(size);
            let add = |class: usize, game: usize, gain: f64, _| {
                parts[class * games + game] += chance * gain
            };
            probe.measure(&self.open, &mut largest, self.options, add)?;
            for (game, &worth) in probe.usual.iter().enumerate() {
                (totals[game], largest[game][1]) =
                    (worth - totals[game], largest[game][1].max(worth.abs()));
            }
        }
        Ok(Ends { parts, totals, largest, steps: probe.follower.take_steps() })
    }

    fn round(&self, round: u64, replicates: u64) -> Result<Findings> {
        let seed = |task: u64| mix(self.options.seed).wrapping_add(round * TASKS + task);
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
        let (mut random, mut probe) = (Xoshiro256PlusPlus::seed_from_u64(seed), self.empty.clone());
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
            let mut size = 0;
            for visit in self.sizes.visits(random.random()) {
                for at in size..visit.size {
                    let other = random.random_range(at as u32..order.len() as u32);
                    order.swap(at, other as usize);
                    probe.admit(order[at]);
                }
                found.steps[0] += probe.follower.take_steps() + 3 * (visit.size - size) as u64;
                size = visit.size;
                let mut squares = 0.0;
                let add = |place: usize, game: usize, gain: f64, share: f64| {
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
