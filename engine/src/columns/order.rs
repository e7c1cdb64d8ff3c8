//! The order of rows by several columns, from one sort of whole numbers.
//!
//! Each column takes only the bits that its range needs, so a customer, a day and a row id mostly fit one number.
//!
//! ```text
//! day 0 to 2405, descending;  id 1 to 1500000      →      (2405 - day) << 21  |  (id - 1)
//! ```

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::compute::{SortOptions, cast};
use datafusion::arrow::datatypes::{DataType, Decimal128Type, Float64Type, Int64Type};
use datafusion::arrow::row::{RowConverter, SortField};
use rayon::prelude::*;
use shapql_lineage::game::columnar::{ascending, sort_by_key};
use shapql_planner::corrections::canonical;

use crate::error::Outcome;

/// The rows that one thread takes at least.
const RUN: usize = 1 << 14;

/// For each row, a number that sorts as the columns so far do.
pub(crate) struct SortKeys {
    keys: Vec<u128>,
    /// Those in use. The last 32 are kept for the row's own number.
    bits: u32,
}

/// For each row, a number that sorts as its value does. That of NULL means nothing.
fn ranks(column: &ArrayRef) -> Outcome<Vec<u64>> {
    let signed = |value: i64| value as u64 ^ 1 << 63;
    let data_type = column.data_type();
    if data_type.is_signed_integer()
        || matches!(data_type, DataType::Date32 | DataType::Timestamp(..) | DataType::Duration(_))
    {
        return Ok(cast(column, &DataType::Int64)?
            .as_primitive::<Int64Type>()
            .values()
            .iter()
            .map(|&value| signed(value))
            .collect());
    } else if let Some(decimals) =
        column.as_primitive_opt::<Decimal128Type>().filter(|decimals| decimals.precision() <= 18)
    {
        return Ok(decimals.values().iter().map(|&value| signed(value as i64)).collect());
    }
    let column = canonical(column)?;
    if let Some(doubles) = column.as_primitive_opt::<Float64Type>() {
        return Ok(doubles.values().iter().map(|&value| ascending(value)).collect());
    }
    let bytes = RowConverter::new(vec![SortField::new(column.data_type().clone())])?
        .convert_columns(&[column])?;
    let (mut rows, mut ranks) =
        ((0..bytes.num_rows()).collect::<Vec<_>>(), vec![0; bytes.num_rows()]);
    sort_by_key(&mut rows, |&row| bytes.row(row));
    for (rank, alike) in (0..).zip(rows.chunk_by(|&a, &b| bytes.row(a) == bytes.row(b))) {
        alike.iter().for_each(|&row| ranks[row] = rank);
    }
    Ok(ranks)
}

impl SortKeys {
    pub fn new(rows: usize) -> Self {
        Self { keys: vec![0; rows], bits: 0 }
    }

    /// Orders the rows that tie so far by one more column, whose parts are given in order.
    pub fn then_by(&mut self, parts: &[&ArrayRef], options: SortOptions) -> Outcome<()> {
        let column = datafusion::arrow::compute::concat(
            &parts.iter().map(|part| part.as_ref()).collect::<Vec<_>>(),
        )?;
        let mut ranks = ranks(&column)?;
        if let Some(nulls) = column.logical_nulls().filter(|nulls| nulls.null_count() > 0) {
            self.append(&nulls.iter().map(u64::from).collect::<Vec<_>>(), !options.nulls_first);
            let any = nulls.valid_indices().next().map_or(0, |row| ranks[row]);
            ranks
                .iter_mut()
                .zip(&nulls)
                .filter(|(_, is_valid)| !is_valid)
                .for_each(|(rank, _)| *rank = any);
        }
        self.append(&ranks, options.descending);
        Ok(())
    }

    fn append(&mut self, ranks: &[u64], descends: bool) {
        let (least, most) = ranks
            .iter()
            .fold((u64::MAX, 0), |(least, most), &rank| (least.min(rank), most.max(rank)));
        let width = u64::BITS - most.saturating_sub(least).leading_zeros();
        if self.bits + width > 96 {
            self.renumber();
        }
        self.bits += width;
        self.keys.par_iter_mut().with_min_len(RUN).zip(ranks).for_each(|(key, &rank)| {
            *key = *key << width | u128::from(if descends { most - rank } else { rank - least });
        });
    }

    /// The keys in their order, each followed by the number of its row.
    fn sorted(mut keys: Vec<u128>) -> Vec<u128> {
        keys.par_iter_mut()
            .with_min_len(RUN)
            .enumerate()
            .for_each(|(row, key)| *key = *key << 32 | row as u128);
        sort_by_key(&mut keys, |&key| key);
        keys
    }

    /// Puts each key's place among the distinct ones in its stead.
    fn renumber(&mut self) {
        let sorted = Self::sorted(self.keys.clone());
        for (place, alike) in (0..).zip(sorted.chunk_by(|a, b| a >> 32 == b >> 32)) {
            alike.iter().for_each(|&key| self.keys[key as u32 as usize] = place);
        }
        self.bits = 32;
    }

    /// For each row, a number that is the same just for the rows that tie with it so far.
    pub fn ties(&mut self) -> Vec<u32> {
        if self.bits > 32 {
            self.renumber();
        }
        self.keys.iter().map(|&key| key as u32).collect()
    }

    /// The numbers of the rows, in their order.
    pub fn into_order(self) -> Vec<u32> {
        Self::sorted(self.keys).iter().map(|&key| key as u32).collect()
    }
}
