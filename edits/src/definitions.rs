//! The named and unnamed queries of each version, taken out of their `WITH`, their view or their `FROM`.

use sqlparser::ast::{Cte, Ident, ObjectName, Query, SetExpr, With};

use crate::pipeline::{parsed, relations_in};
use crate::{Catalog, Contents};

/// The place of the old version in a pair.
pub(crate) const OLD: usize = 0;

/// Where a query stands.
#[derive(Debug, Clone, Default)]
pub(crate) struct Place {
    /// 0 in the old version, and 1 in the new.
    pub side: usize,
    /// The full name of the view that it is or is in.
    pub view: Option<String>,
    /// The names of that view and of the CTEs, from the outermost to itself.
    pub path: Vec<String>,
    /// The CTEs that it can name, with their definitions. A later one hides an earlier.
    pub ctes: Vec<(String, usize)>,
}

#[derive(Debug, Clone)]
pub(crate) struct Definition {
    pub place: Place,
    /// Whether the last of its path is its own name.
    pub is_named: bool,
    /// Without its `WITH`, unless it is recursive.
    pub query: Query,
    /// The names that are written after its own.
    pub columns: Vec<Ident>,
}

/// What the name of a relation means.
pub(crate) enum Target {
    Definition(usize),
    /// With its full name and its columns.
    Table(String, Vec<String>),
    Unknown,
}

pub(crate) struct Definitions<'a> {
    pub catalog: &'a dyn Catalog,
    pub all: Vec<Definition>,
    pub has_hidden_reads: bool,
}

pub(crate) fn last_word(name: &ObjectName) -> Ident {
    name.0.last().and_then(|part| part.as_ident()).cloned().unwrap_or(Ident::new(name.to_string()))
}

/// Whether a query has more than its `WITH` and its body.
pub(crate) fn has_ending(query: &Query) -> bool {
    query.order_by.is_some() || has_limit(query) || !query.pipe_operators.is_empty()
}

pub(crate) fn has_limit(query: &Query) -> bool {
    query.limit_clause.is_some() || query.fetch.is_some()
}

impl Definitions<'_> {
    /// Defines a CTE, and lets `place` name it.
    pub fn add_cte(&mut self, cte: &Cte, may_recurse: bool, place: &mut Place) {
        let name = &cte.alias.name.value;
        let is_itself = |read: &ObjectName| read.0.len() == 1 && last_word(read).value == *name;
        let mut inner = place.clone();
        inner.path.push(name.clone());
        let id = if may_recurse && relations_in(&cte.query).iter().any(is_itself) {
            let quoted = Ident::with_quote('"', name);
            let mut query =
                parsed(&format!("WITH RECURSIVE x AS (SELECT 1) SELECT * FROM {quoted}"));
            query.with.iter_mut().for_each(|with| with.cte_tables = vec![cte.clone()]);
            self.push(Definition { place: inner, is_named: true, query, columns: Vec::new() })
        } else {
            let columns = cte.alias.columns.iter().map(|column| column.name.clone()).collect();
            self.add(Definition {
                place: inner,
                is_named: true,
                query: *cte.query.clone(),
                columns,
            })
        };
        place.ctes.push((name.clone(), id));
    }

    pub fn add_unnamed(&mut self, query: Query, place: &Place) -> usize {
        self.add(Definition { place: place.clone(), is_named: false, query, columns: Vec::new() })
    }

    fn add(&mut self, mut definition: Definition) -> usize {
        loop {
            if let Some(With { cte_tables, recursive, .. }) = definition.query.with.take() {
                cte_tables
                    .iter()
                    .for_each(|cte| self.add_cte(cte, recursive, &mut definition.place));
            }
            match &*definition.query.body {
                SetExpr::Query(inner) if !has_ending(&definition.query) => {
                    definition.query = *inner.clone()
                }
                _ => return self.push(definition),
            }
        }
    }

    /// The views that it names are defined too, so that all can be paired by name.
    fn push(&mut self, definition: Definition) -> usize {
        for name in relations_in(&definition.query) {
            self.target(&name, &definition.place);
        }
        self.all.push(definition);
        self.all.len() - 1
    }

    pub fn target(&mut self, name: &ObjectName, place: &Place) -> Target {
        let word = last_word(name).value;
        if let Some((_, id)) = place.ctes.iter().rfind(|cte| name.0.len() == 1 && cte.0 == word) {
            return Target::Definition(*id);
        }
        let Some(stored) = self.catalog.find(name) else { return Target::Unknown };
        let Contents::Query(query, columns) = stored.contents else {
            self.has_hidden_reads |= matches!(stored.contents, Contents::Unknown);
            return Target::Table(stored.full_name, stored.columns);
        };
        let view = Place {
            side: place.side,
            view: Some(stored.full_name),
            path: vec![word],
            ctes: Vec::new(),
        };
        let is_it = |Definition { place, is_named, .. }: &Definition| {
            *is_named && place.side == view.side && place.view == view.view && place.path.len() == 1
        };
        Target::Definition(match self.all.iter().position(is_it) {
            Some(id) => id,
            None => self.add(Definition { place: view, is_named: true, query: *query, columns }),
        })
    }

    /// The one definition of the other version that has the same name, if this is the only one of its own.
    pub fn namesake(&self, id: usize) -> Option<usize> {
        let definition = &self.all[id];
        let only = |side: usize, in_same_view: bool| {
            let mut alike = (0..self.all.len()).filter(|&other| {
                let Definition { place, is_named, .. } = &self.all[other];
                *is_named
                    && place.side == side
                    && place.path == definition.place.path
                    && place.view.is_some() == definition.place.view.is_some()
                    && (!in_same_view || place.view == definition.place.view)
            });
            alike.next().filter(|_| alike.next().is_none())
        };
        let pair = |in_same_view| {
            only(definition.place.side, in_same_view).filter(|&found| found == id)?;
            only(1 - definition.place.side, in_same_view)
        };
        pair(true).or_else(|| pair(false))
    }
}
