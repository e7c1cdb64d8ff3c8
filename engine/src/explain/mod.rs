//! An explanation, from its plan to its rows.
//!
//! `bind` makes an [`Explanation`], which to DataFusion is a [`table`]. Scanning it reads what its
//! [`dimensions`] share. For each of those it numbers the players, has the [`games`] solved, and streams
//! their values as batches. Where a row is [`missing`], that says more. `BALANCED` is a [`comparison`] of groups, and
//! `BY SEGMENTS` first finds those groups, in [`segments`]. [`factors`] are players of their own, and `OVER` does all that for many
//! [`periods`], with each other table [`read_once`]. The [`edits`] of a query are players too. Where a change of the data
//! breaks a join, [`join_faults`] says so.

mod comparison;
mod dimensions;
mod edits;
mod factors;
mod games;
mod join_faults;
mod missing;
mod periods;
mod planning;
mod read_once;
mod segments;
mod table;

pub(crate) use edits::{Edited, ModelBinder};
pub(crate) use table::Explanation;
