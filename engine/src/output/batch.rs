//! A page of the result as Arrow's columns.

use std::iter::repeat_n;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BooleanArray, Float64Array, Int64Array, NullBufferBuilder, RecordBatch,
    RecordBatchOptions, StringArray, UInt32Array,
};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::{cast, take};
use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::ScalarValue;

use super::layout::{Column, Layout};
use super::pages::Slice;
use super::tuples::Section;
use crate::error::Outcome;
use crate::players::{NOBODY, Player, Row};
use crate::solve::{Details, EditedPart, Effects, Explained};

pub(super) struct Writer {
    pub explained: Arc<Explained>,
    pub dimension: Option<String>,
    pub layout: Layout,
}

impl Writer {
    /// `tuples` has the rows of the page's players, if the layout shows them.
    pub fn batch(&self, page: &[Slice], tuples: Option<&Section>) -> Outcome<RecordBatch> {
        let Explained { answers, numbering, periods, edits, .. } = &*self.explained;
        let edited =
            || page.iter().flat_map(Slice::players).map(|&player| edits.get(player as usize));
        let count = page.iter().map(|slice| slice.rows.len()).sum();
        let runs: Vec<_> =
            page.iter().flat_map(|slice| numbering.by_table(slice.players())).collect();
        let rows = || page.iter().flat_map(Slice::players).map(|&player| numbering.row(player));
        let each = || {
            page.iter().flat_map(|slice| slice.rows.clone().map(move |at| (&*slice.solution, at)))
        };
        let details = || each().map(|(solution, at)| solution.details.get(at));
        let counts = |part: fn(&Details) -> u32| -> ArrayRef {
            Arc::new(Int64Array::from_iter(
                details().map(|details| details.map(part).map(i64::from)),
            ))
        };
        let worths = |part: fn(&Details) -> f64| -> ArrayRef {
            Arc::new(Float64Array::from_iter(details().map(|details| details.map(part))))
        };
        // Each is given the player's value too.
        let effects = |part: fn(f64, &Effects) -> Option<f64>| -> ArrayRef {
            Arc::new(Float64Array::from_iter(
                each().map(|(solution, at)| part(solution.value(at), solution.effects.get(at)?)),
            ))
        };
        let doubles = |add: &dyn Fn(&Slice, &mut Vec<f64>)| -> ArrayRef {
            let mut all = Vec::with_capacity(count);
            page.iter().for_each(|slice| add(slice, &mut all));
            Arc::new(Float64Array::from(all))
        };
        let of_answer = |number: &dyn Fn(&Slice) -> f64| {
            doubles(&|slice, all| all.resize(all.len() + slice.rows.len(), number(slice)))
        };

        let column = |(column, field): (&Column, &FieldRef)| -> Outcome<ArrayRef> {
            let for_each_row = |of_answers: &ArrayRef| {
                let mut indices = Vec::with_capacity(count);
                page.iter()
                    .for_each(|slice| indices.extend(repeat_n(slice.answer, slice.rows.len())));
                cast(&take(of_answers, &UInt32Array::from(indices), None)?, field.data_type())
            };
            Ok(match *column {
                Column::Answer(at) => for_each_row(&answers.columns[at])?,
                Column::Period(state) => {
                    for_each_row(&periods.as_ref().expect("OVER gives them")[state])?
                }
                Column::Sql(side) => text(edited().map(|edit| edit?.sql[side].as_ref())),
                Column::Change if !edits.is_empty() => {
                    text(edited().map(|edit| edit.map(EditedPart::change)))
                }
                Column::TableName if !edits.is_empty() => {
                    text(edited().map(|edit| edit?.table.as_ref()))
                }
                Column::TableName => {
                    let names = runs
                        .iter()
                        .map(|run| (run.0.map(|at| numbering.table_name(at)), run.1.len()));
                    repeated(names, count)?
                }
                Column::RowId(side) => {
                    let mut ids = Vec::with_capacity(count);
                    runs.iter().for_each(|&run| numbering.add_ids(run, side, &mut ids));
                    let nulls = ids.contains(&0).then(|| ids.iter().map(|&id| id != 0).collect());
                    Arc::new(Int64Array::new(ids.into(), nulls))
                }
                Column::End(end) => of_answer(&|slice| slice.solution.ends[end]),
                Column::Change => text(rows().map(|row| row.map(Row::change))),
                Column::Player => text(page.iter().flat_map(Slice::players).map(|&player| {
                    match (player != NOBODY).then(|| numbering.player(player)) {
                        Some(Player::Group(name)) => Some(name),
                        _ => None,
                    }
                })),
                Column::Value => {
                    doubles(&|slice, all| slice.solution.add_values(slice.rows.clone(), all))
                }
                Column::Place => Arc::new(Int64Array::from_iter(
                    each().map(|(solution, at)| Some(i64::from(solution.effects.get(at)?.place?))),
                )),
                Column::RateEffect => effects(|value, effects| Some(value - effects.size?)),
                Column::SizeEffect => effects(|_, effects| effects.size),
                Column::Excess => effects(|_, effects| Some(effects.excess)),
                Column::Dimension => text(repeat_n(self.dimension.as_ref(), count)),
                Column::Rows => counts(|details| details.rows),
                Column::OldRows => counts(|details| details.old_rows),
                Column::Alone => worths(|details| details.alone),
                Column::OldAlone => worths(|details| details.old_alone),
                Column::Influence => worths(|details| details.influence),
                Column::Fraction => text(each().map(|(solution, at)| Some(solution.fraction(at)))),
                Column::Error => doubles(&|slice, all| match slice.solution.has_errors() {
                    true => all.extend(slice.rows.clone().map(|at| slice.solution.error(at))),
                    false => all.resize(all.len() + slice.rows.len(), 0.0),
                }),
                Column::Method => repeated(
                    page.iter().map(|slice| (Some(&*slice.solution.method), slice.rows.len())),
                    count,
                )?,
                Column::Tuple(side) => tuples
                    .expect("they are fetched for this column")
                    .json(rows().map(|row| row?.places()[side]))?,
                Column::Stopped => {
                    text(each().map(|(solution, at)| {
                        solution.texts.get(at).filter(|text| !text.is_empty())
                    }))
                }
                Column::Returned => {
                    let of_slice = |slice: &Slice| {
                        repeat_n(Some((slice.answer as usize) < answers.returned), slice.rows.len())
                    };
                    Arc::new(BooleanArray::from(page.iter().flat_map(of_slice).collect::<Vec<_>>()))
                }
                Column::Provenance(at) => {
                    ScalarValue::iter_to_array(each().map(|row| row.0.provenance[at].clone()))?
                }
                Column::Mean(at) => of_answer(&|slice| slice.solution.means[at].value),
                Column::MeanFraction(at) => text(
                    each().map(|row| row.0.means[at].fraction.as_ref().map(ToString::to_string)),
                ),
                Column::MeanError => of_answer(&|slice| {
                    slice.solution.means.iter().map(|mean| mean.error).fold(0.0, f64::max)
                }),
                Column::Text(at) => text(each().map(|(solution, _)| solution.texts.get(at))),
            })
        };
        let columns = self.layout.columns.iter().zip(self.layout.schema.fields());
        let columns = columns.map(column).collect::<Outcome<_>>()?;
        let options = RecordBatchOptions::new().with_row_count(Some(count));
        Ok(RecordBatch::try_new_with_options(Arc::clone(&self.layout.schema), columns, &options)?)
    }
}

