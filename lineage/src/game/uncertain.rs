//! Games whose players are uncertain: their mean worth.
//!
//! A mean is linear in the game, as values are. It is the worth of no player, plus what each part adds to its
//! own worth of none.
//!
//! ```text
//! SUM(6 if a & b, 4 if b),  each with the chance 1/2   →   6 × 1/4  +  4 × 1/2  =  3.5
//! ```

use num_rational::BigRational;
use num_traits::Zero;
use rayon::prelude::*;

use super::solve::is_too_large;
use crate::closed_forms::kinds::Game;
use crate::evaluate::table::Entry;
use crate::evaluate::{Machine, table};
use crate::numbers::{Number, Real};
use crate::terms::{Games, direct};
use crate::{Error, Mean, Method, Result, Solver, Value};

impl Solver {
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
        let is_certain = machine.players.iter().all(|player| options.chance(player.0) == 1.0);
        let is_few = machine.players.len() <= table::MAX_PLAYERS
            && 1 << machine.players.len() <= options.max_nodes;
        match options.method {
            None if is_certain => self.mean_of(
                &[games.number_of_all(game.term).to_fraction()],
                &[],
                Method::ClosedForm,
            ),
            Some(Method::Enumerate) => self.mean_of_machine(&machine, false),
            None if is_few => self.mean_of_machine(&machine, false),
            None if options.exact => by_parts,
            _ => self.sampled_mean(&machine),
        }
    }

    /// The mean worth of a game that is given as for [`Self::solve_table`].
    pub fn mean_of_table(&self, worths: &[Number]) -> Result<Mean> {
        let (table, chances) = self.table_with_chances(worths)?;
        self.mean_of(&table, &chances, Method::Enumerate)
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
        fn filled<R: Entry>(machine: &Machine, is_gain: bool, solver: &Solver) -> Result<Vec<R>> {
            let table = R::table(machine, &solver.options)?;
            let none = if is_gain { table[0].clone() } else { R::zero() };
            Ok(table.into_iter().map(|worth| worth - none.clone()).collect())
        }
        let chances = self.chances(machine.players.iter().map(|player| player.0));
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
        parts.push(direct::number(games, game.term, false).to::<R>());
        finite(
            R::total(parts).into_value(),
            if machines.is_empty() { Method::Compile } else { Method::Enumerate },
        )
    }
}

fn weighed(table: impl Iterator<Item = f64>, chances: &[f64], method: Method) -> Result<Mean> {
    let terms = table.zip(table::distribution(chances, 1.0)).filter(|term| !term.1.is_zero());
    finite(f64::total(terms.map(|term| term.0 * term.1)).into_value(), method)
}

fn finite(value: Value, method: Method) -> Result<Mean> {
    if value.value.is_finite() { Ok(Mean::exact(value, method)) } else { Err(Error::overflow()) }
}
