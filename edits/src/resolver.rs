//! Makes the names in a part of either version those of the merged query, and gives the part a form in which aliases,
//! brackets and the order of conjuncts do not show.
//!
//! ```text
//! FROM sales s … (s.units > 2)     →   to run: (t.units > 2)     to compare: t.units > 2
//! FROM sales t … units > 2         →   to run: units > 2         to compare: t.units > 2
//! ```

use std::ops::ControlFlow;

use sqlparser::ast::{
    BinaryOperator, CastKind, Expr, Ident, ObjectName, Query, Select, SelectItem,
    SelectItemQualifiedWildcardKind, TableAlias, TableFactor, VisitMut, VisitorMut,
};

use crate::definitions::{Place, last_word};
use crate::from_items::{alias_of, items_of, shared_columns};
use crate::models::Merger;
use crate::names::{Part, Relation, Scope, conjuncts};
use crate::pipeline::both;

/// Takes away what tells two spellings of one expression apart.
fn normalise(expr: &mut Expr) {
    match expr {
        Expr::Nested(inner) => *expr = Expr::clone(inner),
        Expr::Identifier(name) => name.quote_style = None,
        Expr::CompoundIdentifier(names) => {
            names.iter_mut().for_each(|name| name.quote_style = None)
        }
        Expr::Cast { kind: kind @ CastKind::DoubleColon, .. } => *kind = CastKind::Cast,
        Expr::BinaryOp { op: BinaryOperator::And, .. } => {
            let mut operands: Vec<Expr> = conjuncts(expr).into_iter().cloned().collect();
            operands.sort_by_cached_key(Expr::to_string);
            operands.into_iter().reduce(both).into_iter().for_each(|sorted| *expr = sorted);
        }
        Expr::BinaryOp { left, op: BinaryOperator::Eq | BinaryOperator::NotEq, right }
            if left.to_string() > right.to_string() =>
        {
            std::mem::swap(left, right)
        }
        _ => {}
    }
}

struct Resolver<'a, 'catalog> {
    merger: &'a mut Merger<'catalog>,
    place: &'a Place,
    /// From the outermost to that of the subquery at hand.
    scopes: Vec<Scope>,
    /// For each subquery around, the names of its own CTEs.
    inner_ctes: Vec<Vec<String>>,
    is_for_comparing: bool,
}

impl Resolver<'_, '_> {
    fn is_inner_cte(&self, name: &ObjectName) -> bool {
        name.0.len() == 1
            && self.inner_ctes.iter().any(|names| names.contains(&last_word(name).value))
    }

    fn relation(&self, alias: &Ident) -> Option<&Relation> {
        self.scopes.iter().rev().find_map(|scope| scope.named(&alias.value))
    }

    fn qualified(&self, words: &[Ident]) -> Option<Vec<Ident>> {
        let at = (0..words.len() - 1).find(|&at| self.relation(&words[at]).is_some())?;
        let relation = self.relation(&words[at])?;
        Some(
            [&[relation.alias.clone(), relation.column(&words[at + 1])], &words[at + 2..]].concat(),
        )
    }

    fn star(&self, item: &mut SelectItem) {
        if let SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(name), _) =
            item
            && let Some(relation) = self.relation(&last_word(name))
        {
            *name = vec![relation.alias.clone()].into();
        }
    }
}

