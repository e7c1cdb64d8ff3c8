//! The scripts in `tests/scripts`, in the format of sqllogictest: a comment, a statement, its rows.
//!
//! Each script has a session of its own, with the tables `dept`, `emp` and `project`. A warning is
//! one more row. `DIR` in a statement is an empty folder. `SCRIPT=name` runs only the scripts whose
//! paths hold that name.

use std::path::{Path, PathBuf};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use shapql::{Error, Session, blocking};
use sqllogictest::{DB, DBOutput, DefaultColumnType, Runner};

/// Each row's values as text.
pub fn cells(batches: &[RecordBatch]) -> Vec<Vec<String>> {
    let (options, mut rows) = (FormatOptions::new().with_null("NULL"), Vec::new());
    for batch in batches {
        let columns =
            batch.columns().iter().map(|column| ArrayFormatter::try_new(column, &options));
        let columns: Vec<_> = columns.map(Result::unwrap).collect();
        for row in 0..batch.num_rows() {
            let texts = columns.iter().map(|column| column.value(row).to_string());
            rows.push(
                texts.map(|text| if text.is_empty() { "(empty)".into() } else { text }).collect(),
            );
        }
    }
    rows
}

/// The files under `folder` with this ending.
pub fn files_under(folder: &Path, ending: &str) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            files.extend(files_under(&path, ending));
        } else if path.extension().is_some_and(|extension| extension == ending) {
            files.push(path);
        }
    }
    files.sort();
    files
}

pub struct Connection {
    session: blocking::Session,
    folder: tempfile::TempDir,
}

impl Connection {
    pub fn new() -> Self {
        let session = Session::builder().threads(2.try_into().unwrap()).build();
        session.register_folder(Path::new(env!("CARGO_MANIFEST_DIR")).join("cases")).unwrap();
        let session = blocking::Session::over(session).unwrap();
        Self { session, folder: tempfile::tempdir().unwrap() }
    }

    pub fn rows(&self, sql: &str) -> Result<Vec<Vec<String>>, Error> {
        let folder = self.folder.path().to_str().unwrap();
        let mut result = self.session.sql(&sql.replace("DIR", folder))?;
        let mut rows = cells(&result.by_ref().collect::<Result<Vec<_>, _>>()?);
        let warning = |text: &String| vec![format!("warning: {}", text.replace(folder, "DIR"))];
        rows.extend(result.warnings().iter().map(warning));
        Ok(rows)
    }
}

impl DB for Connection {
    type Error = Error;
    type ColumnType = DefaultColumnType;

    fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, Error> {
        let rows = self.rows(sql)?;
        let types = vec![DefaultColumnType::Any; rows.first().map_or(0, Vec::len)];
        Ok(DBOutput::Rows { types, rows })
    }
}

#[test]
fn every_script_gives_its_rows() {
    let mut scripts = files_under(&Path::new(env!("CARGO_MANIFEST_DIR")).join("scripts"), "slt");
    let wanted = std::env::var("SCRIPT").unwrap_or_default();
    scripts.retain(|path| path.to_string_lossy().contains(&wanted));
    assert!(!scripts.is_empty());
    let mut failures = Vec::new();
    for path in scripts {
        let mut runner = Runner::new(|| async { Ok(Connection::new()) });
        for record in sqllogictest::parse_file(path).unwrap() {
            failures.extend(runner.run(record).err().map(|error| error.display(false).to_string()));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
