//! Folding symmetric parts of a circuit onto each other.
//!
//! Read-once subtrees that differ only in their variables have one *shape*. Where an AND gate has
//! several inputs of one shape, the program keeps one and a count. So `(a & (b | c)) | (d & (e | f))`
//! becomes `2 × (x & 2 × y)`, and the six players fall into the classes x and y.

use std::collections::hash_map::Entry;
use std::hint::black_box;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{Folded, Program};
use crate::Node;
use crate::circuit::{GateKind, Graph};
use crate::formula::{Lists, deeper, mix};

/// The inputs of an AND shape with their counts, in ascending order. A shape is referred to as a
/// gate is; a variable that nothing else reads is [`LEAF`].
type CountedInputs = Vec<(Node, u32)>;

const LEAF: Node = Node::TRUE;

struct Shape {
    parts: CountedInputs,
    /// Orders inputs whatever order the rows arrived in, so that rounding is repeatable.
    hash: u64,
    /// Set if the shape stands for one node of the circuit, which cannot be folded.
    pinned: Option<Node>,
}

/// The shapes of a circuit's gates.
pub(crate) struct Shapes {
    shapes: Vec<Shape>,
    of_gate: Vec<Node>,
    /// The shape by which others see a node that is shared or is not an AND.
    pins: FxHashMap<Node, Node>,
    colours: Colours,
}

/// A colour for each of the variables from one on. Those before it have none.
#[derive(Default)]
pub(crate) struct Colours {
    pub from: usize,
    pub of: Vec<u32>,
}

impl Shapes {
    /// For a graph in which every root that will be folded is read-once.
    pub fn of_read_once(graph: &Graph) -> Self {
        Self::new(graph, 1..graph.wires.gates.len(), Vec::new(), Colours::default())
    }

    /// Folds any circuit.
    pub fn fold_circuit(graph: &Graph, root: Node) -> Folded {
        Self::fold_coloured(graph, root, Colours::default())
    }

    /// The same, where variables of different colours are not alike.
    pub fn fold_coloured(graph: &Graph, root: Node, colours: Colours) -> Folded {
        let gates = graph.wires.reachable(root);
        let mut wires: Vec<Node> =
            gates.iter().flat_map(|&gate| graph.inputs(gate)).map(|node| node.positive()).collect();
        wires.sort_unstable();
        let shared = wires.chunk_by(Node::eq).filter(|run| run.len() > 1 || run[0].is_constant());
        let mut pinned: Vec<Node> = shared.map(|run| run[0]).collect();
        let special = gates.iter().filter(|&&gate| graph.kind(gate) != GateKind::And);
        pinned.extend(special.map(|&gate| Node::gate(gate)));
        pinned.sort_unstable_by_key(|node| (node.is_gate(), *node));
        pinned.dedup();
        Self::new(graph, gates.into_iter(), pinned, colours).fold(graph, root)
    }

    fn new(
        graph: &Graph,
        gates: impl Iterator<Item = usize>,
        pinned: Vec<Node>,
        colours: Colours,
    ) -> Self {
        let mut all = Self {
            shapes: vec![Shape { parts: Vec::new(), hash: 0, pinned: None }],
            of_gate: vec![LEAF; graph.wires.gates.len()],
            pins: FxHashMap::default(),
            colours,
        };
        for node in pinned {
            all.pins.insert(node, Node::gate(all.shapes.len()));
            all.shapes.push(Shape { parts: Vec::new(), hash: node.hashed(), pinned: Some(node) });
        }
        // Each colour has a leaf of its own.
        let first = all.shapes.len() as u32;
        for colour in 0..all.colours.of.iter().max().map_or(0, |last| last + 1) {
            all.shapes.push(Shape {
                parts: Vec::new(),
                hash: mix(!u64::from(colour)),
                pinned: None,
            });
        }
        all.colours.of.iter_mut().for_each(|colour| *colour += first);
        let mut known: FxHashMap<CountedInputs, Node> = FxHashMap::default();
        let (mut brief, mut parts) = (FxHashMap::default(), CountedInputs::new());
        for gate in gates.filter(|&gate| graph.kind(gate) == GateKind::And) {
            let inputs = graph.inputs(gate);
            let brief = all.brief(inputs).map(|key| brief.entry(key));
            if let Some(Entry::Occupied(shape)) = &brief {
                all.of_gate[gate] = *shape.get();
                continue;
            }
            all.collect_parts(inputs, &mut parts);
            all.of_gate[gate] = known.get(&parts).copied().unwrap_or_else(|| {
                let shape = Node::gate(all.shapes.len());
                let hashes = parts.iter().map(|&part| all.hash(part));
                let hash = hashes.fold(1, u64::wrapping_add);
                all.shapes.push(Shape { parts: parts.clone(), hash, pinned: None });
                known.insert(parts.clone(), shape);
                shape
            });
            brief.map(|entry| entry.or_insert(all.of_gate[gate]));
        }
        all
    }

