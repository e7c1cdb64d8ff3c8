//! Any term, by evaluating it. A term becomes a [`Machine`] that follows players as they come and go.
//! [`table`] takes it through every set of players, and [`sample`] through random ones. A function of
//! a few [`Sums`] has a quicker way to follow them. A game that is no term can be sampled through an [`Oracle`]. Uncertain players come by draws of their [`presence`]. For one set alone, `direct` is quicker.

mod build;
mod direct;

mod followers;
mod machine;
mod ordered;
pub(super) mod presence;
mod probe;
pub(super) mod sample;
mod sizes;
mod sums;
pub(super) mod table;

pub(super) use direct::{is_possible, number, size_of_all, total, worth};
pub use followers::Oracle;
pub(super) use followers::{Asking, Flipping, Follower};
pub(super) use machine::Machine;
pub(super) use sums::Sums;
