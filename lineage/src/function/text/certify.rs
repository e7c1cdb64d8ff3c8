//! Proving that a formula is a deterministic and decomposable circuit as it stands.
//!
//! ```text
//! (a & b) | (!a & c)     proved: a tells the two inputs of the OR apart, and no AND repeats a variable
//! (a & b) | (a & c)      not proved: both inputs can hold, so it must be compiled
//! ```

use rustc_hash::FxHashMap;

use crate::circuit::Graph;
use crate::kernel::Modulus;
use crate::{Formula, Node};

/// The inputs of an OR are compared in pairs, up to this many inputs.
const MAX_ALTERNATIVES: usize = 2048;
/// Variables are tracked this many words at a time.
const WORDS: usize = 8;

/// For each gate under `root`, a variable that two of its inputs share, if there is one.
pub(super) fn shared_variables(formula: &Formula, root: Node) -> Vec<Option<u32>> {
    let (gates, variables) = (formula.reachable(root), formula.variables(root));
    let mut ranks = vec![0; variables.last().map_or(0, |&last| last as usize + 1)];
    variables.iter().zip(0..).for_each(|(&variable, rank)| ranks[variable as usize] = rank);
    let mut shared = vec![None; formula.gates.len()];
    let mut beneath = vec![[0u64; WORDS]; formula.gates.len()];
    for (chunk, members) in variables.chunks(64 * WORDS).enumerate() {
        for &gate in &gates {
            let (mut once, mut twice) = ([0u64; WORDS], [0u64; WORDS]);
            let mut meet = |word: usize, bits: u64| {
                twice[word] |= once[word] & bits;
                once[word] |= bits;
            };
            for input in &formula.gates[gate] {
                if !input.is_variable() {
                    (0..WORDS).for_each(|word| meet(word, beneath[input.index()][word]));
                } else if ranks[input.index()] / (64 * WORDS) == chunk {
                    meet(ranks[input.index()] / 64 % WORDS, 1 << (ranks[input.index()] % 64));
                }
            }
            beneath[gate] = once;
            if let Some(word) = twice.iter().position(|&bits| bits != 0) {
                shared[gate]
                    .get_or_insert(members[64 * word + twice[word].trailing_zeros() as usize]);
            }
        }
    }
    shared
}

/// The circuit, if each gate has independent inputs or is an OR in which, for any two inputs, one
/// requires something that the other forbids.
pub(super) fn certify(
    formula: &Formula,
    root: Node,
    shared: &[Option<u32>],
) -> Option<(Graph, Node)> {
    let modulus = Modulus::covering(0)[0];
    let prints = vec![modulus.unit; formula.gates.len()];
    let mut prover = Prover { formula, shared, modulus, prints };
    let (mut graph, mut copies) = (Graph::default(), vec![Node::TRUE; formula.gates.len()]);
    let read =
        |copies: &[Node], n: Node| if n.is_variable() { n } else { n.sign(copies[n.index()]) };
    for gate in formula.reachable(root) {
        let copy = |node: &Node| read(&copies, *node);
        let inputs = &formula.gates[gate];
        copies[gate] = if shared[gate].is_none() {
            graph.and(inputs.iter().map(copy))
        } else if let [a, b] = *inputs
            && let Some((test, high, low)) = prover.as_decision(!a, !b)
        {
            let (high, low) = (graph.and(high.iter().map(copy)), graph.and(low.iter().map(copy)));
            !graph.decision(copy(&test), high, low)
        } else if prover.are_exclusive(inputs.iter().map(|&input| !input)) {
            !graph.exclusive(inputs.iter().map(|input| !copy(input)).collect())
        } else {
            return None;
        };
        prover.record(gate);
    }
    Some((graph, read(&copies, root)))
}

/// A file in negation normal form writes a gate and its negation as unrelated nodes. To pair them
/// up, each proved gate gets a *print*: its probability polynomial at a fixed pseudo-random point,
/// modulo a 62-bit prime. Different functions of n variables agree there with odds of n in 2⁶¹.
struct Prover<'a> {
    formula: &'a Formula,
    shared: &'a [Option<u32>],
    modulus: Modulus,
    prints: Vec<u64>,
}

impl Prover<'_> {
    fn print(&self, node: Node) -> u64 {
        let print = match node.is_variable() {
            true => self.modulus.of(node.positive().hashed()),
            false => self.prints[node.index()],
        };
        if node.is_negated() { self.modulus.minus(self.modulus.unit, print) } else { print }
    }

    fn record(&mut self, gate: usize) {
        let (modulus, inputs) = (self.modulus, self.formula.gates[gate].iter());
        self.prints[gate] = inputs.fold(modulus.unit, |print, &input| match self.shared[gate] {
            None => modulus.times(print, self.print(input)),
            Some(_) => modulus.minus(print, self.print(!input)),
        });
    }

    /// Writes `a | b` as `test & high… | !test & low…`.
    fn as_decision(&self, a: Node, b: Node) -> Option<(Node, Vec<Node>, Vec<Node>)> {
        let factorings = |node: Node| {
            let is_and =
                node.is_gate() && !node.is_negated() && self.shared[node.index()].is_none();
            is_and
                .then(|| self.formula.gates[node.index()].to_vec())
                .into_iter()
                .chain([vec![node]])
        };
        let mut pairs =
            factorings(a).flat_map(|high| factorings(b).map(move |low| (high.clone(), low)));
        pairs.find_map(|(mut high, mut low)| {
            let forbidden: FxHashMap<_, _> = low.iter().map(|&n| self.print(!n)).zip(0..).collect();
            let at = high.iter().position(|&node| forbidden.contains_key(&self.print(node)))?;
            low.remove(forbidden[&self.print(high[at])]);
            Some((high.remove(at), high, low))
        })
    }

    fn are_exclusive(&self, alternatives: impl ExactSizeIterator<Item = Node>) -> bool {
        if alternatives.len() > MAX_ALTERNATIVES {
            return false;
        }
        let required: Vec<_> = alternatives.map(|node| self.requirements(node)).collect();
        let clash = |a: &FxHashMap<u64, Node>, b: &FxHashMap<u64, Node>| {
            a.values().any(|&node| b.contains_key(&self.print(!node)))
        };
        required.iter().enumerate().all(|(at, a)| required[..at].iter().all(|b| clash(a, b)))
    }

    /// The nodes that hold whenever `node` does, as far as its ANDs show, by their prints.
    fn requirements(&self, node: Node) -> FxHashMap<u64, Node> {
        let (mut found, mut stack) = (FxHashMap::default(), vec![node]);
        while let Some(node) = stack.pop() {
            if found.insert(self.print(node), node).is_none()
                && node.is_gate()
                && !node.is_negated()
            {
                stack.extend(&self.formula.gates[node.index()]);
            }
        }
        found
    }
}
