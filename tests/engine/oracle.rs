//! Values by their definition: SQLite runs the plain query on every set of players.

use std::collections::{BTreeMap, BTreeSet};

use rusqlite::Connection;
use rusqlite::functions::{Aggregate, Context, FunctionFlags};

pub const TABLES: [&str; 3] = ["r", "s", "t"];
/// Their earlier versions.
pub const OLD: [&str; 3] = ["old_r", "old_s", "old_t"];

/// A row of one of the tables, which all have the columns `a` and `b`.
#[derive(Debug, Clone)]
pub struct Fact {
    pub table: &'static str,
    pub values: [Option<i64>; 2],
    /// None if the row is exogenous.
    pub player: Option<String>,
    /// Whether it is there without its player, and not with it.
    pub leaves: bool,
}

pub type Key = Vec<Option<i64>>;

#[derive(Debug, Default)]
pub struct Values {
    pub shapley: BTreeMap<String, f64>,
    pub banzhaf: BTreeMap<String, f64>,
    pub influence: BTreeMap<String, f64>,
    pub alone: BTreeMap<String, f64>,
    /// v(all) - v(none).
    pub total: f64,
    pub before: f64,
}

/// An aggregate that SQLite lacks, of the first and last arguments of the rows without a NULL.
struct Statistic(fn(&[[f64; 2]]) -> Option<f64>);

impl Aggregate<Vec<[f64; 2]>, Option<f64>> for Statistic {
    fn init(&self, _: &mut Context) -> rusqlite::Result<Vec<[f64; 2]>> {
        Ok(Vec::new())
    }

    fn step(&self, call: &mut Context, rows: &mut Vec<[f64; 2]>) -> rusqlite::Result<()> {
        let pair = call.get::<Option<f64>>(0)?.zip(call.get::<Option<f64>>(call.len() - 1)?);
        rows.extend(pair.map(<[f64; 2]>::from));
        Ok(())
    }

    fn finalize(
        &self,
        _: &mut Context,
        rows: Option<Vec<[f64; 2]>>,
    ) -> rusqlite::Result<Option<f64>> {
        Ok(rows
            .filter(|all| !all.is_empty())
            .and_then(|all| self.0(&all))
            .filter(|number| number.is_finite()))
    }
}

/// The sum of the products of two sides' differences, over all pairs of rows, per row.
fn spread(rows: &[[f64; 2]], [a, b]: [usize; 2]) -> f64 {
    let products =
        rows.iter().flat_map(|x| rows.iter().map(move |y| (x[a] - y[a]) * (x[b] - y[b])));
    products.sum::<f64>() / 2.0 / rows.len() as f64
}

fn quantile(rows: &[[f64; 2]], fraction: f64) -> Option<f64> {
    let mut values: Vec<f64> = rows.iter().map(|row| row[0]).collect();
    values.sort_by(f64::total_cmp);
    let place = fraction * (values.len() - 1) as f64;
    let [low, high] = [place.floor(), place.ceil()].map(|at| values[at as usize]);
    Some(low + (high - low) * place.fract())
}

fn empty_tables() -> Connection {
    let sqlite = Connection::open_in_memory().unwrap();
    for (name, statistic) in [
        ("var_pop", Statistic(|rows| Some(spread(rows, [0, 0]) / rows.len() as f64))),
        ("var_samp", Statistic(|rows| Some(spread(rows, [0, 0]) / (rows.len() - 1) as f64))),
        ("covar_samp", Statistic(|rows| Some(spread(rows, [0, 1]) / (rows.len() - 1) as f64))),
        ("stddev", Statistic(|rows| Some((spread(rows, [0, 0]) / (rows.len() - 1) as f64).sqrt()))),
        (
            "corr",
            Statistic(|rows| {
                Some(spread(rows, [0, 1]) / (spread(rows, [0, 0]) * spread(rows, [1, 1])).sqrt())
            }),
        ),
        ("regr_slope", Statistic(|rows| Some(spread(rows, [0, 1]) / spread(rows, [1, 1])))),
        ("median", Statistic(|rows| quantile(rows, 0.5))),
        ("quantile", Statistic(|rows| quantile(rows, rows[0][1]))),
        (
            "bit_xor",
            Statistic(|rows| Some(rows.iter().fold(0, |all, row| all ^ row[0] as i64) as f64)),
        ),
    ] {
        sqlite.create_aggregate_function(name, -1, FunctionFlags::default(), statistic).unwrap();
    }
    for (name, function) in [("sqrt", f64::sqrt as fn(f64) -> f64), ("floor", f64::floor)] {
        let call = move |call: &Context| Ok(call.get::<Option<f64>>(0)?.map(function));
        sqlite.create_scalar_function(name, 1, FunctionFlags::default(), call).unwrap();
    }
    for table in TABLES {
        sqlite.execute(&format!("CREATE TABLE {table} (a INTEGER, b INTEGER)"), []).unwrap();
    }
    sqlite
}

