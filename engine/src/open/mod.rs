//! The first stage: the files behind a session's tables.
//!
//! A statement's tokens go in, and the tables that they may name are registered with DataFusion.
//! What comes out is the list of those that were not, and later the `notes` on those that it reads. It imports no other stage.

mod databases;
mod notes;
mod quoted_paths;
mod reliances;
mod spellings;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock, Weak};

pub(crate) use databases::StatementConnections;
use databases::{needs_all_columns, qualified, qualified_names, reference, unqualified};
use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;
use notes::Notes;
pub(crate) use notes::{FileNotes, Usage};
pub(crate) use quoted_paths::{quoted_paths, with_table_names};
use shapql_datasets::{
    Connections, CsvOptions, DatabaseEntry, Files, Opened, Reading, editable, is_database,
    is_duckdb, is_remote, is_yielding, resolved, shown, tables_at, tables_in,
};
use shapql_sql::Statement;
pub(crate) use spellings::{Respelled, way_back};

use crate::error::{Outcome, fail};
use crate::runtime::locked;
use crate::{Error, ErrorKind};

/// An option for one table's CSV files, or for those of all.
#[derive(Debug, Clone)]
pub(crate) struct CsvOption {
    pub table: Option<String>,
    pub key: String,
    pub value: String,
}

pub(crate) struct Sources {
    options: Vec<CsvOption>,
    /// Whether a table can be registered in place of another.
    replaces: bool,
    known: Mutex<Known>,
    /// Held while tables are opened for a statement, so that another does not open them too.
    opening: tokio::sync::Mutex<()>,
    /// DataFusion replaces a table in two steps, between which no statement may look.
    tables: RwLock<()>,
}

#[derive(Default)]
struct Known {
    /// Tables that are opened when a statement first names them.
    waiting: BTreeMap<String, PathBuf>,
    /// The tables that were opened, as their files were then.
    opened: HashMap<String, (Files, Weak<dyn TableProvider>)>,
    /// Databases and folders in object stores, which are listed for the next statement.
    unlisted: Vec<PathBuf>,
    /// The tables of those databases, by their schema and name.
    in_schemas: Vec<DatabaseEntry>,
    /// Tables that statements name by a quoted path, as their files were then.
    quoted: HashMap<String, Files>,
    /// The files and folders that are read, with their links resolved.
    inputs: HashSet<PathBuf>,
    /// On each table that was opened. A view may keep one that has lost its name.
    notes: Vec<(Weak<dyn TableProvider>, Notes)>,
    spellings: Spellings,
}

/// The tables, other than CSV files, that have columns in two forms.
pub(crate) type Spellings = Vec<(Weak<dyn TableProvider>, Vec<Respelled>)>;

/// The tables that a session has but has not opened: some with the reason why it could not.
pub(crate) type Unopened = Vec<(String, Option<Error>)>;

impl Sources {
    pub fn new(options: Vec<CsvOption>, replaces: bool) -> Self {
        Self {
            options,
            replaces,
            known: Mutex::default(),
            opening: Default::default(),
            tables: RwLock::default(),
        }
    }

