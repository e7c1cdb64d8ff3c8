//! Random changes to several tables against the oracle, which is told each row's player by the definition.

use std::collections::BTreeMap;

use crate::constructs::CONSTRUCTS;
use crate::database::{Database, Row, player};
use crate::oracle::{self, Fact, Key, OLD, TABLES, Values};
use crate::properties::{compare, script, seeds};
use crate::queries::{Generator, Level, Query};

type Cells = [Option<i64>; 2];

const MAX_REDRAWS: usize = 12;

pub struct Case {
    /// The rows of the tables and of their old versions.
    pub stored: Vec<Fact>,
    /// The rows of both states.
    facts: Vec<Fact>,
    changing: Vec<&'static str>,
    option: String,
    query: Query,
    expected: BTreeMap<Key, Values>,
}

fn rows(generator: &mut Generator, count: usize) -> Vec<Cells> {
    let choices = [None, Some(-1), Some(0), Some(1), Some(1), Some(1), Some(2), Some(2)];
    (0..count).map(|_| [generator.pick(&choices), generator.pick(&choices)]).collect()
}

/// The rows of both states: each with its id, and unless it stays whether it leaves.
fn since(new: &[Cells], old: &[Cells]) -> Vec<(Cells, usize, Option<bool>)> {
    let copy =
        |rows: &[Cells], at: usize| rows[..=at].iter().filter(|row| **row == rows[at]).count();
    let is_extra = |rows: &[Cells], at: usize, others: &[Cells]| {
        copy(rows, at) > others.iter().filter(|other| **other == rows[at]).count()
    };
    let leaving =
        (0..old.len()).filter(|&at| is_extra(old, at, new)).map(|at| (old[at], at + 1, Some(true)));
    (0..new.len())
        .map(|at| (new[at], at + 1, is_extra(new, at, old).then_some(false)))
        .chain(leaving)
        .collect()
}

impl Case {
    pub fn new(seed: u64) -> Self {
        let levels = [Level::Conjunctive, Level::Negation, Level::Aggregates, Level::Aggregates];
        let level = levels
            .get(seed as usize % 6)
            .copied()
            .unwrap_or(Level::Construct(seed as usize / 3 % CONSTRUCTS.len()));
        let mut generator = Generator::new(seed, level);
        let (mut stored, mut facts, mut entries, mut changing) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for (table, old_table) in TABLES.into_iter().zip(OLD) {
            let count = generator.pick(&[1, 2, 3, 3, 4]);
            let (new, kind) =
                (rows(&mut generator, count), generator.below(if table == "r" { 2 } else { 3 }));
            let mut old: Vec<Cells> =
                new.iter().rev().copied().filter(|_| generator.below(3) > 0).collect();
            let added = generator.below(3);
            old.splice(0..0, rows(&mut generator, added));
            let fact = |table, values: &Cells| Fact {
                table,
                values: *values,
                player: None,
                leaves: false,
            };
            stored.extend(
                new.iter()
                    .map(|cells| fact(table, cells))
                    .chain(old.iter().map(|cells| fact(old_table, cells))),
            );
            let between = |(at, cells): (usize, &Cells)| {
                let (before, after) = (
                    cells[0] > Some(0),
                    cells[1] != Some(1) && cells[1].is_some() || cells[0].is_none(),
                );
                (before || after).then_some((*cells, at + 1, (before != after).then_some(before)))
            };
            let (states, all) = match kind {
                0 => (format!("SINCE {old_table}"), since(&new, &old)),
                1 => (
                    "FROM a > 0 TO b <> 1 OR a IS NULL".into(),
                    new.iter().enumerate().filter_map(between).collect(),
                ),
                _ => {
                    facts.extend(new.iter().map(|cells| fact(table, cells)));
                    continue;
                }
            };
            let with_key = |a: Option<i64>, leaves: bool| {
                all.iter().filter(move |entry| entry.0[0] == a && entry.2 == Some(leaves))
            };
            let is_key = all.iter().all(|entry| {
                [true, false].iter().all(|&leaves| with_key(entry.0[0], leaves).count() < 2)
            });
            let players = generator.pick(&["", " BY b", if is_key { " KEY (a)" } else { " BY b" }]);
            for &(values, id, leaves) in &all {
                let name = |leaves: bool| {
                    let other =
                        with_key(values[0], !leaves).next().filter(|_| players.contains("KEY"));
                    let other = other.map_or(String::new(), |value| value.1.to_string());
                    match players {
                        " BY b" => values[1].map_or("(null)".into(), |fact| fact.to_string()),
                        _ if leaves => format!("{table}:{id}>{other}"),
                        _ => format!("{table}:{other}>{id}"),
                    }
                };
                facts.push(Fact {
                    table,
                    values,
                    player: leaves.map(name),
                    leaves: leaves == Some(true),
                });
            }
            entries.push(format!("{table} {states}{players}"));
            changing.push(table);
        }
        // Ties go to the rows that leave under SINCE, and else by id.
        facts.sort_by_key(|fact| {
            !(fact.leaves
                && entries.iter().any(|entry| entry.starts_with(&format!("{} SINCE", fact.table))))
        });
        // A change moves few queries, so others are tried. Every eleventh case keeps its first.
        let mut redraws = if seed.is_multiple_of(11) { 0 } else { MAX_REDRAWS };
        let is_moved = |values: &Values| values.shapley.values().any(|value| value.abs() > 1e-9);
        let (query, expected) = loop {
            let query = generator.query();
            let expected =
                oracle::explain_from(&facts, &query.dialect(true), query.has_value, true);
            if redraws == 0 || expected.values().any(is_moved) {
                break (query, expected);
            }
            redraws -= 1;
        };
        Self {
            stored,
            facts,
            changing,
            option: format!("CHANGE ({})", entries.join(", ")),
            query,
            expected,
        }
    }

