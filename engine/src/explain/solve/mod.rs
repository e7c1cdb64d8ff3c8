//! From an explanation's plan to a [`Solution`] for each answer's game.
//!
//! A [`Runner`] takes the plan's route: here, by the file for it in `routes`, or on a cluster. Each
//! route finds the [`Answers`], builds their games, and has [`Solving`] solve them. This folder
//! imports `players`.

mod answers;
mod outline;
mod retreat;
mod routes;
mod run;
mod runner;
mod solution;
mod solving;

use std::sync::Arc;

use shapql_planner::Plan;

pub(crate) use answers::Answers;
pub(crate) use outline::Outline;
pub(crate) use retreat::Retreat;
pub(crate) use run::{Run, Solved};
pub(crate) use runner::{Local, Runner, Running};
pub(crate) use solution::{Details, Solution};
pub(crate) use solving::Settings;
use solving::Solving;

use super::players::{Endogenous, Numbering};
use crate::Phase;
use crate::error::Outcome;
use crate::runtime::Runtime;

pub(crate) const SAMPLED: &str =
    "were sampled; `error` is the half-width of a 95% confidence interval";

/// The answers, and a solution for each of their games.
pub(crate) struct Explained {
    pub plan: Arc<Plan>,
    pub tables: Vec<Endogenous>,
    pub settings: Settings,
    pub numbering: Arc<Numbering>,
    pub answers: Arc<Answers>,
    pub solutions: Vec<Solution>,
}

pub(crate) async fn solve(
    runtime: &Runtime,
    plan: Arc<Plan>,
    tables: Vec<Endogenous>,
    numbering: Numbering,
    settings: Settings,
) -> Outcome<Explained> {
    let numbering = Arc::new(numbering);
    let run = Run::new(runtime, &plan, &tables, &settings, Arc::clone(&numbering));
    let (answers, mut solutions) = Running::of(runtime).solve(&run).await?;
    if settings.details && settings.is_change {
        let mut apart = Run::new(runtime, &plan, &tables, &settings, numbering.apart().into());
        apart.known = Some(Arc::clone(&answers));
        let (_, sides) = Running::of(runtime).solve(&apart).await?;
        solutions.iter_mut().zip(sides).for_each(|(own, sides)| own.add_sides(&sides));
    }
    runtime.progress.enter(Phase::Writing);
    let sampled = solutions.iter().filter(|solution| solution.method == "sample").count();
    if sampled > 0 {
        let of = solutions.len();
        runtime.warn(format!("the values of {sampled} of {of} answers {SAMPLED}"));
    }
    let shortfalls: Vec<f64> = solutions.iter().filter_map(|solution| solution.shortfall).collect();
    let (blind, stopped): (Vec<f64>, Vec<f64>) =
        shortfalls.into_iter().partition(|own| !own.is_finite());
    if !blind.is_empty() {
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
    Ok(Explained { plan, tables, settings, numbering, answers, solutions })
}
