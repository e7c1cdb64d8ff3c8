//! A disjunction of clauses over independent inputs, and the rewrites that shrink it.

use rustc_hash::{FxBuildHasher, FxHashMap};
use smallvec::SmallVec;

use crate::Node;
use crate::circuit::Graph;
use crate::lists::Lists;
use crate::node::mix;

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

    /// Merges twins until none is left. A read-once function ends as a single literal.
    pub fn merged(mut self, graph: &mut Graph) -> Self {
        let mut idle = 0;
        for twins in [Twins::Together, Twins::Alternative].into_iter().cycle() {
            // Merging one kind leaves no twins of that kind.
            idle = if self.merge(twins, graph) { 1 } else { idle + 1 };
            if idle == 2 || self.inputs.len() < 2 {
                break;
            }
        }
        self
    }

    fn merge(&mut self, twins: Twins, graph: &mut Graph) -> bool {
        // A variable can be merged if all its literals have one sign.
        let mut literals: Vec<Option<Node>> = vec![None; self.inputs.len()];
        let mut mixed = vec![false; self.inputs.len()];
        let mut signatures = vec![0u64; self.inputs.len()];
        for (at, clause) in self.clauses.iter().enumerate() {
            let whole = match twins {
                Twins::Together => mix(at as u64),
                Twins::Alternative => {
                    clause.iter().fold(0u64, |sum, l| sum.wrapping_add(l.hashed()))
                }
            };
            for &literal in clause {
                let variable = literal.index();
                mixed[variable] |= literals[variable].replace(literal) == Some(!literal);
                signatures[variable] = signatures[variable].wrapping_add(match twins {
                    Twins::Together => whole,
                    Twins::Alternative => mix(whole.wrapping_sub(literal.hashed())),
                });
            }
        }
        let pure = literals.into_iter().flatten().filter(|literal| !mixed[literal.index()]);
        let mut candidates: Vec<(u64, Node)> = pure.map(|l| (signatures[l.index()], l)).collect();
        // Most signatures are unique, and a count of their low bits spares grouping those.
        let mut counts = vec![0u8; (8 * candidates.len()).next_power_of_two()];
        let mask = counts.len() - 1;
        for (signature, _) in &candidates {
            let count = &mut counts[*signature as usize & mask];
            *count = count.saturating_add(1);
        }
        candidates.retain(|(signature, _)| counts[*signature as usize & mask] > 1);
        let mut numbers = FxHashMap::with_capacity_and_hasher(candidates.len(), FxBuildHasher);
        for (signature, _) in &mut candidates {
            let next = numbers.len() as u64;
            *signature = *numbers.entry(*signature).or_insert(next);
        }
        if numbers.len() == candidates.len() {
            return false;
        }
        let members = candidates.iter().map(|entry| entry.0 as usize).zip(0..);
        let groups: Lists<usize> = Lists::grouped(numbers.len(), members);

        let occurrences = self.occurrences();
        let mut absorbed = vec![false; self.inputs.len()];
        for group in groups.iter().filter(|group| group.len() > 1) {
            let first = candidates[group[0]].1;
            let alike = |&other: &Node| self.are_twins(twins, first, other, &occurrences);
            let others: SmallVec<[Node; 8]> =
                group[1..].iter().map(|&at| candidates[at].1).filter(alike).collect();
            let nodes: SmallVec<[Node; 8]> =
                others.iter().chain([&first]).map(|&l| self.node(l)).collect();
            self.inputs[first.index()] = first.sign(match twins {
                Twins::Together => graph.and(nodes),
                Twins::Alternative => graph.or(nodes),
            });
            others.iter().for_each(|other| absorbed[other.index()] = true);
        }
        let remains = |literal: &Node| !absorbed[literal.index()];
        let clauses =
            self.clauses.iter().filter(|c| twins == Twins::Together || c.iter().all(remains));
        *self =
            Self::new(clauses.map(|c| c.iter().copied().filter(remains)).collect(), &self.inputs);
        absorbed.contains(&true)
    }

    /// Confirms what equal signatures suggest.
    fn are_twins(&self, twins: Twins, a: Node, b: Node, occurrences: &Lists<u32>) -> bool {
        let (with_a, with_b) = (&occurrences[a.index()], &occurrences[b.index()]);
        if twins == Twins::Together || with_a.len() != with_b.len() {
            return with_a == with_b;
        }
        let rest =
            |at: u32, own: Node| self.clauses[at as usize].iter().filter(move |&&l| l != own);
        let by_rest = |clauses: &[u32], own: Node| {
            let mut clauses = SmallVec::<[u32; 8]>::from_slice(clauses);
            clauses.sort_unstable_by(|&x, &y| rest(x, own).cmp(rest(y, own)));
            clauses
        };
        by_rest(with_a, a)
            .into_iter()
            .zip(by_rest(with_b, b))
            .all(|(x, y)| rest(x, a).eq(rest(y, b)))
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

#[derive(Clone, Copy, PartialEq)]
enum Twins {
    /// They occur in the same clauses, so only their AND matters.
    Together,
    /// Each can stand in for the other in every clause, so only their OR matters.
    Alternative,
}

/// Union-find.
pub(super) struct DisjointSets {
    parents: Vec<usize>,
}

impl DisjointSets {
    pub fn new(count: usize) -> Self {
        Self { parents: (0..count).collect() }
    }

    pub fn join(&mut self, a: usize, b: usize) {
        let (a, b) = (self.find(a), self.find(b));
        self.parents[a.max(b)] = a.min(b);
    }

    fn find(&mut self, mut member: usize) -> usize {
        while self.parents[member] != member {
            self.parents[member] = self.parents[self.parents[member]];
            member = self.parents[member];
        }
        member
    }

    /// Each member's set, numbered from 0 by first member, and the number of sets.
    pub fn labels(mut self) -> (Vec<usize>, usize) {
        let mut count = 0;
        // A parent precedes its members, so it already holds its label.
        for member in 0..self.parents.len() {
            let parent = self.parents[member];
            self.parents[member] = if parent == member { count } else { self.parents[parent] };
            count += usize::from(parent == member);
        }
        (self.parents, count)
    }
}
