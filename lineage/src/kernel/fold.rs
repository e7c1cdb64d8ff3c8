//! Folding symmetric parts of a circuit onto each other.
//!
//! Read-once subtrees that differ only in their variables have one *shape*. Where an AND gate has
//! several inputs of one shape, the program keeps one and a count. So `(a & (b | c)) | (d & (e | f))`
//! becomes `2 × (x & 2 × y)`, and the six players fall into the classes x and y.

use std::hash::{Hash, Hasher};

use rustc_hash::FxHashMap;

use crate::circuit::{Block, Graph, Kind};
use crate::formula::{Lists, deeper, mix};
use crate::{Error, Node, Result};

/// A circuit whose variables are classes of players and whose AND inputs have multiplicities.
#[derive(Debug, Clone)]
pub(crate) struct Program {
    pub kinds: Vec<Kind>,
    pub inputs: Lists<(Node, u32)>,
    pub blocks: Vec<Block>,
    pub root: Node,
    /// The number of players in each class.
    pub sizes: Vec<u32>,
    /// The probability of each class, if players are uncertain. Each then has a class to itself.
    pub chances: Vec<f64>,
}

impl Program {
    pub(super) fn new(root: Node) -> Self {
        let (blocks, sizes, chances) = Default::default();
        Self {
            kinds: vec![Kind::And],
            inputs: [[]].into_iter().collect(),
            blocks,
            root,
            sizes,
            chances,
        }
    }

    pub fn players(&self) -> usize {
        self.sizes.iter().map(|&size| size as usize).sum()
    }

    pub fn is_sampled(&self) -> bool {
        self.blocks.iter().any(|block| matches!(block, Block::Sampled(_)))
    }

    /// About how many multiplications one pass takes.
    pub fn work(&self) -> f64 {
        let in_block = |block: &Block| match block {
            Block::Tables(tables) => 3.0 * tables.work(),
            Block::Sampled(hard) => 30.0 * hard.size() as f64,
        };
        5.0 * self.inputs.items().len() as f64 + self.blocks.iter().map(in_block).sum::<f64>()
    }

    /// The function's value when all players are `present`, or all absent. It must have no sampled
    /// block.
    pub fn holds(&self, present: bool) -> bool {
        let read = |gates: &[bool], node: Node| {
            node.is_negated() != if node.is_variable() { present } else { gates[node.index()] }
        };
        let mut gates = Vec::with_capacity(self.kinds.len());
        for (kind, wires) in self.kinds.iter().zip(self.inputs.iter()) {
            let input = |wire: usize| read(&gates, wires[wire].0);
            gates.push(match *kind {
                Kind::And => (0..wires.len()).all(input),
                Kind::Decision => input(if input(0) { 1 } else { 2 }),
                Kind::Exclusive => (0..wires.len()).any(input),
                Kind::Block(index) => {
                    matches!(&self.blocks[index as usize], Block::Tables(t) if t.holds(input))
                }
            });
        }
        read(&gates, self.root)
    }

    pub(super) fn push(
        &mut self,
        kind: Kind,
        inputs: impl IntoIterator<Item = (Node, u32)>,
    ) -> Node {
        self.kinds.push(kind);
        Node::gate(self.inputs.push(inputs))
    }

    pub(super) fn new_class(&mut self) -> Node {
        self.sizes.push(0);
        Node::variable(self.sizes.len() as u32 - 1)
    }
}

/// Blocks are not compared, so a program that has one equals nothing.
impl PartialEq for Program {
    fn eq(&self, other: &Self) -> bool {
        (self.root, &self.kinds, &self.inputs) == (other.root, &other.kinds, &other.inputs)
            && self.blocks.is_empty()
    }
}

impl Eq for Program {}

impl Hash for Program {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.root, self.inputs.items()).hash(state);
    }
}

/// A program, and the players that it speaks for.
pub(crate) struct Folded {
    pub program: Program,
    /// Each variable of the circuit with its class, in ascending order.
    pub players: Vec<(u32, u32)>,
}

/// The inputs of an AND shape with their counts, in ascending order. A shape is referred to as a
/// gate is; a variable that nothing else reads is [`LEAF`].
type Parts = Vec<(Node, u32)>;

const LEAF: Node = Node::TRUE;

