//! Estimates against known values.

use shapql_lineage::{Function, Measure, Method, Options};

use crate::oracle::*;

/// For each variable of the function: its exact value, and whether the estimate's interval has it.
fn coverage(function: &Function, measure: Measure, sampling: Options) -> Vec<(f64, bool)> {
    let exact = doubles(function, &Options::default().measure(measure));
    let estimates = function.values(&sampling.measure(measure).tolerance(0.01)).unwrap();
    assert_eq!(estimates.method(), Method::Sample);
    let check = |(variable, estimate): (u32, &shapql_lineage::Value)| {
        assert!(estimate.error > 0.0 && estimate.error <= 0.01);
        let truth = exact[variable as usize];
        (truth, (estimate.value - truth).abs() <= estimate.error)
    };
    estimates.iter().map(check).collect()
}

#[track_caller]
fn assert_covered<'a>(results: impl Iterator<Item = &'a (f64, bool)> + Clone) {
    let (all, covered) = (results.clone().count(), results.filter(|result| result.1).count());
    assert!(all >= 100 && covered * 10 >= all * 9, "{covered} of {all}");
}

#[test]
fn intervals_cover_the_truth_for_common_and_rare_pivots() {
    let mut results = Vec::new();
    for seed in 0..8 {
        let limited = Options::default().max_nodes(10).seed(seed);
        results.extend(coverage(
            &bipartite(&mut seeded(seed), 30, 80),
            Measure::Shapley,
            limited.clone(),
        ));
        // Long clauses beside short ones are hardly ever pivotal.
        let short = (1..=12).map(|v| vec![v, v % 12 + 1]);
        let long = (1..=6).map(|v| [v].into_iter().chain(13 + 4 * v..22 + 4 * v).collect());
        let function = dimacs("dnf", 46, &short.chain(long).collect::<Vec<_>>());
        results.extend(coverage(&function, Measure::Shapley, limited));
    }
    assert_covered(results.iter().filter(|result| result.0 > 1e-3));
    assert_covered(results.iter().filter(|result| result.0 < 1e-4));
}

#[test]
fn functions_with_negation_are_sampled_too() {
    for measure in [Measure::Shapley, Measure::Banzhaf] {
        let mut results = Vec::new();
        for seed in 0..24 {
            let random = &mut seeded(seed);
            let sampling = Options::default().seed(seed);
            let signed = Tree::dnf(random, 16, 12, 0.4).function(16);
            results.extend(coverage(&signed, measure, sampling.clone().method(Method::Sample)));
            let nested = Tree::And((0..3).map(|_| Tree::dnf(random, 16, 25, 0.3)).collect());
            results.extend(coverage(&nested.function(16), measure, sampling.max_nodes(0)));
        }
        assert_covered(results.iter().filter(|result| result.0 < 0.0));
        assert_covered(results.iter());
    }
}

#[test]
fn a_seed_gives_the_same_estimates_on_any_number_of_threads() {
    let function = bipartite(&mut seeded(3), 30, 80);
    let run =
        |seed| doubles(&function, &Options::default().max_nodes(10).tolerance(0.005).seed(seed));
    assert_eq!(on_threads(1, || run(5)), on_threads(4, || run(5)));
    assert_ne!(run(5), run(6));
}

#[test]
fn what_is_read_once_is_never_sampled() {
    let function = Function::parse("a & b | a & c | d & e").unwrap();
    assert_eq!(
        function.values(&Options::default().max_nodes(0)).unwrap().method(),
        Method::Compile
    );
}
