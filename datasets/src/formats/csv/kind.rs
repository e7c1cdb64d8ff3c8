//! The ways to read a column.

use datafusion::arrow::datatypes::{DataType, TimeUnit};

use super::spellings::Order;

/// How a column is read. A flag is for a decimal comma.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub(super) enum ColumnType {
    Boolean,
    Integer(bool),
    Double(bool),
    /// With its places.
    Decimal(bool, i8),
    Date(Order),
    Timestamp(Order),
    /// A timestamp with an offset, which is kept in UTC.
    Instant(Order),
    Time,
    Duration,
    Text,
}

impl ColumnType {
    pub fn data_type(self) -> DataType {
        match self {
            Self::Boolean => DataType::Boolean,
            Self::Integer(_) => DataType::Int64,
            Self::Double(_) => DataType::Float64,
            Self::Decimal(_, places) => DataType::Decimal128(38, places),
            Self::Date(_) => DataType::Date32,
            Self::Timestamp(_) => DataType::Timestamp(TimeUnit::Microsecond, None),
            Self::Time => DataType::Time64(TimeUnit::Microsecond),
            Self::Instant(_) => DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
            Self::Duration => DataType::Duration(TimeUnit::Microsecond),
            Self::Text => DataType::Utf8,
        }
    }
}

/// Whether a statement can have a column as text in place of its kind.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Choice {
    Never,
    /// If it uses the column as text.
    OnDemand,
    /// Unless it computes with the column.
    ByDefault,
    /// As on demand, for a column without a value.
    Empty,
}