struct Shape {
    parts: Parts,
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
        Self::new(graph, 1..graph.kinds.len(), Vec::new(), Colours::default())
    }

    /// Folds any circuit.
    pub fn fold_circuit(graph: &Graph, root: Node) -> Result<Folded> {
        Self::fold_coloured(graph, root, Colours::default())
    }

    /// The same, where variables of different colours are not alike.
    pub fn fold_coloured(graph: &Graph, root: Node, colours: Colours) -> Result<Folded> {
        let gates = graph.wires.reachable(root);
        let mut wires: Vec<Node> =
            gates.iter().flat_map(|&gate| graph.inputs(gate)).map(|node| node.positive()).collect();
        wires.sort_unstable();
        let shared = wires.chunk_by(Node::eq).filter(|run| run.len() > 1 || run[0].is_constant());
        let mut pinned: Vec<Node> = shared.map(|run| run[0]).collect();
        let special = gates.iter().filter(|&&gate| graph.kinds[gate] != Kind::And);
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
            of_gate: vec![LEAF; graph.kinds.len()],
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
        let mut known: FxHashMap<Parts, Node> = FxHashMap::default();
        let mut parts = Parts::new();
        for gate in gates.filter(|&gate| graph.kinds[gate] == Kind::And) {
            all.collect_parts(graph.inputs(gate), &mut parts);
            all.of_gate[gate] = known.get(&parts).copied().unwrap_or_else(|| {
                let shape = Node::gate(all.shapes.len());
                let hashes = parts.iter().map(|&part| all.hash(part));
                let hash = hashes.fold(1, u64::wrapping_add);
                all.shapes.push(Shape { parts: parts.clone(), hash, pinned: None });
                known.insert(parts.clone(), shape);
                shape
            });
        }
        all
    }

    fn collect_parts(&self, inputs: &[Node], parts: &mut Parts) {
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

    pub fn fold(&self, graph: &Graph, root: Node) -> Result<Folded> {
        let program = Program::new(root);
        let mut folder = Folder {
            shapes: self,
            graph,
            program,
            players: Vec::new(),
            places: [[]].into_iter().collect(),
            pinned: FxHashMap::default(),
        };
        // Inputs come before their gates, so nothing recurses from one pinned node to the next.
        for node in self.shapes.iter().skip(1).map_while(|shape| shape.pinned) {
            let folded = folder.node(node);
            folder.pinned.insert(node, folded);
        }
        folder.program.root = folder.input(root);
        let Folder { mut program, players, .. } = folder;
        for &(_, class) in &players {
            program.sizes[class as usize] += 1;
        }
        Ok(Folded { program, players: sort_players(players)? })
    }
}

struct Folder<'a> {
    shapes: &'a Shapes,
    graph: &'a Graph,
    program: Program,
    players: Vec<(u32, u32)>,
    /// For each AND gate of the program, the node made for each part of its shape.
    places: Lists<Node>,
    pinned: FxHashMap<Node, Node>,
}

impl Folder<'_> {
    fn input(&mut self, node: Node) -> Node {
        let known = self.pinned.get(&node.positive()).copied();
        node.sign(known.unwrap_or_else(|| self.node(node.positive())))
    }

    fn node(&mut self, node: Node) -> Node {
        if node.is_constant() {
            return node;
        }
        if node.is_variable() {
            let class = self.program.new_class();
            self.players.push((node.index() as u32, class.index() as u32));
            return class;
        }
        let gate = node.index();
        let kind = match self.graph.kinds[gate] {
            Kind::And => {
                let shape = self.shapes.of_gate[gate];
                let folded = self.expand(shape);
                self.assign(gate, shape, folded);
                return folded;
            }
            Kind::Block(index) => {
                self.program.blocks.push(self.graph.blocks[index as usize].clone());
                Kind::Block(self.program.blocks.len() as u32 - 1)
            }
            kind => kind,
        };
        let inputs: Parts = self.graph.inputs(gate).iter().map(|&n| (self.input(n), 1)).collect();
        self.places.push([]);
        self.program.push(kind, inputs)
    }

    /// Adds one copy of a shape to the program.
    fn expand(&mut self, shape: Node) -> Node {
        let Shape { parts, pinned, .. } = &self.shapes.shapes[shape.index()];
        if let Some(node) = pinned {
            return self.pinned[node];
        }
        if parts.is_empty() {
            return self.program.new_class();
        }
        let mut order: Vec<usize> = (0..parts.len()).collect();
        order.sort_by_key(|&part| self.shapes.hash(parts[part]));
        let mut places = vec![LEAF; parts.len()];
        for &part in &order {
            places[part] = deeper(|| self.expand(parts[part].0));
        }
        let inputs = order.iter().map(|&part| (parts[part].0.sign(places[part]), parts[part].1));
        let gate = self.program.push(Kind::And, inputs);
        self.places.push(places);
        gate
    }

    /// Gives each player under `gate` its class in the copy `folded` of the gate's shape.
    fn assign(&mut self, gate: usize, shape: Node, folded: Node) {
        let mut stack = vec![(gate, shape, folded)];
        while let Some((gate, shape, folded)) = stack.pop() {
            let parts = &self.shapes.shapes[shape.index()].parts;
            for &input in self.graph.inputs(gate) {
                let part = self.shapes.of(input);
                if self.shapes.is_nested_and(part) {
                    stack.push((input.index(), shape, folded));
                } else if self.shapes.shapes[part.index()].pinned.is_none() {
                    let place = self.places[folded.index()][parts.partition_point(|p| p.0 < part)];
                    if input.is_variable() {
                        self.players.push((input.index() as u32, place.index() as u32));
                    } else {
                        stack.push((input.index(), part, place));
                    }
                }
            }
        }
    }
}

/// Sorts by variable. A variable that turns up twice was not read once, as the caller had claimed.
pub(super) fn sort_players(mut players: Vec<(u32, u32)>) -> Result<Vec<(u32, u32)>> {
    let count = players.len();
    let span = players.iter().map(|player| player.0 as usize + 1).max().unwrap_or(0);
    if count > 1024 && span <= 8 * count {
        let mut classes = vec![u32::MAX; span];
        for (variable, class) in players.drain(..) {
            classes[variable as usize] = class;
        }
        players.extend((0..).zip(classes).filter(|&(_, class)| class != u32::MAX));
    } else {
        players.sort_unstable();
        players.dedup_by_key(|player| player.0);
    }
    if players.len() < count {
        return Err(Error::Invalid("the function is not read-once".into()));
    }
    Ok(players)
}
