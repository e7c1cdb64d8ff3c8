//! The benchmark's queries at a small scale.

use std::collections::HashMap;
use std::path::Path;

use crate::database::{Database, Row, player};
use crate::templates;

fn generated(threads: usize, scale: f64) -> Database {
    let database = Database::with_threads(threads);
    // Small batches give the threads something to race over.
    database.rows("SET datafusion.execution.batch_size = 512");
    for (name, batches) in shapql_datasets::tpch::tables(scale) {
        database
            .session
            .register_batches(name, batches.schema(), batches.map(Result::unwrap))
            .unwrap();
    }
    database
}

fn workload(name: &str) -> String {
    std::fs::read_to_string(
        Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("bench/workload/{name}.sql")),
    )
    .unwrap()
}

fn shapley(row: &Row) -> f64 {
    row["shapley"].as_f64().unwrap()
}

#[test]
fn results_are_the_same_to_the_bit_on_one_and_four_threads() {
    let (one, four) = (generated(1, 0.002), generated(4, 0.002));
    let names = [
        "all-orders",
        "fan-out",
        "late-orders",
        "local-revenue",
        "local-trade",
        "open-orders",
        "per-customer",
        "returns",
    ];
    let mut runs: Vec<(&str, String)> = names.map(|name| ("auto", workload(name))).into();
    runs.push(("sample", workload("local-trade")));
    runs.extend([4, 14, 21, 22].map(|number| ("auto", templates::query(number)[1].clone())));
    for (method, query) in runs {
        let sql =
            format!("EXPLAIN SHAPLEY (METHOD {method}, TOLERANCE 0.02, TUPLES false) {query}");
        assert!(one.rows(&sql) == four.rows(&sql), "{sql}");
    }
}

/// Threads bring rows in any order. Players cannot settle it where rows have none, or have the same.
#[test]
fn a_sample_is_the_same_for_rows_in_any_order() {
    let explained = |order: &str| {
        let database = Database::new(&format!(
            "CREATE TABLE f AS SELECT value % 40 AS p, value % 8 AS g, value * value % 131 AS x
               FROM range(300) ORDER BY value {order};
             CREATE TABLE d AS SELECT value AS g FROM range(8) ORDER BY g {order}"
        ));
        let sums = "SELECT d.g, SUM(x) AS s FROM d LEFT JOIN f ON f.g = d.g GROUP BY d.g";
        let queries = [
            format!("SELECT MEDIAN(s) FROM ({sums})"),
            format!("SELECT SUM(s) FROM ({sums} ORDER BY s, d.g LIMIT 3)"),
            "SELECT MAX((d.g + 1) * (SELECT SUM(x) FROM f WHERE f.g = d.g)) FROM d".into(),
            "SELECT SUM(DISTINCT x) FROM f".into(),
            "SELECT COUNT(DISTINCT x) * 1.0 / COUNT(*) FROM f".into(),
            "SELECT MEDIAN(x) FROM f".into(),
        ];
        let options = "ENDOGENOUS (f BY p), METHOD sample, TOLERANCE 0.05";
        queries.map(|query| database.rows(&format!("EXPLAIN SHAPLEY ({options}) {query}")))
    };
    for (ascending, descending) in explained("ASC").iter().zip(&explained("DESC")) {
        assert!(ascending.len() > 30 && ascending[0]["method"] == "sample");
        assert_eq!(ascending, descending);
    }
}

#[test]
fn symmetric_players_get_equal_bits_and_routes_agree() {
    let database = generated(2, 0.002);
    let explain = |method| {
        format!("EXPLAIN SHAPLEY (METHOD {method}, TUPLES false) {}", workload("all-orders"))
    };
    let by_size = format!(
        "SELECT MAX(kinds) AS kinds FROM (SELECT COUNT(DISTINCT shapley) AS kinds
         FROM ({}) x JOIN with_row_id('lineitem') l ON table_name = 'lineitem' AND x.row_id = l.row_id
         JOIN (SELECT l_orderkey, COUNT(*) AS size FROM lineitem GROUP BY l_orderkey) USING (l_orderkey) GROUP BY size)",
        explain("safe_plan")
    );
    assert_eq!(database.show("kinds", &by_size), "1");
    let (safe, compiled) =
        (database.rows(&explain("safe_plan")), database.rows(&explain("compile")));
    assert_eq!(safe.len(), compiled.len());
    assert!(safe.iter().zip(&compiled).all(|(a, b)| (shapley(a) / shapley(b) - 1.0).abs() < 1e-9));
}

#[test]
fn all_22_queries_are_explained_and_their_exact_values_add_up() {
    // The column that each game is about, or none for a presence game.
    let worths = "sum_qty - revenue order_count revenue revenue revenue mkt_share sum_profit revenue value high_line_count \
                  custdist promo_revenue total_revenue supplier_cnt avg_yearly sum(lineitem.l_quantity) revenue - numwait numcust";
    let database = generated(2, 0.002);
    for (number, column) in (1..=22).zip(worths.split_whitespace()) {
        let [setup, query] = templates::query(number);
        let plain = database.rows(&format!("{setup} {query}"));
        let explained =
            database.rows(&format!("EXPLAIN SHAPLEY (TOLERANCE 0.02, TUPLES false) {query}"));
        let mut seen = 0;
        for answer in &plain {
            let of_answer: Vec<&Row> = explained
                .iter()
                .filter(|row| answer.iter().all(|(name, value)| row[name] == *value))
                .collect();
            let worth = if column == "-" { 1.0 } else { answer[column].as_f64().unwrap_or(0.0) };
            assert!(!of_answer.is_empty(), "Q{number} lacks {answer:?}");
            seen += of_answer.len();
            // Estimates are shifted to the right sum, so theirs proves nothing.
            if of_answer[0]["method"] != "sample" {
                let total: f64 = of_answer.iter().map(|row| shapley(row)).sum();
                // DataFusion cuts a quotient of decimals short.
                assert!(
                    (total - worth).abs() <= 1e-9 * worth + 1e-6,
                    "Q{number}: {total}, not {worth}"
                );
            }
        }
        assert_eq!(seen, explained.len(), "Q{number}");
    }
}

/// No exact route reaches these, so each estimate is held against one from other draws.
#[test]
fn estimates_from_two_seeds_agree_within_their_errors() {
    let database = generated(2, 0.002);
    for number in [13, 14] {
        let [first, second] = [1, 2].map(|seed| {
            let options = format!("METHOD sample, SEED {seed}, PRECISION 0.2, TUPLES false");
            database.rows(&format!(
                "EXPLAIN SHAPLEY ({options}) {} LIMIT 1",
                templates::query(number)[1]
            ))
        });
        let others: HashMap<_, _> = second.iter().map(|row| (player(row), row)).collect();
        let error = |row: &Row| row["error"].as_f64().unwrap();
        let agrees = |row: &&Row| {
            let other = others[&player(row)];
            (shapley(row) - shapley(other)).abs() <= error(row) + error(other)
        };
        assert!(first != second && shapley(&first[0]).abs() > 4.0 * error(&first[0]), "Q{number}");
        assert!(
            first.iter().take(100).filter(agrees).count() * 10 >= 9 * first.len().min(100),
            "Q{number}"
        );
    }
}
