//! The values of a function's players.

use std::sync::{Arc, OnceLock};

use num_rational::BigRational;
use num_traits::{ToPrimitive, Zero};

use crate::Method;

/// With more players than this, a value can be too small for a double without being zero.
const NO_UNDERFLOW: usize = 256;

/// A Shapley or Banzhaf value.
#[derive(Debug, Clone, PartialEq, Default)]
#[non_exhaustive]
pub struct Value {
    /// The value, or its estimate.
    pub value: f64,
    /// The half-width of a 95% confidence interval if the value was sampled, else 0.
    pub error: f64,
    /// The value as a fraction, if [`Options::exact`](crate::Options::exact) asked for it.
    pub fraction: Option<BigRational>,
}

impl Value {
    pub(crate) fn double(value: f64) -> Self {
        Self { value: value + 0.0, ..Self::default() }
    }

    pub(crate) fn estimate((value, error): (f64, f64)) -> Self {
        Self { error, ..Self::double(value) }
    }

    pub(crate) fn rational(fraction: BigRational, keep: bool) -> Self {
        let value = fraction.to_f64().unwrap_or(f64::NAN);
        Self { value, error: 0.0, fraction: keep.then_some(fraction) }
    }
}

/// A probability, or the expected worth of a game.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Mean {
    /// The number.
    pub value: Value,
    /// The route taken. Only [`Method::Sample`] is not exact.
    pub method: Method,
    /// Whether sampling stopped before the error was as small as was asked.
    pub is_cut_short: bool,
}

impl Mean {
    pub(crate) fn exact(value: Value, method: Method) -> Self {
        Self { value, method, is_cut_short: false }
    }

    pub(crate) fn sampled(estimate: (f64, f64), is_cut_short: bool) -> Self {
        Self { value: Value::estimate(estimate), method: Method::Sample, is_cut_short }
    }
}

/// The players of a function with their values. A variable that is not listed has the value 0.
///
/// Symmetric players form a *class*, which holds their value once.
#[derive(Debug, Clone)]
pub struct Attribution {
    doubles: Option<Vec<(u32, f64)>>,
    /// Made from `doubles` when it is first needed.
    listed: OnceLock<Listed>,
    method: Method,
    is_cut_short: bool,
}

#[derive(Debug, Clone)]
struct Listed {
    players: Vec<(u32, u32)>,
    classes: Arc<[Value]>,
}

impl Attribution {
    /// `players` holds variables, ascending, with their indices into `classes`.
    pub(crate) fn new(mut players: Vec<(u32, u32)>, classes: Arc<[Value]>, method: Method) -> Self {
        let few = players.len() <= NO_UNDERFLOW;
        let is_zero = |value: &Value| match &value.fraction {
            Some(fraction) => fraction.is_zero(),
            None => few && value.value == 0.0 && value.error == 0.0,
        };
        if classes.iter().any(is_zero) {
            players.retain(|&(_, class)| !is_zero(&classes[class as usize]));
        }
        Self {
            doubles: None,
            listed: Listed { players, classes }.into(),
            method,
            is_cut_short: false,
        }
    }

    /// Of exact values, in ascending order of their players.
    pub(crate) fn of_doubles(mut doubles: Vec<(u32, f64)>, method: Method) -> Self {
        doubles.retain(|own| own.1 != 0.0);
        Self { doubles: Some(doubles), listed: OnceLock::new(), method, is_cut_short: false }
    }

    pub(crate) fn cut_short(self, is_cut_short: bool) -> Self {
        Self { is_cut_short, ..self }
    }

    fn listed(&self) -> &Listed {
        self.listed.get_or_init(|| {
            let doubles = self.doubles.as_deref().unwrap_or_default();
            let classes = doubles.iter().map(|own| Value::double(own.1)).collect();
            Listed { players: doubles.iter().map(|own| own.0).zip(0..).collect(), classes }
        })
    }

    /// The variables in ascending order with their values, if those are exact doubles that form no
    /// classes; else `self` again. For millions of players this saves most of the memory.
    pub fn into_doubles(self) -> Result<Vec<(u32, f64)>, Self> {
        if let Some(doubles) = self.doubles { Ok(doubles) } else { Err(self) }
    }

    /// Whether sampling stopped before its errors were as small as was asked.
    pub fn is_cut_short(&self) -> bool {
        self.is_cut_short
    }

    /// The route taken. Only [`Method::Sample`] is not exact.
    pub fn method(&self) -> Method {
        self.method
    }

    /// The value of one variable, if it is listed.
    pub fn get(&self, variable: u32) -> Option<&Value> {
        let at = self.listed().players.binary_search_by_key(&variable, |player| player.0).ok()?;
        Some(&self.classes()[self.listed().players[at].1 as usize])
    }

    /// Each listed variable with its value, in ascending order of variables.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (u32, &Value)> {
        self.listed()
            .players
            .iter()
            .map(|&(variable, class)| (variable, &self.classes()[class as usize]))
    }

    /// The value of each class.
    pub fn classes(&self) -> &Arc<[Value]> {
        &self.listed().classes
    }

    /// The `top` variables of largest absolute value, ties in ascending order, each with its index
    /// into [`Self::classes`].
    pub fn ranked(&self, top: usize) -> Vec<(u32, u32)> {
        let size = |class: usize| self.classes()[class].value.abs();
        let mut order: Vec<usize> = (0..self.classes().len()).collect();
        order.sort_unstable_by(|&a, &b| size(b).total_cmp(&size(a)));
        let mut ranks = vec![0; order.len()];
        for (rank, tied) in order.chunk_by(|&a, &b| size(a) == size(b)).enumerate() {
            tied.iter().for_each(|&class| ranks[class] = rank);
        }
        // A counting sort: there are millions of players, and often a handful of ranks.
        let mut next = vec![0; order.len() + 1];
        self.listed().players.iter().for_each(|player| next[ranks[player.1 as usize] + 1] += 1);
        (1..next.len()).for_each(|rank| next[rank] += next[rank - 1]);
        let mut ranked = vec![(0, 0); top.min(self.listed().players.len())];
        for &player in &self.listed().players {
            let place = &mut next[ranks[player.1 as usize]];
            ranked.get_mut(*place).into_iter().for_each(|slot| *slot = player);
            *place += 1;
        }
        ranked
    }
}
