//! Theorem 3.1 of "From Shapley Value to Model Counting and Back": Shapley values, model counts
//! and model counts by size reduce to each other.
//!
//! Each reduction takes its oracle as a parameter. Besides calling it, a reduction only substitutes
//! into the function and evaluates it at all zeros.
//!
//! ```
//! use shapql_lineage::{Function, Options, reductions};
//!
//! let f = Function::parse("x1 & (x2 | !x3)")?;
//! let count = |g: &Function| g.count(&Options::default());
//! let by_size = reductions::counts_by_size_from_or_counts(&f, count)?;
//! assert_eq!(by_size, [0, 1, 1, 1].map(Into::into));
//! # Ok::<(), shapql_lineage::Error>(())
//! ```

use num_bigint::BigInt;
use num_integer::{Integer, binomial};
use num_rational::BigRational;
use num_traits::{One, Zero};

use crate::kernel::weigh;
use crate::{Error, Function, Measure, Result};

/// A stretched function has n² variables, and its count as many bits.
pub(crate) const MAX_STRETCHED: usize = 64;
/// The reduction to Shapley values makes n² calls, on functions of up to n² variables.
const MAX_FOR_SHAPLEY_ORACLE: usize = 24;

/// Lemma 3.2: every variable's Shapley value, from an oracle for the model counts of each size.
pub fn shapley_from_counts_by_size(
    function: &Function,
    count_by_size: impl FnMut(&Function) -> Result<Vec<BigInt>>,
) -> Result<Vec<BigRational>> {
    values_from_counts_by_size(function, Measure::Shapley, count_by_size)
}

pub(crate) fn values_from_counts_by_size(
    function: &Function,
    measure: Measure,
    mut count_by_size: impl FnMut(&Function) -> Result<Vec<BigInt>>,
) -> Result<Vec<BigRational>> {
    let mut ask = |function: &Function| {
        let counts = count_by_size(function)?;
        let complete = counts.len() == function.variable_count() + 1;
        if complete { Ok(counts) } else { Err(inconsistent()) }
    };
    let all = ask(function)?;
    let value = |i: usize| {
        // F[Xi := 0] is the substitution of an empty OR, so the oracle's class of functions has it.
        let without = ask(&function.or_substitute(|j| usize::from(j != i))?)?;
        Ok(weigh(&gains(&all, &without), measure))
    };
    (0..function.variable_count()).map(value).collect()
}

/// #ₖF[Xi := 1] - #ₖF[Xi := 0] for each k, from the counts of F and of F[Xi := 0].
pub(crate) fn gains(all: &[BigInt], without: &[BigInt]) -> Vec<BigInt> {
    let gain = |k: usize| &all[k + 1] - without.get(k + 1).unwrap_or(&BigInt::ZERO) - &without[k];
    (0..without.len()).map(gain).collect()
}

/// Lemma 3.3: the model counts of each size, from an oracle for plain counts.
///
/// With every variable replaced by an OR of l fresh ones, the count is Σₖ (2^l - 1)^k #ₖF.
pub fn counts_by_size_from_or_counts(
    function: &Function,
    mut count: impl FnMut(&Function) -> Result<BigInt>,
) -> Result<Vec<BigInt>> {
    let n = function.variable_count();
    check_size(n, MAX_STRETCHED, "stretching")?;
    let counts = (1..=n + 1).map(|l| count(&function.or_substitute(|_| l)?));
    solve_vandermonde(counts.collect::<Result<_>>()?)
}

/// The same with ANDs of fresh variables, where the count is Σₖ (2^l - 1)^(n-k) #ₖF.
pub fn counts_by_size_from_and_counts(
    function: &Function,
    mut count: impl FnMut(&Function) -> Result<BigInt>,
) -> Result<Vec<BigInt>> {
    let n = function.variable_count();
    check_size(n, MAX_STRETCHED, "stretching")?;
    let counts = (1..=n + 1).map(|l| count(&function.and_substitute(|_| l)?));
    Ok(solve_vandermonde(counts.collect::<Result<_>>()?)?.into_iter().rev().collect())
}