    /// The worth of an answer over one side of a player's rows, and none else of the tables that change.
    fn alone(&self, key: &Key, name: &str, leaves: bool) -> f64 {
        let is_kept = |fact: &&Fact| {
            !self.changing.contains(&fact.table)
                || fact.player.as_deref() == Some(name) && fact.leaves == leaves
        };
        let kept: Vec<Fact> = self
            .facts
            .iter()
            .filter(is_kept)
            .map(|values| Fact { player: None, ..values.clone() })
            .collect();
        oracle::explain(&kept, &self.query.dialect(true), self.query.has_value)
            .get(key)
            .map_or(0.0, |cell| cell.before)
    }

    fn check_ends(&self, row: &Row) -> Result<(), String> {
        let key: Key =
            (0..).map_while(|at| row.get(&format!("k{at}"))).map(|entry| entry.as_i64()).collect();
        let values = &self.expected[&key];
        let mut wanted = vec![("before", values.before), ("after", values.before + values.total)];
        if let Some(name) = player(row).filter(|_| row.contains_key("alone")) {
            wanted.extend([
                ("old_alone", self.alone(&key, &name, true)),
                ("alone", self.alone(&key, &name, false)),
            ]);
        }
        match wanted
            .iter()
            .find(|dimension| (row[dimension.0].as_f64().unwrap() - dimension.1).abs() > 1e-9)
        {
            Some((column, wanted)) => Err(format!("`{column}` is not {wanted} in {row:?}")),
            None => Ok(()),
        }
    }

    /// Gives the number of players that were listed.
    pub fn check(&self, database: &Database, measure: &str, option: &str) -> Result<usize, String> {
        let sql =
            format!("EXPLAIN {measure} ({}, {option}) {}", self.option, self.query.dialect(false));
        let checked = database.try_rows(&sql).map_err(|error| error.to_string()).and_then(|rows| {
            compare(&rows, &self.expected, measure)?;
            rows.iter().try_for_each(|row| self.check_ends(row))?;
            Ok(rows.iter().filter_map(player).count())
        });
        checked.map_err(|cause| format!("{cause}\n{}\n{sql}\n", script(&self.stored)))
    }
}

#[test]
fn random_changes_agree_with_the_definition() {
    let (database, mut failures, mut players) = (Database::with_threads(2), Vec::new(), 0);
    for seed in seeds(54) {
        let case = Case::new(seed);
        database.rows(&script(&case.stored));
        let others = [
            ("shapley", "EXACT"),
            ("banzhaf", "TUPLES false"),
            ("influence", "DETAILS"),
            ("shapley", "METHOD sample, TOLERANCE 0.02"),
            ("shapley", "SEED 1"),
        ];
        for (measure, option) in [("shapley", "DETAILS"), others[seed as usize % others.len()]] {
            match case.check(&database, measure, option) {
                Ok(count) => players += count,
                Err(cause) => failures.push(format!("seed {seed}: {cause}")),
            }
        }
    }
    assert!(failures.is_empty(), "{} failures\n{}", failures.len(), failures.join("\n"));
    assert!(players > 150, "only {players} players");
}

