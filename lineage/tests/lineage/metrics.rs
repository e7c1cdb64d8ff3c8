//! Numeric games against the definition, on every set of a dozen players.

use rand::Rng;
use shapql_lineage::game::{Fold, Games, Number, Operation, Term};
use shapql_lineage::{Attribution, Measure, Method, Node, Options, Solver};

use crate::oracle::{Random, seeded};

const PLAYERS: usize = 12;

/// A row: the players that it needs, and two numbers.
#[derive(Clone, Debug)]
pub struct Row {
    pub needs: Vec<u32>,
    pub a: i64,
    pub b: i64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Metric {
    Ratio,
    Average,
    Variance,
    Covariance,
    /// At so many hundredths.
    Quantile(i64),
    CountFrom(i64),
    SumFrom(i64),
    /// Of `a`, which may be negative.
    SumIs(i64),
    /// The sum of `a` over the rows of a rank up to this. Neighbours with the same `b` are peers.
    Top(i64),
    /// The sum of the rises of `a` from one row to the next.
    Rises,
    /// The mean of the running sums.
    Running,
}

impl Metric {
    pub fn of(self, rows: &[&Row]) -> f64 {
        let n = rows.len() as f64;
        let sum = |part: &dyn Fn(&Row) -> f64| rows.iter().map(|row| part(row)).sum::<f64>();
        let (a, b) = (sum(&|row| row.a as f64), sum(&|row| row.b as f64));
        let over = |above: f64, below: f64| if below == 0.0 { 0.0 } else { above / below };
        match self {
            _ if rows.is_empty() => f64::from(self == Self::SumIs(0)),
            Self::Ratio => over(a, b),
            Self::Average => a / n,
            Self::Variance => over(sum(&|row| (row.a as f64 - a / n).powi(2)), n - 1.0),
            Self::Covariance => sum(&|row| (row.a as f64 - a / n) * (row.b as f64 - b / n)) / n,
            Self::Quantile(hundredths) => {
                let mut values: Vec<i64> = rows.iter().map(|row| row.a).collect();
                values.sort();
                let place = hundredths * (values.len() as i64 - 1);
                let [low, high] = [place / 100, (place + 99) / 100].map(|at| values[at as usize]);
                low as f64 + (high - low) as f64 * (place % 100) as f64 / 100.0
            }
            Self::CountFrom(k) => f64::from(n >= k as f64),
            Self::SumFrom(k) => f64::from(b >= k as f64),
            Self::SumIs(k) => f64::from(a == k as f64),
            Self::Top(k) => {
                let is_high = |candidate: &Row| {
                    (rows.iter().filter(|row| row.b < candidate.b).count() as i64) < k
                };
                sum(&|row| if is_high(row) { row.a as f64 } else { 0.0 })
            }
            Self::Rises => rows.windows(2).map(|pair| (pair[1].a - pair[0].a).max(0) as f64).sum(),
            Self::Running => {
                (0..rows.len())
                    .map(|at| rows[..at].iter().map(|row| row.a as f64).sum::<f64>())
                    .sum::<f64>()
                    / 2.0
            }
        }
    }

