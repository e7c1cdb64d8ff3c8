//! One forward and one backward sweep: a program's probability and all its derivatives.
//!
//! This is reverse-mode differentiation. The forward sweep gives each gate its probability. The backward sweep gives
//! each gate the derivative of the root by that gate, and hands it on to the inputs by the chain rule.
//!
//! ```text
//! a & g,  g = b | c,  at t = 1/2      forward:   g = 3/4,  root = 3/8
//!                                     backward:  ∂/∂a = 3/4,  ∂/∂g = 1/2,  ∂/∂b = 1/2 × (1 - 1/2) = 1/4
//! ```

use std::sync::{Mutex, PoisonError};

use multiversion::multiversion;

use super::Program;
use crate::circuit::field::{Block as Lanes, Field, LANES, Odds};
use crate::circuit::tables::Scratch;
use crate::circuit::{Block, Draws, GateKind, Hard};
use crate::memory::Reservation;
use crate::{Error, Node, Options, Result};

/// Estimates a sampled block from its inputs' odds, and writes its derivatives.
type Estimator<'a, V> = &'a mut dyn FnMut(&Hard, &[Odds<V>], &mut [V]) -> Odds<V>;

/// The memory of a pass, kept from one block of points to the next.
pub(crate) struct Pass<'a, V> {
    program: &'a Program,
    options: &'a Options,
    gates: Vec<Odds<V>>,
    /// For each wire, the derivative of its gate by one copy of its input.
    slopes: Vec<V>,
    adjoints: Vec<V>,
    inputs: Vec<Odds<V>>,
    tables: Scratch<V>,
    held: Option<Reservation<'a>>,
    /// After a run: the derivative by one player of each class.
    pub derivatives: Vec<V>,
}

impl<'a, V: Copy> Pass<'a, V> {
    pub fn new(program: &'a Program, options: &'a Options) -> Self {
        Self {
            program,
            options,
            gates: Vec::new(),
            slopes: Vec::new(),
            adjoints: Vec::new(),
            inputs: Vec::new(),
            tables: Scratch::default(),
            held: None,
            derivatives: Vec::new(),
        }
    }

    /// Returns the root's odds, given those of each class of players.
    #[inline(always)]
    pub fn run<F: Field<Value = V>>(
        &mut self,
        field: &F,
        point: impl Fn(usize) -> Odds<V> + Copy,
        estimator: Option<Estimator<'_, V>>,
    ) -> Result<Odds<V>> {
        self.options.check_interrupt()?;
        if self.held.is_none() {
            self.held = Some(self.options.hold(self.program.bytes_of_pass(size_of::<V>()))?);
        }
        self.forward(field, point, estimator)?;
        self.backward(field);
        Ok(read(&self.gates, point, self.program.root))
    }

    #[inline(always)]
    fn forward<F: Field<Value = V>>(
        &mut self,
        field: &F,
        point: impl Fn(usize) -> Odds<V> + Copy,
        mut estimator: Option<Estimator<'_, V>>,
    ) -> Result<()> {
        let program = self.program;
        self.gates.clear();
        self.slopes.resize(program.inputs.items().len(), field.zero());
        for (gate, kind) in program.kinds.iter().enumerate() {
            let wires = &program.inputs[gate];
            let slopes = &mut self.slopes[program.inputs.range(gate)];
            self.inputs.clear();
            for &(node, _) in wires {
                self.inputs.push(read(&self.gates, point, node));
            }
            let inputs = &mut self.inputs[..];
            let odds = match *kind {
                GateKind::And => conjunction(field, wires, inputs, slopes),
                GateKind::Decision => decision(field, inputs, slopes),
                GateKind::Exclusive => {
                    slopes.fill(field.one());
                    field.odds(inputs.iter().fold(field.zero(), |sum, a| field.add(sum, a.yes)))
                }
                GateKind::Block(index) => match (&program.blocks[index as usize], &mut estimator) {
                    (Block::Tables(tables), _) => {
                        tables.run(field, inputs, slopes, &mut self.tables, self.options)?
                    }
                    (Block::Sampled(hard), Some(estimate)) => estimate(hard, inputs, slopes),
                    (Block::Sampled(_), None) => {
                        return Err(Error::TooManyNodes { limit: self.options.max_nodes });
                    }
                },
            };
            self.gates.push(odds);
        }
        Ok(())
    }

