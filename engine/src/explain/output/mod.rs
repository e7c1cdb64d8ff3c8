//! From solved games to the result: batches in a [`layout`], with the players' rows from [`tuples`],
//! and on request a [`summary`] of bounded size for a report. This folder imports `players` and
//! `solve`.

mod layout;
pub(crate) mod summary;
mod tuples;

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BooleanArray, Float64Array, Int64Array, RecordBatch, RecordBatchOptions, StringArray,
    UInt32Array,
};
use datafusion::arrow::compute::{cast, take};
use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::ScalarValue;
use datafusion::common::runtime::SpawnedTask;
use futures::{Stream, StreamExt, stream};

pub(crate) use layout::Layout;
pub(crate) use summary::{Summary, SummaryRequest};

use super::players::{NOBODY, Player, Row};
use super::solve::{Details, Explained, Solution};
use crate::error::Outcome;
use crate::runtime::{Runtime, joined};
use layout::Column;
use tuples::Tuples;

const BATCH_ROWS: usize = 16_384;

struct Writer {
    explained: Explained,
    dimension: Option<String>,
    layout: Layout,
    tuples: Tuples,
    /// The number of result rows before each answer, and then of all.
    starts: Vec<usize>,
}

/// The result's rows, in order.
pub(crate) async fn batches(
    runtime: &Runtime,
    layout: Layout,
    explained: Explained,
    dimension: Option<String>,
    request: Option<Arc<SummaryRequest>>,
) -> Outcome<impl Stream<Item = Outcome<RecordBatch>> + use<>> {
    let summary =
        request.as_ref().map(|_| Summary::new(&explained, dimension.as_deref())).transpose()?;
    let keeps_rows = request.as_ref().is_none_or(|request| request.keeps_rows);
    let mut tuples = Tuples::default();
    if layout.columns.iter().any(|own| matches!(own, Column::Tuple(_))) {
        let mut all =
            explained.solutions.iter().flat_map(|solution| solution.players.iter().copied());
        let mut leading = summary.iter().flat_map(Summary::players);
        let players: &mut (dyn Iterator<Item = u32> + Send) =
            if keeps_rows { &mut all } else { &mut leading };
        tuples = Tuples::fetch(runtime, &explained.tables, &explained.numbering, players).await?;
    }
    if let Some((request, mut summary)) = request.zip(summary) {
        summary.add_rows(&tuples)?;
        request.add(summary);
    }
    let (mut starts, mut total) = (vec![0], 0);
    for &game in explained.answers.games.iter().filter(|_| keeps_rows) {
        total += explained.solutions[game as usize].players.len().max(1);
        starts.push(total);
    }
    let writer = Arc::new(Writer { explained, dimension, layout, tuples, starts });
    let batch = move |start: usize| {
        let writer = Arc::clone(&writer);
        joined(SpawnedTask::spawn(
            async move { writer.batch(start..total.min(start + BATCH_ROWS)) },
        ))
    };
    Ok(stream::iter((0..total).step_by(BATCH_ROWS)).map(batch).buffered(2 * runtime.threads()))
}

