//! A recursive CTE is one atom, whose rows the engine finds first. Its terms are rules of their own.
//!
//! ```text
//! WITH RECURSIVE r(n) AS (SELECT 1 UNION SELECT b FROM r JOIN e ON a = n) SELECT n FROM r
//!
//! Q(n) :- r        r(1) :-        r(b) :- r, e, a = n
//! ```

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::{MemTable, provider_as_source, source_as_provider};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, RecursiveQuery, TableScan};
use shapql_plans::inspect::has_outer_reference;

use super::{Copies, Flattener};
use crate::rules::players::{DERIVED, RowsWithPlayers};
use crate::rules::program::Rule;
use crate::{Result, opaque};

pub(crate) struct RecursiveRules {
    pub query: RecursiveQuery,
    /// Those of both terms.
    pub rules: Vec<Rule>,
    /// What the rules read of the recursion, and what the query reads. Each is empty for now.
    pub tables: [Arc<MemTable>; 2],
}

/// Whether a scan is that of a recursion within itself.
pub(super) fn reads_itself(scan: &TableScan) -> bool {
    source_as_provider(&scan.source).is_ok_and(|provider| provider.is::<CteWorkTable>())
}

/// A table with the columns of the recursion and then a number, and its scan.
fn table(query: &RecursiveQuery) -> Result<(Arc<MemTable>, LogicalPlan)> {
    let fields = query
        .schema
        .fields()
        .iter()
        .map(|field| Field::new(field.name(), field.data_type().clone(), true));
    let fields: Vec<_> = fields.chain([Field::new("__derived", DataType::Int64, true)]).collect();
    let table = Arc::new(MemTable::try_new(Schema::new(fields).into(), vec![Vec::new()])?);
    Ok((
        Arc::clone(&table),
        LogicalPlanBuilder::scan("recursion", provider_as_source(table), None)?.build()?,
    ))
}

impl Flattener<'_> {
    pub(super) fn recursion(&mut self, query: &RecursiveQuery) -> Result<Rule> {
        let is_correlated = has_outer_reference(&LogicalPlan::RecursiveQuery(query.clone()));
        if self.recursions.is_none() || is_correlated {
            return opaque("a recursive CTE");
        }
        let (known, rows, width) = (table(query)?, table(query)?, query.schema.fields().len());
        let copies = if query.is_distinct { Copies::Ignore } else { Copies::Count };
        // No other recursion can then stand within this one.
        let recursions = self.recursions.take();
        let first = self.plan(&query.static_term, None, copies);
        self.recursion_rows = Some(RowsWithPlayers {
            rows: known.1,
            players: vec![(DERIVED, width)],
            row_ids: Vec::new(),
        });
        let further = self.plan(&query.recursive_term, None, copies);
        (self.recursions, self.recursion_rows) = (recursions, None);
        let rules = [first?, further?].concat();
        if !rules.iter().all(|rule| rule.is_plain() && rule.derived_atoms() < 2) {
            return opaque("a recursive CTE with negation, an outer join or an aggregate");
        }
        let recursion = RecursiveRules { query: query.clone(), rules, tables: [known.0, rows.0] };
        self.recursions.get_or_insert_default().push(recursion);
        let mut rule = self.program.atom(&query.name, rows.1)?;
        rule.atoms[0].players.extend(rule.head.pop().map(|player| (DERIVED, player)));
        Ok(rule)
    }
}

impl Rule {
    /// How often it reads the rows of a recursion.
    pub fn derived_atoms(&self) -> usize {
        self.atoms
            .iter()
            .flat_map(|atom| &atom.players)
            .filter(|player| player.0 == DERIVED)
            .count()
    }
}
