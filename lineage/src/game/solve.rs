//! From a game to its values: each part's values are found by itself, and added up with the part's weight.
//!
//! ```text
//! 2 × SUM(6 if a & b)  +  MEDIAN(…)   →   12 × the values of the lineage a & b  +  those of the median's formula
//! ```
//!
//! What has no formula is enumerated over all sets if it has few players, and otherwise sampled.

use num_rational::BigRational;
use rayon::prelude::*;

use crate::closed_forms::kinds::{ClosedForm, Game, Splitter};
use crate::evaluate::table::{Entry, gains};
use crate::evaluate::{Machine, table};
use crate::numbers::{Number, Real, Shares};
use crate::terms::{Games, Term, direct};
use crate::{Attribution, Error, Method, Options, Result, Solver, Value};

/// The shares of this many parts are held before they are added up.
const WAVE: usize = 4096;

type ValuesOf<R> = fn(&(dyn ClosedForm + 'static), &Games, &Options) -> Result<Shares<R>>;

/// A game that has been solved as far as it can be without sampling.
pub(super) enum Progress {
    Solved(Attribution),
    Left(Remainder),
}

/// What must be sampled of a game.
pub(super) struct Remainder {
    pub term: Term,
    /// The values in the game's other parts, in ascending order of players.
    pub known: Shares<f64>,
    /// The largest absolute worth of the whole game that is known.
    pub scale: f64,
}

pub(super) fn is_too_large<T>(outcome: &Result<T>) -> bool {
    matches!(outcome, Err(Error::TooManyNodes { .. } | Error::Limit(_)))
}

impl Solver {
    /// Splits `term` into parts. That adds to `games`; solving them does not, so threads can share it.
    pub fn prepare(&self, games: &mut Games, term: Term) -> Game {
        Splitter::split(games, term, &self.options)
    }

    /// The values of a game's players. Exact Shapley values are given only if they add up to the worth of
    /// all players less that of none, which are computed straight from the term. If they do not, another
    /// method is taken where one is allowed.
    pub fn solve_game(&self, games: &Games, game: &Game) -> Result<Attribution> {
        Ok(self.solve_together(games, &[game])?.swap_remove(0))
    }

    pub(super) fn solve_exact_parts(&self, games: &Games, game: &Game) -> Result<Progress> {
        self.check_options()?;
        let options = &self.options;
        let checked = |values: Attribution| {
            // Doubles may decide a comparison otherwise than the parts did, so fractions have the last word.
            self.check_total(&values, || direct::total::<f64>(games, game.term))
                .or_else(|_| {
                    self.check_total(&values, || direct::total::<BigRational>(games, game.term))
                })
                .map(|()| Progress::Solved(values))
        };
        if let Some(lineage) = game.whole {
            return checked(self.solve(&games.formula, lineage)?);
        }
        let sampled =
            || Ok(Progress::Left(Remainder { term: game.term, known: Vec::new(), scale: 0.0 }));
        let enumerated =
            |machine: &Machine| checked(attribution(self.enumerated(machine)?, Method::Enumerate));
        let by_parts = match options.method {
            Some(Method::Stretch) => {
                return Err(Error::Invalid("only a Boolean function can be stretched".into()));
            }
            Some(Method::Sample) => return sampled(),
            Some(Method::Enumerate) => return enumerated(&Machine::new(games, game.term)),
            _ if options.exact => self.by_parts(games, game, <dyn ClosedForm>::fractions),
            _ => self.by_parts(games, game, <dyn ClosedForm>::doubles),
        };
        let by_parts = by_parts.and_then(|progress| match progress {
            Progress::Solved(values) => checked(values),
            left => Ok(left),
        });
        if !is_too_large(&by_parts) || options.method.is_some() {
            return by_parts;
        }
        match Machine::of_few(games, game.term, table::MAX_PLAYERS) {
            Some(machine) if 1 << machine.players.len() <= options.max_nodes => {
                enumerated(&machine)
            }
            _ if options.exact => by_parts,
            _ => sampled(),
        }
    }

    /// What each player adds to `term` when all others are present, or with `false` when none is.
    pub fn gains(&self, games: &Games, term: Term, with_all: bool) -> Result<Attribution> {
        let machine = Machine::new(games, term);
        if self.options.exact {
            return exact(
                gains::<BigRational>(&machine, with_all, &self.options)?,
                Method::ClosedForm,
            );
        }
        let values = if machine.needs_fractions || machine.cancels {
            let fractions = gains::<BigRational>(&machine, with_all, &self.options)?;
            fractions.into_iter().map(|fraction| (fraction.0, fraction.1.double())).collect()
        } else {
            gains::<f64>(&machine, with_all, &self.options)?
        };
        exact(values, Method::ClosedForm)
    }

    /// The worth of each set as a fraction, and the probability of each player.
    pub(super) fn table_with_chances(
        &self,
        worths: &[Number],
    ) -> Result<(Vec<BigRational>, Vec<f64>)> {
        if !worths.len().is_power_of_two() {
            return Err(Error::Invalid(format!(
                "{} is not the number of sets of any players",
                worths.len()
            )));
        }
        let table = worths.iter().map(Number::to_fraction).collect();
        Ok((table, self.chances(0..worths.len().ilog2())))
    }

    /// The values of the players `0..n` of a game, given its worth on each of the 2ⁿ sets. Entry s
    /// is for the set whose members are the bits of s.
    pub fn solve_table(&self, worths: &[Number]) -> Result<Attribution> {
        let (table, chances) = self.table_with_chances(worths)?;
        let values = self.of_fractions(&table, &chances)?;
        let values = attribution((0..).zip(values).collect(), Method::Enumerate);
        let size = table.iter().map(|worth| worth.double().abs()).fold(0.0, f64::max);
        self.check_total(&values, || ((&table[table.len() - 1] - &table[0]).double(), size))
            .map(|()| values)
    }

    fn of_fractions(&self, table: &[BigRational], chances: &[f64]) -> Result<Vec<Value>> {
        let options = &self.options;
        let fractions = match options.exact {
            true if options.is_uncertain() => {
                table::fractions(&table::thinned(table, chances, options)?, options)?
            }
            true => table::fractions(table, options)?,
            false => {
                return self
                    .of_doubles(&table.iter().map(Real::double).collect::<Vec<_>>(), chances);
            }
        };
        Ok(fractions.into_iter().map(Real::into_value).collect())
    }

    fn of_doubles(&self, table: &[f64], chances: &[f64]) -> Result<Vec<Value>> {
        if !table.iter().all(|worth| worth.is_finite()) {
            return Err(Error::overflow());
        }
        let values = match self.options.is_uncertain() {
            true => table::expected(table, chances, self.options.measure),
            false => table::doubles(table, self.options.measure),
        };
        Ok(values.into_iter().map(Real::into_value).collect())
    }

    fn enumerated(&self, machine: &Machine) -> Result<Shares<Value>> {
        let chances = self.chances(machine.players.iter().map(|player| player.0));
        let values = if self.options.exact || machine.needs_fractions || machine.cancels {
            self.of_fractions(&Entry::table(machine, &self.options)?, &chances)?
        } else {
            self.of_doubles(&Entry::table(machine, &self.options)?, &chances)?
        };
        if values.iter().any(|value| !value.value.is_finite()) {
            return Err(Error::overflow());
        }
        Ok(machine.players.iter().map(|player| player.0).zip(values).collect())
    }

    /// What has no formula is enumerated, or else sampled while the other parts stay exact.
    fn by_parts<R: Real>(
        &self,
        games: &Games,
        game: &Game,
        values_of: ValuesOf<R>,
    ) -> Result<Progress> {
        let options = &self.options;
        let machines = self.machines(games, game);
        let is_sampled = is_too_large(&machines) && !options.exact;
        let machines = if is_sampled { Vec::new() } else { machines? };
        let compiler = Solver::new(options.clone().method(Method::Compile));
        let is_forced = options.method == Some(Method::Compile);
        let has_compiled = std::sync::atomic::AtomicBool::new(is_forced);

        let mut shares = Shares::<R>::new();
        let of_values = |all_values: &mut dyn Iterator<Item = (u32, &Value)>| {
            all_values.map(|entry| (entry.0, R::of_value(entry.1))).collect()
        };
        let one = Number::decimal(1, 0);
        add_all(&mut shares, &machines, |machine| {
            Ok((
                of_values(&mut self.enumerated(machine)?.iter().map(|entry| (entry.0, &entry.1))),
                &one,
            ))
        })?;
        add_all(&mut shares, &game.parts, |(part, weight)| {
            Ok((values_of(&**part, games, options)?, weight))
        })?;
        add_all(&mut shares, &game.lineages, |(lineage, weight)| {
            if let Some(values) = games
                .shares_of_literals(*lineage, options.measure)
                .filter(|_| !is_forced && !options.is_uncertain())
            {
                return Ok((values, weight));
            }
            has_compiled.store(true, std::sync::atomic::Ordering::Relaxed);
            Ok((of_values(&mut compiler.solve(&games.formula, *lineage)?.iter()), weight))
        })?;
        merge(&mut shares);
        if is_sampled {
            let known = shares.into_iter().map(|share| (share.0, share.1.double())).collect();
            let scale =
                games.worth_of_all(game.term).abs().max(games.worth_of_none(game.term).abs());
            return Ok(Progress::Left(Remainder { term: game.all_the_rest, known, scale }));
        }
        let method = match has_compiled.into_inner()
            || game.parts.iter().any(|part| part.0.method() == Method::Compile)
        {
            _ if !game.rest.is_empty() => Method::Enumerate,
            true => Method::Compile,
            false => Method::ClosedForm,
        };
        exact(shares, method).map(Progress::Solved)
    }

    /// The parts without a lineage, each alone or all together: whichever has fewer sets to visit.
    pub(super) fn machines(&self, games: &Games, game: &Game) -> Result<Vec<Machine>> {
        if game.rest.is_empty() {
            return Ok(Vec::new());
        }
        if self.options.method.is_some() {
            return Err(Error::Invalid(
                "this game has no lineage to compile; use the method auto".into(),
            ));
        }
        let of_few = |term| Machine::of_few(games, term, table::MAX_PLAYERS);
        let sets = |machine: Option<&Machine>| {
            machine.map_or(u64::MAX, |machine| 1 << machine.players.len())
        };
        let (together, limit) = (of_few(game.all_the_rest), self.options.max_nodes);
        let (mut each, mut cost) = (Vec::new(), 0u64);
        for machine in
            game.rest.iter().take_while(|_| game.rest.len() > 1).map(|&part| of_few(part))
        {
            cost = cost.saturating_add(sets(machine.as_ref()));
            if cost >= sets(together.as_ref()).min(limit) {
                break;
            }
            each.extend(machine);
        }
        match together {
            _ if each.len() == game.rest.len() => Ok(each),
            Some(together) if sets(Some(&together)) <= limit => Ok(vec![together]),
            None if self.options.exact => {
                Err(table::too_many(Machine::new(games, game.all_the_rest).players.len()))
            }
            _ => Err(Error::TooManyNodes { limit }),
        }
    }
}

/// Adds the weighted shares of each of `parts`.
fn add_all<'a, T: Sync, R: Real>(
    shares: &mut Shares<R>,
    parts: &'a [T],
    solve: impl Fn(&'a T) -> Result<(Shares<R>, &'a Number)> + Sync,
) -> Result<()> {
    let weighted = |part| {
        let (mut values, weight) = solve(part)?;
        let weight = weight.to::<R>();
        values.iter_mut().for_each(|value| value.1 = value.1.clone() * weight.clone());
        Ok(values)
    };
    let mut room = 1 << 23;
    for wave in parts.chunks(WAVE) {
        for values in wave.par_iter().map(weighted).collect::<Result<Vec<_>>>()? {
            if shares.is_empty() { *shares = values } else { shares.extend(values) }
        }
        if wave.len() == WAVE && shares.len() > room {
            merge(shares);
            room = room.max(2 * shares.len());
        }
    }
    Ok(())
}

/// Leaves each player once, in ascending order.
fn merge<R: Real>(shares: &mut Shares<R>) {
    shares.par_sort_by_key(|share| share.0);
    if !shares.is_sorted_by(|a, b| a.0 < b.0) {
        let total = |of_player: &[(u32, R)]| {
            (of_player[0].0, R::total(of_player.iter().map(|share| share.1.clone())))
        };
        *shares = shares.chunk_by(|a, b| a.0 == b.0).map(total).collect();
    }
}

pub(super) fn exact<R: Real>(shares: Shares<R>, method: Method) -> Result<Attribution> {
    if shares.iter().any(|share| !share.1.double().is_finite()) {
        return Err(Error::overflow());
    }
    Ok(match R::IS_EXACT {
        true => attribution(
            shares.into_iter().map(|share| (share.0, share.1.into_value())).collect(),
            method,
        ),
        false => Attribution::of_doubles(
            shares.into_iter().map(|share| (share.0, share.1.double())).collect(),
            method,
        ),
    })
}

/// `shares` are in ascending order of players.
pub(super) fn attribution(mut shares: Shares<Value>, method: Method) -> Attribution {
    let is_zero = |value: &Value| {
        value.value == 0.0
            && value.error == 0.0
            && value.fraction.as_ref().is_none_or(|f| *f.numer() == 0.into())
    };
    shares.retain(|share| !is_zero(&share.1));
    Attribution::of_each(shares, method)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Node;

    /// A sum of 3 for player 0 and 5 for player 1, whose parts claim 4 for player 0.
    fn with_a_wrong_part(options: Options) -> Result<Attribution> {
        let (mut games, solver) = (Games::new(2)?, Solver::new(options));
        let sum = games.sum_of_numbers(
            [3, 5]
                .into_iter()
                .zip(0..)
                .map(|(amount, player)| (Node::variable(player), Number::decimal(amount, 0))),
        );
        let mut game = solver.prepare(&mut games, sum);
        game.lineages[0].1 = Number::decimal(4, 0);
        solver.solve_game(&games, &game)
    }

    #[test]
    fn values_that_do_not_add_up_are_never_given() {
        let values = with_a_wrong_part(Options::default()).unwrap();
        let listed: Vec<f64> = values.iter().map(|(_, share)| share.value).collect();
        assert_eq!((values.method(), listed), (Method::Enumerate, vec![3.0, 5.0]));
        let refusal = with_a_wrong_part(Options::default().method(Method::Compile)).unwrap_err();
        assert!(refusal.to_string().contains("add up to 9, and must add up to 8"), "{refusal}");
    }
}
