//! Formulas in which equal subformulas are one gate, and what the compiler asks about them.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::formula::{DisjointSets, Lists, deeper, mix};
use crate::{Formula, Node};

/// An AND inside an AND is merged into it up to this many inputs; beyond, copies could outgrow the
/// formula.
const MERGED_INPUTS: usize = 32;

#[derive(Default)]
pub(super) struct Terms {
    pub formula: Formula,
    known: FxHashMap<Vec<Node>, Node>,
}

impl Terms {
    /// Copies `root`. The copy's gates are numbered by their content, not by the order in which
    /// they were built, so the compiler's choices and roundings do not depend on that order.
    pub fn import(&mut self, source: &Formula, root: Node) -> Node {
        let mut gates = Vec::new();
        let mut keys = FxHashMap::<usize, (usize, u64)>::default();
        for gate in source.reachable(root) {
            let (mut height, mut sum) = (0, 0u64);
            for input in &source.gates[gate] {
                let key = if input.is_gate() { keys[&input.index()] } else { (0, input.hashed()) };
                height = height.max(key.0 + 1);
                sum = sum.wrapping_add(mix(key.1 ^ u64::from(input.is_negated())));
            }
            keys.insert(gate, (height, sum));
            gates.push((height, sum, gate));
        }
        gates.sort_unstable();
        let mut copies = FxHashMap::default();
        for (_, _, gate) in gates {
            let inputs = source.gates[gate].iter().map(|&input| replaced(&copies, input)).collect();
            copies.insert(Node::gate(gate), self.and(inputs));
        }
        replaced(&copies, root)
    }

    pub fn inputs(&self, gate: Node) -> &[Node] {
        &self.formula.gates[gate.index()]
    }

    pub fn and(&mut self, inputs: Vec<Node>) -> Node {
        let mut flat = Vec::with_capacity(inputs.len());
        for input in inputs {
            let is_and = !input.is_variable() && !input.is_negated();
            if is_and && self.inputs(input).len() <= MERGED_INPUTS {
                flat.extend(self.inputs(input));
            } else {
                flat.push(input);
            }
        }
        flat.sort_unstable();
        flat.dedup();
        if flat.windows(2).any(|pair| pair[0] == !pair[1]) {
            return Node::FALSE;
        }
        *self.known.entry(flat).or_insert_with_key(|flat| self.formula.and(flat.iter().copied()))
    }

    /// The inputs of a gate, in groups that share no variable, the smallest first.
    pub fn independent_groups(&self, gate: Node) -> Vec<Vec<Node>> {
        let inputs = self.inputs(gate);
        let mut sets = DisjointSets::new(inputs.len());
        let mut owners = FxHashMap::default();
        for (at, &input) in inputs.iter().enumerate() {
            let mut stack = vec![input];
            while let Some(node) = stack.pop() {
                match owners.insert(node.positive(), at) {
                    Some(other) => sets.join(at, other),
                    None if node.is_gate() => stack.extend(self.inputs(node)),
                    None => {}
                }
            }
        }
        let (labels, count) = sets.labels();
        let mut groups = vec![Vec::new(); count];
        labels.into_iter().zip(inputs).for_each(|(label, &input)| groups[label].push(input));
        groups.sort_by_key(Vec::len);
        groups
    }

