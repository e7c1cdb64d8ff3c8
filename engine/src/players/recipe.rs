//! A table's rows with any expressions beside them, for the players that only the data can settle.

use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::config::ConfigOptions;
use datafusion::functions_aggregate::expr_fn::{count, max, min};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, cast, ident, lit};
use shapql_planner::{JoinedTable, PlayerRows, player_rows};

use super::changes::{EARLIER, FoundChanges};
use crate::ErrorKind;
use crate::columns::Cells;
use crate::error::{Outcome, fail};
use crate::runtime::Runtime;

/// What the rows of an endogenous table are put together from.
#[derive(Debug, Clone)]
pub(crate) struct Recipe {
    /// The table's name.
    pub name: String,
    /// Its rows, with the columns as the statement has them. In a change they are those of either state.
    pub rows: LogicalPlan,
    /// Its columns as the query scans them, and last the row id.
    pub columns: Vec<Expr>,
    /// The other tables whose columns an expression may name.
    pub joined: Vec<JoinedTable>,
    /// The player of each row, were each row its own.
    pub row_player: Expr,
    /// Its player in each dimension, as the statement asks.
    pub players: Vec<Expr>,
    /// Under `BALANCED` the name of its group in each dimension, or else the items of `BY SEGMENTS`.
    pub items: Vec<Item>,
    /// Under `SINCE`, the rows that changed, once they are found.
    pub found: Option<Arc<FoundChanges>>,
}

/// An expression by which rows are grouped.
#[derive(Debug, Clone)]
pub(crate) struct Item {
    /// As SQL.
    pub text: String,
    pub expr: Expr,
    pub data_type: DataType,
    /// Whether the statement names it. Else it is one of the columns that `*` may stand for.
    pub is_listed: bool,
}

impl Recipe {
    fn with_joins(&self, exprs: &[Expr]) -> Outcome<LogicalPlanBuilder> {
        Ok(JoinedTable::join(&self.joined, self.rows.clone(), exprs)?.into())
    }

    fn runnable(&self, plan: LogicalPlanBuilder, config: &ConfigOptions) -> Outcome<LogicalPlan> {
        let plan = player_rows(plan.build()?, config)?;
        self.found.as_ref().map_or(Ok(plan.clone()), |found| found.filled(&plan))
    }

    /// A plan with some expressions for each row.
    pub fn select(&self, exprs: &[Expr], config: &ConfigOptions) -> Outcome<LogicalPlan> {
        let named = exprs
            .iter()
            .enumerate()
            .map(|(at, expr)| expr.clone().unalias().alias(format!("__item_{at}")));
        self.runnable(self.with_joins(exprs)?.project(named)?, config)
    }

    /// The rows for the planner, with these players. They are names if `grouped`.
    pub fn with_players(
        &self,
        players: &[Expr],
        grouped: bool,
        config: &ConfigOptions,
    ) -> Outcome<PlayerRows> {
        let named = players
            .iter()
            .enumerate()
            .map(|(at, player)| player.clone().alias(format!("__player_{at}")));
        let rows = self.with_joins(players)?.project(self.columns.iter().cloned().chain(named))?;
        Ok(PlayerRows {
            rows: self.runnable(rows, config)?.into(),
            grouped,
            dimensions: players.len(),
        })
    }

    /// Finds which of the tables that `exprs` need have a key twice.
    pub async fn check_keys(&mut self, runtime: &Runtime, exprs: &[Expr]) -> Outcome<()> {
        for (at, _) in JoinedTable::needed(&self.joined, exprs) {
            let repeated =
                player_rows(self.joined[at].repeated_keys()?, runtime.state.config_options())?;
            self.joined[at].has_repeats = runtime.has_row(&repeated).await?;
        }
        Ok(())
    }

    /// Whether `exprs` need a table that has a key twice.
    pub fn may_repeat(&self, exprs: &[Expr]) -> bool {
        JoinedTable::needed(&self.joined, exprs).iter().any(|&(at, _)| self.joined[at].has_repeats)
    }

    /// Fails if a row leads to more than one value of the columns that `exprs` name.
    pub async fn check_one_value(&self, runtime: &Runtime, exprs: &[Expr]) -> Outcome<()> {
        if !self.may_repeat(exprs) {
            return Ok(());
        }
        let needed = JoinedTable::needed(&self.joined, exprs);
        let mut columns: Vec<_> = needed.into_iter().flat_map(|(_, columns)| columns).collect();
        // A column that is named is more telling than a key on the way to it.
        columns.sort_by_key(|column| !exprs.iter().any(|expr| expr.column_refs().contains(column)));
        let ends = columns.iter().enumerate().flat_map(|(at, column)| {
            let text = cast(Expr::Column(column.clone()), DataType::Utf8);
            [
                min(text.clone()).alias(format!("__least_{at}")),
                max(text).alias(format!("__greatest_{at}")),
            ]
        });
        let id = self.columns[self.columns.len() - 1].clone().unalias().alias("__id");
        let repeated = self
            .with_joins(exprs)?
            .aggregate([id], [count(lit(1i64)).alias("__copies")].into_iter().chain(ends))?
            .filter(ident("__copies").gt(lit(1i64)))?
            .sort([ident("__id").sort(true, false)])?
            .limit(0, Some(1))?;
        let first = runtime.rows(&self.runnable(repeated, runtime.state.config_options())?).await?;
        if first.num_rows() == 0 {
            return Ok(());
        }
        let (id, cells) = (
            first.column(0).as_primitive::<Int64Type>().value(0),
            Cells::new(&first.columns()[2..])?.row(0),
        );
        // Where no two values differ, one of them is NULL.
        let at = cells.chunks(2).position(|ends| ends[0] != ends[1]);
        let (column, values) = (
            &columns[at.unwrap_or(0)].name,
            at.map_or([&cells[0], "NULL"], |at| [&cells[2 * at], &cells[2 * at + 1]]),
        );
        let cause = format!(
            "row {} of `{}` is joined to more than one `{column}`, such as {} and {}, so BY cannot give it one group; \
             make the rows of the other table the players, or those of a CTE with the join",
            id.rem_euclid(EARLIER),
            self.name,
            values[0],
            values[1]
        );
        fail(ErrorKind::Data, cause)
    }
}
