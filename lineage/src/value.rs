//! One player's value, exact or estimated.

use num_rational::BigRational;
use num_traits::ToPrimitive;

/// A Shapley or Banzhaf value.
#[derive(Debug, Clone, PartialEq, Default)]
#[non_exhaustive]
pub struct Value {
    /// The value, or its estimate.
    pub value: f64,
    /// The half-width of a 95% confidence interval if the value was sampled, else 0.
    pub error: f64,
    /// The value as a fraction, if [`Options::exact`](crate::Options::exact) asked for it.
    pub fraction: Option<BigRational>,
}

impl Value {
    pub(crate) fn double(value: f64) -> Self {
        Self { value: value + 0.0, ..Self::default() }
    }

    pub(crate) fn estimate((value, error): (f64, f64)) -> Self {
        Self { error, ..Self::double(value) }
    }

    pub(crate) fn rational(fraction: BigRational, keep: bool) -> Self {
        let value = fraction.to_f64().unwrap_or(f64::NAN);
        Self { value, error: 0.0, fraction: keep.then_some(fraction) }
    }
}
