//! The limits on statements and memory, and reports of progress.

use std::sync::{Arc, Mutex};

use shapql::{Phase, Session};

use crate::database::Database;

#[test]
fn a_statement_past_a_limit_is_refused() {
    let database = Database::company();
    let doubling: String =
        (1..40).map(|k| format!(", c{k} AS (SELECT 1 AS x FROM c{0} a, c{0} b)", k - 1)).collect();
    for (sql, cause) in [
        (format!("SELECT '{}'", "x".repeat(4 << 20)), "limit of 4 MiB"),
        (
            format!("SELECT {}1{}", "(".repeat(201), ")".repeat(201)),
            "limit of 200 levels of brackets",
        ),
        (format!("SELECT 1{}", " + 1".repeat(5001)), "limit of 10000 words and signs"),
        (format!("SELECT 1{}", " + 1".repeat(4900)), "limit of 1000 operators"),
        (format!("SELECT 1{}", ", 1".repeat(100_000)), "limit of 16384 columns"),
        (format!("SELECT 1 FROM emp GROUP BY CUBE (dept{})", ", dept".repeat(39)), "CUBE of 12"),
        (format!("SELECT {}1 +* {}", "CAST(".repeat(60), " AS INT)".repeat(60)), "found *"),
        (format!("SELECT {}1 FROM emp", "CAST(".repeat(60)), "expected AS"),
        (format!("SELECT 1 FROM emp{}", ", emp".repeat(129)), "limit of 128 joins"),
        (format!("SELECT 1 FROM emp{}", " CROSS JOIN emp".repeat(129)), "limit of 128 joins"),
        (format!("SELECT 1{}", " UNION SELECT 1".repeat(1001)), "limit of 1000 set operations"),
        (
            format!("WITH c0 AS (SELECT 1 AS x){doubling} SELECT * FROM c39"),
            "limit of 20000 operators",
        ),
    ] {
        let error = database.try_rows(&sql).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn nested_functions_do_not_double_their_operands() {
    let database = Database::company();
    let nested = |form: &str, start: &str| {
        (0..40).fold(start.to_owned(), |inner, _| form.replace('_', &inner))
    };
    let known = nested("COALESCE(_, NULLIF(id, 2))", "NULLIF(id, 1)");
    let within = nested("(_ BETWEEN (id > 1) AND true)", "(id > 0)");
    let sql = format!("SELECT SUM({known}) AS n FROM dept WHERE {within} AND id <= 3");
    assert_eq!(database.show("n", &sql), "6");
}

#[test]
fn long_statements_within_the_limits_are_explained() {
    let database = Database::company();
    let list: Vec<String> = (3..6000).map(|id| id.to_string()).collect();
    let joins: String = (1..20).map(|k| format!(" JOIN dept d{k} ON d{k}.id = dept.id")).collect();
    for rest in [
        format!("WHERE {}id = 3{}", "(".repeat(150), ")".repeat(150)),
        format!("WHERE id IN ({})", list.join(", ")),
        format!("WHERE id = {}", list[..300].join(" OR id = ")),
        format!("{joins} WHERE dept.id = 3"),
    ] {
        assert_eq!(
            database.show("row_id shapley", &format!("EXPLAIN SHAPLEY SELECT 1 FROM dept {rest}")),
            "3 1.0"
        );
    }
}

#[test]
fn past_the_memory_limit_a_sort_spills_and_a_join_stops() {
    let mut database = Database::with_threads(1);
    database.session =
        Session::builder().threads(1.try_into().unwrap()).memory_limit(4 << 20).build();
    database.rows("SET datafusion.execution.sort_spill_reservation_bytes = 500000");
    let sorted = "SELECT x FROM (SELECT value * 7919 % 1000003 AS x FROM range(1000003)) ORDER BY x OFFSET 1000002";
    assert_eq!(database.show("x", sorted), "1000002");
    let joined = "EXPLAIN SHAPLEY SELECT COUNT(*) FROM range(2000000) a JOIN range(2000000) b ON a.value + 1 = b.value + 2";
    database.assert_fails(joined, "more than the memory limit");
}

#[test]
fn progress_goes_through_the_phases() {
    let (reports, mut database) = (Arc::new(Mutex::new(Vec::new())), Database::with_threads(1));
    let shared = Arc::clone(&reports);
    let builder = Session::builder().threads(1.try_into().unwrap());
    database.session = builder
        .on_progress(move |at| shared.lock().unwrap().push((at.phase, at.done, at.total)))
        .build();
    database.rows("CREATE TABLE t AS VALUES (1), (2); EXPLAIN SHAPLEY SELECT * FROM t");
    let solving = [0, 1, 2].map(|done| (Phase::Solving, done, 2));
    assert_eq!(
        *reports.lock().unwrap(),
        [&[(Phase::Reading, 0, 0)], &solving[..], &[(Phase::Writing, 2, 2)]].concat()
    );
}
