//! The tables that a statement may mean, and why a name means none.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::datasource::TableType;
use datafusion::execution::SessionState;
use shapql_sql::{Statement, suggestion};

use crate::error::{Failure, Outcome, fail};
use crate::open::Unopened;
use crate::{Error, ErrorKind};

/// The tables that a statement may mean, fetched ahead because binding cannot wait.
#[derive(Debug, Clone)]
pub(super) struct Catalog {
    /// Every table of the default schema.
    pub names: Unopened,
    /// The tables whose names occur in the statement, those of the default schema first.
    pub tables: Vec<(TableReference, Arc<dyn TableProvider>)>,
    pub spellings: crate::open::Spellings,
}

impl Catalog {
    pub async fn named_in(
        state: &SessionState,
        statement: &Statement,
        names: Unopened,
    ) -> Outcome<Self> {
        let (words, mut found) =
            (statement.words(), Self { names, tables: Vec::new(), spellings: Vec::new() });
        let defaults = &state.config_options().catalog;
        for catalog_name in state.catalog_list().catalog_names() {
            let Some(catalog) = state.catalog_list().catalog(&catalog_name) else { continue };
            for schema_name in catalog.schema_names() {
                let Some(schema) = catalog.schema(&schema_name) else { continue };
                let is_default = catalog_name == defaults.default_catalog
                    && schema_name == defaults.default_schema;
                for name in schema.table_names() {
                    found.names.extend(is_default.then(|| (name.clone(), None)));
                    if words.contains(&name.to_lowercase())
                        && let Some(table) = schema.table(&name).await?
                    {
                        let full = TableReference::full(&*catalog_name, &*schema_name, name);
                        found.tables.push((full, table));
                    }
                }
            }
        }
        let is_elsewhere = |name: &TableReference| name.schema() != Some(&defaults.default_schema);
        found.tables.sort_by_key(|(name, _)| (is_elsewhere(name), name.clone()));
        Ok(found)
    }

    pub fn get(&self, name: &TableReference) -> Outcome<&(TableReference, Arc<dyn TableProvider>)> {
        let loosely = name.table().to_lowercase();
        let exact = self.tables.iter().find(|(known, _)| known.resolved_eq(name));
        let loose = || {
            self.tables.iter().find(|(known, _)| {
                name.schema().is_none() && known.table().to_lowercase() == loosely
            })
        };
        Ok(exact.or_else(loose).ok_or_else(|| no_table(&name.to_string(), &self.names))?)
    }
}

/// Rewords DataFusion's error for an unknown table.
pub(super) fn with_near_table(Failure(error): Failure, names: &Unopened) -> Failure {
    let name =
        error.message().strip_prefix("table '").and_then(|rest| rest.strip_suffix("' not found"));
    let Some(name) = name.map(|name| name.strip_prefix("datafusion.public.").unwrap_or(name))
    else {
        return Failure(error);
    };
    let position = error.position().map_or((0, 0), |position| (position.line, position.column));
    Failure(no_table(name, names).at(position.into()))
}

/// Why there is no table `name`: its file is broken, or it is misspelled.
fn no_table(name: &str, known: &Unopened) -> Error {
    let broken = known
        .iter()
        .find(|table| table.0.to_lowercase() == name.to_lowercase())
        .and_then(|table| table.1.clone());
    let hint = || suggestion(name, known.iter().map(|table| &table.0));
    broken.unwrap_or_else(|| Error::new(ErrorKind::Query, format!("no table `{name}`{}", hint())))
}

pub(super) fn check_has_rows(name: &TableReference, table: &Arc<dyn TableProvider>) -> Outcome<()> {
    if table.table_type() == TableType::Base {
        return Ok(());
    }
    fail(
        ErrorKind::Query,
        format!(
            "`{}` is a view, and has no rows of its own unless ENDOGENOUS or CHANGE lists it and the query names it; \
             name the tables that it reads",
            name.table()
        ),
    )
}
