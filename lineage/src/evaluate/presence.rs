//! Draws of which uncertain players are there, and the mean worth of a game from such draws.
//!
//! A player who is there once in 100,000 times may still make a tenth of a mean, and plain draws would
//! miss it with no sign in their spread. So a rare state is drawn the more often, the more depends on
//! it. Each draw then counts by its *likelihood ratio*: its true chance over the chance it was drawn with.
//!
//! ```text
//! chance 0.00001, drawn with 0.4   →   a draw counts 0.000025 with the player, and 1.67 without
//! ```

use rand::{Rng, SeedableRng};

use super::draws::{RandomMasks, binary_fraction};
use super::evaluators::{Evaluator, Evaluators, Worths};
use super::lanes::{Mask, WIDE, has};
use crate::sampler::{self, Estimates, Random, Replicate, Unknowns};
use crate::{Options, Result};

/// A state with a lower chance than this is rare.
const RARE: f64 = 0.05;
/// What is added to the chances of all rare states together. No likelihood ratio is then above 2.
const BOOST: f64 = 0.5;
/// About how many players a replicate of a mean draws in each lane.
const DRAWN_PLAYERS: usize = 512;
/// The plain draws that tell roughly what a mean is.
const PILOTS: usize = 8;

pub(super) struct Presence {
    /// For each player, the chance with which it is drawn, as a [`binary_fraction`].
    drawn: Vec<u64>,
    /// The players whose true chance is another, with the likelihood ratios of their absence and their presence.
    boosted: Vec<(u32, [f64; 2])>,
}

impl Presence {
    fn plain(chances: &[f64]) -> Self {
        Self { drawn: chances.iter().copied().map(binary_fraction).collect(), boosted: Vec::new() }
    }

    /// `chances` is by player. The members of a class have the same.
    pub fn new(evaluators: &Evaluators, chances: &[f64], options: &Options) -> Result<Self> {
        let (mut presence, classes, games) =
            (Self::plain(chances), &evaluators.classes, evaluators.games);
        let chance = |class: usize| chances[classes[class][0] as usize];
        let rarity = |class: usize| chance(class).min(1.0 - chance(class));
        let is_rare = |class: usize| 0.0 < rarity(class) && rarity(class) < RARE;
        if !(0..classes.len()).any(is_rare) {
            return Ok(presence);
        }
        // For each class, the largest part that a member has in a game: by what its rarer state does to a usual
        // set, or, since it may count only together with other rare players, by its gain among all who can be there.
        let (mut parts, mut random) =
            (vec![0f64; classes.len()], Random::seed_from_u64(options.seed));
        let of_all = |by_class: &dyn Fn(usize) -> f64| -> f64 {
            (0..classes.len()).map(|class| by_class(class) * classes[class].len() as f64).sum()
        };
        for is_usual in [true, false] {
            let is_there =
                |&chance: &f64| Mask::from(chance > if is_usual { random.random() } else { 0.0 });
            let set: Vec<Mask> = chances.iter().map(is_there).collect();
            let ([gains, _], _) = evaluators.gains_on(&set, options)?;
            let weight =
                |class: usize| if is_usual { rarity(class) } else { f64::from(is_rare(class)) };
            for game in 0..games {
                let effect = |class: usize| weight(class) * gains[class * games + game];
                let total = of_all(&effect).max(f64::MIN_POSITIVE);
                (0..classes.len())
                    .for_each(|class| parts[class] = parts[class].max(effect(class) / total));
            }
        }
        let total = of_all(&|class| parts[class]).max(f64::MIN_POSITIVE);
        for (class, boost) in parts.iter().map(|part| BOOST * part / total).enumerate() {
            if is_rare(class) && boost > rarity(class) {
                let drawn = if chance(class) < 0.5 { boost } else { 1.0 - boost };
                let ratios = [(1.0 - chance(class)) / (1.0 - drawn), chance(class) / drawn];
                for &player in &classes[class] {
                    presence.drawn[player as usize] = binary_fraction(drawn);
                    presence.boosted.push((player, ratios));
                }
            }
        }
        Ok(presence)
    }

