//! The rows of the tables under `OVER`, read once and then handed out as the changes between periods.
//!
//! Such a table's players are over a feed. Its columns are those of [`Periodic::read`], and then the row as its own
//! player. The period in it is always the later of the two that are compared.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, RecordBatch, StringArray, UInt32Array,
};
use datafusion::arrow::compute::kernels::numeric::neg;
use datafusion::arrow::compute::{
    cast, concat, filter_record_batch, interleave_record_batch, sort_to_indices, take,
};
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::logical_expr::LogicalPlan;
use rayon::prelude::*;

use super::Endogenous;
use super::changes::FoundChanges;
use crate::columns::{Cells, Dictionary, Groups};
use crate::error::Outcome;
use crate::runtime::{Reservation, Runtime, bytes_of};

/// A table's `OVER`.
#[derive(Debug, Clone)]
pub(crate) struct Periodic {
    /// The expression, as it was written.
    pub text: String,
    /// The rows that have a period: the columns that the statement needs, the row id, and the period.
    pub read: LogicalPlan,
}

impl Periodic {
    /// The type in which the periods of all tables are compared, if any has `OVER`.
    pub fn common_type(tables: &[Endogenous]) -> Option<DataType> {
        let all = tables.iter().flat_map(|table| &table.periodic);
        let types: Vec<DataType> = all
            .filter_map(|table| Some(table.read.schema().fields().last()?.data_type().clone()))
            .collect();
        let first = types.first()?.clone();
        Some(if types.len() == 1 {
            first
        } else {
            shapql_planner::corrections::common_type(&types).unwrap_or(DataType::Utf8)
        })
    }
}

/// Some rows, each with the place of its period.
struct Piece {
    rows: RecordBatch,
    places: Vec<u32>,
}

pub(crate) struct Periods {
    /// In ascending order.
    pub values: ArrayRef,
    pub lag: usize,
    /// For each endogenous table. One without `OVER` has none.
    pieces: Vec<Vec<Piece>>,
    reservation: Reservation,
}

/// For each table and period, its rows as a piece and a place in that.
pub(crate) struct RowsByPeriod(Vec<Groups<(u32, u32)>>);

/// `rows` for the feed, with another period. They arrive, unless they `leave`.
fn as_change(rows: &RecordBatch, period: ArrayRef, leave: bool) -> Outcome<RecordBatch> {
    let mut columns = rows.columns()[..rows.num_columns() - 1].to_vec();
    let id = Arc::clone(&columns[columns.len() - 1]);
    columns.extend([period, if leave { neg(&id)? } else { id }]);
    Ok(RecordBatch::try_from_iter(columns.into_iter().map(|column| ("", column)))?)
}

impl Periods {
    pub async fn read(runtime: &Runtime, tables: &[Endogenous], lag: usize) -> Outcome<Self> {
        let (data_type, reservation) = (
            Periodic::common_type(tables).unwrap_or(DataType::Null),
            runtime.reserve("the rows of all periods"),
        );
        // Each batch first has codes of its own, for the periods that are in it.
        let (mut pieces, mut seen) = (Vec::new(), Vec::new());
        for table in tables {
            let (data_type, reservation) = (data_type.clone(), reservation.clone());
            let code = move |rows: RecordBatch| {
                reservation.grow(bytes_of(rows.columns()) + 12 * rows.num_rows())?;
                let periods = cast(rows.column(rows.num_columns() - 1), &data_type)?;
                let (dictionary, places) = Dictionary::new(std::slice::from_ref(&periods))?;
                Ok((
                    Piece { rows, places },
                    take(&periods, &UInt32Array::from(dictionary.firsts), None)?,
                ))
            };
            let read = match &table.periodic {
                Some(periodic) => runtime.map(&periodic.read, code).await?,
                None => Vec::new(),
            };
            let (of_table, distinct): (Vec<Piece>, Vec<ArrayRef>) =
                read.into_iter().flatten().unzip();
            pieces.push(of_table);
            seen.extend(distinct);
        }
        let none = datafusion::arrow::array::new_empty_array(&data_type);
        let all =
            concat(&seen.iter().chain([&none]).map(|periods| &**periods).collect::<Vec<_>>())?;
        let distinct = take(
            &all,
            &UInt32Array::from(Dictionary::new(std::slice::from_ref(&all))?.0.firsts),
            None,
        )?;
        let values = take(&distinct, &sort_to_indices(&distinct, None, None)?, None)?;
        let order = Dictionary::new(std::slice::from_ref(&values))?.0;
        for (piece, periods) in pieces.iter_mut().flatten().zip(seen) {
            let places = order.find(&[periods])?;
            piece.places.iter_mut().for_each(|place| *place = places[*place as usize]);
        }
        Ok(Self { values, lag, pieces, reservation })
    }

    /// The number of periods that have an earlier one to be compared with.
    pub fn pairs(&self) -> usize {
        self.values.len().saturating_sub(self.lag)
    }

