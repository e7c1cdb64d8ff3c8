//! The type of a column, from all of its fields.

use datafusion::arrow::compute::kernels::cast_utils::{Parser, string_to_timestamp_nanos};
use datafusion::arrow::datatypes::{DataType, Date32Type, TimeUnit};

/// Whole numbers of up to this many digits are doubles without loss.
const DIGITS_OF_DOUBLE: usize = 15;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Empty,
    Boolean,
    Integer,
    /// An integer that a double would round.
    LongInteger,
    Double,
    Date,
    Timestamp,
    Text,
}

impl Kind {
    /// The narrowest kind that holds this one and `field`, losing nothing.
    pub fn widen(self, field: &str) -> Self {
        if self == Self::Text {
            return self;
        }
        let other = Self::of(field);
        match (self.min(other), self.max(other)) {
            (narrow, wide) if narrow == wide => wide,
            (Self::Empty, wide)
            | (Self::Integer, wide @ (Self::LongInteger | Self::Double))
            | (Self::Date, wide @ Self::Timestamp) => wide,
            _ => Self::Text,
        }
    }

    fn of(field: &str) -> Self {
        let unsigned = field.strip_prefix(['-', '+']).unwrap_or(field);
        let digits = unsigned.bytes().take_while(u8::is_ascii_digit).count();
        let is_code = digits > 1 && unsigned.starts_with('0');
        if field.is_empty() {
            Self::Empty
        } else if digits == unsigned.len() {
            match field.parse::<i64>() {
                Ok(_) if !is_code && digits <= DIGITS_OF_DOUBLE => Self::Integer,
                Ok(_) if !is_code => Self::LongInteger,
                _ => Self::Text,
            }
        } else if digits == 4 && field.as_bytes().get(4) == Some(&b'-') {
            match field.len() {
                10 if Date32Type::parse(field).is_some() => Self::Date,
                11.. if string_to_timestamp_nanos(field).is_ok() => Self::Timestamp,
                _ => Self::Text,
            }
        } else if field.eq_ignore_ascii_case("true") || field.eq_ignore_ascii_case("false") {
            Self::Boolean
        } else if !is_code && Self::is_double(unsigned, digits) {
            Self::Double
        } else {
            Self::Text
        }
    }

    fn is_double(unsigned: &str, digits: usize) -> bool {
        let is_written_out = digits > 0 || unsigned.starts_with('.');
        matches!(unsigned, "NaN" | "inf")
            || is_written_out && unsigned.parse::<f64>().is_ok_and(f64::is_finite)
    }

    pub fn data_type(self) -> DataType {
        match self {
            Self::Boolean => DataType::Boolean,
            Self::Integer | Self::LongInteger => DataType::Int64,
            Self::Double => DataType::Float64,
            Self::Date => DataType::Date32,
            Self::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
            Self::Empty | Self::Text => DataType::Utf8,
        }
    }
}
