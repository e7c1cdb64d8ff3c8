//! Fields as Arrow arrays. The survey has seen that each fits its column's kind.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BinaryBuilder, BooleanArray, PrimitiveArray, StringArray,
};
use datafusion::arrow::datatypes::{
    ArrowPrimitiveType, Date32Type, Float64Type, Int64Type, TimestampMicrosecondType,
};
use datafusion::error::Result;

use super::kind::Kind;
use super::records::Field;
use super::spellings;

/// A typed field that cannot be parsed is one of the words for a missing value.
pub(super) fn array(
    fields: &[Field],
    kind: Kind,
    trim: bool,
    nulls: Option<&[String]>,
) -> Result<ArrayRef> {
    let is_listed = |text: &[u8]| {
        nulls.is_some_and(|nulls| nulls.iter().any(|null| null.as_bytes() == text.trim_ascii()))
    };
    let texts = fields.iter().map(|field| {
        Some(field.raw.trim_ascii()).filter(|text| !text.is_empty() && !is_listed(text))
    });
    Ok(match kind {
        Kind::Boolean => {
            Arc::new(BooleanArray::from_iter(texts.map(|text| spellings::truth(text?))))
        }
        Kind::Integer(comma) => primitives::<Int64Type>(texts, |text| number(text, comma)),
        Kind::Double(comma) => primitives::<Float64Type>(texts, |text| number(text, comma)),
        Kind::Date(day_first) => primitives::<Date32Type>(texts, |text| {
            spellings::iso_date(text)
                .or_else(|| spellings::date(str::from_utf8(text).ok()?, day_first))
        }),
        Kind::Timestamp(day_first) => primitives::<TimestampMicrosecondType>(texts, |text| {
            spellings::timestamp(str::from_utf8(text).ok()?, day_first)
        }),
        Kind::Text => {
            let mut texts = BinaryBuilder::with_capacity(
                fields.len(),
                fields.iter().map(|field| field.raw.len()).sum(),
            );
            for field in fields {
                let text = field.text(trim);
                let is_word =
                    nulls.is_none() && !field.is_quoted && spellings::is_null(text.trim_ascii());
                texts.append_option(
                    (!text.is_empty() && !is_word && !is_listed(&text)).then_some(text),
                );
            }
            Arc::new(StringArray::try_from_binary(texts.finish())?)
        }
    })
}

fn primitives<'a, T: ArrowPrimitiveType>(
    texts: impl Iterator<Item = Option<&'a [u8]>>,
    parse: impl Fn(&[u8]) -> Option<T::Native>,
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
