//! Values as Arrow writes them in JSON. For decimals and dates it goes through `fmt`, and through text
//! byte by byte. That would take most of a statement's time, so the usual ones are written here.

use std::sync::Arc;

use chrono::Datelike;
use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, Date32Array, Decimal128Array, StringArray,
};
use datafusion::arrow::datatypes::{DataType, Date32Type, Decimal128Type, Field, FieldRef};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::json::writer::{
    Encoder, EncoderFactory, EncoderOptions, NullableEncoder, make_encoder,
};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};

/// The days from 1970 of the years that have four digits.
const DAYS: std::ops::Range<i32> = -719_528..2_932_897;

pub(super) fn options() -> EncoderOptions {
    EncoderOptions::default().with_explicit_nulls(true).with_encoder_factory(Arc::new(Usual))
}

/// What JSON has no form for, such as a map with numbers as keys, becomes text.
pub(super) fn encodable(field: &FieldRef, column: &ArrayRef) -> (FieldRef, ArrayRef) {
    if make_encoder(field, column, &EncoderOptions::default()).is_ok() {
        return (Arc::clone(field), Arc::clone(column));
    }
    let texts = ArrayFormatter::try_new(column, &FormatOptions::new().with_null("NULL")).ok();
    let text = |row| {
        texts.as_ref().filter(|_| column.is_valid(row)).map(|texts| texts.value(row).to_string())
    };
    let texts: StringArray = (0..column.len()).map(text).collect();
    (Field::new(field.name(), DataType::Utf8, true).into(), Arc::new(texts))
}

#[derive(Debug)]
struct Usual;

impl EncoderFactory for Usual {
    fn make_default_encoder<'a>(
        &self,
        _: &'a FieldRef,
        array: &'a dyn Array,
        _: &'a EncoderOptions,
    ) -> Result<Option<NullableEncoder<'a>>, ArrowError> {
        let encoder: Box<dyn Encoder> = if let Some(decimals) =
            array.as_primitive_opt::<Decimal128Type>()
            && (1..=18).contains(&decimals.scale())
            && let bound = 10u128.pow(decimals.precision().min(19).into())
            && decimals.values().iter().all(|value| value.unsigned_abs() < bound)
        {
            Box::new(Decimals(decimals, decimals.scale() as usize))
        } else if let Some(dates) = array.as_primitive_opt::<Date32Type>()
            && dates.values().iter().all(|day| DAYS.contains(day))
        {
            Box::new(Dates(dates))
        } else if let Some(views) = array.as_string_view_opt() {
            Box::new(Texts(|row| views.value(row)))
        } else if let Some(strings) = array.as_string_opt::<i32>() {
            Box::new(Texts(|row| strings.value(row)))
        } else {
            return Ok(None);
        };
        Ok(Some(NullableEncoder::new(encoder, array.nulls().cloned())))
    }
}

/// With their places.
struct Decimals<'a>(&'a Decimal128Array, usize);

impl Encoder for Decimals<'_> {
    fn encode(&mut self, row: usize, text: &mut Vec<u8>) {
        let (value, mut digits) = (self.0.value(row), [b'.'; 24]);
        let (mut rest, mut start, point) =
            (value.unsigned_abs() as u64, digits.len(), digits.len() - self.1);
        while rest > 0 || start >= point {
            start -= if start == point { 2 } else { 1 };
            (digits[start], rest) = (b'0' + (rest % 10) as u8, rest / 10);
        }
        text.extend((value < 0).then_some(b'-'));
        text.extend_from_slice(&digits[start..]);
    }
}

struct Dates<'a>(&'a Date32Array);

impl Encoder for Dates<'_> {
    fn encode(&mut self, row: usize, text: &mut Vec<u8>) {
        let date = Date32Type::to_naive_date_opt(self.0.value(row)).unwrap_or_default();
        let year = date.year() as u32;
        let [[a, b], [c, d], [e, f], [g, h]] = [year / 100, year % 100, date.month(), date.day()]
            .map(|digits| [b'0' + (digits / 10) as u8, b'0' + (digits % 10) as u8]);
        text.extend_from_slice(&[b'"', a, b, c, d, b'-', e, f, b'-', g, h, b'"']);
    }
}

struct Texts<F>(F);

impl<'a, F: Fn(usize) -> &'a str> Encoder for Texts<F> {
    fn encode(&mut self, row: usize, text: &mut Vec<u8>) {
        let value = self.0(row);
        let is_special = |byte: u8| (byte < b' ') | (byte == b'"') | (byte == b'\\');
        if value.bytes().fold(false, |any, byte| any | is_special(byte)) {
            return serde_json::to_writer(text, value).expect("a vector takes any text");
        }
        text.push(b'"');
        text.extend_from_slice(value.as_bytes());
        text.push(b'"');
    }
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::array::StringViewArray;

    use super::*;

    #[test]
    fn the_text_is_arrows() {
        let powers =
            (0..21).flat_map(|exponent| [-1, 0, 1].map(|more| 10i128.pow(exponent) + more));
        let mut all: Vec<ArrayRef> = Vec::new();
        for (value, scale) in powers
            .flat_map(|power| [power, -power])
            .flat_map(|value| [-1, 0, 1, 2, 18, 19].map(|scale| (value, scale)))
        {
            all.push(Arc::new(
                Decimal128Array::from(vec![value]).with_precision_and_scale(30, scale).unwrap(),
            ));
        }
        let days =
            (DAYS.start..DAYS.end).step_by(997).chain([DAYS.start - 1, DAYS.end - 1, DAYS.end]);
        all.extend(days.map(|day| Arc::new(Date32Array::from(vec![day])) as _));
        for text in
            ('\0'..='\u{100}').map(|character| format!("a{character}")).chain([String::new()])
        {
            all.push(Arc::new(StringViewArray::from(vec![text.repeat(20)])));
            all.push(Arc::new(StringArray::from(vec![text])));
        }
        for column in all {
            let field = Arc::new(Field::new("", column.data_type().clone(), true));
            let [ours, arrows] = [options(), EncoderOptions::default()].map(|options| {
                let mut text = Vec::new();
                make_encoder(&field, &column, &options).unwrap().encode(0, &mut text);
                String::from_utf8(text).unwrap()
            });
            assert_eq!(ours, arrows);
        }
    }
}
