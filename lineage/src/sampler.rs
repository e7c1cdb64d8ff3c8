//! The one sampler: it averages random estimates until their errors are small enough.
//!
//! A *replicate* is one unbiased estimate of all unknowns. A [`Design`] makes replicates in rounds, in
//! a way that suits its kind of game. After each round the spread of the n replicates so far gives each
//! unknown its error:
//!
//! ```text
//! error  =  confidence × standard deviation / √n  +  what is unseen
//! ```
//!
//! The second term allows for a draw so rare that none has met it. So 100 draws that are all 0, of which
//! each might have been 1, give 0 ± 0.03.

use rand::SeedableRng;
use rayon::prelude::*;

use crate::formula::mix;
use crate::{Error, Options, Result, Value};

/// An event that no replicate met may still be expected three times, at 95% confidence.
pub(crate) const UNSEEN: f64 = 3.0;
/// A class is left out of later rounds once its error is this far within the bound.
const MARGIN: f64 = 0.95;
/// A round aims at errors this far within it.
pub(crate) const AIM: f64 = 0.93;

pub(crate) type Random = rand_xoshiro::Xoshiro256PlusPlus;

/// The estimates of one game.
pub(crate) struct Estimates {
    /// For each class of players.
    pub values: Vec<Value>,
    /// Whether the steps ran out first.
    pub is_cut_short: bool,
}

/// Where the sampled game is a part of a larger one, the values in the other parts.
pub(crate) struct OtherValues {
    /// For each class, the least and the greatest among its members.
    pub ranges: Vec<[f64; 2]>,
    /// The largest absolute value of a player who is in no class.
    pub largest: f64,
    /// The largest absolute worth of the whole game that is known.
    pub scale: f64,
}

/// What is estimated: in each game, a number for each class of players who are alike.
pub(crate) struct Unknowns {
    /// By game, the number of players that each class has in it.
    pub members: Vec<Vec<u32>>,
    /// For each class and then each game, the part that is known exactly.
    pub parts: Vec<f64>,
    /// By game, the largest absolute worth that is known.
    pub scales: Vec<f64>,
    /// By game, what the numbers of all players add up to.
    pub totals: Option<Vec<f64>>,
    /// By game, unless all are whole.
    pub others: Vec<OtherValues>,
}

impl Unknowns {
    /// Those of which nothing is known.
    pub fn new(members: Vec<u32>, games: usize) -> Self {
        let (parts, scales) = (vec![0.0; members.len() * games], vec![0.0; games]);
        Self { members: vec![members; games], parts, scales, totals: None, others: Vec::new() }
    }

    /// The number of classes, and of games.
    fn shape(&self) -> (usize, usize) {
        (self.members.first().map_or(0, Vec::len), self.members.len())
    }
}

/// What the next round is for.
pub(crate) struct Wanted {
    /// For each class, whether its errors are still too large.
    pub is_open: Vec<bool>,
    /// By game, the largest error that is allowed.
    pub bounds: Vec<f64>,
    /// As means over the errors that are too large: the part that is owed to what is unseen, and by what part
    /// of themselves the replicates should grow, up to 1.
    pub unseen_part: f64,
    pub growth: f64,
}

/// What the replicates of one round found.
pub(crate) struct Round {
    pub replicates: u64,
    /// The classes that were measured.
    pub classes: Vec<u32>,
    /// For each of those and then each game: the sum of the replicates, and of their squares.
    pub sums: Vec<[f64; 2]>,
    /// By game, the largest absolute worth that was met.
    pub scales: Vec<f64>,
    /// Whether the steps are used up.
    pub is_last: bool,
}

/// A way to make replicates.
pub(crate) trait Design {
    /// Errors from fewer replicates are trusted only where the steps run out.
    const MIN_REPLICATES: u64;

    /// How many standard errors make a 95% interval.
    fn confidence(replicates: f64) -> f64;

    /// Nothing is `wanted` of the first round, which measures all classes.
    fn round(&mut self, wanted: Option<Wanted>) -> Result<Round>;

    /// What draws that no replicate has met may add to an unknown, in a game whose worths reach `scale`.
    fn unseen(&self, class: usize, game: usize, scale: f64) -> f64;
}

/// The replicates of one unknown: their number, their sum, and the sum of their squares.
#[derive(Clone, Copy, Default)]
struct Moments {
    count: f64,
    sum: f64,
    squares: f64,
}

