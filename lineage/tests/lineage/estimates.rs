//! Each sampler on ten thousand players whose values are known.

use rand::Rng;
use shapql_lineage::game::Oracle;
use shapql_lineage::{Attribution, Formula, Measure, Method, Node, Options, Solver};

use crate::metrics::{Metric, Row};
use crate::oracle::{on_threads, seeded};

/// The errors cover, are within the default precision, and the ten leaders are among the true twenty.
#[track_caller]
fn assert_trusted(what: impl std::fmt::Debug, estimates: &Attribution, truth: impl Fn(u32) -> f64) {
    assert_eq!((estimates.method(), estimates.is_cut_short()), (Method::Sample, false), "{what:?}");
    let count = estimates.iter().len();
    let covered = estimates
        .iter()
        .filter(|(player, estimate)| (estimate.value - truth(*player)).abs() <= estimate.error)
        .count();
    assert!(count >= 10_000 && 10 * covered >= 9 * count, "{what:?}: {covered} of {count}");
    let leaders = estimates.ranked(10);
    let largest = estimates.classes()[leaders[0].1 as usize].value.abs();
    assert!(estimates.iter().all(|estimate| estimate.1.error <= 0.05 * largest), "{what:?}");
    let mut sizes: Vec<f64> = estimates.iter().map(|estimate| truth(estimate.0).abs()).collect();
    sizes.sort_by(|a, b| b.total_cmp(a));
    assert!(
        leaders.iter().all(|leader| truth(leader.0).abs() >= sizes[19] * (1.0 - 1e-9)),
        "{what:?}"
    );
}

fn rows(needs: impl Fn(u32) -> Vec<u32>) -> Vec<Row> {
    let random = &mut seeded(7);
    let row = |at| Row {
        needs: needs(at),
        a: (7.0 * random.random::<f64>() + 3.0 * random.random::<f64>()).exp() as i64,
        b: random.random_range(1..900),
    };
    let mut rows: Vec<Row> = (0..10_000).map(row).collect();
    rows.sort_by_key(|row| row.b);
    rows
}

#[test]
fn terms() {
    let (lone, joined) =
        (rows(|at| vec![at]), rows(|at| vec![at, 10_000 + at.isqrt() * 2 + at % 2]));
    let vetoed = rows(|at| vec![at, 10_000 + at.isqrt() * 2 + at % 2, 11_000]);
    let games = [
        (Metric::Ratio, &lone, Measure::Shapley),
        (Metric::Ratio, &lone, Measure::Banzhaf),
        (Metric::Variance, &lone, Measure::Shapley),
        (Metric::Quantile(90), &lone, Measure::Shapley),
        (Metric::Average, &joined, Measure::Shapley),
        (Metric::Average, &vetoed, Measure::Shapley),
    ];
    for (seed, (metric, rows, measure)) in (0..).zip(games) {
        let options = Options::default().measure(measure).seed(seed);
        let known = metric.solve(rows, &options).unwrap();
        assert_eq!(known.method(), Method::ClosedForm);
        let estimates = metric.solve(rows, &options.method(Method::Sample)).unwrap();
        assert_trusted((metric, measure), &estimates, |player| {
            known.get(player).map_or(0.0, |value| value.value)
        });
    }
}

#[test]
fn lineages() {
    let mut formula = Formula::new();
    let mut next = (0..).map(Node::variable);
    let parent = |size: usize| {
        let children = formula.or(next.by_ref().take(if size < 30 { size * size } else { 2 }));
        formula.and([next.next().unwrap(), children])
    };
    let parents: Vec<Node> = (1..520).map(parent).collect();
    let root = formula.or(parents);
    let known = Solver::new(Options::default()).solve(&formula, root).unwrap();
    let estimates =
        Solver::new(Options::default().method(Method::Sample)).solve(&formula, root).unwrap();
    assert_trusted("lineage", &estimates, |player| known.get(player).unwrap().value);
}

/// The square of a sum, in which a player's value is its number times the sum of all.
struct Square(Vec<f64>);

impl Oracle for Square {
    fn players(&self) -> u32 {
        self.0.len() as u32
    }

    fn games(&self) -> usize {
        1
    }

    fn ask(&self, present: &[bool], worths: &mut [f64]) -> shapql_lineage::Result<u64> {
        // Only every hundredth player has a number, which keeps this quick.
        worths[0] = (0..present.len())
            .step_by(100)
            .filter(|&at| present[at])
            .map(|at| self.0[at])
            .sum::<f64>()
            .powi(2);
        Ok(100)
    }
}

#[test]
fn oracles() {
    let game =
        Square((0..10_000).map(|at| if at % 100 == 0 { f64::from(at) } else { 0.0 }).collect());
    let all: f64 = game.0.iter().sum();
    let estimates = Solver::new(Options::default()).sample_oracle(&game).unwrap();
    assert_trusted("oracle", &estimates[0], |player| game.0[player as usize] * all);
}

#[test]
fn the_steps_end_sampling_alike_on_any_number_of_threads() {
    let (rows, options) = (
        &rows(|at| vec![at])[..300],
        Options::default().method(Method::Sample).precision(1e-9).max_steps(3_000_000),
    );
    let run = || {
        let values = Metric::Ratio.solve(rows, &options).unwrap();
        (
            values.is_cut_short(),
            values.iter().map(|estimate| estimate.1.clone()).collect::<Vec<_>>(),
        )
    };
    assert!(run().0);
    assert_eq!(on_threads(1, run), on_threads(3, run));
}
