//! From a Boolean function to its [`Attribution`], by the method that the options ask for: a circuit,
//! a truth table ([`enumerate`]) or the paper's reduction ([`stretch`]).
//!
//! It imports every layer but `game`.

mod attribution;
mod enumerate;
mod stretch;

use std::sync::{Arc, PoisonError, RwLock};

use num_bigint::BigInt;
use num_rational::BigRational;
use rustc_hash::FxHashMap;

pub use attribution::{Attribution, Value};

use crate::circuit::Graph;
use crate::compile::{Target, compile, sample_whole};
use crate::kernel::{Folded, Program, Shapes, exact, quadrature, sample};
use crate::{Error, Formula, Function, Measure, Method, Node, Options, Result};

/// Programs with up to this many wires are remembered, and up to `CACHED_PROGRAMS` of them.
const CACHED_WIRES: usize = 64;
const CACHED_PROGRAMS: usize = 50_000;

/// A formula whose functions each read every variable at most once, as a safe plan builds them.
/// They need no compiling. Different functions may share gates and variables.
pub struct ReadOnce {
    graph: Graph,
    shapes: Shapes,
}

impl ReadOnce {
    /// Sorts the gates of `formula` by shape, in linear time.
    pub fn new(formula: Formula) -> Self {
        let graph = Graph::read_once(formula);
        Self { shapes: Shapes::of_read_once(&graph), graph }
    }

    /// The formula as it was given.
    pub fn formula(&self) -> &Formula {
        &self.graph.wires
    }
}

/// Computes values under one set of [`Options`]. Threads can share it, and small functions of the
/// same shape are solved once. Large ones use the current rayon pool.
pub struct Solver {
    pub(crate) options: Options,
    solved: RwLock<FxHashMap<Program, Arc<[Value]>>>,
}

impl Solver {
    /// A solver with these settings.
    pub fn new(options: Options) -> Self {
        Self { options, solved: RwLock::default() }
    }

    /// The values of the variables of `root`.
    pub fn solve(&self, formula: &Formula, root: Node) -> Result<Attribution> {
        self.check_options()?;
        let options = &self.options;
        let (graph, node) = match options.method {
            Some(Method::Enumerate) => {
                return self.by_fractions(formula, root, Method::Enumerate, |local, root, n| {
                    enumerate::values(local, root, n, options)
                });
            }
            Some(Method::Stretch) => {
                return self.by_fractions(formula, root, Method::Stretch, |local, root, n| {
                    stretch::values(&Function::unnamed(local.clone(), root, n), options)
                });
            }
            Some(Method::Sample) => sample_whole(formula, root),
            None if !options.exact => compile(formula, root, Target::Any, options)?,
            _ => compile(formula, root, Target::Exact, options)?,
        };
        let Folded { program, players } = Shapes::fold_circuit(&graph, node)?;
        if !program.is_sampled() {
            return self.solve_program(Folded { program, players });
        }
        let worth = |present: bool| f64::from(formula.evaluate(root, |_| present));
        let (values, is_cut_short) =
            sample::estimate(&program, worth(true) - worth(false), options)?;
        let values =
            values.into_iter().map(|(value, error)| Value { error, ..Value::double(value) });
        Ok(Attribution::new(players, values.collect(), Method::Sample).cut_short(is_cut_short))
    }

    /// The values of the variables of a read-once `root`. It is an error if it is not read-once.
    pub fn solve_read_once(&self, read_once: &ReadOnce, root: Node) -> Result<Attribution> {
        self.check_options()?;
        let folded = read_once.shapes.fold(&read_once.graph, root)?;
        match self.options.method {
            None | Some(Method::Compile) => self.solve_program(folded),
            Some(Method::Stretch) => {
                self.by_fractions(read_once.formula(), root, Method::Stretch, |local, root, n| {
                    stretch::read_once_values(local, root, n, &self.options)
                })
            }
            Some(_) => self.solve(read_once.formula(), root),
        }
    }

