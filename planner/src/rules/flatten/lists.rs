//! UNNEST makes several rows of one, within the atom that has the list.
//!
//! ```text
//! SELECT UNNEST(tags) FROM posts JOIN users USING (author)
//!
//! Q(tag) :- (SELECT *, UNNEST(tags) AS tag FROM posts), users, …
//! ```

use datafusion::common::{Column, UnnestOptions};
use datafusion::logical_expr::{LogicalPlanBuilder, Unnest, ident};
use shapql_plans::build::columns;

use super::{Copies, Flattener, Outer};
use crate::rules::program::Rule;
use crate::{Result, opaque};

impl Flattener<'_> {
    pub(super) fn unnest(
        &mut self,
        node: &Unnest,
        outer: Outer,
        copies: Copies,
    ) -> Result<Vec<Rule>> {
        let is_flat = node.list_type_columns.iter().all(|column| column.1.depth == 1);
        if !is_flat
            || !node.struct_type_columns.is_empty()
            || node.dependency_indices.len() != node.input.schema().fields().len()
        {
            return opaque("UNNEST of a struct or of nested lists");
        }
        let mut rules = self.plan(&node.input, outer, copies)?;
        for rule in &mut rules {
            let places = || node.list_type_columns.iter().map(|column| column.0);
            let used: Vec<&Column> = places().flat_map(|at| rule.head[at].column_refs()).collect();
            let Some(atom) =
                rule.atoms.iter_mut().find(|atom| used.iter().all(|column| atom.has(&column.name)))
            else {
                return opaque("UNNEST of an aggregate, or of a list from several tables");
            };
            let (mut exprs, mut names) = (columns(&atom.plan), Vec::new());
            for at in places() {
                let name = self.program.declare(
                    format!("{}.item", atom.name),
                    node.schema.field(at).data_type().clone(),
                );
                exprs.push(std::mem::replace(&mut rule.head[at], ident(&name)).alias(&name));
                names.push(Column::new_unqualified(name));
            }
            let options = UnnestOptions { recursions: Vec::new(), ..node.options.clone() };
            let rows = LogicalPlanBuilder::from(atom.plan.clone()).project(exprs)?;
            (atom.plan, atom.repeats) =
                (rows.unnest_columns_with_options(names, options)?.build()?, true);
        }
        Ok(rules)
    }
}
