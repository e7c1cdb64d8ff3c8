//! The part of a function that no circuit was found for, estimated from random inputs.
//!
//! The estimates of its probability and derivatives are unbiased. The circuit around it is linear
//! in each of them, so that circuit passes them on without bias and adds no noise of its own.
//!
//! Which inputs decide each of the `draws` is read off the `clauses` of a DNF, and for other `gates`
//! found by flipping the inputs in turn.

mod clauses;
mod draws;
mod gates;

use clauses::Clauses;
use draws::share;
pub(crate) use draws::{DRAWS, Draws};
use gates::Gates;

use super::field::{Block, LANES, Odds};
use crate::{Formula, Node};

#[derive(Debug)]
pub(crate) struct Hard(Form);

#[derive(Debug)]
enum Form {
    Clauses(Clauses),
    Gates(Gates),
}

impl Hard {
    /// The function `root`, which is not constant, of the variables below `inputs`.
    pub fn new(formula: &Formula, root: Node, inputs: usize) -> Self {
        let gates = || Form::Gates(Gates::new(formula, root, inputs));
        Self(Clauses::new(formula, root, inputs).map_or_else(gates, Form::Clauses))
    }

    /// As a number of gates with two inputs.
    pub fn size(&self) -> usize {
        match &self.0 {
            Form::Clauses(clauses) => clauses.size(),
            Form::Gates(gates) => gates.size(),
        }
    }

    /// Draws the inputs with their odds. Returns how often the function held, and writes how often
    /// each input decided it.
    #[inline(always)]
    pub fn estimate(
        &self,
        inputs: &[Odds<Block<LANES>>],
        slopes: &mut [Block<LANES>],
        draws: &mut Draws,
    ) -> Odds<Block<LANES>> {
        let outcome = match &self.0 {
            Form::Clauses(clauses) if clauses.is_saturated(inputs) => {
                slopes.fill([0.0; LANES]);
                [u64::MAX; LANES]
            }
            Form::Clauses(clauses) => clauses.decide(&draws.all(inputs), slopes),
            Form::Gates(gates) => gates.decide(draws.all(inputs), slopes),
        };
        Odds { yes: outcome.map(share), no: outcome.map(|bits| share(!bits)) }
    }
}