    /// Takes from `present` the players who are not there. Multiplies the weight of each lane by its likelihood ratio.
    pub fn thin(&self, random: &mut RandomMasks, present: &mut [Mask], weights: &mut [f64; WIDE]) {
        // A player who is not in a set anyway needs no draw, and so has no ratio.
        let before: Vec<Mask> =
            self.boosted.iter().map(|&(player, _)| present[player as usize]).collect();
        random.keep(&self.drawn, present);
        for (&(player, ratios), before) in self.boosted.iter().zip(before) {
            for (lane, weight) in
                weights.iter_mut().enumerate().filter(|&(lane, _)| has(before, lane))
            {
                *weight *= ratios[usize::from(has(present[player as usize], lane))];
            }
        }
    }

    /// Writes the worths of a random set in each of so many lanes, and gives their likelihood ratios.
    fn draw_worths(
        &self,
        evaluator: &mut dyn Evaluator,
        lanes: usize,
        random: &mut RandomMasks,
        worths: &mut [Worths],
    ) -> Result<[f64; WIDE]> {
        let (mut present, mut likelihoods) = (vec![Mask::MAX; self.drawn.len()], [1.0; WIDE]);
        self.thin(random, &mut present, &mut likelihoods);
        evaluator.assign(&present, lanes, worths).map(|()| likelihoods)
    }
}

/// The mean worth of each game, in which each player is there with its chance.
pub(crate) fn means(
    evaluators: &Evaluators,
    chances: &[f64],
    options: &Options,
) -> Result<Vec<Estimates>> {
    let (games, presence) = (evaluators.games, Presence::new(evaluators, chances, options)?);
    // Only a worth's distance from these is weighted, so that the ratios add little noise.
    let mut pilots = vec![[0.0; WIDE]; games];
    if !presence.boosted.is_empty() {
        let mut random = RandomMasks::new(&mut Random::seed_from_u64(options.seed));
        let plain = Presence::plain(chances);
        evaluators
            .lend(|evaluator| plain.draw_worths(evaluator, PILOTS, &mut random, &mut pilots))?;
    }
    let centres: Vec<f64> =
        pilots.iter().map(|worths| worths[..PILOTS].iter().sum::<f64>() / PILOTS as f64).collect();
    let (lanes, batches) = match evaluators.pays_by_lane {
        true => (1, 1),
        false => (evaluators.lanes, DRAWN_PLAYERS.div_ceil(chances.len().max(1))),
    };
    let one_draw = 1.0 / (lanes * batches) as f64;
    let replicate = |random: &mut Random| {
        let (mut random, mut worths) = (RandomMasks::new(random), vec![[0.0; WIDE]; games]);
        let (mut values, mut scales) = (vec![0.0; games], vec![0f64; games]);
        let ((), steps) = evaluators.lend(|evaluator| {
            (0..batches).try_for_each(|_| {
                let likelihoods =
                    presence.draw_worths(evaluator, lanes, &mut random, &mut worths)?;
                for (game, worths) in worths.iter().enumerate() {
                    for (worth, likelihood) in worths.iter().zip(&likelihoods[..lanes]) {
                        values[game] += likelihood * (worth - centres[game]) * one_draw;
                        scales[game] = scales[game].max(likelihood.min(1.0) * worth.abs());
                    }
                }
                options.check_interrupt()
            })
        })?;
        Ok(Replicate {
            values,
            steps: (steps + (batches * (chances.len() + lanes)) as u64) as f64,
            scales,
        })
    };
    let unknowns = Unknowns { parts: centres.clone(), ..Unknowns::new(vec![1], games) };
    sampler::by_independent_draws(replicate, one_draw, unknowns, options)
}
