//! The operations, each with an error that names the type which it overflows.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, Datum, PrimitiveArray, Scalar, downcast_integer_array,
};
use datafusion::arrow::compute::kernels::numeric::{add, mul, neg, sub};
use datafusion::arrow::compute::{CastOptions, cast_with_options, try_binary};
use datafusion::arrow::datatypes::{
    ArrowNativeType, ArrowPrimitiveType, DataType, Decimal32Type, Decimal64Type, Decimal128Type,
    Decimal256Type, DecimalType, Int64Type, i256,
};
use datafusion::arrow::error::ArrowError;
use datafusion::common::{exec_datafusion_err, internal_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::ColumnarValue;
use shapql_plans::function::{Function, on_columns, shaped_like, type_of_first};
use shapql_plans::numbers::places;

pub(crate) static FUNCTIONS: &[&Function] =
    &[&ADD, &SUBTRACT, &MULTIPLY, &NEGATE, &SHIFT_LEFT, &SHIFT_RIGHT, &WITHIN_DIGITS, &WIDEN, &FIT];

const STRICTLY: CastOptions =
    CastOptions { safe: false, format_options: datafusion::common::format::DEFAULT_FORMAT_OPTIONS };

fn overflow(what: impl std::fmt::Display, data_type: &DataType) -> DataFusionError {
    let name = match data_type {
        DataType::Int8 => "TINYINT".into(),
        DataType::Int16 => "SMALLINT".into(),
        DataType::Int32 => "INT".into(),
        DataType::Int64 => "BIGINT".into(),
        other if other.is_unsigned_integer() => format!("the unsigned type {other}"),
        other => other.to_string(),
    };
    exec_datafusion_err!(
        "{what} overflows {name}; cast to a wider type first, such as BIGINT, DECIMAL(38) or DOUBLE"
    )
}

/// Arrow's message ends in the operation, as in `50000 * 50000`.
fn of_arrow(error: ArrowError, data_type: &DataType) -> DataFusionError {
    match error {
        ArrowError::ArithmeticOverflow(cause) => {
            overflow(cause.rsplit(": ").next().unwrap_or_default(), data_type)
        }
        other => other.into(),
    }
}

type Kernel = fn(&dyn Datum, &dyn Datum) -> Result<ArrayRef, ArrowError>;

fn binary(
    kernel: Kernel,
    arguments: &[ColumnarValue],
    data_type: &DataType,
) -> Result<ColumnarValue> {
    let operand = |at: usize| -> Result<Box<dyn Datum>> {
        Ok(match &arguments[at] {
            ColumnarValue::Array(column) => Box::new(Arc::clone(column)),
            ColumnarValue::Scalar(value) => Box::new(Scalar::new(value.to_array()?)),
        })
    };
    shaped_like(
        arguments,
        kernel(&*operand(0)?, &*operand(1)?).map_err(|error| of_arrow(error, data_type))?,
    )
}

pub(super) static ADD: Function = Function {
    name: "checked_add",
    returns: type_of_first,
    body: |arguments, to| binary(add, arguments, to),
};
pub(super) static SUBTRACT: Function = Function {
    name: "checked_subtract",
    returns: type_of_first,
    body: |arguments, to| binary(sub, arguments, to),
};
pub(super) static MULTIPLY: Function = Function {
    name: "checked_multiply",
    returns: type_of_first,
    body: |arguments, to| binary(mul, arguments, to),
};
pub(super) static NEGATE: Function = Function {
    name: "checked_negate",
    returns: type_of_first,
    body: |arguments, to| {
        on_columns(arguments, |columns| neg(&columns[0]).map_err(|error| of_arrow(error, to)))
    },
};
pub(super) static SHIFT_LEFT: Function = Function {
    name: "checked_shift_left",
    returns: type_of_first,
    body: |arguments, _| shift(arguments, true),
};
pub(super) static SHIFT_RIGHT: Function = Function {
    name: "checked_shift_right",
    returns: type_of_first,
    body: |arguments, _| shift(arguments, false),
};

fn shift(arguments: &[ColumnarValue], is_left: bool) -> Result<ColumnarValue> {
    fn of<T: ArrowPrimitiveType>(
        values: &PrimitiveArray<T>,
        counts: &PrimitiveArray<T>,
        is_left: bool,
    ) -> Result<ArrayRef>
    where
        T::Native: Into<i128> + TryFrom<i128>,
    {
        let one = |value: T::Native, count: T::Native| {
            let (wide, by): (i128, _) =
                (value.into(), count.to_usize().map(|count| count.min(64) as u32));
            let shifted = by
                .and_then(|by| if is_left { wide.checked_mul(1 << by) } else { Some(wide >> by) });
            let sign = if is_left { "<<" } else { ">>" };
            shifted.and_then(|number| number.try_into().ok()).ok_or_else(|| {
                ArrowError::ArithmeticOverflow(format!("{value:?} {sign} {count:?}"))
            })
        };
        Ok(Arc::new(
            try_binary::<_, _, _, T>(values, counts, one)
                .map_err(|error| of_arrow(error, &T::DATA_TYPE))?,
        ))
    }
    on_columns(arguments, |columns| {
        let values = &columns[0];
        downcast_integer_array!(
            values => of(values, columns[1].as_primitive(), is_left),
            other => internal_err!("{other} cannot be shifted")
        )
    })
}

/// Its argument, a decimal, if that has no more digits than its type.
pub(super) static WITHIN_DIGITS: Function = Function {
    name: "checked_digits",
    returns: type_of_first,
    body: |arguments, data_type| {
        fn fits<T: DecimalType>(column: &ArrayRef) -> bool {
            let column = column.as_primitive::<T>();
            let (fits, precision) = (T::is_valid_decimal_precision, column.precision());
            column.values().iter().all(|&value| fits(value, precision))
                || column.iter().flatten().all(|value| fits(value, precision))
        }
        on_columns(arguments, |columns| {
            let fits = match data_type {
                DataType::Decimal32(..) => fits::<Decimal32Type>,
                DataType::Decimal64(..) => fits::<Decimal64Type>,
                DataType::Decimal128(..) => fits::<Decimal128Type>,
                _ => fits::<Decimal256Type>,
            };
            if fits(&columns[0]) {
                Ok(Arc::clone(&columns[0]))
            } else {
                Err(overflow("a result", data_type))
            }
        })
    },
};

/// Its argument as a decimal with room for any sum.
pub(super) static WIDEN: Function = Function {
    name: "widen",
    returns: |arguments| match arguments[0].data_type() {
        &DataType::Decimal128(precision, scale) => DataType::Decimal256(precision, scale),
        other => DataType::Decimal128(20, places(other)),
    },
    body: |arguments, to| on_columns(arguments, |columns| widen(&columns[0], to)),
};

/// The usual types are widened here, since a cast would check every value.
fn widen(column: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    Ok(match column.data_type() {
        DataType::Int64 => Arc::new(
            column
                .as_primitive::<Int64Type>()
                .unary::<_, Decimal128Type>(i128::from)
                .with_data_type(to.clone()),
        ),
        DataType::Decimal128(..) => Arc::new(
            column
                .as_primitive::<Decimal128Type>()
                .unary::<_, Decimal256Type>(i256::from_i128)
                .with_data_type(to.clone()),
        ),
        DataType::Duration(_) => {
            widen(&cast_with_options(column, &DataType::Int64, &STRICTLY)?, to)?
        }
        _ => cast_with_options(column, to, &STRICTLY)?,
    })
}

/// Its first argument, a sum, in the type of its second.
pub(super) static FIT: Function = Function {
    name: "checked_sum",
    returns: |arguments| arguments[1].data_type().clone(),
    body: |arguments, to| {
        on_columns(&arguments[..1], |sums| {
            let stored = if matches!(to, DataType::Duration(_)) { &DataType::Int64 } else { to };
            let fitted = cast_with_options(&sums[0], stored, &STRICTLY)
                .map_err(|_| overflow("a sum", to))?;
            Ok(cast_with_options(&fitted, to, &STRICTLY)?)
        })
    },
};