    #[inline(always)]
    fn backward<F: Field<Value = V>>(&mut self, field: &F) {
        let program = self.program;
        self.adjoints.clear();
        self.adjoints.resize(program.kinds.len(), field.zero());
        self.derivatives.clear();
        self.derivatives.resize(program.sizes.len(), field.zero());
        self.credit(field, program.root, field.one());
        for gate in (1..program.kinds.len()).rev() {
            let adjoint = field.flush(self.adjoints[gate]);
            for (wire, &(node, _)) in program.inputs.range(gate).zip(&program.inputs[gate]) {
                self.credit(field, node, field.mul(adjoint, self.slopes[wire]));
            }
        }
    }

    #[inline(always)]
    fn credit<F: Field<Value = V>>(&mut self, field: &F, node: Node, amount: V) {
        let sums = if node.is_variable() { &mut self.derivatives } else { &mut self.adjoints };
        let sum = &mut sums[node.index()];
        *sum = if node.is_negated() { field.sub(*sum, amount) } else { field.add(*sum, amount) };
    }
}

/// Passes that no thread is using. Their memory is costly to fault in again.
pub(crate) struct Passes<'a> {
    program: &'a Program,
    options: &'a Options,
    idle: Mutex<Vec<Pass<'a, Lanes<LANES>>>>,
}

impl<'a> Passes<'a> {
    pub fn new(program: &'a Program, options: &'a Options) -> Self {
        Self { program, options, idle: Mutex::default() }
    }

    pub fn lend<T>(&self, work: impl FnOnce(&mut Pass<'a, Lanes<LANES>>) -> T) -> T {
        let idle = || self.idle.lock().unwrap_or_else(PoisonError::into_inner);
        let mut pass = idle().pop().unwrap_or_else(|| Pass::new(self.program, self.options));
        let result = work(&mut pass);
        idle().push(pass);
        result
    }
}

#[inline(always)]
fn read<V: Copy>(gates: &[Odds<V>], point: impl Fn(usize) -> Odds<V>, node: Node) -> Odds<V> {
    if node.is_variable() { point(node.index()) } else { gates[node.index()] }.signed(node)
}

/// An input's slope is the product of all other factors: a prefix times a suffix, since dividing
/// the whole product would fail at zero.
#[inline(always)]
fn conjunction<F: Field>(
    field: &F,
    wires: &[(Node, u32)],
    inputs: &mut [Odds<F::Value>],
    slopes: &mut [F::Value],
) -> Odds<F::Value> {
    let mut prefix = field.odds(field.one());
    for ((&(_, count), input), slope) in wires.iter().zip(&mut *inputs).zip(&mut *slopes) {
        *slope = prefix.yes;
        if count > 1 {
            let others = power(field, *input, count - 1);
            *slope = field.scale(*slope, others);
            *input = field.both(others, *input);
        }
        prefix = field.both(prefix, *input);
    }
    let mut suffix = field.one();
    for (input, slope) in inputs.iter().zip(slopes).rev() {
        *slope = field.mul(*slope, suffix);
        suffix = field.scale(suffix, *input);
    }
    prefix
}

/// The odds that `count` independent copies all hold; `count` is at least one.
#[inline(always)]
fn power<F: Field>(field: &F, base: Odds<F::Value>, count: u32) -> Odds<F::Value> {
    let mut result = base;
    for bit in (0..count.ilog2()).rev() {
        result = field.both(result, result);
        if count >> bit & 1 == 1 {
            result = field.both(result, base);
        }
    }
    result
}

#[inline(always)]
fn decision<F: Field>(
    field: &F,
    inputs: &[Odds<F::Value>],
    slopes: &mut [F::Value],
) -> Odds<F::Value> {
    let (test, high, low) = (inputs[0], inputs[1], inputs[2]);
    slopes.copy_from_slice(&[field.gap(high, low), test.yes, test.no]);
    field.settle(Odds {
        yes: field.add(field.mul(test.yes, high.yes), field.mul(test.no, low.yes)),
        no: field.add(field.mul(test.yes, high.no), field.mul(test.no, low.no)),
    })
}

/// A pass over a block of doubles, with the widest vectors that this processor has. `seed` drives
/// the sampled blocks.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl", "x86_64+avx2"))]
pub(crate) fn run_lanes(
    pass: &mut Pass<'_, Lanes<LANES>>,
    point: Odds<Lanes<LANES>>,
    seed: u64,
) -> Result<Odds<Lanes<LANES>>> {
    let mut draws = None;
    let mut estimate = |hard: &Hard, inputs: &[_], slopes: &mut [_]| {
        hard.estimate(inputs, slopes, draws.get_or_insert_with(|| Draws::new(seed)))
    };
    let program = pass.program;
    pass.run(&program.field::<LANES>(), |class| program.at(point, class), Some(&mut estimate))
}