impl Moments {
    fn estimate<D: Design>(self, part: f64, unseen: f64) -> Value {
        let Self { count, sum, squares } = self;
        let variance = (squares - sum * sum / count).max(0.0) / (count * (count - 1.0));
        let error = D::confidence(count) * variance.sqrt() + unseen;
        Value::estimate((part + sum / count, error))
    }
}

/// The estimates of each game.
pub(crate) fn estimate<D: Design>(
    design: &mut D,
    mut unknowns: Unknowns,
    options: &Options,
) -> Result<Vec<Estimates>> {
    let (classes, games) = unknowns.shape();
    let (mut moments, mut replicates, mut wanted) =
        (vec![Moments::default(); classes * games], 0, None);
    loop {
        let round = design.round(wanted.take())?;
        replicates += round.replicates;
        for (&class, sums) in round.classes.iter().zip(round.sums.chunks(games)) {
            for (moments, [sum, squares]) in moments[class as usize * games..].iter_mut().zip(sums)
            {
                moments.count += round.replicates as f64;
                (moments.sum, moments.squares) = (moments.sum + sum, moments.squares + squares);
            }
        }
        if !moments
            .iter()
            .zip(&unknowns.parts)
            .all(|(moments, part)| (moments.squares + part).is_finite())
        {
            return Err(Error::overflow());
        }
        let is_early = replicates < D::MIN_REPLICATES;
        let (mut is_open, mut bounds, mut all) = (vec![is_early; classes], Vec::new(), Vec::new());
        let (mut too_large, mut unseen_parts, mut growths) = (0.0, 0.0, 0.0);
        let mut is_done = !is_early;
        for game in 0..games {
            unknowns.scales[game] = unknowns.scales[game].max(round.scales[game]);
            let scale = if unknowns.scales[game] > 0.0 { unknowns.scales[game] } else { 1.0 };
            let (members, others) = (&unknowns.members[game], unknowns.others.get(game));
            let unseen = |class: usize| design.unseen(class, game, scale);
            let estimate = |(class, &members): (usize, &u32)| match (members, class * games + game)
            {
                (0, _) => Value::default(),
                (_, at) => moments[at].estimate::<D>(unknowns.parts[at], unseen(class)),
            };
            let mut values: Vec<Value> = members.iter().enumerate().map(estimate).collect();
            if let Some(totals) = &unknowns.totals {
                calibrate(&mut values, members, totals[game]);
            }
            let sizes = sizes(&values, others);
            let largest = sizes
                .iter()
                .map(|size| size[1])
                .fold(others.map_or(0.0, |others| others.largest), f64::max);
            let (bound, is_blind) =
                options.bound(others.map_or(scale, |others| others.scale.max(scale)), largest);
            let least_listed = least_listed(&values, &sizes, members, options.top);
            let mut is_met = true;
            for (class, (value, size)) in values.iter().zip(&sizes).enumerate() {
                if size[1] + value.error >= least_listed && value.error > MARGIN * bound {
                    (is_open[class], is_met) = (true, is_met && value.error <= bound);
                    too_large += 1.0;
                    unseen_parts += unseen(class) / value.error;
                    growths += growth(value.error, unseen(class), AIM * bound).min(1.0);
                }
            }
            is_done &= is_met;
            bounds.push(bound);
            all.push(Estimates { values, is_cut_short: !is_met || is_blind });
        }
        if is_done || round.is_last {
            return Ok(all);
        }
        let [unseen_part, growth] =
            [unseen_parts, growths].map(|sum| sum / f64::max(too_large, 1.0));
        wanted = Some(Wanted { is_open, bounds, unseen_part, growth });
    }
}

/// The part by which the replicates must grow for an error to fall to `aim`. What is `unseen` of it falls with their
/// number, and the rest with its root.
fn growth(error: f64, unseen: f64, aim: f64) -> f64 {
    let spread = error - unseen;
    let root = (spread + (spread * spread + 4.0 * aim * unseen).sqrt()) / (2.0 * aim);
    root * root - 1.0
}

/// For each class, the least and the greatest absolute value of a member in the whole game.
fn sizes(values: &[Value], others: Option<&OtherValues>) -> Vec<[f64; 2]> {
    let size = |(class, value): (usize, &Value)| {
        let [low, high] =
            others.map_or([0.0; 2], |others| others.ranges[class]).map(|other| value.value + other);
        [low.max(-high).max(0.0), high.max(-low)]
    };
    values.iter().enumerate().map(size).collect()
}

