//! What is reported of one game.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::Outline;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Solution {
    /// The players to list, in order, and their values.
    pub players: Vec<u32>,
    pub values: Vec<f64>,
    pub method: Cow<'static, str>,
    /// The sum of all absolute values, listed or not.
    pub size: f64,
    /// If sampling ran out of steps: the largest error, over the largest value.
    pub shortfall: Option<f64>,
    /// For EXPLAIN LINEAGE, which lists no players: the columns after the query's.
    pub texts: Vec<String>,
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
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Details {
    pub rows: u32,
    pub alone: f64,
    pub influence: f64,
}

impl Solution {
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
