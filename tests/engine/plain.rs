//! What DataFusion alone gets wrong without a word: in plain statements, and in explanations that
//! run their query on every set of players.

use datafusion::prelude::SessionContext;
use shapql::Session;

use crate::database::Database;

fn tables() -> Database {
    Database::new(
        "CREATE TABLE a (id BIGINT, y BIGINT) AS VALUES (1, 1), (2, 2), (3, NULL);
         CREATE TABLE b (k BIGINT, z BIGINT) AS VALUES (1, 1), (2, NULL)",
    )
}

#[test]
fn subqueries_keep_their_nulls_their_empty_aggregates_and_their_columns() {
    let database = tables();
    for (condition, ids) in [
        ("id = 9 OR y NOT IN (SELECT z FROM b)", ""),
        ("id = 9 OR y NOT IN (SELECT z FROM b WHERE k = 1)", "2"),
        ("random() > 2 OR y NOT IN (SELECT z FROM b WHERE k = 1)", "2"),
        ("2 NOT IN (SELECT z FROM b)", ""),
        ("y NOT IN (SELECT z FROM b WHERE k > id)", "2, 3"),
        ("y NOT IN (SELECT z FROM b WHERE k = id)", "3"),
        ("(y IN (SELECT z FROM b)) IS NULL", "2, 3"),
        ("EXISTS (SELECT COUNT(*) FROM b WHERE k = id)", "1, 2, 3"),
        ("0 IN (SELECT COUNT(*) FROM b WHERE k = id)", "3"),
        ("id IN (SELECT k FROM b WHERE k = 9 OR k NOT IN (SELECT z FROM b))", ""),
        ("EXISTS (SELECT 1 FROM b p, b q WHERE p.k = id AND q.k = id + 1)", "1"),
        ("2 IN (SELECT p.k FROM b p JOIN b q ON p.k = q.k + 1 WHERE q.k = id)", "1"),
        ("2 IN (SELECT MAX(k) OVER (PARTITION BY k) FROM b WHERE k = id)", "2"),
    ] {
        let query = format!("SELECT id FROM a WHERE {condition}");
        for sql in [
            format!("{query} ORDER BY id"),
            format!("CREATE OR REPLACE TABLE t AS {query}; SELECT * FROM t ORDER BY id"),
            format!("CREATE OR REPLACE VIEW v AS {query}; SELECT * FROM v ORDER BY id"),
        ] {
            assert_eq!(database.show("id", &sql), ids, "{sql}");
        }
    }
    let prepared = "PREPARE p (BIGINT) AS SELECT id FROM a
                    WHERE id = $1 OR y NOT IN (SELECT z FROM b); EXECUTE p (3)";
    assert_eq!(database.show("id", prepared), "3");
}

