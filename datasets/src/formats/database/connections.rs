//! What one statement has open: a connection to each database, and what it has read through that.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::error::Result;
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::adbc::Adbc;
use super::duckdb::DuckDb;
use super::postgres::Postgres;
use super::spooled::SpooledColumn;
use super::{Database, Fault, Listed, Needs, Relation, failed};
use crate::files::address::{is_database, table_of_database};
use crate::files::{Files, is_duckdb};
use crate::formats::sqlite;

/// An extension of a statement's `SessionConfig`, through which it sees one state of each database.
#[derive(Default)]
pub struct Connections {
    open: Mutex<HashMap<PathBuf, Arc<Mutex<Connection>>>>,
    needs: Mutex<Needs>,
    pub(in crate::formats) sqlite: sqlite::Transactions,
}

impl std::fmt::Debug for Connections {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Connections")
    }
}

/// A table or view of a database.
#[derive(Debug, Clone)]
pub struct DatabaseEntry {
    /// Its schema.
    pub schema: String,
    /// Its name in that.
    pub name: String,
    /// A path that leads to it by both.
    pub path: PathBuf,
    /// One that leads to it by its name alone, if there is one.
    pub plain_path: Option<PathBuf>,
}

pub(super) struct Connection {
    pub database: Box<dyn Database>,
    /// By what was asked for, with the needs at that time.
    described: HashMap<String, (Needs, Arc<Relation>)>,
    /// By the relation's name.
    pub known: HashMap<String, Known>,
}

/// What was read of a relation in the order of its row ids.
#[derive(Default)]
pub(super) struct Known {
    pub count: Option<usize>,
    /// By the SQL that gave each, and its type.
    pub columns: HashMap<String, SpooledColumn>,
}

impl Connection {
    async fn describe(
        &mut self,
        wanted: Option<&str>,
        needs: Needs,
    ) -> Result<Arc<Relation>, Fault> {
        if let Some(wanted) = wanted {
            if let Some((_, relation)) = self.described.get(wanted).filter(|known| known.0 == needs)
            {
                return Ok(Arc::clone(relation));
            } else if let Some(relation) =
                self.database.describe(wanted, &needs).await?.map(Arc::new)
            {
                self.described.insert(wanted.into(), (needs, Arc::clone(&relation)));
                return Ok(relation);
            }
        }
        let cause = wanted.map_or("name one of its tables after a `#`".into(), |name| {
            format!("it has no table `{name}`")
        });
        let visible = self.database.tables().await?.into_iter().filter(|table| table.is_visible);
        Err(format!(
            "{cause}; those on the search path are: {}",
            visible.map(|table| table.name).collect::<Vec<_>>().join(", ")
        )
        .into())
    }

    /// Fails unless a relation that an earlier statement described still has its types.
    pub async fn check(&mut self, wanted: &str, relation: &Relation) -> Result<(), Fault> {
        let needs = self.described.get(wanted).map(|known| known.0.clone()).unwrap_or_default();
        let is_same =
            self.describe(Some(wanted), needs).await?.stored_types == relation.stored_types;
        if is_same { Ok(()) } else { Err("its columns changed while it was read".into()) }
    }
}

impl Connections {
    /// Those of the statement that a session runs, or else new ones.
    pub(in crate::formats) fn of(session: &dyn Session) -> Arc<Self> {
        session.config().get_extension().unwrap_or_default()
    }

    /// It serves one scan at a time.
    pub(super) async fn to(&self, address: &Path) -> Result<OwnedMutexGuard<Connection>, Fault> {
        let mut all = self.open.lock().await;
        if !all.contains_key(address) {
            let text = address.to_str().unwrap_or_default();
            let database: Box<dyn Database> = match text.strip_prefix("adbc:") {
                _ if !is_database(address) => Box::new(DuckDb::open(address).await?),
                Some(rest) => Box::new(Adbc::connect(rest).await?),
                None => Box::new(Postgres::connect(text).await?),
            };
            let connection =
                Connection { database, described: HashMap::new(), known: HashMap::new() };
            all.insert(address.into(), Arc::new(connection.into()));
        }
        let shared = Arc::clone(&all[address]);
        drop(all);
        Ok(shared.lock_owned().await)
    }

    /// Tells them what the statement may read: the tables at these paths, and the columns among its words, or all.
    /// A table that cannot be reached is no error yet.
    pub async fn expect(
        &self,
        origins: &[PathBuf],
        words: &HashSet<String>,
        needs_all_columns: bool,
    ) {
        let mut needs = self.needs.lock().await;
        needs.words.extend(words.iter().cloned());
        needs.has_all |= needs_all_columns;
        let mut by_address = HashMap::<&str, Vec<&str>>::new();
        for origin in origins.iter().filter(|origin| is_database(origin)) {
            let (address, table) = table_of_database(origin.to_str().unwrap_or_default());
            by_address.entry(address).or_default().extend(table);
        }
        for (address, tables) in by_address.into_iter().filter(|entry| entry.1.len() > 1) {
            if let Ok(mut connection) = self.to(address.as_ref()).await {
                connection.database.hold(&tables).await.ok();
            }
        }
    }

    /// Tells them that the statement's tables are open. Those that were copied need their database no more.
    pub fn tables_are_open(&self) {
        self.sqlite.end();
    }

    pub(in crate::formats) async fn describe(&self, files: &Files) -> Result<Arc<Relation>> {
        let needs = self.needs.lock().await.clone();
        let described =
            async { self.to(&files.path).await?.describe(files.inside.as_deref(), needs).await };
        described.await.map_err(|fault| failed(files.origin(), &fault))
    }

    /// The tables of the database at `path`. What is no database has none.
    pub async fn tables(&self, path: &Path) -> Result<Vec<DatabaseEntry>> {
        if !is_database(path) && !is_duckdb(path) {
            return Ok(Vec::new());
        }
        let listed = async { self.to(path).await?.database.tables().await };
        let within = |name: &str| {
            let escaped = name.chars().map(|sign| {
                if "%#@=(".contains(sign) { format!("%{:02X}", sign as u8) } else { sign.into() }
            });
            let name: String = escaped.collect();
            // A name such as `with tax` would pass for a query.
            let is_query = crate::files::address::as_query(&name).is_some();
            PathBuf::from(format!(
                "{}#{}",
                path.display(),
                if is_query { name.replace(' ', "%20") } else { name }
            ))
        };
        let entry = |Listed { schema, name, is_visible }| DatabaseEntry {
            path: within(&format!("{schema}.{name}")),
            plain_path: is_visible.then(|| within(&name)),
            schema,
            name,
        };
        Ok(listed.await.map_err(|fault| failed(path, &fault))?.into_iter().map(entry).collect())
    }
}
