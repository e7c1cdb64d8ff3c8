//! The definition of the values, for the methods that count sets by their size.
//!
//! ```text
//! Shapley = Σ k! (n - 1 - k)! / n! × gains[k]         Banzhaf = Σ gains[k] / 2^(n - 1)
//!
//! a in a & (b | c):  the gains are 0, 2, 1   →   Shapley 2/6 + 2/6 = 2/3,   Banzhaf 3/4
//! ```

use num_bigint::BigInt;
use num_rational::BigRational;

use crate::Measure;

/// A player's value from its *gains*: entry k is the sum of its marginal contributions to the sets
/// of k others.
pub(crate) fn weigh(gains: &[BigInt], measure: Measure) -> BigRational {
    let n = gains.len();
    match measure {
        Measure::Banzhaf => BigRational::new(gains.iter().sum(), BigInt::from(1) << (n - 1)),
        Measure::Shapley => {
            let mut factorials = vec![BigInt::from(1)];
            (1..=n).for_each(|k| factorials.push(&factorials[k - 1] * k));
            let terms =
                gains.iter().enumerate().map(|(k, d)| d * &factorials[k] * &factorials[n - 1 - k]);
            BigRational::new(terms.sum(), factorials[n].clone())
        }
    }
}
