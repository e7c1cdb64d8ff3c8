//! The rows of a join with their players, for the routes that take them one by one.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::arrow::array::RecordBatch;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, lit};
use shapql_planner::{JoinedRows, fill, fill_from};
use shapql_sql::Kind;

use crate::columns::MISSING;
use crate::error::{ErrorKind, Failure, Outcome, fail};
use crate::players::{NOBODY, Numbering};
use crate::runtime::{Reservation, bytes_of};
use crate::solve::{Answers, RouteContext};

/// A join with more rows than this is run twice, for the answers and for their games, and not kept.
const MAX_KEPT_ROWS: usize = 1 << 21;
/// The most joined rows whose lineage or provenance is written.
const MAX_DERIVATIONS: usize = 200_000_000;
/// One table is quicker to scan twice than to keep, unless at most one in so many of its rows count.
const KEPT_OF_ONE_TABLE: usize = 16;

/// The answers, and the plan of the joined rows ready to run, with what that holds.
pub(super) async fn answers_and_rows(
    context: &RouteContext<'_>,
    rows: &JoinedRows,
) -> Outcome<(Arc<Answers>, LogicalPlan, Reservation)> {
    let reservation = context.runtime.reserve("the joined rows");
    let Some(joined) = &rows.feed else {
        return Ok((context.answers(&[]).await?, rows.plan.clone(), reservation));
    };
    let most = match rows.is_one_table {
        true => {
            (context.numbering.count() as usize / KEPT_OF_ONE_TABLE).clamp(1 << 16, MAX_KEPT_ROWS)
        }
        false => MAX_KEPT_ROWS,
    };
    let (seen, kept) = (AtomicUsize::new(0), reservation.clone());
    let keep = move |batch: RecordBatch| {
        if seen.fetch_add(batch.num_rows(), Ordering::Relaxed) + batch.num_rows() > most {
            return Err(Failure::of_memory("the join is too large to keep"));
        }
        kept.grow(bytes_of(batch.columns())).map(|()| batch)
    };
    match context.runtime.map(joined, keep).await {
        Err(failure) if failure.is_of_memory() => {
            reservation.free();
            // Under a LIMIT, only a few of the rows may belong to an answer.
            if context.solver.settings.kind == Kind::Lineage && context.plan.left_out.is_empty() {
                let first = LogicalPlanBuilder::from(joined.clone())
                    .project([lit(true)])?
                    .limit(0, Some(MAX_DERIVATIONS + 1))?;
                if context.runtime.count(first.build()?).await? > MAX_DERIVATIONS {
                    let cause = format!(
                        "the lineage is too long to write: the query has over {MAX_DERIVATIONS} derivations; \
                         narrow it with WHERE, or use EXPLAIN SHAPLEY"
                    );
                    return fail(ErrorKind::Limit, cause);
                }
            }
            let answers = context
                .answers_from(&context.runtime.state, &fill_from(&context.plan.answers, joined)?)
                .await?;
            Ok((answers, fill_from(&rows.plan, joined)?, reservation))
        }
        Err(failure) => Err(failure),
        Ok(feed) => Ok((context.answers(&feed).await?, fill(&rows.plan, &feed)?, reservation)),
    }
}

/// Calls `each` for the rows of a batch that belong to an answer, with the row's index, its game,
/// and its players in order: each once, or with `repeats` as often as it is read.
pub(super) fn for_each_row(
    batch: &RecordBatch,
    (answers, numbering, tables): (&Answers, &Numbering, &[usize]),
    repeats: bool,
    mut each: impl FnMut(usize, u32, &[u32]),
) -> Outcome<()> {
    let (keys, rest) = batch.columns().split_at(answers.keys.len());
    let columns =
        tables.iter().zip(rest).map(|(&table, column)| numbering.variables(table, column));
    let (columns, mut players) = (columns.collect::<Outcome<Vec<_>>>()?, Vec::new());
    for (row, game) in
        answers.index.find(keys)?.into_iter().enumerate().filter(|row| row.1 != MISSING)
    {
        players.clear();
        players.extend(columns.iter().map(|column| column[row]).filter(|&player| player != NOBODY));
        if !players.is_sorted_by(|a, b| a < b) {
            players.sort_unstable();
            players.dedup_by(|a, b| !repeats && a == b);
        }
        each(row, game, &players);
    }
    Ok(())
}
