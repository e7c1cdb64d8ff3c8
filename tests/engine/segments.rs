//! `BY SEGMENTS` on made-up visits with a planted cause.

use std::fmt::Write;

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::database::{Database, Row, text};

const CHANGE: &str = "visits FROM week = 1 TO week = 2";
const CAUSE: &str = "os = 'os1' AND age >= 50";

/// Traffic grows by half. In the second week the amounts of [`CAUSE`] are multiplied by `factor`.
fn visits(seed: u64, factor: f64, threads: usize) -> Database {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut csv = String::from("id,week,day,os,shop,age,amount\n");
    for id in 0..6000 {
        let (week, os, age) =
            (1 + i32::from(id % 5 < 3), random.random_range(0..4), 10 * random.random_range(2..8));
        let amount = random.random_range(50.0..150.0)
            * if week == 2 && os == 1 && age >= 50 { factor } else { 1.0 };
        let (day, shop) = (7 * week + random.random_range(0..7), random.random_range(0..6));
        writeln!(csv, "{id},{week},2025-03-{day:02},os{os},{shop},{age},{amount:.2}").unwrap();
    }
    let (database, folder) = (Database::with_threads(threads), tempfile::tempdir().unwrap());
    std::fs::write(folder.path().join("read.csv"), csv).unwrap();
    database.register("read", &folder.path().join("read.csv")).unwrap();
    database.rows("CREATE TABLE visits AS SELECT * FROM read");
    database.rows(
        "CREATE TABLE shops AS SELECT value AS shop, 'city' || (value % 2) AS city FROM range(6)",
    );
    database
}

fn search(database: &Database, items: &str, query: &str) -> Vec<Row> {
    let mut rows = database
        .rows(&format!("EXPLAIN SHAPLEY (CHANGE ({CHANGE} BY SEGMENTS ({items}))) {query}"));
    rows.sort_by_key(|row| row["place"].as_i64().unwrap_or(i64::MAX));
    rows
}

fn players(rows: &[Row]) -> Vec<String> {
    rows.iter().map(|row| text(&row["player"])).collect()
}

#[test]
fn a_planted_cause_is_found_and_has_the_value_that_it_has_when_named() {
    let database = visits(0, 0.3, 2);
    for query in [
        "SELECT AVG(amount) FROM visits",
        "SELECT SUM(amount) FROM visits LEFT JOIN shops USING (shop)",
        "SELECT MEDIAN(amount) FROM visits",
        "SELECT STDDEV(amount) FROM visits",
        "SELECT COUNT(DISTINCT id) FROM visits WHERE amount > 45",
        "SELECT SUM(amount) / COUNT(DISTINCT id) FROM visits",
        "WITH sums AS (SELECT SUM(amount) AS total, COUNT(*) AS n FROM visits) SELECT ROUND(total / n, 1) FROM sums",
        "SELECT SUM(total) FROM (SELECT shop, SUM(amount) AS total FROM visits GROUP BY shop)",
    ] {
        let found = search(&database, "os, shop, age", query);
        assert_eq!(players(&found), [CAUSE, "(rest)"], "{query}");
        assert!(
            found[0]["place"] == 1 && found[1]["place"].is_null() && found[1]["excess"] == 0.0,
            "{query}"
        );
        let named = format!(
            "EXPLAIN SHAPLEY (CHANGE ({CHANGE} BY CASE WHEN {CAUSE} THEN 'cause' ELSE 'rest' END), BALANCED) {query}"
        );
        let named = database.rows(&named).into_iter().find(|row| row["player"] == "cause").unwrap();
        let [found, named] = [&found[0], &named].map(|row| row["shapley"].as_f64().unwrap());
        assert!((found / named - 1.0).abs() < 1e-9, "{query}: {found}, not {named}");
    }
}

#[test]
fn without_a_cause_nothing_is_listed_and_a_note_says_why() {
    let mut alarms = 0;
    for seed in 1..7 {
        let database = visits(seed, 1.0, 2);
        for (metric, note) in [
            ("AVG(amount)", "within chance"),
            ("SUM(amount)", "spread evenly"),
            ("MEDIAN(amount)", "within chance"),
        ] {
            let sql = format!(
                "EXPLAIN SHAPLEY (CHANGE ({CHANGE} BY SEGMENTS (*))) SELECT {metric} FROM visits"
            );
            match &players(&database.rows(&sql))[..] {
                [rest] => assert!(
                    rest == "(rest)" && database.warnings(&sql).contains(note),
                    "{seed}: {metric}"
                ),
                _ => alarms += 1,
            }
        }
    }
    // With the seed 2, the average of one cell moves by four standard deviations.
    assert!(alarms <= 1);
}

