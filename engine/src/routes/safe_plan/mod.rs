//! The safe plan: read-once lineages from the atoms' own rows, which are never joined.

mod inputs;
mod steps;

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take;
use inputs::Domain;
use shapql_lineage::{Formula, Method, Node, ReadOnce};
use shapql_planner::{Key, Route, SafePlan};
use shapql_sql::Kind;
use steps::{Builder, Relation};

use crate::columns::MISSING;
use crate::error::Outcome;
use crate::solve::{AnswerSolver, RouteContext, Solution, Solved};

pub(super) async fn run(context: &RouteContext<'_>, plan: &SafePlan) -> Outcome<Solved> {
    let (tables, domains) = inputs::load_all(context, &plan.inputs).await?;
    let (whole, reservation) = (Arc::clone(context.plan), context.solver.reservation.clone());
    let build = move || {
        let Route::Safe(plan) = &whole.route else { unreachable!("the route is the safe plan") };
        let sizes = domains.iter().map(|domain| domain.dictionary.len()).collect();
        let is_key = |at: usize| {
            plan.keys.iter().any(|key| matches!(key, Key::Variable(variable) if *variable == at))
        };
        let domains: Vec<_> = domains
            .into_iter()
            .enumerate()
            .map(|(at, domain)| is_key(at).then_some(domain))
            .collect();
        // Room that is not used costs nothing, and growing would hold two copies.
        let rows: usize = tables.iter().map(|table| table.lineages.len()).sum();
        let mut builder =
            Builder { formula: Formula::with_capacity(rows, 2 * rows), tables, sizes, reservation };
        let roots = builder.step(&plan.root)?;
        Ok((keys(plan, &roots, &domains)?, roots.lineages, builder.formula))
    };
    let (keys, lineages, formula) = context.runtime.compute(build).await?;

    let feed = RecordBatch::try_from_iter(keys.iter().map(|key| ("", Arc::clone(key))))?;
    let answers = context.answers(&[vec![feed]]).await?;
    // Only a false `SELECT EXISTS` has no row here, and it is false on every set of players.
    let mut roots = vec![Node::TRUE; answers.game_count()];
    for (game, lineage) in answers.index.find(&keys)?.into_iter().zip(lineages) {
        if game != MISSING {
            roots[game as usize] = lineage;
        }
    }

    let solver = Arc::clone(&context.solver);
    Ok((answers, context.runtime.compute(move || solve(formula, &roots, &solver)).await?))
}

/// The answer's columns for each row of the last step, from their codes.
fn keys(
    plan: &SafePlan,
    roots: &Relation,
    domains: &[Option<Arc<Domain>>],
) -> Outcome<Vec<ArrayRef>> {
    let column = |key: &Key| match key {
        Key::Constant(value) => Ok(value.to_array_of_size(roots.lineages.len())?),
        Key::Variable(variable) => {
            let Domain { dictionary, column } =
                domains[*variable].as_deref().expect("those of keys are kept");
            let rows = roots.column(*variable).iter().map(|&code| dictionary.firsts[code as usize]);
            Ok(take(column, &UInt32Array::from_iter_values(rows), None)?)
        }
    };
    plan.keys.iter().map(column).collect()
}

fn solve(formula: Formula, roots: &[Node], solver: &AnswerSolver) -> Outcome<Vec<Solution>> {
    let read_once = ReadOnce::new(formula);
    solver.each(roots.len(), |solver, game| {
        let root = roots[game];
        let mut solution = match solver.settings.kind {
            Kind::Probability => {
                solver.mean(solver.core.probability_of_read_once(&read_once, root)?)
            }
            _ => {
                solver.solution_of_positive(solver.core.solve_read_once(&read_once, root)?, root)?
            }
        };
        solver.draw(&mut solution, read_once.formula(), root);
        if solution.method == Method::Compile.name() {
            solution.method = "safe_plan".into();
        }
        Ok(solution)
    })
}
