//! Boolean functions: as graphs of AND and OR gates ([`Formula`]), and as clauses ([`Dnf`]).
//!
//! These are the data types that all else works on, so this folder imports no other.

mod disjoint_sets;
mod dnf;
mod lists;
mod node;

pub(crate) use disjoint_sets::DisjointSets;
pub(crate) use dnf::Dnf;
pub(crate) use lists::Lists;
pub use node::Node;
pub(crate) use node::mix;
use rustc_hash::{FxHashMap, FxHashSet};

/// A store of AND and OR gates. A [`Node`] of it is a Boolean function, and many functions can
/// share gates.
///
/// A node belongs to the formula that made it; methods may panic on any other.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Formula {
    /// Every gate is an AND, and comes after its inputs. OR is `!(!a & !b)`.
    pub(crate) gates: Lists<Node>,
}

impl Default for Formula {
    fn default() -> Self {
        Self::with_capacity(0, 0)
    }
}

impl Formula {
    /// A formula with no gates yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// The same, with room for so many gates and for so many inputs of all of them.
    pub fn with_capacity(gates: usize, inputs: usize) -> Self {
        let mut gates = Lists::with_capacity(gates + 1, inputs);
        gates.push([]);
        Self { gates }
    }

    /// The conjunction of `inputs`; true if there are none.
    pub fn and(&mut self, inputs: impl IntoIterator<Item = Node>) -> Node {
        let gate = self.gates.push(inputs.into_iter().filter(|&input| input != Node::TRUE));
        let simpler = match &self.gates[gate] {
            [] => Node::TRUE,
            [only] => *only,
            inputs if inputs.contains(&Node::FALSE) => Node::FALSE,
            _ => return Node::gate(gate),
        };
        self.gates.pop();
        simpler
    }

    /// The disjunction of `inputs`; false if there are none.
    pub fn or(&mut self, inputs: impl IntoIterator<Item = Node>) -> Node {
        !self.and(inputs.into_iter().map(|input| !input))
    }

    /// The value of `root` when each variable has the value that `assignment` gives it.
    pub fn evaluate(&self, root: Node, assignment: impl Fn(u32) -> bool) -> bool {
        let mut values = FxHashMap::from_iter([(0, true)]);
        let read = |values: &FxHashMap<usize, bool>, node: Node| {
            let index = node.index();
            let value = if node.is_variable() { assignment(index as u32) } else { values[&index] };
            value != node.is_negated()
        };
        for gate in self.reachable(root) {
            let value = self.gates[gate].iter().all(|&input| read(&values, input));
            values.insert(gate, value);
        }
        read(&values, root)
    }

    /// The variables that occur under `root`, in ascending order.
    pub fn variables(&self, root: Node) -> Vec<u32> {
        let gates = self.reachable(root);
        let nodes = gates.iter().flat_map(|&gate| &self.gates[gate]).chain([&root]);
        let mut variables: Vec<u32> =
            nodes.filter(|node| node.is_variable()).map(|node| node.index() as u32).collect();
        variables.sort_unstable();
        variables.dedup();
        variables
    }

    /// `root` as a tree with its negations at the leaves, unless it is constant or has more than
    /// `max_leaves` of them. `leaf` is given a variable and whether it is negated, and `gate` whether
    /// it is an AND and its inputs.
    pub fn fold_tree<T>(
        &self,
        root: Node,
        mut max_leaves: usize,
        leaf: impl Fn(u32, bool) -> T,
        gate: impl Fn(bool, Vec<T>) -> T,
    ) -> Option<T> {
        (!root.is_constant()).then(|| self.fold_within(root, &mut max_leaves, &leaf, &gate))?
    }

    fn fold_within<T>(
        &self,
        node: Node,
        room: &mut usize,
        leaf: &impl Fn(u32, bool) -> T,
        gate: &impl Fn(bool, Vec<T>) -> T,
    ) -> Option<T> {
        if node.is_variable() {
            *room = room.checked_sub(1)?;
            return Some(leaf(node.index() as u32, node.is_negated()));
        }
        let (mut pending, mut inputs) = (vec![node], Vec::new());
        while let Some(next) = pending.pop() {
            // An AND under an AND is part of it, and likewise an OR.
            if next.is_variable() || next.is_negated() != node.is_negated() {
                inputs.push(deeper(|| self.fold_within(next, room, leaf, gate))?);
            } else if pending.len() + self.gates[next.index()].len() > *room {
                return None;
            } else {
                pending.extend(self.gates[next.index()].iter().map(|&input| next.sign(input)));
            }
        }
        Some(gate(!node.is_negated(), inputs))
    }

    /// The gates under `root`, inputs first, without the constant.
    pub(crate) fn reachable(&self, root: Node) -> Vec<usize> {
        self.reachable_from(&[root])
    }

    fn reachable_from(&self, roots: &[Node]) -> Vec<usize> {
        let mut seen = FxHashSet::default();
        let gates = roots.iter().filter(|root| root.is_gate()).map(|root| root.index());
        let mut found: Vec<usize> = gates.filter(|&gate| seen.insert(gate)).collect();
        let mut next = 0;
        while let Some(&gate) = found.get(next) {
            next += 1;
            let below = self.gates[gate].iter().filter(|input| input.is_gate());
            found.extend(below.map(|input| input.index()).filter(|&index| seen.insert(index)));
        }
        found.sort_unstable();
        found
    }

    /// Copies `root` into `target`, with each variable replaced by a node of `target`.
    pub(crate) fn copy_into(
        &self,
        root: Node,
        target: &mut Formula,
        replace: impl Fn(usize) -> Node,
    ) -> Node {
        self.copy_all(&[root], target, replace)[0]
    }

    /// The same for several functions, which go on sharing their gates.
    pub(crate) fn copy_all(
        &self,
        roots: &[Node],
        target: &mut Formula,
        replace: impl Fn(usize) -> Node,
    ) -> Vec<Node> {
        let mut copies = FxHashMap::from_iter([(0, Node::TRUE)]);
        let read = |copies: &FxHashMap<usize, Node>, node: Node| {
            let index = node.index();
            node.sign(if node.is_variable() { replace(index) } else { copies[&index] })
        };
        for gate in self.reachable_from(roots) {
            let copy = target.and(self.gates[gate].iter().map(|&input| read(&copies, input)));
            copies.insert(gate, copy);
        }
        roots.iter().map(|&root| read(&copies, root)).collect()
    }
}

/// Runs one level of a recursion over the input, on the heap once the stack runs low.
#[inline]
pub(crate) fn deeper<T>(level: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(256 << 10, 4 << 20, level)
}
