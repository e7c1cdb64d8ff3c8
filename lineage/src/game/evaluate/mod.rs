//! Any term, by evaluating it. A term becomes a [`Machine`] that follows players as they come and go.
//! [`table`] takes it through every set of players, and [`sample`] through random ones.

mod build;
mod machine;
pub(super) mod sample;
pub(super) mod table;

pub(super) use machine::Machine;
