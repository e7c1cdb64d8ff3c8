//! The check that exact Shapley values pass before they are given: they add up to v(all) - v(none).
//!
//! ```text
//! SUM(3 if a, 5 if b)     values 3 and 5 pass;  values 4 and 5 fail, since v(all) - v(none) is 8
//! ```

use super::{Attribution, Solver};
use crate::{Error, Measure, Method, Result};

/// What rounding may leave, as a part of the sum of the absolute values, and of the largest number in the game.
const ROUNDING_OF_VALUES: f64 = 1e-9;
const ROUNDING_OF_WORTHS: f64 = 1e-11;

/// The sum of some values, and of their absolute values. It has two levels, so that millions of roundings do not pile up.
pub(crate) fn sums(mut values: impl ExactSizeIterator<Item = f64>) -> [f64; 2] {
    let add = |[sum, size]: [f64; 2], more: [f64; 2]| [sum + more[0], size + more[1]];
    let runs = 0..values.len().div_ceil(1024);
    runs.map(|_| values.by_ref().take(1024).map(|value| [value, value.abs()]).fold([0.0; 2], add))
        .fold([0.0; 2], add)
}

impl Solver {
    /// Fails unless `values` add up to the total of their game. `ends` gives that total, found apart from
    /// the values, and the largest number that went into it.
    ///
    /// It is not called for Banzhaf or expected values, whose sum is another, or for estimates, which are
    /// shifted to that sum.
    pub fn check_total(
        &self,
        values: &Attribution,
        ends: impl FnOnce() -> (f64, f64),
    ) -> Result<()> {
        self.check_sums(
            values.method(),
            || {
                values.as_doubles().map_or_else(
                    || sums(values.sums_of_classes()),
                    |all| sums(all.iter().map(|share| share.1)),
                )
            },
            ends,
        )
    }

    /// The same, given the sum of the values and that of their absolute values.
    pub(crate) fn check_sums(
        &self,
        method: Method,
        sums: impl FnOnce() -> [f64; 2],
        ends: impl FnOnce() -> (f64, f64),
    ) -> Result<()> {
        let options = &self.options;
        if options.measure != Measure::Shapley || options.is_uncertain() || method == Method::Sample
        {
            return Ok(());
        }
        let ((total, largest), [sum, size]) = (ends(), sums());
        if (sum - total).abs() <= ROUNDING_OF_VALUES * size + ROUNDING_OF_WORTHS * largest {
            return Ok(());
        }
        Err(Error::Limit(format!(
            "the values that the method {} found add up to {sum}, and must add up to {total}, so they are not given; \
             this is a fault of shapql, and the method sample is a way around it",
            method.name()
        )))
    }
}
