//! Spark's and Hive's times. Read as nanoseconds, the year 9999 wraps round to 1816, so a table that
//! has such a time is read in microseconds.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayData, TimestampMicrosecondArray};
use datafusion::arrow::datatypes::{DataType, Schema, TimeUnit};
use datafusion::catalog::Session;
use datafusion::error::Result;
use datafusion::parquet::basic::Type;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::TryStreamExt;

use super::Footer;

/// The columns that hold such times, at any depth.
pub(super) fn columns(footers: &[Footer], schema: &Schema) -> Vec<usize> {
    let leaves =
        footers.iter().flat_map(|footer| footer.metadata.file_metadata().schema_descr().columns());
    let times = leaves.filter(|leaf| leaf.physical_type() == Type::INT96);
    let mut found: Vec<_> = times
        .flat_map(|leaf| {
            let is_named = |at: &usize| {
                schema.field(*at).name().to_lowercase() == leaf.path().parts()[0].to_lowercase()
            };
            (0..schema.fields().len()).filter(is_named)
        })
        .collect();
    found.sort_unstable();
    found.dedup();
    found
}

/// Whether all that a scan in microseconds finds would fit.
pub(super) async fn fit_nanoseconds(
    scan: Arc<dyn ExecutionPlan>,
    session: &dyn Session,
) -> Result<bool> {
    let batches = execute_stream(scan, session.task_ctx())?;
    batches
        .try_all(async |batch| batch.columns().iter().all(|column| fits(&column.to_data())))
        .await
}

fn fits(column: &ArrayData) -> bool {
    match column.data_type() {
        DataType::Timestamp(TimeUnit::Microsecond, _) => {
            TimestampMicrosecondArray::from(column.clone())
                .iter()
                .flatten()
                .all(|time| time.unsigned_abs() < i64::MAX as u64 / 1000)
        }
        _ => column.child_data().iter().all(fits),
    }
}
