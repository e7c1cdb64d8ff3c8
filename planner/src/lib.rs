//! From a bound query to the way it is explained. No data is read here.
//!
//! [`plan`] meets the folders in this order:
//!
//! 1. `question` splits the query into its answers and the game that each answer stands for.
//! 2. `rules` writes the game's query as rules. Subqueries, negation and aggregates become symbols
//!    that stand for blocks of further rules.
//! 3. `routes` picks the cheapest [`Route`] that applies, and turns its rules back into DataFusion
//!    plans, now with players beside the rows.
//! 4. For a cluster, or past the memory limit, `buckets` deals the rows of those plans out by answer.
//!
//! For comparing groups, [`measured`] gives a query's value as a formula over its rows. `joined_tables` lets `BY` name
//! the columns of other tables. [`missing`] makes a query of the question why a row is not there.
//! [`factors`] makes one in which columns can be switched between two states, and `periods` one that asks of all periods
//! at once. [`edits`] matches the answers of two versions of a query, and [`join_faults`] tries a join without its
//! repeated or missing keys. `subqueries` turns subqueries into joins, and [`corrections`] adds that step to the other
//! corrections to DataFusion.
//!
//! This crate serves the `shapql` crate; programs should use that one.

mod buckets;
mod carried;
pub mod corrections;
pub mod edits;
pub mod factors;
pub mod join_faults;
mod joined_tables;
mod measured;
pub mod missing;
mod periods;
mod question;
mod routes;
mod rules;
mod subqueries;

pub use buckets::Deal;
pub use joined_tables::{JoinedTable, ScanRole};
pub use measured::{Measured, Shape};
pub use periods::{ByPeriod, PERIOD};
pub use routes::relations::{
    Aggregate, Branch, Function, Lookup, Relation, Relations, Term, Window,
};
pub use routes::safe_plan::{Input, Key, SafePlan, Step};
pub use routes::{
    Columnar, FirstRows, GroupSums, JoinedRows, Plan, Possible, Recursion, Rerun, Route, RuledOut,
    Statistic, as_measured, as_run, group_sums, plan, player_rows,
};
pub use rules::{
    DERIVED, EndogenousTables, Frame, PlayerRows, RowsWithPlayers, Side, changed_name,
    combined_name, name_beside_doubles, player_name,
};
pub use shapql_plans::feed::{fill, fill_from, scan as feed};
pub use shapql_plans::inspect::scans;
pub use shapql_plans::model::ModelRows;
pub use shapql_plans::numbers::{per_second, value_type};
pub use shapql_plans::{Error, wire};
use shapql_plans::{Result, opaque, refuse};
