//! Any term, by evaluating it on sets of players.
//!
//! A term is compiled (`build`, `hubs`) to a [`Machine`], a network of cells. Its [`State`] has the value of every
//! cell on up to 64 sets at once, one in each of its `lanes`. [`table`] takes it through every set, and
//! [`sample`] through `replicates` of random `draws`, in which uncertain players come by their [`presence`]. A game that is
//! no term can be sampled through an [`Oracle`]. `unseen` bounds what the draws may have missed. `thresholds` and
//! `dead_ends` spare a flip the cells that cannot matter.

mod arithmetic;
mod build;
mod dead_ends;
mod draws;
mod evaluators;
mod hubs;
mod lanes;
mod machine;
mod ordered;
pub(crate) mod presence;
mod replicates;
pub(crate) mod sample;
mod state;
pub(crate) mod table;
#[cfg(test)]
mod tests;
mod thresholds;
mod unseen;

pub(crate) use evaluators::Evaluators;
pub use evaluators::Oracle;
pub(crate) use machine::Machine;
