//! From any formula to a circuit.
//!
//! Whatever is read-once is peeled off first, in about linear time: independent parts, common
//! factors, [`twins`] and modules ([`terms`]). What remains is a *core*. A core in clause form
//! goes to dense tables, or to [`branch`] if it is tiny, β-acyclic or too wide for tables. Any other
//! core is split on one variable and tried again. A core that exhausts the budget is sampled, if
//! that is allowed.
//!
//! It imports `formula` and `circuit`.

mod beta;
mod branch;
mod terms;
mod twins;

use std::sync::Arc;

use rustc_hash::FxHashMap;
pub(crate) use terms::multiply_out;
use terms::{Skeleton, Terms};

use crate::circuit::{Block, Graph, Hard, tables};
use crate::formula::{Dnf, deeper};
use crate::memory::Reservation;
use crate::{Error, Formula, Node, Options, Result};

/// Cores of up to this many variables are branched on. That keeps P(true) accurate where it is
/// tiny, which matters when a lineage has a million of them.
const TINY_CORE: usize = 7;
/// A wire that is rebuilt for a decision weighs about as much as this many table cells.
const WIRE_COST: u64 = 16;
/// About what compiling holds for a wire of the formula, and for a node of the limit that is no table cell.
const WIRE_BYTES: usize = 100;
const NODE_BYTES: usize = 2;

/// Which gates the circuit may have.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Target {
    /// AND, OR and decisions alone.
    Gates,
    /// Also tables.
    Exact,
    /// Also sampled blocks.
    Any,
}

type Outcome = Result<Node>;

pub(crate) fn compile(
    formula: &Formula,
    root: Node,
    target: Target,
    options: &Options,
) -> Result<(Graph, Node)> {
    let mut compiler = Compiler {
        graph: Graph::default(),
        terms: Terms::default(),
        compiled: FxHashMap::default(),
        budget: Budget { left: options.max_nodes, options, held: options.hold(0)? },
        target,
    };
    let is_clause = |node: &Node| {
        node.is_variable()
            || node.is_negated() && formula.gates[node.index()].iter().all(|n| n.is_variable())
    };
    // Most lineages are a DNF as they stand.
    let is_dnf = root.is_gate() && formula.gates[root.index()].iter().all(is_clause);
    let variable = |node: Node| node.is_variable().then_some(node);
    let any_clause = !root.positive();
    let clauses = is_dnf.then(|| multiply_out(formula, any_clause, &variable, &mut { usize::MAX }));
    let node = match clauses.flatten() {
        Some(clauses) => {
            compiler.budget.held.grow(WIRE_BYTES * clauses.items().len())?;
            compiler.clauses(Dnf::over_nodes(clauses))?.negate_if(root != any_clause)
        }
        None => {
            let term = compiler.terms.import(formula, root);
            compiler.budget.held.grow(WIRE_BYTES * compiler.terms.formula.gates.items().len())?;
            compiler.term(term)?
        }
    };
    Ok((compiler.graph, node))
}

/// A circuit that samples all of `root`, which must not be constant.
pub(crate) fn sample_whole(formula: &Formula, root: Node) -> (Graph, Node) {
    let mut terms = Terms::default();
    let root = terms.import(formula, root);
    let inputs: Vec<Node> = terms.formula.variables(root).into_iter().map(Node::variable).collect();
    let mut graph = Graph::default();
    if root.is_constant() {
        return (graph, root);
    }
    let mut local = Formula::new();
    let number = |v: usize| Node::variable(inputs.partition_point(|n| n.index() < v) as u32);
    let root = terms.formula.copy_into(root, &mut local, number);
    let node = graph.block(Block::Sampled(Arc::new(Hard::new(&local, root, inputs.len()))), inputs);
    (graph, node)
}

/// What is left of the node limit.
struct Budget<'a> {
    left: u64,
    options: &'a Options,
    held: Reservation<'a>,
}

impl Budget<'_> {
    fn spend(&mut self, nodes: u64) -> Result<()> {
        self.options.check_interrupt()?;
        let limit = self.options.max_nodes;
        self.left = self.left.checked_sub(nodes).ok_or(Error::TooManyNodes { limit })?;
        self.held.grow(NODE_BYTES * nodes as usize)
    }
}

struct Compiler<'a> {
    graph: Graph,
    terms: Terms,
    /// The circuit of each term met so far.
    compiled: FxHashMap<Node, Node>,
    budget: Budget<'a>,
    target: Target,
}

