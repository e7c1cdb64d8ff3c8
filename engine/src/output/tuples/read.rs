//! The rows of a table that are wanted, with all of their columns.

use std::sync::Arc;

use datafusion::arrow::array::{
    AsArray, BooleanArray, RecordBatch, RecordBatchOptions, new_null_array,
};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::{Field, FieldRef, Int64Type, Schema};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::LogicalPlanBuilder;

use crate::ErrorKind;
use crate::backend::StatementBackend;
use crate::error::{Failure, Outcome};
use crate::players::Source;
use crate::runtime::Runtime;

/// What is done with a batch that has rows, given their ids.
type Each<T> = Arc<dyn Fn(&RecordBatch, &[u32]) -> Outcome<T> + Send + Sync>;

/// A column that cannot be read is NULL, since the query did not need it.
pub(super) async fn rows<T: Send + 'static>(
    runtime: &Runtime,
    source: &Source,
    wanted: BooleanBuffer,
    each: Each<T>,
) -> Outcome<Vec<T>> {
    let schema = source.table.schema();
    let all: Vec<usize> = (0..schema.fields().len()).collect();
    let failure = match scan(runtime, source, &wanted, all.clone(), Arc::clone(&each)).await {
        Err(failure)
            if !matches!(
                failure.0.kind(),
                ErrorKind::Limit | ErrorKind::Cancelled | ErrorKind::Cluster
            ) =>
        {
            failure
        }
        found => return found,
    };
    let (mut kept, mut faults) = (Vec::new(), Vec::new());
    for at in all {
        match scan(runtime, source, &wanted, vec![at], Arc::new(|_, _| Ok(()))).await {
            Ok(_) => kept.push(at),
            Err(Failure(error)) => {
                faults.push(format!("`{}` ({})", schema.field(at).name(), error.message()))
            }
        }
    }
    if kept.is_empty() || faults.is_empty() {
        return Err(failure);
    }
    let (name, faults) = (&source.name, faults.join(", "));
    runtime.warn(format!("the tuples of `{name}` have NULL for what cannot be read: {faults}"));
    scan(runtime, source, &wanted, kept, each).await
}

/// Reads the columns at `kept`. The others are NULL.
async fn scan<T: Send + 'static>(
    runtime: &Runtime,
    source: &Source,
    wanted: &BooleanBuffer,
    kept: Vec<usize>,
    each: Each<T>,
) -> Outcome<Vec<T>> {
    let (numbered, schema) =
        (shapql_datasets::numbered_rows(&source.table, wanted.clone()), source.table.schema());
    let columns = kept.iter().copied().chain([schema.fields().len()]).collect();
    let scan = LogicalPlanBuilder::scan("tuples", provider_as_source(numbered), Some(columns))?;
    let (scan, wanted) =
        (StatementBackend::of(runtime).narrow(scan, wanted)?.build()?, wanted.clone());
    let keep = move |batch: RecordBatch| {
        let all = batch.column(kept.len()).as_primitive::<Int64Type>().values();
        let is_wanted =
            |row: usize| all[row] as usize <= wanted.len() && wanted.value(all[row] as usize - 1);
        let rows = BooleanBuffer::collect_bool(all.len(), is_wanted);
        let ids: Vec<u32> = rows.set_indices().map(|row| all[row] as u32).collect();
        let batch = filter_record_batch(&batch, &BooleanArray::new(rows, None))?;
        let column = |(at, field): (usize, &FieldRef)| {
            let values = match kept.binary_search(&at) {
                Ok(place) => Arc::clone(batch.column(place)),
                Err(_) => new_null_array(field.data_type(), ids.len()),
            };
            (Field::new(field.name(), values.data_type().clone(), true), values)
        };
        let (fields, columns): (Vec<_>, _) = schema.fields().iter().enumerate().map(column).unzip();
        let options = RecordBatchOptions::new().with_row_count(Some(ids.len()));
        let batch =
            RecordBatch::try_new_with_options(Schema::new(fields).into(), columns, &options)?;
        (!ids.is_empty()).then(|| each(&batch, &ids)).transpose()
    };
    Ok(runtime.map(&scan, keep).await?.into_iter().flatten().flatten().collect())
}
