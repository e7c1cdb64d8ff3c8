//! `OVER` against what it stands for: `FROM … TO` for each pair of periods.

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::database::{Database, Row, text};

/// What follows the periods in `CHANGE`, with further options.
const PLAYERS: [&str; 7] = [
    "BY g)",
    "BY g), BALANCED",
    "), TOP 3",
    "KEY (k))",
    "BY EACH (g, k % 2)), DETAILS",
    "BY label), BASELINE 2",
    "BY SEGMENTS (k, *))",
];
/// Some are solved for all periods together, and some pair by pair.
const QUERIES: [&str; 8] = [
    "SELECT AVG(x) AS v FROM t JOIN names USING (g)",
    "SELECT g, SUM(x) AS v FROM t JOIN names USING (g) GROUP BY g HAVING COUNT(*) > 1 ORDER BY v DESC",
    "SELECT COUNT(*) AS v FROM t JOIN names USING (g) WHERE x > 16",
    "SELECT COUNT(*) + 5 AS v FROM t JOIN names USING (g)",
    "SELECT label, MEDIAN(x * 1.0) AS v FROM t LEFT JOIN names USING (g) GROUP BY label",
    "SELECT g, MAX(x) AS v FROM t JOIN names USING (g) GROUP BY g ORDER BY v DESC, g LIMIT 1",
    "SELECT SUM(x) AS v FROM t JOIN names USING (g) WHERE x > (SELECT AVG(x) FROM t)",
    "SELECT total / n AS v FROM (SELECT SUM(x * 1.0) AS total, COUNT(*) AS n FROM t JOIN names USING (g))",
];

fn database(seed: u64) -> Database {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut rows = vec!["(NULL, 0, 0, 9)".to_owned()];
    for (period, key) in (1..5).flat_map(|period| (0..5).map(move |key| (period, key))) {
        if key == 0 || random.random_bool(0.7) {
            rows.push(format!(
                "({period}, {key}, {}, {})",
                random.random_range(0..3),
                random.random_range(1..20)
            ));
        }
    }
    Database::new(&format!(
        "CREATE TABLE t (p INT, k INT, g INT, x INT) AS VALUES {};
         CREATE TABLE names (g INT, label TEXT) AS VALUES (0, 'a'), (1, 'b'), (2, 'b')",
        rows.join(", ")
    ))
}

/// Each row as text, with its doubles rounded.
fn rounded(rows: Vec<Row>) -> Vec<String> {
    let cell = |(name, value): (&String, &serde_json::Value)| match value.as_f64() {
        Some(number) => format!("{name}={}", (number * 1e8).round() + 0.0),
        None => format!("{name}={}", text(value)),
    };
    rows.iter().map(|row| row.iter().map(cell).collect::<Vec<_>>().join(" ")).collect()
}

#[test]
fn each_period_is_explained_as_from_and_to_would() {
    for (seed, (players, query)) in
        (0..).zip(PLAYERS.iter().flat_map(|players| QUERIES.map(|query| (players, query))))
    {
        let (database, lag) = (database(seed), 1 + seed % 3 / 2);
        let of_pair = |period: u64| {
            let old = period - lag;
            database.rows(&format!(
                "SELECT *, {old} AS old_period, {period} AS period FROM (EXPLAIN SHAPLEY (CHANGE (t FROM p = {old} TO p = {period} {players}) {query})"
            ))
        };
        let over = database
            .rows(&format!("EXPLAIN SHAPLEY (CHANGE (t OVER p LAG {lag} {players}) {query}"));
        assert!(over.is_sorted_by_key(|row| row["period"].as_i64()), "{players}: {query}");
        let [mut found, mut expected] =
            [over, (1 + lag..5).flat_map(of_pair).collect()].map(|mut rows: Vec<Row>| {
                rows.iter_mut().for_each(Row::sort_keys);
                rounded(rows)
            });
        found.sort();
        expected.sort();
        assert_eq!(found, expected, "{players}: {query}");
    }
}

#[test]
fn gaps_and_lone_periods_are_told() {
    let database =
        Database::new("CREATE TABLE t AS SELECT value AS m FROM range(1, 13) WHERE value <> 5");
    let warnings = |period: &str| {
        database
            .warnings(&format!("EXPLAIN SHAPLEY (CHANGE (t OVER {period})) SELECT SUM(m) FROM t"))
    };
    assert!(warnings("m").contains("a gap between 4 and 6"));
    assert!(warnings("make_date(2025, m, 1)").contains("a gap between 2025-04-01 and 2025-06-01"));
    assert_eq!(warnings("make_date(2025, (m + 1) / 2, 1)") + &warnings("m * m * m * m"), "");
    assert!(warnings("m LAG 11").contains("has 11 distinct values"));
}
