//! The values of a column as exact numbers.

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Decimal128Array, Float32Array, Float64Array,
    LargeStringArray,
};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::DataType;
use shapql_lineage::game::Number;

use crate::ErrorKind;
use crate::error::{Outcome, fail};

pub(crate) enum Values {
    Truths(BooleanArray),
    /// Integers, dates and times too.
    Decimals(Decimal128Array),
    Doubles(Float64Array),
    Floats(Float32Array),
    Texts(LargeStringArray),
    /// NULLs, or a type that only serves as a key.
    Nothing,
}

impl Values {
    pub fn new(column: &ArrayRef) -> Outcome<Self> {
        use DataType::*;
        let strictly = CastOptions { safe: false, ..CastOptions::default() };
        let to = |data_type: DataType| cast_with_options(column, &data_type, &strictly);
        Ok(match column.data_type() {
            Boolean => Self::Truths(column.as_boolean().clone()),
            Float64 => Self::Doubles(column.as_primitive().clone()),
            Float16 | Float32 => Self::Floats(to(Float32)?.as_primitive().clone()),
            Decimal128(..) => Self::Decimals(column.as_primitive().clone()),
            Decimal32(_, s) | Decimal64(_, s) | Decimal256(_, s) => {
                Self::new(&to(Decimal128(38, *s))?)?
            }
            Dictionary(_, values) => Self::new(&to((**values).clone())?)?,
            Time32(_) => Self::new(&to(Int32)?)?,
            Interval(_) => Self::Nothing,
            other if other.is_integer() => Self::new(&to(Decimal128(38, 0))?)?,
            other if other.is_temporal() => Self::new(&to(Int64)?)?,
            other if other.is_string() => Self::Texts(to(LargeUtf8)?.as_string().clone()),
            _ => Self::Nothing,
        })
    }

    /// A row's number, or `None` for NULL. A text's is its place among `texts`, which are sorted.
    pub fn get(&self, row: usize, texts: &[String]) -> Outcome<Option<Number>> {
        let written = |number: Option<Number>, value: f64| match number {
            None => fail(
                ErrorKind::Data,
                format!("a value is {value}, and NaN or infinity cannot be shared out or compared"),
            ),
            number => Ok(number),
        };
        match self {
            Self::Truths(truths) if truths.is_valid(row) => {
                Ok(Some(Number::decimal(truths.value(row).into(), 0)))
            }
            Self::Decimals(decimals) if decimals.is_valid(row) => {
                Ok(Some(Number::decimal(decimals.value(row), -i16::from(decimals.scale()))))
            }
            Self::Doubles(doubles) if doubles.is_valid(row) => {
                written(Number::of_double(doubles.value(row)), doubles.value(row))
            }
            Self::Floats(floats) if floats.is_valid(row) => {
                written(Number::written(floats.value(row)), floats.value(row).into())
            }
            Self::Texts(strings) if strings.is_valid(row) => Ok(Some(Number::decimal(
                texts.partition_point(|text| **text < *strings.value(row)) as i128,
                0,
            ))),
            _ => Ok(None),
        }
    }
}
