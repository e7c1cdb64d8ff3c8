//! Each design of the sampler on heavy tails and rare events: over many seeds, the leading player must lie
//! within its error nine times in ten. `SHAPQL_SEEDS=0..100` runs more seeds.

use std::ops::Range;

use rand::Rng;
use shapql_lineage::game::{Games, Network, Oracle};
use shapql_lineage::{Attribution, Measure, Method, Options, Solver, Value};

use crate::metrics::{Metric, Row};
use crate::oracle::{Random, bipartite, seeded};

fn seeds() -> Range<u64> {
    let given = std::env::var("SHAPQL_SEEDS").ok();
    let range = given.as_ref().and_then(|range| range.split_once(".."));
    range.map_or(0..40, |(from, to)| from.parse().unwrap()..to.parse().unwrap())
}

/// `estimate` is given a seed.
#[track_caller]
fn assert_covers(what: impl std::fmt::Debug, truth: f64, estimate: impl Fn(u64) -> Value) {
    let estimates: Vec<Value> = seeds().map(estimate).collect();
    let covered =
        estimates.iter().filter(|found| (found.value - truth).abs() <= found.error).count();
    println!("{what:?}: {covered} of {}", estimates.len());
    assert!(10 * covered >= 9 * estimates.len(), "{what:?}: {covered} of {}", estimates.len());
}

#[track_caller]
fn assert_covers_leader(
    what: impl std::fmt::Debug,
    exact: &Attribution,
    estimates: impl Fn(u64) -> Attribution,
) {
    assert_ne!(exact.method(), Method::Sample);
    let leader = exact.ranked(1)[0].0;
    assert_covers(what, exact.get(leader).unwrap().value, |seed| {
        let found = estimates(seed);
        assert_eq!(found.method(), Method::Sample);
        found.get(leader).unwrap().clone()
    });
}

/// A whole number whose logarithm is about normal, with this deviation.
fn log_normal(random: &mut Random, deviation: f64) -> i64 {
    let normal: f64 = (0..12).map(|_| random.random::<f64>()).sum::<f64>() - 6.0;
    (1e5 * (deviation * normal).exp()).ceil() as i64
}

/// From a row's number to its players.
type Needs = fn(u32) -> Vec<u32>;

fn heavy_rows(count: u32, deviations: [f64; 2], needs: Needs) -> Vec<Row> {
    let random = &mut seeded(count.into());
    let row = |at| Row {
        needs: needs(at),
        a: log_normal(random, deviations[0]),
        b: log_normal(random, deviations[1]),
    };
    (0..count).map(row).collect()
}

fn sampling(seed: u64) -> Options {
    Options::default().method(Method::Sample).seed(seed)
}

#[test]
fn terms_with_heavy_tails() {
    let (lone, joined): (Needs, Needs) = (|at| vec![at], |at| vec![5000 + at / 4, at]);
    let (vetoed, of_hubs): (Needs, Needs) =
        (|at| vec![6000, 6001, 5000 + at / 4, at], |at| vec![5000 + at / 50, at]);
    for (metric, count, deviations, needs, measure) in [
        (Metric::Ratio, 30, [0.1, 4.0], lone, Measure::Shapley),
        (Metric::Ratio, 30, [3.0, 3.0], lone, Measure::Shapley),
        (Metric::Ratio, 200, [0.1, 4.0], lone, Measure::Shapley),
        (Metric::Ratio, 2000, [3.0, 3.0], lone, Measure::Shapley),
        (Metric::Ratio, 200, [3.0, 3.0], lone, Measure::Banzhaf),
        (Metric::Ratio, 30, [2.0, 2.0], joined, Measure::Shapley),
        (Metric::Ratio, 30, [2.0, 2.0], vetoed, Measure::Shapley),
        (Metric::Ratio, 30, [2.0, 2.0], vetoed, Measure::Banzhaf),
        (Metric::Ratio, 300, [2.0, 2.0], of_hubs, Measure::Shapley),
        (Metric::Variance, 30, [3.0, 0.0], lone, Measure::Shapley),
        (Metric::Quantile(50), 30, [3.0, 0.0], lone, Measure::Shapley),
    ] {
        let rows = heavy_rows(count, deviations, needs);
        let exact = metric.solve(&rows, &Options::default().measure(measure)).unwrap();
        let what = (metric, count, deviations, needs(0).len(), measure);
        assert_covers_leader(what, &exact, |seed| {
            metric.solve(&rows, &sampling(seed).measure(measure).max_steps(10_000_000)).unwrap()
        });
    }
}

