//! Programs whose players each have a probability of their own, so that nothing is folded.
//!
//! The expected Shapley value of i is pᵢ × ∫ ∂f/∂pᵢ dt, where each player j is present with the chance t·pⱼ.
//!
//! ```text
//! a | b,  with the chances 1/2 and 1   →   a:  1/2 × ∫ (1 - t) dt  =  1/4
//! ```

use rustc_hash::FxHashMap;

use super::{Folded, Program, check_read_once};
use crate::circuit::field::{Block, Doubles, Field, Odds, lanes};
use crate::circuit::{GateKind, Graph};
use crate::formula::deeper;
use crate::{Formula, Node, Options, Result};

/// A node of the program, and the least variable under it.
type Copied = (Node, u32);

struct Copier<'a> {
    graph: &'a Graph,
    program: Program,
    members: Vec<u32>,
    /// None if no node is read twice.
    known: Option<FxHashMap<Node, Copied>>,
    /// The inputs of the gates that are being copied.
    pending: Vec<Copied>,
}

impl Copier<'_> {
    fn input(&mut self, node: Node) -> Copied {
        let positive = node.positive();
        let copied = match self.known.as_ref().and_then(|known| known.get(&positive)) {
            Some(&known) => known,
            None if positive.is_constant() => (positive, u32::MAX),
            None if positive.is_variable() => {
                self.members.push(positive.index() as u32);
                (self.program.new_class(1), positive.index() as u32)
            }
            None => deeper(|| self.gate(positive.index())),
        };
        self.known.iter_mut().for_each(|known| _ = known.insert(positive, copied));
        (node.sign(copied.0), copied.1)
    }

    fn gate(&mut self, gate: usize) -> Copied {
        let (start, mut kind) = (self.pending.len(), self.graph.kind(gate));
        for &input in self.graph.inputs(gate) {
            let copied = self.input(input);
            self.pending.push(copied);
        }
        match &mut kind {
            // Rounding must not follow the order in which the rows came.
            GateKind::And => self.pending[start..].sort_by_key(|copied| copied.1),
            GateKind::Block(index) => {
                self.program.blocks.push(self.graph.blocks[*index as usize].clone());
                *index = self.program.blocks.len() as u32 - 1;
            }
            _ => {}
        }
        let least = self.pending[start..].iter().map(|copied| copied.1).min().unwrap_or(u32::MAX);
        (self.program.push(kind, self.pending.drain(start..).map(|copied| (copied.0, 1))), least)
    }
}

impl Folded {
    pub fn uncertain(graph: &Graph, root: Node, is_read_once: bool, options: &Options) -> Self {
        let known = (!is_read_once).then(FxHashMap::default);
        let mut copier = Copier {
            graph,
            program: Program::new(root),
            members: Vec::new(),
            known,
            pending: Vec::new(),
        };
        let root = copier.input(root).0;
        let Copier { mut program, members, .. } = copier;
        program.root = root;
        program.chances = members.iter().map(|&member| options.chance(member)).collect();
        program.least_chance =
            program.chances.iter().copied().filter(|&chance| chance > 0.0).fold(1.0, f64::min);
        Self { program, members }
    }
}

/// One walk over a read-once formula, which needs no program.
struct Walk<'a> {
    formula: &'a Formula,
    options: &'a Options,
    variables: Vec<u32>,
    /// The inputs of the gates that are open, each with the least variable under it.
    pending: Vec<(Odds<Block<1>>, u32)>,
}

impl Walk<'_> {
    const FIELD: Doubles<1> = Doubles { floor: 0.0 };

    #[inline]
    fn odds(&mut self, node: Node) -> (Odds<Block<1>>, u32) {
        let index = node.index();
        let (odds, least) = if node.is_variable() {
            self.variables.push(index as u32);
            (Self::FIELD.odds([self.options.chance(index as u32)]), index as u32)
        } else {
            deeper(|| self.gate(index))
        };
        (odds.signed(node), least)
    }

    fn gate(&mut self, gate: usize) -> (Odds<Block<1>>, u32) {
        let start = self.pending.len();
        for &input in &self.formula.gates[gate] {
            let odds = self.odds(input);
            self.pending.push(odds);
        }
        self.pending[start..].sort_by_key(|input| input.1);
        let all = (Self::FIELD.odds([1.0]), u32::MAX);
        self.pending.drain(start..).fold(all, |a, b| (Self::FIELD.both(a.0, b.0), a.1.min(b.1)))
    }
}

/// That a read-once function holds.
pub(crate) fn probability(formula: &Formula, root: Node, options: &Options) -> Result<f64> {
    options.check_interrupt()?;
    let mut walk = Walk { formula, options, variables: Vec::new(), pending: Vec::new() };
    let holds = walk.odds(root).0.yes[0];
    check_read_once(&walk.variables).map(|()| holds)
}

impl Program {
    /// The odds of a class at a point.
    #[inline(always)]
    pub(super) fn at<const N: usize>(&self, point: Odds<Block<N>>, class: usize) -> Odds<Block<N>> {
        let Some(&chance) = self.chances.get(class) else { return point };
        Odds {
            yes: lanes!(|i| point.yes[i] * chance),
            no: lanes!(|i| point.no[i] + point.yes[i] * (1.0 - chance)),
        }
    }

    /// Doubles that flush only what is far below the least probability.
    pub(super) fn field<const N: usize>(&self) -> Doubles<N> {
        Doubles { floor: Doubles::<N>::FLUSHING.floor * self.least_chance.powi(4) }
    }

    /// From derivatives, or their integrals, to expected values.
    pub(super) fn weighted(&self, mut values: Vec<f64>) -> Vec<f64> {
        values.iter_mut().zip(&self.chances).for_each(|(value, chance)| *value *= chance);
        values
    }

    /// True only if no player can turn the function from true to false.
    pub(super) fn is_monotone(&self) -> bool {
        // Whether each gate is read as it is, and whether negated.
        let mut signs = vec![[false; 2]; self.kinds.len()];
        let read = |signs: &mut [[bool; 2]], node: Node, flips: bool| {
            let is_negated = node.is_negated() != flips;
            if !node.is_variable() {
                signs[node.index()][usize::from(is_negated)] = true;
            }
            !(node.is_variable() && is_negated)
        };
        read(&mut signs, self.root, false)
            && (1..self.kinds.len()).rev().all(|gate| {
                let [plain, negated] = signs[gate];
                self.kinds[gate] == GateKind::And
                    && !(plain && negated)
                    && self.inputs[gate].iter().all(|input| read(&mut signs, input.0, negated))
            })
    }
}
