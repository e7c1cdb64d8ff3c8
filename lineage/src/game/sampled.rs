//! Hands terms and oracles to the sampler.
//!
//! Answers that rank or compare aggregates each depend on the rows of the others. Such games are *connected*:
//! one machine evaluates them all, so that what they share is drawn and computed once.

use std::collections::BTreeMap;

use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::solve::{Progress, Remainder, attribution, exact, is_too_large};
use crate::closed_forms::kinds::Game;
use crate::evaluate::{Evaluators, Machine, Oracle, presence, sample};
use crate::formula::{Lists, mix};
use crate::numbers::Shares;
use crate::sampler::{Estimates, OtherValues, Unknowns};
use crate::terms::{Games, Term};
use crate::{Attribution, Mean, Method, Result, Solver, Value};

/// The most pairs of a game and a player that are sampled together.
const MAX_PAIRS: usize = 1 << 20;

/// The least hashes of a machine's players. Games that share most of their players are likely to
/// share these, and games that share few are not.
fn signature(machine: &Machine) -> [u64; 3] {
    let mut least = [u64::MAX; 3];
    for mut hash in machine.players.iter().map(|&(player, _)| mix(player.into())) {
        least.iter_mut().for_each(|known| (*known, hash) = (hash.min(*known), hash.max(*known)));
    }
    least
}

impl Solver {
    /// Estimates of the values in each of an oracle's games.
    pub fn sample_oracle(&self, oracle: &dyn Oracle) -> Result<Vec<Attribution>> {
        self.check_options()?;
        if oracle.players() == 0 {
            return Ok(vec![attribution(Vec::new(), Method::ClosedForm); oracle.games()]);
        }
        let chances = self.options.is_uncertain().then(|| self.chances(0..oracle.players()));
        let evaluators = Evaluators::of_oracle(oracle, &self.options);
        let unknowns = Unknowns::new(vec![1; oracle.players() as usize], oracle.games());
        let estimates = sample::estimate(&evaluators, chances.as_deref(), unknowns, &self.options)?;
        let values = |Estimates { values, is_cut_short }| {
            attribution((0..).zip(values).collect(), Method::Sample).cut_short(is_cut_short)
        };
        Ok(estimates.into_iter().map(values).collect())
    }

    /// Estimates of the mean worth of each of an oracle's games.
    pub fn mean_of_oracle(&self, oracle: &dyn Oracle) -> Result<Vec<Mean>> {
        self.check_options()?;
        let (evaluators, chances) =
            (Evaluators::of_oracle(oracle, &self.options), self.chances(0..oracle.players()));
        Ok(presence::means(&evaluators, &chances, &self.options)?
            .into_iter()
            .map(Mean::sampled)
            .collect())
    }

    /// The estimate of a machine's mean worth.
    pub(super) fn sampled_mean(&self, machine: &Machine) -> Result<Mean> {
        let chances = self.chances(machine.players.iter().map(|player| player.0));
        let evaluators = Evaluators::of_machine(machine, &self.options);
        Ok(Mean::sampled(presence::means(&evaluators, &chances, &self.options)?.swap_remove(0)))
    }

    /// Those of `prepared` that are known to need sampling, in sets that are best solved together.
    #[doc(hidden)]
    pub fn connected(&self, games: &Games, prepared: &[Game]) -> Vec<Vec<usize>> {
        let sampled_term = |game: &Game| match self.options.method {
            _ if game.whole.is_some() || self.options.exact || self.options.is_interrupted() => {
                None
            }
            Some(Method::Sample) => Some(game.term),
            _ => is_too_large(&self.machines(games, game)).then_some(game.all_the_rest),
        };
        let describe = |(at, game): (usize, &Game)| {
            let machine = Machine::new(games, sampled_term(game)?);
            Some((at, signature(&machine), machine.players.len()))
        };
        let mut sets = BTreeMap::<_, (Vec<usize>, usize)>::new();
        for (at, signature, players) in
            prepared.par_iter().enumerate().filter_map(describe).collect::<Vec<_>>()
        {
            let (set, most_players) = sets.entry(signature).or_default();
            set.push(at);
            *most_players = players.max(*most_players);
        }
        let small_enough = |(set, players): &(Vec<usize>, usize)| {
            let parts = (set.len() * players).div_ceil(MAX_PAIRS).max(1);
            set.chunks(set.len().div_ceil(parts)).map(<[usize]>::to_vec).collect::<Vec<_>>()
        };
        sets.values().flat_map(small_enough).collect()
    }

