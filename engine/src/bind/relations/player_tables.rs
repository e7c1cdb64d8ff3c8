//! The tables that an explanation's options list: those under `SINCE`, and views and CTEs whose rows are players.

use std::sync::Arc;

use datafusion::common::TableReference;
use datafusion::datasource::{TableType, provider_as_source};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::sql::sqlparser::ast::{ObjectName, Spanned, TableFactor};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use shapql_planner::corrections::false_keys;
use shapql_sql::{Change, Explain, PlayerTable, Players};

use super::super::versions::{Versions, as_table};
use super::{Context, Relations};
use crate::error::Outcome;
use crate::players::Source;
use crate::runtime::locked;

/// What an explanation's options list, and is no stored table.
#[derive(Debug, Default)]
pub(super) struct PlayerViews {
    /// Those that the query has not named yet.
    pub waiting: Vec<PlayerTable>,
    pub computed: Vec<Source>,
}

impl Relations {
    /// A stored table or a view of the catalog.
    fn source(&self, name: &ObjectName, context: Context) -> Outcome<Source> {
        let found = self.catalog.get(&context.object_name_to_table_reference(name.clone())?);
        let (name, table) = found.map_err(|failure| failure.0.at(name.span().start))?;
        self.named().insert(name.table().to_lowercase());
        Ok(Source { name: name.table().into(), table: Arc::clone(table) })
    }

    fn versions_of(&self, new: Source, old: Source, context: Context) -> Outcome<Arc<Versions>> {
        let sources = [new, as_table(old, &self.written, context.context_provider().options())?];
        let alike =
            Arc::new(shapql_datasets::read_alike(sources.each_ref().map(|source| &source.table)));
        locked(&self.alike).push(Arc::clone(&alike));
        Ok(Versions::new(sources, &alike, &self.spelling, &self.written)?.into())
    }

    /// The stored tables under `SINCE`, and what is listed as players but must wait until the query names it.
    pub(super) fn versions_in(
        &self,
        explain: &Explain,
        context: Context,
    ) -> Outcome<(Vec<Arc<Versions>>, PlayerViews)> {
        let (mut all, mut views) = (Vec::new(), PlayerViews::default());
        let Players::Only(listed) = &explain.players else { return Ok((all, views)) };
        for entry in listed {
            match (
                self.source(&entry.name, context)
                    .ok()
                    .filter(|new| new.table.table_type() == TableType::Base),
                &entry.change,
            ) {
                (None, _) => views.waiting.push(entry.clone()),
                (Some(new), Some(Change::Since(old))) => {
                    all.push(self.versions_of(new, self.source(old, context)?, context)?)
                }
                _ => {}
            }
        }
        Ok((all, views))
    }

    fn computed(&self, name: &str, plan: LogicalPlan, context: Context) -> Outcome<Source> {
        let plan = self.written.with_empty_types(self.written.respell(plan)?)?;
        self.explained().push(plan.clone());
        let config = context.context_provider().options();
        let plan = shapql_planner::as_run(false_keys::as_written(plan)?, config)?;
        Ok(Source { name: name.into(), table: shapql_datasets::computed_once(plan) })
    }

    /// If the options list the view or CTE `name`: in place of its plan, a scan of its rows as a table.
    pub(super) fn as_players(
        &self,
        name: Option<TableReference>,
        plan: LogicalPlan,
        context: Context,
    ) -> Outcome<LogicalPlan> {
        let Some(name) = name else { return Ok(plan) };
        let is_it = |other: &str| other.to_lowercase() == name.table().to_lowercase();
        let is_listed = |entry: &PlayerTable| {
            entry
                .name
                .0
                .last()
                .and_then(|part| part.as_ident())
                .is_some_and(|word| is_it(&word.value))
        };
        let first_mention =
            locked(&self.views).waiting.extract_if(.., |entry| is_listed(entry)).next();
        if let Some(entry) = first_mention {
            let new = self.computed(name.table(), plan.clone(), context)?;
            if let Some(Change::Since(old)) = &entry.change {
                // The earlier version may be a CTE too.
                let old = self.source(old, context).or_else(|failure| {
                    let rows = self.pass(table_factor(old)?, context).map_err(|_| failure)?;
                    self.computed(&old.to_string(), rows, context)
                })?;
                let versions = self.versions_of(new.clone(), old, context)?;
                self.versions().push(versions);
            }
            locked(&self.views).computed.push(new);
        }
        match locked(&self.views).computed.iter().find(|computed| is_it(&computed.name)) {
            Some(computed) => Ok(LogicalPlanBuilder::scan(
                name,
                provider_as_source(Arc::clone(&computed.table)),
                None,
            )?
            .build()?),
            None => Ok(plan),
        }
    }
}

/// A name as it would stand in a FROM clause.
fn table_factor(name: &ObjectName) -> Outcome<TableFactor> {
    let parsed = Parser::new(&GenericDialect)
        .try_with_sql(&name.to_string())
        .and_then(|mut parser| parser.parse_table_factor());
    Ok(parsed.map_err(datafusion::error::DataFusionError::from)?)
}
