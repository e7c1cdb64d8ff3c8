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
fn decimals_count_as_written() {
    let database = Database::new(
        "CREATE TABLE f (x DOUBLE) AS VALUES (0.1), (0.2); CREATE TABLE d (x DECIMAL(9, 2)) AS VALUES (0.1), (0.25)",
    );
    let exact =
        |query: &str| database.show("fraction", &format!("EXPLAIN SHAPLEY (EXACT) {query}"));
    assert_eq!(exact("SELECT SUM(x * 3 + 0.1) FROM f"), "7/10, 2/5");
    assert_eq!(exact("SELECT SUM(x) / 3 FROM d"), "1/12, 1/30");
    assert_eq!(exact("SELECT AVG(x) FROM d"), "13/80, 1/80");
    assert_eq!(exact("SELECT ROUND(AVG(x), 1) FROM d"), "1/5");
}

#[test]
fn a_tie_with_an_average_is_a_tie() {
    let database = Database::new("CREATE TABLE d (x DECIMAL(9, 1)) AS VALUES (0.1), (0.2), (0.3)");
    let query = "SELECT x FROM d WHERE x >= (SELECT AVG(x) FROM d) AND x < 0.25";
    assert_eq!(
        database.show("row_id fraction", &format!("EXPLAIN SHAPLEY (EXACT) {query}")),
        "2 5/6, 1 1/3, 3 -1/6"
    );
    assert_eq!(database.show("row_id", &format!("EXPLAIN SHAPLEY {query}")), "2, 1, 3");
}

#[test]
fn long_integers_are_compared_exactly() {
    let database = Database::new(
        "CREATE TABLE t (x BIGINT) AS VALUES (900000000000000001), (900000000000000002)",
    );
    let query = "EXPLAIN SHAPLEY SELECT 1 FROM t HAVING MAX(x) > MIN(x)";
    assert_eq!(database.show("shapley", query), "0.5, 0.5");
}

#[test]
fn a_division_by_zero_on_a_part_of_the_database_is_null() {
    let database = Database::new("CREATE TABLE t (a INT, b INT) AS VALUES (6, 0), (2, 2)");
    assert_eq!(
        database.show("row_id fraction", "EXPLAIN SHAPLEY (EXACT) SELECT SUM(a) / SUM(b) FROM t"),
        "2 5/2, 1 3/2"
    );
    let ranked =
        "EXPLAIN SHAPLEY (EXACT) SELECT SUM(a) / SUM(b) FROM (SELECT * FROM t ORDER BY a LIMIT 5)";
    assert_eq!(database.show("row_id fraction method", ranked), "2 5/2 enumerate, 1 3/2 enumerate");
}

#[test]
fn nan_infinity_and_overflow_are_errors() {
    let database = Database::new(
        "CREATE TABLE t (g INT, x DOUBLE) AS VALUES (1, 1), (1, 'NaN'::DOUBLE), (2, 'inf'::DOUBLE), (3, 1e308), (3, 1e308);
         CREATE TABLE big (x BIGINT) AS VALUES (9223372036854775807), (9223372036854775807)",
    );
    for options in ["METHOD auto", "EXACT"] {
        for query in [
            "SUM(x) FROM t WHERE g = 1",
            "MIN(x) FROM t WHERE g = 1",
            "AVG(x) FROM t WHERE g = 2",
            "SUM(x) FROM t WHERE g = 3",
        ] {
            database.assert_fails(
                &format!("EXPLAIN SHAPLEY ({options}) SELECT {query}"),
                "NaN or infinity",
            );
        }
        database.assert_fails(
            &format!("EXPLAIN SHAPLEY ({options}) SELECT SUM(x) FROM big"),
            "overflows",
        );
    }
}

#[test]
fn an_aggregate_in_a_subquery_is_the_value_of_its_row() {
    let database = Database::company();
    let explain = |query: &str| {
        database.show(
            "id table_name row_id fraction",
            &format!("EXPLAIN SHAPLEY (EXACT) {query} ORDER BY id LIMIT 1"),
        )
    };
    let expected = "1 dept 1 1, 1 emp 1 1/2, 1 emp 2 1/2";
    assert_eq!(
        explain("SELECT id, (SELECT COUNT(*) FROM emp WHERE dept = id) AS n FROM dept"),
        expected
    );
    assert_eq!(
        explain(
            "SELECT id, COALESCE(n, 0) FROM dept LEFT JOIN (SELECT dept, COUNT(*) n FROM emp GROUP BY dept) ON dept = id"
        ),
        expected
    );
    assert_eq!(
        explain(
            "SELECT id, SUM(n) FROM (SELECT id, COUNT(*) n FROM dept JOIN emp ON dept = id GROUP BY id) GROUP BY id"
        ),
        expected
    );
    database.assert_fails(
        "EXPLAIN SHAPLEY SELECT city, (SELECT COUNT(*) FROM emp WHERE dept = id) FROM dept",
        "no one value",
    );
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
    for (aggregate, players) in
        ["MAX(x)", "MIN(x + y)"].into_iter().flat_map(|one| players.map(|own| (one, own)))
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
    for (aggregate, method) in
        [("SUM(x)", "closed_form"), ("COUNT(DISTINCT x)", "compile"), ("AVG(x)", "enumerate")]
    {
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

#[test]
fn any_other_query_is_run_on_every_set_of_a_few_players() {
    let database = Database::company();
    let explain = |query: &str| {
        database.show("row_id fraction method", &format!("EXPLAIN SHAPLEY (EXACT) {query}"))
    };
    assert_eq!(
        explain("SELECT MEDIAN(salary) FROM emp WHERE dept = 1"),
        "1 30 enumerate, 2 10 enumerate"
    );
    assert_eq!(
        explain(
            "SELECT dept, SUM(cost) FROM project WHERE cost <> 7 GROUP BY ROLLUP (dept) ORDER BY 2"
        ),
        "3 4 enumerate, 4 9 enumerate, 4 9 enumerate, 3 4 enumerate"
    );
    // DataFusion alone would return the second row: it misses the NULL among the departments.
    let guarded = "SELECT id FROM (SELECT id, RANK() OVER (ORDER BY id) FROM dept WHERE id = 1 OR id NOT IN (SELECT dept FROM project))";
    assert_eq!(explain(guarded), "1 1 enumerate");

    database.rows("CREATE TABLE t AS SELECT value AS x FROM range(15)");
    let median = "SELECT MEDIAN(x) FROM t";
    database.assert_fails(&format!("EXPLAIN SHAPLEY {median}"), "median() has no lineage");
    database.assert_fails(
        &format!("EXPLAIN SHAPLEY {median}"),
        "15 players are past the limit of 14; make fewer players with BY",
    );
    assert_eq!(
        database.show(
            "player fraction",
            &format!("EXPLAIN SHAPLEY (EXACT, ENDOGENOUS (t BY x > 4)) {median}")
        ),
        "true 29/4, false -1/4"
    );
}
