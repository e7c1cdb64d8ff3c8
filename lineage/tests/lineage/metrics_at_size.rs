//! Numeric games at sizes that no enumeration reaches, against counting by the size of the set.

use rand::Rng;
use shapql_lineage::{Measure, Method, Options};

use crate::metrics::{Metric, Row};
use crate::oracle::{on_threads, seeded};

/// The logarithms of the factorials.
struct Binomials(Vec<f64>);

impl Binomials {
    fn up_to(n: usize) -> Self {
        Self(
            (0..=n)
                .scan(0.0, |sum, k| {
                    *sum += (k.max(1) as f64).ln();
                    Some(*sum)
                })
                .collect(),
        )
    }

    fn ln(&self, n: usize, k: usize) -> f64 {
        if k > n { f64::NEG_INFINITY } else { self.0[n] - self.0[k] - self.0[n - k] }
    }

    /// The logarithm of the weight of one set of `size` of the `n - 1` others.
    fn weight(&self, n: usize, size: usize, measure: Measure) -> f64 {
        match measure {
            Measure::Shapley => -self.ln(n - 1, size) - (n as f64).ln(),
            _ => -((n - 1) as f64) * 2f64.ln(),
        }
    }
}

#[track_caller]
fn assert_agrees(
    metric: Metric,
    rows: &[Row],
    players: &[u32],
    truth: impl Fn(u32, Measure) -> f64,
) {
    for measure in [Measure::Shapley, Measure::Banzhaf] {
        let values = metric.solve(rows, &Options::default().measure(measure)).unwrap();
        assert!(matches!(values.method(), Method::ClosedForm | Method::Compile), "{metric:?}");
        let all = metric.of(&rows.iter().collect::<Vec<_>>());
        if measure == Measure::Shapley {
            let (sum, none) =
                (values.iter().map(|entry| entry.1.value).sum::<f64>(), metric.of(&[]));
            assert!(
                (sum + none - all).abs() <= 1e-10 * all.abs().max(1.0),
                "{metric:?}: {sum}, not {all}"
            );
        }
        for &player in players {
            let (found, truth) =
                (values.get(player).map_or(0.0, |value| value.value), truth(player, measure));
            let slack = 1e-9 * truth.abs() + 1e-15 * all.abs().max(1.0);
            assert!(
                (found - truth).abs() <= slack,
                "{metric:?} {measure:?} {player}: {found}, not {truth}"
            );
        }
    }
}

/// For small trees of consecutive players: counts the sets by their size and their B, with the sum of
/// their A. That gives the value in any game that is linear in A.
fn by_counting(
    trees: &[Vec<Row>],
    player: u32,
    measure: Measure,
    worth: impl Fn(f64, f64, usize) -> f64,
) -> f64 {
    let members = |tree: &[Row]| {
        let all = || tree.iter().flat_map(|row| &row.needs);
        *all().min().unwrap()..*all().max().unwrap() + 1
    };
    let sums = |tree: &[Row], set: u32| {
        let first = members(tree).start;
        let present = tree
            .iter()
            .filter(|row| row.needs.iter().all(|player| set >> (player - first) & 1 == 1));
        present.fold((0.0, 0), |sums, row| (sums.0 + row.a as f64, sums.1 + row.b as usize))
    };
    let n = members(trees.last().unwrap()).end as usize;
    let most: usize = trees.iter().flatten().map(|row| row.b as usize).sum();
    let mut table = vec![vec![[0.0; 2]; most + 1]];
    table[0][0] = [1.0, 0.0];
    for tree in trees.iter().filter(|tree| !members(tree).contains(&player)) {
        let mut next = vec![vec![[0.0; 2]; most + 1]; table.len() + members(tree).len()];
        for set in 0..1u32 << members(tree).len() {
            let (a, b) = sums(tree, set);
            for (size, line) in table.iter().enumerate() {
                for (cell, [count, sum]) in
                    next[size + set.count_ones() as usize][b..].iter_mut().zip(line)
                {
                    *cell = [cell[0] + count, cell[1] + sum + a * count];
                }
            }
        }
        table = next;
    }
    let (tree, binomials) =
        (trees.iter().find(|tree| members(tree).contains(&player)).unwrap(), Binomials::up_to(n));
    let (bit, mut value) = (1 << (player - members(tree).start), 0.0);
    for set in (0..1u32 << members(tree).len()).filter(|set| set & bit == 0) {
        let (without, with) = (sums(tree, set), sums(tree, set | bit));
        for (size, line) in table.iter().enumerate() {
            let worth = |(a, b): (f64, usize), (at, &[count, sum]): (usize, &[f64; 2])| {
                worth(count, sum + a * count, at + b)
            };
            let gains: f64 =
                line.iter().enumerate().map(|cell| worth(with, cell) - worth(without, cell)).sum();
            value += gains * binomials.weight(n, size + set.count_ones() as usize, measure).exp();
        }
    }
    value
}

