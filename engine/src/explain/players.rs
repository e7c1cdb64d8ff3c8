//! Players as the variables of lineages.
//!
//! Rows are numbered table after table in the order of the tables' names, and `BY` players after
//! them in the order of theirs. That is also the order in which ties are listed.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::catalog::TableProvider;
use datafusion::datasource::{TableType, source_as_provider};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableScan};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};
use shapql_lineage::Node;
use shapql_planner::PlayerRows;

use crate::ErrorKind;
use crate::error::{Outcome, fail};
use crate::runtime::Runtime;

/// The player of an exogenous row.
pub(crate) const NOBODY: u32 = u32::MAX;
const MAX_PLAYERS: usize = 1_000_000_000;

#[derive(Debug, Clone)]
pub(crate) struct Endogenous {
    pub name: String,
    pub table: Arc<dyn TableProvider>,
    pub players: PlayerRows,
}

/// The stored table that a scan reads. The rows of a table function or of a recursion have no ids.
pub(crate) fn stored(scan: &TableScan) -> Option<Arc<dyn TableProvider>> {
    let table = shapql_datasets::typed(&shapql_datasets::unnumbered(
        &source_as_provider(&scan.source).ok()?,
    ));
    (table.table_type() == TableType::Base && !scan.table_name.table().ends_with("()"))
        .then_some(table)
}

impl Endogenous {
    /// Which of `tables` a scan reads.
    pub fn identify(tables: &[Self], scan: &TableScan) -> Option<usize> {
        let table = stored(scan)?;
        tables.iter().position(|own| Arc::ptr_eq(&own.table, &table))
    }

    /// The table's players, each once.
    pub fn distinct_players(&self) -> Outcome<LogicalPlan> {
        let rows = LogicalPlan::clone(&self.players.rows);
        let player = Expr::from(rows.schema().qualified_field(rows.schema().fields().len() - 1));
        Ok(LogicalPlanBuilder::from(rows)
            .project([player.clone()])?
            .filter(player.is_not_null())?
            .distinct()?
            .build()?)
    }
}

pub(crate) enum Player<'a> {
    /// The index of a table, and a row id.
    Row(usize, u32),
    Group(&'a str),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Numbering {
    /// The name of each endogenous table, and whether `BY` groups its rows.
    tables: Vec<(String, bool)>,
    /// The variable of each table's first row, and then of the first group.
    firsts: Vec<u32>,
    groups: Vec<String>,
    by_name: FxHashMap<String, u32>,
}

/// The condition that a row's player is present.
#[inline]
pub(crate) fn present(player: u32) -> Node {
    if player == NOBODY { Node::TRUE } else { Node::variable(player) }
}

impl Numbering {
    pub async fn new(runtime: &Runtime, tables: &[Endogenous]) -> Outcome<Self> {
        let (mut firsts, mut groups, mut rows) = (vec![0], Vec::new(), 0);
        for table in tables {
            if table.players.grouped {
                let names = runtime.rows(&table.distinct_players()?).await?;
                groups
                    .extend(names.column(0).as_string::<i32>().iter().flatten().map(str::to_owned));
            } else {
                rows += match shapql_datasets::row_count(&table.table, &runtime.state).await? {
                    Some(count) => count,
                    None => runtime.count(LogicalPlan::clone(&table.players.rows)).await?,
                };
            }
            if rows + groups.len() > MAX_PLAYERS {
                return fail(
                    ErrorKind::Limit,
                    format!(
                        "the endogenous tables have more than {MAX_PLAYERS} rows; use BY or EXOGENOUS"
                    ),
                );
            }
            firsts.push(rows as u32);
        }
        groups.sort_unstable();
        groups.dedup();
        let by_name = groups.iter().cloned().zip(rows as u32..).collect();
        let tables =
            tables.iter().map(|table| (table.name.clone(), table.players.grouped)).collect();
        Ok(Self { tables, firsts, groups, by_name })
    }

    pub fn count(&self) -> u32 {
        self.firsts[self.tables.len()] + self.groups.len() as u32
    }

    pub fn table_name(&self, table: usize) -> &str {
        &self.tables[table].0
    }

    pub fn group_count(&self) -> usize {
        self.groups.len()
    }

    pub fn row_count(&self, table: usize) -> usize {
        (self.firsts[table + 1] - self.firsts[table]) as usize
    }

    /// The variables for a column of a table's players.
    pub fn variables(&self, table: usize, players: &ArrayRef) -> Outcome<Vec<u32>> {
        let variables: Option<Vec<u32>> = if self.tables[table].1 {
            let variable = |name: Option<&str>| {
                name.map_or(Some(NOBODY), |name| self.by_name.get(name).copied())
            };
            cast(players, &DataType::Utf8)?.as_string::<i32>().iter().map(variable).collect()
        } else {
            let (ids, first) = (cast(players, &DataType::Int64)?, self.firsts[table]);
            let ids = ids.as_primitive::<Int64Type>();
            let is_known = datafusion::arrow::compute::max(ids)
                .is_none_or(|id| id as usize <= self.row_count(table));
            is_known.then(|| {
                ids.iter().map(|id| id.map_or(NOBODY, |id| first + id as u32 - 1)).collect()
            })
        };
        variables.map_or_else(
            || {
                fail(
                    ErrorKind::Data,
                    format!("`{}` changed while it was read", self.table_name(table)),
                )
            },
            Ok,
        )
    }

    #[inline]
    pub fn player(&self, variable: u32) -> Player<'_> {
        let table = self.firsts.partition_point(|&first| first <= variable) - 1;
        let place = variable - self.firsts[table];
        if table < self.tables.len() {
            Player::Row(table, place + 1)
        } else {
            Player::Group(&self.groups[place as usize])
        }
    }

    /// A variable as a lineage writes it.
    pub fn name(&self, variable: u32) -> String {
        match self.player(variable) {
            Player::Row(table, row) => format!("{}:{row}", self.table_name(table)),
            Player::Group(name) => name.to_owned(),
        }
    }
}
