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
//! [`Statement::split`] cuts a script into statements, and [`Session::execute`] takes one through these
//! stages. Each is a folder, and `session/start.rs` calls them in turn.
//!
//! 1. `open` makes tables of the files that the statement names.
//! 2. `bind` has DataFusion bind it. Each explanation is planned there, and becomes one more table.
//! 3. `guard` refuses what the session does not allow, and sends output to a file beside its target.
//! 4. `execute` corrects DataFusion's faults, and starts the plan.
//! 5. `explain` runs when an explanation's table is scanned. It numbers the `players`, takes one of the
//!    `routes` to `solve` each answer's game, and streams the `output`. For `BALANCED` and `BY SEGMENTS`,
//!    `compare` takes the place of a route.
//! 6. `report` lays a result out for a person.
//!
//! `runtime` and `columns` serve all stages. A `backend` runs a route: in this process, in `buckets` if it
//! does not fit in memory, or on a `cluster`, which no other folder imports. A stage that fails with a
//! `fallback` is tried again by `retry`.

mod backend;
mod bind;
pub mod blocking;
// Some of it is there only to send buckets to a cluster.
#[cfg_attr(not(feature = "cluster"), allow(dead_code, unused_imports))]
mod buckets;
#[cfg(feature = "cluster")]
pub mod cluster;
mod columns;
mod compare;
mod error;
mod execute;
mod explain;
mod fallback;
mod guard;
mod open;
mod output;
mod players;
#[cfg(feature = "polars")]
mod polars;
mod report;
mod retry;
mod routes;
mod runtime;
mod semirings;
mod session;
mod solve;

/// The version of DataFusion that [`SessionBuilder::build_on`] takes.
pub use datafusion;
/// The version of Arrow whose batches go in and come out.
pub use datafusion::arrow;
pub use error::{Error, ErrorKind, Position, Result};
pub use report::Report;
pub use runtime::{Phase, Progress};
pub use semirings::{Semiring, Token};
pub use session::{
    Canceller, Change, Explain, Method, Period, Players, Rows, Session, SessionBuilder, Statement,
    Why,
};
pub use shapql_sql::Dialect;
