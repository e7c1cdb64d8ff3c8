//! Which rows of a table leave and arrive, and which two of them a key makes one update.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, Int64Array, RecordBatch};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::logical_expr::LogicalPlan;
use rayon::slice::ParallelSliceMut;
use shapql_planner::corrections::canonical;
use shapql_planner::fill;
use xxhash_rust::xxh3::xxh3_128;

use super::Source;
use crate::ErrorKind;
use crate::columns::{Cells, Dictionary};
use crate::error::{Outcome, fail};
use crate::runtime::Runtime;

/// Under `SINCE` this is taken from the id of a row that leaves, so that ties are broken in one way in every state.
pub(crate) const EARLIER: i64 = 1 << 40;

/// Pairs have the state after the change first.
#[derive(Debug, Clone)]
pub(crate) struct Change {
    pub sources: [Source; 2],
    pub states: States,
    /// The changed rows: their key if there is one, and their ids, negated for those that leave.
    pub changed: LogicalPlan,
    /// The names of the key's columns.
    pub key: Vec<String>,
    pub found: Arc<FoundChanges>,
}

#[derive(Debug, Clone)]
pub(crate) enum States {
    /// Each condition as it was written, with the rows that it picks.
    Between([(String, LogicalPlan); 2]),
    /// The shared columns of each version, and its row ids.
    Since([LogicalPlan; 2]),
    /// The rows are handed in as [`Change::found`], as those of two periods are.
    Given,
}

/// What only the data can tell.
#[derive(Debug, Clone, Default)]
pub(crate) struct FoundChanges {
    /// Where the rows are given, how many there are after and before.
    sizes: [usize; 2],
    /// Under `SINCE`, the number of rows of each version, and the feed with the ids of those that changed.
    pub counts: Option<[usize; 2]>,
    feed: Vec<RecordBatch>,
    /// The id that each updated row had and the one that it has, ascending.
    pub updates: Vec<(u32, u32)>,
}

/// A row's hash of 128 bits, and its id. Among 10⁹ rows, two that differ share one with a chance of 10⁻²⁰.
type Hashed = ([u64; 2], u32);

fn ids(batch: &RecordBatch) -> &[i64] {
    batch.column(batch.num_columns() - 1).as_primitive::<Int64Type>().values()
}

async fn hashed(runtime: &Runtime, rows: &LogicalPlan) -> Outcome<Vec<Hashed>> {
    let mut types: Vec<DataType> =
        rows.schema().fields().iter().map(|field| field.data_type().clone()).collect();
    types.pop();
    let converter = RowConverter::new(types.iter().cloned().map(SortField::new).collect())?;
    let hash = move |batch: RecordBatch| {
        let columns = batch
            .columns()
            .iter()
            .zip(&types)
            .map(|(column, to)| Ok(canonical(&cast(column, to)?)?));
        let bytes = converter.convert_columns(&columns.collect::<Outcome<Vec<_>>>()?)?;
        let hashes = bytes
            .iter()
            .map(|row| xxh3_128(row.data()))
            .map(|hash| [(hash >> 64) as u64, hash as u64]);
        Ok(hashes.zip(ids(&batch).iter().map(|&id| id as u32)).collect::<Vec<Hashed>>())
    };
    Ok(runtime.map(rows, hash).await?.into_iter().flatten().flatten().collect())
}

/// The ids of the rows that have no equal on the other side. Copies cancel from the lowest id up.
fn differing([mut after, mut before]: [Vec<Hashed>; 2]) -> Vec<i64> {
    rayon::join(|| after.par_sort_unstable(), || before.par_sort_unstable());
    let (mut changed, mut before) = (Vec::new(), before.into_iter().peekable());
    for (hash, id) in after {
        while let Some(gone) = before.next_if(|row| row.0 < hash) {
            changed.push(-i64::from(gone.1));
        }
        changed.extend(before.next_if(|row| row.0 == hash).is_none().then_some(i64::from(id)));
    }
    changed.extend(before.map(|gone| -i64::from(gone.1)));
    changed
}

