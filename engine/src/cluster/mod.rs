//! Explanations on [Apache DataFusion Ballista](https://datafusion.apache.org/ballista), with the
//! feature `cluster`. Start a [`Scheduler`] and some [`Executor`]s, and give its [`Address`] to
//! [`SessionBuilder::cluster`](crate::SessionBuilder::cluster).
//!
//! **The services have no authentication.** Whoever can reach them can read the executors' files.
//!
//! ```
//! use shapql::cluster::{Address, Executor, Scheduler};
//!
//! # #[tokio::main]
//! # async fn main() -> shapql::Result<()> {
//! let scheduler = Scheduler::bind("127.0.0.1", 0).await?;
//! let address: Address = scheduler.address().clone();
//! tokio::spawn(scheduler.serve());
//! tokio::spawn(Executor::new(address.clone()).serve());
//!
//! let session = shapql::Session::builder().cluster(address).build();
//! let sql = "CREATE TABLE t AS VALUES (3), (4); EXPLAIN SHAPLEY SELECT MAX(column1) FROM t";
//! assert_eq!(session.sql(sql).await?.collect().await?[0].num_rows(), 2);
//! # Ok(())
//! # }
//! ```

// The session plans as always, and meets the cluster only as its `backend`. `placement` sends each part
// of a plan that reads files away as a `job`, in the form that `portable` gives it. `deal` does so with
// an explanation's games, which an executor solves by `bucket`. `leases` and `stopping` end the work
// of a client that has gone. This folder may import any other.
mod backend;
mod bucket;
mod codec;
mod connection;
mod deal;
mod guard;
mod job;
mod leases;
mod operator;
mod placement;
mod portable;
mod services;
mod stages;
mod stopping;

use std::fmt;
use std::str::FromStr;

pub use services::{Executor, Scheduler};

use crate::{Error, ErrorKind};

/// A plan carries the answers' keys and the tables that are in memory.
const MAX_MESSAGE_BYTES: usize = 1 << 30;

/// Where a scheduler listens, written `df://HOST:PORT`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Address {
    host: String,
    port: u16,
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let is_host = |host: &str| {
            !host.is_empty()
                && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._:[]".contains(c))
        };
        let parts =
            text.strip_prefix("df://").and_then(|rest| rest.trim_end_matches('/').rsplit_once(':'));
        let parsed = parts
            .filter(|parts| is_host(parts.0))
            .and_then(|(host, port)| Some(Self { host: host.into(), port: port.parse().ok()? }));
        parsed.ok_or_else(|| {
            Error::new(ErrorKind::Cluster, "expected an address such as df://localhost:50050")
        })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "df://{}:{}", self.host, self.port)
    }
}