    pub fn term(self, games: &mut Games, rows: &[Row]) -> Term {
        let conditions: Vec<Node> = rows
            .iter()
            .map(|row| games.and(row.needs.iter().map(|&player| Node::variable(player))))
            .collect();
        let mut column = |part: fn(&Row) -> i64| -> Vec<(Node, Term)> {
            conditions.iter().copied().zip(rows.iter().map(|row| whole(games, part(row)))).collect()
        };
        let (of_a, of_b, ones) = (column(|row| row.a), column(|row| row.b), column(|_| 1));
        let [a, b, count] = [&of_a, &of_b, &ones].map(|terms| games.sum(terms.iter().copied()));
        let pairs = |other: &[(Node, Term)]| -> Vec<_> {
            of_a.iter().zip(other).map(|(a, b)| (a.0, [a.1, b.1])).collect()
        };
        let reaches = |games: &mut Games, term, k| {
            let bound = whole(games, k);
            let is_less = games.less(term, bound);
            games.choice(is_less, Term::ZERO, Term::ONE)
        };
        match self {
            Self::Ratio => games.binary(Operation::Divide, a, b),
            Self::Average => games.binary(Operation::Divide, a, count),
            Self::Variance => games.covariance(&pairs(&of_a), true),
            Self::Covariance => games.covariance(&pairs(&of_b), false),
            Self::Quantile(hundredths) => {
                games.quantile(Number::decimal(hundredths.into(), -2), of_a)
            }
            Self::CountFrom(k) => reaches(games, count, k),
            Self::SumFrom(k) => reaches(games, b, k),
            Self::SumIs(k) => {
                let bound = whole(games, k);
                let is = games.equal(a, bound);
                games.choice(is, Term::ONE, Term::ZERO)
            }
            Self::Top(k) => {
                let (ranks, bound) = (
                    games.running(Fold::Sum, Term::ONE, ones, |at| rows[at].b == rows[at - 1].b),
                    whole(games, k),
                );
                let kept = of_a.iter().zip(ranks).map(|(row, rank)| {
                    let is_low = games.less(bound, rank);
                    (games.and([row.0, !is_low]), row.1)
                });
                let kept: Vec<_> = kept.collect();
                games.sum(kept)
            }
            Self::Rises => {
                let [lags, flags] = [of_a.clone(), ones]
                    .map(|terms| games.running(Fold::Last, Term::ZERO, terms, |_| false));
                let rises = of_a.iter().zip(lags).zip(flags).map(|((row, lag), flag)| {
                    let parts = [row.0, games.less(Term::ZERO, flag), games.less(lag, row.1)];
                    (games.and(parts), games.binary(Operation::Subtract, row.1, lag))
                });
                let rises: Vec<_> = rises.collect();
                games.sum(rises)
            }
            Self::Running => {
                let sums = games.running(Fold::Sum, Term::ZERO, of_a, |_| false);
                let (all, two) = (games.sum(conditions.into_iter().zip(sums)), whole(games, 2));
                games.binary(Operation::Divide, all, two)
            }
        }
    }

