//! A DuckDB file, read by the DuckDB that the user has: Python's package, or else the command.
//!
//! DuckDB is not built in, since a file needs a version as new as the one that wrote it. It runs as another process, opens the
//! file read-only, and writes each result to a temporary file.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, Field, IntervalUnit};
use tempfile::NamedTempFile;

use super::spooled::texts;
use super::{Column, Database, Fault, Listed, Needs, Relation, blocking, identifier, literal};
use crate::files::Files;
use crate::files::address::as_query;
use crate::formats::ipc::File;
use crate::notes::{Note, Reliance, Weight};

const MISSING: &str = "it is a DuckDB database, which needs DuckDB: run `pip install duckdb`, or put the command `duckdb` on the PATH";

const IGNORES_CASE: &str = "its collation ignores letter case or accents, but here they count; compare and group by lower(…)";

static PYTHON: OnceLock<PathBuf> = OnceLock::new();
/// Python takes longer to start than many statements to run, so one that has no file open is kept, with our own process id.
static IDLE: Mutex<Option<(u32, Python)>> = Mutex::new(None);

/// Names the Python in which DuckDB and ADBC drivers are looked for first.
pub fn use_python(program: PathBuf) {
    PYTHON.get_or_init(|| program);
}

/// Commands that run `script` in each Python that there may be.
pub(super) fn pythons(script: &str) -> impl Iterator<Item = Command> {
    PYTHON.get().cloned().into_iter().chain(["python3", "python"].map(PathBuf::from)).map(
        move |program| {
            let mut command = Command::new(program);
            command
                .args(["-c", script])
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .stderr(Stdio::null());
            command
        },
    )
}

/// A process that runs `duckdb_reader.py`.
struct Python {
    child: Child,
    requests: ChildStdin,
    replies: Arc<Mutex<BufReader<ChildStdout>>>,
}

/// DuckDB's error if it has one, and the number of rows that it copied if that is known.
type Reply = (Option<String>, Option<usize>);

fn reply(replies: &Mutex<BufReader<ChildStdout>>) -> Result<Reply, Fault> {
    let mut line = String::new();
    replies.lock().unwrap_or_else(PoisonError::into_inner).read_line(&mut line)?;
    serde_json::from_str(&line).map_err(|_| "DuckDB has stopped".into())
}

impl Python {
    fn start(mut command: Command) -> Option<Self> {
        let mut child = command.spawn().ok()?;
        let (requests, replies) = child.stdin.take().zip(child.stdout.take())?;
        Some(Self { child, requests, replies: Arc::new(BufReader::new(replies).into()) })
    }

    fn send(&mut self, request: &[&str]) -> Result<(), Fault> {
        Ok(self.requests.write_all(format!("{}\n", serde_json::to_string(request)?).as_bytes())?)
    }

    async fn ask(&mut self, request: &[&str]) -> Result<Reply, Fault> {
        self.send(request)?;
        let replies = Arc::clone(&self.replies);
        blocking(move || reply(&replies)).await
    }
}

impl Drop for Python {
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).ok();
    }
}

pub(super) struct DuckDb {
    path: PathBuf,
    /// None while it works, so that it ends if that is given up.
    python: Option<Python>,
    /// Where the command is used: the file as it was first, since that leaves it unlocked between queries.
    first_seen: Option<Files>,
    has_scanned: bool,
}

impl Drop for DuckDb {
    fn drop(&mut self) {
        // Either unlocks the file. Closing also frees what a scan has cached, but the next file then waits for DuckDB to start.
        let action = if self.has_scanned { "close" } else { "detach" };
        if let Some(mut python) = self.python.take()
            && let Ok((None, _)) = python.send(&[action]).and_then(|()| reply(&python.replies))
        {
            *IDLE.lock().unwrap_or_else(PoisonError::into_inner) =
                Some((std::process::id(), python));
        }
    }
}

fn in_words(error: &str) -> Fault {
    match error.lines().next().unwrap_or_default() {
        first if first.contains("lock on file") => {
            "another program has the database open for writing; close it there, or in Python give the connection itself".into()
        }
        first => format!("DuckDB says: {first}").into(),
    }
}

