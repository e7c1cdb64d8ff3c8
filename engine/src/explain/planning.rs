//! Hands the planner a query with its endogenous tables.

use std::sync::Arc;

use datafusion::config::ConfigOptions;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::LogicalPlan;
use shapql_planner::{EndogenousTables, Plan, RowsWithPlayers, RuledOut};
use shapql_sql::Explain;

use crate::error::Outcome;
use crate::players::{Endogenous, stored};

pub(super) fn with_tables<T>(
    tables: &[Endogenous],
    sums: Option<&RowsWithPlayers>,
    plan: impl FnOnce(EndogenousTables) -> T,
) -> T {
    let numbered =
        |table| provider_as_source(shapql_datasets::numbered(&shapql_datasets::as_written(&table)));
    plan(EndogenousTables {
        tables: &tables.iter().map(|table| table.players.clone()).collect::<Vec<_>>(),
        identify: &|scan| Endogenous::identify(tables, scan),
        numbered: &|scan| stored(scan).map(numbered),
        sums,
    })
}

pub(super) fn planned(
    query: &LogicalPlan,
    explain: &Explain,
    (tables, sums): (&[Endogenous], Option<&RowsWithPlayers>),
    config: &ConfigOptions,
    ruled_out: &RuledOut,
) -> Outcome<Arc<Plan>> {
    let plan = |tables: EndogenousTables| {
        shapql_planner::plan(query.clone(), explain, tables, config, ruled_out)
    };
    Ok(Arc::new(with_tables(tables, sums, plan)?))
}
