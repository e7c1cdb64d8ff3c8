//! The same sessions for programs without `async`.
//!
//! ```
//! let session = shapql::blocking::Session::new()?;
//! session.sql("CREATE TABLE t (x INT) AS VALUES (3), (4)")?;
//! for batch in session.sql("EXPLAIN SHAPLEY SELECT SUM(x) FROM t")? {
//!     assert_eq!(batch?.num_rows(), 2);
//! }
//! # Ok::<(), shapql::Error>(())
//! ```

use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use tokio::runtime::{Builder, Runtime};

use crate::{Error, ErrorKind, Result, Statement};

/// DataFusion plans by recursion, and queries with many joins or subqueries go deep.
const STACK_BYTES: usize = 64 << 20;

/// A [`Session`](crate::Session) with threads of its own. Clones share both. Its methods must not
/// be called from an asynchronous task.
#[derive(Debug, Clone)]
pub struct Session {
    inner: crate::Session,
    runtime: Arc<Runtime>,
}

/// The batches of a result. Dropping it stops the work behind it.
#[derive(Debug)]
pub struct Rows {
    inner: crate::Rows,
    runtime: Arc<Runtime>,
}

impl Session {
    /// A session with the default settings.
    pub fn new() -> Result<Self> {
        Self::over(crate::Session::new())
    }

    /// A blocking way into any session.
    pub fn over(inner: crate::Session) -> Result<Self> {
        let runtime = Builder::new_multi_thread()
            .worker_threads(inner.threads())
            .thread_stack_size(STACK_BYTES)
            .enable_all()
            .build();
        let runtime = runtime.map_err(|cause| {
            Error::new(ErrorKind::Limit, format!("cannot start threads: {cause}"))
        })?;
        Ok(Self { inner, runtime: Arc::new(runtime) })
    }

    /// The session itself, for the methods that never wait, such as `register_batches`.
    pub fn inner(&self) -> &crate::Session {
        &self.inner
    }

    /// As [`crate::Session::register_path`].
    pub fn register_path(&self, name: &str, path: impl AsRef<Path>) -> Result<()> {
        self.runtime.block_on(self.inner.register_path(name, path))
    }

    /// As [`crate::Session::sql`].
    pub fn sql(&self, script: &str) -> Result<Rows> {
        let (session, script) = (self.inner.clone(), script.to_owned());
        self.start(async move { session.sql(&script).await })
    }

    /// As [`crate::Session::execute`].
    pub fn execute(&self, statement: &Statement) -> Result<Rows> {
        let (session, statement) = (self.inner.clone(), statement.clone());
        self.start(async move { session.execute(&statement).await })
    }

    /// As [`crate::Session::why`].
    pub fn why(&self, why: &crate::Why) -> Result<Rows> {
        let (session, why) = (self.inner.clone(), why.clone());
        self.start(async move { session.why(&why).await })
    }

    /// Plans on one of the runtime's threads, since the caller's stack may be small.
    fn start(
        &self,
        work: impl Future<Output = Result<crate::Rows>> + Send + 'static,
    ) -> Result<Rows> {
        let started = self.runtime.block_on(self.runtime.spawn(work));
        let inner =
            started.map_err(|panic| Error::new(ErrorKind::Internal, panic.to_string()))??;
        Ok(Rows { inner, runtime: Arc::clone(&self.runtime) })
    }
}

impl Rows {
    /// As [`crate::Rows::schema`].
    pub fn schema(&self) -> SchemaRef {
        self.inner.schema()
    }

    /// As [`crate::Rows::warnings`].
    pub fn warnings(&self) -> Vec<String> {
        self.inner.warnings()
    }

    /// As [`crate::Rows::report`].
    pub fn report(&self) -> Option<crate::Report> {
        self.inner.report()
    }
}

impl Iterator for Rows {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        self.runtime.block_on(self.inner.next_batch()).transpose()
    }
}
