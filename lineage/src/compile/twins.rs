//! Variables that a DNF cannot tell apart become one, which stands for a gate of the circuit.
//!
//! ```text
//! (a & b & x) | (a & b & y) | (c & x) | (c & y)
//! (p & x) | (p & y) | (c & x) | (c & y)        p = a & b: they occur together
//! r & q                                        q = x | y and r = p | c: they are alternatives
//! ```

use rustc_hash::{FxBuildHasher, FxHashMap};
use smallvec::SmallVec;

use crate::circuit::Graph;
use crate::formula::{Dnf, Lists, Node, mix};

#[derive(Clone, Copy, PartialEq)]
enum Twins {
    /// They occur in the same clauses, so only their AND matters.
    Together,
    /// Each can stand in for the other in every clause, so only their OR matters.
    Alternative,
}

impl Dnf {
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

    /// Merges all twins of one kind, and says whether there were any.
    fn merge(&mut self, twins: Twins, graph: &mut Graph) -> bool {
        // Each variable gets a *signature* that its twins share: a hash of the clauses that it is in, or for
        // alternatives of what else those clauses have. It can be merged only if all its literals have one sign.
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

        // Group the variables by signature.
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

        // The first of each group absorbs its twins, and from now on stands for a gate over all of them.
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

        // An absorbed variable leaves its clauses. An absorbed alternative takes them along, since they are now repeats.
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
        let rest = |at: u32, literal: Node| {
            self.clauses[at as usize].iter().filter(move |&&l| l != literal)
        };
        let by_rest = |clauses: &[u32], literal: Node| {
            let mut clauses = SmallVec::<[u32; 8]>::from_slice(clauses);
            clauses.sort_unstable_by(|&x, &y| rest(x, literal).cmp(rest(y, literal)));
            clauses
        };
        by_rest(with_a, a)
            .into_iter()
            .zip(by_rest(with_b, b))
            .all(|(x, y)| rest(x, a).eq(rest(y, b)))
    }
}