/// How a column of some type is asked for, if it does not travel well as it is.
fn conversion(stored: &str) -> Option<&'static str> {
    Some(match stored {
        "HUGEINT" | "UHUGEINT" => "CAST(# AS DECIMAL(38, 0))",
        "INTERVAL" => {
            "(12 * year(#) + month(#)) || ' months ' || day(#) || ' days ' || (3600000000 * hour(#) + 60000000 * minute(#) + microsecond(#)) || ' microseconds'"
        }
        "UUID" | "JSON" | "BIT" | "VARINT" | "BIGNUM" | "VARIANT" | "TIME WITH TIME ZONE" => {
            "CAST(# AS VARCHAR)"
        }
        _ if (stored.starts_with("ENUM(") || stored.starts_with("UNION("))
            && stored.ends_with(')') =>
        {
            "CAST(# AS VARCHAR)"
        }
        _ => return None,
    })
}

impl DuckDb {
    pub async fn open(given: &Path) -> Result<Self, Fault> {
        let (path, mut refusal) = (std::path::absolute(given)?, None);
        let idle = IDLE
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .take_if(|idle| idle.0 == std::process::id());
        let new = pythons(include_str!("duckdb_reader.py")).filter_map(Python::start);
        for mut python in idle.map(|idle| idle.1).into_iter().chain(new) {
            match python.ask(&["attach", &literal(&path.to_string_lossy())]).await {
                Ok((None, _)) => {
                    return Ok(Self {
                        path,
                        python: Some(python),
                        first_seen: None,
                        has_scanned: false,
                    });
                }
                Ok((Some(error), _)) => refusal = refusal.or(Some(error)),
                Err(_) => {}
            }
        }
        // The command may be newer than the package that refused.
        let mut database =
            Self { first_seen: Some(Files::find(&path)?), path, python: None, has_scanned: false };
        match (database.run("SELECT 1").await, refusal) {
            (Ok(_), _) => Ok(database),
            (Err(_), Some(error)) => Err(in_words(&error)),
            (Err(fault), None) => Err(fault),
        }
    }

    async fn run(&mut self, query: &str) -> Result<File, Fault> {
        let copy = NamedTempFile::new()?.into_temp_path();
        let target = copy.to_string_lossy().into_owned();
        let as_parquet = format!(
            "COPY ({query}) TO {} (FORMAT parquet, COMPRESSION uncompressed, USE_TMP_FILE false)",
            literal(&target)
        );
        let (error, rows) = match (self.python.take(), &self.first_seen) {
            (Some(mut python), _) => {
                let reply = python.ask(&["copy", query, &target, &as_parquet]).await?;
                self.python = Some(python);
                reply
            }
            (None, None) => return Err("DuckDB has stopped".into()),
            (None, Some(first_seen)) => {
                // A file, since a query may be longer than a command's arguments can be.
                let (mut command, mut script) = (Command::new("duckdb"), tempfile::tempfile()?);
                script
                    .write_all(format!("{as_parquet};").as_bytes())
                    .and_then(|()| std::io::Seek::rewind(&mut script))?;
                command.args(["-readonly", "-batch", "-bail"]).arg(&self.path).stdin(script);
                let output = blocking(move || command.output().map_err(|_| MISSING.into())).await?;
                if Files::find(&self.path)? != *first_seen {
                    return Err("it changed while it was read".into());
                }
                let said = String::from_utf8_lossy(&output.stderr).trim().to_owned();
                ((!output.status.success()).then_some(said), None)
            }
        };
        let path = self.path.clone();
        match error {
            Some(error) => Err(in_words(&error)),
            None => blocking(move || Ok(File::of_copy(path, copy, rows)?)).await,
        }
    }

    async fn texts(&mut self, query: &str) -> Result<Vec<Vec<String>>, Fault> {
        texts(&self.run(query).await?)
    }

