//! Metrics and options in random combinations: `CHANGE`, `BY`, `BASELINE`, `PROBABILITY`, `FILTER`, NULLs, joins,
//! and sums and differences of ratios.
//!
//! Which route `METHOD auto` takes depends on the number of players. So the cases have from 1 to 12, and each
//! method is also forced on them. Larger cases, which the definition cannot reach, compare routes with each other.

mod case;
mod metrics;

use std::collections::BTreeMap;

use case::Case;
use shapql::ErrorKind;

use crate::database::{Database, Row, player, text};
use crate::properties::seeds;

/// The mean of a set's worth, over the subsets of its players who may be present.
fn expected(mut worths: Vec<f64>, chances: &[f64]) -> Vec<f64> {
    for (player, chance) in chances.iter().enumerate() {
        for set in (0..worths.len()).filter(|set| set >> player & 1 == 1) {
            worths[set] = chance * worths[set] + (1.0 - chance) * worths[set ^ 1 << player];
        }
    }
    worths
}

fn by_definition(worths: &[f64], player: usize, measure: &str) -> f64 {
    let n = worths.len().ilog2() as usize;
    let factorials: Vec<f64> = (0..=n).map(|k| (1..=k).product::<usize>() as f64).collect();
    let weight = |size: usize| match measure {
        "shapley" => factorials[size] * factorials[n - 1 - size] / factorials[n],
        _ => 2.0 / worths.len() as f64,
    };
    let sets = (0..worths.len()).filter(|set| set >> player & 1 == 0);
    sets.map(|set| weight(set.count_ones() as usize) * (worths[set | 1 << player] - worths[set]))
        .sum()
}

fn statement(case: &Case, measure: &str, method: &str) -> String {
    let baseline = case.baseline.map_or(String::new(), |baseline| format!(", BASELINE {baseline}"));
    let tuples = if measure == "probability" { "" } else { ", TUPLES false" };
    format!(
        "EXPLAIN {measure} ({}{baseline}{tuples}, METHOD {method}) {}",
        case.options(),
        case.query()
    )
}

/// The rows of a statement, unless it forces a method that does not apply.
fn rows_of(database: &Database, sql: &str) -> Result<Option<Vec<Row>>, String> {
    match database.try_rows(sql) {
        Err(error)
            if sql.contains("METHOD compile")
                && matches!(error.kind(), ErrorKind::Unsupported | ErrorKind::Limit) =>
        {
            if error.message().contains("add up to") { Err(error.to_string()) } else { Ok(None) }
        }
        rows => rows.map(Some).map_err(|error| error.to_string()),
    }
}

/// A player's value and error in the game of a key.
fn value_in(rows: &[Row], key: i64, name: &str, measure: &str) -> [f64; 2] {
    let row = rows.iter().find(|row| row["k"] == key && player(row).as_deref() == Some(name));
    [measure, "error"].map(|column| row.map_or(0.0, |row| row[column].as_f64().unwrap()))
}

/// `games` has each key with the expected worth of each set.
fn check(
    case: &Case,
    games: &[(i64, Vec<f64>)],
    rows: &[Row],
    measure: &str,
) -> Result<(), String> {
    for (key, worths) in games {
        let slack = 1e-10 * worths.iter().fold(1.0, |most: f64, worth| most.max(worth.abs()));
        let Some(first) = rows.iter().find(|row| row["k"] == *key) else {
            return Err(format!("no answer {key}"));
        };
        let mut pairs = Vec::new();
        if measure == "probability" {
            pairs.push((
                "expected",
                ["expected", "error"].map(|column| first[column].as_f64().unwrap()),
                worths[worths.len() - 1],
            ));
        } else {
            for (at, name) in case.players.iter().enumerate() {
                pairs.push((
                    name,
                    value_in(rows, *key, name, measure),
                    by_definition(worths, at, measure),
                ));
            }
        }
        if case.is_change {
            pairs.push(("before", [first["before"].as_f64().unwrap(), 0.0], worths[0]));
            pairs.push((
                "after",
                [first["after"].as_f64().unwrap(), 0.0],
                worths[worths.len() - 1],
            ));
        }
        if let Some((name, found, wanted)) = pairs
            .iter()
            .find(|(_, [value, error], wanted)| (value - wanted).abs() > slack + 3.0 * error)
        {
            return Err(format!(
                "{name} has {found:?} in {key}, not {wanted}, by {}",
                first["method"]
            ));
        }
    }
    Ok(())
}

