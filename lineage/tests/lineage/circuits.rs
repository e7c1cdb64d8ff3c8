//! Writing and reading deterministic, decomposable circuits.

use shapql_lineage::{Function, Measure, Options};

use crate::oracle::*;

/// Reads c2d's format into truth tables, asserting that each AND is decomposable and each OR
/// deterministic.
fn checked_table(nnf: &str, n: usize) -> Table {
    let mut nodes: Vec<(Vec<bool>, usize)> = Vec::new();
    for line in nnf.lines().skip(1) {
        let numbers: Vec<i64> = line[2..].split(' ').map(|word| word.parse().unwrap()).collect();
        let inputs = |skip| numbers.iter().skip(skip).map(|&at| &nodes[at as usize]);
        let support = |skip| inputs(skip).fold(0, |all, input| all | input.1);
        let sets = 0..1usize << n;
        nodes.push(match &line[..1] {
            "L" => {
                let bit = 1 << (numbers[0].abs() - 1);
                (sets.map(|set| (set & bit != 0) == (numbers[0] > 0)).collect(), bit)
            }
            "A" => {
                assert_eq!(inputs(1).map(|input| input.1).sum::<usize>(), support(1), "{line}");
                (sets.map(|set| inputs(1).all(|input| input.0[set])).collect(), support(1))
            }
            _ => {
                let holding = |set: usize| inputs(2).filter(|input| input.0[set]).count();
                assert!(sets.clone().all(|set| holding(set) <= 1), "{line}");
                (sets.map(|set| holding(set) == 1).collect(), support(2))
            }
        });
    }
    Table(nodes.pop().unwrap().0)
}

#[test]
fn written_circuits_are_d_dnnf_and_read_back() {
    let options = Options::default();
    for seed in 0..200 {
        let n = 1 + seed as usize % 9;
        let tree = Tree::any(&mut seeded(seed), n);
        let nnf = tree.function(n).to_nnf(&options).unwrap();
        assert_eq!(checked_table(&nnf, n), tree.table(n), "seed {seed}");
        let read = Function::parse(&nnf).unwrap();
        assert_eq!(
            fractions(&read, &options),
            tree.table(n).values(Measure::Shapley),
            "seed {seed}"
        );
        assert!(read.is_circuit(), "seed {seed}");
    }
}

#[test]
fn substitution_keeps_a_circuit_and_adds_a_wire_for_each_copy() {
    let options = Options::default();
    for seed in 0..40 {
        let circuit = Tree::any(&mut seeded(seed), 4).function(4).compile(&options).unwrap();
        let stretched = circuit.or_substitute(|_| 2).unwrap();
        assert!(stretched.is_circuit());
        assert_eq!(checked_table(&stretched.to_nnf(&options).unwrap(), 8), Table::of(&stretched));
        let long = circuit.or_substitute(|_| 500).unwrap();
        assert!(long.size() <= circuit.size() + 4 * 500);
        assert!(long.to_nnf(&options).unwrap().lines().count() <= 12 * long.size() + 2);
    }
}

#[test]
fn d4_circuits_have_literals_on_their_edges() {
    let text = "o 1 0\no 2 0\nt 3 0\nf 4 0\n2 3 2 0\n2 3 -2 -3 0\n1 2 1 0\n1 4 -1 0\n";
    let circuit = Function::parse(text).unwrap();
    assert!(circuit.is_circuit());
    assert_eq!(shown(&fractions(&circuit, &Options::default())), "5/6 1/3 -1/6");
}

#[test]
fn an_or_that_is_not_deterministic_is_compiled_instead() {
    let text = "nnf 6 6 3\nL 1\nL 2\nL 3\nA 2 0 1\nA 2 1 2\nO 0 2 3 4";
    let function = Function::parse(text).unwrap();
    assert!(!function.is_circuit());
    assert_eq!(function.count(&Options::default()).unwrap(), 3.into());
}

#[test]
fn a_negated_or_of_three_exclusive_inputs() {
    let text =
        "nnf 10 12 3\nL 1\nL -1\nL 2\nL -2\nL 3\nA 2 0 4\nA 2 1 2\nA 3 1 3 4\nO 0 3 5 6 7\nN 8";
    let circuit = Function::parse(text).unwrap();
    let table = Table::of(&Function::parse("0 & a & b | !(a & c | !a & b | !a & !b & c)").unwrap());
    assert!(circuit.is_circuit());
    assert_eq!(fractions(&circuit, &Options::default()), table.values(Measure::Shapley));
    assert_eq!(checked_table(&circuit.to_nnf(&Options::default()).unwrap(), 3), table);
}

#[test]
fn names_stay_text_in_graphviz() {
    let dot = Function::parse(r#"a & !"b""]\""#).unwrap().to_dot(&Options::default()).unwrap();
    assert!(dot.contains(r#"[label="¬b\"]\\", shape=box]"#), "{dot}");
    assert_eq!(dot.matches(" -> ").count(), 2);
}