#[test]
fn a_measurement_that_restates_the_metric_is_no_item_of_a_star() {
    let database = visits(0, 0.3, 2);
    database.rows("CREATE TABLE taxed AS SELECT *, 1.2 * amount + shop AS gross FROM visits");
    let sql = |items: &str| {
        format!(
            "EXPLAIN SHAPLEY (CHANGE (taxed FROM week = 1 TO week = 2 BY SEGMENTS ({items}))) SELECT AVG(amount) FROM taxed"
        )
    };
    assert!(players(&database.rows(&sql("*"))).contains(&CAUSE.into()));
    assert!(database.warnings(&sql("*")).contains("no segment is told by gross"));
    assert!(players(&database.rows(&sql("*, gross"))).concat().contains("gross"));
}

#[test]
fn a_star_stands_for_the_columns_that_describe_a_group() {
    let database = visits(0, 0.3, 2);
    let query = "SELECT AVG(amount) FROM visits JOIN shops USING (shop)";
    let items = |list: &str| {
        let plan = database.rows(&format!(
            "EXPLAIN SHAPLEY (CHANGE ({CHANGE} BY SEGMENTS ({list})), PLAN) {query}"
        ));
        text(&plan.iter().find(|row| row["property"] == "segments").unwrap()["value"])
    };
    assert_eq!(items("*"), "os, shop, age, city");
    assert_eq!(items("age / 20, * EXCLUDE (age, shop)"), "(age / 20), os, city");
    let found = search(&database, "*", query);
    assert_eq!(players(&found), [CAUSE, "(rest)"]);
    assert_eq!(found, search(&visits(0, 0.3, 1), "*", query));

    let fails = |items: &str, query: &str, cause: &str| {
        database.assert_fails(
            &format!("EXPLAIN SHAPLEY (CHANGE ({CHANGE} BY SEGMENTS ({items}))) {query}"),
            cause,
        );
    };
    fails(
        "* EXCLUDE (os, shop, age)",
        "SELECT AVG(amount) FROM visits",
        "no column of `visits` can describe a segment",
    );
    fails("* EXCLUDE (agee)", query, "no column `agee` to EXCLUDE; did you mean `age`?");
    fails("os", "SELECT DISTINCT os FROM visits", "needs a number");
    fails(
        &(0..101).map(|at| format!("age + {at}")).collect::<Vec<_>>().join(", "),
        query,
        "has 101 items",
    );
    database.assert_fails(
        "EXPLAIN SHAPLEY (ENDOGENOUS (many BY SEGMENTS (name))) WITH many AS (SELECT 'n' || value AS name FROM range(70000)) SELECT COUNT(*) FROM many",
        "the item `name` has over 60000 distinct values",
    );
}

#[test]
fn answers_levels_and_versions_have_segments_too() {
    let database = visits(0, 0.3, 2);
    let each = search(
        &database,
        "os, age",
        "SELECT os < 'os2' AS early, AVG(amount) FROM visits GROUP BY 1",
    );
    let of = |early: bool| {
        players(&each.iter().filter(|row| row["early"] == early).cloned().collect::<Vec<_>>())
    };
    assert_eq!(
        (of(true), of(false)),
        (vec![CAUSE.to_owned(), "(rest)".into()], vec!["(rest)".to_owned()])
    );

    let level = "EXPLAIN SHAPLEY (ENDOGENOUS (visits WHERE week = 2 BY SEGMENTS (os, age))) SELECT AVG(amount) FROM visits WHERE week = 2";
    let level = database.rows(level);
    let cause = level.iter().find(|row| row["player"] == CAUSE).unwrap();
    assert!(
        level.len() == 2
            && cause["shapley"].as_f64().unwrap() < 0.0
            && cause["excess"] == cause["shapley"],
        "{level:?}"
    );

    database.rows("CREATE TABLE now AS SELECT * REPLACE (CASE WHEN shop = 4 THEN 2 * amount ELSE amount END AS amount) FROM visits");
    let since = "EXPLAIN SHAPLEY (CHANGE (now SINCE visits BY SEGMENTS (*)), MAX_SEGMENTS 1) SELECT SUM(amount) FROM now";
    assert_eq!(database.show("player place", since), "shop = 4 1, (rest) null");
}
