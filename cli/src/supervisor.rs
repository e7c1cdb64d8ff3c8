//! Running work on other threads, while this one watches for a reason to stop it.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use shapql::Session;
use tokio::runtime::{Builder, Handle, Runtime};

use crate::arguments::Arguments;
use crate::watch::{self, Stop};
use crate::{Result, progress, script};

/// DataFusion plans by recursion, and queries with many joins or subqueries go deep.
const STACK_BYTES: usize = 64 << 20;
/// The time that stopped work gets to clean up.
const GRACE: Duration = Duration::from_millis(200);
/// The time that a scheduler gets to hear of the jobs that have ended.
const SCHEDULER_GRACE: Duration = Duration::from_secs(2);

/// The error of work that Ctrl-C has stopped.
#[derive(Debug)]
pub struct Interrupted;

impl std::fmt::Display for Interrupted {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the statement was cancelled")
    }
}

impl std::error::Error for Interrupted {}

pub struct Supervisor {
    workers: Handle,
    /// Theirs, until the end.
    runtime: Option<Runtime>,
    watcher: Runtime,
    timeout: Option<Duration>,
    memory_limit: Option<usize>,
    session: Arc<OnceLock<Session>>,
    /// Whether SIGTERM counts as Ctrl-C, so that a job on a cluster is cancelled before the exit.
    pub heeds_sigterm: bool,
}

impl Supervisor {
    pub fn new(arguments: &Arguments) -> Result<Self> {
        let mut workers = Builder::new_multi_thread();
        if let Some(threads) = arguments.threads {
            workers.worker_threads(threads.get());
        }
        let runtime = workers.thread_stack_size(STACK_BYTES).enable_all().build()?;
        Ok(Self {
            workers: runtime.handle().clone(),
            runtime: Some(runtime),
            watcher: Builder::new_current_thread().enable_all().build()?,
            timeout: arguments.timeout,
            memory_limit: arguments.memory_limit,
            session: Arc::default(),
            heeds_sigterm: false,
        })
    }

    /// Opens the session, whose jobs on a cluster each later run closes before it returns.
    pub fn open(&self, arguments: Arc<Arguments>) -> impl Future<Output = Result<Session>> + use<> {
        let kept = Arc::clone(&self.session);
        async move {
            let session = script::session(&arguments).await?;
            Ok(kept.get_or_init(|| session).clone())
        }
    }

    /// The result of `work`, unless Ctrl-C or a limit comes first.
    pub fn run<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let mut work = self.workers.spawn(work);
        let result = self.watcher.block_on(async {
            tokio::select! {
                result = &mut work => result?,
                stop = watch::until_stop(self.timeout, self.memory_limit, self.heeds_sigterm) => {
                    // Dropping the work removes an unfinished output file.
                    work.abort();
                    tokio::time::timeout(GRACE, work).await.ok();
                    Err(match stop {
                        Stop::Interrupted => Interrupted.into(),
                        Stop::Limit(cause) => cause.into(),
                    })
                }
            }
        });
        progress::end();
        if let Some(session) = self.session.get() {
            let closed =
                async { tokio::time::timeout(SCHEDULER_GRACE, session.jobs_closed()).await };
            self.watcher.block_on(closed).ok();
        }
        result
    }
}

impl Drop for Supervisor {
    /// Work that was stopped is not waited for to its end, and leaves no file.
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(|runtime| runtime.shutdown_timeout(GRACE));
        shapql_datasets::leftovers::remove();
    }
}
