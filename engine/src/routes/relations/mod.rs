//! The general route: every possible row is loaded, and each answer's game is built from the rows
//! that it reaches.

mod aggregates;
mod datum;
mod loaded;

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::logical_expr::LogicalPlan;
use datum::Amount;
use loaded::{Builder, LoadedRelation, load};
use rayon::prelude::*;
use shapql_lineage::game::{Games, Number, Term, total};
use shapql_lineage::{Attribution, Error, Node};
use shapql_planner::Relations;
use shapql_sql::{Baseline, Kind};

use crate::ErrorKind;
use crate::error::{Outcome, fail};
use crate::routes::recursion::Derived;
use crate::solve::{AnswerSolver, Answers, Details, RouteContext, Solution, Solved};

/// How much the numbers that cancel in a difference count toward its size.
const ROUNDING: f64 = 1e-7;

/// The worth of one answer.
struct Worth {
    /// As the query has it, with 0 for NULL, and with the baseline.
    shown: Term,
    term: Term,
    /// For `DETAILS`, the players with the numbers of their rows.
    rows: Vec<(u32, u32)>,
}

/// The possible rows for some keys, and the code of each key there.
async fn loaded(
    context: &RouteContext<'_>,
    route: &Relations,
    keys: &[ArrayRef],
) -> Outcome<(LoadedRelation, Vec<u32>)> {
    let numbers: ArrayRef = Arc::new(UInt32Array::from_iter_values(0..keys[0].len() as u32));
    let feed = RecordBatch::try_from_iter(
        [&numbers].into_iter().chain(keys).map(|key| ("", Arc::clone(key))),
    )?;
    let top = load(context, &route.top, &[vec![feed]]).await?;
    let codes = top.index.find(&[numbers])?;
    Ok((top, codes))
}

/// Those of `keys` whose presence game is won by some set of players, and not by all.
pub(super) async fn absent(
    context: &RouteContext<'_>,
    route: &Relations,
    derived: Derived,
    keys: &LogicalPlan,
) -> Outcome<Vec<RecordBatch>> {
    let (keys, solver) = (context.runtime.rows(keys).await?, Arc::clone(&context.solver));
    let (mut top, codes) = loaded(context, route, keys.columns()).await?;
    let find = move || {
        let (mut builder, mut roots) = (Builder::new(&derived, &top, &solver)?, Vec::new());
        for code in codes {
            let Amount { known, term } = top.aggregate(&mut builder, code, 0)?;
            let term = builder.games.choice(known, term, Term::ZERO);
            roots.push((term, root(&mut builder.games, term)));
        }
        let games = &builder.games;
        let is_possible = |root| match games.is_possible(root, &solver.options) {
            Err(Error::Limit(_) | Error::TooManyNodes { .. }) => Ok(true),
            known => known,
        };
        let is_absent = |&(term, root): &(Term, Node)| {
            Ok(games.worth_of_all(term) == 0.0
                && (games.worth_of_none(term) != 0.0 || is_possible(root)?))
        };
        let kept: Vec<bool> = roots.par_iter().map(is_absent).collect::<Outcome<_>>()?;
        Ok(vec![filter_record_batch(&keys, &kept.into())?])
    };
    context.runtime.compute(find).await
}

pub(super) async fn run(
    context: &RouteContext<'_>,
    route: &Relations,
    derived: Derived,
) -> Outcome<Solved> {
    let (answers, divides_decimals) = (context.answers(&[]).await?, route.divides_decimals);
    let has_lookups = route.top.branches.iter().any(|branch| !branch.lookups.is_empty());
    let (mut top, codes) = loaded(context, route, &answers.keys).await?;
    let (shared, solver) = (Arc::clone(&answers), Arc::clone(&context.solver));
    let solve = move || {
        let (mut builder, mut worths) = (Builder::new(&derived, &top, &solver)?, Vec::new());
        let answers = &shared;
        builder.allows_clashes = solver.numbering.is_by_side();
        let counts_rows =
            solver.settings.details && solver.settings.is_change == solver.numbering.is_by_side();
        for (game, code) in codes.into_iter().enumerate() {
            let Amount { known, term } = top.aggregate(&mut builder, code, 0)?;
            let games = &mut builder.games;
            let shown = games.choice(known, term, Term::ZERO);
            let baseline = solver.settings.baseline.and_then(|baseline| match baseline {
                Baseline::All if solver.numbering.is_by_side() => {
                    Number::written(answers.usual_worth(game))
                }
                Baseline::All if answers.is_gone(game) => Some(games.number_of_none(shown)),
                Baseline::All => Some(games.number_of_all(shown)),
                Baseline::Number(number) => Number::written(number),
            });
            let baseline = baseline.map_or(Term::ZERO, |number| games.constant(number));
            let rows = if counts_rows { top.row_counts(code) } else { Vec::new() };
            worths.push(Worth { shown, term: games.choice(known, term, baseline), rows });
        }
        drop(top);
        match solver.settings.kind {
            _ if solver.numbering.is_by_side() => sides(&builder.games, &worths, &solver),
            Kind::Lineage => lineages(builder.games, &worths, &solver),
            _ => values(builder.games, &worths, &solver, &shared, divides_decimals, has_lookups),
        }
    };
    Ok((answers, context.runtime.compute(solve).await?))
}

/// Where a presence game is won, with ranks as Boolean functions if they can be.
fn root(games: &mut Games, worth: Term) -> Node {
    let root = games.less(Term::ZERO, worth);
    games.expanded(root).unwrap_or(root)
}

