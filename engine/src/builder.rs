//! The settings of a session.

use std::num::NonZeroUsize;
use std::sync::Arc;

use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::memory_pool::FairSpillPool;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::prelude::{SessionConfig, SessionContext};
use shapql_datasets::{CsvOptions, Stores};

#[cfg(feature = "cluster")]
use crate::cluster::{Address, Jobs};
use crate::progress::{Listener, Progress};
use crate::runtime::Threads;
use crate::sources::{CsvOption, Sources};
use crate::{Error, ErrorKind, Result, Session, optimizer};

/// Enough for a few executors. It is not their number, which a client cannot know.
#[cfg(feature = "cluster")]
const CLUSTER_PARTITIONS: usize = 8;

/// The settings of a new [`Session`].
#[derive(Debug, Clone, Default)]
pub struct SessionBuilder {
    threads: Option<NonZeroUsize>,
    memory_limit: Option<usize>,
    csv: Vec<CsvOption>,
    listener: Option<Listener>,
    is_restricted: bool,
    replaces_tables: bool,
    #[cfg(feature = "cluster")]
    cluster: Option<Address>,
}

impl SessionBuilder {
    /// The number of threads to work on; by default, one for each core. No explanation depends on it.
    #[must_use]
    pub fn threads(self, threads: NonZeroUsize) -> Self {
        Self { threads: Some(threads), ..self }
    }

    /// The bytes that joins, sorts and aggregates may hold. Past that they spill to disk or fail.
    /// Lineages and circuits are not counted; `MAX_NODES` bounds those.
    #[must_use]
    pub fn memory_limit(self, bytes: usize) -> Self {
        Self { memory_limit: Some(bytes), ..self }
    }

    /// Settles something about CSV files that would otherwise be guessed, for one table or for all.
    /// The keys are `encoding`, `delimiter`, `quotes`, `skip`, `header`, `footer`, `trim`,
    /// `decimal`, `dates`, `null` and `text`.
    pub fn csv_option(mut self, table: Option<&str>, key: &str, value: &str) -> Result<Self> {
        CsvOptions::default()
            .set(key, value)
            .map_err(|cause| Error::new(ErrorKind::Query, cause))?;
        self.csv.push(CsvOption {
            table: table.map(str::to_owned),
            key: key.into(),
            value: value.into(),
        });
        Ok(self)
    }

    /// Calls `listener`, from any thread, when an explanation enters a phase or solves an answer.
    #[must_use]
    pub fn on_progress(self, listener: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self { listener: Some(Listener(Arc::new(listener))), ..self }
    }

    /// For statements that come from an app's users: they can query and explain the registered
    /// tables, and can neither change the session nor read or write any other file.
    #[must_use]
    pub fn restricted(self, is_restricted: bool) -> Self {
        Self { is_restricted, ..self }
    }

    /// Whether registering a name again replaces its table. By default that is an error.
    #[must_use]
    pub fn replace_tables(self, replaces_tables: bool) -> Self {
        Self { replaces_tables, ..self }
    }

    /// Sends scans, joins and games to a [cluster](crate::cluster), whose executors must find the
    /// files under the same paths. `datafusion.execution.target_partitions` sets into how many parts
    /// the work is cut. Statements then need a Tokio runtime with I/O and time enabled.
    #[cfg(feature = "cluster")]
    #[must_use]
    pub fn cluster(self, scheduler: Address) -> Self {
        Self { cluster: Some(scheduler), ..self }
    }

    /// A session over the tables and functions of `context`, and with its memory pool.
    ///
    /// A table that is neither files nor a `MemTable` is read once for each statement, and its row
    /// ids are the positions in that reading.
    pub fn build_on(self, context: &SessionContext) -> Session {
        let threads =
            self.threads.map_or_else(|| context.copied_config().target_partitions(), usize::from);
        Session {
            context: context.clone(),
            sources: Arc::new(Sources::new(self.csv, self.replaces_tables)),
            threads: Arc::new(Threads::new(threads)),
            listener: self.listener.map(Arc::new),
            is_restricted: self.is_restricted,
            #[cfg(feature = "cluster")]
            cluster: self.cluster.map(Jobs::new),
        }
    }

    /// A session with no tables.
    pub fn build(self) -> Session {
        let threads =
            self.threads.or(std::thread::available_parallelism().ok()).map_or(1, usize::from);
        let mut config =
            SessionConfig::new().with_information_schema(true).with_target_partitions(threads);
        // A lineage's joins are mostly of a filtered table with a far larger one, on integer keys.
        // Sharing the first, as an array, takes a third less time than repartitioning both.
        let options = config.options_mut();
        options.optimizer.hash_join_single_partition_threshold = 64 << 20;
        options.optimizer.hash_join_single_partition_threshold_rows = 1 << 20;
        options.execution.perfect_hash_join_min_key_density = 0.005;

        #[cfg(feature = "cluster")]
        if self.cluster.is_some() {
            options.execution.target_partitions = threads.max(CLUSTER_PARTITIONS);
        }

        let mut runtime =
            RuntimeEnv { object_store_registry: Arc::<Stores>::default(), ..RuntimeEnv::default() };
        if let Some(bytes) = self.memory_limit {
            runtime.memory_pool = Arc::new(FairSpillPool::new(bytes));
        }
        if self.is_restricted {
            let no_disk =
                DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled).build();
            runtime.disk_manager =
                Arc::new(no_disk.expect("without a folder there is nothing to create"));
        }
        // Guarded once here, the state need not be rebuilt for each statement.
        let state = SessionContext::new_with_config_rt(config, runtime.into()).state();
        self.build_on(&SessionContext::new_with_state(optimizer::guarded(state)))
    }
}
