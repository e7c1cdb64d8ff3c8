//! The relations and columns that an expression can name.

use sqlparser::ast::{BinaryOperator, Expr, Ident};

/// A relation whose columns an expression can name.
#[derive(Debug, Clone)]
pub(crate) struct Relation {
    /// Its name in this version, and in the merged query.
    pub written: String,
    pub alias: Ident,
    pub columns: Option<Vec<String>>,
    /// The columns that the merged query knows by another name.
    pub renamed: Vec<(String, Ident)>,
}

/// The names within one `SELECT` of one version.
#[derive(Debug, Clone, Default)]
pub(crate) struct Scope {
    pub relations: Vec<Relation>,
    /// The columns of `USING`, which belong to no one relation.
    pub shared: Vec<String>,
    /// The columns of the relations that only the other version has.
    pub rivals: Vec<String>,
    /// The names that the select gives its columns, each with that in the merged query.
    pub outputs: Vec<(String, Ident)>,
    /// Whether those hide the columns of the relations, as in `ORDER BY`.
    pub prefers_outputs: bool,
}

/// A part of one version.
#[derive(Debug, Clone)]
pub(crate) struct Part<T> {
    pub text: String,
    pub runnable: T,
    pub comparable: T,
}

pub(crate) fn has(names: &[String], name: &str) -> bool {
    names.iter().any(|other| other.to_lowercase() == name.to_lowercase())
}

fn renaming<'a>(renamed: &'a [(String, Ident)], name: &Ident) -> Option<&'a Ident> {
    renamed
        .iter()
        .find(|pair| pair.0.to_lowercase() == name.value.to_lowercase())
        .map(|pair| &pair.1)
}

impl Relation {
    fn has(&self, column: &str) -> bool {
        self.columns.as_ref().is_some_and(|columns| has(columns, column))
    }

    pub fn column(&self, name: &Ident) -> Ident {
        renaming(&self.renamed, name).unwrap_or(name).clone()
    }
}

impl Scope {
    pub fn has(&self, column: &str) -> bool {
        self.relations.iter().any(|relation| relation.has(column))
    }

    pub fn named(&self, alias: &str) -> Option<&Relation> {
        self.relations.iter().find(|relation| relation.written == alias)
    }

    /// What a bare name becomes, unless it must be a column of an outer query.
    pub fn column(&self, name: &Ident, always_qualifies: bool) -> Option<Vec<Ident>> {
        let output = renaming(&self.outputs, name);
        let owners: Vec<_> = self.relations.iter().filter(|it| it.has(&name.value)).collect();
        match (&owners[..], output) {
            (_, Some(output)) if self.prefers_outputs || owners.is_empty() => {
                Some(vec![output.clone()])
            }
            ([], _) => {
                self.relations.iter().any(|it| it.columns.is_none()).then(|| vec![name.clone()])
            }
            ([owner], _) if !has(&self.shared, &name.value) => {
                let column = owner.column(name);
                let is_in_doubt = column.value != name.value || has(&self.rivals, &name.value);
                let alias = (always_qualifies || is_in_doubt).then(|| owner.alias.clone());
                Some(alias.into_iter().chain([column]).collect())
            }
            ([first, ..], _) => Some(vec![first.column(name)]),
        }
    }
}

/// The operands of a chain of `AND`.
pub(crate) fn conjuncts(expr: &Expr) -> Vec<&Expr> {
    match expr {
        Expr::BinaryOp { left, op: BinaryOperator::And, right } => {
            [conjuncts(left), conjuncts(right)].concat()
        }
        Expr::Nested(inner) => conjuncts(inner),
        other => vec![other],
    }
}