fn text(values: impl Iterator<Item = Option<impl AsRef<str>>>) -> ArrayRef {
    Arc::new(StringArray::from_iter(values))
}

/// Short texts, each so many times, in `count` rows.
fn repeated<'a>(
    runs: impl Iterator<Item = (Option<&'a str>, usize)>,
    count: usize,
) -> Outcome<ArrayRef> {
    let (mut bytes, mut nulls) = (Vec::with_capacity(16 * count), NullBufferBuilder::new(count));
    let mut offsets = Vec::with_capacity(count + 1);
    offsets.push(0);
    for (repeated_text, times) in runs {
        let (start, text) = (bytes.len(), repeated_text.unwrap_or_default());
        let end = start + times * text.len();
        offsets.extend((1..=times).map(|at| (start + at * text.len()) as i32));
        bytes.extend_from_slice(text.as_bytes());
        while bytes.len() < end {
            bytes.extend_from_within(start..bytes.len().min(start + end - bytes.len()));
        }
        if repeated_text.is_some() {
            nulls.append_n_non_nulls(times)
        } else {
            nulls.append_n_nulls(times)
        }
    }
    Ok(Arc::new(StringArray::try_new(
        OffsetBuffer::new(offsets.into()),
        bytes.into(),
        nulls.finish(),
    )?))
}
