//! A session, with threads of its own.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use pyo3::prelude::*;
use pyo3::types::PyCapsule;
use shapql::{SessionBuilder, Statement};
use tokio::runtime::{Builder, Runtime};

use crate::result::Table;
use crate::{Error, failure, stream, wait};

/// DataFusion plans by recursion, and queries with many joins or subqueries go deep.
const STACK_BYTES: usize = 64 << 20;

#[pyclass(frozen, module = "shapql._native")]
pub struct Session {
    inner: shapql::Session,
    /// None only while it is dropped.
    runtime: Option<Runtime>,
    /// The process that has the threads.
    process: u32,
}

impl Session {
    fn run<T: Send + 'static>(
        &self,
        py: Python<'_>,
        work: impl Future<Output = shapql::Result<T>> + Send + 'static,
    ) -> PyResult<T> {
        let Some(runtime) = self.runtime.as_ref().filter(|_| self.process == std::process::id())
        else {
            return Err(Error::new_err((
                "a session does not survive a fork; make a new one",
                "unsupported",
            )));
        };
        let (sender, receiver) = std::sync::mpsc::channel();
        let task = runtime.spawn(async move { drop(sender.send(work.await)) });
        wait(py, receiver).inspect_err(|_| task.abort())?.map_err(failure)
    }
}

#[pymethods]
impl Session {
    #[new]
    fn new(
        threads: Option<NonZeroUsize>,
        memory_limit: Option<usize>,
        restricted: bool,
        csv: Vec<(Option<String>, String, String)>,
    ) -> PyResult<Self> {
        let builder = shapql::Session::builder().restricted(restricted).replace_tables(true);
        let builder = threads.into_iter().fold(builder, SessionBuilder::threads);
        let mut builder = memory_limit.into_iter().fold(builder, SessionBuilder::memory_limit);
        for (table, key, value) in &csv {
            builder = builder.csv_option(table.as_deref(), key, value).map_err(failure)?;
        }
        let mut runtime = Builder::new_multi_thread();
        if let Some(threads) = threads {
            runtime.worker_threads(threads.get());
        }
        let runtime = runtime.thread_stack_size(STACK_BYTES).enable_all().build()?;
        Ok(Self { inner: builder.build(), runtime: Some(runtime), process: std::process::id() })
    }

    fn register_path(&self, py: Python<'_>, name: String, path: PathBuf) -> PyResult<()> {
        let session = self.inner.clone();
        self.run(py, async move { session.register_path(&name, path).await })
    }

    fn register_stream(&self, name: &str, capsule: &Bound<'_, PyCapsule>) -> PyResult<()> {
        let (schema, batches) = stream::import(capsule)?;
        self.inner.register_batches(name, schema, batches).map_err(failure)
    }

    fn sql(&self, py: Python<'_>, script: String) -> PyResult<Table> {
        let session = self.inner.clone();
        self.run(py, async move {
            let mut statements = Statement::split(&script)?;
            let last = statements.pop().map(Statement::with_report);
            statements.extend(last);
            Table::collect(session.execute_all(&statements).await?).await
        })
    }
}

impl Drop for Session {
    /// Waiting for the threads could wait for ever: one may need the GIL to release a frame.
    fn drop(&mut self) {
        match self.runtime.take() {
            Some(runtime) if self.process == std::process::id() => runtime.shutdown_background(),
            forked => std::mem::forget((forked, self.inner.clone())),
        }
    }
}
