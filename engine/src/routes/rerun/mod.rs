//! The last resort: the query is run on every set of players, or where they are many on a sample.

mod database;
mod present;
mod sets;

use std::sync::{Arc, Mutex};

use database::Query;
use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::arrow::compute::{concat_batches, take_record_batch};
use rayon::prelude::*;
use sets::Sets;
use shapql_lineage::game::{Games, Number, Operation, Oracle, Term};
use shapql_lineage::{Attribution, Node, Solver};
use shapql_planner::Rerun;
use shapql_sql::{Baseline, Kind, Method};

use crate::ErrorKind;
use crate::columns::Dictionary;
use crate::error::{Failure, Outcome, fail};
use crate::runtime::locked;
use crate::solve::{AnswerSolver, Answers, Details, RouteContext, Settings, Solution, Solved};

/// All sets are run up to this many players of an answer, and if it must be exact up to the second number.
const MAX_PLAYERS: [usize; 2] = [14, 20];
/// The most numbers that are held: one for each answer and set of players, or answer and player.
const MAX_WORTHS: usize = 1 << 25;
/// Sampling takes at least this many runs for each player, whatever the steps allow.
const LEAST_RUNS: u64 = 10;

fn must_be_exact(settings: &Settings) -> bool {
    settings.exact || settings.method == Method::Enumerate
}

fn most_enumerated(settings: &Settings) -> usize {
    MAX_PLAYERS[usize::from(must_be_exact(settings))]
}

struct Asking {
    query: Query,
    answers: Arc<Answers>,
    players: Vec<u32>,
    /// Each game's worth where it has no row, or NULL.
    baselines: Vec<Number>,
    /// An oracle cannot carry our errors.
    failure: Mutex<Option<Failure>>,
}

/// The keys that some set of players gives, and all players do not.
pub(super) async fn absent(
    context: &RouteContext<'_>,
    Rerun { query, construct, .. }: &Rerun,
) -> Outcome<Vec<RecordBatch>> {
    let (query, players, _) = Query::load(context, query).await?;
    let (n, limit) = (players.len(), MAX_PLAYERS[usize::from(context.solver.settings.exact)]);
    if n > limit {
        return fail(
            ErrorKind::Limit,
            format!(
                "{construct} has no lineage, so the possible answers are found by running the query on each set of players, and {n} are past the limit of {limit}; make fewer with BY or a narrower ENDOGENOUS"
            ),
        );
    }
    let find = move || {
        let rows = |set: usize| {
            Ok(query.rows(&(0..n).map(|at| set >> at & 1 == 1).collect::<Vec<_>>())?.0)
        };
        let sets: Vec<Vec<RecordBatch>> =
            (0..1 << n).into_par_iter().rev().map(rows).collect::<Outcome<_>>()?;
        let Some(first) = sets.iter().flatten().next() else { return Ok(Vec::new()) };
        // The rows of the full set come first.
        let (all, returned) = (
            concat_batches(&first.schema(), sets.iter().flatten())?,
            sets[0].iter().map(RecordBatch::num_rows).sum::<usize>(),
        );
        let others = Dictionary::new(all.columns())?
            .0
            .firsts
            .into_iter()
            .filter(|&row| row as usize >= returned);
        Ok(vec![take_record_batch(&all, &UInt32Array::from_iter_values(others))?])
    };
    context.runtime.compute(find).await
}