#[test]
fn a_correlated_subquery_is_evaluated_for_each_outer_row() {
    let database = tables();
    for (subquery, rows) in [
        ("SELECT k n FROM b WHERE k <= id ORDER BY k OFFSET 1", "2 2, 3 2"),
        ("SELECT ROW_NUMBER() OVER (ORDER BY k) n FROM b WHERE k = id", "1 1, 2 1"),
        ("SELECT COUNT(*) n FROM b WHERE k = id GROUP BY ROLLUP (z) HAVING COUNT(*) = 0", "3 0"),
        ("SELECT DISTINCT 1 n FROM b WHERE k <= id", "1 1, 2 1, 3 1"),
        ("SELECT p.k AS k, p.k n FROM b p, b q WHERE q.k = id AND p.z = 1", "1 1, 2 1"),
        ("SELECT 1 n FROM b p, b q WHERE p.k = id AND q.k = y + 1", "1 1"),
        ("SELECT MAX(k) n FROM b WHERE k = id HAVING MAX(k) > 1", "2 2"),
        ("SELECT COUNT(*) n FROM (SELECT MAX(z) FROM b WHERE k = id)", "1 1, 2 1, 3 1"),
        (
            "SELECT k n FROM b LEFT JOIN (SELECT z x FROM b WHERE k = id) ON k = x WHERE k = 2",
            "1 2, 2 2, 3 2",
        ),
        ("SELECT COUNT(*) n FROM b WHERE k = id", "1 1, 2 1, 3 0"),
        ("SELECT q.k AS k, q.k n FROM b p, b q WHERE q.k = id AND p.z = 1", "1 1, 2 2"),
        ("SELECT DISTINCT 1 n FROM b WHERE k = id", "1 1, 2 1"),
        ("SELECT k n FROM b WHERE k = id AND (k = 1 OR k NOT IN (SELECT z FROM b))", "1 1"),
    ] {
        let sql = format!("SELECT id, n FROM a, LATERAL ({subquery}) ORDER BY id");
        assert_eq!(database.show("id n", &sql), rows);
        let sql =
            format!("SELECT DISTINCT id, n FROM (EXPLAIN SHAPLEY (OF EXISTS) {sql}) ORDER BY id");
        assert_eq!(database.show("id n", &sql), rows);
    }
    let below_a_subquery = "SELECT id FROM a, LATERAL (SELECT z FROM b WHERE k = id) l
                            WHERE id = 9 OR z NOT IN (SELECT k FROM b WHERE k = 2)";
    assert_eq!(database.show("id", below_a_subquery), "1");
}

#[test]
fn a_filter_stays_with_its_column_when_another_has_its_name() {
    let folder = tempfile::tempdir().unwrap();
    let mut embedded = Database::with_threads(2);
    embedded.session = Session::builder().build_on(&SessionContext::new());
    for database in [Database::with_threads(2), embedded] {
        for (name, keys) in [("many", "(1), (1), (0), (5)"), ("few", "(1), (2)"), ("one", "(2)")] {
            let path = folder.path().join(format!("{name}.parquet"));
            let rows = format!("SELECT * FROM (VALUES {keys}) t (k)");
            Database::new(&format!("COPY ({rows}) TO '{}'", path.display()));
            database.register(name, &path).unwrap();
        }
        let query = "SELECT few.k FROM many RIGHT JOIN few ON many.k = few.k WHERE many.k IS NULL";
        for sql in [
            query.into(),
            format!("CREATE TABLE t AS {query}; SELECT * FROM t"),
            format!("PREPARE p AS {query}; EXECUTE p"),
            format!(
                "EXPLAIN SHAPLEY (ENDOGENOUS (one)) SELECT k FROM one JOIN ({query}) USING (k)"
            ),
        ] {
            assert_eq!(database.show("k", &sql), "2", "{sql}");
        }
    }
}

