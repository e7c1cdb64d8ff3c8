//! Functions far too large for truth tables, where a fixed rule or careless rounding would fail.

use rand::Rng;
use shapql_lineage::{BigInt, Formula, Function, Node, Options, ReadOnce, Solver};

use crate::oracle::*;

fn variables(range: std::ops::Range<u32>) -> impl Iterator<Item = Node> {
    range.map(Node::variable)
}

fn read_once_values(formula: Formula, root: Node, of: &[u32]) -> Vec<f64> {
    let values =
        Solver::new(Options::default()).solve_read_once(&ReadOnce::new(formula), root).unwrap();
    of.iter().map(|&variable| values.get(variable).unwrap().value).collect()
}

/// Missing the peak at t = 0 would give 1 and 0 here, which still sum to one.
#[test]
fn a_guarded_or_of_millions() {
    let (n, mut formula) = (5_000_000, Formula::new());
    let any = formula.or(variables(1..n + 1));
    let root = formula.and([Node::variable(0), any]);
    let n = f64::from(n);
    assert_close(
        &read_once_values(formula, root, &[0, 1]),
        &[n / (n + 1.0), 1.0 / (n * (n + 1.0))],
    );
}

#[test]
fn an_and_of_millions_has_its_mass_near_one() {
    let mut formula = Formula::new();
    let root = formula.and(variables(0..3_000_000));
    assert_close(&read_once_values(formula, root, &[7]), &[1.0 / 3e6]);
}

/// The function is false at both ends and true only in a narrow window between them.
#[test]
fn a_window_between_two_thresholds() {
    let (a, b, mut formula) = (2_000_000, 500_000, Formula::new());
    let (early, late) = (formula.or(variables(0..a)), formula.or(variables(a..a + b)));
    let root = formula.and([early, !late]);
    let (found, a, b) = (read_once_values(formula, root, &[0, a]), f64::from(a), f64::from(b));
    assert_close(&found, &[1.0 / (a + b), 1.0 / (a + b) - 1.0 / b]);
}

fn random_read_once(random: &mut Random, names: std::ops::Range<usize>, negation: f64) -> String {
    let sign = if random.random_bool(negation) { "!" } else { "" };
    if names.len() == 1 {
        return format!("{sign}x{}", names.start);
    }
    let step = names.len().div_ceil(random.random_range(2..40));
    let mut parts = Vec::new();
    let mut start = names.start;
    while start < names.end {
        let end = names.end.min(start + random.random_range(1..=step));
        parts.push(random_read_once(random, start..end, negation));
        start = end;
    }
    format!("{sign}({})", parts.join(if random.random() { "&" } else { "|" }))
}

#[test]
fn adaptive_quadrature_agrees_with_fractions() {
    for seed in 0..16 {
        let text = random_read_once(
            &mut seeded(seed),
            0..130 + 45 * seed as usize,
            0.1 * (seed % 3) as f64,
        );
        let function = Function::parse(&text).unwrap();
        let expected = to_doubles(&fractions(&function, &Options::default()));
        assert_close(&doubles(&function, &Options::default()), &expected);
    }
}

/// Each of the 3m players of m separate majorities has the same value.
#[test]
fn many_small_cores() {
    let triangle = |k: i64| [vec![k + 1, k + 2], vec![k + 2, k + 3], vec![k + 1, k + 3]];
    let clauses: Vec<_> = (0..4000).flat_map(|k| triangle(3 * k)).collect();
    let found = doubles(&dimacs("dnf", 12_000, &clauses), &Options::default());
    assert_close(&found, &vec![1.0 / 12_000.0; 12_000]);
}

#[test]
fn a_long_cycle() {
    let clauses: Vec<_> = (0..5000).map(|k| vec![k + 1, (k + 1) % 5000 + 1]).collect();
    assert_close(&doubles(&dimacs("dnf", 5000, &clauses), &Options::default()), &vec![2e-4; 5000]);
}

/// Clauses over intervals are β-acyclic. These overlap, with widths that no table could hold.
#[test]
fn beta_acyclic_cnf_of_unbounded_width() {
    for seed in 0..3 {
        let (n, random) = (300, &mut seeded(seed));
        let mut interval = || {
            let start = random.random_range(1..=n - 90);
            (start..=start + random.random_range(70..=90)).collect::<Vec<i64>>()
        };
        let clauses: Vec<_> = (0..200).map(|_| interval()).collect();
        // Left to right, by the position of the last true variable.
        let mut by_last = vec![BigInt::from(1)];
        for position in 1..=n {
            by_last.push(by_last.iter().sum());
            for clause in clauses.iter().filter(|clause| clause.last() == Some(&position)) {
                by_last[..clause[0] as usize].fill(BigInt::ZERO);
            }
        }
        let count =
            dimacs("cnf", n as usize, &clauses).count(&Options::default().max_nodes(5_000_000));
        assert_eq!(count.unwrap(), by_last.iter().sum::<BigInt>());
    }
}

/// Clause k is x₁ ∨ … ∨ xₖ ∨ yₖ. If xⱼ is the first true x, then y₁ to yⱼ₋₁ are forced.
#[test]
fn beta_acyclic_cnf_with_nested_clauses() {
    let n = 200;
    let clauses: Vec<Vec<i64>> = (1..=n).map(|k| (1..=k).chain([n + k]).collect()).collect();
    let expected: BigInt = (1..=n).map(|j| BigInt::from(1) << (2 * (n - j) + 1)).sum();
    let count =
        dimacs("cnf", 2 * n as usize, &clauses).count(&Options::default().max_nodes(1_000_000));
    assert_eq!(count.unwrap(), expected + 1);
}