/// Past the reach of the oracle: the integral against all sets, and parts against the rows themselves.
#[test]
fn rates_of_many_players_agree_between_routes() {
    let database = Database::new(
        "CREATE TABLE f AS SELECT value AS id, value % 3 AS period, (value * value / 7) % 15 AS g, value % 2 AS h,
           CASE WHEN value % 11 > 0 THEN (value * 37) % 101 - 20 END AS x, (value * 13) % 5 AS w FROM range(400)
           WHERE (value * value / 7) % 15 <> value % 3",
    );
    let values = |options: &str, metric: &str| -> BTreeMap<String, [f64; 5]> {
        let rows = database.rows(&format!(
            "EXPLAIN SHAPLEY (DETAILS, {options}) SELECT {metric} FROM f WHERE id <> 7"
        ));
        let rows =
            rows.iter().filter(|row| row.get("dimension").is_none_or(|column| column == "g"));
        let columns = ["shapley", "old_rows", "rows", "old_alone", "alone"];
        rows.filter_map(|row| {
            Some((player(row)?, columns.map(|column| row[column].as_f64().unwrap())))
        })
        .collect()
    };
    for metric in [
        "AVG(x)",
        "SUM(x) * 1.0 / SUM(w)",
        "100.0 * COUNT(x) / COUNT(*)",
        "AVG(x::DECIMAL(9, 2))",
        "MAX(x)",
        "AVG(x * 0.5)",
    ] {
        for states in ["FROM period = 0 TO period = 1", "FROM period < 2 TO period > 0"] {
            // A subquery keeps the query from being read in parts.
            let wanted = values(
                &format!("CHANGE (f {states} BY g), METHOD enumerate"),
                &format!("{metric} + (SELECT 0)"),
            );
            assert!(metric == "MAX(x)" || wanted.len() > 10);
            for by in ["BY g", "BY EACH (h, g, (g, w))"] {
                let found = values(&format!("CHANGE (f {states} {by})"), metric);
                assert!(found.keys().eq(wanted.keys()), "{metric} {states} {by}");
                let mut pairs = found.values().flatten().zip(wanted.values().flatten());
                assert!(
                    pairs.all(|(a, b)| (a - b).abs() < 1e-10 * (1.0 + b.abs())),
                    "{metric} {states} {by}\n{found:?}\n{wanted:?}"
                );
            }
        }
    }
}

/// With equal rows leaving and equal rows arriving, the definition is a sum over two counts.
#[test]
fn an_average_over_thousands_of_changed_rows_is_exact() {
    for (gone, new, kept) in [(900, 300, 0), (40, 700, 5), (600, 600, 5000)] {
        let database = Database::new(&format!(
            "CREATE TABLE t AS SELECT 1 AS side, 10 AS x FROM range({gone}) UNION ALL SELECT 2, 25 FROM range({new})
             UNION ALL SELECT 3, 4 FROM range({kept})"
        ));
        let rows = database.rows("EXPLAIN SHAPLEY (CHANGE (t FROM side <> 2 TO side <> 1), TUPLES false) SELECT AVG(x) FROM t");
        let worth = |left: usize, came: usize| match gone - left + came + kept {
            0 => 0.0,
            all => (10 * (gone - left) + 25 * came + 4 * kept) as f64 / all as f64,
        };
        // The chance that a random order passes through so many of each, and then takes an arrival.
        let (mut chances, mut arrivals) = (vec![vec![0.0; new + 2]; gone + 2], 0.0);
        chances[0][0] = 1.0;
        for (left, came) in (0..=gone).flat_map(|left| (0..=new).map(move |came| (left, came))) {
            let each = chances[left][came] / (gone - left + new - came).max(1) as f64;
            chances[left + 1][came] += each * (gone - left) as f64;
            chances[left][came + 1] += each * (new - came) as f64;
            arrivals += each * (new - came) as f64 * (worth(left, came + 1) - worth(left, came));
        }
        assert_eq!(rows.len(), gone + new);
        for row in rows {
            let wanted = if row["change"] == "added" {
                arrivals / new as f64
            } else {
                (worth(gone, new) - worth(0, 0) - arrivals) / gone as f64
            };
            assert!(
                row["method"] == "closed_form"
                    && (row["shapley"].as_f64().unwrap() / wanted - 1.0).abs() < 1e-9,
                "{row:?}, not {wanted}"
            );
        }
    }
}