/// Customers with orders with items, or lone rows whose `b` are close together.
fn forests() -> [Vec<Vec<Row>>; 2] {
    let (random, mut next) = (&mut seeded(5), 0..);
    let mut joined = vec![Vec::new(); 45];
    for tree in &mut joined {
        let customer = next.next().unwrap();
        for order in
            (0..random.random_range(1..3)).map(|_| random.random_range(1..3)).collect::<Vec<_>>()
        {
            let order_id = next.next().unwrap();
            let item = |item| Row {
                needs: vec![customer, order_id, item],
                a: random.random_range(-20..99),
                b: random.random_range(0..4),
            };
            tree.extend(next.by_ref().take(order).map(item));
        }
    }
    let lone = |at| {
        vec![Row {
            needs: vec![at],
            a: random.random_range(0..999),
            b: if at % 3 == 0 { 1 + i64::from(at % 7) } else { 64 + i64::from(at % 4) },
        }]
    };
    [joined, (0..140).map(lone).collect()]
}

#[test]
fn ratios_and_thresholds_of_sums() {
    for trees in forests() {
        let (rows, players) = (trees.concat(), [0, 1, 2, 77]);
        let ratio = |_, a: f64, b: usize| if b == 0 { 0.0 } else { a / b as f64 };
        assert_agrees(Metric::Ratio, &rows, &players, |player, measure| {
            by_counting(&trees, player, measure, ratio)
        });
        for limit in [7, rows.iter().map(|row| row.b).sum::<i64>() / 3] {
            let reaches = |count: f64, _, b: usize| if b as i64 >= limit { count } else { 0.0 };
            let truth = |player, measure| by_counting(&trees, player, measure, reaches);
            assert_agrees(Metric::SumFrom(limit), &rows, &players[1..3], truth);
        }
    }
}

#[test]
fn a_ratio_over_a_chain_of_joins() {
    // Neighbours share a row, which no forest allows. Counting needs the chain cut into short ones.
    let link = |at: u32| Row {
        needs: vec![at, at + 1],
        a: i64::from(at * at % 23),
        b: i64::from(at % 3 + 1),
    };
    let chains: Vec<Vec<Row>> =
        (0..25).map(|chain| (0..5).map(|at| link(6 * chain + at)).collect()).collect();
    let ratio = |_, a: f64, b: usize| if b == 0 { 0.0 } else { a / b as f64 };
    assert_agrees(Metric::Ratio, &chains.concat(), &[0, 3, 80], |player, measure| {
        by_counting(&chains, player, measure, ratio)
    });
}

/// For lone rows of three kinds: sums over how many of each kind are present.
fn by_kinds(metric: Metric, rows: &[Row], player: u32, measure: Measure) -> f64 {
    let (each, binomials) = (rows.len() / 3, Binomials::up_to(rows.len()));
    let (kind, mut value) = (player as usize / each, 0.0);
    let others = [0, 1, 2].map(|group| each - usize::from(group == kind));
    let counts = (0..=others[0])
        .flat_map(|x| (0..=others[1]).flat_map(move |y| (0..=others[2]).map(move |z| [x, y, z])));
    for counts in counts {
        let worth = |more: usize| {
            let present = (0..3).flat_map(|group| {
                &rows[group * each..][..counts[group] + more * usize::from(group == kind)]
            });
            metric.of(&present.collect::<Vec<_>>())
        };
        let ways: f64 = (0..3).map(|group| binomials.ln(others[group], counts[group])).sum();
        value += (worth(1) - worth(0))
            * (ways + binomials.weight(rows.len(), counts.iter().sum(), measure)).exp();
    }
    value
}

