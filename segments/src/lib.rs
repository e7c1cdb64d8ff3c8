//! Compares groups of rows between two states, and finds the *segments* that moved unlike the rest: conditions such
//! as `os = 'ios' AND age >= 60`.
//!
//! A [`Metric`] is a formula over the aggregates of a [`Table`]. To compare groups fairly, `balanced` splits the
//! change in a sum or a rate by a formula, and `weighted` makes a game of a quantile or a variance.
//!
//! To search, `worths` makes any metric a sum of [`Part`]s, each a sum or a ratio of sums. Then:
//!
//! 1. `cells` adds up the rows that agree in every item.
//! 2. `trend` says how the cells move together. A cell's *residual* is what it moved beyond that.
//! 3. `candidates` finds the segment whose residuals add up to the most, for its size.
//! 4. `chance` says whether noise could have done that.
//! 5. `search` takes that segment out and repeats, and then joins the pieces that are one cause.
//!
//! Before all that, a [`Timeline`] can tell which two states are worth comparing.
//!
//! This crate knows neither Arrow nor SQL. It serves the `shapql` crate; programs should use that one.

mod balanced;
mod candidates;
mod cells;
mod chance;
mod metric;
mod search;
mod segment;
mod table;
mod timeline;
mod trend;
mod weighted;
mod worths;

pub use balanced::{Balance, Split};
pub use cells::{Part, Rows, State};
pub use metric::{Additive, Aggregate, Formula, Metric};
pub use search::{Finding, Limits, find};
pub use segment::{Code, Comparison, Item, Segment};
pub use table::{Grouping, Table};
pub use timeline::{Calendar, Event, Point, Timeline};
pub use weighted::Weighted;
