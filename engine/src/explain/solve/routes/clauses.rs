//! Lineages in DNF: each joined row is a clause of its answer's.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use rayon::prelude::*;
use shapql_lineage::{Formula, Node};
use shapql_planner::JoinedRows;

use super::joined_rows::{answers_and_rows, for_each_row};
use crate::columns::Groups;
use crate::error::Outcome;
use crate::explain::players::NOBODY;
use crate::explain::solve::{Run, Solved, Solving};

pub(super) async fn run(run: &Run<'_>, rows: &JoinedRows) -> Outcome<Solved> {
    let (answers, plan) = answers_and_rows(run, rows).await?;
    let (own, numbering, tables) =
        (Arc::clone(&answers), Arc::clone(&run.numbering), rows.tables.clone());
    // A row is its game and then its players, padded to one width.
    let width = 1 + tables.len();
    let flatten = move |batch: RecordBatch| {
        let mut flat = Vec::new();
        for_each_row(&batch, (&own, &numbering, &tables), |_, game, players| {
            flat.push(game);
            flat.extend_from_slice(players);
            flat.resize(flat.len().next_multiple_of(width), NOBODY);
        })?;
        Ok(flat)
    };
    let batches = run.runtime.map(&plan, flatten).await?;
    drop(plan);

    let (solving, games) = (Arc::clone(&run.solving), answers.game_count());
    let solve = move || {
        let rows = batches.iter().flatten().flat_map(|flat| flat.chunks_exact(width));
        let mut clauses = Groups::new(games, rows.map(|row| (row[0], &row[1..])));
        clauses.lists_mut().into_par_iter().for_each(|own| own.par_sort());
        let solve = |solving: &Solving, game: usize| {
            let clauses = clauses.get(game as u32);
            let mut formula = Formula::new();
            let clause = |copies: &[&[u32]]| {
                formula.and(copies[0].iter().filter(|&&p| p != NOBODY).map(|&p| Node::variable(p)))
            };
            let nodes: Vec<Node> = clauses.chunk_by(|a, b| a == b).map(clause).collect();
            // Only a false `SELECT EXISTS` has no clause, and it is false on every set of players.
            let root = if nodes.is_empty() { Node::TRUE } else { formula.or(nodes) };
            solving.lineage(&formula, root)
        };
        solving.each(games, solve)
    };
    Ok((answers, run.runtime.compute(solve).await?))
}
