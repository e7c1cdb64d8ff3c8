//! The routes from a game to its values.

use num_rational::BigRational;
use rayon::prelude::*;

use super::closed::equal_share;
use super::machine::Machine;
use super::real::Real;
use super::split::Splitter;
use super::{Definition, Game, Games, Number, Term, sample, table};
use crate::{Attribution, Error, Measure, Method, Node, Result, Solver, Value};

/// The most players of a closed form in fractions, whose digits grow with their number.
const MAX_EXACT_PLAYERS: usize = 5000;
/// A variable of a lineage costs about as much time as this many nodes of a table.
const NODES_PER_VARIABLE: u64 = 4;

type Shares<R> = Vec<(u32, R)>;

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
            _ if options.exact => self.by_parts::<BigRational>(games, game),
            _ => self.by_parts::<f64>(games, game),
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
        let values = if self.options.exact || machine.needs_fractions {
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

    fn by_parts<R: Real>(&self, games: &Games, game: &Game) -> Result<Attribution> {
        let measure = self.options.measure;
        let mut shares: Shares<R> = Vec::new();
        for machine in self.machines(games, game)? {
            shares.extend(
                self.enumerated(&machine)?
                    .iter()
                    .map(|(player, value)| (*player, R::of_value(value))),
            );
        }
        for (closed, weight) in &game.closed {
            if self.options.exact && closed.players() > MAX_EXACT_PLAYERS {
                return Err(Error::Limit(format!(
                    "exact values are limited to {MAX_EXACT_PLAYERS} players"
                )));
            }
            let weight = R::of(weight);
            shares.extend(
                closed
                    .values::<R>(measure)
                    .into_iter()
                    .map(|(player, value)| (player, value * weight.clone())),
            );
        }
        for (forest, weight) in &game.forests {
            if self.options.exact {
                return Err(Error::Invalid(
                    "the game was prepared by a solver that is not exact".into(),
                ));
            }
            let scaled =
                |(player, value)| (player, R::of_value(&Value::double(value)) * R::of(weight));
            shares.extend(forest.values(&self.options)?.into_iter().map(scaled));
        }
        let (mut hard, compiler) =
            (Vec::new(), Solver::new(self.options.clone().method(Method::Compile)));
        for (lineage, weight) in &game.lineages {
            match games
                .equal_partners(*lineage)
                .filter(|_| self.options.method != Some(Method::Compile))
            {
                Some(partners) => {
                    let share = R::of(weight) * equal_share(partners.len(), measure);
                    shares.extend(
                        partners.iter().map(|player| (player.index() as u32, share.clone())),
                    );
                }
                None => hard.push((*lineage, weight)),
            }
        }
        let solve = |&(lineage, weight): &(Node, &Number)| {
            let (values, weight) = (compiler.solve(&games.formula, lineage)?, R::of(weight));
            Ok(values
                .iter()
                .map(|(player, value)| (player, R::of_value(value) * weight.clone()))
                .collect())
        };
        shares.extend(
            hard.par_iter().map(solve).collect::<Result<Vec<Shares<R>>>>()?.into_iter().flatten(),
        );

        shares.par_sort_by_key(|share| share.0);
        let total = |own: &[(u32, R)]| {
            (own[0].0, R::total(own.iter().map(|share| share.1.clone())).into_value())
        };
        let compiled =
            hard.len() + game.forests.len() > 0 || self.options.method == Some(Method::Compile);
        let method = if compiled { Method::Compile } else { Method::ClosedForm };
        let method = if game.rest.is_empty() { method } else { Method::Enumerate };
        Ok(attribution(shares.chunk_by(|a, b| a.0 == b.0).map(total).collect(), method))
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

impl Games {
    /// The players of a lineage that is one AND or one OR of players. Their values are equal.
    pub(super) fn equal_partners(&self, lineage: Node) -> Option<Vec<Node>> {
        let inputs = if lineage.is_variable() {
            &[lineage.positive()]
        } else {
            &self.formula.gates[lineage.index()]
        };
        let is_player =
            |input: &Node| input.is_variable() && input.is_negated() == lineage.is_negated();
        inputs.iter().all(is_player).then(|| inputs.to_vec())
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
