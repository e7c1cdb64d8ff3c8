//! Every exact method against truth tables.

use rand::Rng;
use shapql_lineage::{
    BigInt, BigRational, Error, Formula, Function, Measure, Method, Node, Options, ReadOnce, Solver,
};

use crate::oracle::*;

#[test]
fn every_route_agrees_with_the_definition() {
    for seed in 0..400 {
        let random = &mut seeded(seed);
        let n = random.random_range(1..=13);
        let tree = Tree::any(random, n);
        let (function, table) = (tree.function(n), tree.table(n));
        let circuit = function.compile(&Options::default()).unwrap();
        for measure in [Measure::Shapley, Measure::Banzhaf] {
            let (options, expected) = (Options::default().measure(measure), table.values(measure));
            let enumerate = options.clone().method(Method::Enumerate);
            for (function, options) in
                [(&function, &options), (&circuit, &options), (&function, &enumerate)]
            {
                assert_eq!(fractions(function, options), expected, "seed {seed}");
                assert_close(&doubles(function, options), &to_doubles(&expected));
            }
            if n <= 5 {
                assert_eq!(fractions(&function, &options.method(Method::Stretch)), expected);
            }
        }
        let counts = table.counts();
        assert_eq!(function.count_by_size(&Options::default()).unwrap(), counts, "seed {seed}");
        assert_eq!(function.count(&Options::default()).unwrap(), counts.iter().sum::<BigInt>());
        let sum: BigRational = fractions(&function, &Options::default()).into_iter().sum();
        let (all, none) = (table.0[(1 << n) - 1], table.0[0]);
        assert_eq!(sum, BigRational::from(BigInt::from(all) - BigInt::from(none)));
    }
}

#[test]
fn tables_agree_with_branching_and_with_fractions() {
    for seed in 0..6 {
        let function = bipartite(&mut seeded(seed), 24, 60 + 5 * seed as i64);
        let circuit = function.compile(&Options::default()).unwrap();
        let expected = fractions(&function, &Options::default());
        assert_close(&doubles(&function, &Options::default()), &to_doubles(&expected));
        assert_close(&doubles(&circuit, &Options::default()), &to_doubles(&expected));
    }
}

/// No twins, and a clique as its graph: the tables are as large as the truth table, and are sliced.
#[test]
fn sliced_tables_agree_with_the_definition() {
    let (n, random) = (19, &mut seeded(7));
    let mut literal = |v: usize| {
        let variable = Tree::Variable(v);
        if random.random_bool(0.2) { Tree::Not(Box::new(variable)) } else { variable }
    };
    let pairs = (0..n).flat_map(|a| (0..a).map(move |b| [a, b, (a + b + 1) % n, (a * b + 3) % n]));
    let tree = Tree::Or(pairs.map(|clause| Tree::And(clause.map(&mut literal).into())).collect());
    let (function, table) = (tree.function(n), tree.table(n));
    assert_eq!(fractions(&function, &Options::default()), table.values(Measure::Shapley));
    assert_close(
        &doubles(&function, &Options::default()),
        &to_doubles(&table.values(Measure::Shapley)),
    );
}

#[test]
fn threads_and_lanes_do_not_change_a_bit() {
    let function = bipartite(&mut seeded(1), 90, 220);
    let one = on_threads(1, || doubles(&function, &Options::default()));
    assert_eq!(one, on_threads(4, || doubles(&function, &Options::default())));
    assert_eq!(one, doubles(&function, &Options::default().vector_lanes(false)));
}

#[test]
fn symmetric_players_share_a_class_and_rank_by_number() {
    let function = Function::parse("(a & (b | c)) | (d & (e | f)) | g & (h & i)").unwrap();
    let values = function.values(&Options::default()).unwrap();
    assert_eq!(values.classes().len(), 3);
    let order =
        |top| values.ranked(top).iter().map(|p| function.name(p.0 as usize)).collect::<String>();
    assert_eq!(order(usize::MAX), "adbcefghi");
    assert_eq!(order(3), "adb");
}

#[test]
fn a_read_once_formula_serves_many_roots_and_is_checked() {
    let [a, b, c] = [0, 1, 2].map(Node::variable);
    let mut formula = Formula::new();
    let shared = formula.or([b, c]);
    let (good, bad) = (formula.and([a, shared]), formula.and([b, shared]));
    let (read_once, solver) = (ReadOnce::new(formula), Solver::new(Options::default()));
    let values = |root| {
        solver
            .solve_read_once(&read_once, root)
            .map(|v| v.iter().map(|p| p.1.value).collect::<Vec<_>>())
    };
    assert_eq!(values(good).unwrap(), [2.0 / 3.0, 1.0 / 6.0, 1.0 / 6.0]);
    assert_eq!(values(!shared).unwrap(), [-0.5, -0.5]);
    assert!(matches!(values(bad), Err(Error::Invalid(_))));
}

#[test]
fn limits_are_errors_that_name_themselves() {
    let hard = bipartite(&mut seeded(2), 40, 200);
    let fails =
        |function: &Function, options: Options| function.values(&options).unwrap_err().to_string();
    assert!(
        fails(&hard, Options::default().exact(true).max_nodes(1000))
            .contains("more than 1000 nodes")
    );
    assert!(fails(&hard, Options::default().method(Method::Enumerate)).contains("limited to 26"));
    assert!(fails(&hard, Options::default().method(Method::Stretch)).contains("limited to 32"));
    let wide = dimacs("cnf", 5001, &[(1..=5001).collect()]);
    assert!(fails(&wide, Options::default().exact(true)).contains("limited to 5000"));
    let raised = Options::default().interrupt(std::sync::Arc::new(true.into()));
    assert_eq!(hard.values(&raised).unwrap_err(), Error::Interrupted);
}