impl VisitorMut for Resolver<'_, '_> {
    type Break = ();

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        let ctes = query.with.iter().flat_map(|with| &with.cte_tables);
        self.inner_ctes.push(ctes.map(|cte| cte.alias.name.value.clone()).collect());
        // This becomes the scope of its select, which its ORDER BY sees too.
        self.scopes.push(Scope::default());
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.inner_ctes.pop();
        self.scopes.pop();
        ControlFlow::Continue(())
    }

    /// The relations of a subquery are called by their depth and place.
    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        if self.inner_ctes.is_empty() {
            return ControlFlow::Continue(());
        }
        let mut scope = Scope { shared: shared_columns(&items_of(select)), ..Scope::default() };
        for table in &mut select.from {
            let joined = table.joins.iter_mut().map(|join| &mut join.relation);
            for factor in [&mut table.relation].into_iter().chain(joined) {
                let alias =
                    Ident::new(format!("__{}_{}", self.scopes.len(), scope.relations.len()));
                let mut relation =
                    Relation { written: String::new(), alias, columns: None, renamed: Vec::new() };
                if let TableFactor::Table { name, args: None, alias, .. } = factor {
                    relation.written = last_word(name).value;
                    if !self.is_inner_cte(name)
                        && alias.as_ref().is_none_or(|it| it.columns.is_empty())
                    {
                        let found = self.merger.source_named(name, self.place);
                        (relation.columns, relation.renamed) = (found.columns, found.renamed);
                    }
                }
                if matches!(
                    factor,
                    TableFactor::Table { args: None, .. } | TableFactor::Derived { .. }
                ) && let Some(given) = alias_of(factor)
                {
                    let earlier = given.take();
                    relation.written =
                        earlier.as_ref().map_or(relation.written, |it| it.name.value.clone());
                    let columns = earlier.map(|earlier| earlier.columns).unwrap_or_default();
                    *given = Some(TableAlias {
                        explicit: true,
                        name: relation.alias.clone(),
                        columns,
                        at: None,
                    });
                } else if let Some(Some(given)) = alias_of(factor) {
                    (relation.written, relation.alias) =
                        (given.name.value.clone(), given.name.clone());
                }
                scope.relations.push(relation);
            }
        }
        for item in &select.projection {
            if let SelectItem::ExprWithAlias { alias, .. } = item {
                scope.outputs.push((alias.value.clone(), alias.clone()));
            }
        }
        self.scopes.pop();
        self.scopes.push(scope);
        select.projection.iter_mut().for_each(|item| self.star(item));
        ControlFlow::Continue(())
    }

    fn post_visit_select(&mut self, _: &mut Select) -> ControlFlow<()> {
        self.scopes.last_mut().into_iter().for_each(|scope| scope.prefers_outputs = true);
        ControlFlow::Continue(())
    }

    fn post_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<()> {
        match factor {
            TableFactor::Table { name, args: Some(_), .. } => {
                self.merger.definitions.has_hidden_reads |= last_word(name).value == "with_row_id"
            }
            TableFactor::Table { name, .. } if !self.is_inner_cte(name) => {
                let found = self.merger.source_named(name, self.place);
                *name = if self.is_for_comparing {
                    vec![Ident::new(found.identity)].into()
                } else {
                    found.name
                };
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        let words = match expr {
            Expr::Identifier(name) => {
                self.scopes.iter().rev().find_map(|scope| scope.column(name, self.is_for_comparing))
            }
            Expr::CompoundIdentifier(words) => self.qualified(words),
            Expr::Function(call) => {
                self.merger.note_function(call.name.to_string().to_lowercase());
                None
            }
            _ => None,
        };
        match words.as_deref() {
            Some([name]) => *expr = Expr::Identifier(name.clone()),
            Some(words) => *expr = Expr::CompoundIdentifier(words.to_vec()),
            None => {}
        }
        if self.is_for_comparing {
            normalise(expr);
        }
        ControlFlow::Continue(())
    }
}

impl Merger<'_> {
    /// `text` is what a reader is shown of it.
    pub fn part<T: VisitMut + Clone>(
        &mut self,
        written: &T,
        text: String,
        place: &Place,
        scope: &Scope,
    ) -> Part<T> {
        let [runnable, comparable] = [false, true].map(|is_for_comparing| {
            let (mut tree, scopes) = (written.clone(), vec![scope.clone()]);
            let _ = VisitMut::visit(
                &mut tree,
                &mut Resolver {
                    merger: self,
                    place,
                    scopes,
                    inner_ctes: Vec::new(),
                    is_for_comparing,
                },
            );
            tree
        });
        Part { text, runnable, comparable }
    }
}
