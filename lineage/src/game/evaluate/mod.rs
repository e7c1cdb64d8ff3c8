//! Any term, by evaluating it on sets of players.
//!
//! A term is compiled (`build`, `hubs`) to a [`Machine`], a network of cells. Its [`State`] has the value of every
//! cell on up to 64 sets at once, one in each of its `lanes`. [`table`] takes it through every set, and
//! [`sample`] through random `draws`, in which uncertain players come by their [`presence`]. A game that is
//! no term can be sampled through an [`Oracle`].
//!
//! `direct` evaluates one set straight from the term. It shares nothing with the machine, and so can check it.

mod arithmetic;
mod build;
mod direct;
mod draws;
mod evaluators;
mod hubs;
mod lanes;
mod machine;
mod ordered;
pub(super) mod presence;
pub(super) mod sample;
mod state;
pub(super) mod table;

pub(super) use direct::{number, size_of_all, total, worth};
pub(super) use evaluators::Evaluators;
pub use evaluators::Oracle;
pub(super) use machine::Machine;