pub(super) async fn run(
    context: &RouteContext<'_>,
    Rerun { query, construct, groups }: &Rerun,
) -> Outcome<Solved> {
    let answers =
        match context.answers_from(&database::serial(context), &context.plan.answers).await {
            Err(Failure(error)) if error.kind() == ErrorKind::Unsupported => {
                return fail(
                    error.kind(),
                    format!(
                        "{construct} has no lineage, and DataFusion cannot run this query: {error}"
                    ),
                );
            }
            answers => answers?,
        };
    let (query, players, rows) = Query::load(context, query).await?;
    let by_group = match groups {
        Some(groups) => {
            Sets::by_group(
                context,
                groups,
                &answers,
                &players,
                most_enumerated(&context.solver.settings),
            )
            .await?
        }
        None => None,
    };
    let sets = by_group.unwrap_or_else(|| Sets::all(players.len()));
    let (shared, solver, construct) =
        (Arc::clone(&answers), Arc::clone(&context.solver), construct.clone());
    // The presence of a group is asked beside its value.
    let has_own_answers = context.plan.value.is_some() == answers.are_values();
    let solve = move || {
        let baselines = vec![Number::decimal(0, 0); shared.game_count()];
        let mut asking =
            Asking { query, answers: shared, players, baselines, failure: Mutex::default() };
        let (is_by_side, is_change) = (solver.numbering.is_by_side(), solver.settings.is_change);
        let (mut all, mut steps) = (Vec::new(), 0);
        for with_all in
            [false, true].into_iter().filter(|&with_all| !is_by_side && (with_all || is_change))
        {
            (all, steps) = asking.worths(&vec![with_all; asking.players.len()])?;
            let check = |(game, worth): (usize, &Number)| {
                asking.answers.check_worth(game, with_all, worth.to_f64(), 0.0)
            };
            all.iter().enumerate().filter(|_| has_own_answers).try_for_each(check)?;
        }
        for (game, usual) in
            all.iter_mut().enumerate().filter(|game| asking.answers.is_gone(game.0))
        {
            *usual =
                Number::written(asking.answers.usual_worth(game)).unwrap_or(Number::decimal(0, 0));
        }
        if is_by_side {
            all = (0..asking.answers.game_count())
                .filter_map(|game| Number::written(asking.answers.usual_worth(game)))
                .collect();
        }
        match solver.settings.baseline {
            Some(Baseline::All) => asking.baselines = all,
            Some(Baseline::Number(number)) => {
                asking.baselines.fill(Number::written(number).unwrap_or(Number::decimal(0, 0)))
            }
            None => {}
        }
        if is_by_side {
            return asking.sides(&rows);
        }
        let mut solutions = asking.solve(&solver, &sets, steps, &construct, &rows)?;
        let ends = asking.table(if is_change { 2 } else { 0 }, |set, _| set == 1)?;
        for (end, worths) in ends.iter().enumerate() {
            solutions
                .iter_mut()
                .zip(worths)
                .for_each(|(solution, worth)| solution.ends[end] = worth.to_f64());
        }
        Ok(solutions)
    };
    Ok((answers, context.runtime.compute(solve).await?))
}

impl Asking {
    /// The worth of each game on one set of players, and the steps that it took.
    fn worths(&self, present: &[bool]) -> Outcome<(Vec<Number>, u64)> {
        let (worths, steps) = self.query.run(present, &self.answers)?;
        Ok((
            worths
                .into_iter()
                .zip(&self.baselines)
                .map(|(worth, baseline)| worth.unwrap_or(baseline.clone()))
                .collect(),
            steps,
        ))
    }

    /// The same for each of `count` sets, given whether a set has a player.
    fn table(
        &self,
        count: usize,
        has: impl Fn(usize, usize) -> bool + Sync,
    ) -> Outcome<Vec<Vec<Number>>> {
        let ask = |set| {
            Ok(self.worths(&(0..self.players.len()).map(|at| has(set, at)).collect::<Vec<_>>())?.0)
        };
        (0..count).into_par_iter().map(ask).collect()
    }

    /// What asking this as an oracle gave, or our own error.
    fn checked<T>(&self, found: shapql_lineage::Result<T>) -> Outcome<T> {
        locked(&self.failure).take().map_or(Ok(()), Err)?;
        Ok(found?)
    }

    fn sides(&self, rows: &[u32]) -> Outcome<Vec<Solution>> {
        let (n, alone) =
            (self.players.len(), self.table(self.players.len() + 1, |set, at| set == at)?);
        let solution = |game: usize| {
            let sides = (0..n).map(|at| {
                (
                    self.players[at],
                    Details {
                        rows: rows[at],
                        alone: alone[at][game].to_f64(),
                        ..Details::default()
                    },
                )
            });
            Solution::of_sides(alone[n][game].to_f64(), sides)
        };
        Ok((0..self.baselines.len()).map(solution).collect())
    }

