//! Dense codes for keys. NULL is a value like any other, and so is the same as NULL.

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Int64Array, UInt32Array};
use datafusion::arrow::compute::{cast, max, min, take_arrays};
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::arrow::row::{RowConverter, Rows, SortField};
use rustc_hash::FxHashMap;
use shapql_planner::corrections::canonical;

use super::repeats::Repeats;
use crate::error::Outcome;

/// The code of a key that was never seen.
pub(crate) const MISSING: u32 = u32::MAX;

/// Codes from 0, in the order in which the keys were first seen.
pub(crate) struct Dictionary {
    types: Vec<DataType>,
    index: Index,
    /// The first row that had each code.
    pub firsts: Vec<u32>,
}

enum Index {
    /// One integer column of a narrow range: its keys' ranks, and the code for each rank.
    Dense(Ranks, Vec<u32>),
    Integers(FxHashMap<Option<i64>, u32>),
    Bytes(RowConverter, FxHashMap<Box<[u8]>, u32>),
}

/// A set of integers as bits, small enough to stay in the processor's cache.
struct Ranks {
    low: i64,
    /// 32 bits of the set, and the number of members below them.
    words: Vec<(u32, u32)>,
    /// The number of members, which is the rank of NULL.
    count: usize,
}

impl Ranks {
    /// None if the bits would take several times the space of a hash table.
    fn new(keys: &Int64Array) -> Option<Self> {
        let (low, high) = (min(keys).unwrap_or(0), max(keys).unwrap_or(0));
        let length = usize::try_from(high.abs_diff(low) / 32)
            .ok()
            .filter(|&words| words <= 8 * keys.len())?;
        let (mut words, mut count) = (vec![(0u32, 0); length + 1], 0);
        for at in keys.iter().flatten().map(|key| key.abs_diff(low) as usize) {
            words[at / 32].0 |= 1 << (at % 32);
        }
        for word in &mut words {
            word.1 = count;
            count += word.0.count_ones();
        }
        Some(Self { low, words, count: count as usize })
    }

    #[inline]
    fn get(&self, key: Option<i64>) -> Option<usize> {
        let Some(key) = key else { return Some(self.count) };
        let at = key.wrapping_sub(self.low) as u64;
        let (&(bits, below), bit) =
            (self.words.get(usize::try_from(at / 32).ok()?)?, 1 << (at % 32));
        (bits & bit != 0).then(|| (below + (bits & (bit - 1)).count_ones()) as usize)
    }
}

fn integers(types: &[DataType], columns: &[ArrayRef]) -> Outcome<Int64Array> {
    // A time's integer depends on its unit.
    let conformed =
        cast(&columns[0], if types[0].is_temporal() { &types[0] } else { &DataType::Int64 })?;
    Ok(cast(&conformed, &DataType::Int64)?.as_primitive::<Int64Type>().clone())
}

fn bytes(converter: &RowConverter, types: &[DataType], columns: &[ArrayRef]) -> Outcome<Rows> {
    let conformed =
        columns.iter().zip(types).map(|(column, to)| Ok(canonical(&cast(column, to)?)?));
    Ok(converter.convert_columns(&conformed.collect::<Outcome<Vec<_>>>()?)?)
}

impl Dictionary {
    /// The dictionary of at least one column, and the code of each row.
    pub fn new(columns: &[ArrayRef]) -> Outcome<(Self, Vec<u32>)> {
        use DataType::{Boolean, Date32, Timestamp, UInt32};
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
        let index = if matches!(&types[..], [only] if only.is_signed_integer() || matches!(only, Boolean | Date32 | UInt32 | Timestamp(..)))
        {
            let keys = integers(&types, columns)?;
            if let Some(ranks) = Ranks::new(&keys) {
                let mut codes = vec![MISSING; ranks.count + 1];
                keys.iter()
                    .filter_map(|key| ranks.get(key))
                    .for_each(|rank| assign(&mut codes[rank]));
                Index::Dense(ranks, codes)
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
            Index::Dense(ranks, codes) => {
                let code = |key| ranks.get(key).map_or(MISSING, |rank| codes[rank]);
                match integers(&self.types, columns)? {
                    keys if keys.null_count() == 0 => {
                        keys.values().iter().map(|&key| code(Some(key))).collect()
                    }
                    keys => keys.iter().map(code).collect(),
                }
            }
            Index::Integers(codes) => {
                integers(&self.types, columns)?.iter().map(|key| found(codes.get(&key))).collect()
            }
            Index::Bytes(converter, codes) => {
                let find = |columns: &[ArrayRef]| -> Outcome<Vec<u32>> {
                    let rows = bytes(converter, &self.types, columns)?;
                    Ok(rows.iter().map(|row| found(codes.get(row.data()))).collect())
                };
                let Some(Repeats { firsts, kinds }) = Repeats::of(columns) else {
                    return find(columns);
                };
                let codes = find(&take_arrays(columns, &UInt32Array::from(firsts), None)?)?;
                kinds.into_iter().map(|kind| codes[kind as usize]).collect()
            }
        })
    }
}
