//! One reading, for a whole statement, of each table whose order cannot be relied on.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::MemTable;
use datafusion::datasource::listing::ListingTable;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::physical_plan::collect_partitioned;
use tokio::sync::{Mutex, OnceCell};

type Snapshot = Arc<OnceCell<Vec<RecordBatch>>>;

/// An extension of a statement's `SessionConfig`, through which its scans share their readings.
#[derive(Debug, Default)]
pub struct Snapshots(Mutex<Vec<(Arc<dyn TableProvider>, Snapshot)>>);

/// Some columns of a table, with the rows in an order that holds for the statement.
pub(crate) async fn read(
    table: &Arc<dyn TableProvider>,
    columns: &Vec<usize>,
    session: &dyn Session,
) -> Result<Vec<RecordBatch>> {
    let is_stable = table.is::<MemTable>() || table.is::<ListingTable>();
    let Some(snapshots) = session.config().get_extension::<Snapshots>().filter(|_| !is_stable)
    else {
        return scan(table, Some(columns), session).await;
    };
    let snapshot = {
        let mut all = snapshots.0.lock().await;
        let at = all.iter().position(|known| Arc::ptr_eq(&known.0, table)).unwrap_or_else(|| {
            all.push((Arc::clone(table), Snapshot::default()));
            all.len() - 1
        });
        Arc::clone(&all[at].1)
    };
    let batches = snapshot.get_or_try_init(|| scan(table, None, session)).await?;
    batches.iter().map(|batch| Ok(batch.project(columns)?)).collect()
}

/// The rows of a table's partitions, one after another.
async fn scan(
    table: &Arc<dyn TableProvider>,
    columns: Option<&Vec<usize>>,
    session: &dyn Session,
) -> Result<Vec<RecordBatch>> {
    // With several partitions, DataFusion splits files and lets idle threads take the pieces.
    let mut serial = session.as_any().downcast_ref::<SessionState>().cloned();
    if let Some(state) = &mut serial {
        state.config_mut().options_mut().execution.target_partitions = 1;
    }
    let session = serial.as_ref().map_or(session, |state| state);
    let plan = table.scan(session, columns, &[], None).await?;
    Ok(collect_partitioned(plan, session.task_ctx()).await?.concat())
}
