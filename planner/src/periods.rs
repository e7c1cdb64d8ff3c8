//! For `OVER`: one query for all periods, in which the period is one more key of the answers.
//!
//! ```text
//! SELECT shop, AVG(amount) FROM sales GROUP BY shop   →   SELECT shop, AVG(amount), period FROM sales GROUP BY shop, period
//! ```
//!
//! The engine gives it each row twice: arriving in its own period, and leaving in the one that is compared with that.

use std::sync::Arc;

use datafusion::logical_expr::{
    Aggregate, LogicalPlan, LogicalPlanBuilder, TableScan, TableSource,
};
use shapql_plans::inspect::has_grouping_sets;

use crate::Result;
use crate::carried::Carried;

/// The name of the column with the period. Warnings show it.
pub const PERIOD: &str = "(period)";

/// A query whose last column is the period.
#[derive(Debug, Clone)]
pub struct ByPeriod {
    /// The query.
    pub query: LogicalPlan,
    /// Whether it had no `GROUP BY`, and so had an answer even for a period without rows.
    pub was_total: bool,
}

impl ByPeriod {
    /// None unless the query is one aggregate that reads the table once, row by row. `stand_in` has the table's
    /// columns, and then [`PERIOD`].
    pub fn new(
        query: &LogicalPlan,
        reads_table: &dyn Fn(&TableScan) -> bool,
        stand_in: Arc<dyn TableSource>,
    ) -> Result<Option<Self>> {
        let widened = |scan: &TableScan| {
            Ok(Some(
                LogicalPlanBuilder::scan(scan.table_name.clone(), Arc::clone(&stand_in), None)?
                    .build()?,
            ))
        };
        let period = Carried { prefix: PERIOD, reads_table, widened: &widened };
        if period.count_scans(query) == 1 { Self::of(query, &period) } else { Ok(None) }
    }

    fn of(plan: &LogicalPlan, period: &Carried) -> Result<Option<Self>> {
        use LogicalPlan::{Filter, Projection, Sort, SubqueryAlias};
        match plan {
            LogicalPlan::Aggregate(node) if !has_grouping_sets(node) => {
                let Some(input) = period.input_of(node)? else { return Ok(None) };
                let groups = [node.group_expr.clone(), period.columns(&input)].concat();
                let grouped = Aggregate::try_new(input.into(), groups, node.aggr_expr.clone())?;
                Ok(Some(Self {
                    query: LogicalPlan::Aggregate(grouped),
                    was_total: node.group_expr.is_empty(),
                }))
            }
            Projection(_) | Filter(_) | SubqueryAlias(_) | Sort(_) => {
                let Some(below) = Self::of(plan.inputs()[0], period)? else { return Ok(None) };
                Ok(Some(Self { query: period.passed_on(plan, 0, below.query)?, ..below }))
            }
            _ => Ok(None),
        }
    }
}
