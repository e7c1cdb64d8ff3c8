//! The rows before and after a change, under `FROM … TO`, `SINCE` and `OVER`.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::functions::expr_fn::nullif;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, cast, ident, lit};
use datafusion::sql::sqlparser::ast;

use super::super::periods;
use super::super::used::{CELLS, Used};
use super::super::versions::CHANGE;
use super::{Binder, BoundTable, reads};
use crate::error::Outcome;
use crate::players::{Change, Source, States};

impl Binder<'_> {
    pub(super) fn change(
        &self,
        rows: &LogicalPlan,
        sources: [Source; 2],
        states: States,
        key: &[Expr],
    ) -> Outcome<Change> {
        let named =
            key.iter().enumerate().map(|(at, column)| column.clone().alias(format!("__key_{at}")));
        let changed = LogicalPlanBuilder::from(rows.clone()).filter(ident(CHANGE).is_not_null())?;
        let name = |column: &Expr| {
            column.try_as_col().map_or_else(|| column.to_string(), |column| column.name.clone())
        };
        Ok(Change {
            sources,
            states,
            changed: self.runnable(changed.project(named.chain([ident(CHANGE)]))?)?,
            key: key.iter().map(name).collect(),
            found: Arc::default(),
        })
    }

    /// Has the rows of a table under `OVER` come from a feed, with the columns that the statement needs.
    pub(super) fn cut_into_periods(
        &mut self,
        query: &LogicalPlan,
        table: &mut BoundTable,
        key: &[Expr],
        text: String,
    ) -> Outcome<()> {
        let (used, schema) =
            (Used::of_table(query, &table.source.table)?, Arc::clone(table.rows.schema()));
        let searched = table.searched.iter().flatten().map(|item| &item.expr);
        let options: Vec<&Expr> =
            table.groups.iter().flatten().chain(key).chain(searched).collect();
        let is_needed = |at: usize| {
            let name = schema.field(at).name();
            let of_cells = name.strip_prefix(CELLS).and_then(|place| place.parse().ok());
            let name = of_cells.map_or(name, |place| schema.field(place).name()).to_lowercase();
            used.contains(&name) || options.iter().any(|option| reads(option, &name))
        };
        let fed = self
            .fed_columns
            .entry(table.source.name.clone())
            .or_insert_with(|| (0..schema.fields().len()).map(is_needed).collect());
        let (is_needed, config) = (|at: usize| fed[at], self.context.context_provider().options());
        let (periodic, rows) =
            periods::from_feed(&table.rows, table.columns.len() - 1, is_needed, text, config)?;
        (table.periodic, table.rows) = (Some(periodic), rows);
        Ok(())
    }

    /// Narrows `rows` to those of either state, and adds the column [`CHANGE`].
    pub(super) fn between(
        &mut self,
        source: &Source,
        both: &[ast::Expr; 2],
        rows: &mut LogicalPlan,
    ) -> Outcome<States> {
        let mut state = |word: &str, expr: &ast::Expr| -> Outcome<_> {
            let condition = self.condition(expr, rows, format!("{word} of `{}`", source.name))?;
            let picked = LogicalPlanBuilder::from(rows.clone()).filter(condition.clone())?;
            Ok((
                condition,
                (format!("{word} {expr}"), self.runnable(picked.project([lit(true)])?)?),
            ))
        };
        let ((from, before), (to, after)) = (state("FROM", &both[0])?, state("TO", &both[1])?);
        let mut columns: Vec<Expr> = rows.schema().iter().map(Expr::from).collect();
        let id = columns[source.table.schema().fields().len()].clone();
        let [is_after, is_before] =
            [&to, &from].map(|condition| cast(condition.clone().is_true(), DataType::Int64));
        columns.push(nullif((is_after - is_before) * id, lit(0i64)).alias(CHANGE));
        *rows = LogicalPlanBuilder::from(rows.clone())
            .filter(from.or(to))?
            .project(columns)?
            .build()?;
        Ok(States::Between([after, before]))
    }
}
