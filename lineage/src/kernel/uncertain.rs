//! Programs whose players each have a probability of their own, so that nothing is folded.

use rustc_hash::FxHashMap;

use super::fold::sort_players;
use super::{Folded, Program};
use crate::circuit::field::{Block, Doubles, Odds, lanes};
use crate::circuit::{Graph, Kind};
use crate::formula::deeper;
use crate::{Node, Options, Result};

/// A node of the program, and the least variable under it.
type Copied = (Node, u32);

struct Copier<'a> {
    graph: &'a Graph,
    program: Program,
    players: Vec<(u32, u32)>,
    /// None if no node is read twice.
    known: Option<FxHashMap<Node, Copied>>,
    /// The inputs of the gates that are being copied.
    pending: Vec<Copied>,
}

impl Copier<'_> {
    fn input(&mut self, node: Node) -> Copied {
        let own = node.positive();
        let copied = match self.known.as_ref().and_then(|known| known.get(&own)) {
            Some(&known) => known,
            None if own.is_constant() => (own, u32::MAX),
            None if own.is_variable() => {
                let class = self.program.new_class();
                self.players.push((own.index() as u32, class.index() as u32));
                (class, own.index() as u32)
            }
            None => deeper(|| self.gate(own.index())),
        };
        self.known.iter_mut().for_each(|known| _ = known.insert(own, copied));
        (node.sign(copied.0), copied.1)
    }

    fn gate(&mut self, gate: usize) -> Copied {
        let (start, mut kind) = (self.pending.len(), self.graph.kinds[gate]);
        for &input in self.graph.inputs(gate) {
            let copied = self.input(input);
            self.pending.push(copied);
        }
        match &mut kind {
            // Rounding must not follow the order in which the rows came.
            Kind::And => self.pending[start..].sort_by_key(|own| own.1),
            Kind::Block(index) => {
                self.program.blocks.push(self.graph.blocks[*index as usize].clone());
                *index = self.program.blocks.len() as u32 - 1;
            }
            _ => {}
        }
        let least = self.pending[start..].iter().map(|own| own.1).min().unwrap_or(u32::MAX);
        (self.program.push(kind, self.pending.drain(start..).map(|own| (own.0, 1))), least)
    }
}

impl Folded {
    pub fn uncertain(
        graph: &Graph,
        root: Node,
        is_read_once: bool,
        options: &Options,
    ) -> Result<Self> {
        let known = (!is_read_once).then(FxHashMap::default);
        let mut copier = Copier {
            graph,
            program: Program::new(root),
            players: Vec::new(),
            known,
            pending: Vec::new(),
        };
        let root = copier.input(root).0;
        let Copier { mut program, players, .. } = copier;
        program.root = root;
        program.sizes.fill(1);
        program.chances = players.iter().map(|own| options.chance(own.0)).collect();
        Ok(Self { program, players: sort_players(players)? })
    }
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
        let least = self
            .chances
            .iter()
            .filter(|&&own| own > 0.0)
            .fold(1.0, |least: f64, &own| least.min(own));
        Doubles { floor: Doubles::<N>::FLUSHING.floor * least.powi(4) }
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
                self.kinds[gate] == Kind::And
                    && !(plain && negated)
                    && self.inputs[gate].iter().all(|own| read(&mut signs, own.0, negated))
            })
    }
}
