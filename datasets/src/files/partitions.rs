//! The columns that folders named `key=value` give.

use datafusion::arrow::datatypes::Field;
use datafusion::common::ScalarValue;
use datafusion::error::Result;

use super::table_files::{TableFile, TableFiles, below};
use crate::file_error;

/// Hive's name for a NULL partition.
pub(crate) const NO_PARTITION: &str = "__HIVE_DEFAULT_PARTITION__";

/// A column that folders named `key=value` give, with its value in each file.
#[derive(Debug, Clone)]
pub(crate) struct Partition {
    pub field: Field,
    pub values: Vec<ScalarValue>,
}

impl TableFiles {
    /// The columns that folders below the origin name, but for those that `is_stored` in every file.
    /// They hold integers if every value is written as one, and else text.
    pub fn partitions(&self, is_stored: impl Fn(&str) -> bool) -> Result<Vec<Partition>> {
        let pairs = |part: &TableFile| -> Vec<(String, Option<String>)> {
            let folders =
                part.path.parent().into_iter().flat_map(|parent| below(&self.origin, parent));
            let decode =
                |text| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
            folders
                .filter_map(|folder| folder.to_str()?.split_once('='))
                .map(|(key, value)| {
                    (decode(key), (![NO_PARTITION, "NULL"].contains(&value)).then(|| decode(value)))
                })
                .collect()
        };
        let all: Vec<_> = self.all.iter().map(pairs).collect();
        if let Some(at) = all.iter().position(|pairs| {
            !pairs.iter().map(|pair| &pair.0).eq(all[0].iter().map(|pair| &pair.0))
        }) {
            return Err(file_error(
                &self.all[at].path,
                format!(
                    "its key=value folders differ from those of {}",
                    self.all[0].path.display()
                ),
            ));
        }
        let column = |(at, (key, _)): (usize, &(String, Option<String>))| {
            let texts = || all.iter().map(|pairs| pairs[at].1.as_deref());
            let integer =
                |text: &str| text.parse::<i64>().ok().filter(|number| number.to_string() == text);
            let values: Vec<ScalarValue> =
                match texts().flatten().all(|text| integer(text).is_some()) {
                    true => texts().map(|text| text.and_then(integer).into()).collect(),
                    false => texts().map(ScalarValue::from).collect(),
                };
            Partition { field: Field::new(key, values[0].data_type(), true), values }
        };
        Ok(all[0].iter().enumerate().filter(|(_, pair)| !is_stored(&pair.0)).map(column).collect())
    }
}
