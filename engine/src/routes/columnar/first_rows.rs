//! The rows of a sum of first rows, by partition and in their order.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::{SortOptions, filter_record_batch};
use rayon::prelude::*;
use shapql_lineage::game::columnar::Row;
use shapql_planner::{Columnar, FirstRows};

use super::rows::{LARGEST_AMOUNT, ROW_BYTES, doubles};
use crate::columns::{Groups, MISSING, SortKeys};
use crate::error::Outcome;
use crate::fallback::Fallback;
use crate::players::{Numbering, present};
use crate::runtime::Reservation;
use crate::solve::{Answers, RouteContext};

/// All rows of a plan, and the number that each had there.
struct Sorted {
    rows: Vec<Row>,
    numbers: Vec<u32>,
}

/// The columns from `first` on are the partition, and then have these `directions`.
fn sorted(
    batches: &[RecordBatch],
    (first, partition): (usize, usize),
    directions: &[(bool, bool)],
    numbering: &Numbering,
    table: usize,
) -> Outcome<Sorted> {
    let count = batches.iter().map(RecordBatch::num_rows).sum();
    let parts =
        |at: usize| -> Vec<&ArrayRef> { batches.iter().map(|batch| batch.column(at)).collect() };
    let order = || -> Outcome<_> {
        let mut keys = SortKeys::new(count);
        (first..first + partition)
            .try_for_each(|at| keys.then_by(&parts(at), SortOptions::default()))?;
        let partitions = if partition > 0 { keys.ties() } else { Vec::new() };
        for (at, &(descending, nulls_first)) in (first + partition..).zip(directions) {
            keys.then_by(&parts(at), SortOptions { descending, nulls_first })?;
        }
        Ok((keys.into_order(), partitions))
    };
    let unsorted = || {
        let mut rows = Vec::with_capacity(count);
        for batch in batches {
            let amounts = doubles(batch.column(1)).iter().map(|amount| amount.unwrap_or(0.0));
            rows.extend(numbering.variables(table, batch.column(0))?.into_iter().zip(amounts));
        }
        if rows.iter().all(|row| row.1.abs() < LARGEST_AMOUNT) {
            Ok(rows)
        } else {
            Fallback::Terms.fail()
        }
    };
    let (order, unsorted) = rayon::join(order, unsorted);
    let ((numbers, partitions), unsorted) = (order?, unsorted?);
    let row = |&number: &u32| {
        let ((player, amount), partition) =
            (unsorted[number as usize], partitions.get(number as usize));
        Row {
            presence: present(player),
            partition: partition.copied().unwrap_or(0),
            amount,
            divisor: 1.0,
        }
    };
    Ok(Sorted { rows: numbers.par_iter().with_min_len(1 << 14).map(row).collect(), numbers })
}

impl Sorted {
    fn partitions(&self) -> impl Iterator<Item = (&[Row], &[u32])> {
        let mut numbers = &self.numbers[..];
        self.rows
            .chunk_by(|a, b| a.partition == b.partition)
            .map(move |rows| (rows, numbers.split_off(..rows.len()).unwrap_or_default()))
    }

    /// The first `count` rows of each partition that have true in the column `passes`, with the columns after that one.
    fn first(
        &self,
        batches: &[RecordBatch],
        count: usize,
        passes: usize,
    ) -> Outcome<Vec<RecordBatch>> {
        let mut is_first = vec![false; self.rows.len()];
        self.partitions()
            .flat_map(|(_, numbers)| numbers.iter().take(count))
            .for_each(|&number| is_first[number as usize] = true);
        let mut rest = &is_first[..];
        let kept = |batch: &RecordBatch| {
            let (is_first, passing) = (
                rest.split_off(..batch.num_rows()).unwrap_or_default(),
                batch.column(passes).as_boolean(),
            );
            let kept = BooleanBuffer::collect_bool(is_first.len(), |row| {
                is_first[row] && passing.is_valid(row) && passing.value(row)
            });
            Ok(filter_record_batch(
                &batch.project(&Vec::from_iter(passes + 1..batch.num_columns()))?,
                &BooleanArray::new(kept, None),
            )?)
        };
        batches.iter().map(kept).collect()
    }

    /// A game has the rows of each partition down to its own last one. Those of other games only take up places.
    fn by_game(
        &self,
        games: &[u32],
        count: usize,
        reservation: &Reservation,
    ) -> Outcome<Groups<Row>> {
        let (mut all, mut is_seen) = (Vec::new(), vec![None; count]);
        for (rows, numbers) in self.partitions() {
            let game = |at: usize| {
                if rows[at].amount == 0.0 { MISSING } else { games[numbers[at] as usize] }
            };
            for last in (0..rows.len()).rev().filter(|&at| game(at) != MISSING) {
                if is_seen[game(last) as usize].replace(rows[0].partition)
                    != Some(rows[0].partition)
                {
                    reservation.grow(if last > 64 { ROW_BYTES * last } else { 0 })?;
                    let row = |at: usize| Row {
                        amount: if game(at) == game(last) { rows[at].amount } else { 0.0 },
                        ..rows[at]
                    };
                    all.extend((0..=last).map(|at| (game(last), row(at))));
                }
            }
        }
        Ok(Groups::new(count, all.iter().copied()))
    }
}

/// The answers, and the rows of each one's game.
pub(super) async fn read(
    context: &RouteContext<'_>,
    route: &Columnar,
    first_rows: &FirstRows,
) -> Outcome<(Arc<Answers>, Groups<Row>)> {
    let reservation = context.solver.reservation.clone();
    let batches: Vec<RecordBatch> =
        context.runtime.batches(&route.plan, &reservation).await?.into_iter().flatten().collect();
    reservation.grow(ROW_BYTES * batches.iter().map(RecordBatch::num_rows).sum::<usize>())?;
    let (table, keys, &FirstRows { count, partition, feeds_answers, .. }) =
        (route.tables[0], route.keys, first_rows);
    let (numbering, directions) = (Arc::clone(&context.numbering), first_rows.order.clone());
    let sort = move || {
        let sorted = match batches.is_empty() {
            true => Sorted { rows: Vec::new(), numbers: Vec::new() },
            false => sorted(&batches, (2 + keys, partition), &directions, &numbering, table)?,
        };
        let feed = if feeds_answers {
            sorted.first(&batches, count, 2 + keys + partition + directions.len())?
        } else {
            Vec::new()
        };
        let keys: Vec<Vec<ArrayRef>> =
            batches.iter().map(|batch| batch.columns()[2..2 + keys].to_vec()).collect();
        Ok((sorted, feed, keys))
    };
    let (sorted, feed, key_columns) = context.runtime.compute(sort).await?;
    let answers = context.answers(&[feed]).await?;
    if keys == 0 {
        return Ok((answers, Groups::of_one(sorted.rows)));
    }
    let known = Arc::clone(&answers);
    let deal = move || {
        let games = key_columns
            .par_iter()
            .map(|keys| known.index.find(keys))
            .collect::<Outcome<Vec<_>>>()?;
        sorted.by_game(&games.concat(), known.game_count(), &reservation)
    };
    Ok((answers, context.runtime.compute(deal).await?))
}
