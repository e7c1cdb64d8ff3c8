//! Functions that take a table along, to executors too.

use std::hash::{Hash, Hasher};
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::not_impl_err;
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use shapql_planner::wire;

use crate::Error;
use crate::columns::{Dictionary, MISSING};
use crate::error::Outcome;

const BY_KEY: &str = "shapql_by_key";
const IS_SET: &str = "shapql_is_set";

pub(crate) struct Lookup {
    name: &'static str,
    bytes: Vec<u8>,
    signature: Signature,
    /// The values, and the keys' places in them. A scheduler never needs them.
    table: OnceLock<Result<(ArrayRef, Option<Dictionary>), Error>>,
}

/// From distinct keys to their numbers, and from any other to NULL. Keys match as a game's do.
pub(crate) fn by_key(keys: &[ArrayRef], numbers: UInt32Array) -> Outcome<ScalarUDF> {
    function(BY_KEY, [Arc::new(numbers) as _].into_iter().chain(keys.iter().cloned()))
}

/// From a position, counted from 0, to its bit.
pub(crate) fn is_set(bits: datafusion::arrow::array::BooleanArray) -> Outcome<ScalarUDF> {
    function(IS_SET, [Arc::new(bits) as _].into_iter())
}

fn function(name: &str, columns: impl Iterator<Item = ArrayRef>) -> Outcome<ScalarUDF> {
    let batch = RecordBatch::try_from_iter(columns.map(|column| ("", column)))?;
    Ok(Lookup::decode(name, &wire::to_bytes(&batch)?)?.into())
}

impl Lookup {
    pub(crate) fn decode(name: &str, bytes: &[u8]) -> Result<Self> {
        let Some(name) = [BY_KEY, IS_SET].into_iter().find(|known| *known == name) else {
            return not_impl_err!("{name}() cannot run on a cluster");
        };
        let signature = Signature::variadic_any(Volatility::Immutable);
        Ok(Self { name, bytes: bytes.to_vec(), signature, table: OnceLock::new() })
    }

    pub(crate) fn encode(&self) -> &[u8] {
        &self.bytes
    }

    fn find(&self, arguments: &[ArrayRef]) -> Outcome<ArrayRef> {
        let load = || -> Outcome<_> {
            let batch = wire::from_bytes(&self.bytes)?;
            let index = (self.name == BY_KEY)
                .then(|| Dictionary::new(&batch.columns()[1..]))
                .transpose()?;
            Ok((Arc::clone(batch.column(0)), index.map(|index| index.0)))
        };
        let (values, index) = self
            .table
            .get_or_init(|| load().map_err(|failure| failure.0))
            .as_ref()
            .map_err(Error::clone)?;
        let Some(index) = index else {
            let options = datafusion::arrow::compute::TakeOptions { check_bounds: true };
            return Ok(take(values, &arguments[0], Some(options))?);
        };
        let codes =
            index.find(arguments)?.into_iter().map(|code| (code != MISSING).then_some(code));
        Ok(take(values, &codes.collect::<UInt32Array>(), None)?)
    }
}

impl ScalarUDFImpl for Lookup {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(if self.name == BY_KEY { DataType::UInt32 } else { DataType::Boolean })
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let arguments = call.args.iter().map(|argument| argument.to_array(call.number_rows));
        let found = self.find(&arguments.collect::<Result<Vec<_>>>()?);
        found.map(ColumnarValue::Array).map_err(|failure| failure.0.wrapped())
    }
}

impl std::fmt::Debug for Lookup {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.name)
    }
}

impl PartialEq for Lookup {
    fn eq(&self, other: &Self) -> bool {
        (self.name, &self.bytes) == (other.name, &other.bytes)
    }
}

impl Eq for Lookup {}

impl Hash for Lookup {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.name, self.bytes.len()).hash(state);
    }
}
