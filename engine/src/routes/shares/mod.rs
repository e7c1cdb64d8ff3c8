//! Sums over plain joins. A row counts when all of its k players are present, so each gets 1/k of
//! its amount, or as a Banzhaf value 1/2^(k-1). Its influence is all of it. With uncertain players
//! the amount counts by the product of their probabilities.

mod ledger;

use std::sync::{Arc, Mutex};

use datafusion::arrow::array::{Array, AsArray, RecordBatch};
use datafusion::arrow::datatypes::Float64Type;
use ledger::{Account, Ledger, Share};
use rayon::prelude::*;
use shapql_lineage::Value;
use shapql_planner::JoinedRows;
use shapql_sql::Kind;

use super::joined_rows::{answers_and_rows, for_each_row};
use crate::ErrorKind;
use crate::columns::Groups;
use crate::error::{Outcome, fail};
use crate::players::NOBODY;
use crate::runtime::locked;
use crate::solve::{AnswerSolver, RouteContext, Solution, Solved};

pub(super) async fn run(context: &RouteContext<'_>, rows: &JoinedRows) -> Outcome<Solved> {
    let (answers, plan, kept) = answers_and_rows(context, rows).await?;
    let (shared_answers, numbering, tables) =
        (Arc::clone(&answers), Arc::clone(&context.numbering), rows.tables.clone());
    let kind = context.solver.settings.kind;
    let top = rows.is_one_table.then_some(context.solver.settings.top);
    let ledger = Ledger::new(
        answers.game_count(),
        context.numbering.count() as usize,
        top,
        context.solver.reservation.clone(),
    )?;
    let ledger = Arc::new(Mutex::new(ledger));
    let shared = Arc::clone(&ledger);
    let split = move |batch: RecordBatch| {
        let amounts = batch.column(batch.num_columns() - 1).as_primitive::<Float64Type>();
        let mut shares = Vec::with_capacity(batch.num_rows());
        for_each_row(
            &batch,
            (&shared_answers, &numbering, &tables),
            false,
            |row, game, players| {
                let (amount, count) = (amounts.value(row), players.len());
                if amounts.is_valid(row) && amount != 0.0 {
                    let parts = match kind {
                        Kind::Shapley => count as f64,
                        Kind::Banzhaf => 2f64.powi(count as i32 - 1),
                        _ => 1.0,
                    };
                    let expected = players
                        .iter()
                        .fold(amount, |product, &player| product * numbering.weight(player));
                    if kind == Kind::Probability {
                        return shares.push(Share { game, player: NOBODY, value: expected });
                    }
                    shares.extend(players.iter().map(|&player| Share {
                        game,
                        player,
                        value: expected / parts,
                    }));
                    // What is not shared out is kept, to check the total against the query's.
                    if count == 0 || parts != count as f64 || expected != amount {
                        let value = if count == 0 {
                            amount
                        } else {
                            amount - expected * (count as f64 / parts)
                        };
                        shares.push(Share { game, player: NOBODY, value });
                    }
                }
            },
        )?;
        locked(&shared).add(shares)
    };
    context.runtime.map(&plan, split).await?;
    let (mut batches, accounts) = locked(&ledger).take();
    drop((plan, kept));

    let (shared, solver) = (Arc::clone(&answers), Arc::clone(&context.solver));
    let total = move || {
        // In this order the shares of one table are sorted already.
        batches.sort_by_key(|shares| shares.first().map(|share| share.player));
        let mut games = Groups::new(
            shared.game_count(),
            batches.iter().flatten().map(|share| (share.game, *share)),
        );
        drop(batches);
        let solve = |(game, shares): (usize, &mut [Share])| {
            let Account { size, rest: (players, sum, rest_size), .. } = accounts[game];
            let (worth, size) = shares
                .iter()
                .fold((sum.total(), size + rest_size.total()), |(sum, size), share| {
                    (sum + share.value, size + share.value.abs())
                });
            if !f64::is_finite(size) {
                return fail(
                    ErrorKind::Data,
                    "a row's amount is NaN or infinity, or the amounts overflow a double",
                );
            }
            if kind != Kind::Probability {
                shared.check_worth(game, true, worth, size)?;
            }
            let mut solution = rank(shares, &solver);
            solution.add_unlisted(players, sum.total(), rest_size.total());
            Ok(solution)
        };
        games.lists_mut().into_par_iter().enumerate().map(solve).collect()
    };
    Ok((answers, context.runtime.compute(total).await?))
}

/// Adds up each player's shares, in an order that does not depend on the threads.
fn rank(shares: &mut [Share], solver: &AnswerSolver) -> Solution {
    shares.par_sort_unstable_by_key(|share| (share.player, share.value.to_bits()));
    if solver.settings.kind == Kind::Probability {
        let mut mean = Value::default();
        mean.value = sum(shares);
        return Solution { means: vec![mean], ..solver.ranked(Vec::new(), "closed_form") };
    }
    let players = shares
        .chunk_by(|a, b| a.player == b.player)
        .map(|of_player| (of_player[0].player, sum(of_player)));
    solver.ranked(
        players.filter(|&(player, value)| player != NOBODY && value != 0.0).collect(),
        "closed_form",
    )
}

fn sum(shares: &[Share]) -> f64 {
    match shares {
        [only] => only.value,
        _ => shapql_lineage::game::total(shares.iter().map(|share| share.value)),
    }
}
