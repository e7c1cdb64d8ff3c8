//! The edits that turn one query into another, and the query with any set of them made.
//!
//! ```text
//! old   SELECT SUM(s.amount) FROM sales s WHERE s.year >= 2025
//! new   SELECT SUM(amount) FROM sales WHERE units > 3 AND year >= 2026
//!
//! both  SELECT SUM(amount) FROM sales WHERE ⟨0: nothing | units > 3⟩ AND ⟨1: year >= 2025 | year >= 2026⟩
//! ```
//!
//! Each CTE, view, subquery in `FROM` and branch of a `UNION` is one of the `definitions`. Two versions of one are
//! merged into a *model*, which is a query with a [`Choice`](pipeline::Choice) wherever they differ. `models` pairs the
//! definitions, `joins` and `selects` merge their clauses, and the `resolver` makes the parts of both versions comparable.
//! The models together are a [`Pipeline`], and `influence` tells which edits can matter, and which to each other.
//!
//! This crate serves the `shapql` crate; programs should use that one.

mod definitions;
mod from_items;
mod influence;
mod joins;
mod matching;
mod models;
mod names;
mod pipeline;
mod resolver;
mod selects;

pub use influence::{Demand, Team};
pub use pipeline::{Edit, Pipeline, model_name};
use sqlparser::ast::{Cte, Ident, ObjectName, Query};

/// What a name means outside the queries.
pub trait Catalog {
    /// The table or view of this name.
    fn find(&self, name: &ObjectName) -> Option<Stored>;
    /// Whether a function gives one value for each row, from that row alone.
    fn is_scalar(&self, function: &str) -> bool;
    /// Whether the rows of the CTE or view of this name are taken as a table's, so that it must have no edit.
    fn is_taken_as_table(&self, name: &str) -> bool;
}

/// A table or a view.
#[derive(Debug, Clone)]
pub struct Stored {
    /// With its schema.
    pub full_name: String,
    /// The names of its columns.
    pub columns: Vec<String>,
    /// What its rows come from.
    pub contents: Contents,
}

/// What the rows of a table or a view come from.
#[derive(Debug, Clone)]
pub enum Contents {
    /// They are stored.
    Rows,
    /// A view's query, and the names that the view gives its columns.
    Query(Box<Query>, Vec<Ident>),
    /// A view whose query is not at hand.
    Unknown,
}

/// Two versions of a query.
#[derive(Debug, Clone)]
pub struct Versions {
    /// The old one, and the new.
    pub queries: [Query; 2],
    /// The CTEs around both, outermost first.
    pub around: Vec<Cte>,
}

impl Versions {
    /// Finds the edits. Unless it `follows_renaming`, a column's new name is an edit too. It fails with the name of
    /// what is taken as a table and yet has edits.
    pub fn merged(
        &self,
        catalog: &dyn Catalog,
        follows_renaming: bool,
    ) -> Result<Pipeline, String> {
        models::Merger::new(catalog, follows_renaming).pipeline(self)
    }
}
