//! Conditions: Boolean functions of players and of comparisons.

use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashMap};
use smallvec::SmallVec;

use super::Games;
use crate::formula::deeper;
use crate::{Formula, Node};

/// A gate with more inputs than this is taken to be one over rows, and is not taken apart.
const NARROW: usize = 8;

impl Games {
    /// The formula that holds `condition`, if that is a function of players without comparisons.
    pub fn lineage(&self, condition: Node) -> Option<&Formula> {
        (!self.has_test(condition)).then_some(&self.formula)
    }

    pub(crate) fn has_test(&self, node: Node) -> bool {
        if node.is_variable() {
            node.index() >= self.players as usize
        } else {
            self.compares[node.index()]
        }
    }

    /// The conjunction of `inputs`; true if there are none.
    pub fn and(&mut self, inputs: impl IntoIterator<Item = Node>) -> Node {
        let mut inputs: SmallVec<[Node; 8]> =
            inputs.into_iter().filter(|&input| input != Node::TRUE).collect();
        inputs.sort_unstable();
        inputs.dedup();
        if inputs.len() > 2 && inputs.iter().any(|&input| self.is_any_of_many(input)) {
            self.drop_what_the_row_implies(&mut inputs);
        }
        if let [only] = inputs[..] {
            return only;
        }
        if inputs.windows(2).any(|pair| pair[0] == !pair[1]) {
            return Node::FALSE;
        }
        // "The group is present" mostly follows from the row beside it, and is far larger.
        if let [a, b] = inputs[..] {
            if self.implies(a, b) {
                return a;
            } else if self.implies(b, a) {
                return b;
            }
        }
        let hash = FxBuildHasher.hash_one(&inputs[..]);
        if let Some(known) = self.known_gate(hash, &inputs) {
            return known;
        }
        let node = self.formula.and(inputs.iter().copied());
        if self.formula.gates.len() > self.compares.len() {
            self.compares.push(inputs.iter().any(|&input| self.has_test(input)));
            self.known_gates.insert(hash, node);
        }
        node
    }

    fn known_gate(&self, hash: u64, inputs: &[Node]) -> Option<Node> {
        self.known_gates
            .get(&hash)
            .copied()
            .filter(|known| self.formula.gates[known.index()] == *inputs)
    }

    fn is_any_of_many(&self, node: Node) -> bool {
        node.is_gate() && node.is_negated() && self.formula.gates[node.index()].len() > NARROW
    }

    /// The players among the ascending `inputs` make up a joined row. An OR that has that row holds wherever they do.
    fn drop_what_the_row_implies(&self, inputs: &mut SmallVec<[Node; 8]>) {
        let players: SmallVec<[Node; 8]> = inputs
            .iter()
            .copied()
            .filter(|&input| self.player(input.positive()).is_some())
            .collect();
        let row = match players[..] {
            [only] => Some(only),
            _ => self.known_gate(FxBuildHasher.hash_one(&players[..]), &players),
        };
        if let Some(row) = row {
            inputs.retain(|input| {
                !(self.is_any_of_many(*input) && self.implies_within(row, *input, 0))
            });
        }
    }

    /// The disjunction of `inputs`; false if there are none.
    pub fn or(&mut self, inputs: impl IntoIterator<Item = Node>) -> Node {
        !self.and(inputs.into_iter().map(|input| !input))
    }

    /// True only if `a` implies `b`, which a look at the nearest gates shows.
    pub(crate) fn implies(&self, a: Node, b: Node) -> bool {
        self.implies_within(a, b, 3)
    }

    fn implies_within(&self, a: Node, b: Node, depth: u32) -> bool {
        if a == b || b == Node::TRUE || a == Node::FALSE {
            return true;
        }
        let inputs =
            |node: Node| if node.is_gate() { &self.formula.gates[node.index()] } else { &[][..] };
        let (of_a, of_b) = (inputs(a), inputs(b));
        if b.is_negated() && of_b.binary_search(&!a).is_ok()
            || !a.is_negated() && of_a.binary_search(&b).is_ok()
        {
            return true;
        }
        let follows = |a, b| self.implies_within(a, b, depth - 1);
        let is_short = |inputs: &[Node]| depth > 0 && (1..=NARROW).contains(&inputs.len());
        if a.is_negated() && depth == 3 && (1..=of_b.len()).contains(&of_a.len()) {
            return of_a.iter().all(|&input| follows(!input, b));
        }
        !b.is_negated() && is_short(of_b) && of_b.iter().all(|&input| follows(a, input))
            || !a.is_negated() && is_short(of_a) && of_a.iter().any(|&input| follows(input, b))
    }