#[test]
fn covariances_counts_and_ranks() {
    let row = |at: u32| Row {
        needs: vec![at],
        a: [31, -4, 12][at as usize / 20],
        b: [1, 2, 7][at as usize / 20],
    };
    let rows: Vec<Row> = (0..60).map(row).collect();
    for metric in [
        Metric::Variance,
        Metric::Covariance,
        Metric::CountFrom(26),
        Metric::Top(15),
        Metric::Rises,
    ] {
        // Among equal neighbours the order changes no rise.
        assert_agrees(metric, &rows, &[3, 25, 59], |player, measure| {
            by_kinds(metric, &rows, player, measure)
        });
    }
}

#[test]
fn quantiles() {
    let (n, binomials) = (420, Binomials::up_to(420));
    let rows: Vec<Row> =
        (0..n as i64).map(|at| Row { needs: vec![at as u32], a: at * at - 5000, b: 0 }).collect();
    for hundredths in [50, 90, 17] {
        // The mean of the row in a place of a set, from the chance that each row takes it.
        let mean_at = |others: &[f64], size: usize, place: usize, row_at: Option<usize>| -> f64 {
            let m = others.len();
            let chance = |at: usize, below: usize, above: usize| {
                (binomials.ln(at, below) + binomials.ln(m - 1 - at, above) - binomials.ln(m, size))
                    .exp()
            };
            let other = |(at, value): (usize, &f64)| {
                let below = place.checked_sub(usize::from(row_at.is_some_and(|rank| rank <= at)));
                below
                    .filter(|&below| below < size)
                    .map_or(0.0, |below| value * chance(at, below, size - 1 - below))
            };
            let itself = row_at.filter(|_| place <= size).map_or(0.0, |rank| {
                rows[rank].a as f64
                    * (binomials.ln(rank, place) + binomials.ln(m - rank, size - place)
                        - binomials.ln(m, size))
                    .exp()
            });
            others.iter().enumerate().map(other).sum::<f64>() + itself
        };
        let truth = |player: u32, measure| {
            let others: Vec<f64> =
                rows.iter().filter(|row| row.needs != [player]).map(|row| row.a as f64).collect();
            let mean = |size: usize, row_at: Option<usize>| {
                let Some(last) = (size + usize::from(row_at.is_some())).checked_sub(1) else {
                    return 0.0;
                };
                let (place, part) =
                    (hundredths * last / 100, (hundredths * last % 100) as f64 / 100.0);
                (1.0 - part) * mean_at(&others, size, place, row_at)
                    + part * mean_at(&others, size, (place + 1).min(last), row_at)
            };
            let chance =
                |size| (binomials.ln(n - 1, size) + binomials.weight(n, size, measure)).exp();
            (0..n)
                .map(|size| chance(size) * (mean(size, Some(player as usize)) - mean(size, None)))
                .sum()
        };
        assert_agrees(Metric::Quantile(hundredths as i64), &rows, &[0, 60, 300, 419], truth);
    }
}

#[test]
fn a_large_ratio_is_the_same_on_any_number_of_threads() {
    let random = &mut seeded(1);
    let row = |at: u32| Row {
        needs: vec![at / 12, 4000 + at / 3, 20_000 + at],
        a: random.random_range(0..999),
        b: 1,
    };
    let rows: Vec<Row> = (0..40_000).map(row).collect();
    let values = || -> Vec<f64> {
        Metric::Ratio
            .solve(&rows, &Options::default())
            .unwrap()
            .iter()
            .map(|entry| entry.1.value)
            .collect()
    };
    assert_agrees(Metric::Ratio, &rows, &[], |_, _| 0.0);
    assert_eq!(on_threads(1, values), on_threads(3, values));
}
