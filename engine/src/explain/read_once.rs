//! A table that remembers what each scan of it gave, for a query that runs for many periods.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::Transformed;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::{MemTable, TableType, provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, TableProviderFilterPushDown, TableScan};
use datafusion::physical_plan::{ExecutionPlan, collect_partitioned};
use tokio::sync::Mutex;

use crate::error::Outcome;
use crate::players::{Endogenous, stored};
use crate::runtime::{Reservation, bytes_of};

/// The columns and the filters of a scan.
type Request = (Option<Vec<usize>>, Vec<Expr>);
/// A request with what it gave, by partition.
type Reading = (Request, SchemaRef, Vec<Vec<RecordBatch>>);

struct ReadOnce {
    table: Arc<dyn TableProvider>,
    known: Mutex<Vec<Reading>>,
    reservation: Reservation,
}

/// `plan`, in which each scan of a stored table that is not `endogenous` reads it only the first time.
pub(super) fn with_tables_kept(
    plan: LogicalPlan,
    endogenous: &[Endogenous],
    reservation: &Reservation,
) -> Outcome<LogicalPlan> {
    let kept = plan.transform_up_with_subqueries(|node| match node {
        LogicalPlan::TableScan(scan)
            if stored(&scan).is_some_and(|table| !table.is::<MemTable>())
                && Endogenous::identify(endogenous, &scan).is_none() =>
        {
            let table = ReadOnce {
                table: source_as_provider(&scan.source)?,
                known: Mutex::default(),
                reservation: reservation.clone(),
            };
            Ok(Transformed::yes(LogicalPlan::TableScan(TableScan {
                source: provider_as_source(Arc::new(table)),
                ..scan
            })))
        }
        node => Ok(Transformed::no(node)),
    });
    Ok(kept?.data)
}

impl std::fmt::Debug for ReadOnce {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.table.fmt(f)
    }
}

#[async_trait]
impl TableProvider for ReadOnce {
    fn schema(&self) -> SchemaRef {
        self.table.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        self.table.supports_filters_pushdown(filters)
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (request, mut known) =
            ((projection.cloned(), filters.to_vec()), self.known.lock().await);
        let at = known.iter().position(|(other, ..)| *other == request).unwrap_or(known.len());
        if at == known.len() {
            let plan = self.table.scan(session, projection, filters, None).await?;
            let (schema, rows) =
                (plan.schema(), collect_partitioned(plan, session.task_ctx()).await?);
            let bytes = rows.iter().flatten().map(|batch| bytes_of(batch.columns())).sum();
            self.reservation.grow(bytes).map_err(|failure| failure.0.wrapped())?;
            known.push((request, schema, rows));
        }
        let (_, schema, rows) = &known[at];
        Ok(MemorySourceConfig::try_new_exec(rows, Arc::clone(schema), None)?)
    }
}