impl Change {
    pub async fn find(&self, runtime: &Runtime) -> Outcome<Arc<FoundChanges>> {
        let mut found = FoundChanges::clone(&self.found);
        if let States::Since([after, before]) = &self.states {
            let both = <[_; 2]>::from(futures::try_join!(
                hashed(runtime, after),
                hashed(runtime, before)
            )?);
            found.counts = Some(both.each_ref().map(Vec::len));
            let changed = Int64Array::from(runtime.compute(|| Ok(differing(both))).await?);
            found.feed = vec![RecordBatch::try_from_iter([("change", Arc::new(changed) as _)])?];
        }
        if !self.key.is_empty() {
            found.updates = self.updates(&runtime.rows(&found.filled(&self.changed)?).await?)?;
        }
        Ok(found.into())
    }

    fn updates(&self, changed: &RecordBatch) -> Outcome<Vec<(u32, u32)>> {
        let keys = &changed.columns()[..self.key.len()];
        let (dictionary, codes) = Dictionary::new(keys)?;
        let mut rows: Vec<_> = ids(changed).iter().zip(codes).enumerate().collect();
        rows.sort_unstable_by_key(|row| row.1.0.abs());
        let mut pairs = vec![[0; 2]; dictionary.len()];
        for (row, (&id, code)) in rows {
            let (side, id) = (usize::from(id < 0), id.unsigned_abs() as u32);
            let first = std::mem::replace(&mut pairs[code as usize][side], id);
            if first != 0 {
                let shown = self
                    .key
                    .iter()
                    .zip(Cells::new(keys)?.row(row))
                    .map(|(name, cell)| format!("{name} = {cell}"));
                let cause = format!(
                    "the KEY {} occurs twice among the rows that {}: rows {first} and {id} of `{}`; add a column to the KEY, or use BY",
                    shown.collect::<Vec<_>>().join(", "),
                    ["arrive", "leave"][side],
                    self.sources[side].name
                );
                return fail(ErrorKind::Data, cause);
            }
        }
        let mut updates: Vec<_> = pairs
            .into_iter()
            .filter(|pair| !pair.contains(&0))
            .map(|[new, old]| (old, new))
            .collect();
        updates.sort_unstable();
        Ok(updates)
    }

    /// The number of rows after the change, and before.
    pub async fn sizes(&self, runtime: &Runtime) -> Outcome<[usize; 2]> {
        match &self.states {
            States::Since(_) => Ok(self.found.counts.unwrap_or_default()),
            States::Given => Ok(self.found.sizes),
            States::Between([(_, after), (_, before)]) => {
                Ok(futures::try_join!(runtime.count(after.clone()), runtime.count(before.clone()))?
                    .into())
            }
        }
    }

    /// Warns of a condition that picks no row, and tells whether any row changes. `seen` says if a row
    /// is known to arrive, and if one is known to leave.
    pub async fn check(&self, runtime: &Runtime, seen: [bool; 2]) -> Outcome<bool> {
        let States::Between(both) = &self.states else {
            return Ok(self.found.feed.iter().any(|batch| batch.num_rows() > 0));
        };
        for (((condition, rows), seen), state) in
            both.iter().zip(seen).zip(["after", "before"]).rev()
        {
            if !seen && !runtime.has_row(rows).await? {
                let name = &self.sources[0].name;
                runtime.warn(format!("{condition} picks no row of `{name}`, so that table is empty {state} the change"));
            }
        }
        Ok(seen.contains(&true) || runtime.has_row(&self.changed).await?)
    }
}

impl FoundChanges {
    /// For [`States::Given`].
    pub fn given(feed: Vec<RecordBatch>, sizes: [usize; 2]) -> Self {
        Self { feed, sizes, ..Self::default() }
    }

    /// A plan over the table's rows, fit to be run.
    pub fn filled(&self, rows: &LogicalPlan) -> Outcome<LogicalPlan> {
        Ok(fill(rows, std::slice::from_ref(&self.feed))?)
    }
}
