//! Has every game of one plan solved, with the further passes that some options need, and warns of what
//! was sampled.

use std::sync::Arc;

use shapql_planner::{Plan, Route, fill};
use shapql_sql::Kind;

use crate::backend::{Backend, Local, StatementBackend};
use crate::error::Outcome;
use crate::players::{Endogenous, Numbering};
use crate::runtime::Runtime;
use crate::solve::{
    Answers, Explained, Found, RouteContext, SAMPLED, Settings, Solution, SolutionEntry, Solutions,
};
use crate::{Phase, routes};

/// Puts the solutions of another run in the places of `games`.
fn replace(solutions: &mut Solutions, games: &[u32], mut others: Solutions) -> Outcome<()> {
    games.iter().enumerate().try_for_each(|(at, &game)| {
        solutions.take(game as usize)?;
        solutions.put(game as usize, others.take(at)?)
    })
}

fn games_where(solutions: &Solutions, holds: impl Fn(&SolutionEntry) -> bool) -> Vec<u32> {
    (0..).zip(solutions.all()).filter(|(_, kept)| holds(kept)).map(|(game, _)| game).collect()
}

/// Solves all games. Those that buckets have left are sampled in this process, so that their values are
/// the same as without buckets.
async fn solve_all(context: &RouteContext<'_>) -> Outcome<Found> {
    let (answers, mut solutions) = StatementBackend::of(context.runtime).solve(context).await?;
    let left = games_where(&solutions, |kept| kept.is_left);
    if !left.is_empty() {
        let mut settings = context.solver.settings.clone();
        settings.games = Some(answers.game_count());
        let mut together = RouteContext::new(
            context.runtime,
            context.plan,
            context.tables,
            &settings,
            Arc::clone(&context.numbering),
        );
        together.known = Some(answers.only(&left)?.into());
        replace(&mut solutions, &left, Local.solve(&together).await?.1)?;
    }
    Ok((answers, solutions))
}

/// The games that run out of steps share all steps among themselves and start again, if that gives them far more.
async fn with_second_try(context: RouteContext<'_>) -> Outcome<Found> {
    let (answers, mut solutions) = solve_all(&context).await?;
    let short = games_where(&solutions, |kept| kept.shortfall.is_some_and(f64::is_finite));
    let shares_runs = matches!(context.plan.route, Route::Rerun(_));
    if !short.is_empty() && 2 * short.len() <= answers.game_count() && !shares_runs {
        let again = RouteContext { known: Some(answers.only(&short)?.into()), ..context };
        replace(&mut solutions, &short, solve_all(&again).await?.1)?;
    }
    Ok((answers, solutions))
}

/// Finds the answers of a plan, and solves the game of each.
pub(super) async fn solve(
    runtime: &Runtime,
    plan: Arc<Plan>,
    tables: Vec<Endogenous>,
    numbering: Numbering,
    settings: Settings,
) -> Outcome<Explained> {
    let numbering = Arc::new(numbering);
    let mut context = RouteContext::new(runtime, &plan, &tables, &settings, Arc::clone(&numbering));
    let of_presence = plan.presence.as_ref().unwrap_or(&plan);
    let mut plain = settings.clone();
    plain.baseline = None;
    let presence =
        || RouteContext::new(runtime, of_presence, &tables, &plain, Arc::clone(&numbering));
    if let Some(possible) = &of_presence.possible {
        let keys = routes::absent(&presence(), possible).await?;
        let (returned, absent) = (
            runtime.rows(&of_presence.answers).await?,
            runtime.rows(&fill(&possible.answers, &[keys])?).await?,
        );
        let room = possible.limit.unwrap_or(usize::MAX).saturating_sub(returned.num_rows());
        context.known = Some(Answers::new(&returned, &plan)?.and_absent(&absent, room)?.into());
    }
    let (answers, mut solutions) = with_second_try(context).await?;
    if settings.kind == Kind::Probability && plan.presence.is_some() {
        let (_, more) =
            with_second_try(RouteContext { known: Some(Arc::clone(&answers)), ..presence() })
                .await?;
        solutions.merge(more, Solution::add_presence)?;
    }
    if settings.details && settings.is_change {
        let mut by_side =
            RouteContext::new(runtime, &plan, &tables, &settings, numbering.by_side().into());
        by_side.known = Some(Arc::clone(&answers));
        let (_, sides) = StatementBackend::of(runtime).solve(&by_side).await?;
        solutions.merge(sides, |solution, sides| solution.add_sides(&sides))?;
    }
    warn_of_plan(runtime, &plan, &solutions, &settings).await?;
    Ok(Explained {
        plan,
        tables,
        settings,
        numbering,
        answers,
        solutions,
        missing: None,
        periods: None,
        edits: Vec::new(),
    })
}

/// Once all games are solved, tells what the reader should know of the values.
pub(super) async fn warn_of_plan(
    runtime: &Runtime,
    plan: &Plan,
    solutions: &Solutions,
    settings: &Settings,
) -> Outcome<()> {
    runtime.progress.enter(Phase::Writing);
    warn_of_sampling(runtime, solutions.all(), settings);
    plan.warning.iter().for_each(|warning| runtime.warn(warning.clone()));
    warn_of_remainders(runtime, plan).await
}

async fn warn_of_remainders(runtime: &Runtime, plan: &Plan) -> Outcome<()> {
    for (rows, at) in plan.remainders.iter().zip(plan.value.into_iter().cycle()) {
        if runtime.has_row(rows).await? {
            runtime.warn(format!(
                "`{}` divides integers, which drops the remainder, and it is that whole number which is explained; \
                 for the quotient, multiply the dividend by 1.0",
                plan.columns[at].name()
            ));
            break;
        }
    }
    Ok(())
}

fn warn_of_sampling(runtime: &Runtime, solutions: &[SolutionEntry], settings: &Settings) {
    let sampled = solutions.iter().filter(|solution| solution.is_sampled).count();
    if sampled > 0 {
        let of = solutions.len();
        runtime.warn(format!("the values of {sampled} of {of} answers {SAMPLED}"));
    }
    let shortfalls: Vec<f64> = solutions.iter().filter_map(|solution| solution.shortfall).collect();
    let (blind, stopped): (Vec<f64>, Vec<f64>) =
        shortfalls.into_iter().partition(|shortfall| !shortfall.is_finite());
    if !blind.is_empty() && settings.kind == Kind::Probability {
        runtime.warn(format!(
            "in {} of {} answers sampling met only 0, so the truth is 0 or within `error` of it",
            blind.len(),
            solutions.len()
        ));
    } else if !blind.is_empty() {
        runtime.warn(format!("in {} of {} answers sampling met no player who changes the answer, so their values are 0 or tiny, and have no order", blind.len(), solutions.len()));
    }
    if let Some(worst) = stopped.iter().copied().reduce(f64::max) {
        runtime.warn(format!(
            "MAX_STEPS {} stopped the sampling of {} of {} answers, at a precision of {worst:.3}: an error is up to that times the \
             largest value. Fewer players, with BY or EXOGENOUS, or fewer answers are cheaper; EXPLAIN INFLUENCE is exact",
            settings.max_steps,
            stopped.len(),
            solutions.len()
        ));
    }
}
