//! Decorrelation: subqueries become joins before DataFusion sees them, wherever it would get them wrong
//! or could not run them. Plain statements and explanations take the same two steps:
//!
//! 1. [`unnest`] handles a subquery that depends on the outer row from below a window, a `LIMIT` or
//!    the like. It leaves one that only looks its rows up by the outer row's values. [`correlated`]
//!    says which subqueries need this; most do not, and are spared a second scan of the outer query.
//! 2. [`joins`] writes the subqueries as rules, and the rules as left joins.
//!
//! This folder imports `rules`.

mod correlated;
mod joins;
mod unnest;

pub(crate) use joins::{as_joins, runnable};
