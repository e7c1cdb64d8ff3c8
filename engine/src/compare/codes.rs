//! Numbers an item's values. The codes follow the values' order, so none depends on the order of the rows.

use std::sync::{Arc, Mutex};

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Int64Array, StringArray, UInt32Array};
use datafusion::arrow::compute::{cast, concat, take};
use datafusion::arrow::datatypes::{DataType, Float64Type, Int64Type};
use datafusion::arrow::util::display::array_value_to_string;
use rustc_hash::FxHashMap;
use shapql_planner::corrections::canonical;
use shapql_planner::value_type;

use crate::error::Outcome;
use crate::runtime::locked;

/// The most distinct values that an item of a search can have.
pub(crate) const MAX_VALUES: usize = 60_000;
/// Measures and times with more distinct values than this are cut into [`RANGES`] of about equally many.
const MAX_MEASURES: usize = 2048;
const RANGES: usize = 512;
/// Stands for NULL until the codes are put in order.
const NULL: u32 = u32::MAX;

/// An item over all rows.
#[derive(Debug, Clone)]
pub(crate) struct Coded {
    /// One for each row. That of NULL comes after those of all values.
    pub codes: Vec<u32>,
    /// The value of each code in ascending order, or if `is_ranges` the least.
    pub values: ArrayRef,
    pub is_ranges: bool,
}

/// Whether values of this type are compared by bounds too.
pub(crate) fn is_ordered(data_type: &DataType) -> bool {
    use DataType::{Date32, Date64, Time32, Time64, Timestamp};
    let data_type = value_type(data_type);
    data_type.is_numeric()
        || matches!(data_type, Date32 | Date64 | Time32(_) | Time64(_) | Timestamp(..))
}

/// Whether a condition can be written for a value of this type.
pub(super) fn has_conditions(data_type: &DataType) -> bool {
    is_ordered(data_type)
        || value_type(data_type).is_string()
        || matches!(data_type, DataType::Boolean | DataType::Null)
}

/// One batch's part of an item.
pub(super) enum Piece {
    /// Texts are numbered as they come, so that none is held twice.
    Codes(Vec<u32>),
    Values(ArrayRef),
}

/// Gathers an item from batches that may come side by side.
pub(super) struct Coder {
    is_ordered: bool,
    /// Past this many texts it gives up.
    limit: usize,
    texts: Mutex<FxHashMap<Box<str>, u32>>,
}

/// Integers in the order of the values.
fn ranks(values: &ArrayRef) -> Outcome<Int64Array> {
    if values.data_type().is_temporal() || values.data_type().is_signed_integer() {
        return Ok(cast(values, &DataType::Int64)?.as_primitive().clone());
    }
    let doubles = canonical(&cast(values, &DataType::Float64)?)?;
    let rank = |bits: i64| bits ^ (bits >> 63 & i64::MAX);
    Ok(doubles
        .as_primitive::<Float64Type>()
        .unary::<_, Int64Type>(|number| rank(number.to_bits() as i64)))
}

/// The distinct ranks in ascending order, each with a row that has it, unless they are more than `limit`.
fn distinct(
    ranks: impl Iterator<Item = (u32, Option<i64>)>,
    limit: usize,
) -> Option<Vec<(i64, u32)>> {
    let mut rows = FxHashMap::default();
    for (row, rank) in ranks.filter_map(|(row, rank)| Some((row, rank?))) {
        rows.entry(rank).or_insert(row);
        (rows.len() <= limit).then_some(())?;
    }
    let mut distinct: Vec<_> = rows.into_iter().collect();
    distinct.sort_unstable();
    Some(distinct)
}

/// The least value of each range. A bound is put where a value is short to write.
fn starts_of_ranges(values: &ArrayRef, ranks: &Int64Array) -> Vec<(i64, u32)> {
    // Choosing by a hash of the value does not depend on the order of the rows.
    let is_chosen = |rank: i64, bits: u32| {
        (rank as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15).leading_zeros() >= bits
    };
    let sample = |bits| {
        distinct(
            (0..).zip(ranks).filter(|(_, rank)| rank.is_some_and(|rank| is_chosen(rank, bits))),
            32 * RANGES,
        )
    };
    let sample = (0..64).step_by(2).find_map(sample).unwrap_or_default();
    let length = |&&(rank, row): &&(i64, u32)| {
        (
            array_value_to_string(values, row as usize)
                .map_or(usize::MAX, |text| text.trim_end_matches(['0', '.', ':']).len()),
            rank,
        )
    };
    let mut starts: Vec<_> = sample
        .chunks(sample.len().div_ceil(RANGES).max(1))
        .filter_map(|run| run.iter().min_by_key(length))
        .copied()
        .collect();
    starts.extend(ranks.iter().zip(0..).filter_map(|(rank, row)| Some((rank?, row))).min());
    starts.sort_unstable();
    starts.dedup_by_key(|start| start.0);
    starts
}