    /// Most gates join two rows, or take any of one table's. This tells their shape without a sort.
    #[inline]
    fn brief(&self, inputs: &[Node]) -> Option<(Node, Node, usize)> {
        let is_plain = self.pins.is_empty() && self.colours.of.is_empty();
        if is_plain && inputs.iter().all(|input| input.is_variable() && input.is_negated()) {
            return Some((!LEAF, !LEAF, inputs.len()));
        }
        if let [a, b] = *inputs { Some((self.of(a), self.of(b), 2)) } else { None }
    }

    fn collect_parts(&self, inputs: &[Node], parts: &mut CountedInputs) {
        parts.clear();
        for &input in inputs {
            let shape = self.of(input);
            match parts.last_mut() {
                _ if self.is_nested_and(shape) => parts.extend(&self.shapes[shape.index()].parts),
                Some((last, count)) if *last == shape => *count += 1,
                _ => parts.push((shape, 1)),
            }
        }
        parts.sort_unstable();
        parts.dedup_by(|next, kept| {
            let same = next.0 == kept.0;
            kept.1 += if same { next.1 } else { 0 };
            same
        });
    }

    #[inline]
    fn of(&self, node: Node) -> Node {
        node.sign(match self.pins.get(&node.positive()) {
            Some(&pin) => pin,
            None if node.is_variable() => {
                let colour = node
                    .index()
                    .checked_sub(self.colours.from)
                    .and_then(|at| self.colours.of.get(at));
                colour.map_or(LEAF, |&shape| Node::gate(shape as usize))
            }
            None => self.of_gate[node.index()],
        })
    }

    /// An AND inside an AND is merged into it, so that `a & (b & c)` has one class.
    #[inline]
    fn is_nested_and(&self, shape: Node) -> bool {
        !shape.is_negated() && !self.shapes[shape.index()].parts.is_empty()
    }

    fn hash(&self, (shape, count): (Node, u32)) -> u64 {
        let tag = u64::from(count) << 1 | u64::from(shape.is_negated());
        mix(self.shapes[shape.index()].hash ^ mix(tag))
    }

    pub fn fold(&self, graph: &Graph, root: Node) -> Folded {
        let program = Program::new(root);
        let mut folder = Folder {
            shapes: self,
            graph,
            program,
            members: Vec::new(),
            next: Vec::new(),
            filled: 0,
            places: [[]].into_iter().collect(),
            pinned: FxHashMap::default(),
        };
        // Inputs come before their gates, so nothing recurses from one pinned node to the next.
        for node in self.shapes.iter().skip(1).map_while(|shape| shape.pinned) {
            let folded = folder.node(node);
            folder.pinned.insert(node, folded);
        }
        folder.program.root = folder.input(root);
        Folded { program: folder.program, members: folder.members }
    }
}

struct Folder<'a> {
    shapes: &'a Shapes,
    graph: &'a Graph,
    program: Program,
    members: Vec<u32>,
    /// Where in `members` the next of each class goes, and the first of a new class.
    next: Vec<usize>,
    filled: usize,
    /// For each AND gate of the program, the node made for each part of its shape.
    places: Lists<Node>,
    pinned: FxHashMap<Node, Node>,
}

/// Gates whose players have no class yet: the inputs of each, its shape, and the program's copy of that.
type Level<'a> = SmallVec<[(&'a [Node], Node, Node); LEVEL]>;

/// An answer's gates are scattered among those of all others. So many are fetched from memory together.
const LEVEL: usize = 32;

impl<'a> Folder<'a> {
    fn new_class(&mut self, size: u32) -> Node {
        self.next.push(self.filled);
        self.filled += size as usize;
        self.program.new_class(size)
    }

