//! The numbers in which games are computed.
//!
//! A [`Number`] is a value from a query: a decimal, a double or a fraction. An algorithm is written once,
//! over any [`Real`], and runs on doubles for speed or on fractions for `EXACT`. This folder imports no other.

mod number;
mod operation;
mod real;

pub use number::Number;
pub use operation::{Operation, Rounding};
pub(crate) use real::{Real, Shares};

/// A sum of doubles whose error does not grow with its length. Terms that cancel give 0.
pub fn total(terms: impl IntoIterator<Item = f64>) -> f64 {
    Real::total(terms)
}
