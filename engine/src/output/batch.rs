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
use crate::solve::{Details, Explained};

pub(super) struct Writer {
    pub explained: Arc<Explained>,
    pub dimension: Option<String>,
    pub layout: Layout,
}

impl Writer {
    /// `tuples` has the rows of the page's players, if the layout shows them.
    pub fn batch(&self, page: &[Slice], tuples: Option<&Section>) -> Outcome<RecordBatch> {
        let Explained { answers, numbering, .. } = &*self.explained;
        let count = page.iter().map(|own| own.rows.len()).sum();
        let runs: Vec<_> = page.iter().flat_map(|own| numbering.by_table(own.players())).collect();
        let rows = || page.iter().flat_map(Slice::players).map(|&own| numbering.row(own));
        let each =
            || page.iter().flat_map(|own| own.rows.clone().map(move |at| (&*own.solution, at)));
        let details = || each().map(|(solution, at)| solution.details.get(at));
        let counts = |part: fn(&Details) -> u32| -> ArrayRef {
            Arc::new(Int64Array::from_iter(details().map(|own| own.map(part).map(i64::from))))
        };
        let worths = |part: fn(&Details) -> f64| -> ArrayRef {
            Arc::new(Float64Array::from_iter(details().map(|own| own.map(part))))
        };
        let doubles = |add: &dyn Fn(&Slice, &mut Vec<f64>)| -> ArrayRef {
            let mut all = Vec::with_capacity(count);
            page.iter().for_each(|own| add(own, &mut all));
            Arc::new(Float64Array::from(all))
        };
        let of_answer = |number: &dyn Fn(&Slice) -> f64| {
            doubles(&|own, all| all.resize(all.len() + own.rows.len(), number(own)))
        };

        let column = |(column, field): (&Column, &FieldRef)| -> Outcome<ArrayRef> {
            Ok(match *column {
                Column::Answer(at) => {
                    let mut indices = Vec::with_capacity(count);
                    page.iter()
                        .for_each(|own| indices.extend(repeat_n(own.answer, own.rows.len())));
                    cast(
                        &take(&answers.columns[at], &UInt32Array::from(indices), None)?,
                        field.data_type(),
                    )?
                }
                Column::TableName => {
                    let names = runs
                        .iter()
                        .map(|own| (own.0.map(|at| numbering.table_name(at)), own.1.len()));
                    repeated(names, count)?
                }
                Column::RowId(side) => {
                    let mut ids = Vec::with_capacity(count);
                    runs.iter().for_each(|&run| numbering.add_ids(run, side, &mut ids));
                    let nulls = ids.contains(&0).then(|| ids.iter().map(|&id| id != 0).collect());
                    Arc::new(Int64Array::new(ids.into(), nulls))
                }
                Column::End(end) => of_answer(&|own| own.solution.ends[end]),
                Column::Change => text(rows().map(|row| row.map(Row::change))),
                Column::Player => text(page.iter().flat_map(Slice::players).map(|&own| {
                    match (own != NOBODY).then(|| numbering.player(own)) {
                        Some(Player::Group(name)) => Some(name),
                        _ => None,
                    }
                })),
                Column::Value => {
                    doubles(&|own, all| own.solution.add_values(own.rows.clone(), all))
                }
                Column::Dimension => text(repeat_n(self.dimension.as_ref(), count)),
                Column::Rows => counts(|own| own.rows),
                Column::OldRows => counts(|own| own.old_rows),
                Column::Alone => worths(|own| own.alone),
                Column::OldAlone => worths(|own| own.old_alone),
                Column::Influence => worths(|own| own.influence),
                Column::Fraction => text(each().map(|(solution, at)| Some(solution.fraction(at)))),
                Column::Error => doubles(&|own, all| match own.solution.has_errors() {
                    true => all.extend(own.rows.clone().map(|at| own.solution.error(at))),
                    false => all.resize(all.len() + own.rows.len(), 0.0),
                }),
                Column::Method => repeated(
                    page.iter().map(|own| (Some(&*own.solution.method), own.rows.len())),
                    count,
                )?,
                Column::Tuple(side) => tuples
                    .expect("they are fetched for this column")
                    .json(rows().map(|row| row?.places()[side]))?,
                Column::Stopped => text(
                    each()
                        .map(|(solution, at)| solution.texts.get(at).filter(|own| !own.is_empty())),
                ),
                Column::Returned => {
                    let of_slice = |own: &Slice| {
                        repeat_n(Some((own.answer as usize) < answers.returned), own.rows.len())
                    };
                    Arc::new(BooleanArray::from(page.iter().flat_map(of_slice).collect::<Vec<_>>()))
                }
                Column::Provenance(at) => {
                    ScalarValue::iter_to_array(each().map(|own| own.0.provenance[at].clone()))?
                }
                Column::Mean(at) => of_answer(&|own| own.solution.means[at].value),
                Column::MeanFraction(at) => text(
                    each().map(|own| own.0.means[at].fraction.as_ref().map(ToString::to_string)),
                ),
                Column::MeanError => of_answer(&|own| {
                    own.solution.means.iter().map(|own| own.error).fold(0.0, f64::max)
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
    for (own, times) in runs {
        let (start, text) = (bytes.len(), own.unwrap_or_default());
        let end = start + times * text.len();
        offsets.extend((1..=times).map(|at| (start + at * text.len()) as i32));
        bytes.extend_from_slice(text.as_bytes());
        while bytes.len() < end {
            bytes.extend_from_within(start..bytes.len().min(start + end - bytes.len()));
        }
        if own.is_some() { nulls.append_n_non_nulls(times) } else { nulls.append_n_nulls(times) }
    }
    Ok(Arc::new(StringArray::try_new(
        OffsetBuffer::new(offsets.into()),
        bytes.into(),
        nulls.finish(),
    )?))
}
