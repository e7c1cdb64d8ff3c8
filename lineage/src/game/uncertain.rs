//! Games whose players are uncertain: their mean worth, and what `solve` needs for expected values.
//!
//! A mean is linear in the game, as values are. It is the worth of no player, plus what each part adds to its
//! own worth of none.

use std::collections::BTreeMap;

use num_rational::BigRational;
use num_traits::Zero;
use rayon::prelude::*;

use super::evaluate::draws::Draws;
use super::evaluate::{self, Machine, table};
use super::kinds::Shares;
use super::real::Real;
use super::solve::{attribution, is_too_large};
use super::{Game, Games, Number, Oracle};
use crate::{Attribution, Error, Mean, Method, Result, Solver, Value};

impl Solver {
    pub(super) fn chances(&self, players: impl Iterator<Item = u32>) -> Vec<f64> {
        players.map(|own| self.options.chance(own)).collect()
    }

    pub(super) fn draws(&self, players: impl Iterator<Item = u32>, for_values: bool) -> Draws<'_> {
        Draws {
            measure: for_values.then_some(self.options.measure),
            chances: self.chances(players),
            options: &self.options,
        }
    }

    /// The estimates for a machine, plus values that are `known`.
    pub(super) fn drawn(&self, machine: &Machine, known: Shares<f64>) -> Result<Attribution> {
        let players = machine.players.iter().map(|own| own.0);
        let (found, is_cut_short) = self.draws(players.clone(), true).of_machine(machine)?;
        let mut values: BTreeMap<u32, Value> =
            players.zip(found.into_iter().map(Value::estimate)).collect();
        known.into_iter().for_each(|own| values.entry(own.0).or_default().value += own.1);
        Ok(attribution(values.into_iter().collect(), Method::Sample).cut_short(is_cut_short))
    }

    /// The mean worth of a game. This solver must have [probabilities](crate::Options::probabilities), as
    /// must the one that prepared it.
    pub fn mean(&self, games: &Games, game: &Game) -> Result<Mean> {
        self.check_options()?;
        let options = &self.options;
        if !options.is_uncertain()
            || !game.parts.is_empty()
            || options.method == Some(Method::Stretch)
        {
            return Err(Error::Invalid(
                "a mean needs probabilities, and cannot be had by stretching".into(),
            ));
        } else if let Some(lineage) = game.whole {
            return self.probability(&games.formula, lineage);
        }
        let by_parts = match options.method {
            Some(Method::Sample | Method::Enumerate) => {
                Err(Error::TooManyNodes { limit: options.max_nodes })
            }
            _ if options.exact => self.mean_by_parts::<BigRational>(games, game),
            _ => self.mean_by_parts::<f64>(games, game),
        };
        if !is_too_large(&by_parts) || options.method == Some(Method::Compile) {
            return by_parts;
        }
        let machine = Machine::new(games, game.term);
        let draws = self.draws(machine.players.iter().map(|own| own.0), false);
        let is_few = machine.players.len() <= table::MAX_PLAYERS
            && 1 << machine.players.len() <= options.max_nodes;
        match options.method {
            None if draws.chances.iter().all(|&own| own == 1.0) => self.mean_of(
                &[games.number_of_all(game.term).to_fraction()],
                &[],
                Method::ClosedForm,
            ),
            Some(Method::Enumerate) => self.mean_of_machine(&machine, false),
            None if is_few => self.mean_of_machine(&machine, false),
            None if options.exact => by_parts,
            _ => draws
                .of_machine(&machine)
                .map(|(found, is_cut_short)| Mean::sampled(found[0], is_cut_short)),
        }
    }

    /// The mean worth of a game that is given as for [`Self::solve_table`].
    pub fn mean_of_table(&self, worths: &[Number]) -> Result<Mean> {
        let (table, chances) = self.table_with_chances(worths)?;
        self.mean_of(&table, &chances, Method::Enumerate)
    }

    /// Estimates of the mean worth of each of an oracle's games.
    pub fn mean_of_oracle(&self, oracle: &dyn Oracle) -> Result<Vec<Mean>> {
        self.check_options()?;
        let (found, is_cut_short) = self.draws(0..oracle.players(), false).of_oracle(oracle)?;
        Ok(found.into_iter().map(|own| Mean::sampled(own, is_cut_short)).collect())
    }

    fn mean_of(&self, table: &[BigRational], chances: &[f64], method: Method) -> Result<Mean> {
        if !self.options.exact {
            return weighed(table.iter().map(Real::double), chances, method);
        }
        Ok(Mean::exact(
            table::thinned(table, chances, &self.options)?
                .swap_remove(table.len() - 1)
                .into_value(),
            method,
        ))
    }

    /// With `is_gain`, less the worth of no player.
    fn mean_of_machine(&self, machine: &Machine, is_gain: bool) -> Result<Mean> {
        fn filled<R: Real>(machine: &Machine, is_gain: bool, solver: &Solver) -> Result<Vec<R>> {
            let table = table::fill::<R>(machine, &solver.options)?;
            let none = if is_gain { table[0].clone() } else { R::zero() };
            Ok(table.into_iter().map(|own| own - none.clone()).collect())
        }
        let chances = self.chances(machine.players.iter().map(|own| own.0));
        match self.options.exact || machine.needs_fractions || machine.cancels {
            true => self.mean_of(&filled(machine, is_gain, self)?, &chances, Method::Enumerate),
            false => {
                weighed(filled(machine, is_gain, self)?.into_iter(), &chances, Method::Enumerate)
            }
        }
    }

    fn mean_by_parts<R: Real>(&self, games: &Games, game: &Game) -> Result<Mean> {
        let (machines, compiler) = (
            self.machines(games, game)?,
            Solver::new(self.options.clone().method(Method::Compile)),
        );
        let of_lineage = |(lineage, weight): &(crate::Node, Number)| {
            let holds = games.formula.evaluate(*lineage, |_| false);
            let differs =
                R::of_value(&compiler.probability(&games.formula, lineage.negate_if(holds))?.value);
            Ok(weight.to::<R>() * if holds { -differs } else { differs })
        };
        let mut parts: Vec<R> = game.lineages.par_iter().map(of_lineage).collect::<Result<_>>()?;
        for machine in &machines {
            parts.push(R::of_value(&self.mean_of_machine(machine, true)?.value));
        }
        parts.push(evaluate::number(games, game.term, false).to::<R>());
        finite(
            R::total(parts).into_value(),
            if machines.is_empty() { Method::Compile } else { Method::Enumerate },
        )
    }
}

fn weighed(table: impl Iterator<Item = f64>, chances: &[f64], method: Method) -> Result<Mean> {
    let terms = table.zip(table::distribution(chances, 1.0)).filter(|own| !own.1.is_zero());
    finite(f64::total(terms.map(|own| own.0 * own.1)).into_value(), method)
}

fn finite(value: Value, method: Method) -> Result<Mean> {
    if value.value.is_finite() { Ok(Mean::exact(value, method)) } else { Err(Error::overflow()) }
}
