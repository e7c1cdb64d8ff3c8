//! The routes from a game to its values.

use num_rational::BigRational;
use rayon::prelude::*;

use super::evaluate::{Machine, sample, table};
use super::kinds::{Part, Shares, Splitter, equal_share};
use super::real::Real;
use super::{Definition, Game, Games, Number, Term};
use crate::{Attribution, Error, Measure, Method, Node, Options, Result, Solver, Value};

/// A variable of a lineage costs about as much time as this many nodes of a table.
const NODES_PER_VARIABLE: u64 = 4;

impl Solver {
    /// Splits `term` into parts. That adds to `games`; solving them does not, so threads can share it.
    pub fn prepare(&self, games: &mut Games, term: Term) -> Game {
        Splitter::split(
            games,
            term,
            self.options.max_nodes / NODES_PER_VARIABLE,
            self.options.exact,
        )
    }

    /// The values of a game's players.
    pub fn solve_game(&self, games: &Games, game: &Game) -> Result<Attribution> {
        self.check_options()?;
        let options = &self.options;
        if let Definition::Choice(condition, Term::ONE, Term::ZERO) = *games.definition(game.term)
            && let Some(formula) = games.lineage(condition)
        {
            return self.solve(formula, condition);
        }
        let whole = || Machine::new(games, game.term);
        let exact = match options.method {
            Some(Method::Stretch) => {
                return Err(Error::Invalid("only a Boolean function can be stretched".into()));
            }
            Some(Method::Sample) => return self.sampled(&whole()),
            Some(Method::Enumerate) => {
                self.enumerated(&whole()).map(|values| attribution(values, Method::Enumerate))
            }
            _ if options.exact => self.by_parts(games, game, <dyn Part>::fractions),
            _ => self.by_parts(games, game, <dyn Part>::doubles),
        };
        match exact {
            Err(Error::TooManyNodes { .. } | Error::Limit(_))
                if options.method.is_none() && !options.exact =>
            {
                self.sampled(&whole())
            }
            Ok(values) if values.classes().iter().any(|value| !value.value.is_finite()) => {
                Err(Error::overflow())
            }
            other => other,
        }
    }

    /// The values of the players `0..n` of a game, given its worth on each of the 2ⁿ sets. Entry s
    /// is for the set whose members are the bits of s.
    pub fn solve_table(&self, worths: &[Number]) -> Result<Attribution> {
        if !worths.len().is_power_of_two() {
            return Err(Error::Invalid(format!(
                "{} is not the number of sets of any players",
                worths.len()
            )));
        }
        let values =
            self.of_fractions(&worths.iter().map(Number::to_fraction).collect::<Vec<_>>())?;
        Ok(attribution((0..).zip(values).collect(), Method::Enumerate))
    }

    fn of_fractions(&self, table: &[BigRational]) -> Result<Vec<Value>> {
        if self.options.exact {
            return Ok(table::fractions(table, &self.options)?
                .into_iter()
                .map(Real::into_value)
                .collect());
        }
        self.of_doubles(&table.iter().map(Real::double).collect::<Vec<_>>())
    }

    fn of_doubles(&self, table: &[f64]) -> Result<Vec<Value>> {
        if !table.iter().all(|worth| worth.is_finite()) {
            return Err(Error::overflow());
        }
        Ok(table::doubles(table, self.options.measure).into_iter().map(Real::into_value).collect())
    }

    fn enumerated(&self, machine: &Machine) -> Result<Shares<Value>> {
        let values = if self.options.exact || machine.needs_fractions || machine.cancels {
            self.of_fractions(&table::fill(machine, &self.options)?)?
        } else {
            self.of_doubles(&table::fill(machine, &self.options)?)?
        };
        Ok(machine.players.iter().map(|player| player.0).zip(values).collect())
    }

    fn sampled(&self, machine: &Machine) -> Result<Attribution> {
        let estimate = if machine.needs_fractions {
            sample::estimate::<BigRational>
        } else {
            sample::estimate::<f64>
        };
        let (values, total) = estimate(machine, &self.options)?;
        if values.is_empty() {
            return Ok(attribution(Vec::new(), Method::ClosedForm));
        }
        let players = machine.players.iter().map(|player| player.0);
        let mut values = attribution(players.zip(values).collect(), Method::Sample);
        if self.options.measure == Measure::Shapley {
            values.calibrate(total);
        }
        Ok(values)
    }

