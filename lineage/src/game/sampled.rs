//! Hands a term to the sampler, with the quickest follower that suits it.

use num_rational::BigRational;
use rayon::prelude::*;

use super::Oracle;
use super::evaluate::{Asking, Flipping, Follower, Machine, Sums, presence, sample};
use super::real::Shares;
use super::solve::{attribution, exact};
use crate::sampler::{Estimates, OtherValues};
use crate::{Attribution, Mean, Method, Result, Solver, Value};

/// The least number of sets in one replicate of a term's mean.
const DRAWS_OF_A_MEAN: usize = 8;

/// Evaluates `$work` with `$follower` as the quickest one that suits a machine.
macro_rules! with_follower {
    ($machine:expr, $options:expr, |$follower:ident| $work:expr) => {
        if $machine.needs_fractions {
            let $follower = Flipping::<BigRational>::new($machine, $options);
            $work
        } else if let Some($follower) = Sums::of($machine, $options) {
            $work
        } else {
            let $follower = Flipping::<f64>::new($machine, $options);
            $work
        }
    };
}

impl Solver {
    /// Estimates of the values in each of an oracle's games.
    pub fn sample_oracle(&self, oracle: &dyn Oracle) -> Result<Vec<Attribution>> {
        self.check_options()?;
        if oracle.players() == 0 {
            return Ok(vec![attribution(Vec::new(), Method::ClosedForm); oracle.games()]);
        }
        let chances = self.options.is_uncertain().then(|| self.chances(0..oracle.players()));
        let estimates =
            sample::estimate(Asking::new(oracle), chances.as_deref(), None, &self.options)?;
        let values = |Estimates { values, is_cut_short }| {
            attribution((0..).zip(values).collect(), Method::Sample).cut_short(is_cut_short)
        };
        Ok(estimates.into_iter().map(values).collect())
    }

    /// Estimates of the mean worth of each of an oracle's games.
    pub fn mean_of_oracle(&self, oracle: &dyn Oracle) -> Result<Vec<Mean>> {
        self.check_options()?;
        let means = presence::means(
            Asking::new(oracle),
            &self.chances(0..oracle.players()),
            1,
            &self.options,
        )?;
        Ok(means.into_iter().map(Mean::sampled).collect())
    }

    /// The estimate of a machine's mean worth.
    pub(super) fn sampled_mean(&self, machine: &Machine) -> Result<Mean> {
        let (chances, options) =
            (self.chances(machine.players.iter().map(|player| player.0)), &self.options);
        let mut means = with_follower!(machine, options, |follower| presence::means(
            follower,
            &chances,
            DRAWS_OF_A_MEAN,
            options
        ))?;
        Ok(Mean::sampled(means.swap_remove(0)))
    }

    /// The estimates for a machine, plus values that are `known`, in ascending order of their players. With those,
    /// `scale` is a worth of the whole game.
    pub(super) fn sampled(
        &self,
        machine: &Machine,
        known: Shares<f64>,
        scale: f64,
    ) -> Result<Attribution> {
        if machine.players.is_empty() {
            return exact(known, Method::ClosedForm);
        }
        with_follower!(machine, &self.options, |follower| self
            .followed(machine, follower, known, scale))
    }

    fn followed(
        &self,
        machine: &Machine,
        follower: impl Follower,
        mut known: Shares<f64>,
        scale: f64,
    ) -> Result<Attribution> {
        // The known values of the machine's players are taken out of the list, and kept by their places.
        let (classes, mut known_at) =
            (follower.classes().clone(), vec![0.0; machine.players.len()]);
        known.retain(|&(player, value)| {
            let place = machine.players.binary_search_by_key(&player, |player| player.0);
            place.map(|at| known_at[at] = value).is_err()
        });
        let range = |members: &[u32]| {
            let values = members.iter().map(|&member| known_at[member as usize]);
            values
                .fold([f64::MAX, f64::MIN], |[low, high], value| [low.min(value), high.max(value)])
        };
        let ranges: Vec<[f64; 2]> = classes.iter().map(range).collect();
        let largest = known.iter().map(|share| share.1.abs()).fold(0.0, f64::max);
        let players = machine.players.iter().map(|player| player.0);
        let chances = self.options.is_uncertain().then(|| self.chances(players));
        let others = Some(OtherValues { ranges: &ranges, largest, scale });
        let found =
            sample::estimate(follower, chances.as_deref(), others, &self.options)?.swap_remove(0);

        let mut values: Shares<Value> =
            known.into_iter().map(|(player, value)| (player, Value::double(value))).collect();
        for (members, estimate) in classes.iter().zip(&found.values) {
            let value =
                |at: usize| Value { value: estimate.value + known_at[at], ..estimate.clone() };
            values.extend(
                members.iter().map(|&at| (machine.players[at as usize].0, value(at as usize))),
            );
        }
        values.par_sort_unstable_by_key(|share| share.0);
        Ok(attribution(values, Method::Sample).cut_short(found.is_cut_short))
    }
}
