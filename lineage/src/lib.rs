//! Shapley values, Banzhaf values and model counts of Boolean functions.
//!
//! ```
//! use shapql_lineage::{Function, Options};
//!
//! let f = Function::parse("x1 & (x2 | !x3)")?;
//! let values = f.values(&Options::default().exact(true))?;
//! let fractions = values.iter().flat_map(|(_, value)| &value.fraction);
//! assert_eq!(fractions.map(|f| f.to_string()).collect::<Vec<_>>(), ["5/6", "1/3", "-1/6"]);
//! # Ok::<(), shapql_lineage::Error>(())
//! ```
//!
//! A [`Function`] stands alone and has named variables. For the many lineages of one query, build
//! them in a [`Formula`] and hand them to a [`Solver`]. [`reductions`] has the constructions of the
//! paper "From Shapley Value to Model Counting and Back" (Kara, Olteanu and Suciu), and [`game`] has
//! games whose worth is a number.
//!
//! # Layers
//!
//! Each imports only those before it.
//!
//! 1. `formula`: Boolean functions as gates or as clauses.
//! 2. `circuit`: the form in which a function's probability can be computed gate by gate.
//! 3. `compile`: from a formula to a circuit.
//! 4. `kernel`: from a circuit to values and counts. Where it must estimate, it feeds the `sampler`.
//! 5. `function` and [`reductions`]: functions with names, as text, and under substitution.
//! 6. `solve`: the choice of a method.
//! 7. `numbers` and `terms`: numbers that depend on the players, such as a sum or a median.
//! 8. `evaluate`: the values of any term, from its worth on all sets of players or on a sample.
//! 9. `closed_forms`: the values of the terms that have a formula.
//! 10. [`game`]: a term split between those two; and paths in a network.

mod circuit;
mod closed_forms;
mod compile;
mod error;
mod evaluate;
mod formula;
mod function;
pub mod game;
mod kernel;
mod memory;
mod numbers;
mod options;
pub mod reductions;
mod sampler;
mod solve;
mod terms;
mod value;

pub use error::{Error, Result};
pub use formula::{Formula, Node};
pub use function::Function;
pub use memory::Memory;
pub use num_bigint::BigInt;
pub use num_rational::BigRational;
pub use options::{Measure, Method, Options};
pub use solve::{Attribution, Mean, Ranking, ReadOnce, Solver};
pub use value::Value;
