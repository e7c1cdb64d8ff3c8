//! What is reported of one game.

use std::borrow::Cow;

use datafusion::common::ScalarValue;
use serde::{Deserialize, Serialize};
use shapql_lineage::Value;

use super::Outline;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Solution {
    /// The players to list, in order, and their values.
    pub players: Vec<u32>,
    pub values: Vec<f64>,
    pub method: Cow<'static, str>,
    /// The sum of all absolute values, listed or not.
    pub size: f64,
    /// In a change, the worth before and after.
    pub ends: [f64; 2],
    /// If sampling ran out of steps: the largest error, over the largest value.
    pub shortfall: Option<f64>,
    /// For EXPLAIN LINEAGE, which lists no players: the columns after the query's. Under MISSING, the
    /// row that each listed filter stops, or nothing.
    pub texts: Vec<String>,
    /// With a semiring, those columns.
    #[serde(skip)]
    pub provenance: Vec<ScalarValue>,
    /// For EXPLAIN PROBABILITY: the answer's, and then its expected value.
    #[serde(skip)]
    pub means: Vec<Value>,
    /// If a report is wanted.
    pub outline: Option<Box<Outline>>,
    /// If values have fractions or errors: each player's class, and the classes.
    pub(super) classes: Option<(Vec<u32>, Vec<Class>)>,
    /// For each listed player, if they are wanted.
    pub details: Vec<Details>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Class {
    pub fraction: Option<String>,
    pub error: f64,
}

/// The columns of `DETAILS`.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Details {
    pub rows: u32,
    pub alone: f64,
    pub influence: f64,
    pub old_rows: u32,
    pub old_alone: f64,
}

impl Solution {
    /// The outcome for a [`Numbering::apart`](crate::explain::players::Numbering::apart): the worth of no
    /// row, and the players in ascending order, each with its rows and its worth alone.
    pub(super) fn of_sides(none: f64, sides: impl Iterator<Item = (u32, u32, f64)>) -> Self {
        let (players, details) = sides
            .map(|(own, rows, alone)| (own, Details { rows, alone, ..Details::default() }))
            .unzip();
        Self { players, details, ends: [none; 2], ..Self::default() }
    }

    /// Puts the probability of its answer before an expected value.
    pub(super) fn add_presence(&mut self, presence: Self) {
        self.means.splice(..0, presence.means);
        self.shortfall = self.shortfall.into_iter().chain(presence.shortfall).reduce(f64::max);
        if presence.method == "sample" || self.method == "closed_form" {
            self.method = presence.method;
        }
    }

    /// Takes the details of a change from such a one.
    pub(super) fn add_sides(&mut self, sides: &Self) {
        let side = |own: u32| match sides.players.binary_search(&own) {
            Ok(at) => (sides.details[at].rows, sides.details[at].alone),
            Err(_) => (0, sides.ends[0]),
        };
        self.add_details(|player| {
            let ((rows, alone), (old_rows, old_alone)) = (side(2 * player), side(2 * player + 1));
            Details { rows, alone, old_rows, old_alone, influence: 0.0 }
        });
    }

    fn class(&self, at: usize) -> Option<&Class> {
        let (places, classes) = self.classes.as_ref()?;
        Some(&classes[*places.get(at)? as usize])
    }

    pub fn fraction(&self, at: usize) -> &str {
        self.class(at).and_then(|class| class.fraction.as_deref()).unwrap_or("0")
    }

    pub fn error(&self, at: usize) -> f64 {
        self.class(at).map_or(0.0, |class| class.error)
    }

    pub(super) fn add_details(&mut self, of_player: impl Fn(u32) -> Details) {
        self.details = self.players.iter().map(|&player| of_player(player)).collect();
    }
}
