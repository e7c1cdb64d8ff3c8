//! Writing circuits: negation pushed to the variables, as c2d's format and as Graphviz.

use std::fmt::Write;

use rustc_hash::FxHashMap;

use crate::Node;
use crate::circuit::{GateKind, Graph};
use crate::formula::deeper;

enum Gate {
    Literal(Node),
    And(Vec<usize>),
    /// With the variable on which the inputs disagree, if it is a single one.
    Or(Option<usize>, Vec<usize>),
}

/// A deterministic, decomposable circuit in negation normal form. Its root is its last gate.
pub(crate) struct Nnf {
    gates: Vec<Gate>,
}

impl Nnf {
    /// Fails on a block, and on the negation of an OR whose inputs are merely exclusive.
    pub fn of(graph: &Graph, root: Node) -> Option<Self> {
        let mut writer = Writer { graph, gates: Vec::new(), written: FxHashMap::default() };
        writer.node(root)?;
        Some(Self { gates: writer.gates })
    }

    pub fn to_c2d(&self, variables: usize) -> String {
        let edges: usize = self.gates.iter().map(|gate| gate.inputs().len()).sum();
        let mut text = format!("nnf {} {edges} {variables}\n", self.gates.len());
        for gate in &self.gates {
            text += &match gate {
                Gate::Literal(l) => {
                    format!("L {}{}", if l.is_negated() { "-" } else { "" }, l.index() + 1)
                }
                Gate::And(inputs) => format!("A {}", inputs.len()),
                Gate::Or(test, inputs) => {
                    format!("O {} {}", test.map_or(0, |v| v + 1), inputs.len())
                }
            };
            gate.inputs().iter().for_each(|input| _ = write!(text, " {input}"));
            text.push('\n');
        }
        text
    }

    pub fn to_dot(&self, name: impl Fn(usize) -> String) -> String {
        let mut text = String::from("digraph circuit {\n  node [shape=circle];\n");
        for (at, gate) in self.gates.iter().enumerate() {
            let (label, shape) = match gate {
                Gate::Literal(literal) => {
                    let name = name(literal.index()).replace('\\', "\\\\").replace('"', "\\\"");
                    (
                        format!("{}{name}", if literal.is_negated() { "¬" } else { "" }),
                        ", shape=box",
                    )
                }
                Gate::And(inputs) => (if inputs.is_empty() { "1" } else { "∧" }.into(), ""),
                Gate::Or(_, inputs) => (if inputs.is_empty() { "0" } else { "∨" }.into(), ""),
            };
            _ = writeln!(text, "  n{at} [label=\"{label}\"{shape}];");
            gate.inputs().iter().for_each(|input| _ = writeln!(text, "  n{at} -> n{input};"));
        }
        text + "}\n"
    }
}

impl Gate {
    fn inputs(&self) -> &[usize] {
        match self {
            Self::Literal(_) => &[],
            Self::And(inputs) | Self::Or(_, inputs) => inputs,
        }
    }
}

struct Writer<'a> {
    graph: &'a Graph,
    gates: Vec<Gate>,
    written: FxHashMap<Node, usize>,
}

impl Writer<'_> {
    fn node(&mut self, node: Node) -> Option<usize> {
        if let Some(&at) = self.written.get(&node) {
            return Some(at);
        }
        let at = if node.is_variable() {
            self.push(Gate::Literal(node))
        } else {
            deeper(|| self.gate(node))?
        };
        self.written.insert(node, at);
        Some(at)
    }

    fn gate(&mut self, node: Node) -> Option<usize> {
        let (kind, inputs) = (self.graph.kind(node.index()), self.graph.inputs(node.index()));
        let mut all = || inputs.iter().map(|&input| self.node(input)).collect::<Option<Vec<_>>>();
        let gate = match (kind, node.is_negated()) {
            (GateKind::And, false) => Gate::And(all()?),
            (GateKind::Exclusive, false) => Gate::Or(None, all()?),
            (GateKind::And, true) if inputs.is_empty() => Gate::Or(None, Vec::new()),
            // An OR of independent inputs becomes the chain Z₁ ∨ (¬Z₁ ∧ (Z₂ ∨ (¬Z₂ ∧ …))).
            (GateKind::And, true) => {
                let (&last, others) = inputs.split_last()?;
                let mut rest = self.node(!last)?;
                for &input in others.iter().rev() {
                    let sides = vec![self.node(!input)?, self.guarded(input, rest)?];
                    rest = self.push(Gate::Or(tested(input), sides));
                }
                return Some(rest);
            }
            (GateKind::Decision, _) => {
                let (high, low) =
                    (self.node(node.sign(inputs[1]))?, self.node(node.sign(inputs[2]))?);
                let sides = vec![self.guarded(inputs[0], high)?, self.guarded(!inputs[0], low)?];
                Gate::Or(tested(inputs[0]), sides)
            }
            (GateKind::Exclusive, true) | (GateKind::Block(_), _) => return None,
        };
        Some(self.push(gate))
    }

    fn guarded(&mut self, test: Node, gate: usize) -> Option<usize> {
        let test = self.node(test)?;
        Some(self.push(Gate::And(vec![test, gate])))
    }

    fn push(&mut self, gate: Gate) -> usize {
        self.gates.push(gate);
        self.gates.len() - 1
    }
}

fn tested(node: Node) -> Option<usize> {
    node.is_variable().then(|| node.index())
}