#[test]
fn a_key_that_does_not_hold_changes_no_group() {
    let database = tables();
    database.rows(
        "CREATE TABLE u (id BIGINT UNIQUE, y BIGINT) AS VALUES (NULL, 1), (NULL, 2), (1, 4);
         CREATE TABLE p (id BIGINT PRIMARY KEY, y BIGINT) AS VALUES (1, 5), (2, 6);
         CREATE VIEW pairs AS SELECT id, k, COUNT(*) n FROM (SELECT id FROM a GROUP BY id), b
                              GROUP BY id, k",
    );
    for (sql, rows) in [
        ("SELECT COUNT(*) n FROM (SELECT DISTINCT id, k FROM pairs)", "6"),
        ("SELECT SUM(n) n FROM pairs GROUP BY id", "2, 2, 2"),
        ("SELECT k n FROM pairs ORDER BY id, k DESC", "2, 1, 2, 1, 2, 1"),
        ("SELECT DISTINCT id n FROM (SELECT id, UNNEST([1, 2]) FROM p) ORDER BY n", "1, 2"),
        ("SELECT DISTINCT id n FROM u ORDER BY n", "1, null"),
        ("SELECT SUM(y) OVER (ORDER BY id) n FROM u ORDER BY n", "4, 7, 7"),
        (
            "SELECT SUM(c) n FROM a, LATERAL (SELECT z * 0 z, SUM(k + id) c FROM b GROUP BY 1) l
             GROUP BY z ORDER BY z",
            "9, 12",
        ),
        ("EXPLAIN SHAPLEY (OF n) SELECT id, SUM(y) n FROM u GROUP BY id", "4, 3, 3"),
        // A key still lets a query select what it determines.
        ("SELECT y n FROM p GROUP BY id ORDER BY n", "5, 6"),
        ("EXPLAIN SHAPLEY SELECT y n FROM p GROUP BY id", "5, 6"),
        ("UPDATE p SET y = 7 WHERE id = 1; DELETE FROM p WHERE id = 2; SELECT y n FROM p", "7"),
    ] {
        assert_eq!(database.show("n", sql), rows, "{sql}");
    }
    let unnamed = database.rows("SELECT SUM(y) OVER (ORDER BY id) FROM p");
    assert!(unnamed[0].keys().all(|name| name.contains("ROWS BETWEEN")), "{unnamed:?}");

    let context = SessionContext::new();
    for sql in [
        "CREATE TABLE u (id BIGINT UNIQUE, y BIGINT) AS VALUES (NULL, 1), (NULL, 2)",
        "CREATE VIEW v AS SELECT id, SUM(y) n FROM u GROUP BY id",
    ] {
        database.runtime.block_on(context.sql(sql)).unwrap();
    }
    let embedded = Database { session: Session::builder().build_on(&context), ..database };
    assert_eq!(embedded.show("n", "SELECT n FROM v"), "3");
    assert_eq!(embedded.show("n shapley", "EXPLAIN SHAPLEY SELECT * FROM v"), "3 2.0, 3 1.0");
}

#[test]
fn is_distinct_from_ends_at_and_and_or() {
    let database = tables();
    database.rows(
        "CREATE TABLE v (p BOOLEAN) AS VALUES (true), (false), (NULL);
         CREATE TABLE w AS SELECT e.p, f.p q, g.p r FROM v e, v f, v g",
    );
    let tests = ["p IS DISTINCT FROM q", "q IS NOT DISTINCT FROM r", "r IS DISTINCT FROM (p OR q)"];
    // Each bit chooses a NOT or an operator.
    for bits in 0..32 {
        let word = |bit: usize, words: [&'static str; 2]| words[bits >> bit & 1];
        let condition = |open: &str, close: &str| {
            let [a, b, c] =
                [0, 1, 2].map(|at| format!("{} {open}{}{close}", word(at, ["", "NOT"]), tests[at]));
            format!("{a} {} {b} {} {c} AND p", word(3, ["AND", "OR"]), word(4, ["AND", "OR"]))
        };
        let (bare, written) = (condition("", ""), condition("(", ")"));
        let sql = format!("SELECT COUNT(*) n FROM w WHERE ({bare}) IS DISTINCT FROM ({written})");
        assert_eq!(database.show("n", &sql), "0", "{bare}");
    }
    let condition = "y IS DISTINCT FROM 1 AND id > 2 OR id = 1";
    let folder = tempfile::tempdir().unwrap();
    for sql in [
        format!("SELECT id n FROM a WHERE {condition} ORDER BY n"),
        format!("EXPLAIN SHAPLEY SELECT id n FROM a WHERE {condition}"),
        format!(
            "SELECT row_id n FROM (EXPLAIN SHAPLEY (ENDOGENOUS (a WHERE {condition}))
             SELECT COUNT(*) FROM a)"
        ),
        format!(
            "COPY (SELECT id n FROM a WHERE {condition}) TO '{0}'; SELECT * FROM '{0}' ORDER BY n",
            folder.path().join("t.csv").display()
        ),
    ] {
        assert_eq!(database.show("n", &sql), "1, 3", "{sql}");
    }
}