    /// True only if `gate` holds wherever each of `lists` has a condition that holds.
    pub(crate) fn follows(&self, gate: Node, lists: &[&[Node]]) -> bool {
        self.follows_within(gate, lists, 5)
    }

    fn follows_within(&self, gate: Node, lists: &[&[Node]], depth: u32) -> bool {
        let inputs = if gate.is_gate() { &self.formula.gates[gate.index()] } else { &[][..] };
        let is_among = |list: &[Node]| {
            let mut rest = inputs.iter();
            gate.is_negated() && list.iter().all(|&wanted| rest.any(|&input| input == !wanted))
        };
        let part_follows = |&input: &Node| self.follows_within(gate.sign(input), lists, depth - 1);
        let by_parts = || match gate.is_negated() {
            _ if depth == 0 || !(1..=NARROW).contains(&inputs.len()) => false,
            true => inputs.iter().any(part_follows),
            false => inputs.iter().all(part_follows),
        };
        gate == Node::TRUE
            || lists.iter().any(|list| is_among(list))
            || by_parts()
            || lists.iter().any(|list| list.iter().all(|&input| self.implies(input, gate)))
    }

    /// The parts of a conjunction, however it is nested.
    pub(crate) fn conjuncts(&self, condition: Node) -> SmallVec<[Node; 8]> {
        let (mut found, mut pending) =
            (SmallVec::new(), SmallVec::<[Node; 8]>::from_elem(condition, 1));
        while let Some(next) = pending.pop() {
            if next.is_variable() || next.is_negated() {
                found.push(next);
            } else {
                pending.extend_from_slice(&self.formula.gates[next.index()]);
            }
        }
        found.sort_unstable();
        found.dedup();
        found
    }

    /// The player that is all of `condition`.
    pub(crate) fn player(&self, condition: Node) -> Option<u32> {
        let is_player =
            condition.is_variable() && !condition.is_negated() && !self.has_test(condition);
        is_player.then(|| condition.index() as u32)
    }

    /// The players of a condition that asks for all of them and for nothing else, in ascending order.
    pub(crate) fn team(&self, condition: Node) -> Option<SmallVec<[u32; 8]>> {
        let players = |parts: &[Node]| {
            let mut team = SmallVec::new();
            parts.iter().try_for_each(|&part| self.player(part).map(|player| team.push(player)))?;
            Some(team)
        };
        // Mostly it is one row, of one table or of several.
        let is_and = condition.is_gate() && !condition.is_negated();
        let parts = if is_and { &self.formula.gates[condition.index()] } else { &[condition][..] };
        players(parts).or_else(|| players(&self.conjuncts(condition)))
    }

    /// `condition` with each comparison replaced, unless `replace` gives nothing for one. It is given
    /// the comparison's place in the list.
    pub(crate) fn without_tests(
        &mut self,
        condition: Node,
        replace: &mut impl FnMut(&mut Self, usize) -> Option<Node>,
        known: &mut FxHashMap<Node, Node>,
    ) -> Option<Node> {
        let node = condition.positive();
        if !self.has_test(node) {
            return Some(condition);
        }
        if node.is_variable() {
            return Some(condition.sign(replace(self, node.index() - self.players as usize)?));
        }
        if !known.contains_key(&node) {
            let mut inputs = SmallVec::<[Node; 8]>::from_slice(&self.formula.gates[node.index()]);
            for input in &mut inputs {
                *input = deeper(|| self.without_tests(*input, replace, known))?;
            }
            known.insert(node, self.and(inputs));
        }
        Some(condition.sign(known[&node]))
    }
}
