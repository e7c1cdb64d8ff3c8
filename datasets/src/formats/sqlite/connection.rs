//! Read-only connections to SQLite, of which a statement has one for each file.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use rusqlite::functions::FunctionFlags;
use rusqlite::{Connection, ErrorCode, OpenFlags};

use crate::files::{Files, Storage, Version};

/// How long a writer's lock is waited for.
const PATIENCE: Duration = Duration::from_secs(3);

type Math = fn(f64, f64) -> f64;

/// SQLite's own command has these, which a view may use, but the library is built without them.
const MATH: [(&str, i32, Math); 24] = [
    ("acos", 1, |x, _| x.acos()),
    ("asin", 1, |x, _| x.asin()),
    ("atan", 1, |x, _| x.atan()),
    ("atan2", 2, f64::atan2),
    ("ceil", 1, |x, _| x.ceil()),
    ("ceiling", 1, |x, _| x.ceil()),
    ("cos", 1, |x, _| x.cos()),
    ("degrees", 1, |x, _| x.to_degrees()),
    ("exp", 1, |x, _| x.exp()),
    ("floor", 1, |x, _| x.floor()),
    ("ln", 1, |x, _| x.ln()),
    ("log", 1, |x, _| x.log10()),
    ("log", 2, |base, x| x.ln() / base.ln()),
    ("log10", 1, |x, _| x.log10()),
    ("log2", 1, |x, _| x.log2()),
    ("mod", 2, |x, y| x % y),
    ("pi", 0, |_, _| std::f64::consts::PI),
    ("pow", 2, f64::powf),
    ("power", 2, f64::powf),
    ("radians", 1, |x, _| x.to_radians()),
    ("sin", 1, |x, _| x.sin()),
    ("sqrt", 1, |x, _| x.sqrt()),
    ("tan", 1, |x, _| x.tan()),
    ("trunc", 1, |x, _| x.trunc()),
];

fn add_math(connection: &Connection) -> rusqlite::Result<()> {
    use rusqlite::types::{Value, ValueRef};
    let flags = FunctionFlags::SQLITE_DETERMINISTIC | FunctionFlags::SQLITE_INNOCUOUS;
    MATH.into_iter().try_for_each(|(name, count, function)| {
        connection.create_scalar_function(name, count, flags, move |call| {
            let number = |at: usize| match (at < call.len()).then(|| call.get_raw(at)) {
                Some(ValueRef::Integer(integer)) => Some(integer as f64),
                Some(ValueRef::Real(real)) => Some(real),
                Some(other) => other.as_str().ok()?.trim().parse().ok(),
                None => Some(0.0),
            };
            let has_value =
                |result: &f64| !(result.is_nan() || name.starts_with('l') && result.is_infinite());
            Ok(match (count > 0).then(|| call.get_raw(0)) {
                Some(ValueRef::Integer(whole))
                    if ["ceil", "ceiling", "floor", "trunc"].contains(&name) =>
                {
                    Value::Integer(whole)
                }
                _ => number(0).zip(number(1)).map(|(x, y)| function(x, y)).filter(has_value).into(),
            })
        })
    })
}

/// A connection that reads one state of the database.
pub(super) fn open(path: &Path) -> Result<Connection, Box<dyn std::error::Error>> {
    let begin = |name: &Path| {
        let flags = OpenFlags::SQLITE_OPEN_READ_ONLY
            | OpenFlags::SQLITE_OPEN_NO_MUTEX
            | OpenFlags::SQLITE_OPEN_URI;
        let connection = Connection::open_with_flags(name, flags)?;
        connection.busy_timeout(PATIENCE)?;
        add_math(&connection)?;
        // The state is that of the first read.
        connection.execute_batch("PRAGMA trusted_schema = OFF; BEGIN")?;
        connection
            .query_row("SELECT count(*) FROM sqlite_schema", [], |_| Ok(()))
            .map(|()| connection)
    };
    // A relative name could pass for a URI.
    let path = path.canonicalize()?;
    let has_log = || {
        ["-wal", "-journal"]
            .iter()
            .any(|ending| Path::new(&format!("{}{ending}", path.display())).exists())
    };
    match begin(&path) {
        // In WAL mode even a reader makes files beside the database. Where it may not, and no writer has any, the file is whole.
        Err(error)
            if matches!(
                error.sqlite_error_code(),
                Some(ErrorCode::ReadOnly | ErrorCode::CannotOpen)
            ) && !has_log() =>
        {
            let url = url::Url::from_file_path(&path).map_err(|()| error)?;
            Ok(begin(format!("{url}?immutable=1").as_ref())?)
        }
        begun => Ok(begun?),
    }
}

/// A connection, and the files as they were when its state began.
type Transaction = (Arc<Mutex<Connection>>, Files);

/// All tables that a statement copies from one file are copied in one transaction.
#[derive(Default)]
pub(in crate::formats) struct Transactions(Mutex<HashMap<PathBuf, Transaction>>);

impl Transactions {
    /// Begins one for `files` unless there is one, and gives them the versions of its state. So a table that was copied
    /// earlier is kept only if it has that state too.
    pub fn begin(&self, files: &mut Files) {
        let mut all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, first)) = all.get(&files.path) {
            return files.set_versions(first);
        }
        // Any fault is met again, and told, when the table is read.
        let Ok(connection) = open(&files.path) else { return };
        if !Files::find(files.origin()).is_ok_and(|now| now == *files) {
            files.kind = Storage::Loose(Some(Version::unique()));
        }
        all.insert(files.path.clone(), (Arc::new(connection.into()), files.clone()));
    }

    pub(super) fn of(
        &self,
        path: &Path,
    ) -> Result<Arc<Mutex<Connection>>, Box<dyn std::error::Error>> {
        let known = self
            .0
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .get(path)
            .map(|(connection, _)| Arc::clone(connection));
        known.map_or_else(|| Ok(Arc::new(open(path)?.into())), Ok)
    }

    /// Ends them, so that no writer has to wait for the rest of the statement.
    pub fn end(&self) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clear();
    }
}
