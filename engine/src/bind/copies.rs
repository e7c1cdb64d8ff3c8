//! A copy of a CSV file has the values of a column such as `$3.00`, and remembers how each was written.
//!
//! ```text
//! CREATE TABLE c AS SELECT * FROM t;   SELECT SUM(price), MAX(replace(price, '$', '')) FROM c
//! ```

use std::sync::Arc;

use datafusion::common::TableReference;
use datafusion::datasource::provider_as_source;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{DdlStatement, LogicalPlan, LogicalPlanBuilder, ident};
use shapql_datasets::{as_written, respelled};
use shapql_planner::scans;

use super::used::Used;
use super::written::Written;
use crate::error::Outcome;
use crate::open::{Respelled, way_back};
use crate::players::stored;
use crate::runtime::rows;

/// A table that a statement creates.
pub(crate) struct Copy {
    name: TableReference,
    replaces: bool,
    /// Its columns that have two forms, each with the plan of its cells if those must be read.
    columns: Vec<(Respelled, Option<LogicalPlan>)>,
}

impl Copy {
    /// Columns are followed by their names.
    pub(super) fn of(plan: &LogicalPlan, written: &Written) -> Outcome<Option<Self>> {
        let LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(create)) = plan else {
            return Ok(None);
        };
        let mut sources = Vec::new();
        for table in scans(&create.input).iter().filter_map(stored) {
            sources
                .extend(written.spellings_of(&table).iter().map(|column| (column.clone(), None)));
            for (name, reading) in
                respelled(&table).into_iter().filter(|(_, reading)| !reading.is_empty)
            {
                let cells = LogicalPlanBuilder::scan(
                    "cells",
                    provider_as_source(as_written(&table)),
                    None,
                )?;
                let cells =
                    cells.project([ident(&name)])?.distinct()?.sort_by([ident(&name)])?.build()?;
                sources.push((
                    Respelled { name: name.to_lowercase(), reading, cells: None },
                    Some(cells),
                ));
            }
        }
        if sources.is_empty() {
            return Ok(None);
        }

        let (renamed, mut columns) = (Used::within(&create.input)?.renamed, Vec::new());
        for field in create.input.schema().fields() {
            let name = field.name().to_lowercase();
            let is_source = |column: &Respelled| {
                column.name == name || renamed.contains(&(column.name.clone(), name.clone()))
            };
            let Some((column, cells)) = sources.iter().find(|(column, _)| is_source(column)) else {
                continue;
            };
            if *field.data_type() == column.reading.data_type() {
                columns.push((Respelled { name, ..column.clone() }, cells.clone()));
            } else if field.data_type().is_string() && column.reading.prefers_text {
                columns.push((Respelled { name, cells: None, reading: column.reading }, None));
            }
        }
        Ok(Some(Self { name: create.name.clone(), replaces: !create.if_not_exists, columns }))
    }

    /// The table's name and those columns, unless the statement will leave a table as it is.
    pub async fn read(
        self,
        state: &SessionState,
    ) -> Outcome<Option<(TableReference, Vec<Respelled>)>> {
        if !self.replaces && state.schema_for_ref(self.name.clone())?.table_exist(self.name.table())
        {
            return Ok(None);
        }
        let mut columns = Vec::new();
        for (mut column, cells) in self.columns {
            if let Some(cells) = cells {
                column.cells = Some(way_back(
                    &Arc::clone(rows(state, &cells).await?.column(0)),
                    column.reading,
                )?);
            }
            columns.push(column);
        }
        Ok(Some((self.name, columns)))
    }
}