    pub fn solve(self, rows: &[Row], options: &Options) -> shapql_lineage::Result<Attribution> {
        let players = rows.iter().flat_map(|row| &row.needs).max().map_or(0, |last| last + 1);
        let (mut games, solver) = (Games::new(players)?, Solver::new(options.clone()));
        let term = self.term(&mut games, rows);
        let game = solver.prepare(&mut games, term);
        solver.solve_game(&games, &game)
    }
}

pub fn whole(games: &mut Games, number: i64) -> Term {
    games.constant(Number::decimal(number.into(), 0))
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Shape {
    Lone,
    /// With rows that are always there.
    Mixed,
    /// Several rows to a player.
    Grouped,
    Tree,
    Star,
}

fn rows(random: &mut Random, shape: Shape) -> Vec<Row> {
    let needs = |at: u32| match shape {
        Shape::Mixed if at >= 12 => vec![],
        Shape::Lone | Shape::Mixed | Shape::Grouped => vec![at % 12],
        Shape::Tree => [
            vec![0, 1, 2],
            vec![0, 1, 3],
            vec![0, 4],
            vec![0, 1],
            vec![5, 6],
            vec![5, 7],
            vec![8],
            vec![9, 10, 11],
        ][at as usize % 8]
            .clone(),
        Shape::Star => vec![at % 2, 2 + at % 3, 5 + at % 7],
    };
    let count = if shape == Shape::Lone { 12 } else { 15 };
    let row =
        |at| Row { needs: needs(at), a: random.random_range(-9..30), b: random.random_range(0..9) };
    let mut rows: Vec<Row> = (0..count).map(row).collect();
    rows.sort_by_key(|row| row.b);
    rows
}

fn defined(worths: &[f64], player: usize, measure: Measure) -> f64 {
    let factorial = |k: usize| (1..=k).product::<usize>() as f64;
    let weight = |size: usize| match measure {
        Measure::Shapley => factorial(size) * factorial(PLAYERS - 1 - size) / factorial(PLAYERS),
        _ => 2.0 / worths.len() as f64,
    };
    let sets = (0..worths.len()).filter(|set| set >> player & 1 == 0);
    sets.map(|set| weight(set.count_ones() as usize) * (worths[set | 1 << player] - worths[set]))
        .sum()
}

/// Every shape, by every method. For the shapes named, a formula must apply.
fn check(metrics: &[Metric], by_formula: &[Shape]) {
    for seed in 0..3 {
        for (&metric, shape) in metrics.iter().flat_map(|metric| {
            [Shape::Lone, Shape::Mixed, Shape::Grouped, Shape::Tree, Shape::Star]
                .map(|shape| (metric, shape))
        }) {
            let rows = rows(&mut seeded(seed), shape);
            let present = |set: usize| {
                rows.iter().filter(move |row| row.needs.iter().all(|player| set >> player & 1 == 1))
            };
            let worths: Vec<f64> =
                (0..1 << PLAYERS).map(|set| metric.of(&present(set).collect::<Vec<_>>())).collect();
            let scale = worths.iter().fold(0f64, |most, worth| most.max(worth.abs()));
            for measure in [Measure::Shapley, Measure::Banzhaf] {
                let plain = Options::default().measure(measure);
                let mut all = vec![
                    plain.clone(),
                    plain.clone().method(Method::Enumerate),
                    plain.clone().method(Method::Sample).tolerance(0.01),
                ];
                all.extend(
                    by_formula.contains(&shape).then(|| plain.clone().method(Method::Compile)),
                );
                all.extend((seed == 0 && measure == Measure::Shapley).then(|| plain.exact(true)));
                for options in all {
                    let what = format!("{metric:?} {shape:?} {seed} {options:?}");
                    let values = metric.solve(&rows, &options).expect(&what);
                    for player in 0..PLAYERS {
                        let (truth, value) = (
                            defined(&worths, player, measure),
                            values.get(player as u32).cloned().unwrap_or_default(),
                        );
                        let slack = 2.0 * value.error + 1e-10 * truth.abs() + 5e-15 * scale;
                        assert!(
                            (value.value - truth).abs() <= slack,
                            "{what}: {player} has {value:?}, not {truth}"
                        );
                    }
                }
            }
        }
    }
}

#[test]
fn ratios() {
    check(
        &[Metric::Ratio, Metric::Average],
        &[Shape::Lone, Shape::Mixed, Shape::Grouped, Shape::Tree, Shape::Star],
    );
}

#[test]
fn covariances() {
    check(&[Metric::Variance, Metric::Covariance], &[Shape::Lone, Shape::Mixed]);
}

#[test]
fn quantiles() {
    check(&[0, 10, 50, 75, 93, 100].map(Metric::Quantile), &[Shape::Lone]);
}

#[test]
fn thresholds() {
    let metrics =
        [Metric::CountFrom(5), Metric::SumFrom(3), Metric::SumFrom(25), Metric::SumIs(20)];
    check(&metrics, &[Shape::Lone, Shape::Mixed, Shape::Grouped, Shape::Tree, Shape::Star]);
}

#[test]
fn ranks_and_running_sums() {
    let metrics = [Metric::Top(1), Metric::Top(3), Metric::Running];
    check(&metrics, &[Shape::Lone, Shape::Mixed, Shape::Grouped, Shape::Tree, Shape::Star]);
}

#[test]
fn neighbours() {
    check(&[Metric::Rises], &[Shape::Lone, Shape::Mixed]);
}
