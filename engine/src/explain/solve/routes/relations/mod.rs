//! The general route: every possible row is loaded, and each answer's game is built from the rows
//! that it reaches.

mod datum;
mod loaded;

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use rayon::prelude::*;
use shapql_lineage::Node;
use shapql_lineage::game::{Games, Term as Number};
use shapql_planner::Relations;
use shapql_sql::Kind;

use crate::ErrorKind;
use crate::error::{Outcome, fail};
use crate::explain::solve::{Answers, Run, Solution, Solved, Solving};
use datum::Amount;
use loaded::{Builder, load};

/// How much the numbers that cancel in a difference count toward its size.
const ROUNDING: f64 = 1e-7;

pub(super) async fn run(run: &Run<'_>, route: &Relations) -> Outcome<Solved> {
    let &Relations { ref top, divides_decimals } = route;
    let answers = run.answers(&[]).await?;
    let numbers: ArrayRef = Arc::new(UInt32Array::from_iter_values(0..answers.game_count() as u32));
    let feed = RecordBatch::try_from_iter(
        [&numbers].into_iter().chain(&answers.keys).map(|key| ("", Arc::clone(key))),
    )?;
    let mut top = load(run, top, &[vec![feed]]).await?;

    let (own, solving, players) =
        (Arc::clone(&answers), Arc::clone(&run.solving), run.numbering.count());
    let solve = move || {
        let mut texts = Vec::new();
        top.gather_texts(&mut texts);
        texts.par_sort_unstable();
        texts.dedup();
        let texts = texts.into_iter().map(str::to_owned).collect();
        let mut builder =
            Builder { games: Games::new(players)?, texts, options: solving.options.clone() };
        let mut terms = Vec::new();
        for code in top.index.find(&[numbers])? {
            let Amount { known, term } = top.aggregate(&mut builder, code, 0)?;
            terms.push(builder.games.choice(known, term, Number::ZERO));
        }
        drop(top);
        match solving.settings.kind {
            Kind::Lineage => lineages(builder.games, &terms, &solving),
            _ => values(builder.games, &terms, &solving, &own, divides_decimals),
        }
    };
    Ok((answers, run.runtime.compute(solve).await?))
}

fn lineages(mut games: Games, terms: &[Number], solving: &Solving) -> Outcome<Vec<Solution>> {
    let roots: Vec<Node> = terms.iter().map(|&term| games.less(Number::ZERO, term)).collect();
    let write = |&root: &Node| match games.lineage(root) {
        Some(formula) => solving.lineage(formula, root),
        None => fail(
            ErrorKind::Unsupported,
            "a condition on a sum, a count or an average has no Boolean lineage",
        ),
    };
    roots.par_iter().map(write).collect()
}

fn values(
    mut games: Games,
    terms: &[Number],
    solving: &Solving,
    answers: &Answers,
    divides_decimals: bool,
) -> Outcome<Vec<Solution>> {
    let prepared: Vec<_> =
        terms.iter().map(|&term| solving.solver.prepare(&mut games, term)).collect();
    let is_drawn = solving.settings.outlines && !answers.are_values();
    let roots: Vec<Node> =
        terms.iter().filter(|_| is_drawn).map(|&term| games.less(Number::ZERO, term)).collect();
    let solve = |(at, game)| {
        let values = solving.solver.solve_game(&games, game)?;
        if !(divides_decimals && answers.are_values()) {
            let size = values.iter().map(|(_, value)| value.value.abs()).sum();
            let check = |size| answers.check_worth(at, games.worth_of_all(terms[at]), size);
            check(size).or_else(|_| check(size + ROUNDING * games.size_of_all(terms[at])))?;
        }
        let mut solution = solving.solution(&values);
        if let Some(&root) = roots.get(at)
            && let Some(formula) = games.lineage(root)
        {
            solving.draw(&mut solution, formula, root);
        }
        Ok(solution)
    };
    prepared.par_iter().enumerate().map(solve).collect()
}