/// An absolute value that `top` players are sure to have. No player below it will be listed.
fn least_listed(values: &[Value], sizes: &[[f64; 2]], members: &[u32], top: usize) -> f64 {
    if top >= members.iter().map(|&count| count as usize).sum() {
        return 0.0;
    }
    let floors = values.iter().zip(sizes).map(|(value, size)| size[0] - value.error);
    let mut floors: Vec<(f64, u32)> =
        floors.zip(members.iter().copied()).filter(|floor| floor.1 > 0).collect();
    let descending = |a: &(f64, u32), b: &(f64, u32)| b.0.total_cmp(&a.0);
    if top < floors.len() {
        floors.select_nth_unstable_by(top, descending);
        floors.truncate(top + 1);
    }
    floors.sort_unstable_by(descending);
    let mut above = 0;
    let fills_the_top = |floor: &&(f64, u32)| {
        above += floor.1 as usize;
        above >= top
    };
    floors.iter().find(fills_the_top).map_or(0.0, |floor| floor.0)
}

/// Makes the estimates of classes with so many members sum to `total`. Each moves by the same part of its error.
fn calibrate(values: &mut [Value], members: &[u32], total: f64) {
    let (mut gap, mut errors) = (total, 0.0);
    for (value, &count) in values.iter().zip(members) {
        (gap, errors) =
            (gap - value.value * f64::from(count), errors + value.error * f64::from(count));
    }
    let with_errors = values.iter_mut().filter(|value| value.error > 0.0);
    with_errors.for_each(|value| value.value += gap / errors * value.error);
}

/// One unbiased estimate of all unknowns.
pub(crate) struct Replicate {
    /// For each class and then each game.
    pub values: Vec<f64>,
    pub steps: f64,
    /// By game, the largest absolute worth that was met.
    pub scales: Vec<f64>,
}

/// The design in which each replicate is a mean of many independent draws, and measures all classes.
struct Independent<'a, F> {
    replicate: F,
    /// What one draw adds to a replicate at most, as a part of the scale.
    one_draw: f64,
    classes: u32,
    games: usize,
    options: &'a Options,
    done: u64,
    steps: f64,
}

impl<F: Fn(&mut Random) -> Result<Replicate> + Sync> Design for Independent<'_, F> {
    const MIN_REPLICATES: u64 = 16;

    /// Student's t for the first round. Later ones would need less.
    fn confidence(_: f64) -> f64 {
        2.13
    }

    fn round(&mut self, _: Option<Wanted>) -> Result<Round> {
        let (first, count) = (self.done, Self::MIN_REPLICATES);
        let numbered = |number| {
            (self.replicate)(&mut Random::seed_from_u64(
                mix(self.options.seed).wrapping_add(number),
            ))
        };
        let replicates =
            (first..first + count).into_par_iter().map(numbered).collect::<Result<Vec<_>>>()?;
        let (mut sums, mut scales) =
            (vec![[0.0; 2]; self.classes as usize * self.games], vec![0f64; self.games]);
        for replicate in replicates {
            for ([sum, squares], value) in sums.iter_mut().zip(replicate.values) {
                (*sum, *squares) = (*sum + value, *squares + value * value);
            }
            scales
                .iter_mut()
                .zip(replicate.scales)
                .for_each(|(scale, met)| *scale = scale.max(met));
            self.steps += replicate.steps;
        }
        self.done += count;
        Ok(Round {
            replicates: count,
            classes: (0..self.classes).collect(),
            sums,
            scales,
            is_last: self.steps / self.done as f64 * (self.done + count) as f64
                > self.options.max_steps as f64,
        })
    }

    fn unseen(&self, _: usize, _: usize, scale: f64) -> f64 {
        UNSEEN * scale * self.one_draw / self.done as f64
    }
}

/// The estimates of each game, from replicates in which a draw weighs at most `one_draw` times the scale.
pub(crate) fn by_independent_draws(
    replicate: impl Fn(&mut Random) -> Result<Replicate> + Sync,
    one_draw: f64,
    unknowns: Unknowns,
    options: &Options,
) -> Result<Vec<Estimates>> {
    let (classes, games) = unknowns.shape();
    let classes = classes as u32;
    let mut design =
        Independent { replicate, one_draw, classes, games, options, done: 0, steps: 0.0 };
    estimate(&mut design, unknowns, options)
}
