//! Decision circuits for a DNF: branch along a fixed order, split into parts, and never do a part
//! twice.
//!
//! Along the reverse of an elimination order the circuit is exponential only in that order's
//! width. Along the reverse of a β-elimination order it is polynomial, whatever the width (Capelli,
//! "Understanding the complexity of #SAT using knowledge compilation"). That bound counts the parts
//! that plain branching can meet, so nothing else may simplify them here.
//!
//! ```text
//! f  =  (x & f with x) | (!x & f without x)
//!
//! (a & b) | (b & c) | (c & d),  on b   →   with b:  a | c        without b:  c & d
//! ```

use rustc_hash::FxHashMap;

use super::{Budget, Outcome};
use crate::Node;
use crate::circuit::Graph;
use crate::formula::{DisjointSets, Dnf, Lists, deeper};

/// A cached literal weighs about as much as this many table cells.
const LITERAL_COST: u64 = 4;

/// Compiles `dnf`, deciding the variables of `order` from last to first.
pub(super) fn branch(dnf: &Dnf, order: &[u32], graph: &mut Graph, budget: &mut Budget) -> Outcome {
    // Renumbered so that the variable to decide next is the first of the first clause.
    let mut numbers = vec![Node::TRUE; order.len()];
    let mut inputs = Vec::new();
    for (&variable, number) in order.iter().rev().zip(0..) {
        numbers[variable as usize] = Node::variable(number);
        inputs.push(dnf.inputs[variable as usize]);
    }
    let clauses = dnf.clauses.iter().map(|c| c.iter().map(|l| l.sign(numbers[l.index()])));
    let Dnf { clauses, inputs } = Dnf::new(clauses.collect(), &inputs);
    let holders = vec![usize::MAX; inputs.len()];
    let mut brancher = Brancher { graph, budget, inputs, cache: FxHashMap::default(), holders };
    brancher.any(clauses.iter().collect())
}

struct Brancher<'a, 'b> {
    graph: &'a mut Graph,
    budget: &'a mut Budget<'b>,
    inputs: Vec<Node>,
    cache: FxHashMap<Lists<Node>, Node>,
    /// Scratch: for each variable, a clause that has it.
    holders: Vec<usize>,
}

impl Brancher<'_, '_> {
    fn any(&mut self, mut clauses: Vec<&[Node]>) -> Outcome {
        if clauses.iter().any(|clause| clause.is_empty()) {
            return Ok(Node::TRUE);
        }
        clauses.sort();
        clauses.dedup();
        let mut sets = DisjointSets::new(clauses.len());
        for (at, clause) in clauses.iter().enumerate() {
            for literal in *clause {
                match std::mem::replace(&mut self.holders[literal.index()], at) {
                    usize::MAX => {}
                    other => sets.join(at, other),
                }
            }
        }
        let (labels, count) = sets.labels();
        let mut parts = vec![Lists::default(); count];
        for (clause, label) in clauses.into_iter().zip(labels) {
            clause.iter().for_each(|literal| self.holders[literal.index()] = usize::MAX);
            parts[label].push(clause.iter().copied());
        }
        let nodes: Result<Vec<Node>, _> =
            parts.into_iter().map(|part| self.connected(part)).collect();
        Ok(self.graph.or(nodes?))
    }

    fn connected(&mut self, clauses: Lists<Node>) -> Outcome {
        if clauses.len() == 1 {
            return Ok(self.graph.and(clauses[0].iter().map(|l| l.sign(self.inputs[l.index()]))));
        }
        if let Some(&node) = self.cache.get(&clauses) {
            return Ok(node);
        }
        self.budget.spend(LITERAL_COST * clauses.items().len() as u64)?;
        let variable = clauses[0][0].positive();
        let given = |literal: Node| {
            let possible = clauses.iter().filter(|clause| clause[0] != !literal);
            possible.map(|clause| clause.strip_prefix(&[literal]).unwrap_or(clause)).collect()
        };
        let high = deeper(|| self.any(given(variable)))?;
        let low = deeper(|| self.any(given(!variable)))?;
        let node = self.graph.decision(self.inputs[variable.index()], high, low);
        self.cache.insert(clauses, node);
        Ok(node)
    }
}
