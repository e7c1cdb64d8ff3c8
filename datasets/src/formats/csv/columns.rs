//! Fields as Arrow arrays. The survey has seen that each fits its column's kind.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BinaryBuilder, BooleanArray, Decimal128Array, PrimitiveArray, StringArray,
};
use datafusion::arrow::compute::kernels::cast_utils::parse_decimal;
use datafusion::arrow::datatypes::{
    ArrowPrimitiveType, Date32Type, Decimal128Type, DurationMicrosecondType, Float64Type,
    Int64Type, Time64MicrosecondType, TimestampMicrosecondType,
};
use datafusion::error::Result;

use super::kind::ColumnType;
use super::records::{Field, Syntax};
use super::spellings;

pub(super) fn array(
    fields: &[Field],
    kind: ColumnType,
    syntax: Syntax,
    nulls: Option<&[String]>,
) -> Result<ArrayRef> {
    let is_listed = |text: &[u8]| {
        nulls.is_some_and(|nulls| nulls.iter().any(|null| null.as_bytes() == text.trim_ascii()))
    };
    if kind != ColumnType::Text {
        let texts = fields.iter().map(|field| {
            Some(field.raw.trim_ascii()).filter(|text| !text.is_empty() && !is_listed(text))
        });
        return Ok(of_texts(texts, kind));
    }
    let mut texts = BinaryBuilder::with_capacity(
        fields.len(),
        fields.iter().map(|field| field.raw.len()).sum(),
    );
    for field in fields {
        let text = field.text(syntax);
        let is_word = nulls.is_none() && !field.is_quoted && spellings::is_null(text.trim_ascii());
        texts.append_option((!text.is_empty() && !is_word && !is_listed(&text)).then_some(text));
    }
    Ok(Arc::new(StringArray::try_from_binary(texts.finish())?))
}

/// What cannot be parsed is one of the words for a missing value.
pub(super) fn of_texts<'a>(
    texts: impl Iterator<Item = Option<&'a [u8]>>,
    kind: ColumnType,
) -> ArrayRef {
    let text = |bytes| str::from_utf8(bytes).ok();
    match kind {
        ColumnType::Boolean => {
            Arc::new(BooleanArray::from_iter(texts.map(|text| spellings::truth(text?))))
        }
        ColumnType::Integer(comma) => primitives::<Int64Type>(texts, |bytes| number(bytes, comma)),
        ColumnType::Double(comma) => primitives::<Float64Type>(texts, |bytes| number(bytes, comma)),
        ColumnType::Decimal(comma, places) => {
            let parse = |bytes| {
                parse_decimal::<Decimal128Type>(
                    &spellings::number(text(bytes)?, comma)?,
                    38,
                    places,
                )
                .ok()
            };
            Arc::new(
                Decimal128Array::from_iter(texts.map(|bytes| parse(bytes?)))
                    .with_data_type(kind.data_type()),
            )
        }
        ColumnType::Date(order) => primitives::<Date32Type>(texts, |bytes| {
            spellings::iso_date(bytes).or_else(|| Some(spellings::date(text(bytes)?, order)?.0))
        }),
        ColumnType::Timestamp(order) | ColumnType::Instant(order) => {
            let times = texts.map(|cell| Some(spellings::timestamp(text(cell?)?, order)?.0));
            Arc::new(
                PrimitiveArray::<TimestampMicrosecondType>::from_iter(times)
                    .with_data_type(kind.data_type()),
            )
        }
        ColumnType::Duration => {
            primitives::<DurationMicrosecondType>(texts, |cell| spellings::duration(text(cell)?))
        }
        ColumnType::Time => {
            primitives::<Time64MicrosecondType>(texts, |bytes| spellings::time(text(bytes)?))
        }
        ColumnType::Text => Arc::new(StringArray::from_iter(texts.map(|bytes| text(bytes?)))),
    }
}

fn primitives<'a, T: ArrowPrimitiveType>(
    texts: impl Iterator<Item = Option<&'a [u8]>>,
    parse: impl Fn(&'a [u8]) -> Option<T::Native>,
) -> ArrayRef {
    Arc::new(PrimitiveArray::<T>::from_iter(texts.map(|text| parse(text?))))
}

#[inline]
fn number<T: lexical_core::FromLexical + std::str::FromStr>(
    text: &[u8],
    decimal_comma: bool,
) -> Option<T> {
    let plain = if decimal_comma { None } else { lexical_core::parse(text).ok() };
    plain.or_else(|| spellings::number(str::from_utf8(text).ok()?, decimal_comma)?.parse().ok())
}
