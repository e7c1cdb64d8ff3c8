//! The paper's method to the letter: count stretched functions, solve for the counts by size, and
//! weigh those.
//!
//! To *stretch* by l is to replace each variable by the OR of l new ones. If f has #k models of size k, the result has
//! Σ #k × (2^l - 1)^k models. The counts for l = 1 … n + 1 are a Vandermonde system in the #k.
//!
//! ```text
//! a | b     has 3, 15 and 63 models for l = 1, 2, 3   →   #0 = 0,  #1 = 2,  #2 = 1
//! ```

use num_bigint::BigInt;
use num_rational::BigRational;
use num_traits::One;
use rayon::prelude::*;

use crate::kernel::weigh;
use crate::reductions::{self, check_size, solve_vandermonde};
use crate::{Formula, Function, Node, Options, Result};

/// The values of any function, with its compiled circuit as the counting oracle.
pub(crate) fn values(function: &Function, options: &Options) -> Result<Vec<BigRational>> {
    check_size(function.variable_count(), reductions::MAX_STRETCHED / 2, "the method stretch")?;
    reductions::values_from_counts_by_size(&function.compile(options)?, options.measure, |f| {
        reductions::counts_by_size_from_or_counts(f, |stretched| stretched.count(options))
    })
}

/// The values of the variables `0..n` of a read-once function, with its safe plan as the oracle.
/// This shares no arithmetic with the kernel, so each checks the other.
pub(crate) fn read_once_values(
    formula: &Formula,
    root: Node,
    n: usize,
    options: &Options,
) -> Result<Vec<BigRational>> {
    check_size(n, reductions::MAX_STRETCHED, "the method stretch")?;
    let by_size = |absent: Option<usize>| {
        options.check_interrupt()?;
        let players = n - usize::from(absent.is_some());
        solve_vandermonde((1..=players + 1).map(|l| count(formula, root, l, absent)).collect())
    };
    let all = by_size(None)?;
    let value = |player: usize| {
        let gains = reductions::gains(&all, &by_size(Some(player))?);
        Ok(weigh(&gains, options.measure))
    };
    (0..n).into_par_iter().map(value).collect()
}

/// The models of a read-once function when each variable but `absent` is `l` copies of a row.
///
/// In the stretched query's safe plan, the first step on each atom projects away the fresh
/// attribute: a row is there in all but one of the 2^l subsets of its copies.
fn count(formula: &Formula, root: Node, l: usize, absent: Option<usize>) -> BigInt {
    // The models of a node, and the number of variables beneath it.
    let read = |gates: &[(BigInt, usize)], node: Node| {
        let (models, variables) = match node.index() {
            gate if !node.is_variable() => gates[gate].clone(),
            variable if Some(variable) == absent => (BigInt::ZERO, 0),
            _ => ((BigInt::one() << l) - 1, l),
        };
        (if node.is_negated() { (BigInt::one() << variables) - models } else { models }, variables)
    };
    let mut gates = Vec::new();
    for inputs in formula.gates.iter() {
        let factors = inputs.iter().map(|&input| read(&gates, input));
        gates.push(factors.fold((BigInt::one(), 0), |a, b| (a.0 * b.0, a.1 + b.1)));
    }
    read(&gates, root).0
}
