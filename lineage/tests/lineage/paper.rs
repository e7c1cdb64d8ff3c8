//! The worked examples and the reductions of "From Shapley Value to Model Counting and Back".

use rand::Rng;
use shapql_lineage::{BigInt, BigRational, Function, Measure, Options, reductions};

use crate::oracle::*;

fn example() -> Function {
    Function::parse("x1 & (x2 | !x3)").unwrap()
}

fn counts(function: &Function) -> String {
    shown(&function.count_by_size(&Options::default()).unwrap())
}

#[test]
fn the_running_example() {
    assert_eq!(example().count(&Options::default()).unwrap(), 3.into());
    assert_eq!(counts(&example()), "0 1 1 1");
    assert_eq!(shown(&fractions(&example(), &Options::default())), "5/6 1/3 -1/6");
    assert_eq!(counts(&example().condition(0, true).unwrap()), "1 1 1");
    assert_eq!(counts(&example().condition(0, false).unwrap()), "0 0 0");
}

#[test]
fn the_table_of_permutations() {
    let (f, mut sums) = (example(), [0; 3]);
    for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
        let first = |k: usize| i32::from(f.evaluate(|v| order[..k].contains(&v)));
        (0..3).for_each(|k| sums[order[k]] += first(k + 1) - first(k));
    }
    assert_eq!(sums, [5, 2, -1]);
}

#[test]
fn the_substitution_example() {
    let substituted = example().or_substitute(|v| [1, 2, 1][v]).unwrap();
    assert_eq!(shown(&(0..4).map(|v| substituted.name(v)).collect::<Vec<_>>()), "x1 x2_1 x2_2 x3");
    assert_eq!(
        Table::of(&substituted),
        Table::of(&Function::parse("x1 & (z1 | z2 | !x3)").unwrap())
    );
    let without_x2 = |v: usize| usize::from(v != 1);
    assert_eq!(
        Table::of(&example().or_substitute(without_x2).unwrap()).0,
        [false, true, false, false]
    );
    assert_eq!(
        Table::of(&example().and_substitute(without_x2).unwrap()).0,
        [false, true, false, true]
    );
}

/// The proof of Lemma 3.4 as printed gives 23/6 here.
#[test]
fn the_corrected_step() {
    let stretched = example().or_substitute(|v| [1, 2, 2][v]).unwrap();
    assert_eq!(fractions(&stretched, &Options::default())[0].to_string(), "13/15");
}

/// (¬X1 ∧ X2) ∨ (X1 ∧ X3), with a NOT gate.
#[test]
fn the_circuit_example() {
    let circuit =
        Function::parse("nnf 7 7 3\nL 1\nL 2\nL 3\nN 0\nA 2 3 1\nA 2 0 2\nO 0 2 4 5").unwrap();
    assert!(circuit.is_circuit());
    assert_eq!(counts(&circuit), "0 1 2 1");
    assert_eq!(shown(&fractions(&circuit, &Options::default())), "0 1/2 1/2");
}

#[test]
fn substitution_matches_its_definition() {
    for seed in 0..60 {
        let random = &mut seeded(seed);
        let tree = Tree::any(random, 4);
        let copies: Vec<usize> = (0..4).map(|_| random.random_range(0..3)).collect();
        let has_copy = |set: usize, v: usize| {
            set >> copies[..v].iter().sum::<usize>() & ((1 << copies[v]) - 1)
        };
        let expected = |holds: &dyn Fn(usize, usize) -> bool| {
            let original = |set| (0..4).map(|v| usize::from(holds(set, v)) << v).sum::<usize>();
            Table(
                (0..1 << copies.iter().sum::<usize>())
                    .map(|set| tree.table(4).0[original(set)])
                    .collect(),
            )
        };
        for f in [tree.function(4), tree.function(4).compile(&Options::default()).unwrap()] {
            let (or, and) =
                (f.or_substitute(|v| copies[v]).unwrap(), f.and_substitute(|v| copies[v]).unwrap());
            assert_eq!(Table::of(&or), expected(&|set, v| has_copy(set, v) != 0));
            assert_eq!(Table::of(&and), expected(&|set, v| has_copy(set, v) + 1 == 1 << copies[v]));
            assert_eq!(or.count_by_size(&Options::default()).unwrap(), Table::of(&or).counts());
        }
    }
}

/// With truth tables as the oracles, nothing else of the crate takes part.
#[test]
fn the_reductions_work_from_their_oracles_alone() {
    for seed in 0..30 {
        let n = 1 + seed as usize % 3;
        let tree = Tree::any(&mut seeded(seed), n);
        let (f, table) = (tree.function(n), tree.table(n));
        let count = |g: &Function| Ok(Table::of(g).counts().iter().sum());
        let shapley = |g: &Function, v: usize| Ok(Table::of(g).value(v, Measure::Shapley));
        assert_eq!(reductions::counts_by_size_from_or_counts(&f, count).unwrap(), table.counts());
        assert_eq!(reductions::counts_by_size_from_and_counts(&f, count).unwrap(), table.counts());
        assert_eq!(reductions::counts_by_size_from_shapley(&f, shapley).unwrap(), table.counts());
        let values = reductions::shapley_from_counts_by_size(&f, |g| Ok(Table::of(g).counts()));
        assert_eq!(values.unwrap(), table.values(Measure::Shapley));
    }
}

#[test]
fn the_reductions_work_on_larger_functions() {
    let options = Options::default();
    for seed in 0..20 {
        let n = 4 + seed as usize % 5;
        let tree = Tree::any(&mut seeded(seed), n);
        let (f, table) = (tree.function(n).compile(&options).unwrap(), tree.table(n));
        let count = |g: &Function| g.count(&options);
        let shapley = |g: &Function, v: usize| Ok(fractions(g, &options).swap_remove(v));
        assert_eq!(reductions::counts_by_size_from_or_counts(&f, count).unwrap(), table.counts());
        assert_eq!(reductions::counts_by_size_from_and_counts(&f, count).unwrap(), table.counts());
        assert_eq!(reductions::counts_by_size_from_shapley(&f, shapley).unwrap(), table.counts());
        let values = reductions::shapley_from_counts_by_size(&f, |g| g.count_by_size(&options));
        assert_eq!(values.unwrap(), table.values(Measure::Shapley));
    }
}

#[test]
fn an_oracle_that_lies_is_caught() {
    let off_by_size = |g: &Function| Ok(BigInt::from(g.variable_count()));
    assert!(reductions::counts_by_size_from_or_counts(&example(), off_by_size).is_err());
    let sevenths = |_: &Function, _| Ok(BigRational::new(1.into(), 7.into()));
    assert!(reductions::counts_by_size_from_shapley(&example(), sevenths).is_err());
    assert!(reductions::shapley_from_counts_by_size(&example(), |_| Ok(Vec::new())).is_err());
}
