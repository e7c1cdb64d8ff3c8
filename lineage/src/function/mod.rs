//! A Boolean function over named variables: read from [`text`], substituted into, compiled, counted
//! and written out. It imports the layers up to `kernel`; its values are in `solve`.

mod text;

use std::sync::Arc;

use num_bigint::BigInt;

use crate::circuit::{GateKind, Graph};
use crate::compile::{Target, compile};
use crate::kernel::{Program, Shapes, exact};
use crate::{Error, Formula, Node, Options, Result};

/// The most variables that a function may have.
pub(crate) const MAX_VARIABLES: usize = 10_000_000;

/// A Boolean function of the variables `0..variable_count()`, as a formula or as a deterministic
/// and decomposable circuit. It need not depend on all of them.
#[derive(Debug, Clone)]
pub struct Function {
    /// Has no blocks. Unless `is_circuit`, the inputs of its ANDs may share variables.
    pub(crate) graph: Graph,
    pub(crate) root: Node,
    pub(crate) is_circuit: bool,
    pub(crate) names: Names,
}

#[derive(Debug, Clone)]
pub(crate) enum Names {
    /// This many variables, named by their numbers from 1.
    Numbers(usize),
    Given(Arc<[String]>),
}

impl Function {
    /// Reads an expression such as `x1 & (x2 | !x3)`, DIMACS `p cnf` or `p dnf`, or a d-DNNF as c2d
    /// or d4 writes it. The content tells which.
    pub fn parse(text: &str) -> Result<Self> {
        text::parse(text)
    }

    pub(crate) fn unnamed(formula: Formula, root: Node, variables: usize) -> Self {
        let graph = Graph::read_once(formula);
        Self { graph, root, is_circuit: false, names: Names::Numbers(variables) }
    }

    /// The number of variables.
    pub fn variable_count(&self) -> usize {
        match &self.names {
            Names::Numbers(count) => *count,
            Names::Given(names) => names.len(),
        }
    }

    /// The name of a variable.
    ///
    /// # Panics
    /// If there is no such variable.
    pub fn name(&self, variable: usize) -> String {
        assert!(variable < self.variable_count(), "there is no variable {variable}");
        match &self.names {
            Names::Numbers(_) => (variable + 1).to_string(),
            Names::Given(names) => names[variable].clone(),
        }
    }

    /// Whether the function is held as a deterministic and decomposable circuit, so that counts and
    /// values need no compiling. Conditioning and substitution keep it one.
    pub fn is_circuit(&self) -> bool {
        self.is_circuit
    }

    /// The number of wires.
    pub fn size(&self) -> usize {
        self.graph
            .wires
            .reachable(self.root)
            .iter()
            .map(|&gate| self.graph.inputs(gate).len())
            .sum()
    }

    /// The function's value when each variable has the value that `assignment` gives it.
    pub fn evaluate(&self, assignment: impl Fn(usize) -> bool) -> bool {
        let (formula, root) = self.to_formula();
        formula.evaluate(root, |variable| assignment(variable as usize))
    }

    /// The function of the other variables when `variable` is fixed. Later variables move down.
    pub fn condition(&self, variable: usize, value: bool) -> Result<Self> {
        if variable >= self.variable_count() {
            return Err(Error::Invalid(format!("there is no variable {variable}")));
        }
        self.substitute(|other| usize::from(other != variable), value)
    }

    /// Replaces each variable i by the OR of `copies(i)` fresh ones, numbered in order. The OR of
    /// none is 0. The copies of `x` are named `x_1`, `x_2` and so on; a single one keeps the name.
    pub fn or_substitute(&self, copies: impl Fn(usize) -> usize) -> Result<Self> {
        self.substitute(copies, false)
    }

    /// As [`Self::or_substitute`], with ANDs. The AND of none is 1.
    pub fn and_substitute(&self, copies: impl Fn(usize) -> usize) -> Result<Self> {
        self.substitute(copies, true)
    }

