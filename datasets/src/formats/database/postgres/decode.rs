//! Values in PostgreSQL's binary forms as Arrow's arrays.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayBuilder, ArrayRef, BinaryBuilder, BooleanBuilder, ListArray, NullBufferBuilder,
    PrimitiveBuilder, StringArray,
};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::datatypes::*;

use super::super::infinities::{END_DAYS, END_TIMES, MICROSECONDS_A_DAY};
use super::Fault;

/// PostgreSQL counts from the year 2000.
const DAYS_TO_2000: i32 = 10_957;
const MALFORMED: &str = "the server sent a malformed value";

/// Takes the first bytes off a value.
pub(super) fn next<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N], Fault> {
    let (first, rest) = bytes.split_first_chunk().ok_or(MALFORMED)?;
    *bytes = rest;
    Ok(*first)
}

/// Takes a value with its length off a row or an array.
pub(super) fn next_value<'a>(bytes: &mut &'a [u8]) -> Result<Option<&'a [u8]>, Fault> {
    let Ok(length) = usize::try_from(i32::from_be_bytes(next(bytes)?)) else { return Ok(None) };
    Ok(Some(bytes.split_off(..length).ok_or(MALFORMED)?))
}

pub(super) trait Decoder: Send {
    fn add(&mut self, value: Option<&[u8]>) -> Result<(), Fault>;
    fn finish(&mut self) -> Result<ArrayRef, Fault>;

    /// Takes an array of these sizes, or for none one value, off the items of a whole one.
    fn add_items(&mut self, sizes: &[usize], items: &mut &[u8]) -> Result<(), Fault> {
        if sizes.is_empty() {
            self.add(next_value(items)?)
        } else {
            Err("an array has more dimensions than when it was registered".into())
        }
    }
}

struct Primitives<T: ArrowPrimitiveType, F>(PrimitiveBuilder<T>, F);

impl<T: ArrowPrimitiveType, F: Fn(&mut &[u8]) -> Result<T::Native, Fault> + Send> Decoder
    for Primitives<T, F>
{
    fn add(&mut self, value: Option<&[u8]>) -> Result<(), Fault> {
        self.0.append_option(value.map(|mut bytes| self.1(&mut bytes)).transpose()?);
        Ok(())
    }

    fn finish(&mut self) -> Result<ArrayRef, Fault> {
        Ok(ArrayBuilder::finish(&mut self.0))
    }
}

impl Decoder for BooleanBuilder {
    fn add(&mut self, value: Option<&[u8]>) -> Result<(), Fault> {
        self.append_option(value.map(|bytes| bytes != [0]));
        Ok(())
    }

    fn finish(&mut self) -> Result<ArrayRef, Fault> {
        Ok(ArrayBuilder::finish(self))
    }
}

/// With whether they are text.
struct Bytes(BinaryBuilder, bool);

impl Decoder for Bytes {
    fn add(&mut self, value: Option<&[u8]>) -> Result<(), Fault> {
        if self.0.values_slice().len() + value.map_or(0, <[u8]>::len) > i32::MAX as usize {
            return Err("its values are too long".into());
        }
        self.0.append_option(value);
        Ok(())
    }

    fn finish(&mut self) -> Result<ArrayRef, Fault> {
        let bytes = self.0.finish();
        Ok(if self.1 { Arc::new(StringArray::try_from_binary(bytes)?) } else { Arc::new(bytes) })
    }
}

struct Lists {
    item: FieldRef,
    items: Box<dyn Decoder>,
    lengths: Vec<usize>,
    valid: NullBufferBuilder,
}

impl Decoder for Lists {
    fn add(&mut self, value: Option<&[u8]>) -> Result<(), Fault> {
        let Some(mut bytes) = value else {
            self.valid.append_null();
            self.lengths.push(0);
            return Ok(());
        };
        let (depth, _): (_, [u8; 8]) = (u32::from_be_bytes(next(&mut bytes)?), next(&mut bytes)?);
        // Each size is followed by the index that it starts from.
        let sizes = (0..depth).map(|_| Ok((u64::from_be_bytes(next(&mut bytes)?) >> 32) as usize));
        let sizes = sizes.collect::<Result<Vec<_>, Fault>>()?;
        self.add_items(if depth == 0 { &[0] } else { &sizes }, &mut bytes)
    }

    fn add_items(&mut self, sizes: &[usize], items: &mut &[u8]) -> Result<(), Fault> {
        let (&length, inner) = sizes
            .split_first()
            .ok_or("an array has fewer dimensions than when it was registered")?;
        self.valid.append_non_null();
        self.lengths.push(length);
        (0..length).try_for_each(|_| self.items.add_items(inner, items))
    }