/// One row of sixteen is large, and there once in 100,000 times. With `is_joined` it needs a second rare player.
fn rare_rows(is_joined: bool) -> (Vec<Row>, Options) {
    let row = |at: u32| match at {
        0 if is_joined => Row { needs: vec![0, 16], a: 10_000_000_000_000, b: 1 },
        0 => Row { needs: vec![0], a: 10_000_000, b: 1 },
        _ => Row { needs: vec![at], a: 23 + i64::from(at), b: 1 },
    };
    let chances = (0..17).map(|at| if at % 16 == 0 { 1e-5 } else { 0.9 });
    ((0..16).map(row).collect(), Options::default().probabilities(chances.collect()))
}

#[test]
fn uncertain_players_with_a_rare_large_row() {
    for is_joined in [false, true] {
        let (rows, options) = rare_rows(is_joined);
        let sampling = |seed| options.clone().method(Method::Sample).seed(seed);
        let exact = Metric::Average.solve(&rows, &options).unwrap();
        assert_covers_leader(("expected values", is_joined), &exact, |seed| {
            Metric::Average.solve(&rows, &sampling(seed)).unwrap()
        });
        let mean = |options: Options| {
            let (mut games, solver) = (Games::new(17).unwrap(), Solver::new(options));
            let term = Metric::Average.term(&mut games, &rows);
            let game = solver.prepare(&mut games, term);
            solver.mean(&games, &game).unwrap().value
        };
        assert_covers(("mean", is_joined), mean(options.clone()).value, |seed| {
            mean(sampling(seed))
        });
    }
}

/// A metric that can only be asked for its worths.
struct Asked(Metric, Vec<Row>);

impl Oracle for Asked {
    fn players(&self) -> u32 {
        self.1.len() as u32
    }

    fn games(&self) -> usize {
        1
    }

    fn ask(&self, present: &[bool], worths: &mut [f64]) -> shapql_lineage::Result<u64> {
        worths[0] = self.0.of(&self
            .1
            .iter()
            .filter(|row| present[row.needs[0] as usize])
            .collect::<Vec<_>>());
        Ok(1000)
    }
}

#[test]
fn oracles() {
    let asked = Asked(Metric::Ratio, heavy_rows(24, [2.0, 3.0], |at| vec![at]));
    let exact = asked.0.solve(&asked.1, &Options::default()).unwrap();
    assert_covers_leader("oracle", &exact, |seed| {
        Solver::new(sampling(seed).max_steps(20_000_000)).sample_oracle(&asked).unwrap().remove(0)
    });

    let (rows, options) = rare_rows(false);
    let asked = Asked(Metric::Average, rows);
    // With no player the average is 0, so the expected values add up to its mean.
    let mean = asked.0.solve(&asked.1, &options).unwrap().iter().map(|share| share.1.value).sum();
    assert_covers("mean of an oracle", mean, |seed| {
        Solver::new(options.clone().seed(seed).precision(0.01))
            .mean_of_oracle(&asked)
            .unwrap()
            .remove(0)
            .value
    });
}

#[test]
fn lineages() {
    let function = bipartite(&mut seeded(1), 12, 30);
    let exact = function.values(&Options::default()).unwrap();
    assert_covers_leader("lineage", &exact, |seed| {
        function.values(&sampling(seed).precision(0.05)).unwrap()
    });
}

#[test]
fn paths() {
    let players: Vec<[u32; 1]> = (0..24).map(|at| [at]).collect();
    let random = &mut seeded(2);
    let links =
        players.iter().map(|player| (player[0] % 7, random.random_range(1..8), &player[..]));
    let network = Network::new(8, links.collect::<Vec<_>>());
    let solve = |options| Solver::new(options).solve_paths(&network, &[(7, &[])]).unwrap();
    assert_covers_leader("paths", &solve(Options::default()), |seed| {
        solve(sampling(seed).precision(0.05))
    });
}
