//! A ratio A/B of two sums as an integral. For B > 0 it is that of A·e^(-sB) over all s > 0, and e^(-sB) has
//! a factor for each row that is present. So with each player present with the chance t, its mean is a product.
//!
//! ```text
//! (3 if a) / (2 if a, 1 if b)   →   the mean of A·e^(-sB) is  3·t·e^(-2s) × (1 - t + t·e^(-s))
//! ```
//!
//! `trees` computes that and its derivatives where the players form a forest of `paths`, with its many `leaves`
//! in bunches. `swaps` does so where each row has one player. `points` says at which s and t.

mod leaves;
pub(super) mod paths;
pub(super) mod points;
pub(super) mod swaps;
pub(super) mod trees;
