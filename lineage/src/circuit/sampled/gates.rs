//! Which inputs decide any function in one draw. Each input is flipped in turn, and the function evaluated again.
//!
//! ```text
//! a & !b,  drawn with a and without b   →   flipping either makes it fail, so both decide it
//! ```

use std::array::from_fn;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::draws::{Bits, each, is_none, read, share};
use crate::circuit::field::{Block, LANES};
use crate::formula::Lists;
use crate::{Formula, Node};

/// A function as two-input ANDs in balanced trees, so that flipping one input touches few gates.
/// Slots hold the inputs first, then the gates; a wire is a slot, negated or not.
#[derive(Debug)]
pub(super) struct Gates {
    inputs: usize,
    gates: Vec<[Node; 2]>,
    readers: Lists<u32>,
    root: Node,
}

impl Gates {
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

    /// Where the function holds, given its inputs.
    pub fn decide(&self, mut slots: Vec<Bits>, slopes: &mut [Block<LANES>]) -> Bits {
        for &gate in &self.gates {
            slots.push(and(&slots, gate));
        }
        let outcome = read(&slots, self.root);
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
        outcome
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
            if !is_none(each(|lane| value[lane] ^ slots[slot][lane])) {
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
fn and(slots: &[Bits], [a, b]: [Node; 2]) -> Bits {
    let (a, b) = (read(slots, a), read(slots, b));
    each(|lane| a[lane] & b[lane])
}