fn lineages(mut games: Games, worths: &[Worth], solver: &AnswerSolver) -> Outcome<Vec<Solution>> {
    let roots: Vec<Node> = worths.iter().map(|worth| root(&mut games, worth.term)).collect();
    let write = |&root: &Node| match games.lineage(root) {
        Some(formula) => solver.lineage(formula, root),
        None => fail(
            ErrorKind::Unsupported,
            "a condition on a sum, a count, an average or a window has no Boolean lineage",
        ),
    };
    roots.par_iter().map(write).collect()
}

/// The worth of each player by itself, given the worth of none.
fn alone(
    games: &Games,
    term: Term,
    solver: &AnswerSolver,
    none: f64,
) -> Outcome<impl Fn(u32) -> f64 + use<>> {
    let gains = solver.core.gains(games, term, false)?;
    Ok(move |player| total([none, gains.get(player).map_or(0.0, |gain| gain.value)]))
}

fn sides(games: &Games, worths: &[Worth], solver: &AnswerSolver) -> Outcome<Vec<Solution>> {
    let solve = |Worth { term, rows, .. }: &Worth| {
        let none = games.worth_of_none(*term);
        let alone = alone(games, *term, solver, none)?;
        let divisor = games
            .divisor(*term)
            .map(|divisor| self::alone(games, divisor, solver, games.worth_of_none(divisor)))
            .transpose()?;
        let side = |&(player, rows): &(u32, u32)| {
            let divisors = divisor.as_ref().map(|divisor| [divisor(player); 2]);
            (player, Details { rows, alone: alone(player), divisors, ..Details::default() })
        };
        Ok(Solution::of_sides(none, rows.iter().map(side)))
    };
    worths.par_iter().map(solve).collect()
}

/// Only with `has_lookups` can one answer depend on the rows of another.
fn values(
    mut games: Games,
    worths: &[Worth],
    solver: &AnswerSolver,
    answers: &Answers,
    divides_decimals: bool,
    has_lookups: bool,
) -> Outcome<Vec<Solution>> {
    let is_solved = solver.settings.kind != Kind::Influence;
    let prepared: Vec<_> = worths
        .iter()
        .filter(|_| is_solved)
        .map(|worth| solver.core.prepare(&mut games, worth.term))
        .collect();
    let is_change = solver.settings.is_change;
    let is_drawn = solver.settings.outlines && !answers.are_values() && !is_change;
    let roots: Vec<Node> =
        worths.iter().filter(|_| is_drawn).map(|worth| root(&mut games, worth.term)).collect();
    if solver.settings.kind == Kind::Probability {
        let mean = |solver: &AnswerSolver, at: usize| {
            Ok(solver.mean(solver.core.mean(&games, &prepared[at])?))
        };
        return solver.each(worths.len(), mean);
    }
    let solver = &solver.share_of_steps(worths.len());
    let influences = |at: usize| solver.core.gains(&games, worths[at].term, true);
    let finish = |at: usize, values: Attribution| {
        let Worth { shown, term, ref rows } = worths[at];
        let mut solution = solver.solution(values);
        if !(divides_decimals && answers.are_values()) {
            let (none, all) = (
                if is_change { games.worth_of_none(shown) } else { 0.0 },
                games.worth_of_all(shown),
            );
            let check = |size| {
                answers
                    .check_worth(at, true, all, size)
                    .and(answers.check_worth(at, false, none, size))
            };
            check(solution.size)
                .or_else(|_| check(solution.size + ROUNDING * games.size_of_all(shown)))?;
        }
        if is_change {
            solution.ends = [games.worth_of_none(term), games.worth_of_all(term)];
        } else if solver.settings.details {
            let (alone, influence) =
                (alone(&games, term, solver, games.worth_of_none(term))?, influences(at)?);
            solution.add_details(|player| Details {
                rows: rows
                    .binary_search_by_key(&player, |entry| entry.0)
                    .map_or(0, |at| rows[at].1),
                alone: alone(player),
                influence: influence.get(player).map_or(0.0, |value| value.value),
                ..Details::default()
            });
        }
        if let Some(&root) = roots.get(at)
            && let Some(formula) = games.lineage(root)
        {
            solver.draw(&mut solution, formula, root);
        }
        Ok((at, solver.kept(solution)?))
    };
    let connected = if has_lookups { solver.core.connected(&games, &prepared) } else { Vec::new() };
    let mut is_connected = vec![false; worths.len()];
    connected.iter().flatten().for_each(|&at| is_connected[at] = true);
    let solve_alone = |at: usize| match prepared.get(at) {
        _ if is_connected[at] => Ok(Solution { is_left: true, ..Solution::default() }),
        Some(game) => Ok(finish(at, solver.core.solve_game(&games, game)?)?.1),
        None => Ok(finish(at, influences(at)?)?.1),
    };
    let mut solutions: Vec<Solution> =
        (0..worths.len()).into_par_iter().map(solve_alone).collect::<Outcome<_>>()?;
    let solve_set = |set: &Vec<usize>| -> Outcome<Vec<_>> {
        let members: Vec<_> = set.iter().map(|&at| &prepared[at]).collect();
        let values = solver.core.solve_together(&games, &members)?;
        set.iter().zip(values).map(|(&at, values)| finish(at, values)).collect()
    };
    if !solver.settings.leaves_connected {
        let sets: Vec<_> = connected.par_iter().map(solve_set).collect::<Outcome<_>>()?;
        sets.into_iter().flatten().for_each(|(at, solution)| solutions[at] = solution);
    }
    Ok(solutions)
}
