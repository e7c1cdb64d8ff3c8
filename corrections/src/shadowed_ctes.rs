//! An inner `WITH` cannot use a name that an outer one has. Queries that are put together from parts often do.
//!
//! ```sql
//! WITH t AS (SELECT 1 AS x), u AS (WITH t AS (SELECT x + 1 AS x FROM t) SELECT t.x FROM t) SELECT x FROM u
//! -- DataFusion: error more than once
//! -- Right: 2
//! ```
//!
//! So the inner CTE gets a new name, and is read under its old one.

use std::convert::Infallible;
use std::ops::ControlFlow;

use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::{
    Ident, Query, TableAlias, TableFactor, VisitMut, VisitorMut,
};

use super::stages::SyntaxNode;
use crate::Result;

/// Has the tables called `.0` read `.1`.
struct Renamer<'a>(&'a Ident, &'a Ident);

impl VisitorMut for Renamer<'_> {
    type Break = Infallible;

    fn post_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<Infallible> {
        if let TableFactor::Table { name, alias, args: None, .. } = table
            && matches!(&name.0[..], [only] if only.as_ident().is_some_and(|word| word.value == self.0.value))
        {
            *name = vec![self.1.clone()].into();
            alias.get_or_insert(TableAlias {
                explicit: true,
                name: self.0.clone(),
                columns: Vec::new(),
                at: None,
            });
        }
        ControlFlow::Continue(())
    }
}

/// Renames the CTEs that have one of these names.
struct Shadows<'a>(&'a [String]);

impl VisitorMut for Shadows<'_> {
    type Break = Infallible;

    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<Infallible> {
        let Some(mut with) = query.with.take() else { return ControlFlow::Continue(()) };
        for at in 0..with.cte_tables.len() {
            let old = with.cte_tables[at].alias.name.clone();
            if self.0.contains(&old.value) {
                let new = Ident::with_quote('"', format!("{} {}", old.value, old.span.start));
                for cte in &mut with.cte_tables[at + usize::from(!with.recursive)..] {
                    cte.visit(&mut Renamer(&old, &new))?;
                }
                query.visit(&mut Renamer(&old, &new))?;
                with.cte_tables[at].alias.name = new;
            }
        }
        query.with = Some(with);
        ControlFlow::Continue(())
    }
}

/// Inner queries come first, so within one a name has a single meaning by now.
pub(super) fn rename(part: &mut SyntaxNode, _: &SessionState) -> Result<()> {
    let SyntaxNode::Query(query) = part else { return Ok(()) };
    let Some(mut with) = query.with.take() else { return Ok(()) };
    let mut names = Vec::new();
    for cte in &mut with.cte_tables {
        let _ = cte.visit(&mut Shadows(&names));
        names.push(cte.alias.name.value.clone());
    }
    let _ = query.visit(&mut Shadows(&names));
    query.with = Some(with);
    Ok(())
}
