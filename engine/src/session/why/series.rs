//! The periods in which a metric has rows, and which of them are whole.

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Float64Type, Int32Type, Int64Type};
use shapql_planner::per_second;
use shapql_segments::Point;

use super::calendar::Period;
use crate::error::Outcome;

/// By default the periods are the shortest of which there are at most so many.
const MAX_PERIODS: i32 = 1100;
const DAY: i64 = 86_400;

/// A period that has rows.
#[derive(Clone, Copy)]
pub(super) struct Observed {
    pub number: i32,
    pub point: Point,
    /// The seconds from its start to its first row, and from its last row to its end.
    pub margins: [i64; 2],
    /// Whether it has a row of each state that the question names.
    pub is_in: [bool; 2],
}

/// The result of [`Subject::series`](super::subject::Subject::series).
pub(super) fn observed(rows: &RecordBatch, period: Period) -> Outcome<Vec<Observed>> {
    let as_type = |at: usize, types: [DataType; 2]| {
        types.iter().try_fold(ArrayRef::clone(rows.column(at)), |column, to| cast(&column, to))
    };
    let unit = if let DataType::Duration(unit) = rows.column(1).data_type() {
        per_second(*unit) as f64
    } else {
        1.0
    };
    let (days, values) = (
        as_type(0, [DataType::Date32, DataType::Int32])?,
        cast(rows.column(1), &DataType::Float64)?,
    );
    let [counts, firsts, lasts] = [2, 3, 4].map(|at| cast(rows.column(at), &DataType::Int64));
    let whole = [counts?, firsts?, lasts?];
    let [counts, firsts, lasts] = whole.each_ref().map(|column| column.as_primitive::<Int64Type>());
    let one = |(row, (day, value)): (usize, (Option<i32>, Option<f64>))| {
        let number = period.number(day?);
        let [start, end] = [number, number + 1].map(|number| DAY * i64::from(period.start(number)));
        let is_in = |at: usize| {
            rows.columns()
                .get(at)
                .is_some_and(|flags| flags.is_valid(row) && flags.as_boolean().value(row))
        };
        Some(Observed {
            number,
            point: Point {
                value: value.map(|value| value / unit).filter(|value| value.is_finite()),
                rows: counts.value(row) as f64,
            },
            margins: [firsts.value(row) - start, end - lasts.value(row)],
            is_in: [5, 6].map(is_in),
        })
    };
    Ok(days
        .as_primitive::<Int32Type>()
        .iter()
        .zip(values.as_primitive::<Float64Type>())
        .enumerate()
        .filter_map(one)
        .collect())
}

/// Of the runs of periods between long gaps, the one with the most rows.
pub(super) fn main_run(all: &[Observed], max_gap: i32) -> &[Observed] {
    let rows = |run: &&[Observed]| run.iter().map(|period| period.point.rows as u64).sum::<u64>();
    all.chunk_by(|a, b| b.number - a.number <= max_gap).max_by_key(rows).unwrap_or_default()
}

/// The shortest period of which most have rows, and there are not too many.
pub(super) fn fitting_period(days: &[Observed]) -> Period {
    let days = main_run(days, 800);
    let fits = |period: &Period| {
        let mut numbers: Vec<i32> = days.iter().map(|day| period.number(day.number)).collect();
        numbers.dedup();
        let span = numbers.last().zip(numbers.first()).map_or(1, |(last, first)| last - first + 1);
        span <= MAX_PERIODS && 5 * numbers.len() as i32 >= 3 * span
    };
    Period::ALL.into_iter().find(fits).unwrap_or(Period::Year)
}

/// Whether the first period began late, or with `side` 1 the last ends early, by what is usual for the others.
pub(super) fn is_partial(all: &[Observed], side: usize, period: Period) -> bool {
    let Some((edge, others)) = (if side == 0 { all.split_first() } else { all.split_last() })
    else {
        return false;
    };
    let mut margins: Vec<i64> = others.iter().map(|other| other.margins[side]).collect();
    margins.sort_unstable();
    let length = DAY * i64::from(period.start(edge.number + 1) - period.start(edge.number));
    let today = (chrono::DateTime::<chrono::Utc>::from(std::time::SystemTime::now()).timestamp()
        / DAY) as i32;
    let is_under_way = side == 1 && edge.number == period.number(today);
    others.len() >= 2
        && (is_under_way
            || edge.margins[side] > margins[(margins.len() - 1) * 9 / 10] + length / 40)
}

pub(super) fn points(observed: &[Observed], first: i32, count: usize) -> Vec<Point> {
    let mut points = vec![Point { value: None, rows: 0.0 }; count];
    for period in observed {
        usize::try_from(period.number - first)
            .ok()
            .and_then(|at| points.get_mut(at))
            .into_iter()
            .for_each(|point| *point = period.point);
    }
    points
}