/// Lemma 3.4: the model counts of each size, from an oracle for the Shapley value of the variable
/// with a given index.
///
/// Keep Xi, and replace each other variable by an OR of l fresh ones. Write
/// dₖ = #ₖF[Xi := 1] - #ₖF[Xi := 0] and Σₖ dₖ (1-q)^k q^(n-1-k) = Σⱼ aⱼ q^j. The Shapley value of Xi
/// is then Σⱼ aⱼ / (l·j + 1), which for l = 1..n is a Cauchy system in the aⱼ. This takes the place
/// of the system in the paper's proof, which keeps F's coefficients for the larger function.
pub fn counts_by_size_from_shapley(
    function: &Function,
    mut shapley: impl FnMut(&Function, usize) -> Result<BigRational>,
) -> Result<Vec<BigInt>> {
    let n = function.variable_count();
    check_size(n, MAX_FOR_SHAPLEY_ORACLE, "counting from Shapley values")?;
    // The system is the same for every i, and only the sum over i is needed.
    let mut system = Vec::new();
    for l in 1..=n {
        let value =
            |i: usize| shapley(&function.or_substitute(|j| if j == i { 1 } else { l })?, i * l);
        let sum = (0..n).map(value).sum::<Result<BigRational>>()?;
        let row = (0..n).map(|j| BigRational::new(BigInt::one(), (l * j + 1).into()));
        system.push(row.chain([sum]).collect());
    }
    let coefficients = solve_linear(system);
    let mut counts = vec![BigInt::from(function.evaluate(|_| false))];
    for k in 0..n {
        let term = |j: usize| &coefficients[j] * binomial(BigInt::from(n - 1 - j), k.into());
        // Claim 3.6: the dₖ of all variables sum to (k + 1) #ₖ₊₁F - (n - k) #ₖF.
        let gains: BigRational = (0..n - k).map(term).sum();
        let next = (gains + &counts[k] * (n - k)) / BigInt::from(k + 1);
        counts.push(next.is_integer().then(|| next.to_integer()).ok_or_else(inconsistent)?);
    }
    Ok(counts)
}

/// The cₖ with Σₖ cₖ (2^l - 1)^k = `heights[l - 1]`, by Newton's divided differences.
///
/// Those of a polynomial with integer coefficients are integers, so each rational on the way has
/// denominator 1, and a remainder proves the heights wrong.
pub(crate) fn solve_vandermonde(mut heights: Vec<BigInt>) -> Result<Vec<BigInt>> {
    let count = heights.len();
    let nodes: Vec<BigInt> = (1..=count).map(|l| (BigInt::one() << l) - 1).collect();
    for order in 1..count {
        for j in (order..count).rev() {
            let rise = &heights[j] - &heights[j - 1];
            let (slope, remainder) = rise.div_rem(&(&nodes[j] - &nodes[j - order]));
            heights[j] = remainder.is_zero().then_some(slope).ok_or_else(inconsistent)?;
        }
    }
    for start in (0..count).rev() {
        for j in start..count - 1 {
            heights[j] = &heights[j] - &nodes[start] * &heights[j + 1];
        }
    }
    Ok(heights)
}

/// Gauss-Jordan elimination on rows that end in their right-hand side. Every square part of a
/// Cauchy matrix is regular, so no pivot is zero.
fn solve_linear(mut rows: Vec<Vec<BigRational>>) -> Vec<BigRational> {
    for at in 0..rows.len() {
        let pivot: Vec<BigRational> = rows[at].iter().map(|entry| entry / &rows[at][at]).collect();
        for row in &mut rows {
            let factor = row[at].clone();
            row.iter_mut().zip(&pivot).skip(at).for_each(|(entry, by)| *entry -= &factor * by);
        }
        rows[at] = pivot;
    }
    rows.into_iter().filter_map(|mut row| row.pop()).collect()
}

pub(crate) fn check_size(players: usize, limit: usize, what: &str) -> Result<()> {
    if players <= limit {
        return Ok(());
    }
    Err(Error::Limit(format!(
        "{what} is limited to {limit} players, and this has {players}; use a circuit: \
         the method safe_plan or compile, or for counts --via circuit"
    )))
}

fn inconsistent() -> Error {
    Error::Invalid("the oracle's answers fit no Boolean function".into())
}
