//! Files as tables, and their row ids.

use std::fs;
use std::path::Path;

use crate::database::Database;

fn csv(text: impl AsRef<[u8]>) -> (tempfile::TempDir, Result<Database, String>) {
    let (folder, database) = (tempfile::tempdir().unwrap(), Database::with_threads(2));
    let path = folder.path().join("t.csv");
    fs::write(&path, text).unwrap();
    (folder, database.register("t", &path).map(|()| database).map_err(|error| error.to_string()))
}

fn copy(database: &Database, query: &str, path: &Path) {
    let options = if path.extension().unwrap() == "parquet" {
        "OPTIONS (max_row_group_size 5000)"
    } else {
        ""
    };
    database.rows(&format!("COPY ({query}) TO '{}' {options}", path.display()));
}

#[test]
fn row_ids_are_positions_whatever_the_threads_and_filters() {
    let (folder, writer) = (tempfile::tempdir().unwrap(), Database::with_threads(1));
    for format in ["csv", "parquet"] {
        fs::create_dir(folder.path().join(format)).unwrap();
        for (name, range) in [("b", "70001, 100000"), ("a", "1, 70000")] {
            let query = format!(
                "SELECT value AS position, 'two' || chr(10) || 'lines' AS note FROM generate_series({range})"
            );
            copy(&writer, &query, &folder.path().join(format!("{format}/{name}.{format}")));
        }
    }
    for threads in [1, 4] {
        let database = Database::with_threads(threads);
        database.rows("SET datafusion.optimizer.repartition_file_min_size = 1");
        database.register("text", &folder.path().join("csv")).unwrap();
        database.register("columns", &folder.path().join("parquet/*.parquet")).unwrap();
        database.rows(&format!(
            "CREATE EXTERNAL TABLE listed STORED AS PARQUET LOCATION '{}/parquet/'; CREATE TABLE stored AS SELECT * FROM columns",
            folder.path().display()
        ));
        for table in ["text", "columns", "listed", "stored"] {
            let all =
                format!("SELECT COUNT(*) AS n FROM with_row_id('{table}') WHERE row_id = position");
            assert_eq!(database.show("n", &all), "100000", "{table}");
            let few = format!(
                "EXPLAIN SHAPLEY SELECT position FROM {table} WHERE position IN (69999, 85000)"
            );
            assert_eq!(
                database.show("row_id tuple", &few),
                r#"69999 {"position":69999,"note":"two\nlines"}, 85000 {"position":85000,"note":"two\nlines"}"#,
                "{table}"
            );
        }
    }
}

#[test]
fn parquet_keeps_its_pruning_with_row_ids() {
    let (folder, database) = (tempfile::tempdir().unwrap(), Database::with_threads(1));
    let path = folder.path().join("t.parquet");
    copy(&database, "SELECT value AS x, 'unread' AS wide FROM range(50000)", &path);
    database.register("t", &path).unwrap();
    let plan = database
        .show("plan", "EXPLAIN ANALYZE SELECT row_id FROM with_row_id('t') WHERE x = 42000");
    assert!(
        plan.contains("row_groups_pruned_statistics=10 total → 1 matched")
            && !plan.contains("wide"),
        "{plan}"
    );
}

#[test]
fn types_hold_for_the_whole_file() {
    let clean = "1,1,1,1,2024-01-02,true\n".repeat(40_000);
    let (_folder, database) = csv(format!(
        "a,b,c,d,e,f\n{clean}2.5,word,007,12345678901234567890,2024-01-02 03:04:05,\n"
    ));
    assert_eq!(
        database
            .unwrap()
            .show("a b c d e f", "SELECT * FROM with_row_id('t') WHERE row_id > 39999"),
        "1.0 1 1 1 2024-01-02T00:00:00 true, 2.5 word 007 12345678901234567890 2024-01-02T03:04:05 null"
    );
}

#[test]
fn line_ends_marks_and_quotes_are_read() {
    for (text, expected) in [
        ("\u{feff}a,b\r\n1,\"x,\"\"y\"\"\"\r\n\r\n2,z", "1 1, 2 2"),
        ("a\n1\n\n3\n", "1 1, 2 null, 3 3"),
        ("a\r\n1\r\n\r\n3\r\n", "1 1, 2 null, 3 3"),
        ("a,b\n", ""),
    ] {
        let (_folder, database) = csv(text);
        assert_eq!(
            database.unwrap().show("row_id a", "SELECT * FROM with_row_id('t')"),
            expected,
            "{text:?}"
        );
    }
}

#[test]
fn a_broken_file_is_named_with_its_fault() {
    for (text, cause) in [
        (&b"a,b\n1,2\n\n3\n"[..], "t.csv: line 4: 1 fields, where the header has 2"),
        (b"a,b\n1,\"open\n2,3\n", "t.csv: line 2: a quote is never closed"),
        (b"a,b\n1,\xe9\n", "t.csv: line 2: the text is not UTF-8"),
        (b"a,a\n1,2\n", "t.csv: the header has `a` twice"),
        (b"", "t.csv: it is empty"),
    ] {
        let error = csv(text).1.err().unwrap();
        assert!(error.contains(cause), "{error}");
    }
    let (folder, database) = csv("a\n1\n");
    let database = database.unwrap();
    fs::write(folder.path().join("bad.parquet"), "a,b\n1,2\n3,4\n5,6\n").unwrap();
    for (name, cause) in [
        ("bad.parquet", "bad.parquet: not a Parquet file"),
        ("gone.csv", "gone.csv: no such file"),
        ("", "its format differs"),
    ] {
        let error = database.register("u", &folder.path().join(name)).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    fs::write(folder.path().join("t.csv"), "a\n1\n2\n").unwrap();
    database.assert_fails("SELECT * FROM t", "t.csv: it has changed since it was registered");
}