    fn by_parts<R: Real>(
        &self,
        games: &Games,
        game: &Game,
        values_of: fn(&(dyn Part + 'static), &Options) -> Result<Shares<R>>,
    ) -> Result<Attribution> {
        let mut shares: Shares<R> = Vec::new();
        for machine in self.machines(games, game)? {
            let values = self.enumerated(&machine)?;
            shares.extend(values.iter().map(|(player, value)| (*player, R::of_value(value))));
        }
        for (part, weight) in &game.parts {
            let (values, weight) = (values_of(&**part, &self.options)?, weight.to::<R>());
            shares.extend(values.into_iter().map(|(own, value)| (own, value * weight.clone())));
        }
        let has_compiled = self.add_lineages(games, &game.lineages, &mut shares)?
            || game.parts.iter().any(|part| part.0.method() == Method::Compile)
            || self.options.method == Some(Method::Compile);
        let method = match has_compiled {
            _ if !game.rest.is_empty() => Method::Enumerate,
            true => Method::Compile,
            false => Method::ClosedForm,
        };

        shares.par_sort_by_key(|share| share.0);
        let total = |own: &[(u32, R)]| {
            (own[0].0, R::total(own.iter().map(|share| share.1.clone())).into_value())
        };
        Ok(attribution(shares.chunk_by(|a, b| a.0 == b.0).map(total).collect(), method))
    }

    /// Adds the shares of weighted lineages, and tells whether any needed a circuit.
    fn add_lineages<R: Real>(
        &self,
        games: &Games,
        lineages: &[(Node, Number)],
        shares: &mut Shares<R>,
    ) -> Result<bool> {
        let (mut hard, is_forced) = (Vec::new(), self.options.method == Some(Method::Compile));
        for (lineage, weight) in lineages {
            let Some(partners) = games.equal_partners(*lineage).filter(|_| !is_forced) else {
                hard.push((*lineage, weight));
                continue;
            };
            let share = weight.to::<R>() * equal_share(partners.len(), self.options.measure);
            shares.extend(partners.iter().map(|player| (player.index() as u32, share.clone())));
        }
        let compiler = Solver::new(self.options.clone().method(Method::Compile));
        let solve = |&(lineage, weight): &(Node, &Number)| {
            let (values, weight) = (compiler.solve(&games.formula, lineage)?, weight.to::<R>());
            let scaled = |(player, value)| (player, R::of_value(value) * weight.clone());
            Ok(values.iter().map(scaled).collect())
        };
        let solved: Vec<Shares<R>> = hard.par_iter().map(solve).collect::<Result<_>>()?;
        shares.extend(solved.into_iter().flatten());
        Ok(!hard.is_empty())
    }

    /// The parts without a lineage, each alone or all together: whichever has fewer sets to visit.
    fn machines(&self, games: &Games, game: &Game) -> Result<Vec<Machine>> {
        if game.rest.is_empty() {
            return Ok(Vec::new());
        }
        if self.options.method.is_some() {
            return Err(Error::Invalid(
                "this game has no lineage to compile; use the method auto".into(),
            ));
        }
        let sets = |machine: &Machine| match machine.players.len() {
            players @ ..=table::MAX_PLAYERS => 1 << players,
            _ => u64::MAX,
        };
        let together = Machine::new(games, game.all_the_rest);
        let limit = self.options.max_nodes;
        let (mut apart, mut cost) = (Vec::new(), 0u64);
        for &part in game.rest.iter().take_while(|_| game.rest.len() > 1) {
            let machine = Machine::new(games, part);
            cost = cost.saturating_add(sets(&machine));
            if cost >= sets(&together).min(limit) {
                break;
            }
            apart.push(machine);
        }
        match sets(&together) {
            _ if apart.len() == game.rest.len() => Ok(apart),
            sets if sets > limit && sets != u64::MAX => Err(Error::TooManyNodes { limit }),
            _ => Ok(vec![together]),
        }
    }
}

/// `shares` are in ascending order of players.
fn attribution(mut shares: Shares<Value>, method: Method) -> Attribution {
    let is_zero = |value: &Value| {
        value.value == 0.0
            && value.error == 0.0
            && value.fraction.as_ref().is_none_or(|f| *f.numer() == 0.into())
    };
    shares.retain(|share| !is_zero(&share.1));
    let players = shares.iter().map(|share| share.0).zip(0..).collect();
    Attribution::new(players, shares.into_iter().map(|share| share.1).collect(), method)
}