    fn input(&mut self, node: Node) -> Node {
        let known = self.pinned.get(&node.positive()).copied();
        node.sign(known.unwrap_or_else(|| self.node(node.positive())))
    }

    fn node(&mut self, node: Node) -> Node {
        if node.is_constant() {
            return node;
        }
        if node.is_variable() {
            self.members.push(node.index() as u32);
            return self.new_class(1);
        }
        let gate = node.index();
        let kind = match self.graph.kind(gate) {
            GateKind::And => {
                let shape = self.shapes.of_gate[gate];
                let folded = self.expand(shape, 1);
                self.members.resize(self.filled, 0);
                self.assign(Level::from_slice(&[(self.graph.inputs(gate), shape, folded)]));
                return folded;
            }
            GateKind::Block(index) => {
                self.program.blocks.push(self.graph.blocks[index as usize].clone());
                GateKind::Block(self.program.blocks.len() as u32 - 1)
            }
            kind => kind,
        };
        let inputs: CountedInputs =
            self.graph.inputs(gate).iter().map(|&n| (self.input(n), 1)).collect();
        self.places.push([]);
        self.program.push(kind, inputs)
    }

    /// Adds a shape to the program once, for all of its `copies`.
    fn expand(&mut self, shape: Node, copies: u32) -> Node {
        let Shape { parts, pinned, .. } = &self.shapes.shapes[shape.index()];
        if let Some(node) = pinned {
            return self.pinned[node];
        }
        if parts.is_empty() {
            return self.new_class(copies);
        }
        let mut order: SmallVec<[usize; 16]> = (0..parts.len()).collect();
        order.sort_by_key(|&part| self.shapes.hash(parts[part]));
        let mut places = SmallVec::<[Node; 16]>::from_elem(LEAF, parts.len());
        for &part in &order {
            places[part] =
                deeper(|| self.expand(parts[part].0, copies.saturating_mul(parts[part].1)));
        }
        let inputs = order.iter().map(|&part| (parts[part].0.sign(places[part]), parts[part].1));
        let gate = self.program.push(GateKind::And, inputs);
        self.places.push(places);
        gate
    }

    /// Puts each player under some gates into its class.
    fn assign(&mut self, mut level: Level<'a>) {
        let (shapes, graph) = (self.shapes, self.graph);
        while !level.is_empty() {
            // These loads do not wait for each other, and those below then find the cache warm.
            black_box(level.iter().fold(0, |all, gate_entry| all ^ gate_entry.0[0].index()));
            for (inputs, ..) in &level {
                let gates = inputs.iter().take(LEVEL).filter(|input| !input.is_variable());
                let touch = |gate: usize| shapes.of_gate[gate].index() ^ graph.inputs(gate).len();
                black_box(gates.fold(0, |all, input| all ^ touch(input.index())));
            }
            let mut below = Level::new();
            for &(inputs, shape, folded) in &level {
                let parts = &shapes.shapes[shape.index()].parts;
                // Most gates are over the rows of one table.
                if let [(part, count)] = parts[..]
                    && part.positive() == LEAF
                    && count as usize == inputs.len()
                    && inputs.iter().all(|input| input.is_variable())
                {
                    let next = &mut self.next[self.places[folded.index()][0].index()];
                    self.members[*next..]
                        .iter_mut()
                        .zip(inputs)
                        .for_each(|(to, input)| *to = input.index() as u32);
                    *next += inputs.len();
                    continue;
                }
                for &input in inputs {
                    let part = shapes.of(input);
                    if shapes.is_nested_and(part) {
                        below.push((graph.inputs(input.index()), shape, folded));
                    } else if shapes.shapes[part.index()].pinned.is_none() {
                        let place =
                            self.places[folded.index()][parts.partition_point(|p| p.0 < part)];
                        if input.is_variable() {
                            let next = &mut self.next[place.index()];
                            self.members[*next] = input.index() as u32;
                            *next += 1;
                        } else {
                            below.push((graph.inputs(input.index()), part, place));
                        }
                    }
                    if below.len() == LEVEL {
                        deeper(|| self.assign(std::mem::take(&mut below)));
                    }
                }
            }
            level = below;
        }
    }
}