    fn solve(
        &self,
        solver: &AnswerSolver,
        sets: &Sets,
        steps: u64,
        construct: &str,
        rows: &[u32],
    ) -> Outcome<Vec<Solution>> {
        let (settings, n, games) = (&solver.settings, self.players.len(), self.baselines.len());
        let too_many = |what: String| {
            let ways = "make fewer players with BY or a narrower ENDOGENOUS";
            fail(
                ErrorKind::Limit,
                format!(
                    "{construct} has no lineage, so the query must run again for each set of players, and {what}; {ways}"
                ),
            )
        };
        let (must_be_exact, limit) = (must_be_exact(settings), most_enumerated(settings));
        let enumerates = sets.width <= limit
            && games << sets.width <= MAX_WORTHS
            && settings.method != Method::Sample;
        let has_details = settings.details && !settings.is_change;
        let asks_each = !enumerates || has_details || settings.kind == Kind::Influence;
        let runs = n as u64 * if settings.kind == Kind::Influence { 1 } else { LEAST_RUNS };
        // Most sets are small, and so quicker than the full one.
        let needed = runs.saturating_mul(steps / 4);
        if games == 0 {
            return Ok(Vec::new());
        } else if settings.kind != Kind::Influence && must_be_exact && !enumerates {
            return too_many(format!(
                "{n} players and {games} answers are too many for all sets, whose limit is {limit} players"
            ));
        } else if asks_each && games * n > MAX_WORTHS / 8 {
            return too_many(format!("{games} answers with {n} players each are too many"));
        } else if !enumerates
            && needed > 2 * settings.max_steps.max(shapql_lineage::Options::MAX_STEPS)
        {
            return too_many(format!(
                "the least that its {n} players take is MAX_STEPS {needed:.0e}"
            ));
        }

        // One for some of the players, which it numbers from 0.
        let solver_of = |places: &[u32]| {
            let chances = places
                .iter()
                .map(|&place| solver.numbering.weight(self.players[place as usize]))
                .collect();
            let is_uncertain =
                settings.kind == Kind::Probability || solver.numbering.weights.is_some();
            Solver::new(if is_uncertain {
                solver.options.clone().probabilities(chances)
            } else {
                solver.options.clone()
            })
        };
        let (everyone, is_tabled) =
            (Vec::from_iter(0..n as u32), enumerates && settings.kind != Kind::Influence);
        let players_of = |game: usize| if is_tabled { sets.players(game) } else { &everyone };
        let worths =
            self.table(if is_tabled { 1 << sets.width } else { 0 }, |run, at| sets.has(run, at))?;
        let table = |game: usize| {
            sets.runs(game).into_iter().map(|run| worths[run][game].clone()).collect::<Vec<_>>()
        };
        if settings.kind == Kind::Probability {
            let means = match enumerates {
                true => (0..games)
                    .into_par_iter()
                    .map(|game| solver_of(players_of(game)).mean_of_table(&table(game)))
                    .collect(),
                false => solver_of(&everyone).mean_of_oracle(self),
            };
            return Ok(self.checked(means)?.into_iter().map(|mean| solver.mean(mean)).collect());
        }

        // Each player left out of all, and by itself. The last set has nobody in its place.
        let around = |with_all: bool| self.table(n + 1, |set, at| (set == at) != with_all);
        let without = if has_details || settings.kind == Kind::Influence {
            around(true)?
        } else {
            Vec::new()
        };
        let values: Vec<Attribution> = if settings.kind == Kind::Influence {
            (0..games).map(|game| influences(solver, &without, game)).collect::<Outcome<_>>()?
        } else if enumerates {
            (0..games)
                .into_par_iter()
                .map(|game| solver_of(players_of(game)).solve_table(&table(game)))
                .collect::<Result<_, _>>()?
        } else {
            self.checked(solver_of(&everyone).sample_oracle(self))?
        };
        let alone = if has_details { around(false)? } else { Vec::new() };
        let solution = |(game, values): (usize, Attribution)| {
            let mut solution = solver
                .solution_over(values, |at| self.players[players_of(game)[at as usize] as usize]);
            if has_details {
                solution.add_details(|player| {
                    let at = self.players.partition_point(|&other| other < player);
                    let influence = shapql_lineage::game::total([
                        without[n][game].to_f64(),
                        -without[at][game].to_f64(),
                    ]);
                    Details {
                        rows: rows[at],
                        alone: alone[at][game].to_f64(),
                        influence,
                        ..Details::default()
                    }
                });
            }
            solution
        };
        Ok(values.into_iter().enumerate().map(solution).collect())
    }
}

/// The influences are the values in the game that adds them up.
fn influences(solver: &AnswerSolver, without: &[Vec<Number>], game: usize) -> Outcome<Attribution> {
    let mut games = Games::new(without.len() as u32)?;
    let worths: Vec<Term> =
        without.iter().map(|worths| games.constant(worths[game].clone())).collect();
    let gain = |(at, &worth)| {
        (Node::variable(at), games.binary(Operation::Subtract, worths[worths.len() - 1], worth))
    };
    let gains: Vec<_> = (0..).zip(&worths).map(gain).collect();
    let sum = games.sum(gains);
    Ok(solver.core.gains(&games, sum, true)?)
}

impl Oracle for Asking {
    fn players(&self) -> u32 {
        self.players.len() as u32
    }

    fn games(&self) -> usize {
        self.baselines.len()
    }

    fn ask(&self, present: &[bool], worths: &mut [f64]) -> shapql_lineage::Result<u64> {
        let (found, steps) = self.worths(present).map_err(|failure| {
            locked(&self.failure).get_or_insert(failure);
            shapql_lineage::Error::Interrupted
        })?;
        worths.iter_mut().zip(found).for_each(|(worth, found_worth)| *worth = found_worth.to_f64());
        Ok(steps)
    }
}
