//! A table's own rows, with their values from an explanation.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Float64Type, Int64Type};
use arrow_array::{ArrayRef, Float64Array, RecordBatch, UInt64Array};
use datafusion::arrow::compute::{take, take_record_batch};
use pyo3::FromPyObject;

type Fault = Box<dyn std::error::Error + Send + Sync>;

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Asked {
    name: String,
    measure: String,
    /// The number of the query's own columns.
    columns: usize,
    /// Whether a row that is not listed is known to have the value 0.
    is_whole: bool,
}

fn column<'a>(batch: &'a RecordBatch, name: &str) -> Result<&'a ArrayRef, Fault> {
    Ok(batch.column_by_name(name).ok_or(format!("the result has no column `{name}`"))?)
}

/// Each row of `table` once, or once for each answer that it has a value in. If some row has several, the
/// answers' columns are added too. `tuples` has every row as the explanation writes it, to tell whether the
/// table is still the same.
pub fn with_values(
    explanation: &RecordBatch,
    table: &RecordBatch,
    tuples: Option<&RecordBatch>,
    asked: &Asked,
) -> Result<RecordBatch, Fault> {
    let (names, ids) = (
        column(explanation, "table_name")?.as_string::<i32>(),
        column(explanation, "row_id")?.as_primitive::<Int64Type>(),
    );
    let matching =
        names.iter().zip(ids).enumerate().filter(|row| {
            row.1.0.is_some_and(|name| name.to_lowercase() == asked.name.to_lowercase())
        });
    let mut pairs: Vec<(u64, Option<u64>)> =
        matching.filter_map(|(at, (_, id))| Some((id? as u64 - 1, Some(at as u64)))).collect();
    if pairs.is_empty() {
        return Err(format!("no row of `{}` has a value in this result", asked.name).into());
    }
    let written = tuples
        .zip(explanation.column_by_name("tuple"))
        .map(|(now, then)| [now.column(0), then].map(|column| column.as_string::<i32>()));
    let is_same = |&(row, at): &(u64, Option<u64>)| {
        (row as usize) < table.num_rows()
            && written.is_none_or(|[now, then]| {
                now.value(row as usize) == then.value(at.unwrap_or(0) as usize)
            })
    };
    if tuples.is_some_and(|batch| batch.num_rows() < table.num_rows()) || !pairs.iter().all(is_same)
    {
        return Err(format!("`{}` has changed since it was explained", asked.name).into());
    }
    pairs.extend((0..table.num_rows() as u64).map(|row| (row, None)));
    pairs.sort_unstable_by_key(|&(row, at)| (row, at.is_none(), at));
    pairs.dedup_by(|next, kept| next.0 == kept.0 && next.1.is_none());

    let (rows, places): (Vec<_>, Vec<_>) = pairs.into_iter().unzip();
    let (table, places) =
        (take_record_batch(table, &UInt64Array::from(rows.clone()))?, UInt64Array::from(places));
    let mut all: Vec<(String, ArrayRef)> = table
        .schema()
        .fields()
        .iter()
        .map(|field| field.name().clone())
        .zip(table.columns().to_vec())
        .collect();
    let mut add = |mut name: String, prefix: &str, column: ArrayRef| {
        while all.iter().any(|other| other.0 == name) {
            name.insert_str(0, prefix);
        }
        all.push((name, column));
    };
    if !rows.is_sorted_by(|a, b| a < b) {
        for (field, column) in
            explanation.schema().fields().iter().zip(explanation.columns()).take(asked.columns)
        {
            add(field.name().clone(), "answer_", take(column, &places, None)?);
        }
    }
    let values = take(column(explanation, &asked.measure)?, &places, None)?;
    let values = values
        .as_primitive::<Float64Type>()
        .iter()
        .map(|value| value.or(asked.is_whole.then_some(0.0)));
    add(asked.measure.clone(), "_", Arc::new(Float64Array::from_iter(values)));
    Ok(RecordBatch::try_from_iter(all)?)
}
