//! From a Boolean function to its [`Attribution`], by the method that the options ask for: a circuit,
//! a truth table ([`enumerate`]) or the paper's reduction ([`stretch`]).
//!
//! It imports every layer but `game`.

mod attribution;
pub(crate) mod check;
mod enumerate;
mod stretch;

use std::sync::{Arc, OnceLock, PoisonError, RwLock};

pub use attribution::{Attribution, Mean, Ranking};
use num_bigint::BigInt;
use num_rational::BigRational;
use rustc_hash::FxHashMap;

use crate::circuit::Graph;
use crate::compile::{Target, compile, sample_whole};
use crate::formula::Lists;
use crate::kernel::{
    Folded, Program, Shapes, check_read_once, exact, quadrature, sample, uncertain,
};
use crate::sampler::Estimates;
use crate::{Error, Formula, Function, Measure, Method, Node, Options, Result, Value};

/// Programs with up to this many wires are remembered, and up to `CACHED_PROGRAMS` of them.
const CACHED_WIRES: usize = 64;
const CACHED_PROGRAMS: usize = 1 << 13;

/// A formula whose functions each read every variable at most once, as a safe plan builds them.
/// They need no compiling. Different functions may share gates and variables.
pub struct ReadOnce {
    graph: Graph,
    /// Uncertain players have no use for them.
    shapes: OnceLock<Shapes>,
}

