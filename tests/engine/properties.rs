//! Random queries against the oracle, by every route that applies. `SHAPQL_SEEDS=from..to` runs
//! other seeds.

use std::collections::BTreeMap;
use std::ops::Range;

use shapql::ErrorKind;

use crate::constructs::CONSTRUCTS;
use crate::database::{Database, Row, fraction, player, text};
use crate::oracle::{self, Fact, Key, OLD, TABLES, Values};
use crate::queries::{Generator, Level};

pub fn seeds(count: u64) -> Range<u64> {
    let given = std::env::var("SHAPQL_SEEDS").ok();
    let range = given.as_ref().and_then(|range| range.split_once(".."));
    range.map_or(0..count, |(from, to)| from.parse().unwrap()..to.parse().unwrap())
}

pub fn script(facts: &[Fact]) -> String {
    let mut script = String::new();
    for table in TABLES.into_iter().chain(OLD) {
        script += &format!("CREATE OR REPLACE TABLE {table} (a BIGINT, b BIGINT);");
        let of_table = facts.iter().filter(|fact| fact.table == table);
        let rows = of_table.map(|fact| {
            format!(
                "({})",
                fact.values.map(|value| value.map_or("NULL".into(), |v| v.to_string())).join(", ")
            )
        });
        let rows = rows.collect::<Vec<_>>().join(", ");
        if !rows.is_empty() {
            script += &format!("INSERT INTO {table} VALUES {rows};");
        }
    }
    script
}

/// Why `rows` are not the oracle's values, if they are not.
pub fn compare(
    rows: &[Row],
    expected: &BTreeMap<Key, Values>,
    measure: &str,
) -> Result<(), String> {
    let key = |row: &Row| -> Key {
        (0..).map_while(|at| row.get(&format!("k{at}"))).map(|value| value.as_i64()).collect()
    };
    let answers: Vec<&[Row]> = rows.chunk_by(|a, b| key(a) == key(b)).collect();
    let mut found: Vec<Key> = answers.iter().map(|rows| key(&rows[0])).collect();
    found.sort();
    if !found.iter().eq(expected.keys()) {
        return Err(format!("the answers are not {:?}", expected.keys()));
    }
    for rows in answers {
        let values = &expected[&key(&rows[0])];
        let number = |row: &Row| row[measure].as_f64().unwrap();
        let listed: BTreeMap<String, &Row> =
            rows.iter().filter_map(|row| Some((player(row)?, row))).collect();
        let wanted = match measure {
            "shapley" => &values.shapley,
            "banzhaf" => &values.banzhaf,
            _ => &values.influence,
        };
        for (name, &wanted) in wanted {
            let row = listed.get(name);
            let slack = 1e-9 + 4.0 * row.map_or(0.0, |row| row["error"].as_f64().unwrap());
            let written =
                row.and_then(|row| row.get("fraction")).map(|written| fraction(&text(written)));
            let found = row.map_or(0.0, |row| number(row));
            let is_null_listed = row.is_some_and(|row| row["error"] == 0.0 && wanted.abs() < 1e-12);
            let alone = row
                .filter(|row| !row.contains_key("change"))
                .and_then(|row| row.get("alone")?.as_f64());
            if alone.is_some_and(|claimed| (claimed - values.alone[name]).abs() > 1e-9) {
                return Err(format!("{name} has {alone:?} alone, not {}", values.alone[name]));
            }
            if (found - wanted).abs() > slack
                || written.is_some_and(|f| (f - wanted).abs() > 1e-12)
                || is_null_listed
            {
                return Err(format!("{name} has {found}, not {wanted}, in {:?}", key(&rows[0])));
            }
        }
        if listed.keys().any(|name| !wanted.contains_key(name)) || listed.len().max(1) != rows.len()
        {
            return Err("a player is listed twice, or is none".into());
        }
        if measure == "shapley"
            && (rows.iter().map(number).sum::<f64>() - values.total).abs() > 1e-9
        {
            return Err(format!("the values do not sum to {}", values.total));
        }
        if !rows.is_sorted_by(|a, b| number(a).abs() >= number(b).abs()) {
            return Err("the values are out of order".into());
        }
    }
    Ok(())
}