    /// The number of models of `root` of each size, over the variables that occur in it.
    pub fn count_by_size(&self, formula: &Formula, root: Node) -> Result<Vec<BigInt>> {
        let n = formula.variables(root).len();
        exact::check_size_of_counts(n)?;
        let (graph, node) = compile(formula, root, Target::Exact, &self.options)?;
        exact::count_by_size(&Shapes::fold_circuit(&graph, node)?.program, n, &self.options)
    }

    fn solve_circuit(&self, graph: &Graph, root: Node) -> Result<Attribution> {
        self.solve_program(Shapes::fold_circuit(graph, root)?)
    }

    pub(crate) fn check_options(&self) -> Result<()> {
        let Options { exact, method, tolerance, precision, .. } = self.options;
        if exact && method == Some(Method::Sample) {
            return Err(Error::Invalid("sampling cannot give exact values".into()));
        }
        if method == Some(Method::ClosedForm) {
            return Err(Error::Invalid("a closed form cannot be forced".into()));
        }
        for (name, bound) in [("tolerance", tolerance), ("precision", precision)] {
            if let Some(bound) = bound.filter(|own| own.is_nan() || *own <= 0.0) {
                return Err(Error::Invalid(format!("the {name} must be above 0, not {bound}")));
            }
        }
        Ok(())
    }

    fn solve_program(&self, Folded { program, players }: Folded) -> Result<Attribution> {
        let method = Method::Compile;
        let cacheable = program.blocks.is_empty() && program.inputs.items().len() <= CACHED_WIRES;
        let solved = || self.solved.read().unwrap_or_else(PoisonError::into_inner);
        if let Some(values) = cacheable.then(|| solved().get(&program).cloned()).flatten() {
            return Ok(Attribution::new(players, values, method));
        }
        let values: Arc<[Value]> = self.class_values(&program)?.into();
        if cacheable && solved().len() < CACHED_PROGRAMS {
            let mut solved = self.solved.write().unwrap_or_else(PoisonError::into_inner);
            solved.insert(program, Arc::clone(&values));
        }
        Ok(Attribution::new(players, values, method))
    }

    fn class_values(&self, program: &Program) -> Result<Vec<Value>> {
        let options = &self.options;
        let doubles = |values: Vec<f64>| values.into_iter().map(Value::double).collect();
        let fractions = |all: Vec<_>| all.into_iter().map(|f| Value::rational(f, true)).collect();

        match (options.measure, options.exact) {
            (Measure::Shapley, false) => quadrature::shapley(program, options).map(doubles),
            (Measure::Banzhaf, false) => quadrature::banzhaf(program, options).map(doubles),
            (Measure::Shapley, true) => exact::shapley(program, options).map(fractions),
            (Measure::Banzhaf, true) => exact::banzhaf(program, options).map(fractions),
        }
    }

    /// Runs a route that gives a fraction for each of the variables `0..n` of a formula of its own.
    fn by_fractions(
        &self,
        formula: &Formula,
        root: Node,
        method: Method,
        route: impl FnOnce(&Formula, Node, usize) -> Result<Vec<BigRational>>,
    ) -> Result<Attribution> {
        let variables = formula.variables(root);
        let number =
            |v: usize| Node::variable(variables.partition_point(|&w| (w as usize) < v) as u32);
        let mut local = Formula::new();
        let root = formula.copy_into(root, &mut local, number);
        let fractions = route(&local, root, variables.len())?;
        let values =
            fractions.into_iter().map(|f| Value::rational(f, self.options.exact)).collect();
        Ok(Attribution::new(variables.into_iter().zip(0..).collect(), values, method))
    }
}

impl Function {
    /// The variables' Shapley or Banzhaf values.
    pub fn values(&self, options: &Options) -> Result<Attribution> {
        let solver = Solver::new(options.clone());
        if !self.is_circuit {
            return solver.solve(&self.graph.wires, self.root);
        }
        if matches!(options.method, None | Some(Method::Compile)) {
            return solver.solve_circuit(&self.graph, self.root);
        }
        let (formula, root) = self.to_formula();
        solver.solve(&formula, root)
    }
}
