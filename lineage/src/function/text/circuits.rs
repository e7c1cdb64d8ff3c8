//! Reading d-DNNF circuits, as c2d and d4 write them.

use rustc_hash::FxHashMap;

use super::certify::{certify, shared_variables};
use super::{Line, lines, quoted};
use crate::function::MAX_VARIABLES;
use crate::{Error, Formula, Function, Node, Result};

/// The gates read so far.
#[derive(Default)]
struct GateReader {
    formula: Formula,
    /// The gates that the file calls ANDs, with their lines.
    conjunctions: Vec<(usize, usize)>,
}

impl GateReader {
    fn and(&mut self, inputs: Vec<Node>, line: usize) -> Node {
        let gate = self.formula.gates.len();
        let node = self.formula.and(inputs);
        if self.formula.gates.len() > gate {
            self.conjunctions.push((gate, line));
        }
        node
    }

    /// Where determinism cannot be proved, the circuit is kept as a formula and compiled like any
    /// other. So a file's claim never decides a value.
    fn finish(self, root: Node, variables: usize) -> Result<Function> {
        let shared = shared_variables(&self.formula, root);
        for (gate, line) in self.conjunctions {
            if let Some(variable) = shared[gate] {
                let number = variable + 1;
                let cause =
                    format!("this AND is not decomposable: its inputs share variable {number}");
                return Err(Error::syntax(line, cause));
            }
        }
        let circuit = certify(&self.formula, root, &shared);
        let function = Function::unnamed(self.formula, root, variables);
        Ok(match circuit {
            Some((graph, root)) => Function { graph, root, is_circuit: true, ..function },
            None => function,
        })
    }
}

/// `nnf NODES EDGES VARIABLES`, then a node on each line: `L literal`, `A count inputs…`,
/// `O variable count inputs…`, or our own `N input` for a NOT gate. The last is the root.
pub(super) fn parse_c2d(text: &str) -> Result<Function> {
    let mut lines = lines(text);
    let mut header = lines.next().ok_or(Error::syntax(1, "there is no header"))?;
    header.words.next();
    let declared: u64 = header.number("the number of nodes")?;
    // Compilers disagree on how edges are counted, and nothing depends on it.
    header.number::<u64>("the number of edges")?;
    let variables = header.variable_count()?;
    header.end()?;

    let (mut reader, mut nodes) = (GateReader::default(), Vec::new());
    for mut line in lines.take_while(|line| line.peek() != Some("%")) {
        let input = |line: &mut Line<'_>| {
            let index: usize = line.number("a node's number")?;
            let node: Option<&Node> = nodes.get(index);
            node.copied()
                .ok_or_else(|| line.error(format!("node {index} does not precede this one")))
        };
        let inputs = |line: &mut Line<'_>| -> Result<Vec<Node>> {
            (0..line.number::<u64>("the number of inputs")?).map(|_| input(line)).collect()
        };
        let node = match line.words.next().unwrap_or_default() {
            "L" => line.literal(variables)?.ok_or_else(|| line.error("0 is not a literal"))?,
            "N" => !input(&mut line)?,
            "A" => reader.and(inputs(&mut line)?, line.number),
            "O" => {
                line.literal(variables)?;
                reader.formula.or(inputs(&mut line)?)
            }
            other => {
                return Err(line.error(format!("expected L, A, O or N, found {}", quoted(other))));
            }
        };
        line.end()?;
        nodes.push(node);
    }
    match nodes.last() {
        Some(&root) if nodes.len() as u64 == declared => reader.finish(root, variables),
        _ => Err(header.error(format!(
            "the header declares {declared} nodes, and there are {}; a circuit has at least one",
            nodes.len()
        ))),
    }
}

struct D4Node {
    is_and: bool,
    is_constant: bool,
    line: usize,
    edges: Vec<D4Edge>,
}

struct D4Edge {
    target: u64,
    literals: Vec<Node>,
    line: usize,
}

/// Nodes `o ID 0`, `a ID 0`, `t ID 0` and `f ID 0`, and edges `FROM TO literals… 0`. The first node
/// is the root. There is no header, so the variables run up to the largest one mentioned.
pub(super) fn parse_d4(text: &str) -> Result<Function> {
    let (mut nodes, mut root, mut variables) = (FxHashMap::<u64, D4Node>::default(), None, 0);
    for mut line in lines(text).take_while(|line| line.peek() != Some("%")) {
        let kind =
            line.peek().and_then(|word| ["o", "a", "t", "f"].into_iter().find(|k| *k == word));
        if let Some(kind) = kind {
            line.words.next();
            let id = line.number("a node's number")?;
            if line.peek() == Some("0") {
                line.words.next();
            }
            let (is_and, is_constant) = (matches!(kind, "a" | "t"), matches!(kind, "t" | "f"));
            let node = D4Node { is_and, is_constant, line: line.number, edges: Vec::new() };
            if nodes.insert(id, node).is_some() {
                return Err(line.error(format!("node {id} is declared twice")));
            }
            root.get_or_insert(id);
        } else {
            let (from, target) =
                (line.number("a node or an edge")?, line.number("a node's number")?);
            let mut literals = Vec::new();
            while let Some(literal) = line.literal(MAX_VARIABLES)? {
                variables = variables.max(literal.index() + 1);
                literals.push(literal);
            }
            match nodes.get_mut(&from).filter(|node| !node.is_constant) {
                Some(node) => node.edges.push(D4Edge { target, literals, line: line.number }),
                None => return Err(line.error(format!("no AND or OR node {from} is declared"))),
            }
        }
        line.end()?;
    }
    let root = root.ok_or(Error::syntax(1, "there is no node"))?;

    // A node maps to `None` while the walk is beneath it.
    let (mut reader, mut built) = (GateReader::default(), FxHashMap::from_iter([(root, None)]));
    let (mut stack, mut top) = (vec![(root, Vec::new())], Node::TRUE);
    while let Some((id, inputs)) = stack.last_mut() {
        let node = &nodes[id];
        let Some(edge) = node.edges.get(inputs.len()) else {
            let inputs = std::mem::take(inputs);
            top =
                if node.is_and { reader.and(inputs, node.line) } else { reader.formula.or(inputs) };
            built.insert(*id, Some(top));
            stack.pop();
            continue;
        };
        let fault = |cause: &str| Error::syntax(edge.line, format!("node {} {cause}", edge.target));
        match built.get(&edge.target) {
            Some(&Some(target)) => {
                inputs.push(reader.and([&edge.literals[..], &[target]].concat(), edge.line))
            }
            Some(None) => return Err(fault("is its own input")),
            None if !nodes.contains_key(&edge.target) => return Err(fault("is not declared")),
            None => {
                built.insert(edge.target, None);
                stack.push((edge.target, Vec::new()));
            }
        }
    }
    reader.finish(top, variables)
}
