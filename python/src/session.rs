//! A session, with threads of its own.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use pyo3::prelude::*;
use pyo3::types::PyCapsule;
use shapql::{Progress, SessionBuilder, Statement, Why};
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
    /// The latest of any statement.
    progress: Arc<Mutex<Option<Progress>>>,
}

/// The arguments of `shapql.why`.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct Question {
    source: String,
    metric: String,
    time: Option<String>,
    period: Option<String>,
    change: Option<(String, String)>,
    by: Vec<String>,
    filter: Option<String>,
}

#[cfg(feature = "cluster")]
fn on_cluster(builder: SessionBuilder, address: &str) -> PyResult<SessionBuilder> {
    Ok(builder.cluster(address.parse().map_err(failure)?))
}

#[cfg(not(feature = "cluster"))]
fn on_cluster(_: SessionBuilder, _: &str) -> PyResult<SessionBuilder> {
    Err(Error::new_err(("this package was built without the feature `cluster`", "unsupported")))
}

impl Session {
    fn run<T: Send + 'static>(
        &self,
        py: Python<'_>,
        work: impl Future<Output = shapql::Result<T>> + Send + 'static,
        tick: impl Fn() -> PyResult<()>,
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
        wait(py, receiver, tick).inspect_err(|_| task.abort())?.map_err(failure)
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
        cluster: Option<&str>,
        dialect: Option<&str>,
    ) -> PyResult<Self> {
        let builder = shapql::Session::builder().restricted(restricted).replace_tables(true);
        let builder = cluster.into_iter().try_fold(builder, on_cluster)?;
        let dialect = dialect
            .map(str::parse)
            .transpose()
            .map_err(pyo3::exceptions::PyValueError::new_err::<String>)?;
        let builder = dialect.into_iter().fold(builder, SessionBuilder::dialect);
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
        let progress = Arc::<Mutex<_>>::default();
        let latest = Arc::clone(&progress);
        let inner = builder
            .on_progress(move |progress| {
                *latest.lock().unwrap_or_else(PoisonError::into_inner) = Some(progress)
            })
            .build();
        Ok(Self { inner, runtime: Some(runtime), process: std::process::id(), progress })
    }

    fn register_path(&self, py: Python<'_>, name: String, path: PathBuf) -> PyResult<()> {
        let session = self.inner.clone();
        self.run(py, async move { session.register_path(&name, path).await }, || Ok(()))
    }

    fn register_folder(&self, py: Python<'_>, path: PathBuf) -> PyResult<()> {
        py.detach(|| self.inner.register_folder(path)).map_err(failure)
    }

    fn register_stream(&self, name: &str, capsule: &Bound<'_, PyCapsule>) -> PyResult<()> {
        let (schema, batches) = stream::import(capsule)?;
        self.inner.register_batches(name, schema, batches).map_err(failure)
    }

    /// The result, and the statements that were run for it.
    fn why(&self, py: Python<'_>, asked: Question) -> PyResult<(Table, Vec<String>)> {
        let (sender, statements) = std::sync::mpsc::channel();
        let why = Why::new(asked.source, asked.metric)
            .with_runners_up(true)
            .on_statement(move |text| drop(sender.send(text.to_owned())));
        let why = asked.time.iter().fold(why, |why, time| why.time(time));
        let why = asked
            .period
            .iter()
            .try_fold(why, |why, name| name.parse().map(|period| why.period(period)))
            .map_err(failure)?;
        let why = asked.change.iter().fold(why, |why, (before, after)| why.between(before, after));
        let why = asked.by.iter().fold(why, |why, item| why.by(item));
        let (why, session) = (
            asked.filter.iter().fold(why, |why, condition| why.filter(condition)),
            self.inner.clone(),
        );
        let table =
            self.run(py, async move { Table::collect(session.why(&why).await?).await }, || Ok(()))?;
        Ok((table, statements.try_iter().collect()))
    }

    /// `literal` gives the SQL for a parameter's name, and `tick` is told the phase and the answers solved.
    fn sql(
        &self,
        py: Python<'_>,
        script: &str,
        literal: Option<Bound<PyAny>>,
        tick: Option<Bound<PyAny>>,
    ) -> PyResult<Table> {
        let (session, mut statements) =
            (self.inner.clone(), self.inner.split(script).map_err(failure)?);
        if let Some(literal) = literal {
            let of = |name: &str| literal.call1((name,)).ok()?.extract().ok();
            statements = statements
                .into_iter()
                .map(|statement| statement.with_literals(of))
                .collect::<Result<_, _>>()
                .map_err(failure)?;
            literal.call_method0("finish")?;
        }
        let last = statements.pop().map(Statement::with_report);
        statements.extend(last);
        let latest = || self.progress.lock().unwrap_or_else(PoisonError::into_inner);
        latest().take();
        let tell = || {
            let now = latest().map_or(("Reading".into(), 0, 0), |progress| {
                (format!("{:?}", progress.phase), progress.done, progress.total)
            });
            tick.as_ref().map_or(Ok(()), |tick| tick.call1(now).map(drop))
        };
        self.run(
            py,
            async move { Table::collect(session.execute_all(&statements).await?).await },
            tell,
        )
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
