//! A random table, metric and set of options, with the game that they make by the definition.

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::metrics::{Metric, Random, Visit};

/// A stored row. In a change, those of period 1 leave, those of period 2 arrive, and the others are in both.
#[derive(Debug)]
struct Stored {
    visit: Visit,
    /// The `GROUP BY` key, the `BY` group and the row of `shops` that it joins.
    key: i64,
    group: usize,
    shop: usize,
    period: i64,
    chance: f64,
    /// Its place among the players, unless it is always there.
    player: Option<usize>,
}

pub struct Case {
    rows: Vec<Stored>,
    /// As the result names them.
    pub players: Vec<String>,
    pub chances: Vec<f64>,
    /// The place of the first shop among the players, if the query joins them.
    shops: Option<usize>,
    metric: Metric,
    pub is_change: bool,
    pub is_uncertain: bool,
    is_grouped: bool,
    has_keys: bool,
    pub baseline: Option<&'static str>,
}

const SHOPS: usize = 2;

impl Case {
    /// With about so many players.
    pub fn new(seed: u64, size: usize) -> Self {
        let random = &mut Random::seed_from_u64(seed);
        let (is_change, is_grouped) = (random.random_bool(0.35), random.random_bool(0.3));
        let (is_uncertain, has_keys) =
            (!is_change && random.random_bool(0.3), random.random_bool(0.25));
        let is_joined = !is_change && size > SHOPS + 1 && random.random_bool(0.2);
        let count = size - if is_joined { SHOPS } else { 0 };
        let (nulls, offset) =
            (*[0.0, 0.0, 0.2].choose(random).unwrap(), *[0, 0, 0, 1000].choose(random).unwrap());
        let fixed = if random.random_bool(0.25) { 2 } else { 0 };
        let group_chances: Vec<f64> =
            (0..count).map(|_| *[0.1, 0.5, 0.9, 1.0].choose(random).unwrap()).collect();
        let (mut rows, mut players, mut chances) = (Vec::new(), Vec::new(), Vec::new());
        let varying = if is_grouped { 2 * count } else { count };
        for at in 0..varying + fixed {
            let group = if at < count { at } else { random.random_range(0..count) };
            let mut number = |low: i64, high: i64| {
                Some(random.random_range(low..high)).filter(|_| !random.random_bool(nulls))
            };
            let (x, y) = (number(-9, 40).map(|x| x + offset), number(0, 9));
            let visit = Visit { arm: random.random_range(0..2), x, y };
            let period = if at < varying { random.random_range(1..3) } else { 0 };
            let chance = if is_uncertain { group_chances[group] } else { 1.0 };
            if at < count {
                chances.push(chance);
                players.push(match (is_grouped, is_change, period) {
                    (true, ..) => format!("g{at}"),
                    (_, true, 1) => format!("t:{}>", at + 1),
                    (_, true, _) => format!("t:>{}", at + 1),
                    _ => format!("t:{}", at + 1),
                });
            }
            let (key, shop) = (
                if has_keys { random.random_range(0..2) } else { 0 },
                random.random_range(0..SHOPS),
            );
            rows.push(Stored {
                visit,
                key,
                group,
                shop,
                period,
                chance,
                player: (at < varying).then_some(group),
            });
        }
        let shops = is_joined.then_some(players.len());
        players.extend((1..=SHOPS).filter(|_| is_joined).map(|id| format!("shops:{id}")));
        chances.resize(players.len(), 1.0);
        let baseline = *[None, None, None, Some("ALL"), Some("7.5")].choose(random).unwrap();
        Self {
            rows,
            players,
            chances,
            shops,
            metric: Metric::random(random),
            is_change,
            is_uncertain,
            is_grouped,
            has_keys,
            baseline,
        }
    }

    pub fn script(&self) -> String {
        let row = |row: &Stored| {
            let [x, y] = [row.visit.x, row.visit.y]
                .map(|value| value.map_or("NULL".into(), |value| value.to_string()));
            format!(
                "({}, {x}, {y}, {}, 'g{}', {}, {}, {:?})",
                row.visit.arm, row.key, row.group, row.shop, row.period, row.chance
            )
        };
        format!(
            "CREATE OR REPLACE TABLE t (arm INT, x DOUBLE, y DOUBLE, k INT, g TEXT, shop INT, period INT, p DOUBLE) AS VALUES {};
             CREATE OR REPLACE TABLE shops (shop INT) AS VALUES (0), (1);",
            self.rows.iter().map(row).collect::<Vec<_>>().join(", ")
        )
    }

    /// The options that name the players.
    pub fn options(&self) -> String {
        let by = if self.is_grouped { " BY g" } else { "" };
        if self.is_change {
            return format!("CHANGE (t FROM period <> 2 TO period <> 1{by})");
        }
        let (chance, shops) = (
            if self.is_uncertain { " PROBABILITY p" } else { "" },
            if self.shops.is_some() { ", shops" } else { "" },
        );
        format!("ENDOGENOUS (t WHERE period > 0{by}{chance}{shops})")
    }

    pub fn query(&self) -> String {
        let (key, groups) = if self.has_keys { ("k", " GROUP BY k") } else { ("0 AS k", "") };
        let join = if self.shops.is_some() { " JOIN shops USING (shop)" } else { "" };
        format!("SELECT {key}, {} AS v FROM t{join}{groups}", self.metric.sql())
    }

    /// The keys of the answers: those with all players, and in a change those with none too.
    pub fn keys(&self) -> Vec<i64> {
        (0..2).filter(|&key| self.rows.iter().any(|row| row.key == key)).collect()
    }

    /// The query's value for a key on a set of players, unless it has no row or NULL.
    pub fn value(&self, key: i64, has: impl Fn(usize) -> bool) -> Option<f64> {
        let is_there = |row: &&Stored| {
            let leaves = self.is_change && row.period == 1;
            row.key == key
                && row.player.is_none_or(|player| has(player) != leaves)
                && self.shops.is_none_or(|first| has(first + row.shop))
        };
        let visits: Vec<Visit> = self.rows.iter().filter(is_there).map(|row| row.visit).collect();
        self.metric.of(&visits).filter(|_| !(self.has_keys && visits.is_empty()))
    }

    /// What a set is worth where the query gives no value.
    pub fn baseline_of(&self, key: i64) -> f64 {
        match self.baseline {
            Some("ALL") => self
                .value(key, |_| true)
                .or(self.value(key, |_| false).filter(|_| self.is_change))
                .unwrap_or(0.0),
            number => number.map_or(0.0, |number| number.parse().unwrap()),
        }
    }
}