/// Returns how many answers with players took each route.
fn check(level: impl Fn(u64) -> Level, count: u64) -> BTreeMap<String, usize> {
    let (database, mut routes, mut failures) =
        (Database::with_threads(2), BTreeMap::new(), Vec::new());
    for seed in seeds(count) {
        let mut generator = Generator::new(seed, level(seed));
        let ((facts, players), query) = (generator.facts(), generator.query());
        let expected = oracle::explain(&facts, &query.dialect(true), query.has_value);
        database.rows(&script(&facts));
        let forced = ["safe_plan", "stretch", "compile", "enumerate", "sample, TOLERANCE 0.02"];
        let mut runs = vec![
            ("shapley", "auto"),
            (["shapley", "banzhaf"][generator.below(2)], "auto, EXACT"),
            ("banzhaf", "auto"),
            ("influence", ["auto", "auto, DETAILS"][seed as usize % 2]),
        ];
        runs.extend(forced.map(|method| (["shapley", "banzhaf"][generator.below(2)], method)));
        // Without answers one run says it all.
        runs.truncate(if expected.is_empty() { 1 } else { runs.len() });
        for (measure, method) in runs {
            let sql = format!(
                "EXPLAIN {measure} ({players}, TUPLES false, METHOD {method}) {}",
                query.dialect(false)
            );
            let does_not_apply = |error: &shapql::Error| {
                !method.starts_with("auto")
                    && error.kind() == ErrorKind::Unsupported
                    && error.message().contains("auto")
            };
            let checked = match database.try_rows(&sql) {
                Err(error) if does_not_apply(&error) => continue,
                Err(error) => Err(error.to_string()),
                Ok(rows) => {
                    if let Some(row) = rows.iter().find(|row| player(row).is_some()) {
                        *routes.entry(text(&row["method"])).or_default() += 1;
                    }
                    compare(&rows, &expected, measure)
                }
            };
            if let Err(cause) = checked {
                failures.push(format!("seed {seed}: {cause}\n{}\n{sql}\n", script(&facts)));
                break;
            }
        }
    }
    assert!(failures.is_empty(), "{} failures\n{}", failures.len(), failures.join("\n"));
    routes
}

fn assert_taken(routes: &BTreeMap<String, usize>, wanted: &[&str]) {
    assert!(wanted.iter().all(|&route| routes.get(route) >= Some(&5)), "{routes:?}");
}

#[test]
fn conjunctive_queries_and_unions() {
    assert_taken(
        &check(|_| Level::Conjunctive, 48),
        &["safe_plan", "stretch", "compile", "enumerate", "sample"],
    );
}

#[test]
fn negation_and_outer_joins() {
    assert_taken(&check(|_| Level::Negation, 32), &["compile", "enumerate", "sample"]);
}

#[test]
fn queries_that_are_not_explained() {
    let (database, mut failures, mut count) = (Database::with_threads(2), Vec::new(), 0);
    let sorted = |rows: Vec<Vec<Option<f64>>>| {
        let round = |value: Option<f64>| value.map(|value| (value * 1e6).round() as i64);
        let mut rows: Vec<Key> =
            rows.into_iter().map(|row| row.into_iter().map(round).collect()).collect();
        rows.sort();
        rows
    };
    for seed in seeds(200) {
        let level = [Level::Negation, Level::Aggregates][seed as usize % 2];
        let mut generator = Generator::new(seed, level);
        let ((facts, _), query) = (generator.facts(), generator.query());
        let (sql, expected) = (query.dialect(false), oracle::rows(&facts, &query.dialect(true)));
        count += expected.len();
        database.rows(&script(&facts));
        let numbers = |row: &Row| {
            let columns = ["k0", "k1", "k2", "v"].iter().filter_map(|name| row.get(*name));
            columns.map(|value| value.as_f64()).collect()
        };
        let found = database.try_rows(&sql).map(|rows| sorted(rows.iter().map(numbers).collect()));
        if found.as_ref().ok() != Some(&sorted(expected)) {
            failures.push(format!("seed {seed}: {found:?}\n{}\n{sql}\n", script(&facts)));
        }
    }
    assert!(failures.is_empty(), "{} failures\n{}", failures.len(), failures.join("\n"));
    assert!(count > 0, "no query has a row");
}