    /// Notes on the columns of text that are not ordered or compared by their bytes. A union has the collation of its first part.
    async fn collations(&mut self, name: &str, columns: &[&str]) -> Result<Vec<Note>, Fault> {
        let probe = |column: &&str| {
            let (quoted, label) = (identifier(column), literal(column));
            format!(
                " UNION ALL SELECT {label}, CAST(c = 'Á' OR c = 'a' OR c > 'B' AS VARCHAR) FROM ((SELECT {quoted} AS c FROM {name} t LIMIT 0) UNION ALL SELECT 'á') WHERE c < 'B' OR c = 'Á' OR c = 'a\u{301}' OR c = 'a'"
            )
        };
        let probes: String = columns.iter().map(probe).collect();
        let note = |row: &Vec<String>| match &*row[1] {
            "true" => Weight::Doubt.on(&row[0], IGNORES_CASE),
            _ => Reliance::Collation.on(&row[0]),
        };
        let found = self.texts(&format!("SELECT '', '' WHERE false{probes}")).await?;
        Ok(found.iter().map(note).collect())
    }
}

#[async_trait]
impl Database for DuckDb {
    async fn tables(&mut self) -> Result<Vec<Listed>, Fault> {
        let query = "SELECT table_schema, table_name FROM information_schema.tables WHERE table_catalog = current_database() ORDER BY 2, 1";
        let all = self.texts(query).await?.into_iter().map(|row| (row[0].clone(), row[1].clone()));
        Ok(Listed::with_visibility(all.collect(), "main"))
    }

    async fn describe(&mut self, wanted: &str, needs: &Needs) -> Result<Option<Relation>, Fault> {
        let (name, is_stored) = match as_query(wanted) {
            Some(query) => (query, false),
            None => {
                let Some(Listed { schema, name, .. }) = Listed::find(self.tables().await?, wanted)
                else {
                    return Ok(None);
                };
                let stored = format!(
                    "SELECT 1 FROM duckdb_tables() WHERE schema_name = {} AND table_name = {}",
                    literal(&schema),
                    literal(&name)
                );
                (
                    format!("{}.{}", identifier(&schema), identifier(&name)),
                    !self.texts(&stored).await?.is_empty(),
                )
            }
        };
        let stored = self
            .texts(&format!(
                "SELECT column_name, column_type FROM (DESCRIBE SELECT * FROM {name} t)"
            ))
            .await?;
        let sql = |row: &Vec<String>| {
            conversion(&row[1]).unwrap_or("#").replace('#', &format!("t.{}", identifier(&row[0])))
        };
        let exprs: Vec<String> = stored.iter().map(sql).collect();
        let sent =
            self.run(&format!("SELECT {} FROM {name} t LIMIT 0", exprs.join(", "))).await?.schema;

        let (mut columns, mut notes) = (Vec::new(), Vec::new());
        for ((row, sql), sent) in stored.iter().zip(exprs).zip(sent.fields()) {
            let data_type = match (&*row[1], sent.data_type()) {
                ("INTERVAL", _) => DataType::Interval(IntervalUnit::MonthDayNano),
                (_, DataType::Timestamp(unit, Some(_))) => {
                    DataType::Timestamp(*unit, Some("UTC".into()))
                }
                (_, other) => other.clone(),
            };
            let reliances = Reliance::of_type(&row[1].to_lowercase(), data_type.is_decimal());
            notes.extend(reliances.iter().map(|reliance| reliance.on(&row[0])));
            columns.push(Column {
                field: Field::new(&row[0], data_type, true),
                sql,
                is_comparable: true,
            });
        }
        let texts: Vec<&str> = stored
            .iter()
            .filter(|row| {
                row[1].starts_with("VARCHAR") && !row[1].ends_with(']') && needs.has(&row[0])
            })
            .map(|row| &*row[0])
            .collect();
        notes.extend(self.collations(&name, &texts).await?);
        // DuckDB gives a table's rows in the order of their storage.
        Ok(Some(Relation {
            name,
            order: is_stored.then(String::new),
            columns,
            notes,
            stored_types: format!("{stored:?}"),
        }))
    }

    async fn copy(&mut self, query: &str, _: &[&Field]) -> Result<File, Fault> {
        self.has_scanned = true;
        self.run(query).await
    }
}
