//! The cells of conditions: players, ANDs and comparisons.

use super::Builder;
use crate::Node;
use crate::evaluate::hubs::{self, Factored, Needs};
use crate::evaluate::machine::{Cell, Role, Wire};
use crate::formula::deeper;
use crate::terms::Test;

/// An AND of more wires than this counts those that fail, rather than look at all.
const MAX_WIRES: usize = 24;

impl Builder<'_> {
    /// The wire of a condition, whose cells are made once.
    pub(super) fn wire(&mut self, node: Node) -> Wire {
        let cell = match self.nodes.get(&node.positive()) {
            Some(&known) => known,
            None if self.has_given_up() => 0,
            None => {
                let cell = deeper(|| self.condition(node.positive()));
                *self.nodes.entry(node.positive()).or_insert(cell)
            }
        };
        Wire { cell, negated: node.is_negated() }
    }

    fn condition(&mut self, node: Node) -> u32 {
        let games = self.games;
        if !node.is_variable() {
            return self.and(&games.formula.gates[node.index()]);
        }
        match node.index().checked_sub(games.players as usize) {
            Some(test) => self.comparison(games.tests[test]),
            None => {
                self.machine.players.push((node.index() as u32, self.machine.cells.len() as u32));
                self.function(Cell::Player, &[])
            }
        }
    }

    pub(super) fn and(&mut self, inputs: &[Node]) -> u32 {
        if let Some(rows) = self.factored(inputs.iter().map(|&input| !input)) {
            return self.none_of(&rows);
        }
        let wires: Vec<Wire> = inputs.iter().map(|&input| self.wire(input)).collect();
        self.all_of(&wires)
    }

    /// Rows with these conditions, if they have hubs.
    pub(super) fn factored(
        &self,
        conditions: impl ExactSizeIterator<Item = Node> + Clone,
    ) -> Option<Factored> {
        let is_conjunction = |condition: Node| condition.is_gate() && !condition.is_negated();
        if !self.takes_out_hubs
            || conditions.clone().filter(|&row| is_conjunction(row)).count() < hubs::MIN_ROWS
        {
            return None;
        }
        let needs = |condition| {
            let mut needs = self.games.conjuncts(condition);
            needs.retain(|need| !self.assumed.contains(need));
            needs
        };
        Some(Factored::new(conditions.map(needs).zip(0..).collect()))
            .filter(|rows| !rows.hubs.is_empty())
    }

    pub(super) fn conjunction(&mut self, needs: &Needs) -> Wire {
        let cell = match (&needs[..], self.conjunctions.get(needs)) {
            (&[only], _) => return self.wire(only),
            (_, Some(&known)) => known,
            _ => {
                let cell = self.and(needs);
                *self.conjunctions.entry(needs.clone()).or_insert(cell)
            }
        };
        Wire { cell, negated: false }
    }

    /// The cell that holds where no row does.
    fn none_of(&mut self, Factored { rows, hubs }: &Factored) -> u32 {
        let mut present: Vec<Wire> =
            rows.iter().map(|(needs, _)| self.conjunction(needs)).collect();
        for (hub, rows) in hubs {
            let both =
                [self.wire(*hub), Wire { cell: deeper(|| self.none_of(rows)), negated: true }];
            present.push(Wire { cell: self.all_of(&both), negated: false });
        }
        present.iter_mut().for_each(|wire| wire.negated ^= true);
        self.all_of(&present)
    }

    fn all_of(&mut self, wires: &[Wire]) -> u32 {
        if wires.len() <= MAX_WIRES {
            let list = self.machine.wires.push(wires.iter().copied()) as u32;
            let inputs = wires.iter().map(|wire| (wire.cell, Role::Wire { negated: wire.negated }));
            return self.cell(Cell::And(list), inputs);
        }
        let counter = self.counters(1);
        let fails = |wire: &Wire| self.addend(Wire { negated: !wire.negated, ..*wire }, counter, 1);
        let inputs: Vec<_> = wires.iter().map(fails).collect();
        self.cell(Cell::NoneFails(counter), inputs)
    }

    /// A comparison with a constant is no reader of the other side, but one of its thresholds.
    fn comparison(&mut self, test: Test) -> u32 {
        let (left, right) = (self.number(test.left), self.number(test.right));
        let cell = Cell::Test(left, test.is, right);
        let (varying, bound) = match (self.games.value(test.left), self.games.value(test.right)) {
            (Some(bound), _) => (right, bound.to_f64()),
            (_, Some(bound)) => (left, bound.to_f64()),
            _ => return self.function(cell, &[left, right]),
        };
        let cell = self.above(cell, varying);
        self.thresholds.push((varying as usize, (bound, cell)));
        cell
    }
}
