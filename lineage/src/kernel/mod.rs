//! From a circuit to every player's value.
//!
//! Let f be the probability that the function holds when player i is present with probability
//! pᵢ. The Shapley value of i is the integral of ∂f/∂pᵢ along the diagonal p = (t, …, t) from 0
//! to 1, and its Banzhaf value is that derivative at t = ½.
//!
//! [`fold`] shrinks a circuit to a [`Program`] with one variable for each class of symmetric
//! players. [`pass`] gives all derivatives at a point, over any field. The points are chosen by
//! [`quadrature`] for doubles, by [`exact`] for fractions and by [`sample`] for estimates.
//!
//! Where players are [`uncertain`], an expected value is pᵢ times the same along the line to p.
//!
//! [`product`] uses the same passes for the mean of a product over rows.
//!
//! It imports `formula`, `circuit` and `compile`.
//!
//! ```text
//! a | b      f = 1 - (1 - p_a)(1 - p_b)      ∂f/∂p_a = 1 - t      Shapley: ∫ (1 - t) dt = 1/2
//! ```

pub(crate) mod exact;
mod fold;
pub(crate) mod gauss;
mod pass;
mod product;
mod program;
pub(crate) mod quadrature;
mod residues;
pub(crate) mod sample;
pub(crate) mod uncertain;
mod weigh;

pub(crate) use fold::Shapes;
pub(crate) use product::{Factors, Product};
pub(crate) use program::{Folded, Program, check_read_once};
pub(crate) use residues::Modulus;
pub(crate) use weigh::weigh;
