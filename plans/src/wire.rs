//! DataFusion's values within a route, as bytes. A route is sent without its plans.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::ipc::CompressionType;
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::{IpcWriteOptions, StreamWriter};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

/// A batch in Arrow's stream format.
pub fn to_bytes(batch: &RecordBatch) -> Result<Vec<u8>, ArrowError> {
    written(batch, Some(CompressionType::ZSTD))
}

/// The same, not compressed.
pub fn to_plain_bytes(batch: &RecordBatch) -> Result<Vec<u8>, ArrowError> {
    written(batch, None)
}

fn written(
    batch: &RecordBatch,
    compression: Option<CompressionType>,
) -> Result<Vec<u8>, ArrowError> {
    let options = IpcWriteOptions::default().try_with_compression(compression)?;
    let mut writer = StreamWriter::try_new_with_options(Vec::new(), batch.schema_ref(), options)?;
    writer.write(batch)?;
    writer.into_inner()
}

/// The batch that [`to_bytes`] was given.
pub fn from_bytes(bytes: &[u8]) -> Result<RecordBatch, ArrowError> {
    StreamReader::try_new(bytes, None)?
        .next()
        .unwrap_or(Err(ArrowError::IpcError("no batch".into())))
}

/// For `#[serde(with)]` on a `ScalarValue`.
pub mod scalar {
    use datafusion::common::ScalarValue;

    use super::*;

    /// Writes the value as a batch of one cell.
    pub fn serialize<S: Serializer>(value: &ScalarValue, to: S) -> Result<S::Ok, S::Error> {
        let batch =
            RecordBatch::try_from_iter([("", value.to_array().map_err(ser::Error::custom)?)]);
        batch.and_then(|batch| to_bytes(&batch)).map_err(ser::Error::custom)?.serialize(to)
    }

    /// Reads the value back.
    pub fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<ScalarValue, D::Error> {
        let batch = from_bytes(&Vec::deserialize(from)?).map_err(de::Error::custom)?;
        ScalarValue::try_from_array(batch.column(0), 0).map_err(de::Error::custom)
    }
}

/// For `#[serde(with)]` on an `Operator`.
pub mod operator {
    use datafusion::logical_expr::Operator::{self, *};

    use super::*;

    /// All that a term has.
    const KNOWN: [Operator; 13] =
        [And, Or, Eq, NotEq, Lt, LtEq, Gt, GtEq, IsNotDistinctFrom, Plus, Minus, Multiply, Divide];

    /// Writes the operator as SQL spells it.
    pub fn serialize<S: Serializer>(operator: &Operator, to: S) -> Result<S::Ok, S::Error> {
        operator.to_string().serialize(to)
    }

    /// Reads the operator back.
    pub fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<Operator, D::Error> {
        let name = String::deserialize(from)?;
        KNOWN
            .into_iter()
            .find(|known| known.to_string() == name)
            .ok_or_else(|| de::Error::custom(name))
    }
}
