//! The columnar route. One scan gives the `rows`, each with its answer, players and amounts, and a kernel of
//! `shapql_lineage::game::columnar` solves each answer's. For `first_rows` they are put in order first.
//!
//! What no kernel takes, or doubles would lose digits of, [falls back](Fallback::Terms) to the general route.

mod first_rows;
mod rows;

use std::sync::{Arc, Mutex};

use rayon::prelude::*;
use rows::KernelRow;
use shapql_lineage::Method;
use shapql_lineage::game::Number;
use shapql_lineage::game::columnar::{Columns, Joined, JoinedRow, Metric, Row};
use shapql_planner::{Columnar, Statistic};
use shapql_sql::{Baseline, Kind};

use crate::columns::Groups;
use crate::error::Outcome;
use crate::fallback::Fallback;
use crate::runtime::locked;
use crate::solve::{AnswerSolver, Answers, RouteContext, Solution, Solved};

/// A variance is not trusted to doubles if its rows lie this many deviations from 0.
const MAX_DEVIATIONS: f64 = 1e5;

pub(super) async fn run(context: &RouteContext<'_>, route: &Columnar) -> Outcome<Solved> {
    match &route.statistic {
        Statistic::FirstRows(first) => {
            solve(
                context,
                route,
                first_rows::read(context, route, first).await?,
                Game::of_lone_rows,
            )
            .await
        }
        _ if route.tables.len() > 1 => {
            solve(context, route, rows::read(context, route).await?, Game::of_joined_rows).await
        }
        _ => solve(context, route, rows::read(context, route).await?, Game::of_lone_rows).await,
    }
}

async fn solve<T: KernelRow>(
    context: &RouteContext<'_>,
    route: &Columnar,
    (answers, mut rows): (Arc<Answers>, Groups<T>),
    of_rows: fn(&Game, &mut [T]) -> Outcome<Solution>,
) -> Outcome<Solved> {
    let metric = match route.statistic {
        Statistic::Mean | Statistic::Ratio => Metric::Ratio,
        Statistic::Quantile(units) => Metric::Quantile(Number::decimal(units.into(), -15)),
        Statistic::Variance(is_sample) => Metric::Variance { is_sample },
        Statistic::Max => Metric::Max,
        Statistic::FirstRows(ref first_rows) => Metric::FirstRows(first_rows.count),
    };
    let (&Columnar { scale, resolution, .. }, known, solver) =
        (route, Arc::clone(&answers), Arc::clone(&context.solver));
    let solve = move || {
        let rows: Vec<Mutex<&mut [T]>> = rows.lists_mut().into_iter().map(Mutex::new).collect();
        solver.each(known.game_count(), |solver, number| {
            of_rows(
                &Game { metric: &metric, scale, resolution, answers: &known, number, solver },
                &mut locked(&rows[number]),
            )
        })
    };
    Ok((answers, context.runtime.compute(solve).await?))
}

/// One answer's game, but for its rows. It is `scale` times the metric.
struct Game<'a> {
    metric: &'a Metric,
    scale: f64,
    resolution: f64,
    answers: &'a Answers,
    number: usize,
    solver: &'a AnswerSolver,
}

/// The metric with no player and with all, unless it is NULL.
type Ends = [Option<f64>; 2];

impl Game<'_> {
    fn of_lone_rows(game: &Game, rows: &mut [Row]) -> Outcome<Solution> {
        let may_lose_digits = matches!(game.metric, Metric::Variance { .. })
            && rows.iter().any(|row| row.amount.fract() != 0.0);
        let (columns, solver) = (Columns::new(game.metric, rows), &game.solver.core);
        let (ends, largest) =
            ([false, true].map(|with_all| columns.worth(with_all)), columns.largest());
        let deviation = ends.iter().flatten().map(|variance| variance.sqrt()).reduce(f64::max);
        if may_lose_digits
            && deviation
                .is_some_and(|deviation| deviation > 0.0 && largest > MAX_DEVIATIONS * deviation)
        {
            return Fallback::Terms.fail();
        } else if game.solver.settings.kind != Kind::Probability {
            return game.solution(
                columns.values(game.baseline(ends), ends, solver)?,
                ends,
                largest,
            );
        }
        let Some(mut mean) = columns.mean(game.baseline(ends), solver)? else {
            return Fallback::Terms.fail();
        };
        mean.value.value *= game.scale;
        Ok(game.solver.mean(mean))
    }

    fn of_joined_rows(game: &Game, rows: &mut [JoinedRow]) -> Outcome<Solution> {
        let joined = Joined::new(rows);
        let ends = [false, true].map(|with_all| joined.worth(with_all));
        game.solution(joined.values(game.baseline(ends), ends, &game.solver.core)?, ends, 0.0)
    }

    /// What stands in for the metric where it is NULL.
    fn baseline(&self, [none, all]: Ends) -> f64 {
        match self.solver.settings.baseline {
            Some(Baseline::All) => {
                all.or(none.filter(|_| self.solver.settings.is_change)).unwrap_or(0.0)
            }
            Some(Baseline::Number(number)) => number / self.scale,
            None => 0.0,
        }
    }

    /// From the values in the metric, if a kernel found them. `largest` is the size of an amount.
    fn solution(
        &self,
        found: Option<(Vec<(u32, f64)>, Method)>,
        ends: Ends,
        largest: f64,
    ) -> Outcome<Solution> {
        let Some((mut values, method)) = found else { return Fallback::Terms.fail() };
        if self.scale != 1.0 {
            values.par_iter_mut().with_min_len(1 << 14).for_each(|share| share.1 *= self.scale);
        }
        let mut solution = self.solver.ranked(values, method.name());
        let size = solution.size
            + Answers::size_of_error(self.resolution + 1e-11 * largest * self.scale.abs());
        for (with_all, end) in [false, true].into_iter().zip(ends) {
            // The general route has all digits, and tells whose fault a difference is.
            let checked = self.answers.check_worth(
                self.number,
                with_all,
                self.scale * end.unwrap_or(0.0),
                size,
            );
            checked.or_else(|_| Fallback::Terms.fail())?;
        }
        if self.solver.settings.is_change {
            solution.ends = ends.map(|end| self.scale * end.unwrap_or(self.baseline(ends)) + 0.0);
        }
        Ok(solution)
    }
}
