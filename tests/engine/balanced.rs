//! `BALANCED`, and players that come from the rest of the query.

use std::collections::BTreeMap;

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::database::{Database, text};

const FORWARD: &str = "t FROM state <> 1 TO state <> 0";
const BACKWARD: &str = "t FROM state <> 0 TO state <> 1";
const RATIOS: [&str; 4] = [
    "AVG(x)",
    "100.0 * SUM(x) / NULLIF(SUM(y), 0)",
    "AVG(x) FILTER (WHERE y > 4) - AVG(x) FILTER (WHERE y <= 4)",
    "1 - COUNT(x) * 1.0 / COUNT(*)",
];
const SUMS: [&str; 2] = ["SUM(x) - 2 * SUM(y)", "COUNT(*) FILTER (WHERE y > 4)"];
const WEIGHTED: [&str; 5] = [
    "MEDIAN(x * 1.0)",
    "PERCENTILE_CONT(0.8) WITHIN GROUP (ORDER BY x * 1.0)",
    "VAR(x)",
    "STDDEV_POP(x)",
    "CORR(x, y)",
];

/// The state (before, after or both), the group, the subgroup, x and y.
type Fact = (u8, u8, u8, Option<i32>, i32);

fn facts(seed: u64) -> Vec<Fact> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let fact = |_| {
        let x = random.random_bool(0.9).then(|| random.random_range(-20..100));
        (
            [0, 1, 1, 2][random.random_range(0..4)],
            random.random_range(0..4),
            random.random_range(0..3),
            x,
            random.random_range(1..9),
        )
    };
    (0..60).map(fact).collect()
}

fn database(facts: &[Fact]) -> Database {
    let row = |(state, g, h, x, y): &Fact| {
        format!("({state}, {g}, {h}, {}, {y})", x.map_or("NULL".into(), |x| x.to_string()))
    };
    let rows: Vec<_> = facts.iter().map(row).collect();
    Database::new(&format!(
        "CREATE TABLE t (state INT, g INT, h INT, x INT, y INT) AS VALUES {}",
        rows.join(", ")
    ))
}

/// Each player's value, rate effect and size effect. Those of a combination go to its first part.
fn effects(database: &Database, change: &str, metric: &str) -> BTreeMap<String, [f64; 3]> {
    let mut all = BTreeMap::<String, [f64; 3]>::new();
    for row in database.rows(&format!("EXPLAIN SHAPLEY ({change}) SELECT {metric} FROM t")) {
        let sums = all.entry(text(&row["player"]).split(' ').next().unwrap().into()).or_default();
        for (sum, column) in sums.iter_mut().zip(["shapley", "rate_effect", "size_effect"]) {
            *sum += row.get(column).and_then(|cell| cell.as_f64()).unwrap_or(0.0);
        }
    }
    all
}

#[track_caller]
fn assert_alike(
    found: &BTreeMap<String, [f64; 3]>,
    wanted: &BTreeMap<String, [f64; 3]>,
    factor: f64,
    columns: usize,
    metric: &str,
) {
    assert!(found.values().any(|values| values[0] != 0.0), "{metric}");
    for player in found.keys().chain(wanted.keys()) {
        let [found, wanted] =
            [found, wanted].map(|all| all.get(player).copied().unwrap_or_default());
        assert!(
            (0..columns).all(|at| (found[at] - factor * wanted[at]).abs() < 1e-9),
            "{metric}, {player}: {found:?}, not {wanted:?}"
        );
    }
}

#[test]
fn an_average_splits_as_rate_and_mix_do_by_hand() {
    let facts = facts(0);
    // The mean of x and the number of its rows, in one state of one group or of all.
    let mean = |group: Option<u8>, state: u8| {
        let amounts = facts
            .iter()
            .filter(|fact| fact.0 != 1 - state && group.is_none_or(|group| fact.1 == group))
            .filter_map(|fact| fact.3);
        let (sum, count) =
            amounts.fold((0.0, 0.0), |(sum, count), x| (sum + f64::from(x), count + 1.0));
        (sum / count, count)
    };
    let by_hand = |group: u8| {
        let [(old_rate, old_share), (rate, share)] = [0, 1].map(|state| {
            (mean(Some(group), state).0, mean(Some(group), state).1 / mean(None, state).1)
        });
        let of_rate = (old_share + share) / 2.0 * (rate - old_rate);
        let of_size =
            (share - old_share) * (old_rate + rate - mean(None, 0).0 - mean(None, 1).0) / 2.0;
        (group.to_string(), [of_rate + of_size, of_rate, of_size])
    };
    let found = effects(&database(&facts), &format!("CHANGE ({FORWARD} BY g), BALANCED"), "AVG(x)");
    assert_alike(&found, &(0..4).map(by_hand).collect(), 1.0, 3, "AVG(x)");
}

#[test]
fn subgroups_add_up_swapping_changes_signs_and_doubling_changes_no_ratio() {
    for seed in 0..4 {
        let facts = facts(seed);
        let later = facts.iter().filter(|fact| fact.0 != 0).map(|&(_, g, h, x, y)| (1, g, h, x, y));
        let (plain, doubled) =
            (database(&facts), database(&facts.iter().copied().chain(later).collect::<Vec<_>>()));
        let balanced = |change: &str, by: &str| format!("CHANGE ({change} BY {by}), BALANCED");
        for metric in RATIOS.iter().chain(&SUMS).chain(&WEIGHTED) {
            let groups = effects(&plain, &balanced(FORWARD, "g"), metric);
            assert_alike(
                &effects(&plain, &balanced(BACKWARD, "g"), metric),
                &groups,
                -1.0,
                3,
                metric,
            );
            if !WEIGHTED.contains(metric) {
                assert_alike(
                    &effects(&plain, &balanced(FORWARD, "(g, h)"), metric),
                    &groups,
                    1.0,
                    1,
                    metric,
                );
            }
            if RATIOS.contains(metric)
                || metric.starts_with("STDDEV_POP")
                || metric.starts_with("CORR")
            {
                assert_alike(
                    &effects(&doubled, &balanced(FORWARD, "g"), metric),
                    &groups,
                    1.0,
                    3,
                    metric,
                );
            }
        }
    }
}

