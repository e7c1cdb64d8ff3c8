//! Games whose worth is a number: sums, extremes, ratios, quantiles, ranks and comparisons of them.
//!
//! ```
//! use shapql_lineage::game::{Games, Number};
//! use shapql_lineage::{Node, Options, Solver};
//!
//! // Player 0 brings 6 together with player 1, and player 1 brings 4 alone.
//! let mut games = Games::new(2)?;
//! let both = games.and([Node::variable(0), Node::variable(1)]);
//! let [six, four] = [6, 4].map(|amount| games.constant(Number::decimal(amount, 0)));
//! let total = games.sum([(both, six), (Node::variable(1), four)]);
//!
//! let solver = Solver::new(Options::default());
//! let game = solver.prepare(&mut games, total);
//! let values = solver.solve_game(&games, &game)?;
//! assert_eq!(values.iter().map(|(_, share)| share.value).collect::<Vec<_>>(), [3.0, 7.0]);
//! # Ok::<(), shapql_lineage::Error>(())
//! ```
//!
//! Shapley values are linear: those of a sum of games are the sums of the games' values. So a term is split
//! into parts that have a closed form, and what is left is evaluated on all sets of players or on a sample.
//! `solve` adds the parts up, with those that are `sampled`. `uncertain` gives their expected values where players
//! have probabilities. A [`Network`] has the games of a recursive query. This folder may import every other.

mod network;
mod possible;
mod sampled;
mod solve;
mod uncertain;

pub use network::Network;

#[doc(hidden)]
pub use crate::closed_forms::columnar;
pub use crate::closed_forms::kinds::Game;
pub use crate::evaluate::Oracle;
pub use crate::numbers::{Number, Operation, Rounding, total};
pub use crate::terms::{Fold, Games, Term};