/// Each row is a file, so that scans have several partitions.
#[cfg(feature = "cluster")]
fn register_files(database: &Database, facts: &[Fact], folder: &std::path::Path) {
    for table in TABLES.into_iter().chain(OLD) {
        let rows = facts.iter().filter(|fact| fact.table == table).map(|fact| (fact.values, 1));
        for (at, (values, count)) in rows.chain([([None; 2], 0)]).enumerate() {
            let [a, b] = values.map(|value| value.map_or("NULL".into(), |v| v.to_string()));
            let row = format!("SELECT CAST({a} AS BIGINT) a, CAST({b} AS BIGINT) b");
            let path = folder.join(format!("{table}/{at:02}.parquet"));
            std::fs::create_dir_all(folder.join(table)).unwrap();
            database.rows(&format!("COPY ({row} LIMIT {count}) TO '{}'", path.display()));
        }
        database.rows(&format!("DROP TABLE IF EXISTS {table}"));
        database.register(table, &folder.join(table)).unwrap();
    }
}

#[cfg(feature = "cluster")]
#[test]
fn all_levels_on_a_cluster() {
    let (database, mut failures, mut answers) = (Database::on_cluster(), Vec::new(), 0);
    // Seed 81 has a union of inputs that are partitioned alike. Seed 4 nests so many negations and outer joins
    // that an unoptimised scheduler takes minutes over its stages.
    for seed in seeds(9).filter(|&seed| seed != 4).chain([81]) {
        let level = [Level::Conjunctive, Level::Negation, Level::Aggregates][seed as usize % 3];
        let mut generator = Generator::new(seed, level);
        let ((facts, players), query) = (generator.facts(), generator.query());
        let expected = oracle::explain(&facts, &query.dialect(true), query.has_value);
        let folder = tempfile::tempdir().unwrap();
        register_files(&database, &facts, folder.path());
        // Joins shuffle both sides, or broadcast the small one.
        for small in [0, 1 << 20] {
            let option = "SET datafusion.optimizer.hash_join_single_partition_threshold";
            let sql = format!(
                "{option} = {small}; {option}_rows = {small}; EXPLAIN SHAPLEY ({players}) {}",
                query.dialect(false)
            );
            let rows = database.try_rows(&sql).map_err(|error| error.to_string());
            if let Err(cause) = rows.and_then(|rows| compare(&rows, &expected, "shapley")) {
                failures.push(format!("seed {seed}: {cause}\n{}\n{sql}\n", script(&facts)));
            }
        }
        answers += expected.len();
    }
    for seed in seeds(4).skip(1) {
        let (case, folder) = (crate::changes::Case::new(seed), tempfile::tempdir().unwrap());
        register_files(&database, &case.stored, folder.path());
        failures.extend(case.check(&database, "shapley", "DETAILS").err());
    }
    assert!(failures.is_empty(), "{} failures\n{}", failures.len(), failures.join("\n"));
    assert!(answers > 0, "no query has an answer");
}

#[test]
fn aggregates() {
    assert_taken(
        &check(|_| Level::Aggregates, 32),
        &["closed_form", "compile", "enumerate", "sample"],
    );
}

#[test]
fn everyday_metrics() {
    let routes =
        check(|seed| Level::Construct(seed as usize % CONSTRUCTS.len()), CONSTRUCTS.len() as u64);
    assert_taken(&routes, &["closed_form", "compile", "enumerate", "sample"]);
}
