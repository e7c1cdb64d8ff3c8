//! Columns as tables in memory.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};

use crate::error::Outcome;

pub(crate) fn table(schema: SchemaRef, batches: Vec<RecordBatch>) -> Outcome<LogicalPlan> {
    let source = provider_as_source(Arc::new(MemTable::try_new(schema, vec![batches])?));
    Ok(LogicalPlanBuilder::scan("rows", source, None)?.build()?)
}

pub(crate) fn table_of(columns: impl IntoIterator<Item = ArrayRef>) -> Outcome<LogicalPlan> {
    let batch = RecordBatch::try_from_iter(
        columns.into_iter().enumerate().map(|(at, column)| (format!("c{at}"), column)),
    )?;
    table(batch.schema(), vec![batch])
}

pub(crate) fn numbers(numbers: impl Iterator<Item = u32>) -> ArrayRef {
    Arc::new(UInt32Array::from_iter_values(numbers))
}

/// The same rows on their own. A view of text would keep the whole page that it was read from.
pub(crate) fn compact(batch: &RecordBatch) -> Outcome<RecordBatch> {
    let compact = |column: &ArrayRef| -> ArrayRef {
        match (column.as_string_view_opt(), column.as_binary_view_opt()) {
            (Some(views), _) => Arc::new(views.gc()),
            (_, Some(views)) => Arc::new(views.gc()),
            _ => Arc::clone(column),
        }
    };
    Ok(RecordBatch::try_new(batch.schema(), batch.columns().iter().map(compact).collect())?)
}