    /// Cuts `gate` at its *modules*: gates whose variables occur nowhere but beneath them, so that
    /// they act as variables. A gate is one if a depth-first walk meets all that is beneath it only
    /// between entering and leaving it (Dutuit and Rauzy).
    pub fn skeleton(&self, gate: Node) -> Skeleton {
        let mut met = FxHashMap::<Node, (usize, usize)>::from_iter([(gate, (0, 0))]);
        let (mut stack, mut finished, mut clock) = (vec![(gate, 0)], Vec::new(), 0);
        while let Some((node, next)) = stack.pop() {
            clock += 1;
            let Some(input) = self.inputs(node).get(next).map(|input| input.positive()) else {
                finished.push((node, clock));
                continue;
            };
            stack.push((node, next + 1));
            let times = met.entry(input).or_insert((clock, clock));
            times.1 = clock;
            if times.0 == clock && input.is_gate() {
                stack.push((input, 0));
            }
        }
        let mut modules = FxHashSet::default();
        for (node, left) in finished {
            let spans = self.inputs(node).iter().map(|input| met[&input.positive()]);
            let (first, last) = spans.fold((usize::MAX, 0), |a, b| (a.0.min(b.0), a.1.max(b.1)));
            let visit = met[&node];
            if visit.0 < first && last < left {
                modules.insert(node);
            }
            met.insert(node, (visit.0.min(first), visit.1.max(last)));
        }

        let mut skeleton = Skeleton { gates: vec![gate], leaves: Vec::new(), size: 0 };
        let mut uses = FxHashMap::<Node, usize>::default();
        let mut next = 0;
        while let Some(&node) = skeleton.gates.get(next) {
            next += 1;
            for input in self.inputs(node).iter().map(|input| input.positive()) {
                skeleton.size += 1;
                if *uses.entry(input).and_modify(|count| *count += 1).or_insert(1) == 1 {
                    let is_leaf = input.is_variable() || modules.contains(&input);
                    if is_leaf { &mut skeleton.leaves } else { &mut skeleton.gates }.push(input);
                }
            }
        }
        skeleton.gates.sort_unstable();
        skeleton.leaves.sort_by_key(|leaf| (std::cmp::Reverse(uses[leaf]), *leaf));
        skeleton
    }

    /// The top of `skeleton` with `leaf` fixed.
    pub fn given(&mut self, skeleton: &Skeleton, leaf: Node, value: bool) -> Node {
        let mut changed = FxHashMap::from_iter([(leaf, Node::constant(value))]);
        let mut top = Node::TRUE;
        for &gate in &skeleton.gates {
            top = gate;
            if self.inputs(gate).iter().any(|input| changed.contains_key(&input.positive())) {
                top = self.and(self.inputs(gate).iter().map(|&n| replaced(&changed, n)).collect());
                changed.insert(gate, top);
            }
        }
        top
    }
}

/// The upper part of a formula, down to variables and modules.
pub(super) struct Skeleton {
    /// Inputs first, so the top is last.
    pub gates: Vec<Node>,
    /// The most used first.
    pub leaves: Vec<Node>,
    /// The number of wires.
    pub size: usize,
}

fn replaced(replacements: &FxHashMap<Node, Node>, node: Node) -> Node {
    replacements.get(&node.positive()).map_or(node, |&other| node.sign(other))
}

/// Multiplies `root` out into clauses over the nodes that `leaf` maps, unless that takes more than
/// `room` literals.
pub(crate) fn multiply_out(
    formula: &Formula,
    root: Node,
    leaf: &impl Fn(Node) -> Option<Node>,
    room: &mut usize,
) -> Option<Lists<Node>> {
    let mut clauses = Lists::default();
    add_clauses(formula, root, leaf, room, &mut clauses)?;
    Some(clauses)
}

fn add_clauses(
    formula: &Formula,
    node: Node,
    leaf: &impl Fn(Node) -> Option<Node>,
    room: &mut usize,
    clauses: &mut Lists<Node>,
) -> Option<()> {
    let literal = |node: Node| Some(node.sign(leaf(node.positive())?));
    *room = room.checked_sub(1)?;
    if let Some(literal) = literal(node) {
        clauses.push([literal]);
        return Some(());
    }
    let inputs = &formula.gates[node.index()];
    if node.is_negated() {
        return inputs
            .iter()
            .try_for_each(|&n| deeper(|| add_clauses(formula, !n, leaf, room, clauses)));
    }
    *room = room.checked_sub(inputs.len())?;
    let plain = inputs.iter().filter_map(|&input| literal(input));
    let mut nested = inputs.iter().filter(|&&input| literal(input).is_none()).peekable();
    if nested.peek().is_none() {
        clauses.push(plain);
        return Some(());
    }
    let mut product: Lists<Node> = [plain].into_iter().collect();
    for &input in nested {
        let factor = deeper(|| multiply_out(formula, input, leaf, room))?;
        let literals = product.items().len() * factor.len() + factor.items().len() * product.len();
        *room = room.checked_sub(literals)?;
        let pairs =
            product.iter().flat_map(|a| factor.iter().map(move |b| a.iter().chain(b).copied()));
        product = pairs.collect();
    }
    for clause in product.iter() {
        clauses.push(clause.iter().copied());
    }
    Some(())
}
