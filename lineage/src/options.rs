//! What to compute, and within which limits.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::memory::Reservation;
use crate::{Error, Memory, Result};

/// How a player's marginal contributions are averaged.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Measure {
    /// Over all orders of the players.
    #[default]
    Shapley,
    /// Over all sets of the other players.
    Banzhaf,
}

/// How a function's values are computed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Method {
    /// Compile to a circuit and differentiate it.
    Compile,
    /// Evaluate on every set of players.
    Enumerate,
    /// Count the models of stretched functions and solve for the values, as in the paper.
    Stretch,
    /// Estimate from random sets of players.
    Sample,
    /// A formula for the values, which some games of sums, means and extremes have. It is reported
    /// where it applies, and cannot be forced.
    ClosedForm,
}

impl Method {
    /// The name that the `method` column shows.
    pub fn name(self) -> &'static str {
        match self {
            Self::Compile => "compile",
            Self::Enumerate => "enumerate",
            Self::Stretch => "stretch",
            Self::Sample => "sample",
            Self::ClosedForm => "closed_form",
        }
    }
}

/// The settings of a [`Solver`](crate::Solver). By default: Shapley values as doubles, by
/// compilation, with whatever does not fit the node limit sampled.
#[derive(Debug, Clone)]
pub struct Options {
    pub(crate) measure: Measure,
    pub(crate) method: Option<Method>,
    pub(crate) exact: bool,
    pub(crate) max_nodes: u64,
    pub(crate) tolerance: Option<f64>,
    pub(crate) precision: Option<f64>,
    pub(crate) max_steps: u64,
    pub(crate) seed: u64,
    pub(crate) top: usize,
    pub(crate) vector_lanes: bool,
    probabilities: Option<Arc<[f64]>>,
    /// The first of those that does not lie from 0 to 1.
    pub(crate) bad_probability: Option<f64>,
    interrupt: Option<Arc<AtomicBool>>,
    memory: Option<Arc<dyn Memory>>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            measure: Measure::Shapley,
            method: None,
            exact: false,
            max_nodes: 100_000_000,
            tolerance: None,
            precision: None,
            max_steps: Self::MAX_STEPS,
            seed: 0,
            top: usize::MAX,
            vector_lanes: true,
            probabilities: None,
            bad_probability: None,
            interrupt: None,
            memory: None,
        }
    }
}

/// What sampling must reach unless a tolerance or a precision is given.
const TOLERANCE: f64 = 0.001;
const PRECISION: f64 = 0.05;

impl Options {
    /// The default of [`Self::max_steps`]: about a minute on two cores.
    pub const MAX_STEPS: u64 = 10_000_000_000;

    /// Chooses between Shapley and Banzhaf values.
    #[must_use]
    pub fn measure(self, measure: Measure) -> Self {
        Self { measure, ..self }
    }

    /// Forces a method. It is then an error if that method cannot finish.
    #[must_use]
    pub fn method(self, method: Method) -> Self {
        Self { method: Some(method), ..self }
    }

    /// Asks for fractions, which rules out sampling.
    #[must_use]
    pub fn exact(self, exact: bool) -> Self {
        Self { exact, ..self }
    }

    /// Limits the gates and table cells spent on the parts of a function that are not read-once.
    #[must_use]
    pub fn max_nodes(self, max_nodes: u64) -> Self {
        Self { max_nodes, ..self }
    }

    /// Sampling goes on until no error is above this times the game's largest absolute worth. With
    /// neither this nor a [precision](Self::precision), it is 0.001 and that is 0.05.
    #[must_use]
    pub fn tolerance(self, tolerance: f64) -> Self {
        Self { tolerance: Some(tolerance), ..self }
    }

    /// Sampling goes on until no error is above this times the largest absolute value.
    #[must_use]
    pub fn precision(self, precision: f64) -> Self {
        Self { precision: Some(precision), ..self }
    }

    /// Sampling stops after about this much work, whatever its errors. The result then says that it
    /// [was cut short](crate::Attribution::is_cut_short). A step takes some nanoseconds.
    #[must_use]
    pub fn max_steps(self, max_steps: u64) -> Self {
        Self { max_steps, ..self }
    }

    /// Says that only so many players of largest absolute value are wanted. Sampling then leaves the
    /// error of any other as it is, once that player is sure not to be among them.
    #[must_use]
    pub fn top(self, top: usize) -> Self {
        Self { top, ..self }
    }

    /// Seeds sampling. A seed gives the same result on any number of threads.
    #[must_use]
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// With `false`, the kernel takes one point at a time. The values are the same; this measures
    /// what vector instructions gain.
    #[must_use]
    pub fn vector_lanes(self, vector_lanes: bool) -> Self {
        Self { vector_lanes, ..self }
    }

    /// Variable i is present with the probability at i, or if there is none for certain. Values are then
    /// expected ones: the mean, over the sets that may be present, of a player's value among those alone.
    #[must_use]
    pub fn probabilities(self, probabilities: Arc<[f64]>) -> Self {
        let bad_probability =
            probabilities.iter().copied().find(|probability| !(0.0..=1.0).contains(probability));
        Self { probabilities: Some(probabilities), bad_probability, ..self }
    }

    pub(crate) fn is_uncertain(&self) -> bool {
        self.probabilities.is_some()
    }

    #[inline]
    pub(crate) fn chance(&self, variable: u32) -> f64 {
        self.probabilities
            .as_ref()
            .and_then(|all| all.get(variable as usize))
            .map_or(1.0, |chance| *chance)
    }

    /// Work stops with [`Error::Interrupted`] soon after another thread raises `flag`.
    #[must_use]
    pub fn interrupt(self, flag: Arc<AtomicBool>) -> Self {
        Self { interrupt: Some(flag), ..self }
    }

    /// Work stops with [`Error::Memory`] if `memory` refuses. No value depends on how much it has.
    #[must_use]
    pub fn memory(self, memory: Arc<dyn Memory>) -> Self {
        Self { memory: Some(memory), ..self }
    }

    pub(crate) fn hold(&self, bytes: usize) -> Result<Reservation<'_>> {
        let mut reservation = Reservation::new(self.memory.as_deref());
        reservation.grow(bytes).map(|()| reservation)
    }

    /// The largest error that is allowed in a game of this scale, with this largest value. If no value
    /// but 0 was found, no precision can be reached; the tolerance is then all, and the flag is set.
    pub(crate) fn bound(&self, scale: f64, largest: f64) -> (f64, bool) {
        let (tolerance, precision) = match (self.tolerance, self.precision) {
            (None, None) => (Some(TOLERANCE), Some(PRECISION)),
            given => given,
        };
        match precision {
            Some(precision) if largest > 0.0 => (
                (precision * largest)
                    .min(tolerance.map_or(f64::INFINITY, |tolerance| tolerance * scale)),
                false,
            ),
            _ => (tolerance.unwrap_or(TOLERANCE) * scale, precision.is_some()),
        }
    }

    pub(crate) fn is_interrupted(&self) -> bool {
        self.interrupt.as_ref().is_some_and(|flag| flag.load(Ordering::Relaxed))
    }

    pub(crate) fn check_interrupt(&self) -> Result<()> {
        if self.is_interrupted() { Err(Error::Interrupted) } else { Ok(()) }
    }
}
