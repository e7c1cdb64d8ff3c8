//! Circuits whose probability can be computed gate by gate, in any [`field`].
//!
//! That works because the inputs of an AND share no variable (the circuit is *decomposable*), and no two inputs
//! of an OR hold together (it is *deterministic*):
//!
//! ```text
//! P(f & g) = P(f)·P(g)        P(f | g) = P(f) + P(g)        P(!f) = 1 - P(f)
//!
//! (a & b) | (!a & c),  each with the chance 1/2   →   1/4 + 1/4
//! ```
//!
//! A part with no small circuit is a *block*: exact [`tables`], or one that is [`sampled`]. This folder
//! imports `formula` alone.

pub(crate) mod complex;
pub(crate) mod field;
mod sampled;
pub(crate) mod tables;

use std::sync::Arc;

pub(crate) use sampled::{DRAWS, Draws, Hard};
use tables::Tables;

use crate::{Formula, Node};

/// What a gate computes from its inputs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum GateKind {
    /// The AND of inputs that share no variable. Negated, it is the OR of such inputs.
    And,
    /// The second input if the first holds, else the third. The first shares no variable with
    /// the others.
    Decision,
    /// The OR of inputs of which no two hold together.
    Exclusive,
    /// The [`Block`] with this index, over inputs that share no variable.
    Block(u32),
}

/// A function of many inputs that is not broken down into gates.
#[derive(Debug, Clone)]
pub(crate) enum Block {
    Tables(Arc<Tables>),
    Sampled(Arc<Hard>),
}

/// A deterministic and decomposable circuit, in which some gates may be whole [`Block`]s.
#[derive(Debug, Clone)]
pub(crate) struct Graph {
    /// The wiring. Its gates are ANDs only where `kinds` says so.
    pub wires: Formula,
    /// The gates after these are ANDs.
    kinds: Vec<GateKind>,
    pub blocks: Vec<Block>,
}

impl Default for Graph {
    fn default() -> Self {
        Self::read_once(Formula::new())
    }
}

impl Graph {
    /// A formula in which no function reads a variable twice is a circuit as it stands.
    pub fn read_once(wires: Formula) -> Self {
        Self { kinds: Vec::new(), wires, blocks: Vec::new() }
    }

    #[inline]
    pub fn kind(&self, gate: usize) -> GateKind {
        self.kinds.get(gate).copied().unwrap_or(GateKind::And)
    }

    #[inline]
    pub fn inputs(&self, gate: usize) -> &[Node] {
        &self.wires.gates[gate]
    }

    pub fn and(&mut self, inputs: impl IntoIterator<Item = Node>) -> Node {
        self.wires.and(inputs)
    }

    pub fn or(&mut self, inputs: impl IntoIterator<Item = Node>) -> Node {
        !self.and(inputs.into_iter().map(|input| !input))
    }

    pub fn decision(&mut self, test: Node, high: Node, low: Node) -> Node {
        match (high, low) {
            _ if high == low || test == Node::TRUE => high,
            _ if test == Node::FALSE => low,
            (Node::TRUE, _) => self.or([test, low]),
            (Node::FALSE, _) => self.and([!test, low]),
            (_, Node::TRUE) => self.or([!test, high]),
            (_, Node::FALSE) => self.and([test, high]),
            _ => self.push(GateKind::Decision, [test, high, low]),
        }
    }

    pub fn exclusive(&mut self, mut inputs: Vec<Node>) -> Node {
        inputs.retain(|&input| input != Node::FALSE);
        match inputs[..] {
            [] => Node::FALSE,
            [only] => only,
            _ => self.push(GateKind::Exclusive, inputs),
        }
    }

    pub fn block(&mut self, block: Block, inputs: impl IntoIterator<Item = Node>) -> Node {
        self.blocks.push(block);
        self.push(GateKind::Block(self.blocks.len() as u32 - 1), inputs)
    }

    fn push(&mut self, kind: GateKind, inputs: impl IntoIterator<Item = Node>) -> Node {
        self.kinds.resize(self.wires.gates.len(), GateKind::And);
        self.kinds.push(kind);
        Node::gate(self.wires.gates.push(inputs))
    }
}
