//! The settings of a session.

use std::num::NonZeroUsize;
use std::sync::Arc;

use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::memory_pool::FairSpillPool;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::prelude::{SessionConfig, SessionContext};
use shapql_datasets::{CsvOptions, Stores};
use shapql_planner::corrections;

use super::Session;
use crate::backend::{Backend, Local};
use crate::open::{CsvOption, Sources};
use crate::runtime::{Listener, Progress, Threads};
use crate::semirings::{Semiring, Semirings};
use crate::{Dialect, Error, ErrorKind, Result};

/// The settings of a new [`Session`].
#[derive(Debug, Clone, Default)]
pub struct SessionBuilder {
    threads: Option<NonZeroUsize>,
    memory_limit: Option<usize>,
    csv: Vec<CsvOption>,
    listener: Option<Listener>,
    semirings: Semirings,
    dialect: Option<Dialect>,
    is_restricted: bool,
    replaces_tables: bool,
    /// Unless it is set, the work is done in this process.
    pub(crate) backend: Option<Arc<dyn Backend>>,
}

impl SessionBuilder {
    /// The number of threads to work on; by default, one for each core. No explanation depends on it.
    #[must_use]
    pub fn threads(self, threads: NonZeroUsize) -> Self {
        Self { threads: Some(threads), ..self }
    }

    /// The bytes that statements may hold together: for joins, sorts and aggregates, and for lineages,
    /// circuits and values. Past that they spill to disk, or fail with [`ErrorKind::Limit`].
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

    /// Reads SQL as this system does, until a statement says `SET dialect`.
    #[must_use]
    pub fn dialect(self, dialect: Dialect) -> Self {
        Self { dialect: Some(dialect), ..self }
    }

    /// Calls `listener`, from any thread, when an explanation enters a phase or solves an answer.
    #[must_use]
    pub fn on_progress(self, listener: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self { listener: Some(Listener(Arc::new(listener))), ..self }
    }

    /// Adds a semiring for `EXPLAIN LINEAGE (SEMIRING name)`, whose `provenance` is its elements as text.
    #[must_use]
    pub fn semiring(
        mut self,
        name: &str,
        semiring: impl Semiring<Value: std::fmt::Display>,
    ) -> Self {
        self.semirings.add(name, semiring);
        self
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
            views: Arc::default(),
            prepared: Arc::default(),
            threads: Arc::new(Threads::new(threads)),
            listener: self.listener.map(Arc::new),
            semirings: self.semirings.into(),
            dialect: Arc::new(self.dialect.into()),
            is_restricted: self.is_restricted,
            backend: self.backend.as_deref().unwrap_or(&Local).for_session(),
        }
    }

    /// A session with no tables.
    pub fn build(self) -> Session {
        let threads =
            self.threads.or(std::thread::available_parallelism().ok()).map_or(1, usize::from);
        let partitions = self.backend.as_deref().unwrap_or(&Local).partitions(threads);
        let mut config =
            SessionConfig::new().with_information_schema(true).with_target_partitions(partitions);
        // A lineage's joins are mostly of a filtered table with a far larger one, on integer keys.
        // Sharing the first, as an array, takes a third less time than repartitioning both.
        let options = config.options_mut();
        options.optimizer.hash_join_single_partition_threshold = 64 << 20;
        options.optimizer.hash_join_single_partition_threshold_rows = 1 << 20;
        options.execution.perfect_hash_join_min_key_density = 0.005;

        let mut runtime =
            RuntimeEnv { object_store_registry: Arc::<Stores>::default(), ..RuntimeEnv::default() };
        if let Some(bytes) = self.memory_limit {
            runtime.memory_pool = Arc::new(FairSpillPool::new(bytes));
            // Each part of each sort sets this much aside, however little it sorts.
            let reserved = &mut options.execution.sort_spill_reservation_bytes;
            *reserved = (bytes / 32).min(*reserved);
        }
        if self.is_restricted {
            let no_disk =
                DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled).build();
            runtime.disk_manager =
                Arc::new(no_disk.expect("without a folder there is nothing to create"));
        }
        // Corrected once here, the state need not be rebuilt for each statement.
        let state = SessionContext::new_with_config_rt(config, runtime.into()).state();
        self.build_on(&SessionContext::new_with_state(corrections::state(state)))
    }
}