fn code_in_order(values: &ArrayRef) -> Outcome<Coded> {
    let ranks = ranks(values)?;
    let is_discrete = values.data_type().is_integer()
        || matches!(values.data_type(), DataType::Date32 | DataType::Date64);
    let exact = distinct((0..).zip(&ranks), if is_discrete { MAX_VALUES } else { MAX_MEASURES });
    let (is_ranges, starts) =
        (exact.is_none(), exact.unwrap_or_else(|| starts_of_ranges(values, &ranks)));
    let (firsts, rows): (Vec<i64>, Vec<u32>) = starts.into_iter().unzip();
    let known: FxHashMap<i64, u32> = firsts.iter().copied().zip(0..).collect();
    let code = |rank: Option<i64>| match rank {
        None => firsts.len() as u32,
        Some(rank) if is_ranges => firsts.partition_point(|&first| first <= rank) as u32 - 1,
        Some(rank) => known[&rank],
    };
    let values = canonical(&take(values, &UInt32Array::from(rows), None)?)?;
    Ok(Coded { codes: ranks.iter().map(code).collect(), values, is_ranges })
}

impl Coder {
    pub fn new(data_type: &DataType, limit: usize) -> Self {
        Self { is_ordered: is_ordered(data_type), limit, texts: Mutex::default() }
    }

    pub fn is_past_limit(&self) -> bool {
        locked(&self.texts).len() > self.limit
    }

    pub fn piece(&self, column: &ArrayRef) -> Outcome<Piece> {
        if self.is_ordered {
            return Ok(Piece::Values(cast(column, value_type(column.data_type()))?));
        } else if self.is_past_limit() {
            return Ok(Piece::Codes(Vec::new()));
        }
        // The batch's own texts come first, so that the lock is held only for those that differ.
        let (column, mut seen, mut texts) =
            (cast(column, &DataType::Utf8View)?, FxHashMap::default(), Vec::new());
        let mut number = |text| {
            *seen.entry(text).or_insert_with(|| {
                texts.push(text);
                texts.len() as u32 - 1
            })
        };
        let mut codes: Vec<u32> =
            column.as_string_view().iter().map(|text| text.map_or(NULL, &mut number)).collect();
        let mut known = locked(&self.texts);
        let shared = |text: &&str| {
            let next = known.len() as u32;
            known
                .get(*text)
                .copied()
                .unwrap_or_else(|| *known.entry((*text).into()).or_insert(next))
        };
        let shared: Vec<u32> = texts.iter().map(shared).collect();
        for code in codes.iter_mut().filter(|code| **code != NULL) {
            *code = shared[*code as usize];
        }
        Ok(Piece::Codes(codes))
    }

    /// None if there were too many texts.
    pub fn finish(&self, pieces: Vec<Piece>) -> Outcome<Option<Coded>> {
        if self.is_past_limit() {
            return Ok(None);
        }
        let (mut codes, mut values) = (Vec::new(), Vec::new());
        for piece in pieces {
            match piece {
                Piece::Codes(more) => codes.extend(more),
                Piece::Values(more) => values.push(more),
            }
        }
        if !values.is_empty() {
            return code_in_order(&concat(&values.iter().map(|part| &**part).collect::<Vec<_>>())?)
                .map(Some);
        }
        let mut texts: Vec<_> = locked(&self.texts).drain().collect();
        texts.sort_unstable();
        let mut places = vec![0; texts.len()];
        (0..).zip(&texts).for_each(|(place, text)| places[text.1 as usize] = place);
        for code in &mut codes {
            *code = places.get(*code as usize).copied().unwrap_or(texts.len() as u32);
        }
        let values = Arc::new(StringArray::from_iter_values(texts.iter().map(|text| &*text.0)));
        Ok(Some(Coded { codes, values, is_ranges: false }))
    }
}

impl Coded {
    /// The code of NULL, which is also the number of values.
    pub fn null(&self) -> u32 {
        self.values.len() as u32
    }
}
