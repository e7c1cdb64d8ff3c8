//! The columns that folders named `key=value` give.

use std::path::PathBuf;

use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::common::ScalarValue;
use datafusion::error::Result;

use super::Files;
use crate::file_error;

/// Hive's name for a NULL partition.
pub(crate) const NO_PARTITION: &str = "__HIVE_DEFAULT_PARTITION__";

/// A column that folders named `key=value` give, with its value in each file.
#[derive(Debug, Clone)]
pub(crate) struct Partition {
    pub field: Field,
    pub values: Vec<ScalarValue>,
}

impl Files {
    /// The columns that folders below the origin name, unless the files have them. They hold
    /// integers if every value is written as one, and else text.
    pub(crate) fn partitions(&self, own: &Schema) -> Result<Vec<Partition>> {
        let shared = self
            .origin
            .components()
            .take_while(|part| !part.as_os_str().to_string_lossy().contains(['*', '?', '[']));
        let shared = shared.filter(|part| *part != std::path::Component::CurDir).count();
        let pairs = |path: &PathBuf| -> Vec<(String, Option<String>)> {
            let folders =
                path.parent().into_iter().flatten().filter(|part| *part != ".").skip(shared);
            let decode =
                |text| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
            folders
                .filter_map(|folder| folder.to_str()?.split_once('='))
                .map(|(key, value)| {
                    (decode(key), (![NO_PARTITION, "NULL"].contains(&value)).then(|| decode(value)))
                })
                .collect()
        };
        let all: Vec<_> = self.paths.iter().map(pairs).collect();
        if let Some(at) = all.iter().position(|pairs| {
            !pairs.iter().map(|pair| &pair.0).eq(all[0].iter().map(|pair| &pair.0))
        }) {
            return Err(file_error(
                &self.paths[at],
                format!("its key=value folders differ from those of {}", self.paths[0].display()),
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
        Ok(all[0]
            .iter()
            .enumerate()
            .filter(|(_, pair)| own.index_of(&pair.0).is_err())
            .map(column)
            .collect())
    }
}
