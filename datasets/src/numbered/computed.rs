//! The rows of a view or a CTE as a table of their own, which can then have row ids.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::{TableType, ViewTable};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_plan::ExecutionPlan;

use super::snapshots;

/// A table with the rows of `plan`. They are computed once for each statement, on one thread, which fixes their order.
pub fn computed_once(plan: LogicalPlan) -> Arc<dyn TableProvider> {
    Arc::new(Computed(Arc::new(ViewTable::new(plan, None))))
}

#[derive(Debug)]
struct Computed(Arc<dyn TableProvider>);

#[async_trait]
impl TableProvider for Computed {
    fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _filters: &[Expr],
        _limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let all = (0..self.schema().fields().len()).collect();
        let batches = snapshots::read(&self.0, &all, session).await?;
        Ok(MemorySourceConfig::try_new_exec(&[batches], self.schema(), projection.cloned())?)
    }
}