    /// Fresh variables are independent of each other and of the rest, and each gate computes what
    /// it did before from equivalent inputs. So a circuit stays one, and grows by one wire a copy.
    fn substitute(&self, copies: impl Fn(usize) -> usize, conjoin: bool) -> Result<Self> {
        let (mut graph, mut names, mut variables) = (Graph::default(), Vec::new(), Vec::new());
        for variable in 0..self.variable_count() {
            let (first, count, name) = (names.len(), copies(variable), self.name(variable));
            if count > MAX_VARIABLES - first {
                return Err(Error::Limit(format!(
                    "a function has at most {MAX_VARIABLES} variables"
                )));
            }
            let copy = |k: usize| if count == 1 { name.clone() } else { format!("{name}_{k}") };
            names.extend((1..=count).map(copy));
            let fresh = (first as u32..names.len() as u32).map(Node::variable);
            variables.push(if conjoin { graph.and(fresh) } else { graph.or(fresh) });
        }
        let root = self.rebuild(&variables, |kind, inputs| match kind {
            GateKind::Decision => graph.decision(inputs[0], inputs[1], inputs[2]),
            GateKind::Exclusive => graph.exclusive(inputs),
            GateKind::And | GateKind::Block(_) => graph.and(inputs),
        });
        Ok(Self { graph, root, is_circuit: self.is_circuit, names: Names::Given(names.into()) })
    }

    /// Builds each gate again with `make`, inputs first. Variables past `variables` stay as they are.
    fn rebuild(
        &self,
        variables: &[Node],
        mut make: impl FnMut(GateKind, Vec<Node>) -> Node,
    ) -> Node {
        let mut gates = vec![Node::TRUE; self.graph.wires.gates.len()];
        let read = |gates: &[Node], node: Node| {
            let known = if node.is_variable() { variables } else { gates }.get(node.index());
            known.map_or(node, |&other| node.sign(other))
        };
        for gate in self.graph.wires.reachable(self.root) {
            let inputs = self.graph.inputs(gate).iter().map(|&input| read(&gates, input)).collect();
            gates[gate] = make(self.graph.kind(gate), inputs);
        }
        read(&gates, self.root)
    }

    pub(crate) fn to_formula(&self) -> (Formula, Node) {
        let mut formula = Formula::new();
        let root = self.rebuild(&[], |kind, inputs| match kind {
            GateKind::Decision => {
                let sides =
                    [[inputs[0], inputs[1]], [!inputs[0], inputs[2]]].map(|s| formula.and(s));
                formula.or(sides)
            }
            GateKind::Exclusive => formula.or(inputs),
            GateKind::And | GateKind::Block(_) => formula.and(inputs),
        });
        (formula, root)
    }

    /// The same function as a deterministic and decomposable circuit.
    pub fn compile(&self, options: &Options) -> Result<Self> {
        if self.is_circuit { Ok(self.clone()) } else { self.compile_afresh(options) }
    }

    fn compile_afresh(&self, options: &Options) -> Result<Self> {
        let (formula, root) = self.to_formula();
        let (graph, root) = compile(&formula, root, Target::Gates, options)?;
        Ok(Self { graph, root, is_circuit: true, names: self.names.clone() })
    }

    /// A d-DNNF of the function, in c2d's format. Variable i is written as i + 1.
    pub fn to_nnf(&self, options: &Options) -> Result<String> {
        Ok(self.normal_form(options)?.to_c2d(self.variable_count()))
    }

    /// A d-DNNF of the function, for Graphviz.
    pub fn to_dot(&self, options: &Options) -> Result<String> {
        Ok(self.normal_form(options)?.to_dot(|variable| self.name(variable)))
    }

    fn normal_form(&self, options: &Options) -> Result<text::Nnf> {
        let of = |circuit: &Self| text::Nnf::of(&circuit.graph, circuit.root);
        match self.is_circuit.then(|| of(self)).flatten() {
            Some(nnf) => Ok(nnf),
            None => of(&self.compile_afresh(options)?)
                .ok_or_else(|| Error::Invalid("the circuit has no negation normal form".into())),
        }
    }

    /// The number of models.
    pub fn count(&self, options: &Options) -> Result<BigInt> {
        exact::count(&self.program(options)?, self.variable_count(), options)
    }

    /// The number of models with 0, 1, …, n variables true.
    pub fn count_by_size(&self, options: &Options) -> Result<Vec<BigInt>> {
        exact::check_size_of_counts(self.variable_count())?;
        exact::count_by_size(&self.program(options)?, self.variable_count(), options)
    }

    fn program(&self, options: &Options) -> Result<Program> {
        if self.is_circuit {
            return Ok(Shapes::fold_circuit(&self.graph, self.root).program);
        }
        let (graph, root) = compile(&self.graph.wires, self.root, Target::Exact, options)?;
        Ok(Shapes::fold_circuit(&graph, root).program)
    }
}