#[test]
fn every_method_agrees_with_the_definition_at_every_size() {
    let (database, mut failures, mut methods) =
        (Database::with_threads(2), Vec::new(), BTreeMap::new());
    for seed in seeds(60) {
        let case = Case::new(seed, [1, 2, 3, 5, 7, 9, 11, 11, 12, 12][seed as usize % 10]);
        let game = |key| {
            let baseline = case.baseline_of(key);
            let worth =
                |set: usize| case.value(key, |player| set >> player & 1 == 1).unwrap_or(baseline);
            (key, expected((0..1 << case.players.len()).map(worth).collect(), &case.chances))
        };
        let games: Vec<_> = case.keys().into_iter().map(game).collect();
        database.rows(&case.script());
        let measure = ["shapley", "shapley", "banzhaf"][seed as usize % 3];
        let forced = [
            "enumerate",
            "sample, TOLERANCE 0.02",
            if case.players.len() < 10 { "auto, EXACT" } else { "auto, MAX_NODES 1000" },
        ];
        let mut runs =
            vec![(measure, "auto"), (measure, "compile"), (measure, forced[seed as usize / 3 % 3])];
        runs.extend(
            case.is_uncertain
                .then_some(("probability", ["auto", "sample, TOLERANCE 0.02"][seed as usize % 2])),
        );
        for (measure, method) in runs {
            let sql = statement(&case, measure, method);
            let checked = rows_of(&database, &sql).and_then(|rows| {
                let Some(rows) = rows else { return Ok(()) };
                *methods.entry((text(&rows[0]["method"]), case.players.len() > 10)).or_insert(0) +=
                    1;
                check(&case, &games, &rows, measure)
            });
            failures.extend(
                checked
                    .err()
                    .map(|cause| format!("seed {seed}: {cause}\n{}\n{sql}\n", case.script())),
            );
        }
    }
    assert!(failures.is_empty(), "{} failures\n{}", failures.len(), failures.join("\n"));
    for method in ["closed_form", "compile", "enumerate", "sample"] {
        let is_taken = |is_large| methods.get(&(method.into(), is_large)) >= Some(&3);
        assert!(is_taken(false) && is_taken(true), "{methods:?}");
    }
}

#[test]
fn exact_routes_agree_with_sampling_at_20_to_200_players() {
    let (database, mut failures, mut compared) = (Database::with_threads(2), Vec::new(), 0);
    for seed in seeds(24) {
        let case = Case::new(seed, [20, 45, 90, 200][seed as usize % 4]);
        database.rows(&case.script());
        let measure = ["shapley", "shapley", "banzhaf"][seed as usize % 3];
        let [exact, sampled] =
            ["auto, MAX_STEPS 1000000", "sample, PRECISION 0.02, MAX_STEPS 20000000"]
                .map(|method| statement(&case, measure, method));
        let exact_rows = database.rows(&exact);
        if exact_rows.iter().any(|row| row["method"] == "sample") {
            continue;
        }
        compared += 1;
        let mut others = vec![database.rows(&sampled)];
        others.extend(rows_of(&database, &statement(&case, measure, "compile")).unwrap());
        for (rows, key, name) in others
            .iter()
            .flat_map(|rows| case.keys().into_iter().map(move |key| (rows, key)))
            .flat_map(|(rows, key)| case.players.iter().map(move |name| (rows, key, name)))
        {
            let ([wanted, _], [found, error]) =
                (value_in(&exact_rows, key, name, measure), value_in(rows, key, name, measure));
            if (found - wanted).abs() > 3.0 * error + 1e-9 * (1.0 + wanted.abs()) {
                failures.push(format!("seed {seed}: {name} has {wanted}, and otherwise {found} ± {error}\n{}\n{exact}\n", case.script()));
                break;
            }
        }
    }
    assert!(failures.is_empty(), "{} failures\n{}", failures.len(), failures.join("\n"));
    assert!(compared >= 8, "only {compared} cases have an exact route");
}
