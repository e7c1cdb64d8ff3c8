//! Games whose values have a formula, so that no set of players needs to be tried.
//!
//! `kinds` recognises them among the parts of a term. Where each row has one player, the `columnar` kernels take
//! plain columns and need no term. Both use the `integrals` for ratios, and the `chances` of a set's size.
//! This folder imports `numbers`, `terms` and `evaluate`.

mod chances;
pub mod columnar;
mod integrals;
pub(crate) mod kinds;
