//! Unquoted names match whatever their letter case.
//!
//! DataFusion can only lower such names or leave them. So each is given one spelling throughout
//! the statement, that of the table or column it can mean, and DataFusion is told to leave it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use shapql_sql::Statement;

use super::catalog::Catalog;
use crate::error::Outcome;

/// The columns that a statement names and that are spelled otherwise in another of its tables,
/// each with the spelling that it goes by.
#[derive(Debug, Clone)]
pub(super) struct Spelling(HashMap<String, String>);

impl Spelling {
    pub fn apply(catalog: &Catalog, statement: &mut Statement) -> Self {
        let tables: Vec<String> =
            catalog.tables.iter().map(|(name, _)| name.table().to_owned()).collect();
        let columns = catalog
            .tables
            .iter()
            .map(|(_, table)| table.schema().fields().iter().map(|f| f.name().clone()).collect());
        let lists: Vec<Vec<String>> = std::iter::once(tables).chain(columns).collect();

        // Where one list has a name in two spellings, only the exact one can tell them apart.
        let mut exact = HashSet::new();
        for list in &lists {
            let mut seen = HashMap::new();
            let twice = list.iter().filter(|&name| {
                seen.insert(name.to_lowercase(), name).is_some_and(|other| other != name)
            });
            exact.extend(twice.map(|name| name.to_lowercase()));
        }
        let (named, mut chosen, mut rivals) = (statement.words(), HashMap::new(), HashMap::new());
        // A NATURAL JOIN names the columns that its tables share.
        let names_all = named.contains("natural");
        for name in lists.iter().flatten() {
            let lower = name.to_lowercase();
            if (names_all || named.contains(&lower)) && !exact.contains(&lower) {
                let first: &String = chosen.entry(lower).or_insert_with(|| name.clone());
                rivals.extend((first != name).then(|| (name.clone(), first.clone())));
            }
        }
        let mut all: Vec<_> = statement.names_mut().collect();
        for word in all.iter_mut().filter(|word| word.quote_style.is_some()) {
            word.value = rivals.get(&word.value).unwrap_or(&word.value).clone();
            if !exact.contains(&word.value.to_lowercase()) {
                chosen.entry(word.value.to_lowercase()).or_insert_with(|| word.value.clone());
            }
        }
        for word in all.iter_mut().filter(|word| word.quote_style.is_none()) {
            let lower = word.value.to_lowercase();
            if !(exact.contains(&lower) && lists.iter().flatten().any(|name| *name == word.value)) {
                word.value = chosen.get(&lower).cloned().unwrap_or(lower);
            }
        }
        Self(rivals)
    }

    /// A scan of `table` as written, with its row ids, and its columns as the statement spells them.
    pub fn numbered(&self, name: &str, table: &Arc<dyn TableProvider>) -> Outcome<LogicalPlan> {
        let source =
            provider_as_source(shapql_datasets::numbered(&shapql_datasets::as_written(table)));
        self.rename(LogicalPlanBuilder::scan(TableReference::bare(name), source, None)?.build()?)
    }

    /// A table with its columns as the statement spells them.
    pub fn rename(&self, table: LogicalPlan) -> Outcome<LogicalPlan> {
        if !table.schema().fields().iter().any(|field| self.0.contains_key(field.name())) {
            return Ok(table);
        }
        let columns =
            table.schema().iter().map(|(qualifier, field)| match self.0.get(field.name()) {
                Some(name) => {
                    Expr::from((qualifier, field)).alias_qualified(qualifier.cloned(), name)
                }
                None => Expr::from((qualifier, field)),
            });
        let columns: Vec<Expr> = columns.collect();
        Ok(LogicalPlanBuilder::from(table).project(columns)?.build()?)
    }
}
