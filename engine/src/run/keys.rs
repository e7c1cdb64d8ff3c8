//! Dense codes for keys. NULL is a value like any other, and so is the same as NULL.

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Int64Array};
use datafusion::arrow::compute::{cast, max, min};
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::arrow::row::{RowConverter, Rows, SortField};
use datafusion::common::utils::normalize_float_zero;
use rustc_hash::FxHashMap;

use crate::error::Outcome;

/// The code of a key that was never seen.
pub(super) const MISSING: u32 = u32::MAX;

/// Codes from 0, in the order in which the keys were first seen.
pub(super) struct Dictionary {
    types: Vec<DataType>,
    index: Index,
    /// The first row that had each code.
    pub firsts: Vec<u32>,
}

enum Index {
    /// One integer column of a narrow range, from `low`. The last slot is for NULL.
    Dense {
        low: i64,
        codes: Vec<u32>,
    },
    Integers(FxHashMap<Option<i64>, u32>),
    Bytes(RowConverter, FxHashMap<Box<[u8]>, u32>),
}

fn integers(columns: &[ArrayRef]) -> Outcome<Int64Array> {
    Ok(cast(&columns[0], &DataType::Int64)?.as_primitive::<Int64Type>().clone())
}

fn bytes(converter: &RowConverter, types: &[DataType], columns: &[ArrayRef]) -> Outcome<Rows> {
    let conformed =
        columns.iter().zip(types).map(|(column, to)| Ok(normalize_float_zero(&cast(column, to)?)));
    Ok(converter.convert_columns(&conformed.collect::<Outcome<Vec<_>>>()?)?)
}

impl Dictionary {
    /// The dictionary of at least one column, and the code of each row.
    pub fn new(columns: &[ArrayRef]) -> Outcome<(Self, Vec<u32>)> {
        use DataType::{Boolean, Date32, UInt32};
        let types: Vec<DataType> =
            columns.iter().map(|column| column.data_type().clone()).collect();
        let (mut firsts, mut codes) = (Vec::new(), Vec::with_capacity(columns[0].len()));
        let mut assign = |code: &mut u32| {
            if *code == MISSING {
                *code = firsts.len() as u32;
                firsts.push(codes.len() as u32);
            }
            codes.push(*code);
        };
        let index = if matches!(&types[..], [only] if only.is_signed_integer() || matches!(only, Boolean | Date32 | UInt32))
        {
            let keys = integers(columns)?;
            let (low, high) = (min(&keys).unwrap_or(0), max(&keys).unwrap_or(0));
            // An array is the quicker way until it is many times the size of a hash table.
            if high.abs_diff(low) < 64 * keys.len() as u64 && high.abs_diff(low) < 1 << 27 {
                let null = high.abs_diff(low) as usize + 1;
                let mut codes = vec![MISSING; null + 1];
                keys.iter().for_each(|key| {
                    assign(&mut codes[key.map_or(null, |key| (key - low) as usize)])
                });
                Index::Dense { low, codes }
            } else {
                let mut codes = FxHashMap::default();
                keys.iter().for_each(|key| assign(codes.entry(key).or_insert(MISSING)));
                Index::Integers(codes)
            }
        } else {
            let converter = RowConverter::new(types.iter().cloned().map(SortField::new).collect())?;
            let mut codes: FxHashMap<Box<[u8]>, u32> = FxHashMap::default();
            for row in &bytes(&converter, &types, columns)? {
                match codes.get_mut(row.data()) {
                    Some(code) => assign(code),
                    None => assign(codes.entry(row.data().into()).or_insert(MISSING)),
                }
            }
            Index::Bytes(converter, codes)
        };
        Ok((Self { types, index, firsts }, codes))
    }

    pub fn len(&self) -> usize {
        self.firsts.len()
    }

    /// The code of each row, or [`MISSING`].
    pub fn find(&self, columns: &[ArrayRef]) -> Outcome<Vec<u32>> {
        let found = |code: Option<&u32>| code.copied().unwrap_or(MISSING);
        Ok(match &self.index {
            Index::Dense { low, codes } => {
                let (null, codes) = codes.split_last().unwrap_or((&MISSING, &[]));
                let code = |key: i64| {
                    found(key.checked_sub(*low).and_then(|at| codes.get(usize::try_from(at).ok()?)))
                };
                match integers(columns)? {
                    keys if keys.null_count() == 0 => {
                        keys.values().iter().map(|&key| code(key)).collect()
                    }
                    keys => keys.iter().map(|key| key.map_or(*null, code)).collect(),
                }
            }
            Index::Integers(codes) => {
                integers(columns)?.iter().map(|key| found(codes.get(&key))).collect()
            }
            Index::Bytes(converter, codes) => bytes(converter, &self.types, columns)?
                .iter()
                .map(|row| found(codes.get(row.data())))
                .collect(),
        })
    }
}