fn insert(sqlite: &Connection, fact: &Fact) {
    sqlite.execute(&format!("INSERT INTO {} VALUES (?, ?)", fact.table), fact.values).unwrap();
}

/// The query's own rows on the whole database.
pub fn rows(facts: &[Fact], query: &str) -> Vec<Vec<Option<f64>>> {
    let sqlite = empty_tables();
    facts.iter().for_each(|fact| insert(&sqlite, fact));
    let mut statement = sqlite.prepare(query).unwrap_or_else(|error| panic!("{query}\n{error}"));
    let width = statement.column_count();
    let rows = statement.query_map([], |row| (0..width).map(|at| row.get(at)).collect());
    rows.unwrap().map(Result::unwrap).collect()
}

/// The values for each answer, and in a change for each one before it too. If `has_value`, the last column is the game's worth.
pub fn explain(facts: &[Fact], query: &str, has_value: bool) -> BTreeMap<Key, Values> {
    explain_from(facts, query, has_value, false)
}

pub fn explain_from(
    facts: &[Fact],
    query: &str,
    has_value: bool,
    is_change: bool,
) -> BTreeMap<Key, Values> {
    let sqlite = empty_tables();
    let mut statement = sqlite.prepare(query).unwrap_or_else(|error| panic!("{query}\n{error}"));
    let width = statement.column_count() - usize::from(has_value);
    let players: Vec<&String> =
        facts.iter().flat_map(|fact| &fact.player).collect::<BTreeSet<_>>().into_iter().collect();
    let n = players.len();

    let mut results: Vec<BTreeMap<Key, f64>> = Vec::new();
    for set in 0..1usize << n {
        sqlite.execute_batch("DELETE FROM r; DELETE FROM s; DELETE FROM t").unwrap();
        let is_present = |name: &String| {
            set >> players.iter().position(|player| *player == name).unwrap() & 1 == 1
        };
        for fact in facts.iter().filter(|fact| {
            fact.player.as_ref().is_none_or(|player| is_present(player) != fact.leaves)
        }) {
            insert(&sqlite, fact);
        }
        let rows = statement.query_map([], |row| {
            let worth =
                if has_value { row.get::<_, Option<f64>>(width)?.unwrap_or(0.0) } else { 1.0 };
            Ok(((0..width).map(|at| row.get(at).unwrap()).collect(), worth))
        });
        results.push(rows.unwrap().map(Result::unwrap).collect());
    }

    let factorial = |k: usize| (1..=k).product::<usize>() as f64;
    let values = |key: &Key| {
        let worth = |set: usize| results[set].get(key).copied().unwrap_or(0.0);
        let mut values = Values {
            total: worth(results.len() - 1) - worth(0),
            before: worth(0),
            ..Values::default()
        };
        for (at, &name) in players.iter().enumerate() {
            values
                .influence
                .insert(name.clone(), worth((1 << n) - 1) - worth((1 << n) - 1 - (1 << at)));
            values.alone.insert(name.clone(), worth(1 << at));
            for set in (0..1usize << n).filter(|set| set >> at & 1 == 0) {
                let (gain, size) = (worth(set | 1 << at) - worth(set), set.count_ones() as usize);
                *values.shapley.entry(name.clone()).or_default() +=
                    gain * factorial(size) * factorial(n - 1 - size) / factorial(n);
                *values.banzhaf.entry(name.clone()).or_default() += gain / (1 << (n - 1)) as f64;
            }
        }
        (key.clone(), values)
    };
    results[results.len() - 1]
        .keys()
        .chain(results[0].keys().filter(|_| is_change))
        .map(values)
        .collect()
}
