//! Provenance in a semiring: a product for each way to an answer, and the sum of those.
//!
//! One [`evaluation`] serves those that are [`built_in`] and a program's own. This folder imports `columns` alone.

mod built_in;
mod evaluation;

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
pub(crate) use evaluation::Derivations;

use crate::ErrorKind;
use crate::error::{Outcome, fail};

/// What `EXPLAIN LINEAGE (SEMIRING name)` computes. Give one to [`SessionBuilder::semiring`](crate::SessionBuilder::semiring).
///
/// ```
/// /// The widest route, where a route is as wide as its narrowest link.
/// struct Widest;
///
/// impl shapql::Semiring for Widest {
///     type Value = f64;
///     const IS_IDEMPOTENT: bool = true;
///
///     fn player(&self, player: shapql::Token) -> f64 {
///         player.weight()
///     }
///     fn sum(&self, terms: Vec<f64>) -> f64 {
///         terms.into_iter().fold(0.0, f64::max)
///     }
///     fn product(&self, factors: Vec<f64>) -> f64 {
///         factors.into_iter().fold(f64::INFINITY, f64::min)
///     }
/// }
/// let session = shapql::Session::builder().semiring("widest", Widest).build();
/// ```
pub trait Semiring: Send + Sync + 'static {
    /// Its elements.
    type Value: Clone + PartialEq + Send + Sync;
    /// Whether a + a = a. Only then can a recursion have cycles.
    const IS_IDEMPOTENT: bool = false;

    /// The element of a player.
    fn player(&self, player: Token) -> Self::Value;
    /// The sum of any number of elements; of none it is the zero.
    fn sum(&self, terms: Vec<Self::Value>) -> Self::Value;
    /// Their product; of none it is the one.
    fn product(&self, factors: Vec<Self::Value>) -> Self::Value;

    /// For elements that grow: their terms, and the numbers in all of those. Work stops when they are too many.
    fn size(&self, _value: &Self::Value) -> [usize; 2] {
        [1, 0]
    }
}

/// The players of a statement.
pub(crate) trait Tokens: Sync {
    fn name(&self, variable: u32) -> String;
    fn weight(&self, variable: u32) -> f64;
}

/// A player, as a [`Semiring`] sees it.
#[derive(Clone, Copy)]
pub struct Token<'a> {
    variable: u32,
    all: &'a dyn Tokens,
}

impl Token<'_> {
    /// As in `emp:3`, or under `BY` the group's name.
    pub fn name(self) -> String {
        self.all.name(self.variable)
    }

    /// Its `WEIGHT` or its `PROBABILITY`; 1 by default.
    pub fn weight(self) -> f64 {
        self.all.weight(self.variable)
    }
}

impl Debug for Token<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        Debug::fmt(&self.name(), f)
    }
}

/// A semiring with the way that its elements are written: `provenance`, and perhaps `witness`.
pub(crate) trait Provenance: Send + Sync {
    fn types(&self) -> &[DataType];
    /// The columns of each answer.
    fn of(&self, derivations: &Derivations) -> Outcome<Vec<Vec<ScalarValue>>>;
}

impl Debug for dyn Provenance {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.types().fmt(f)
    }
}

type Write<S> = fn(<S as Semiring>::Value, &dyn Tokens) -> Outcome<Vec<ScalarValue>>;

struct Written<S: Semiring>(S, Vec<DataType>, Write<S>);

impl<S: Semiring> Provenance for Written<S> {
    fn types(&self) -> &[DataType] {
        &self.1
    }

    fn of(&self, derivations: &Derivations) -> Outcome<Vec<Vec<ScalarValue>>> {
        derivations
            .evaluate(&self.0)?
            .into_iter()
            .map(|value| self.2(value, derivations.tokens))
            .collect()
    }
}

/// Those of a session, by name.
#[derive(Debug, Clone)]
pub(crate) struct Semirings(BTreeMap<String, Arc<dyn Provenance>>);

impl Default for Semirings {
    fn default() -> Self {
        Self(built_in::all().into_iter().map(|entry| (entry.0.into(), entry.1)).collect())
    }
}

impl Semirings {
    pub fn add<S: Semiring<Value: Display>>(&mut self, name: &str, semiring: S) {
        self.0.insert(
            name.to_lowercase(),
            Arc::new(Written(semiring, vec![DataType::Utf8], |value, _| {
                Ok(vec![value.to_string().into()])
            })),
        );
    }

    pub fn get(&self, name: &str) -> Outcome<Arc<dyn Provenance>> {
        let all = || self.0.keys().cloned().collect::<Vec<_>>().join(", ");
        self.0.get(name).cloned().map_or_else(
            || fail(ErrorKind::Query, format!("no semiring `{name}`; the semirings are {}", all())),
            Ok,
        )
    }
}
