//! Why no row meets a condition, as a query whose players are the first one's filters.
//!
//! ```text
//! MISSING (name = 'Cy')  SELECT name FROM emp WHERE salary > 10
//!
//! SELECT COUNT(*) WHERE NOT EXISTS (
//!     SELECT name FROM emp WHERE (salary > 10 OR NOT EXISTS (FROM filters WHERE …)) AND name = 'Cy')
//! ```
//!
//! [`mark`] keeps the text of the `filters`. Further queries find a row that each has `stopped`, or the place
//! where the row is `lost` without any. This folder imports `corrections` and `routes`.

mod filters;
mod lost;
mod stopped;

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::catalog::TableProvider;
use datafusion::config::ConfigOptions;
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, ident, lit, not_exists};
use filters::Filters;
pub use filters::mark;
use shapql_plans::build::{product, select};

use crate::routes::as_run;
use crate::routes::division_by_zero::null_for_every_division_by_zero;
use crate::{PlayerRows, Result};

/// The queries for one `MISSING`.
#[derive(Debug)]
pub struct Missing {
    /// Its one number is 1 if no row meets the condition, and else 0.
    pub game: LogicalPlan,
    /// The table of the filters, which is all that is endogenous.
    pub table: Arc<dyn TableProvider>,
    /// Its players, by the filters' texts.
    pub players: PlayerRows,
    /// Queries to try in turn. Each has one row, whose columns are rows as JSON, or NULL: one that each of these filters stops.
    pub stopped: Vec<(LogicalPlan, Vec<String>)>,
    /// From the result down toward the tables, without any filter: a query that has a row if one there meets
    /// the condition, and the name of that place.
    pub places: Vec<(LogicalPlan, String)>,
}

impl Missing {
    /// `condition` is over the columns of `query`.
    pub fn new(query: &LogicalPlan, condition: &Expr, config: &ConfigOptions) -> Result<Self> {
        let filters = Filters::of(query)?;
        let names: ArrayRef = Arc::new(StringArray::from_iter_values(filters.names()));
        let batch = RecordBatch::try_from_iter([("filter", names)])
            .map_err(datafusion::error::DataFusionError::from)?;
        let table: Arc<dyn TableProvider> =
            Arc::new(MemTable::try_new(batch.schema(), vec![vec![batch]])?);
        let all =
            LogicalPlanBuilder::scan("filters", provider_as_source(Arc::clone(&table)), None)?;
        let rows = all
            .clone()
            .project([ident("filter"), lit(1i64).alias("row_id"), ident("filter").alias("player")])?
            .build()?;

        let switched = filters.rewritten(query, |input, mut kept, node_filters| {
            for (name, filter) in node_filters {
                kept.push(filter.or(not_exists(
                    all.clone().filter(ident("filter").eq(lit(name)))?.build()?.into(),
                )));
            }
            product([input], kept)
        })?;
        let is_missing = not_exists(product([switched], [condition.clone()])?.into());
        let counted = LogicalPlanBuilder::from(product([], [is_missing])?)
            .aggregate([] as [Expr; 0], [count(lit(1))])?;
        let game = counted
            .clone()
            .project([Expr::from(counted.schema().qualified_field(0)).alias("missing")])?
            .build()?;

        // A filter may have kept a divisor from being 0.
        let runnable =
            |plan| -> Result<_> { Ok(null_for_every_division_by_zero(as_run(plan, config)?)?) };
        let any = |(plan, place): (LogicalPlan, String)| -> Result<_> {
            Ok((
                LogicalPlanBuilder::from(runnable(select(plan, [lit(true)])?)?)
                    .limit(0, Some(1))?
                    .build()?,
                place,
            ))
        };
        let unfiltered = filters.rewritten(query, |input, kept, _| product([input], kept))?;
        // A row that only this filter stops tells the most.
        let stopped = filters.names().map(Some).chain([None]).filter_map(|alone| {
            stopped::rows(query, &filters, alone, condition)
                .and_then(|found| Ok((runnable(found.0)?, found.1)))
                .ok()
        });
        Ok(Self {
            game,
            table,
            players: PlayerRows { rows: rows.into(), grouped: true, dimensions: 1 },
            stopped: stopped.collect(),
            places: lost::places(&unfiltered, condition.clone())?
                .into_iter()
                .map(any)
                .collect::<Result<_>>()?,
        })
    }
}
