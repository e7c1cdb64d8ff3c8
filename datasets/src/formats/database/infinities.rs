//! What stands for the times that Arrow lacks: `infinity`, `-infinity` and `24:00`.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, make_array};
use datafusion::arrow::datatypes::{
    ArrowPrimitiveType, DataType, Date32Type, Time64MicrosecondType, TimeUnit,
    TimestampMicrosecondType, TimestampMillisecondType, TimestampSecondType,
};
use datafusion::arrow::error::ArrowError;

pub(super) const MICROSECONDS_A_DAY: i64 = 86_400_000_000;
/// The first day of the year 1 and the last of 9999, from 1970.
pub(super) const END_DAYS: [i32; 2] = [-719_162, 2_932_896];
/// The first microsecond of the one and the last of the other.
pub(super) const END_TIMES: [i64; 2] =
    [END_DAYS[0] as i64 * MICROSECONDS_A_DAY, (END_DAYS[1] as i64 + 1) * MICROSECONDS_A_DAY - 1];

/// Replaces each of `marks` by the stand-in at its place.
fn replaced<T: ArrowPrimitiveType, const N: usize>(
    column: &ArrayRef,
    marks: [T::Native; N],
    stand_ins: [T::Native; N],
) -> ArrayRef {
    let values = column.as_primitive::<T>();
    if !marks.iter().any(|mark| values.values().contains(mark)) {
        return Arc::clone(column);
    }
    let stand_in =
        |value| marks.iter().position(|&mark| mark == value).map_or(value, |at| stand_ins[at]);
    Arc::new(values.unary::<_, T>(stand_in).with_data_type(column.data_type().clone()))
}

/// DuckDB sends an infinity as the largest integer, with its sign. A `CASE` in the query would keep it from skipping rows by a filter.
pub(super) fn with_stand_ins(column: &ArrayRef) -> Result<ArrayRef, ArrowError> {
    let (marks, ends) = ([-i64::MAX, i64::MAX], |unit| END_TIMES.map(|time| time / unit));
    Ok(match column.data_type() {
        DataType::Date32 => replaced::<Date32Type, _>(column, [-i32::MAX, i32::MAX], END_DAYS),
        DataType::Timestamp(TimeUnit::Second, _) => {
            replaced::<TimestampSecondType, _>(column, marks, ends(1_000_000))
        }
        DataType::Timestamp(TimeUnit::Millisecond, _) => {
            replaced::<TimestampMillisecondType, _>(column, marks, ends(1000))
        }
        DataType::Timestamp(TimeUnit::Microsecond, _) => {
            replaced::<TimestampMicrosecondType, _>(column, marks, END_TIMES)
        }
        DataType::Time64(TimeUnit::Microsecond) => replaced::<Time64MicrosecondType, _>(
            column,
            [MICROSECONDS_A_DAY],
            [MICROSECONDS_A_DAY - 1],
        ),
        nested if nested.is_nested() => {
            let data = column.to_data();
            let parts = (data.child_data().iter())
                .map(|part| Ok(with_stand_ins(&make_array(part.clone()))?.to_data()))
                .collect::<Result<_, ArrowError>>()?;
            make_array(data.into_builder().child_data(parts).build()?)
        }
        _ => Arc::clone(column),
    })
}
