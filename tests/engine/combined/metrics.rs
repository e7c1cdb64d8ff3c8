//! Random metrics over a table of visits, each written as SQL and computed straight from the rows.

use rand::Rng;
use rand::seq::IndexedRandom;

pub type Random = rand_xoshiro::Xoshiro256PlusPlus;

/// A row of the table `t`, without the columns that make it a player.
#[derive(Debug, Clone, Copy)]
pub struct Visit {
    pub arm: i64,
    pub x: Option<i64>,
    pub y: Option<i64>,
}

#[derive(Debug, Clone, Copy)]
pub struct Aggregate {
    function: &'static str,
    is_of_y: bool,
    /// The arm that its FILTER keeps.
    arm: Option<i64>,
}

#[derive(Debug, Clone)]
pub enum Metric {
    Aggregate(Aggregate),
    Constant(f64),
    Binary(Box<Metric>, char, Box<Metric>),
    Rounded(Box<Metric>),
    OrZero(Box<Metric>),
}

impl Aggregate {
    fn random(random: &mut Random, functions: &[&'static str]) -> Self {
        let arm = random.random_bool(0.4).then(|| random.random_range(0..2));
        Self { function: functions.choose(random).unwrap(), is_of_y: random.random_bool(0.3), arm }
    }

    fn sql(self) -> String {
        let column = if self.is_of_y { "y" } else { "x" };
        let call = match self.function {
            "P90" => format!("PERCENTILE_CONT(0.9) WITHIN GROUP (ORDER BY {column})"),
            "DISTINCT" => format!("COUNT(DISTINCT {column})"),
            function => format!("{function}({column})"),
        };
        let filter = self.arm.map_or(String::new(), |arm| format!(" FILTER (WHERE arm = {arm})"));
        format!("CAST({call}{filter} AS DOUBLE)")
    }

    fn of(self, rows: &[Visit]) -> Option<f64> {
        let kept = rows.iter().filter(|row| self.arm.is_none_or(|arm| arm == row.arm));
        let mut values: Vec<i64> =
            kept.filter_map(|row| if self.is_of_y { row.y } else { row.x }).collect();
        values.sort();
        if self.function == "DISTINCT" {
            values.dedup();
        }
        let (count, sum) = (values.len() as f64, values.iter().sum::<i64>() as f64);
        let quantile = |fraction: f64| {
            let place = fraction * (count - 1.0);
            let [low, high] = [place.floor(), place.ceil()].map(|at| values[at as usize] as f64);
            low + (high - low) * place.fract()
        };
        let squares =
            count * values.iter().map(|value| value * value).sum::<i64>() as f64 - sum * sum;
        Some(match self.function {
            "COUNT" | "DISTINCT" => count,
            _ if values.is_empty() => return None,
            "SUM" => sum,
            "AVG" => sum / count,
            "MIN" => quantile(0.0),
            "MAX" => quantile(1.0),
            "MEDIAN" => quantile(0.5),
            "P90" => quantile(0.9),
            "VAR_POP" => squares / count / count,
            _ if count < 2.0 => return None,
            _ => squares / count / (count - 1.0),
        })
    }
}

impl Metric {
    fn binary(self, operator: char, other: Self) -> Self {
        Self::Binary(self.into(), operator, other.into())
    }

    /// An aggregate, or a ratio of two.
    fn part(random: &mut Random) -> Self {
        let all = [
            "AVG", "AVG", "AVG", "SUM", "COUNT", "DISTINCT", "MIN", "MAX", "MEDIAN", "P90",
            "VAR_SAMP", "VAR_POP",
        ];
        let is_ratio = random.random_bool(0.3);
        let mut aggregate =
            |functions: &[&'static str]| Self::Aggregate(Aggregate::random(random, functions));
        match is_ratio {
            true => aggregate(&["SUM", "SUM", "COUNT"]).binary('/', aggregate(&["SUM", "COUNT"])),
            false => aggregate(&all),
        }
    }

    pub fn random(random: &mut Random) -> Self {
        let (first, second) = (Self::part(random), Self::part(random));
        match random.random_range(0..12) {
            0..=3 => first,
            4..=6 => first.binary('-', second),
            7 => first.binary('+', second).binary('-', Self::part(random)),
            8 => Self::Constant(100.0).binary('*', first).binary('+', Self::OrZero(second.into())),
            9 => Self::Constant(1.0).binary('-', first),
            10 => first.binary('*', second),
            // The constant keeps the value from lying halfway, where doubles could round either way.
            _ => Self::Rounded(first.binary('+', Self::Constant(0.000_123_7)).into()),
        }
    }

    pub fn sql(&self) -> String {
        match self {
            Self::Aggregate(aggregate) => aggregate.sql(),
            Self::Constant(value) => format!("{value:?}"),
            Self::Binary(left, '/', right) => {
                format!("({} / NULLIF({}, 0))", left.sql(), right.sql())
            }
            Self::Binary(left, operator, right) => {
                format!("({} {operator} {})", left.sql(), right.sql())
            }
            Self::Rounded(inner) => format!("ROUND({}, 1)", inner.sql()),
            Self::OrZero(inner) => format!("COALESCE({}, 0)", inner.sql()),
        }
    }

    pub fn of(&self, rows: &[Visit]) -> Option<f64> {
        match self {
            Self::Aggregate(aggregate) => aggregate.of(rows),
            Self::Constant(value) => Some(*value),
            Self::Binary(left, operator, right) => {
                match (left.of(rows)?, operator, right.of(rows)?) {
                    (left, '+', right) => Some(left + right),
                    (left, '-', right) => Some(left - right),
                    (left, '*', right) => Some(left * right),
                    (left, _, right) => (right != 0.0).then(|| left / right),
                }
            }
            Self::Rounded(inner) => Some((inner.of(rows)? * 10.0).round() / 10.0),
            Self::OrZero(inner) => Some(inner.of(rows).unwrap_or(0.0)),
        }
    }
}
