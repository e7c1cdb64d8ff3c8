//! Lineages in DNF: each joined row is a clause of its answer's. To a semiring it is a derivation, and with a
//! row of a recursion it is the end of a path.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use rayon::prelude::*;
use shapql_lineage::{Formula, Node};
use shapql_planner::JoinedRows;
use shapql_sql::Kind;

use super::joined_rows::{answers_and_rows, for_each_row};
use crate::columns::Groups;
use crate::error::Outcome;
use crate::players::{NOBODY, Numbering};
use crate::routes::recursion::Derived;
use crate::semirings::{Derivations, Tokens};
use crate::solve::{AnswerSolver, RouteContext, Solution, Solved};

impl Tokens for Numbering {
    fn name(&self, variable: u32) -> String {
        Self::name(self, variable)
    }

    fn weight(&self, variable: u32) -> f64 {
        Self::weight(self, variable)
    }
}

pub(super) async fn run(
    context: &RouteContext<'_>,
    rows: &JoinedRows,
    derived: Derived,
) -> Outcome<Solved> {
    let (answers, plan, kept) = answers_and_rows(context, rows).await?;
    let (shared, numbering, tables) =
        (Arc::clone(&answers), Arc::clone(&context.numbering), rows.tables.clone());
    // A row is its game and then its players, padded to one width.
    let width = 1 + tables.len();
    let repeats = context.solver.settings.semiring.is_some();
    let reservation = context.solver.reservation.clone();
    let flatten = move |batch: RecordBatch| {
        let mut flat = Vec::new();
        for_each_row(&batch, (&shared, &numbering, &tables), repeats, |_, game, players| {
            flat.push(game);
            flat.extend_from_slice(players);
            flat.resize(flat.len().next_multiple_of(width), NOBODY);
        })?;
        // Each number is here and in its formula, and each row has a place in two lists.
        reservation.grow(2 * size_of_val(&flat[..]) + 32 * flat.len() / width).map(|()| flat)
    };
    let batches = context.runtime.map(&plan, flatten).await?;
    drop((plan, kept));

    let (solver, games) = (Arc::clone(&context.solver), answers.game_count());
    let interrupt = Arc::clone(&context.runtime.interrupt);
    let solve = move || {
        let rows = batches.iter().flatten().flat_map(|flat| flat.chunks_exact(width));
        let mut clauses = Groups::new(games, rows.map(|row| (row[0], &row[1..])));
        clauses.lists_mut().into_par_iter().for_each(|list| list.par_sort());
        let used = |game: usize| {
            clauses
                .get(game as u32)
                .iter()
                .map(|clause| &clause[..clause.partition_point(|&player| player != NOBODY)])
        };
        if let Some(semiring) = &solver.settings.semiring {
            let mut rows = vec![Vec::new(); derived.rows as usize];
            derived.links.iter().for_each(|link| rows[link.row as usize].push(&link.uses[..]));
            let answers = (0..games).map(|game| used(game).collect()).collect();
            let all = semiring.of(&Derivations {
                answers,
                rows,
                first_row: derived.first,
                tokens: &*solver.numbering,
                interrupt: &interrupt,
            })?;
            return Ok(all
                .into_iter()
                .map(|provenance| Solution { provenance, ..Solution::default() })
                .collect());
        }
        let network = (derived.rows > 0).then(|| derived.network());
        let solve = |solver: &AnswerSolver, game: usize| {
            if let Some(network) =
                network.as_ref().filter(|_| used(game).any(|clause| derived.split(clause).0 > 0))
            {
                let ends: Vec<_> = used(game).map(|clause| derived.split(clause)).collect();
                return Ok(match solver.settings.kind {
                    Kind::Probability => {
                        solver.mean(solver.core.probability_of_paths(network, &ends)?)
                    }
                    _ => solver.solution(solver.core.solve_paths(network, &ends)?),
                });
            }
            let clauses = clauses.get(game as u32);
            let mut formula = Formula::new();
            let clause = |copies: &[&[u32]]| {
                formula.and(copies[0].iter().filter(|&&p| p != NOBODY).map(|&p| Node::variable(p)))
            };
            let nodes: Vec<Node> = clauses.chunk_by(|a, b| a == b).map(clause).collect();
            // Only a false `SELECT EXISTS` has no clause, and it is false on every set of players.
            let root = if nodes.is_empty() { Node::TRUE } else { formula.or(nodes) };
            solver.lineage(&formula, root)
        };
        solver.each(games, solve)
    };
    Ok((answers, context.runtime.compute(solve).await?))
}
