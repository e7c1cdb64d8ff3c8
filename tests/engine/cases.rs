//! Queries whose values DuckDB gave, by running each on every set of players.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::database::{Database, Row, fraction, player};

fn check(database: &Database, case: &Value, measure: &str, exact: bool) {
    let options = [case["options"].as_str().unwrap(), if exact { "EXACT" } else { "EXACT false" }];
    let options = options.join(", ");
    let sql = format!(
        "EXPLAIN {measure} ({}) {}",
        options.trim_start_matches(", "),
        case["query"].as_str().unwrap()
    );
    let (rows, mut seen) = (database.rows(&sql), 0);
    for expected in case["expected"].as_array().unwrap() {
        let same = |a: &Value, b: &Value| {
            a.as_f64().zip(b.as_f64()).map_or(a == b, |(a, b)| (a - b).abs() < 1e-9)
        };
        let is_of_answer = |row: &&Row| {
            expected["answer"]
                .as_object()
                .unwrap()
                .iter()
                .all(|(name, value)| same(&row[name], value))
        };
        let of_answer: Vec<&Row> = rows.iter().filter(is_of_answer).collect();
        assert!(!of_answer.is_empty(), "{sql}\nlacks {}", expected["answer"]);
        seen += of_answer.len();
        for end in ["before", "after"].into_iter().filter(|&end| !expected[end].is_null()) {
            assert_eq!(of_answer[0][end], fraction(expected[end].as_str().unwrap()), "{sql}");
        }
        let found: BTreeMap<String, &Row> =
            of_answer.iter().filter_map(|&row| Some((player(row)?, row))).collect();
        let wanted = expected[measure].as_object().unwrap();
        assert!(found.keys().eq(wanted.keys()), "{sql}\n{found:?}\n{wanted:?}");
        for (name, wanted) in wanted {
            let (row, wanted) = (found[name], wanted.as_str().unwrap());
            let gap = (row[measure].as_f64().unwrap() - fraction(wanted)).abs();
            assert!(
                gap <= 1e-9 * fraction(wanted).abs() && row["error"] == 0.0,
                "{sql}\n{row:?}, not {wanted}"
            );
            assert!(!exact || row["fraction"] == wanted, "{sql}\n{row:?}, not {wanted}");
        }
    }
    assert_eq!(seen, rows.len(), "{sql}\nhas other answers too");
}

#[test]
fn every_case_gives_its_fractions_and_doubles() {
    let database = Database::company();
    for line in include_str!("../cases/cases.jsonl").lines() {
        let case = serde_json::from_str(line).unwrap();
        for (measure, exact) in
            [("shapley", true), ("shapley", false), ("banzhaf", true), ("banzhaf", false)]
        {
            check(&database, &case, measure, exact);
        }
    }
}

#[test]
fn every_change_gives_its_fractions_and_doubles() {
    let database = Database::company();
    for line in include_str!("../cases/change.jsonl").lines() {
        for exact in [true, false] {
            check(&database, &serde_json::from_str(line).unwrap(), "shapley", exact);
        }
    }
}

#[test]
fn every_chance_gives_its_fractions_and_doubles() {
    let database = Database::company();
    for line in include_str!("../cases/chance.jsonl").lines() {
        let mut case: Value = serde_json::from_str(line).unwrap();
        let options = format!("{}, POSSIBLE", case["options"].as_str().unwrap());
        let rows = database.rows(&format!(
            "EXPLAIN PROBABILITY ({options}, EXACT) {}",
            case["query"].as_str().unwrap()
        ));
        let all = case["expected"].as_array().unwrap();
        assert_eq!(rows.len(), all.len(), "{line}");
        for expected in all {
            let is_of_answer = |row: &&Row| {
                expected["answer"].as_object().unwrap().iter().all(|cell| row[cell.0] == *cell.1)
            };
            let row = rows.iter().find(is_of_answer).unwrap();
            let found = ["returned", "fraction", "expected_fraction"]
                .map(|column| row.get(column).unwrap_or(&Value::Null));
            assert_eq!(
                found,
                ["returned", "probability", "expected"].map(|column| &expected[column]),
                "{line}"
            );
        }
        case["options"] = options.into();
        [true, false].into_iter().for_each(|exact| check(&database, &case, "shapley", exact));
    }
}
