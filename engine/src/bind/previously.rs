//! `PREVIOUSLY`: finds the edits in the text of both queries.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::common::TableReference;
use datafusion::datasource::TableType;
use datafusion::execution::SessionState;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{
    self, Cte, ObjectName, Query, SetExpr, TableFactor, VisitorMut,
};
use shapql_edits::{Contents, Pipeline, Stored, Versions};
use shapql_planner::corrections;
use shapql_sql::{Explain, marked_explanation};

use super::catalog::Catalog;
use crate::ErrorKind;
use crate::error::{Outcome, fail};

/// The new query and the old, from the subquery that stands for an explanation with `PREVIOUSLY`.
pub(super) fn both_queries(marked: &Query) -> Option<[TableFactor; 2]> {
    let SetExpr::Select(select) = &*marked.body else { return None };
    let [new, old] = &select.from[..] else { return None };
    Some([new.relation.clone(), old.relation.clone()])
}

/// Finds the queries of each such explanation, by its number.
#[derive(Default)]
struct Finder {
    /// For each query around, its CTEs.
    ctes: Vec<Vec<Cte>>,
    found: HashMap<usize, Versions>,
}

impl VisitorMut for Finder {
    type Break = ();

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        self.ctes.push(query.with.iter().flat_map(|with| with.cte_tables.clone()).collect());
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.ctes.pop();
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<()> {
        if let TableFactor::Derived { subquery, alias: Some(alias), .. } = factor
            && let Some(number) = marked_explanation(&alias.name)
            && let Some(
                [
                    TableFactor::Derived { subquery: new, .. },
                    TableFactor::Derived { subquery: old, .. },
                ],
            ) = both_queries(subquery)
        {
            // The explanation may itself be in a CTE, and then sees only those before that.
            let is_earlier =
                |cte: &&Cte| cte.closing_paren_token.0.span.end <= alias.name.span.start;
            let around = self.ctes.iter().flatten().filter(is_earlier).cloned().collect();
            self.found.insert(number, Versions { queries: [*old, *new], around });
        }
        ControlFlow::Continue(())
    }
}

struct Names<'a> {
    catalog: &'a Catalog,
    /// The `CREATE VIEW` statements of the views beneath.
    views: &'a [Statement],
    state: &'a SessionState,
    explain: &'a Explain,
    has_dialect: bool,
}

impl Names<'_> {
    fn full_name(
        &self,
        name: &ObjectName,
    ) -> Option<&(TableReference, Arc<dyn datafusion::catalog::TableProvider>)> {
        let words: Vec<&str> =
            name.0.iter().filter_map(|part| Some(&*part.as_ident()?.value)).collect();
        let (last, schema) = (words.last()?, words.iter().nth_back(1));
        let alike = || {
            self.catalog.tables.iter().filter(|(known, _)| known.table().eq_ignore_ascii_case(last))
        };
        let in_schema = alike().find(|(known, _)| {
            schema.zip(known.schema()).is_some_and(|(a, b)| a.eq_ignore_ascii_case(b))
        });
        // A dialect takes any other schema away.
        in_schema.or_else(|| {
            self.catalog
                .get(&TableReference::bare(*last))
                .ok()
                .filter(|_| schema.is_none() || self.has_dialect)
        })
    }
}

impl shapql_edits::Catalog for Names<'_> {
    fn find(&self, name: &ObjectName) -> Option<Stored> {
        let (full_name, table) = self.full_name(name)?;
        let query = self.views.iter().find_map(|statement| {
            let Statement::Statement(statement) = statement else { return None };
            let ast::Statement::CreateView(view) = &**statement else { return None };
            let columns = || view.columns.iter().map(|column| column.name.clone()).collect();
            (self.full_name(&view.name)?.0 == *full_name)
                .then(|| Contents::Query(view.query.clone(), columns()))
        });
        Some(Stored {
            full_name: full_name.to_string(),
            columns: table.schema().fields().iter().map(|field| field.name().clone()).collect(),
            contents: if table.table_type() == TableType::Base {
                Contents::Rows
            } else {
                query.unwrap_or(Contents::Unknown)
            },
        })
    }

    fn is_scalar(&self, function: &str) -> bool {
        self.state.scalar_functions().contains_key(function)
    }

    fn is_taken_as_table(&self, name: &str) -> bool {
        let last_words = self
            .explain
            .players
            .listed()
            .iter()
            .filter_map(|table| table.name.0.last()?.as_ident());
        // A stored table of that name comes first.
        let stored = self.catalog.get(&TableReference::bare(name));
        last_words.into_iter().any(|word| word.value.eq_ignore_ascii_case(name))
            && !stored.is_ok_and(|(_, table)| table.table_type() == TableType::Base)
    }
}

/// For each explanation with `PREVIOUSLY`, by its number: its edits, first with renamed columns followed and then without.
pub(super) fn pipelines(
    parsed: &mut Statement,
    views: &[Statement],
    explanations: &[Explain],
    catalog: &Catalog,
    (state, has_dialect): (&SessionState, bool),
) -> Outcome<HashMap<usize, [Pipeline; 2]>> {
    let (mut finder, mut all) = (Finder::default(), HashMap::new());
    if explanations.iter().any(|explain| explain.previously) {
        let _ = corrections::visit(parsed, &mut finder);
    }
    for (number, versions) in
        finder.found.into_iter().filter(|(number, _)| explanations[*number].previously)
    {
        let names = Names { catalog, views, state, explain: &explanations[number], has_dialect };
        let merged = |follows_renaming| {
            versions.merged(&names, follows_renaming).or_else(|name| {
                let cause = format!("CHANGE takes the rows of `{name}` as they are, and it has edits too; name the tables that it reads");
                fail(ErrorKind::Query, cause)
            })
        };
        all.insert(number, [merged(true)?, merged(false)?]);
    }
    Ok(all)
}