#[test]
fn between_states_of_one_size_a_weighted_game_is_the_plain_one() {
    let facts: Vec<Fact> = facts(7)
        .into_iter()
        .enumerate()
        .map(|(at, (_, g, h, x, y))| (at as u8 % 3, g, h, x, y))
        .collect();
    let database = database(&facts);
    for metric in WEIGHTED.iter().chain(&["MAX(x)", "COUNT(DISTINCT x)"]) {
        let [balanced, plain] = [", BALANCED", ""]
            .map(|option| effects(&database, &format!("CHANGE ({FORWARD} BY g){option}"), metric));
        assert_alike(&balanced, &plain, 1.0, 3, metric);
    }
}

const SHOP: &str = "
    CREATE TABLE sales (year INT, shop INT, amount INT) AS VALUES (1, 1, 10), (1, 2, 20), (2, 1, 16), (2, 2, 20), (2, 3, 7);
    CREATE TABLE shops (shop INT, city TEXT, amount INT) AS VALUES (1, 'Oslo', 0), (2, 'Lima', 0), (3, 'Oslo', 0), (3, 'Oslo', 0);
    CREATE TABLE cities (name TEXT, country TEXT) AS VALUES ('Oslo', 'Norway'), ('Lima', 'Peru');
    CREATE VIEW large AS SELECT * FROM sales WHERE amount > 9";

#[test]
fn players_can_come_from_joined_tables_views_and_ctes() {
    let (database, years) = (Database::new(SHOP), "FROM year = 1 TO year = 2");
    let total =
        "SELECT SUM(s.amount) FROM sales s JOIN shops USING (shop) JOIN cities c ON c.name = city";
    let show = |options: &str, query: &str| {
        database.show("player shapley", &format!("EXPLAIN SHAPLEY ({options}) {query}"))
    };
    assert_eq!(show("ENDOGENOUS (sales BY c.country)", total), "Norway 40.0, Peru 40.0");
    assert_eq!(show(&format!("CHANGE (sales {years} BY country), BALANCED"), total), "Norway 20.0");
    assert_eq!(
        show("ENDOGENOUS (sales BY (city, amount > 15))", total),
        "Lima / true 40.0, Oslo / false 24.0, Oslo / true 16.0"
    );
    assert_eq!(
        show("ENDOGENOUS (large BY shop)", "SELECT SUM(amount) FROM large"),
        "2 40.0, 1 26.0"
    );

    let with = "WITH old AS (SELECT shop, amount FROM sales WHERE year = 1), new AS (SELECT shop, amount FROM sales WHERE year = 2)";
    assert_eq!(
        show("CHANGE (new SINCE old BY shop)", &format!("{with} SELECT SUM(amount) FROM new")),
        "3 7.0, 1 6.0"
    );
    let rows = format!("EXPLAIN SHAPLEY (ENDOGENOUS (old)) {with} SELECT MAX(amount) FROM old");
    assert_eq!(
        database.show("table_name row_id shapley tuple", &rows),
        r#"old 2 15.0 {"shop":2,"amount":20}, old 1 5.0 {"shop":1,"amount":10}"#
    );

    database.rows("INSERT INTO shops VALUES (2, 'Oslo', 0)");
    database.assert_fails(
        &format!("EXPLAIN SHAPLEY (ENDOGENOUS (sales BY city)) {total}"),
        "row 2 of `sales` is joined to more than one `city`, such as Lima and Oslo",
    );
}

#[test]
fn unequal_and_undefined_states_get_a_warning() {
    let database = Database::new(SHOP);
    let warnings = |options: &str, query: &str| {
        database.warnings(&format!(
            "EXPLAIN SHAPLEY (CHANGE (sales FROM year = 1 TO year = 2 BY shop){options}) {query}"
        ))
    };
    assert!(warnings("", "SELECT AVG(amount) FROM sales").contains("add the option BALANCED"));
    assert_eq!(
        warnings("", "SELECT SUM(amount) FROM sales")
            + &warnings(", BALANCED", "SELECT AVG(amount) FROM sales"),
        ""
    );
    let each = "SELECT shop, AVG(amount) AS mean FROM sales GROUP BY shop";
    assert!(
        warnings(", BALANCED", each)
            .contains("`mean` for shop = 3 has no value before the change: it has no rows")
    );
    let rate = "SELECT SUM(amount) * 1.0 / NULLIF(SUM(year - 1), 0) AS rate FROM sales";
    assert!(
        warnings(", BALANCED", rate)
            .contains("`rate` has no value before the change: its divisor is 0")
    );
    let values = format!(
        "EXPLAIN SHAPLEY (CHANGE (sales FROM year = 1 TO year = 2 BY shop > 0), BALANCED) {rate}"
    );
    assert_eq!(database.show("before rate_effect", &values), "0.0 null");
    database.assert_fails(
        "EXPLAIN SHAPLEY (BALANCED) SELECT AVG(amount) FROM sales",
        "needs CHANGE with BY",
    );
}
