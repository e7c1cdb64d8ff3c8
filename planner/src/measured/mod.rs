//! For `BALANCED` and `BY SEGMENTS`: a query's value as a [`Metric`], with the rows that go into it.
//!
//! ```text
//! SELECT shop, ROUND(100.0 * SUM(cost) / SUM(amount), 1) FROM sales JOIN shops USING (shop) GROUP BY shop
//!
//! metric     100 × sum 0 / sum 1
//! rows       SELECT shop, the players of sales, cost, amount FROM sales JOIN shops USING (shop)
//! ```
//!
//! `formula` finds the metric, and `carried` takes the players' columns up to its aggregate. This folder imports
//! `question`, `rules` and `subqueries`.

mod carried;
mod formula;

use datafusion::logical_expr::{Expr, LogicalPlan};
use shapql_plans::build::select;
use shapql_segments::Metric;

pub(crate) use self::formula::Aggregation;
use crate::Result;
use crate::rules::EndogenousTables;
use crate::subqueries::runnable;

/// A metric with its rows.
#[derive(Debug)]
pub struct Measured {
    /// The rows of both states: the key of their answer, the players of their table, and the metric's columns.
    pub rows: LogicalPlan,
    /// The number of the key's columns.
    pub keys: usize,
    /// What is computed from them.
    pub metric: Metric,
    /// How far the query's own result may lie from the metric, since it rounds or cuts.
    pub resolution: f64,
    /// Whether the query drops a remainder or a fraction on the way, so that the metric only moves with its value.
    pub is_approximate: bool,
}

impl Measured {
    /// None unless the aggregate reads the players' table once, and in a way that keeps its rows apart.
    pub(crate) fn new(aggregation: Aggregation, tables: EndogenousTables) -> Result<Option<Self>> {
        let Aggregation { node, keys, metric, columns, resolution, is_approximate } = aggregation;
        let Some((input, players)) = carried::input_of(&node, tables)? else { return Ok(None) };
        let (width, exprs): (_, Vec<Expr>) = (keys.len(), [keys, players, columns].concat());
        Ok(Some(Self {
            rows: runnable(&select(input, exprs)?)?,
            keys: width,
            metric,
            resolution,
            is_approximate,
        }))
    }
}
