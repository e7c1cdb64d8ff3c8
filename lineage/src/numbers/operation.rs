//! What can be done to numbers.

/// Arithmetic over the rationals.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Operation {
    /// `+`.
    Add,
    /// `-`.
    Subtract,
    /// `*`.
    Multiply,
    /// `/`, which gives 0 for a divisor of 0.
    Divide,
    /// The left to the power of the right, as doubles compute it, or 0 where that is no number.
    Power,
    /// The logarithm of the right to the base of the left, likewise.
    Logarithm,
}

/// How a number loses digits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Rounding {
    /// To a whole number, toward zero.
    Truncate,
    /// To this many decimal places, halves away from zero.
    Places(i8),
    /// Down, to a whole number.
    Floor,
}
