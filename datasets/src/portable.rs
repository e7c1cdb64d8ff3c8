//! Scans of this crate's tables in forms that can be sent to another process.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::{ScalarValue, internal_datafusion_err};
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig, FileSource, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::table_schema::TableSchema;
use datafusion::error::Result;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::physical_plan::ExecutionPlan;

pub use crate::formats::csv::CsvPiece;
use crate::formats::csv::CsvTable;
use crate::formats::parquet::{ParquetTable, pinned, place_in_file};
use crate::formats::{Selection, self_numbering};
use crate::unnumbered;

/// Whether a table, numbered or not, reads files that another process can read too.
pub fn is_files(table: &Arc<dyn TableProvider>) -> bool {
    let inner = unnumbered(table);
    inner.is::<ParquetTable>()
        || inner.downcast_ref::<CsvTable>().is_some_and(|csv| !csv.is_private)
}

/// Whether it is any other of this crate's tables. This process must read those, and send their rows.
pub fn is_read_here(table: &Arc<dyn TableProvider>) -> bool {
    self_numbering(&unnumbered(table)).is_some() && !is_files(table)
}

/// Whether those are CSV files.
pub fn is_csv(table: &Arc<dyn TableProvider>) -> bool {
    unnumbered(table).is::<CsvTable>()
}

/// A scan of CSV files in about `count` pieces.
pub fn pieces(
    table: &Arc<dyn TableProvider>,
    projection: Option<&Vec<usize>>,
    count: usize,
) -> Result<Vec<CsvPiece>> {
    let inner = unnumbered(table);
    let csv = inner
        .downcast_ref::<CsvTable>()
        .ok_or_else(|| internal_datafusion_err!("not a CSV table"))?;
    csv.pieces(&Selection::new(&table.schema(), csv.schema().fields().len(), projection)?, count)
}

fn parquet_scan(plan: &Arc<dyn ExecutionPlan>) -> Option<(&FileScanConfig, &ParquetSource)> {
    plan.downcast_ref::<DataSourceExec>()?.downcast_to_file_source()
}

/// DataFusion can serialise neither our reader nor the column of the rows' places in their file. If
/// `plan` is a scan of Parquet, this has a constant for that column, and is only good for [`received`].
pub fn to_send(plan: &Arc<dyn ExecutionPlan>) -> Result<Option<Arc<dyn ExecutionPlan>>> {
    let Some((config, source)) = parquet_scan(plan) else { return Ok(None) };
    if source.table_schema().virtual_columns().is_empty() {
        return Ok(Some(Arc::clone(plan)));
    }
    let mut constants = config.table_partition_cols().to_vec();
    constants.push(place_in_file().with_metadata(Default::default()).into());
    let layout =
        TableSchema::builder(Arc::clone(config.file_schema())).with_table_partition_cols(constants);
    rebuild(config, source, layout.build(), |values| values.push(0i64.into())).map(Some)
}

/// The scan that [`to_send`] was given, over the files that `plan` has now.
pub fn received(
    plan: &Arc<dyn ExecutionPlan>,
    runtime: &RuntimeEnv,
) -> Result<Arc<dyn ExecutionPlan>> {
    let (config, source) =
        parquet_scan(plan).ok_or_else(|| internal_datafusion_err!("not a Parquet scan"))?;
    let readers = pinned::readers(runtime, &config.object_store_url)?;
    let source = source.clone().with_parquet_file_reader_factory(readers);
    let mut constants = config.table_partition_cols().to_vec();
    if constants.pop_if(|last| last.name() == place_in_file().name()).is_none() {
        return rebuild(config, &source, source.table_schema().clone(), |_| ());
    }
    let layout =
        TableSchema::builder(Arc::clone(config.file_schema())).with_table_partition_cols(constants);
    let layout = layout.with_virtual_columns(vec![place_in_file()]).build();
    rebuild(config, &source, layout, |values| drop(values.pop()))
}

fn rebuild(
    config: &FileScanConfig,
    source: &ParquetSource,
    layout: TableSchema,
    change: fn(&mut Vec<ScalarValue>),
) -> Result<Arc<dyn ExecutionPlan>> {
    let mut new = ParquetSource::new(layout)
        .with_table_parquet_options(source.table_parquet_options().clone());
    if let Some(predicate) = source.filter() {
        new = new.with_predicate(predicate);
    }
    if let Some(factory) = source.parquet_file_reader_factory() {
        new = new.with_parquet_file_reader_factory(Arc::clone(factory));
    }
    let projected = source.projection().map(|projection| new.try_pushdown_projection(projection));
    let mut config = config.clone();
    config.file_source = projected
        .transpose()?
        .flatten()
        .ok_or_else(|| internal_datafusion_err!("no projection"))?;
    for group in &mut config.file_groups {
        let mut files = group.files().to_vec();
        files.iter_mut().for_each(|file| change(&mut file.partition_values));
        *group = FileGroup::new(files);
    }
    Ok(DataSourceExec::from_data_source(config))
}
