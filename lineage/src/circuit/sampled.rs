//! The part of a function that no circuit was found for, estimated from random inputs.
//!
//! The estimates of its probability and derivatives are unbiased. The circuit around it is linear
//! in each of them, so that circuit passes them on without bias and adds no noise of its own.

use std::array::from_fn;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rand::RngCore;

use super::field::{Block, LANES, Odds};
use crate::formula::Lists;
use crate::{Formula, Node};

/// The random draws that one pass makes at each point.
pub(crate) const DRAWS: usize = u64::BITS as usize;

/// A truth value for each draw at each point.
type Bits = [u64; LANES];

/// A function as two-input ANDs in balanced trees, so that flipping one input touches few gates.
/// Slots hold the inputs first, then the gates; a wire is a slot, negated or not.
#[derive(Debug)]
pub(crate) struct Hard {
    inputs: usize,
    gates: Vec<[Node; 2]>,
    readers: Lists<u32>,
    root: Node,
}

impl Hard {
    /// The function `root`, which is not constant, of the variables below `inputs`.
    pub fn new(formula: &Formula, root: Node, inputs: usize) -> Self {
        let mut gates = Vec::new();
        let mut slots = vec![Node::TRUE; formula.gates.len()];
        let wire = |slots: &[Node], node: Node| {
            node.sign(if node.is_variable() {
                Node::gate(node.index())
            } else {
                slots[node.index()]
            })
        };
        for gate in formula.reachable(root) {
            let mut level: Vec<Node> =
                formula.gates[gate].iter().map(|&n| wire(&slots, n)).collect();
            while level.len() > 1 {
                let join = |pair: &[Node]| match *pair {
                    [a, b] => {
                        gates.push([a, b]);
                        Node::gate(inputs + gates.len() - 1)
                    }
                    _ => pair[0],
                };
                level = level.chunks(2).map(join).collect();
            }
            slots[gate] = level[0];
        }
        let wires =
            gates.iter().zip(inputs as u32..).flat_map(|(g, at)| g.map(|n| (n.index(), at)));
        let readers = Lists::grouped(inputs + gates.len(), wires);
        Self { inputs, gates, readers, root: wire(&slots, root) }
    }

    pub fn size(&self) -> usize {
        self.gates.len()
    }

    /// Draws the inputs with their odds. Returns how often the function held, and writes how often
    /// each input decided it.
    pub fn estimate(
        &self,
        inputs: &[Odds<Block<LANES>>],
        slopes: &mut [Block<LANES>],
        random: &mut impl RngCore,
    ) -> Odds<Block<LANES>> {
        let mut slots: Vec<Bits> =
            inputs.iter().map(|odds| odds.yes.map(|p| draw(p, random))).collect();
        for &gate in &self.gates {
            slots.push(and(&slots, gate));
        }
        let outcome = read(&slots, self.root);
        let share = |bits: u64| f64::from(bits.count_ones()) / DRAWS as f64;
        let (mut stale, mut changed) = (BinaryHeap::new(), Vec::new());
        for (input, slope) in slopes.iter_mut().enumerate() {
            let drawn = slots[input];
            self.flip(input, &mut slots, &mut stale, &mut changed);
            let flipped = read(&slots, self.root);
            *slope = from_fn(|lane| {
                let decided = outcome[lane] ^ flipped[lane];
                let against = outcome[lane] ^ drawn[lane];
                share(decided & !against) - share(decided & against)
            });
            changed.drain(..).for_each(|(slot, before)| slots[slot] = before);
        }
        Odds { yes: outcome.map(share), no: outcome.map(|bits| share(!bits)) }
    }

    /// Negates an input and updates the gates that change with it, noting their former values.
    fn flip(
        &self,
        input: usize,
        slots: &mut [Bits],
        stale: &mut BinaryHeap<Reverse<u32>>,
        changed: &mut Vec<(usize, Bits)>,
    ) {
        let (mut slot, mut value) = (input, slots[input].map(|bits| !bits));
        loop {
            if value != slots[slot] {
                changed.push((slot, std::mem::replace(&mut slots[slot], value)));
                stale.extend(self.readers[slot].iter().map(|&reader| Reverse(reader)));
            }
            let Some(Reverse(next)) = stale.pop() else { return };
            slot = next as usize;
            value = and(slots, self.gates[slot - self.inputs]);
        }
    }
}

#[inline]
fn read(slots: &[Bits], wire: Node) -> Bits {
    let mask = if wire.is_negated() { u64::MAX } else { 0 };
    slots[wire.index()].map(|bits| bits ^ mask)
}

#[inline]
fn and(slots: &[Bits], [a, b]: [Node; 2]) -> Bits {
    let (a, b) = (read(slots, a), read(slots, b));
    from_fn(|lane| a[lane] & b[lane])
}

/// 64 bits, each set with `probability`. It compares 64 random numbers with the probability, digit
/// by binary digit, and each digit settles half of those still open.
fn draw(probability: f64, random: &mut impl RngCore) -> u64 {
    let mut digits = (probability * 2f64.powi(64)) as u64;
    let (mut below, mut open) = (0, u64::MAX);
    while open != 0 && digits != 0 {
        let settled = open & random.next_u64();
        below |= settled & (digits >> 63).wrapping_neg();
        open &= !settled;
        digits <<= 1;
    }
    below
}
