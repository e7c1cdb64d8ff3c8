//! The functions that times beyond the reach of nanoseconds need.

use datafusion::arrow::array::{ArrayRef, AsArray, Int64Array};
use datafusion::arrow::compute::cast;
use datafusion::arrow::compute::kernels::numeric::{add, sub};
use datafusion::arrow::datatypes::{DataType, Field, Int64Type, TimeUnit};
use datafusion::common::exec_err;
use datafusion::error::Result;
use datafusion::functions::datetime::date_trunc;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs};
use shapql_plans::function::{Function, on_columns, shaped_like, type_of_first};

/// The calendar repeats after 400 years, weekdays included.
const SECONDS_OF_CYCLE: i64 = 146_097 * 86_400;
const SECONDS_IN_REACH: u64 = 9_000_000_000;

pub(crate) static FUNCTIONS: &[&Function] = &[&COARSEN, &TRUNCATE];

/// Times in nanoseconds, if each is a whole microsecond.
pub(super) static COARSEN: Function = Function {
    name: "whole_microseconds",
    returns: type_of_first,
    body: |arguments, _| {
        on_columns(arguments, |times| {
            match counts(&times[0])?.iter().flatten().all(|count| count % 1000 == 0) {
                true => Ok(times[0].clone()),
                false => exec_err!(
                    "no unit holds both a time with nanoseconds and one outside the years 1678 to 2261; cast to TIMESTAMP(6)"
                ),
            }
        })
    },
};

/// `date_trunc`, for which a far time is moved into reach by whole cycles, and back again.
pub(super) static TRUNCATE: Function = Function {
    name: "far_date_trunc",
    returns: |arguments| arguments[1].data_type().clone(),
    body: |arguments, result| {
        let per_second = match result {
            DataType::Timestamp(TimeUnit::Second, _) => 1,
            DataType::Timestamp(TimeUnit::Millisecond, _) => 1000,
            _ => 1_000_000,
        };
        let (times, cycle) = (
            counts(&arguments[1].to_array(length(&arguments[1]))?)?,
            SECONDS_OF_CYCLE * per_second,
        );
        let shifts: Int64Array =
            times.unary(|time| match (time / per_second).unsigned_abs() < SECONDS_IN_REACH {
                true => 0,
                false => time.saturating_add(time.signum() * cycle / 2) / cycle * cycle,
            });
        let near = truncated(&arguments[0], cast(&sub(&times, &shifts)?, result)?)?;
        shaped_like(arguments, cast(&add(&counts(&near)?, &shifts)?, result)?)
    },
};

fn length(value: &ColumnarValue) -> usize {
    if let ColumnarValue::Array(values) = value { values.len() } else { 1 }
}

fn counts(times: &ArrayRef) -> Result<Int64Array> {
    Ok(cast(times, &DataType::Int64)?.as_primitive::<Int64Type>().clone())
}

fn truncated(unit: &ColumnarValue, times: ArrayRef) -> Result<ArrayRef> {
    let (rows, args) = (times.len(), vec![unit.clone(), times.into()]);
    let fields: Vec<_> =
        args.iter().map(|argument| Field::new("", argument.data_type(), true).into()).collect();
    let call = ScalarFunctionArgs {
        return_field: std::sync::Arc::clone(&fields[1]),
        args,
        arg_fields: fields,
        number_rows: rows,
        config_options: Default::default(),
    };
    date_trunc().invoke_with_args(call)?.into_array(rows)
}
