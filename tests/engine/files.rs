//! Files as tables, and their row ids.

use std::fs;
use std::path::Path;

use crate::database::Database;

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

#[tokio::test]
async fn a_statement_reads_one_version_of_a_file() {
    let folder = tempfile::tempdir().unwrap();
    let (path, other) = (folder.path().join("t.parquet"), folder.path().join("other.parquet"));
    for (number, path) in [(1, &path), (2, &other)] {
        let sql = format!("COPY (SELECT {number} AS x) TO '{}'", path.display());
        shapql::Session::new().sql(&sql).await.unwrap().collect().await.unwrap();
    }
    let session = shapql::Session::builder().threads(1.try_into().unwrap()).build();
    session.register_path("t", &path).await.unwrap();
    let planned = session.sql("SELECT x FROM t").await.unwrap();
    fs::rename(other, path).unwrap();
    let error = planned.collect().await.unwrap_err().to_string();
    assert!(error.contains("t.parquet: it changed while it was read"), "{error}");
}

#[tokio::test]
async fn a_file_that_is_overwritten_in_the_middle_of_a_scan_is_an_error() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("t.parquet");
    let session = shapql::Session::builder().threads(1.try_into().unwrap()).build();
    let sql = format!(
        "COPY (SELECT * FROM range(400000)) TO '{}' OPTIONS (max_row_group_size 10000)",
        path.display()
    );
    session.sql(&sql).await.unwrap().collect().await.unwrap();
    session.register_path("t", &path).await.unwrap();
    let mut rows = session.sql("SELECT * FROM t").await.unwrap();
    rows.next_batch().await.unwrap().unwrap();
    fs::write(&path, "short").unwrap();
    let error = rows.collect().await.unwrap_err().to_string();
    assert!(error.contains("t.parquet: it changed while it was read"), "{error}");
}

#[test]
fn every_format_is_read_from_partitioned_folders() {
    let (folder, database) = (tempfile::tempdir().unwrap(), Database::with_threads(2));
    for format in ["csv", "parquet", "arrow", "json"] {
        for (partition, rows) in
            [("year=2024/zone=a%2Fb", "(1), (2)"), ("year=2025/zone=007", "(3)")]
        {
            let path = folder.path().join(format!("{format}/{partition}"));
            copy(
                &database,
                &format!("SELECT column1 AS x FROM (VALUES {rows})"),
                &folder.path().join(format!("part.{format}")),
            );
            fs::create_dir_all(&path).unwrap();
            fs::rename(
                folder.path().join(format!("part.{format}")),
                path.join(format!("part.{format}")),
            )
            .unwrap();
        }
        database.register(format, &folder.path().join(format)).unwrap();
        assert_eq!(
            database.show(
                "row_id tuple",
                &format!("EXPLAIN SHAPLEY SELECT year FROM {format} WHERE x > 1 AND year > 2000")
            ),
            r#"2 {"x":2,"year":2024,"zone":"a/b"}, 3 {"x":3,"year":2025,"zone":"007"}"#,
            "{format}"
        );
    }
}

#[test]
fn columns_of_any_type_or_name_can_be_explained() {
    let (folder, database) = (tempfile::tempdir().unwrap(), Database::with_threads(2));
    let row = "SELECT arrow_cast('k', 'Dictionary(Int32, Utf8)') AS code, 1.5::DECIMAL(5, 2) AS price, 7 AS row_id, 8 AS shapley,
               TIMESTAMP '2024-01-02 03:04:05' AS moment, [1, 2] AS list, named_struct('x', 1) AS nested";
    for format in ["parquet", "arrow"] {
        let path = folder.path().join(format!("t.{format}"));
        copy(&database, row, &path);
        let table = format!("'{}'", path.display());
        for query in [
            format!(
                "SELECT a.* FROM {table} a JOIN {table} b ON a.code = b.code AND a.moment = b.moment"
            ),
            format!("SELECT * FROM {table}"),
            format!(
                "SELECT * FROM {table} a WHERE NOT EXISTS (SELECT 1 FROM {table} b WHERE b.code = a.code AND b.price > a.price)"
            ),
        ] {
            assert_eq!(
                database.show(
                    "answer_row_id answer_shapley row_id shapley tuple",
                    &format!("EXPLAIN SHAPLEY {query}")
                ),
                r#"7 8 1 1.0 {"code":"k","price":1.50,"row_id":7,"shapley":8,"moment":"2024-01-02T03:04:05","list":[1,2],"nested":{"x":1}}"#
            );
        }
    }
}

#[test]
fn json_types_hold_for_every_line() {
    let (folder, database) = (tempfile::tempdir().unwrap(), Database::with_threads(2));
    let path = folder.path().join("t.jsonl");
    let last = r#"{"a": 1.5, "id": 12345678901234567890, "late": true}"#;
    fs::write(&path, format!("{}\n{last}", "{\"a\": 1, \"id\": 2}\n".repeat(5000))).unwrap();
    let query = format!("SELECT * FROM '{}' WHERE late", path.display());
    assert_eq!(database.show("a id", &query), "1.5 12345678901234567890");
    fs::write(&path, "{\"a\": 1}\n{\"a\": \n").unwrap();
    database.assert_fails(&query, "t.jsonl: line 2");
}

#[test]
fn a_broken_or_changed_file_is_named() {
    let (folder, database) = (tempfile::tempdir().unwrap(), Database::with_threads(2));
    for name in ["t.csv", "bad.parquet", "worse.arrow"] {
        fs::write(folder.path().join(name), "bad,b\n1,2\n3,4\n5,6\n").unwrap();
    }
    for (name, cause) in [
        ("bad.parquet", "bad.parquet: not a Parquet file"),
        ("worse.arrow", "not an Arrow file"),
        ("gone.csv", "gone.csv: no such file"),
        ("", "its format differs"),
    ] {
        let error = database.register("u", &folder.path().join(name)).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    // In a folder, a broken file fails only the statements that read it.
    database.session.register_folder(folder.path()).unwrap();
    assert_eq!(database.show("bad", "SELECT bad FROM t"), "1, 3, 5");
    database.assert_fails("SELECT * FROM bad", "bad.parquet: not a Parquet file");
    fs::write(folder.path().join("t.csv"), "a\n1\n2\n").unwrap();
    database.assert_fails("SELECT * FROM t", "t.csv: it has changed since it was registered");
}

#[test]
fn copy_is_all_or_nothing_and_spares_its_input() {
    let (folder, database) = (tempfile::tempdir().unwrap(), Database::with_threads(2));
    let path = folder.path().join("out.csv");
    copy(&database, "SELECT 1 AS a", &path);
    let to = |query: &str| format!("COPY ({query}) TO '{}'", path.display());
    database.assert_fails(&to("SELECT 1 / (value - 90000) FROM range(100000)"), "Divide by zero");
    database
        .assert_fails(&to(&format!("SELECT a + 1 FROM '{}'", path.display())), "is also an input");
    assert_eq!(fs::read_to_string(&path).unwrap(), "a\n1\n");
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
}
