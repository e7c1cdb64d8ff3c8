//! An explanation, from its plan to its rows.
//!
//! `bind` makes an [`Explanation`], which to DataFusion is a [`table`]. Scanning it reads what its
//! [`dimensions`] share. For each of those it numbers the players, has the [`games`] solved, and streams
//! their values as batches. Where a row is [`missing`], that says more. `BALANCED` is a [`comparison`] of groups, and
//! `BY SEGMENTS` first finds those groups, in [`segments`].

mod comparison;
mod dimensions;
mod games;
mod missing;
mod planning;
mod segments;
mod table;

pub(crate) use table::Explanation;
