//! What the kernel runs.

use std::hash::{Hash, Hasher};

use crate::circuit::{Block, GateKind};
use crate::formula::Lists;
use crate::{Error, Node, Result};

/// A circuit whose variables are classes of players and whose AND inputs have multiplicities.
#[derive(Debug, Clone)]
pub(crate) struct Program {
    pub kinds: Vec<GateKind>,
    pub inputs: Lists<(Node, u32)>,
    pub blocks: Vec<Block>,
    pub root: Node,
    /// The number of players in each class.
    pub sizes: Vec<u32>,
    /// The probability of each class, if players are uncertain. Each then has a class to itself.
    pub chances: Vec<f64>,
    /// The least of those above 0.
    pub least_chance: f64,
}

impl Program {
    pub(super) fn new(root: Node) -> Self {
        let (blocks, sizes, chances) = Default::default();
        Self {
            kinds: vec![GateKind::And],
            inputs: [[]].into_iter().collect(),
            blocks,
            root,
            sizes,
            chances,
            least_chance: 1.0,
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

    /// The bytes that a pass holds, with numbers of this size.
    pub fn bytes_of_pass(&self, number: usize) -> usize {
        let in_block = |block: &Block| match block {
            Block::Tables(tables) => tables.cells(),
            Block::Sampled(hard) => 3 * hard.size(),
        };
        let scratch = self.blocks.iter().map(in_block).max().unwrap_or(0);
        number * (3 * self.kinds.len() + self.inputs.items().len() + self.sizes.len() + scratch)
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
                GateKind::And => (0..wires.len()).all(input),
                GateKind::Decision => input(if input(0) { 1 } else { 2 }),
                GateKind::Exclusive => (0..wires.len()).any(input),
                GateKind::Block(index) => {
                    matches!(&self.blocks[index as usize], Block::Tables(t) if t.holds(input))
                }
            });
        }
        read(&gates, self.root)
    }

    pub(super) fn push(
        &mut self,
        kind: GateKind,
        inputs: impl IntoIterator<Item = (Node, u32)>,
    ) -> Node {
        self.kinds.push(kind);
        Node::gate(self.inputs.push(inputs))
    }

    pub(super) fn new_class(&mut self, size: u32) -> Node {
        self.sizes.push(size);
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
    /// The variables of the circuit, class after class.
    pub members: Vec<u32>,
}

impl Folded {
    /// Each variable with its class, in ascending order.
    pub fn players(&self) -> Vec<(u32, u32)> {
        let classes = (0..).zip(&self.program.sizes);
        let classes = classes.flat_map(|(class, &size)| std::iter::repeat_n(class, size as usize));
        let mut players: Vec<_> = self.members.iter().copied().zip(classes).collect();
        players.sort();
        players
    }
}

/// A variable that turns up twice was not read once, as the caller had claimed.
pub(crate) fn check_read_once(variables: &[u32]) -> Result<()> {
    let words = variables.iter().max().map_or(0, |&last| last as usize / 64 + 1);
    let is_once = if words <= variables.len() {
        let mut seen = vec![0u64; words];
        variables.iter().for_each(|&variable| seen[variable as usize / 64] |= 1 << (variable % 64));
        seen.iter().map(|word| word.count_ones() as usize).sum::<usize>() == variables.len()
    } else {
        let mut sorted = variables.to_vec();
        sorted.sort_unstable();
        sorted.is_sorted_by(|a, b| a < b)
    };
    is_once.then_some(()).ok_or_else(|| Error::Invalid("the function is not read-once".into()))
}