    /// The changes of all pairs at once, of the first table. Their sizes are those of the most unequal pair.
    pub fn all_changes(&self) -> Outcome<FoundChanges> {
        let (lag, count) = (self.lag as u32, self.values.len() as u32);
        let of_piece = |(Piece { rows, places }, leave): (&Piece, bool)| {
            let later = |&place: &u32| if leave { place + lag } else { place };
            let is_compared = |place: &u32| (lag..count).contains(place);
            let kept = BooleanArray::new(
                places.iter().map(|place| is_compared(&later(place))).collect(),
                None,
            );
            let periods =
                UInt32Array::from_iter_values(places.iter().map(later).filter(is_compared));
            let changes = as_change(
                &filter_record_batch(rows, &kept)?,
                take(&self.values, &periods, None)?,
                leave,
            )?;
            self.reservation.grow(bytes_of(changes.columns())).map(|()| changes)
        };
        let both = self.pieces[0].par_iter().flat_map_iter(|piece| [(piece, false), (piece, true)]);
        let mut sizes = vec![0usize; self.values.len()];
        self.pieces[0]
            .iter()
            .flat_map(|piece| &piece.places)
            .for_each(|&place| sizes[place as usize] += 1);
        let pairs = (0..self.pairs()).map(|pair| [sizes[pair + self.lag], sizes[pair]]);
        let most_unequal =
            pairs.max_by_key(|&[after, before]| 1000 * after.max(before) / after.min(before));
        Ok(FoundChanges::given(
            both.map(of_piece).collect::<Outcome<_>>()?,
            most_unequal.unwrap_or_default(),
        ))
    }

    pub fn by_period(&self) -> RowsByPeriod {
        let of_table = |pieces: &Vec<Piece>| {
            let rows = pieces.iter().zip(0u32..).flat_map(|(piece, at)| {
                piece.places.iter().zip(0u32..).map(move |(&place, row)| (place, (at, row)))
            });
            Groups::new(self.values.len(), rows)
        };
        RowsByPeriod(self.pieces.iter().map(of_table).collect())
    }

    /// One table's changes in one pair.
    pub fn changes(&self, rows: &RowsByPeriod, table: usize, pair: usize) -> Outcome<FoundChanges> {
        let batches: Vec<&RecordBatch> =
            self.pieces[table].iter().map(|piece| &piece.rows).collect();
        let (later, mut feed) = ((pair + self.lag) as u32, Vec::new());
        let states = [later, pair as u32].map(|place| rows.0[table].get(place));
        for (state, leave) in states.into_iter().zip([false, true]) {
            for chunk in state.chunks(8192) {
                let places: Vec<(usize, usize)> =
                    chunk.iter().map(|&(piece, row)| (piece as usize, row as usize)).collect();
                let period =
                    take(&self.values, &UInt32Array::from_value(later, chunk.len()), None)?;
                feed.push(as_change(&interleave_record_batch(&batches, &places)?, period, leave)?);
            }
        }
        Ok(FoundChanges::given(feed, states.map(<[_]>::len)))
    }

    /// Where the periods lie on an axis, if they are numbers, times, or texts such as 2025-03.
    fn positions(&self) -> Option<Vec<f64>> {
        let values = match self.values.data_type() {
            data_type if data_type.is_string() => {
                let texts = cast(&self.values, &DataType::Utf8).ok()?;
                let day = |text: &str| {
                    if text.len() == 7 { format!("{text}-01") } else { text.to_owned() }
                };
                cast(
                    &StringArray::from_iter_values(
                        texts.as_string::<i32>().iter().flatten().map(day),
                    ),
                    &DataType::Date32,
                )
                .ok()?
            }
            _ => Arc::clone(&self.values),
        };
        let numbers = if values.data_type().is_temporal() {
            cast(&values, &DataType::Int64).ok()?
        } else {
            values
        };
        cast(&numbers, &DataType::Float64).ok()?.as_primitive::<Float64Type>().iter().collect()
    }

    /// If most periods are evenly spaced: the pairs of neighbours that have a gap between them, as text.
    pub fn gaps(&self) -> Outcome<Vec<[String; 2]>> {
        let Some(positions) = self.positions().filter(|positions| positions.len() > 2) else {
            return Ok(Vec::new());
        };
        let steps: Vec<f64> = positions.windows(2).map(|pair| pair[1] - pair[0]).collect();
        let mut sorted = steps.clone();
        sorted.sort_by(f64::total_cmp);
        let usual = sorted[(sorted.len() - 1) / 2];
        // Months differ in length by a tenth.
        let is_even = 2 * steps.iter().filter(|&&step| (step / usual - 1.0).abs() < 0.12).count()
            >= steps.len();
        // 202601 follows 202512.
        let is_carry = |at: usize| {
            self.values.data_type().is_integer()
                && positions[at] > 1e5
                && positions[at] % 100.0 >= 12.0
                && positions[at + 1] % 100.0 == 1.0
        };
        let (values, gaps) = (
            [Arc::clone(&self.values)],
            (0..steps.len()).filter(|&at| is_even && steps[at] > 1.5 * usual && !is_carry(at)),
        );
        let cells = Cells::new(&values)?;
        Ok(gaps
            .map(|at| [at, at + 1].map(|place| crate::columns::period_name(&cells.row(place)[0])))
            .collect())
    }
}
