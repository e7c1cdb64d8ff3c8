//! For `BALANCED` and `BY SEGMENTS`: a query's value as a [`Metric`], with the rows that go into it.
//!
//! ```text
//! SELECT shop, ROUND(100.0 * SUM(cost) / SUM(amount), 1) FROM sales JOIN shops USING (shop) GROUP BY shop
//!
//! metric     100 × sum 0 / sum 1
//! rows       SELECT shop, the players of sales, cost, amount FROM sales JOIN shops USING (shop)
//! ```
//!
//! `formula` finds the metric, and the players' columns are carried up to its aggregate. This folder imports
//! `carried`, `question`, `rules` and `subqueries`.

mod formula;

use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableScan};
use shapql_plans::build::{columns, select};
use shapql_segments::Metric;

pub(crate) use self::formula::Aggregation;
use crate::Result;
use crate::carried::Carried;
use crate::rules::{EndogenousTables, RowsWithPlayers};
use crate::subqueries::runnable;

const PREFIX: &str = "__carried_";

/// What kind of number a query's value is, as far as its formula is known.
#[derive(Debug, Clone, Copy, Default)]
pub struct Shape {
    /// Whether the formula is known at all.
    pub is_known: bool,
    /// Whether twice the rows give the same value, as with a rate or a quantile.
    pub is_scale_free: bool,
    /// Whether `BALANCED` would change its values.
    pub can_be_balanced: bool,
    /// Whether it divides like by like, as counts by counts, and so reads well as a percentage.
    pub is_proportion: bool,
    /// Whether it is NULL or 0 without rows, which is what a missing group counts as.
    pub is_void_without_rows: bool,
}

impl Shape {
    pub(crate) fn of(aggregation: &Aggregation) -> Self {
        let (metric, additive) = (&aggregation.metric, aggregation.metric.additive());
        let has_ratio = additive.as_ref().is_some_and(|form| form.has_ratio());
        Self {
            is_known: true,
            is_scale_free: metric.is_scale_free(),
            can_be_balanced: !aggregation.is_approximate && (metric.is_scale_free() || has_ratio),
            is_proportion: aggregation.summed_kinds != [true; 2] && metric.is_plain_quotient(),
            is_void_without_rows: metric.is_void_without_rows(),
        }
    }
}

/// A scan's columns, and then its players.
fn with_players(
    scan: &TableScan,
    RowsWithPlayers { rows, players, .. }: RowsWithPlayers,
) -> Result<LogicalPlan> {
    let all = columns(&rows);
    let read = scan.projected_schema.iter().enumerate().map(|(at, (table, field))| {
        let at = scan.projection.as_ref().map_or(at, |kept| kept[at]);
        all[at].clone().alias_qualified(table.cloned(), field.name())
    });
    let players = players.iter().map(|&(_, at)| all[at].clone().alias(format!("{PREFIX}{at}")));
    Ok(LogicalPlanBuilder::from(rows).project(read.chain(players))?.build()?)
}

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
        let Aggregation { node, keys, metric, columns, resolution, is_approximate, .. } =
            aggregation;
        let players = Carried {
            prefix: PREFIX,
            reads_table: &|scan| (tables.identify)(scan).is_some(),
            widened: &|scan| {
                tables.with_players(scan).map(|rows| with_players(scan, rows)).transpose()
            },
        };
        let Some(input) = players.input_of(&node)? else { return Ok(None) };
        let (width, exprs): (_, Vec<Expr>) =
            (keys.len(), [keys, players.columns(&input), columns].concat());
        Ok(Some(Self {
            rows: runnable(&select(input, exprs)?)?,
            keys: width,
            metric,
            resolution,
            is_approximate,
        }))
    }
}
