//! A *feed* is a table in a plan whose rows are not known while the plan is made. The engine computes them later, and
//! [`fill`]s them in before the plan runs.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ExprSchemable, LogicalPlan, LogicalPlanBuilder, LogicalTableSource, TableScan, TableSource,
};

use super::build::columns;

/// A scan of the feed, whose columns have these types.
pub fn scan(types: impl IntoIterator<Item = DataType>) -> Result<LogicalPlan> {
    let field = |(at, data_type)| Field::new(format!("feed_{at}"), data_type, true);
    let schema = Schema::new(types.into_iter().enumerate().map(field).collect::<Vec<_>>());
    LogicalPlanBuilder::scan("feed", Arc::new(LogicalTableSource::new(schema.into())), None)?
        .build()
}

/// A scan of the feed that holds the rows of `plan`.
pub fn scan_of(plan: &LogicalPlan) -> Result<LogicalPlan> {
    scan(plan.schema().fields().iter().map(|field| field.data_type().clone()))
}

/// `plan` with these partitions as the rows of its feed.
pub fn fill(plan: &LogicalPlan, partitions: &[Vec<RecordBatch>]) -> Result<LogicalPlan> {
    let filled = plan.clone().transform_up_with_subqueries(|node| match node {
        LogicalPlan::TableScan(scan) if is_feed(&*scan.source) => {
            let schema = scan.source.schema();
            let conform = |batches: &Vec<_>| batches.iter().map(|b| conform(b, &schema)).collect();
            let partitions = partitions.iter().map(conform).collect::<Result<_>>()?;
            let source = provider_as_source(Arc::new(MemTable::try_new(schema, partitions)?));
            Ok(Transformed::yes(LogicalPlan::TableScan(TableScan { source, ..scan })))
        }
        node => Ok(Transformed::no(node)),
    });
    filled.data()
}

/// `plan` with the rows of another plan as its feed.
pub fn fill_from(plan: &LogicalPlan, rows: &LogicalPlan) -> Result<LogicalPlan> {
    let filled = plan.clone().transform_up_with_subqueries(|node| match node {
        LogicalPlan::TableScan(scan) if is_feed(&*scan.source) => {
            let named = columns(rows).into_iter().zip(scan.projected_schema.iter());
            let named = named.map(|(column, (table, field))| {
                Ok(column
                    .cast_to(field.data_type(), rows.schema())?
                    .alias_qualified(table.cloned(), field.name()))
            });
            let named = named.collect::<Result<Vec<_>>>()?;
            Ok(Transformed::yes(LogicalPlanBuilder::from(rows.clone()).project(named)?.build()?))
        }
        node => node.recompute_schema().map(Transformed::yes),
    });
    filled.data()
}

fn is_feed(source: &dyn TableSource) -> bool {
    source.is::<LogicalTableSource>()
}

fn conform(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let columns = batch.columns().iter().zip(schema.fields());
    let columns = columns.map(|(column, field)| cast(column, field.data_type()));
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    let columns = columns.collect::<Result<_, _>>()?;
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)?)
}