    fn finish(&mut self) -> Result<ArrayRef, Fault> {
        let offsets = OffsetBuffer::from_lengths(self.lengths.drain(..));
        Ok(Arc::new(ListArray::try_new(
            Arc::clone(&self.item),
            offsets,
            self.items.finish()?,
            self.valid.finish(),
        )?))
    }
}

/// A `numeric` has digits of base 10,000, and the power of the first.
fn numeric(bytes: &mut &[u8], places: i8) -> Result<i128, Fault> {
    let [count, weight, sign] = [next(bytes)?, next(bytes)?, next(bytes)?].map(i16::from_be_bytes);
    next::<2>(bytes)?;
    if ![0, 0x4000].contains(&sign) {
        return Err(
            "it has NaN or infinity, which no decimal holds; cast it to float8 in a view".into()
        );
    }
    let mut units = Some(0i128);
    for at in 0..i32::from(count) {
        let (digit, power) = (
            i128::from(i16::from_be_bytes(next(bytes)?)),
            4 * (i32::from(weight) - at) + i32::from(places),
        );
        let part = 10i128.checked_pow(power.unsigned_abs()).and_then(|unit| match power {
            0.. => digit.checked_mul(unit),
            _ => (digit % unit == 0).then_some(digit / unit),
        });
        units = units.zip(part).and_then(|(units, part)| units.checked_add(part));
    }
    let units = units
        .filter(|&number| number < 10i128.pow(38))
        .ok_or("a value has more digits than any had when it was registered")?;
    Ok(if sign == 0 { units } else { -units })
}

pub(super) fn decoder(data_type: &DataType) -> Box<dyn Decoder> {
    fn of<T: ArrowPrimitiveType>(
        data_type: &DataType,
        read: impl Fn(&mut &[u8]) -> Result<T::Native, Fault> + Send + 'static,
    ) -> Box<dyn Decoder> {
        Box::new(Primitives(PrimitiveBuilder::<T>::new().with_data_type(data_type.clone()), read))
    }
    let (short, long) = (
        |bytes: &mut &[u8]| next(bytes).map(i32::from_be_bytes),
        |bytes: &mut &[u8]| next(bytes).map(i64::from_be_bytes),
    );
    match *data_type {
        DataType::Boolean => Box::new(BooleanBuilder::new()),
        DataType::Int16 => of::<Int16Type>(data_type, |bytes| next(bytes).map(i16::from_be_bytes)),
        DataType::Int32 => of::<Int32Type>(data_type, short),
        DataType::Int64 => of::<Int64Type>(data_type, long),
        DataType::Float32 => {
            of::<Float32Type>(data_type, |bytes| next(bytes).map(f32::from_be_bytes))
        }
        DataType::Float64 => {
            of::<Float64Type>(data_type, |bytes| next(bytes).map(f64::from_be_bytes))
        }
        DataType::Decimal128(_, places) => {
            of::<Decimal128Type>(data_type, move |bytes| numeric(bytes, places))
        }
        // Arrow has no 24:00.
        DataType::Time64(_) => of::<Time64MicrosecondType>(data_type, move |bytes| {
            Ok(long(bytes)?.min(MICROSECONDS_A_DAY - 1))
        }),
        DataType::Date32 => of::<Date32Type>(data_type, move |bytes| {
            Ok(match short(bytes)? {
                i32::MIN => END_DAYS[0],
                i32::MAX => END_DAYS[1],
                days => days.saturating_add(DAYS_TO_2000),
            })
        }),
        DataType::Timestamp(..) => of::<TimestampMicrosecondType>(data_type, move |bytes| {
            Ok(match long(bytes)? {
                i64::MIN => END_TIMES[0],
                i64::MAX => END_TIMES[1],
                time => time
                    .checked_add(i64::from(DAYS_TO_2000) * MICROSECONDS_A_DAY)
                    .ok_or("a time is out of range")?,
            })
        }),
        DataType::Interval(_) => of::<IntervalMonthDayNanoType>(data_type, move |bytes| {
            let (time, days, months) = (long(bytes)?, short(bytes)?, short(bytes)?);
            Ok(IntervalMonthDayNano::new(
                months,
                days,
                time.checked_mul(1000).ok_or("an interval is out of range")?,
            ))
        }),
        DataType::List(ref item) => Box::new(Lists {
            item: Arc::clone(item),
            items: decoder(item.data_type()),
            lengths: Vec::new(),
            valid: NullBufferBuilder::new(0),
        }),
        _ => Box::new(Bytes(BinaryBuilder::new(), data_type.is_string())),
    }
}
