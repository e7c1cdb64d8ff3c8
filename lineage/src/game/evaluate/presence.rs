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

use super::followers::Follower;
use super::probe::{Open, Probe};
use crate::sampler::{self, Estimates, Random, Replicate, Unknowns};
use crate::{Options, Result};

/// A state with a lower chance than this is rare.
const RARE: f64 = 0.05;
/// What is added to the chances of all rare states together. No likelihood ratio is then above 2.
const BOOST: f64 = 0.5;
/// About how many players a replicate of a mean draws.
const DRAWN_PLAYERS: usize = 4096;
/// What the draw of one player counts as.
const STEPS_PER_PLAYER: u64 = 2;
/// The plain draws that tell roughly what a mean is.
const PILOTS: usize = 8;

pub(super) struct Presence {
    /// By class: the chance that a member is there, and the chance with which that is drawn.
    chances: Vec<[f64; 2]>,
}

impl Presence {
    /// `chances` is by player. The members of a class have the same.
    pub fn new<F: Follower>(empty: &Probe<F>, chances: &[f64], options: &Options) -> Result<Self> {
        let classes = empty.follower.classes();
        let chances = classes.iter().map(|members| [chances[members[0] as usize]; 2]).collect();
        let mut presence = Self { chances };
        let rarity = |&[chance, _]: &[f64; 2]| chance.min(1.0 - chance);
        let rarities: Vec<f64> = presence.chances.iter().map(rarity).collect();
        let is_rare = |rarity: &f64| 0.0 < *rarity && *rarity < RARE;
        if !rarities.iter().any(is_rare) {
            return Ok(presence);
        }
        // For each class, the largest part that a member has in a game: by what its rarer state does to a usual
        // set, or, since it may count only together with other rare players, by its gain among all who can be there.
        let (games, mut parts) = (empty.follower.games(), vec![0f64; classes.len()]);
        let of_all = |by_class: &dyn Fn(usize) -> f64| -> f64 {
            (0..classes.len()).map(|class| by_class(class) * classes[class].len() as f64).sum()
        };
        for is_usual in [true, false] {
            let gains = presence.gains(empty, is_usual, options)?;
            let weight = |class: usize| {
                if is_usual { rarities[class] } else { f64::from(is_rare(&rarities[class])) }
            };
            for game in 0..games {
                let effect = |class: usize| weight(class) * gains[class * games + game];
                let total = of_all(&effect).max(f64::MIN_POSITIVE);
                (0..classes.len())
                    .for_each(|class| parts[class] = parts[class].max(effect(class) / total));
            }
        }
        let total = of_all(&|class| parts[class]).max(f64::MIN_POSITIVE);
        for (([chance, drawn], rarity), part) in
            presence.chances.iter_mut().zip(&rarities).zip(parts)
        {
            if is_rare(rarity) && BOOST * part / total > *rarity {
                *drawn =
                    if *chance < 0.5 { BOOST * part / total } else { 1.0 - BOOST * part / total };
            }
        }
        Ok(presence)
    }

    /// For each class and game, the size of a member's gain: in a random set, or else among all who can be there.
    fn gains<F: Follower>(
        &self,
        empty: &Probe<F>,
        is_usual: bool,
        options: &Options,
    ) -> Result<Vec<f64>> {
        let (mut probe, games) = (empty.clone(), empty.follower.games());
        let (all, mut gains) =
            (Open::new(self.chances.len(), |_| true), vec![0f64; self.chances.len() * games]);
        let mut random = Random::seed_from_u64(options.seed);
        for &class in empty.class_of() {
            if self.chance(class) > if is_usual { random.random() } else { 0.0 } {
                probe.admit(class);
            }
        }
        let note = |class: usize, game: usize, gain: f64, _| {
            gains[class * games + game] = gains[class * games + game].max(gain.abs());
        };
        probe.measure(&all, &mut vec![[0.0; 2]; games], options, note)?;
        Ok(gains)
    }

    pub fn chance(&self, class: u32) -> f64 {
        self.chances[class as usize][0]
    }

    /// Whether a member of a class is there. Multiplies `likelihood` by the ratio of this draw.
    #[inline]
    pub fn draw(&self, class: u32, random: &mut Random, likelihood: &mut f64) -> bool {
        let [chance, drawn] = self.chances[class as usize];
        let is_there = random.random::<f64>() < drawn;
        if drawn != chance {
            *likelihood *= if is_there { chance / drawn } else { (1.0 - chance) / (1.0 - drawn) };
        }
        is_there
    }

    /// Writes the worths of a random set to `probe.usual`, and gives its likelihood ratio.
    fn draw_set<F: Follower>(
        &self,
        probe: &mut Probe<F>,
        empty: &Probe<F>,
        random: &mut Random,
    ) -> Result<f64> {
        let mut likelihood = 1.0;
        probe.reset_to(empty);
        for &class in empty.class_of() {
            if self.draw(class, random, &mut likelihood) {
                probe.admit(class);
            }
        }
        probe.follower.worths(&mut probe.usual).map(|()| likelihood)
    }
}

/// The mean worth of each game, in which each player is there with its chance. A replicate has at least `least_draws`.
pub(in crate::game) fn means<F: Follower>(
    follower: F,
    chances: &[f64],
    least_draws: usize,
    options: &Options,
) -> Result<Vec<Estimates>> {
    let (games, empty) = (follower.games(), Probe::new(follower));
    let presence = Presence::new(&empty, chances, options)?;
    // Only a worth's distance from these is weighted, so that the ratios add little noise.
    let mut centres = vec![0.0; games];
    if presence.chances.iter().any(|[chance, drawn]| chance != drawn) {
        let plain =
            Presence { chances: presence.chances.iter().map(|both| [both[0]; 2]).collect() };
        let (mut probe, mut random) = (empty.clone(), Random::seed_from_u64(options.seed));
        for _ in 0..PILOTS {
            plain.draw_set(&mut probe, &empty, &mut random)?;
            centres
                .iter_mut()
                .zip(&probe.usual)
                .for_each(|(centre, worth)| *centre += worth / PILOTS as f64);
        }
    }
    let draws = if least_draws > 1 {
        DRAWN_PLAYERS.div_ceil(chances.len().max(1)).max(least_draws)
    } else {
        1
    };
    let replicate = |random: &mut Random| {
        let (mut probe, mut values, mut scales) =
            (empty.clone(), vec![0.0; games], vec![0f64; games]);
        for _ in 0..draws {
            options.check_interrupt()?;
            let likelihood = presence.draw_set(&mut probe, &empty, random)?;
            for (game, &worth) in probe.usual.iter().enumerate() {
                values[game] += likelihood * (worth - centres[game]) / draws as f64;
                scales[game] = scales[game].max(likelihood.min(1.0) * worth.abs());
            }
        }
        let steps = probe.follower.take_steps() + STEPS_PER_PLAYER * (draws * chances.len()) as u64;
        Ok(Replicate { values, steps: steps as f64, scales })
    };
    let unknowns = Unknowns { parts: centres.clone(), ..Unknowns::new(vec![1], games) };
    sampler::by_independent_draws(replicate, 1.0 / draws as f64, unknowns, options)
}