    fn known(&self) -> MutexGuard<'_, Known> {
        locked(&self.known)
    }

    pub fn check_is_new(&self, context: &SessionContext, name: &str) -> Outcome<()> {
        let is_taken = context.table_exist(TableReference::bare(name))?
            || self.known().waiting.get(name).is_some_and(|waiting| !is_yielding(waiting));
        if is_taken && !self.replaces {
            return fail(ErrorKind::Query, format!("there is a table `{name}` already"));
        }
        Ok(())
    }

    pub fn put(
        &self,
        context: &SessionContext,
        name: &str,
        table: Arc<dyn TableProvider>,
    ) -> Outcome<()> {
        let _alone = self.tables.write().unwrap_or_else(PoisonError::into_inner);
        let full_name = reference(context, name)?;
        context.deregister_table(full_name.clone())?;
        context.register_table(full_name, table)?;
        self.known().waiting.remove(name);
        Ok(())
    }

    /// Runs `work` so that no table is replaced, unless it waits for something.
    pub async fn with_tables_still<T>(&self, work: impl Future<Output = T>) -> T {
        holding(|| self.tables.read(), work).await
    }

    /// Runs `work` so that no statement is bound, unless it waits for something.
    pub async fn changing_tables<T>(&self, work: impl Future<Output = T>) -> T {
        holding(|| self.tables.write(), work).await
    }

    /// Makes what is at `path` the table `name`, in place of any other.
    pub async fn open_path(
        &self,
        context: &SessionContext,
        name: &str,
        path: &Path,
    ) -> Outcome<()> {
        let mut state = context.state();
        state.config_mut().set_extension(Arc::<Connections>::default());
        self.open((context, &state), name, Files::locate_in(path, &state).await?).await
    }

    /// `state` has the connections through which the files were found.
    async fn open(
        &self,
        (context, state): (&SessionContext, &SessionState),
        name: &str,
        files: Files,
    ) -> Outcome<()> {
        let mut options = CsvOptions::default();
        let applying = self.options.iter().filter(|option| {
            option.table.as_ref().is_some_and(|table| table.to_lowercase() == name.to_lowercase())
        });
        for option in self.options.iter().filter(|option| option.table.is_none()).chain(applying) {
            options
                .set(&option.key, &option.value)
                .map_err(|cause| Error::new(ErrorKind::Query, cause))?;
        }
        let Opened { table, notes, readings } = files.clone().open(state, options).await?;
        let respelled = |(name, reading): (String, Reading)| Respelled {
            name: name.to_lowercase(),
            reading,
            cells: reading.format.map(spellings::in_format),
        };
        self.note_spellings(&table, readings.into_iter().map(respelled).collect());
        let (weak, notes) =
            (Arc::downgrade(&table), Notes::new(shown(files.origin()).into(), notes));
        self.known().notes.retain(|entry| entry.0.strong_count() > 0);
        self.known().notes.push((weak.clone(), notes));
        self.put(context, name, table)?;
        self.add_inputs(files.paths());
        self.known().opened.insert(name.to_owned(), (files, weak));
        Ok(())
    }

    pub fn note_spellings(&self, table: &Arc<dyn TableProvider>, columns: Vec<Respelled>) {
        let all = &mut self.known().spellings;
        all.retain(|(table, _)| table.strong_count() > 0);
        all.extend((!columns.is_empty()).then(|| (Arc::downgrade(table), columns)));
    }

    pub fn spellings(&self) -> Spellings {
        self.known().spellings.clone()
    }

    pub fn add_folder(&self, context: &SessionContext, folder: &Path) -> Outcome<()> {
        if is_remote(folder) || is_database(folder) || is_duckdb(folder) {
            self.known().unlisted.push(folder.to_owned());
            return Ok(());
        }
        self.add_waiting(context, tables_in(folder)?)
    }

    fn add_waiting(&self, context: &SessionContext, tables: Vec<(String, PathBuf)>) -> Outcome<()> {
        for (name, path) in tables {
            match self.check_is_new(context, &name) {
                Err(_) if is_yielding(&path) => {}
                checked => checked.map(|()| drop(self.known().waiting.insert(name, path)))?,
            }
        }
        Ok(())
    }

    pub fn add_inputs(&self, paths: impl IntoIterator<Item = impl AsRef<Path>>) {
        self.known().inputs.extend(paths.into_iter().map(|path| resolved(path.as_ref())));
    }

    pub fn check_output(&self, path: &Path) -> Outcome<()> {
        let whole = resolved(path);
        // A new file in a folder that is read replaces nothing.
        let may_replace = is_remote(&whole) || whole.exists();
        if may_replace && whole.ancestors().any(|part| self.known().inputs.contains(part)) {
            return fail(
                ErrorKind::Query,
                format!("{} is also an input; write to another file", path.display()),
            );
        }
        Ok(())
    }

    /// The paths by which the tables were found.
    pub fn origins(&self) -> Vec<PathBuf> {
        self.known().notes.iter().map(|entry| entry.1.origin.clone()).collect()
    }

    pub fn tell(&self, usage: &Usage) -> FileNotes {
        let mut told = FileNotes::default();
        for (noted, notes) in &self.known().notes {
            if let Some(table) =
                usage.tables.iter().find(|table| Arc::downgrade(table).ptr_eq(noted))
            {
                notes.tell(table, usage, &mut told);
            }
        }
        told
    }

    /// Opens those tables among `words` again whose files were rewritten.
    async fn reopen(
        &self,
        (context, state): (&SessionContext, &SessionState),
        words: &HashSet<String>,
    ) -> Outcome<()> {
        let is_named = |name: &String| words.contains(&unqualified(name).to_lowercase());
        let named: Vec<_> = self
            .known()
            .opened
            .iter()
            .filter(|entry| is_named(entry.0))
            .map(|(name, opened)| (name.clone(), opened.clone()))
            .collect();
        for (name, (files, table)) in named {
            let now =
                self.with_tables_still(context.table_provider(reference(context, &name)?)).await;
            if now.is_ok_and(|now| Arc::downgrade(&now).ptr_eq(&table))
                && let Some(files) = files.rewritten(state).await
            {
                self.open((context, state), &name, files).await?;
            }
        }
        Ok(())
    }

    /// Lists the tables of the databases and remote folders that were added since the last statement.
    async fn list(&self, context: &SessionContext, connections: &Connections) -> Outcome<()> {
        let unlisted = self.known().unlisted.clone();
        for folder in unlisted {
            let mut tables = if is_remote(&folder) {
                tables_at(&folder, &context.runtime_env()).await?
            } else {
                Vec::new()
            };
            let entries = connections.tables(&folder).await?;
            tables.extend(
                entries
                    .iter()
                    .filter_map(|entry| Some((entry.name.clone(), entry.plain_path.clone()?))),
            );
            self.known().in_schemas.extend(entries);
            self.known().unlisted.remove(0);
            self.add_waiting(context, tables)?;
        }
        Ok(())
    }

    /// The tables of databases that a statement names with their schemas, as far as they are not open yet.
    fn named_with_schemas(
        &self,
        context: &SessionContext,
        statement: &Statement,
    ) -> Outcome<Vec<(String, PathBuf)>> {
        let (named, known, mut found) = (qualified_names(statement), self.known(), Vec::new());
        let default = context.copied_config().options().catalog.default_schema.clone();
        for DatabaseEntry { schema, name: table, path, plain_path } in &known.in_schemas {
            let is_visible = plain_path.is_some();
            let is_named = named.contains(&(schema.to_lowercase(), table.to_lowercase()));
            // To DataFusion the tables without a schema are those of `public`.
            if is_named && *schema == default && !is_visible {
                return fail(
                    ErrorKind::Query,
                    format!(
                        "`{schema}.{table}` is not the first `{table}` on the search path; give it a name of its own, with -t NAME=ADDRESS#{schema}.{table}"
                    ),
                );
            }
            found.extend(
                (is_named && *schema != default).then(|| (qualified(schema, table), path.clone())),
            );
        }
        found.retain(|(name, _)| !known.opened.contains_key(name));
        Ok(found)
    }

    /// Opens the tables that a statement may mean. It is being bound with `state`.
    pub async fn open_for(
        &self,
        context: &SessionContext,
        (statement, state): (&Statement, &SessionState),
        follows_paths: bool,
    ) -> Outcome<Unopened> {
        let (_turn, connections, mut state) =
            (self.opening.lock().await, databases::connections(state), context.state());
        state.config_mut().set_extension(Arc::clone(&connections));
        self.list(context, &connections).await?;
        let (words, mut waiting) =
            (statement.words(), Vec::from_iter(self.known().waiting.clone()));
        waiting.extend(self.named_with_schemas(context, statement)?);
        let paths = if follows_paths { quoted_paths(statement) } else { Vec::new() };

        // A database is told all its tables before any is read.
        let opened: Vec<_> = self
            .known()
            .opened
            .iter()
            .map(|(name, (files, _))| (name.clone(), files.origin().to_owned()))
            .collect();
        let named = waiting
            .iter()
            .chain(&opened)
            .filter(|(name, _)| words.contains(&unqualified(name).to_lowercase()));
        let origins: Vec<PathBuf> =
            named.map(|(_, path)| path.clone()).chain(paths.iter().map(PathBuf::from)).collect();
        connections.expect(&origins, &words, needs_all_columns(statement)).await;

        for path in paths {
            let name = shown(path.as_ref());
            let last = self.known().quoted.get(&name).cloned();
            if last.is_none() && context.table_exist(TableReference::bare(&*name))? {
                continue;
            }
            let files = Files::locate_in(path.as_ref(), &state).await?;
            if last.as_ref() != Some(&files) {
                self.open((context, &state), &name, files.clone()).await?;
                self.known().quoted.insert(name, files);
            }
        }
        self.reopen((context, &state), &words).await?;
        let lists_tables = words.contains("show") || words.contains("information_schema");
        let mut unopened = Vec::new();
        for (name, path) in waiting {
            if !lists_tables && !words.contains(&unqualified(&name).to_lowercase()) {
                unopened.push((name, None));
                continue;
            }
            // The word may be a column's name, so a broken file is no error yet.
            if let Err(failure) = async {
                self.open((context, &state), &name, Files::locate_in(&path, &state).await?).await
            }
            .await
            {
                unopened.push((name.replace('\0', "."), Some(failure.0)));
            }
        }
        if follows_paths
            && ["insert", "update", "delete", "truncate"].iter().any(|&word| words.contains(word))
        {
            self.hold(context, statement).await?;
        }
        Ok(unopened)
    }

    /// Brings the table that a statement changes into memory, if it is streamed from its files.
    async fn hold(&self, context: &SessionContext, statement: &Statement) -> Outcome<()> {
        let (words, opened) = (statement.words(), self.known().opened.clone());
        for (name, (_, opened)) in
            opened.iter().filter(|entry| words.contains(&entry.0.to_lowercase()))
        {
            let now =
                self.with_tables_still(context.table_provider(TableReference::bare(&**name))).await;
            if let Ok(table) = now
                && let Some(reservation) = editable(&table).await?
            {
                let weak = Arc::downgrade(&reservation);
                self.known()
                    .notes
                    .iter_mut()
                    .filter(|notes| notes.0.ptr_eq(opened))
                    .for_each(|notes| notes.0 = weak.clone());
                self.known()
                    .spellings
                    .iter_mut()
                    .filter(|spelled| spelled.0.ptr_eq(opened))
                    .for_each(|spelled| spelled.0 = weak.clone());
                self.put(context, name, reservation)?;
            }
        }
        Ok(())
    }
}

/// `work`, with a lock that is held while it runs and not while it waits.
async fn holding<T, G>(lock: impl Fn() -> G, work: impl Future<Output = T>) -> T {
    let mut work = std::pin::pin!(work);
    let poll = |context: &mut std::task::Context| {
        let _held = lock();
        work.as_mut().poll(context)
    };
    std::future::poll_fn(poll).await
}
