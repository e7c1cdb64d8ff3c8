//! An INSERT deals its rows out to the partitions of a table in memory, and so moves the later ones.
//!
//! ```sql
//! CREATE TABLE t AS SELECT 10 x UNION ALL SELECT 20;
//! INSERT INTO t VALUES (30);
//! EXPLAIN SELECT * FROM t
//! -- DataFusion: has partition_sizes=[2, 1]
//! -- Right: has partition_sizes=[1, 2]
//! ```

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::datasource::{MemTable, provider_as_source, source_as_provider};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{DmlStatement, LogicalPlan, WriteOp};
use shapql_plans::rewrite;

use crate::Result;

/// Has it write to a table that shares the last partition alone.
pub(super) fn append_at_the_end(plan: LogicalPlan, _: &SessionState) -> Result<LogicalPlan> {
    rewrite::nodes(plan, |node| {
        let LogicalPlan::Dml(insert @ DmlStatement { op: WriteOp::Insert(_), .. }) = node else {
            return None;
        };
        let target = source_as_provider(&insert.target).ok()?;
        let table = target.downcast_ref::<MemTable>().filter(|table| table.batches.len() > 1)?;
        let mut end = MemTable::try_new(table.schema(), vec![Vec::new()]).ok()?;
        (end.batches, end.sort_order) =
            (vec![Arc::clone(table.batches.last()?)], Arc::clone(&table.sort_order));
        Some(Ok(LogicalPlan::Dml(DmlStatement {
            target: provider_as_source(Arc::new(end)),
            ..insert.clone()
        })))
    })
}
