//! The rows of a join with their players, for the routes that take them one by one.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::arrow::array::RecordBatch;
use datafusion::logical_expr::LogicalPlan;
use shapql_planner::{JoinedRows, fill, fill_from};

use crate::ErrorKind;
use crate::columns::MISSING;
use crate::error::{Outcome, fail};
use crate::explain::players::{NOBODY, Numbering};
use crate::explain::solve::{Answers, Run};

/// A join with more rows than this is run twice, for the answers and for their games, and not kept.
const MAX_KEPT_ROWS: usize = 1 << 21;

/// The answers, and the plan of the joined rows ready to run.
pub(super) async fn answers_and_rows(
    run: &Run<'_>,
    rows: &JoinedRows,
) -> Outcome<(Arc<Answers>, LogicalPlan)> {
    let Some(joined) = &rows.feed else {
        return Ok((run.answers(&[]).await?, rows.plan.clone()));
    };
    let seen = Arc::new(AtomicUsize::new(0));
    let own = Arc::clone(&seen);
    let keep = move |batch: RecordBatch| match own.fetch_add(batch.num_rows(), Ordering::Relaxed)
        + batch.num_rows()
    {
        ..=MAX_KEPT_ROWS => Ok(batch),
        _ => fail(ErrorKind::Limit, "the join is too large to keep"),
    };
    match run.runtime.map(joined, keep).await {
        Err(_) if seen.load(Ordering::Relaxed) > MAX_KEPT_ROWS => {
            let answers = fill_from(&run.plan.answers, joined)?;
            Ok((
                run.answers_from(&run.runtime.state, &answers).await?,
                fill_from(&rows.plan, joined)?,
            ))
        }
        Err(failure) => Err(failure),
        Ok(feed) => Ok((run.answers(&feed).await?, fill(&rows.plan, &feed)?)),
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
