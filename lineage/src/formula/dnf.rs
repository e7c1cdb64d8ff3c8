//! A disjunction of clauses over independent inputs, and the rewrites that shrink it.
//!
//! ```text
//! (a & b) | (a & b & c) | (a & d)   →   (a & b) | (a & d)     a clause that contains another goes
//!                                   →   a & (b | d)           a literal of every clause comes out
//! ```

use rustc_hash::{FxBuildHasher, FxHashMap};

use super::{DisjointSets, Lists, Node};

/// An OR of ANDs. Clauses are sorted and distinct, and every variable occurs in one.
#[derive(Debug, Clone)]
pub(crate) struct Dnf {
    /// Sorted literals over the variables `0..inputs.len()`.
    pub clauses: Lists<Node>,
    /// The node of the circuit that each variable stands for. No two share a player.
    pub inputs: Vec<Node>,
}

impl Dnf {
    /// From clauses over nodes of a circuit, in any order, with any repeats and contradictions.
    pub fn over_nodes(mut clauses: Lists<Node>) -> Self {
        // Nodes are numbered as they come, and then by rank.
        let mut seen = FxHashMap::with_capacity_and_hasher(clauses.len(), FxBuildHasher);
        let mut nodes: Vec<(Node, u32)> = Vec::new();
        let number = |node: &Node| {
            *seen.entry(node.positive()).or_insert_with(|| {
                nodes.push((node.positive(), nodes.len() as u32));
                nodes.len() as u32 - 1
            })
        };
        let numbers: Vec<u32> = clauses.items().iter().map(number).collect();
        nodes.sort_unstable_by_key(|entry| entry.0);
        let mut ranks = vec![0; nodes.len()];
        nodes.iter().zip(0..).for_each(|(entry, rank)| ranks[entry.1 as usize] = rank);
        let mut numbers = numbers.into_iter();
        for clause in 0..clauses.len() {
            for (literal, number) in clauses.list_mut(clause).iter_mut().zip(&mut numbers) {
                *literal = literal.sign(Node::variable(ranks[number as usize]));
            }
        }
        let inputs: Vec<Node> = nodes.into_iter().map(|entry| entry.0).collect();
        Self::new(clauses, &inputs)
    }

    /// From clauses over the variables of `inputs`, of which the unused ones are dropped.
    pub fn new(mut clauses: Lists<Node>, inputs: &[Node]) -> Self {
        for clause in 0..clauses.len() {
            let literals = clauses.list_mut(clause);
            if !literals.is_sorted() {
                literals.sort_unstable();
            }
        }
        let possible = |clause: &&[Node]| clause.windows(2).all(|pair| pair[0] != !pair[1]);
        let mut sorted: Vec<&[Node]> = clauses.iter().filter(possible).collect();
        // Clauses mostly come in long sorted runs, which the stable sort merges.
        sorted.sort();
        let mut numbers = vec![0; inputs.len()];
        sorted.iter().copied().flatten().for_each(|literal| numbers[literal.index()] = 1);
        let mut used = Vec::new();
        for (number, &input) in numbers.iter_mut().zip(inputs).filter(|(number, _)| **number == 1) {
            *number = used.len() as u32;
            used.push(input);
        }
        let mut clauses = Lists::with_capacity(sorted.len(), clauses.items().len());
        for clause in sorted {
            let distinct = clause.chunk_by(Node::eq).map(|run| run[0]);
            let last = clauses.push(distinct.map(|l| l.sign(Node::variable(numbers[l.index()]))));
            if last > 0 && clauses[last] == clauses[last - 1] {
                clauses.pop();
            }
        }
        Self { clauses, inputs: used }
    }

    pub fn node(&self, literal: Node) -> Node {
        literal.sign(self.inputs[literal.index()])
    }

    /// For each variable, the clauses that have it.
    pub fn occurrences(&self) -> Lists<u32> {
        let clauses = self.clauses.iter().zip(0..);
        let pairs = clauses.flat_map(|(clause, at)| clause.iter().map(move |l| (l.index(), at)));
        Lists::grouped(self.inputs.len(), pairs)
    }

    /// Drops each clause that contains another.
    pub fn without_subsumed(self) -> Self {
        let lengths = || self.clauses.iter().map(<[Node]>::len);
        if lengths().min() == lengths().max() {
            return self;
        }
        let occurrences = self.occurrences();
        let mut subsumed = vec![false; self.clauses.len()];
        for clause in self.clauses.iter() {
            let rarest =
                clause.iter().map(|l| &occurrences[l.index()]).min_by_key(|list| list.len());
            let Some(candidates) = rarest else {
                return Self::new([[]].into_iter().collect(), &[]);
            };
            for &other in candidates {
                let wider = &self.clauses[other as usize];
                subsumed[other as usize] |= wider.len() > clause.len()
                    && clause.iter().all(|literal| wider.binary_search(literal).is_ok());
            }
        }
        let kept = self.clauses.iter().zip(subsumed).filter(|(_, subsumed)| !subsumed);
        Self::new(kept.map(|(clause, _)| clause.iter().copied()).collect(), &self.inputs)
    }

    /// The literals that every clause has, and what is left without them.
    pub fn factored(&self) -> Option<(Vec<Node>, Self)> {
        let everywhere =
            |l: &Node| self.clauses.iter().all(|clause| clause.binary_search(l).is_ok());
        let common: Vec<Node> = self.clauses[0].iter().copied().filter(everywhere).collect();
        if common.is_empty() {
            return None;
        }
        let uncommon = |literal: &Node| common.binary_search(literal).is_err();
        let rest =
            self.clauses.iter().map(|clause| clause.iter().copied().filter(uncommon)).collect();
        Some((common.iter().map(|&l| self.node(l)).collect(), Self::new(rest, &self.inputs)))
    }

    /// The parts that share no variable, the smallest first. No clause may be empty.
    pub fn components(self) -> Vec<Self> {
        let mut sets = DisjointSets::new(self.inputs.len());
        for clause in self.clauses.iter() {
            clause.windows(2).for_each(|pair| sets.join(pair[0].index(), pair[1].index()));
        }
        let (labels, count) = sets.labels();
        if count == 1 {
            return vec![self];
        }
        let mut parts = vec![Self { clauses: Lists::default(), inputs: Vec::new() }; count];
        let mut numbers = Vec::with_capacity(labels.len());
        for (&label, &input) in labels.iter().zip(&self.inputs) {
            numbers.push(Node::variable(parts[label].inputs.len() as u32));
            parts[label].inputs.push(input);
        }
        for clause in self.clauses.iter() {
            let literals = clause.iter().map(|literal| literal.sign(numbers[literal.index()]));
            parts[labels[clause[0].index()]].clauses.push(literals);
        }
        parts.sort_by_key(|part| part.clauses.items().len());
        parts
    }
}
