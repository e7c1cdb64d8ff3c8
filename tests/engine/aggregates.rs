//! Value games beyond what the random queries reach: other types, other sizes, and limits.

use std::collections::BTreeMap;

use crate::database::{Database, player};

fn values(database: &Database, sql: &str) -> BTreeMap<String, (f64, f64)> {
    let rows = database.rows(sql);
    let number = |row: &crate::database::Row, name| {
        row.get(name).or(row.get("banzhaf")).unwrap().as_f64().unwrap()
    };
    rows.iter()
        .map(|row| (player(row).unwrap(), (number(row, "shapley"), number(row, "error"))))
        .collect()
}

#[test]
fn independent_rows_have_closed_forms_at_any_size() {
    let database = Database::new(
        "CREATE TABLE t AS SELECT value AS i, value * 7919 % 1009 - 300 AS x FROM range(20000)",
    );
    for aggregate in ["AVG(x)", "MAX(x)", "MIN(x)", "COUNT(DISTINCT x)", "SUM(x) - 2 * COUNT(*)"] {
        let all = format!("EXPLAIN SHAPLEY (TUPLES false) SELECT {aggregate} AS v FROM t");
        let sums = format!(
            "SELECT method, ABS(SUM(shapley) / v - 1) < 1e-9 AS adds_up FROM ({all}) GROUP BY method, v"
        );
        assert_eq!(database.show("method adds_up", &sums), "closed_form true", "{aggregate}");
        for measure in ["SHAPLEY", "BANZHAF"] {
            let explain = |method| {
                let options = format!("ENDOGENOUS (t WHERE i > 1), EXACT, METHOD {method}");
                database.show(
                    "row_id fraction",
                    &format!(
                        "EXPLAIN {measure} ({options}) SELECT {aggregate} FROM t WHERE i < 13"
                    ),
                )
            };
            assert_eq!(explain("auto"), explain("enumerate"), "{measure} {aggregate}");
        }
    }
}

#[test]
fn extremes_over_a_hierarchical_join_are_exact_at_any_size() {
    let database = Database::new(
        "CREATE TABLE a AS SELECT value AS id, value % 3 AS c, value % 11 * 90 AS y FROM range(4000);
         CREATE TABLE b AS SELECT value * value % 4001 / 4 AS id, value AS n, value * 7919 % 30011 - 9000 AS x FROM range(30000);
         CREATE TABLE c AS SELECT value AS c FROM range(3)",
    );
    let players = ["a, b, c", "a, b WHERE n % 4 > 0", "a WHERE id % 5 > 0, b WHERE n % 9 <> 1"];
    for (aggregate, players) in ["MAX(x)", "MIN(x + y)"]
        .into_iter()
        .flat_map(|one| players.map(|player_option| (one, player_option)))
    {
        let query = format!("SELECT {aggregate} AS v FROM a JOIN b USING (id) JOIN c USING (c)");
        for measure in ["SHAPLEY", "BANZHAF"] {
            // Fractions come by another way: a circuit for each distinct value.
            let explain = |exact| {
                values(
                    &database,
                    &format!(
                        "EXPLAIN {measure} (ENDOGENOUS ({players}), EXACT {exact}) {query} WHERE a.id < 3"
                    ),
                )
            };
            let (doubles, fractions) = (explain(false), explain(true));
            assert!(
                fractions.len() > 3 && doubles.keys().all(|name| fractions.contains_key(name)),
                "{aggregate} {players}"
            );
            for (name, (truth, _)) in fractions {
                let found = doubles.get(&name).map_or(0.0, |value| value.0);
                assert!(
                    (found - truth).abs() <= 1e-9 * truth.abs() + 1e-11,
                    "{aggregate} {players} {name}: {found}, not {truth}"
                );
            }
        }
    }
    let all = "EXPLAIN SHAPLEY (TUPLES false) SELECT MAX(x) AS v FROM a JOIN b USING (id) JOIN c USING (c)";
    let sums = format!(
        "SELECT method, ABS(SUM(shapley) / v - 1) < 1e-9 AS adds_up FROM ({all}) GROUP BY method, v"
    );
    assert_eq!(database.show("method adds_up", &sums), "compile true");
}

#[test]
fn a_sum_over_a_join_too_large_to_keep_streams() {
    let database = Database::new(
        "CREATE TABLE a AS SELECT value AS x FROM range(1500); CREATE TABLE b AS SELECT * FROM range(1500)",
    );
    let shown = database.show(
        "total table_name row_id shapley",
        "EXPLAIN SHAPLEY (TOP 2) SELECT SUM(x) AS total FROM a, b",
    );
    assert_eq!(shown, "1686375000 a 1500 1124250.0, 1686375000 a 1499 1123500.0");
}

#[test]
fn twenty_sources_are_exact_over_many_rows() {
    let database = Database::new(
        "CREATE TABLE a AS SELECT value AS id, 'v' || (value % 20) AS vendor, value % 97 AS x FROM range(5000);
         CREATE TABLE b AS SELECT value % 5000 AS id, 'v' || (value * value % 19) AS vendor FROM range(10000)",
    );
    for (aggregate, method) in [
        ("SUM(x)", "closed_form"),
        ("COUNT(DISTINCT x)", "compile"),
        ("AVG(x)", "closed_form"),
        ("MEDIAN(x)", "enumerate"),
    ] {
        let all = format!(
            "EXPLAIN SHAPLEY (ENDOGENOUS (a BY vendor, b BY vendor)) SELECT {aggregate} AS v FROM a JOIN b USING (id)"
        );
        let sums = format!(
            "SELECT method, COUNT(player) AS n, ABS(SUM(shapley) / v - 1) < 1e-9 AS adds_up FROM ({all}) GROUP BY method, v"
        );
        assert_eq!(
            database.show("method n adds_up", &sums),
            format!("{method} 20 true"),
            "{aggregate}"
        );
    }
}

#[test]
fn sampled_games_lie_within_their_errors() {
    let database = Database::new(
        "CREATE TABLE t AS SELECT value * value % 23 + 1 AS x, value % 3 AS g FROM range(16)",
    );
    let queries = [
        "SELECT 1.0 * SUM(x) / SUM(g + 1) FROM t",
        "SELECT COUNT(*) FROM t WHERE x > (SELECT AVG(x) FROM t)",
        "SELECT 1 FROM t HAVING SUM(x) > 20",
    ];
    for (measure, query) in
        ["SHAPLEY", "BANZHAF"].into_iter().flat_map(|measure| queries.map(|query| (measure, query)))
    {
        let known = values(&database, &format!("EXPLAIN {measure} (METHOD enumerate) {query}"));
        let mut covered = Vec::new();
        for seed in 0..12 {
            let sampled = values(
                &database,
                &format!("EXPLAIN {measure} (METHOD sample, TOLERANCE 0.005, SEED {seed}) {query}"),
            );
            covered.extend(
                known
                    .iter()
                    .map(|(name, (truth, _))| (sampled[name].0 - truth).abs() <= sampled[name].1),
            );
        }
        let count = covered.iter().filter(|&&is_within| is_within).count();
        assert!(10 * count >= 9 * covered.len(), "{measure} {query}: {count} of {}", covered.len());
    }
}