impl Compiler<'_> {
    fn term(&mut self, term: Node) -> Outcome {
        let gate = term.positive();
        if !gate.is_gate() {
            return Ok(term);
        }
        if let Some(&node) = self.compiled.get(&gate) {
            return Ok(term.sign(node));
        }
        let mut parts = Vec::new();
        for group in self.terms.independent_groups(gate) {
            parts.push(deeper(|| match group[..] {
                [only] => self.term(only),
                _ if group.len() == self.terms.inputs(gate).len() => self.connected(gate),
                _ => {
                    let part = self.terms.and(group);
                    self.term(part)
                }
            })?);
        }
        let node = self.graph.and(parts);
        self.compiled.insert(gate, node);
        Ok(term.sign(node))
    }

    /// A gate whose inputs are tied together by shared variables.
    fn connected(&mut self, gate: Node) -> Outcome {
        let skeleton = self.terms.skeleton(gate);
        let mut leaves = FxHashMap::default();
        for &leaf in &skeleton.leaves {
            let node = self.term(leaf)?;
            if node.is_constant() {
                let simpler = self.terms.given(&skeleton, leaf, node == Node::TRUE);
                return self.term(simpler);
            }
            leaves.insert(leaf, node);
        }
        for top in [!gate, gate] {
            let leaf = |node: Node| leaves.get(&node).copied();
            let mut room = 24 * skeleton.size + 2000;
            if let Some(clauses) = multiply_out(&self.terms.formula, top, &leaf, &mut room) {
                return Ok(top.sign(self.clauses(Dnf::over_nodes(clauses))?));
            }
        }
        let exact = self.without_sampling(|compiler| {
            let leaf = skeleton.leaves[0];
            let mut side = |value: bool| {
                compiler.budget.spend(WIRE_COST * skeleton.size as u64)?;
                let term = compiler.terms.given(&skeleton, leaf, value);
                compiler.term(term)
            };
            let (high, low) = (side(true)?, side(false)?);
            Ok(compiler.graph.decision(leaves[&leaf], high, low))
        })?;
        Ok(exact.unwrap_or_else(|| self.sampled_term(&skeleton, &leaves)))
    }

    fn clauses(&mut self, dnf: Dnf) -> Outcome {
        self.budget.spend(0)?;
        let mut dnf = dnf.without_subsumed();
        if dnf.clauses.len() > 1 {
            dnf = dnf.merged(&mut self.graph);
        }
        if dnf.clauses.is_empty() {
            return Ok(Node::FALSE);
        }
        if dnf.clauses.len() == 1 {
            return Ok(self.graph.and(dnf.clauses[0].iter().map(|&literal| dnf.node(literal))));
        }
        if let Some((mut factors, rest)) = dnf.factored() {
            factors.push(deeper(|| self.clauses(rest))?);
            return Ok(self.graph.and(factors));
        }
        let parts = dnf.components();
        if let [core] = &parts[..] {
            let exact = self.without_sampling(|compiler| compiler.core(core))?;
            return Ok(exact.unwrap_or_else(|| self.sampled_clauses(core)));
        }
        let nodes = parts.into_iter().map(|part| deeper(|| self.clauses(part)));
        let nodes: Vec<Node> = nodes.collect::<Result<_>>()?;
        Ok(self.graph.or(nodes))
    }

    fn core(&mut self, core: &Dnf) -> Outcome {
        let count = core.inputs.len();
        let by_frequency = || {
            let occurrences = core.occurrences();
            let mut order: Vec<u32> = (0..count as u32).collect();
            order.sort_by_key(|&variable| occurrences[variable as usize].len());
            order
        };
        if count <= TINY_CORE {
            return branch::branch(core, &by_frequency(), &mut self.graph, &mut self.budget);
        }
        // Tables pay 2^k cells for a clause of k literals, and branching does not.
        let has_wide_clause = core.clauses.iter().any(|clause| clause.len() > 16);
        let nested = has_wide_clause.then(|| beta::elimination_order(core)).flatten();
        if self.target != Target::Gates && nested.is_none() {
            let (left, options) = (self.budget.left, self.budget.options);
            if let Some(tables) = tables::plan(core, left as f64, options)? {
                self.budget.left -= left.min(tables.work() as u64);
                let inputs = core.inputs.iter().copied();
                return Ok(self.graph.block(Block::Tables(Arc::new(tables)), inputs));
            }
        }
        let nested = nested.or_else(|| beta::elimination_order(core));
        // Where tables have failed on narrow clauses, branching seldom succeeds: it gets a short try.
        let long_shot = nested.is_none() && !has_wide_clause && self.target != Target::Gates;
        let held_back = if long_shot { self.budget.left - self.budget.left / 16 } else { 0 };
        let order = nested.or_else(|| tables::elimination_order(core)).unwrap_or_else(by_frequency);
        self.budget.left -= held_back;
        let outcome = branch::branch(core, &order, &mut self.graph, &mut self.budget);
        self.budget.left += held_back;
        outcome
    }

    /// Tries for an exact circuit. `None` means that it does not fit and may be sampled instead.
    fn without_sampling(
        &mut self,
        attempt: impl FnOnce(&mut Self) -> Outcome,
    ) -> Result<Option<Node>> {
        if self.target != Target::Any {
            return attempt(self).map(Some);
        }
        self.target = Target::Exact;
        let outcome = attempt(self);
        self.target = Target::Any;
        match outcome {
            Err(Error::TooManyNodes { .. }) => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    fn sampled_clauses(&mut self, core: &Dnf) -> Node {
        let mut formula = Formula::new();
        let clauses: Vec<Node> =
            core.clauses.iter().map(|c| formula.and(c.iter().copied())).collect();
        let root = formula.or(clauses);
        self.sampled(&formula, root, core.inputs.clone())
    }

    fn sampled_term(&mut self, skeleton: &Skeleton, leaves: &FxHashMap<Node, Node>) -> Node {
        let variables = (0..).map(Node::variable);
        let mut copies: FxHashMap<_, _> = skeleton.leaves.iter().copied().zip(variables).collect();
        let (mut formula, mut root) = (Formula::new(), Node::TRUE);
        for &gate in &skeleton.gates {
            root =
                formula.and(self.terms.inputs(gate).iter().map(|n| n.sign(copies[&n.positive()])));
            copies.insert(gate, root);
        }
        self.sampled(&formula, root, skeleton.leaves.iter().map(|leaf| leaves[leaf]).collect())
    }

    fn sampled(&mut self, formula: &Formula, root: Node, inputs: Vec<Node>) -> Node {
        let hard = Hard::new(formula, root, inputs.len());
        self.graph.block(Block::Sampled(Arc::new(hard)), inputs)
    }
}