impl Writer {
    fn batch(&self, rows: Range<usize>) -> Outcome<RecordBatch> {
        let Explained { answers, solutions, numbering, .. } = &self.explained;
        // Each row's answer, and its place within that answer's solution.
        let mut places: Vec<(u32, &Solution, usize)> = Vec::with_capacity(rows.len());
        let first = self.starts.partition_point(|&start| start <= rows.start) - 1;
        for answer in (first..).take_while(|&answer| self.starts[answer] < rows.end) {
            let (start, solution) =
                (self.starts[answer], &solutions[answers.games[answer] as usize]);
            let own = start.max(rows.start)..self.starts[answer + 1].min(rows.end);
            places.extend(own.map(|row| (answer as u32, solution, row - start)));
        }
        let each = || places.iter().map(|&(_, solution, at)| (solution, at));
        let details = || each().map(|(solution, at)| solution.details.get(at));
        let variables: Vec<u32> = each()
            .map(|(solution, at)| solution.players.get(at).copied().unwrap_or(NOBODY))
            .collect();
        let players = || {
            variables
                .iter()
                .map(|&variable| (variable != NOBODY).then(|| numbering.player(variable)))
        };
        let row_players = || {
            players().map(
                |player| {
                    if let Some(Player::Row(row)) = player { Some(row) } else { None }
                },
            )
        };

        let row_places = |side: usize| row_players().map(move |row| row?.places()[side]);
        let counts = |part: fn(&Details) -> u32| -> ArrayRef {
            Arc::new(Int64Array::from_iter(details().map(|own| own.map(part).map(i64::from))))
        };
        let worths = |part: fn(&Details) -> f64| -> ArrayRef {
            Arc::new(Float64Array::from_iter(details().map(|own| own.map(part))))
        };

        let column = |(column, field): (&Column, &FieldRef)| -> Outcome<ArrayRef> {
            Ok(match *column {
                Column::Answer(at) => {
                    let indices = UInt32Array::from_iter_values(places.iter().map(|place| place.0));
                    cast(&take(&answers.columns[at], &indices, None)?, field.data_type())?
                }
                Column::TableName => {
                    text(row_players().map(|row| row.map(|row| numbering.table_name(row.table))))
                }
                Column::RowId(side) => Arc::new(Int64Array::from_iter(
                    row_places(side).map(|own| own.map(|own| i64::from(own.1))),
                )),
                Column::End(end) => doubles(each().map(|(solution, _)| solution.ends[end])),
                Column::Change => text(row_players().map(|row| row.map(Row::change))),
                Column::Player => text(players().map(|player| {
                    if let Some(Player::Group(name)) = player { Some(name) } else { None }
                })),
                Column::Value => doubles(
                    each().map(|(solution, at)| solution.values.get(at).copied().unwrap_or(0.0)),
                ),
                Column::Dimension => text(each().map(|_| self.dimension.as_ref())),
                Column::Rows => counts(|own| own.rows),
                Column::OldRows => counts(|own| own.old_rows),
                Column::Alone => worths(|own| own.alone),
                Column::OldAlone => worths(|own| own.old_alone),
                Column::Influence => worths(|own| own.influence),
                Column::Fraction => text(each().map(|(solution, at)| Some(solution.fraction(at)))),
                Column::Error => doubles(each().map(|(solution, at)| solution.error(at))),
                Column::Method => Arc::new(StringArray::from_iter_values(
                    each().map(|(solution, _)| &solution.method),
                )),
                Column::Tuple(side) => self.tuples.json(row_places(side))?,
                Column::Stopped => text(
                    each()
                        .map(|(solution, at)| solution.texts.get(at).filter(|own| !own.is_empty())),
                ),
                Column::Returned => Arc::new(BooleanArray::from_iter(
                    places.iter().map(|own| Some((own.0 as usize) < answers.returned)),
                )),
                Column::Provenance(at) => {
                    ScalarValue::iter_to_array(each().map(|own| own.0.provenance[at].clone()))?
                }
                Column::Mean(at) => doubles(each().map(|own| own.0.means[at].value)),
                Column::MeanFraction(at) => text(
                    each().map(|own| own.0.means[at].fraction.as_ref().map(ToString::to_string)),
                ),
                Column::MeanError => doubles(
                    each().map(|own| own.0.means.iter().map(|own| own.error).fold(0.0, f64::max)),
                ),
                Column::Text(at) => text(each().map(|(solution, _)| solution.texts.get(at))),
            })
        };
        let columns = self
            .layout
            .columns
            .iter()
            .zip(self.layout.schema.fields())
            .map(column)
            .collect::<Outcome<_>>()?;
        let options = RecordBatchOptions::new().with_row_count(Some(rows.len()));
        Ok(RecordBatch::try_new_with_options(Arc::clone(&self.layout.schema), columns, &options)?)
    }
}

fn text(values: impl Iterator<Item = Option<impl AsRef<str>>>) -> ArrayRef {
    Arc::new(StringArray::from_iter(values))
}

fn doubles(values: impl Iterator<Item = f64>) -> ArrayRef {
    Arc::new(Float64Array::from_iter_values(values))
}
