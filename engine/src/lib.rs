//! Which input rows does a SQL answer owe its existence or its value to, and how much?
//!
//! ```
//! use shapql::Session;
//!
//! # #[tokio::main]
//! # async fn main() -> shapql::Result<()> {
//! let session = Session::new();
//! session.sql("CREATE TABLE sales (shop TEXT, amount INT) AS VALUES ('east', 30), ('east', 12)").await?;
//! let rows = session.sql("EXPLAIN SHAPLEY SELECT shop, SUM(amount) FROM sales GROUP BY shop").await?;
//! let batches = rows.collect().await?;
//! assert_eq!(batches[0].num_rows(), 2);
//! # Ok(())
//! # }
//! ```
//!
//! # The life of a statement
//!
//! 1. [`Statement::split`] cuts a script into statements, and [`Session::execute`] takes one.
//! 2. `bind::plan` has DataFusion bind it. At each explanation `bind::Relations` steps in: it finds
//!    the endogenous tables, asks the planner for a route, and leaves an `Explanation` in the plan,
//!    which to DataFusion is one more table.
//! 3. When that table is scanned, `run::explain` numbers the players, runs the route's plans and
//!    the plan of the answers, and solves each answer's game.
//! 4. `output::batches` streams the values out, with the players' rows from `tuples`.

mod bind;
pub mod blocking;
mod builder;
#[cfg(feature = "cluster")]
pub mod cluster;
mod error;
mod explain;
mod explanation;
mod keys;
mod optimizer;
mod output;
mod players;
#[cfg(feature = "polars")]
mod polars;
mod progress;
mod report;
mod rows;
mod run;
mod runtime;
mod session;
mod sources;
mod statement;
mod tuples;

pub use builder::SessionBuilder;
/// The version of DataFusion that [`SessionBuilder::build_on`] takes.
pub use datafusion;
/// The version of Arrow whose batches go in and come out.
pub use datafusion::arrow;
pub use error::{Error, ErrorKind, Position, Result};
pub use explain::{Explain, Method, Players};
pub use progress::{Phase, Progress};
pub use report::Report;
pub use rows::Rows;
pub use session::Session;
pub use statement::{Canceller, Statement};
