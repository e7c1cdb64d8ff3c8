//! An explanation, from its plan to its rows.
//!
//! `bind` makes an [`Explanation`], which to DataFusion is a [`table`]. Scanning it reads what its
//! [`dimensions`] share. For each it numbers the [`players`], has [`solve`] find each answer's values, and
//! has [`output`] stream them as batches. Where a row is [`missing`], that says more. This folder imports
//! `runtime`, `columns` and `semirings`.

mod dimensions;
mod missing;
pub(crate) mod output;
pub(crate) mod players;
pub(crate) mod solve;
mod table;

pub(crate) use table::Explanation;