impl ReadOnce {
    /// Its gates are sorted by shape, in linear time, when the first function is solved.
    pub fn new(formula: Formula) -> Self {
        Self { shapes: OnceLock::new(), graph: Graph::read_once(formula) }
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
    /// The probability of each of `players`.
    pub(crate) fn chances(&self, players: impl Iterator<Item = u32>) -> Vec<f64> {
        players.map(|player| self.options.chance(player)).collect()
    }

    /// A solver with these settings.
    pub fn new(options: Options) -> Self {
        Self { options, solved: RwLock::default() }
    }

    /// The values of the variables of `root`.
    pub fn solve(&self, formula: &Formula, root: Node) -> Result<Attribution> {
        self.check_options()?;
        let options = &self.options;
        let (graph, node) = match options.method.filter(|_| !options.is_uncertain()) {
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
            _ => self.circuit(formula, root)?,
        };
        let Folded { program, members } = self.fold(&graph, node);
        if !program.is_sampled() {
            return self.solve_program(Folded { program, members });
        }
        let worth = |present: bool| f64::from(formula.evaluate(root, |_| present));
        let Estimates { values, is_cut_short } =
            sample::estimate(&program, worth(true) - worth(false), options)?;
        let members = Lists::cut(members, &program.sizes);
        Ok(Attribution::new(members, values.into(), Method::Sample).cut_short(is_cut_short))
    }

    /// The values of the variables of a read-once `root`. It is an error if it is not read-once.
    pub fn solve_read_once(&self, read_once: &ReadOnce, root: Node) -> Result<Attribution> {
        self.check_options()?;
        let ReadOnce { graph, shapes } = read_once;
        let folded = match self.options.is_uncertain() {
            true => Folded::uncertain(graph, root, true, &self.options),
            false => shapes.get_or_init(|| Shapes::of_read_once(graph)).fold(graph, root),
        };
        check_read_once(&folded.members)?;
        match self.options.method {
            None | Some(Method::Compile) => self.solve_program(folded),
            Some(Method::Stretch) if !self.options.is_uncertain() => {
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
        exact::count_by_size(&Shapes::fold_circuit(&graph, node).program, n, &self.options)
    }

    /// That `root` holds, under [`Options::probabilities`].
    pub fn probability(&self, formula: &Formula, root: Node) -> Result<Mean> {
        let (graph, node) = self.circuit(formula, root)?;
        self.probability_of_circuit(&graph, node, false)
    }

    /// The same for a read-once `root`.
    pub fn probability_of_read_once(&self, read_once: &ReadOnce, root: Node) -> Result<Mean> {
        match self.options.method {
            None | Some(Method::Compile) if !self.options.exact => {
                self.check_options()?;
                let holds = uncertain::probability(read_once.formula(), root, &self.options)?;
                Ok(Mean::exact(Value::double(holds), Method::Compile))
            }
            None | Some(Method::Compile) => {
                self.probability_of_circuit(&read_once.graph, root, true)
            }
            Some(_) => self.probability(read_once.formula(), root),
        }
    }

    pub(crate) fn probability_of_circuit(
        &self,
        graph: &Graph,
        root: Node,
        is_read_once: bool,
    ) -> Result<Mean> {
        self.check_options()?;
        let options = &self.options;
        let Folded { program, members } = Folded::uncertain(graph, root, is_read_once, options);
        check_read_once(&members)?;
        Ok(if program.is_sampled() {
            Mean::sampled(sample::probability(&program, options)?)
        } else if options.exact {
            Mean::exact(
                Value::rational(exact::probability(&program, options)?, true),
                Method::Compile,
            )
        } else {
            Mean::exact(Value::double(quadrature::probability(&program, options)?), Method::Compile)
        })
    }

    fn circuit(&self, formula: &Formula, root: Node) -> Result<(Graph, Node)> {
        match self.options.method {
            Some(method @ (Method::Enumerate | Method::Stretch)) => Err(Error::Invalid(format!(
                "the method {} takes no probabilities; use the method auto",
                method.name()
            ))),
            Some(Method::Sample) => Ok(sample_whole(formula, root)),
            None if !self.options.exact => compile(formula, root, Target::Any, &self.options),
            _ => compile(formula, root, Target::Exact, &self.options),
        }
    }

    fn fold(&self, graph: &Graph, root: Node) -> Folded {
        match self.options.is_uncertain() {
            true => Folded::uncertain(graph, root, false, &self.options),
            false => Shapes::fold_circuit(graph, root),
        }
    }

    pub(crate) fn solve_circuit(&self, graph: &Graph, root: Node) -> Result<Attribution> {
        self.solve_program(self.fold(graph, root))
    }

    pub(crate) fn check_options(&self) -> Result<()> {
        self.options.check_interrupt()?;
        let Options { exact, method, tolerance, precision, .. } = self.options;
        if exact && method == Some(Method::Sample) {
            return Err(Error::Invalid("sampling cannot give exact values".into()));
        }
        if method == Some(Method::ClosedForm) {
            return Err(Error::Invalid("a closed form cannot be forced".into()));
        }
        if let Some(probability) = self.options.bad_probability {
            return Err(Error::Invalid(format!(
                "a probability must be from 0 to 1, not {probability}"
            )));
        }
        for (name, bound) in [("tolerance", tolerance), ("precision", precision)] {
            if let Some(bound) = bound.filter(|bound| bound.is_nan() || *bound <= 0.0) {
                return Err(Error::Invalid(format!("the {name} must be above 0, not {bound}")));
            }
        }
        Ok(())
    }

    fn solve_program(&self, Folded { program, members }: Folded) -> Result<Attribution> {
        let method = Method::Compile;
        if !program.chances.is_empty() && !self.options.exact {
            let values = self.doubles(&program)?.into_iter().map(|value| value + 0.0);
            return Ok(Attribution::of_unordered(
                members.into_iter().zip(values).collect(),
                method,
            ));
        }
        let players = Lists::cut(members, &program.sizes);
        let cacheable = program.blocks.is_empty()
            && program.chances.is_empty()
            && program.inputs.items().len() <= CACHED_WIRES;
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

    fn doubles(&self, program: &Program) -> Result<Vec<f64>> {
        match self.options.measure {
            Measure::Shapley => quadrature::shapley(program, &self.options),
            Measure::Banzhaf => quadrature::banzhaf(program, &self.options),
        }
    }

    fn class_values(&self, program: &Program) -> Result<Vec<Value>> {
        let fractions = match (self.options.exact, self.options.measure) {
            (false, _) => {
                return Ok(self.doubles(program)?.into_iter().map(Value::double).collect());
            }
            (true, Measure::Shapley) => exact::shapley(program, &self.options)?,
            (true, Measure::Banzhaf) => exact::banzhaf(program, &self.options)?,
        };
        Ok(fractions.into_iter().map(|fraction| Value::rational(fraction, true)).collect())
    }

    /// Runs a method that gives a fraction for each of the variables `0..n` of a formula of its own.
    fn by_fractions(
        &self,
        formula: &Formula,
        root: Node,
        method: Method,
        compute: impl FnOnce(&Formula, Node, usize) -> Result<Vec<BigRational>>,
    ) -> Result<Attribution> {
        let variables = formula.variables(root);
        let number =
            |v: usize| Node::variable(variables.partition_point(|&w| (w as usize) < v) as u32);
        let mut local = Formula::new();
        let root = formula.copy_into(root, &mut local, number);
        let fractions = compute(&local, root, variables.len())?;
        let values = fractions.into_iter().map(|f| Value::rational(f, self.options.exact));
        Ok(Attribution::of_each(variables.into_iter().zip(values), method))
    }
}

impl Function {
    /// That the function holds, under [`Options::probabilities`].
    pub fn probability(&self, options: &Options) -> Result<Mean> {
        let solver = Solver::new(options.clone());
        if self.is_circuit && matches!(options.method, None | Some(Method::Compile)) {
            return solver.probability_of_circuit(&self.graph, self.root, false);
        }
        let (formula, root) = self.to_formula();
        solver.probability(&formula, root)
    }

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