    /// The values of each game, as by [`Self::solve_game`]. Those that need sampling are measured on the same sets,
    /// and pool their steps.
    #[doc(hidden)]
    pub fn solve_together(&self, games: &Games, prepared: &[&Game]) -> Result<Vec<Attribution>> {
        let progress = prepared.par_iter().map(|game| self.solve_exact_parts(games, game));
        let (mut solved, mut remainders) = (Vec::new(), Vec::new());
        for progress in progress.collect::<Result<Vec<_>>>()? {
            match progress {
                Progress::Solved(values) => solved.push(Some(values)),
                Progress::Left(remainder) => {
                    solved.push(None);
                    remainders.push(remainder);
                }
            }
        }
        let sampled =
            if remainders.is_empty() { Vec::new() } else { self.sampled(games, remainders)? };
        let mut sampled = sampled.into_iter();
        Ok(solved.into_iter().filter_map(|values| values.or_else(|| sampled.next())).collect())
    }

    /// Samples what is left of several games on the same sets, and adds the values that were known exactly.
    fn sampled(&self, games: &Games, mut remainders: Vec<Remainder>) -> Result<Vec<Attribution>> {
        let (terms, count): (Vec<Term>, _) =
            (remainders.iter().map(|left| left.term).collect(), remainders.len());
        let machine = Machine::for_sampling(games, &terms);
        if machine.players.is_empty() {
            return remainders
                .into_iter()
                .map(|left| exact(left.known, Method::ClosedForm))
                .collect();
        }

        // Tell the sampler who plays in which game, and what is known, by which it judges its precision.
        let options =
            self.options.clone().max_steps(self.options.max_steps.saturating_mul(count as u64));
        let (evaluators, plays) = (Evaluators::of_machine(&machine, &options), machine.plays());
        let (classes, mut known_by_place) = (&evaluators.classes, Vec::new());
        let mut unknowns = Unknowns::new(vec![0; classes.len()], count);
        let places: FxHashMap<u32, usize> =
            machine.players.iter().map(|player| player.0).zip(0..).collect();
        for (game, remainder) in remainders.iter_mut().enumerate() {
            let plays = |place: usize| plays[place * count + game];
            let (known, others) = take_known(remainder, &places, classes, plays);
            let members = classes
                .iter()
                .map(|members| if plays(members[0] as usize) { members.len() as u32 } else { 0 });
            unknowns.members[game] = members.collect();
            unknowns.others.push(others);
            known_by_place.push(known);
        }
        let players = machine.players.iter().map(|player| player.0);
        let chances = options.is_uncertain().then(|| self.chances(players));
        let estimates = sample::estimate(&evaluators, chances.as_deref(), unknowns, &options)?;

        // Every member of a class gets the class's estimate, on top of its known value.
        let combine =
            |(game, ((remainder, known), found)): (usize, ((Remainder, Vec<f64>), Estimates))| {
                let is_sampled = |members: &[u32]| plays[members[0] as usize * count + game];
                if !classes.iter().any(is_sampled) {
                    return exact(remainder.known, Method::ClosedForm);
                }
                let mut values: Shares<Value> = remainder
                    .known
                    .into_iter()
                    .map(|(player, value)| (player, Value::double(value)))
                    .collect();
                for (members, estimate) in
                    classes.iter().zip(&found.values).filter(|class| is_sampled(class.0))
                {
                    let value =
                        |at: usize| Value { value: estimate.value + known[at], ..estimate.clone() };
                    values.extend(
                        members
                            .iter()
                            .map(|&at| (machine.players[at as usize].0, value(at as usize))),
                    );
                }
                values.par_sort_unstable_by_key(|share| share.0);
                Ok(attribution(values, Method::Sample).cut_short(found.is_cut_short))
            };
        remainders.into_iter().zip(known_by_place).zip(estimates).enumerate().map(combine).collect()
    }
}

/// Takes the known values of the sampled players out of a remainder's list. Gives them by their places in the
/// machine, and what the sampler needs to know of them.
fn take_known(
    remainder: &mut Remainder,
    places: &FxHashMap<u32, usize>,
    classes: &Lists<u32>,
    plays: impl Fn(usize) -> bool,
) -> (Vec<f64>, OtherValues) {
    let mut known = vec![0.0; places.len()];
    remainder.known.retain(|(player, value)| {
        places.get(player).filter(|&&at| plays(at)).map(|&at| known[at] = *value).is_none()
    });
    let range = |members: &[u32]| {
        let values = members.iter().map(|&member| known[member as usize]);
        values.fold([f64::MAX, f64::MIN], |[low, high], value| [low.min(value), high.max(value)])
    };
    let others = OtherValues {
        ranges: classes.iter().map(range).collect(),
        largest: remainder.known.iter().map(|share| share.1.abs()).fold(0.0, f64::max),
        scale: remainder.scale,
    };
    (known, others)
}
