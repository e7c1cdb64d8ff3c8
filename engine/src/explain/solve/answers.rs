//! The answers on the whole database, and their games.

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array};
use datafusion::arrow::compute::{cast, take_arrays};
use datafusion::arrow::datatypes::{DataType, Float64Type};
use shapql_planner::Plan;

use super::Retreat;
use crate::ErrorKind;
use crate::columns::Dictionary;
use crate::error::{Outcome, fail};

/// The query sums in its own order and precision, which may be a float's.
const AGREEMENT: f64 = 1e-4;

pub(crate) struct Answers {
    /// The query's columns, with each answer once.
    pub columns: Vec<ArrayRef>,
    /// The game of each answer.
    pub games: Vec<u32>,
    /// From a key to its game.
    pub(super) index: Dictionary,
    /// The key of each game.
    pub keys: Vec<ArrayRef>,
    /// In a value game: the column's name, and each game's worth as the query gives it.
    pub shown: Option<(String, Vec<f64>)>,
}

impl Answers {
    pub(super) fn new(rows: &RecordBatch, plan: &Plan) -> Outcome<Self> {
        let first_of = |columns: &[ArrayRef], dictionary: &Dictionary| {
            take_arrays(columns, &UInt32Array::from(dictionary.firsts.clone()), None)
        };
        let mut columns = rows.columns().to_vec();
        let (index, mut games) = Dictionary::new(&columns[plan.columns.len()..])?;
        let keys = first_of(&columns[plan.columns.len()..], &index)?;
        // Rows with different keys are different answers already.
        if games.len() != index.len() {
            let distinct = Dictionary::new(&columns)?.0;
            columns = first_of(&columns, &distinct)?;
            games = distinct.firsts.iter().map(|&row| games[row as usize]).collect();
        }
        columns.truncate(plan.columns.len());
        let mut shown = None;
        if let Some(at) = plan.value {
            if games.len() != index.len() {
                return Retreat::Presence.fail();
            }
            let name = plan.columns[at].name().clone();
            let worths = cast(&columns[at], &DataType::Float64)?;
            let worths: Vec<f64> = worths
                .as_primitive::<Float64Type>()
                .iter()
                .map(|worth| worth.unwrap_or(0.0))
                .collect();
            if let Some(worth) = worths.iter().find(|worth| !worth.is_finite()) {
                return fail(
                    ErrorKind::Data,
                    format!("`{name}` is {worth}, and NaN or infinity cannot be shared out"),
                );
            }
            shown = Some((name, worths));
        }
        Ok(Self { keys, columns, games, index, shown })
    }

    pub fn game_count(&self) -> usize {
        self.index.len()
    }

    /// Fails unless a game's worth with all players is what the query gave. `size` is that of the
    /// numbers that went into it.
    pub(super) fn check_worth(&self, game: usize, worth: f64, size: f64) -> Outcome<()> {
        match &self.shown {
            None if worth == 1.0 => Ok(()),
            None => fail(
                ErrorKind::Unsupported,
                "an answer depends on how the query rounds an aggregate, so it cannot be explained; round the aggregate yourself",
            ),
            Some((_, shown)) if (shown[game] - worth).abs() <= AGREEMENT * (worth.abs() + size) => {
                Ok(())
            }
            Some((name, shown)) => fail(
                ErrorKind::Data,
                format!(
                    "the query gives {} for `{name}`, but its rows come to {worth}: the query loses digits; cast to a wider type",
                    shown[game]
                ),
            ),
        }
    }

    pub(super) fn are_values(&self) -> bool {
        self.shown.is_some()
    }
}
