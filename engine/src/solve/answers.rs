//! The answers on the whole database, or on both sides of a change, and their games.

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array};
use datafusion::arrow::compute::{cast, concat, take_arrays};
use datafusion::arrow::datatypes::{DataType, Float64Type};
use shapql_planner::{Plan, per_second};

use crate::ErrorKind;
use crate::columns::{Cells, Dictionary, MISSING};
use crate::error::{Outcome, fail};
use crate::fallback::Fallback;
use crate::runtime::bytes_of;

/// The query sums in its own order and precision, which may be a float's.
pub(crate) const AGREEMENT: f64 = 1e-4;

pub(crate) struct Answers {
    /// The query's columns, with each answer once.
    pub columns: Vec<ArrayRef>,
    /// The game of each answer.
    pub games: Vec<u32>,
    /// The answers from this one on are possible, but not returned.
    pub returned: usize,
    /// From a key to its game.
    pub(crate) index: Dictionary,
    /// The key of each game.
    pub keys: Vec<ArrayRef>,
    /// In a value game, the column's name.
    pub value: Option<String>,
    /// Each game's worth with no player and with all, where the query gives it.
    pub worths: Vec<[Option<f64>; 2]>,
}

/// The rows of `first`, and then those of `second` at `kept`.
fn followed(first: &[ArrayRef], second: &[ArrayRef], kept: &[u32]) -> Outcome<Vec<ArrayRef>> {
    let second = take_arrays(second, &UInt32Array::from(kept.to_vec()), None)?;
    first.iter().zip(second).map(|(a, b)| Ok(concat(&[a, &cast(&b, a.data_type())?])?)).collect()
}

impl Answers {
    pub(crate) fn new(rows: &RecordBatch, plan: &Plan) -> Outcome<Self> {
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
        let (mut value, mut shown) = (None, vec![1.0; index.len()]);
        if let Some(at) = plan.value {
            if games.len() != index.len() {
                return Fallback::Presence.fail();
            }
            let name = plan.columns[at].name().clone();
            let worths = cast(&columns[at], &DataType::Float64)?;
            let unit = if let DataType::Duration(unit) = columns[at].data_type() {
                per_second(*unit) as f64
            } else {
                1.0
            };
            let worths: Vec<f64> = worths
                .as_primitive::<Float64Type>()
                .iter()
                .map(|worth| worth.unwrap_or(0.0) / unit)
                .collect();
            if let Some(worth) = worths.iter().find(|worth| !worth.is_finite()) {
                return fail(
                    ErrorKind::Data,
                    format!("`{name}` is {worth}, and NaN or infinity cannot be shared out"),
                );
            }
            (value, shown) = (Some(name), worths);
        }
        let worths = shown.into_iter().map(|worth| [None, Some(worth)]).collect();
        Ok(Self { returned: usize::MAX, keys, columns, games, index, value, worths })
    }

    /// Games whose answers are known elsewhere.
    pub fn of_games(
        keys: Vec<ArrayRef>,
        value: Option<String>,
        worths: Vec<[Option<f64>; 2]>,
    ) -> Outcome<Self> {
        let (index, games) = Dictionary::new(&keys)?;
        Ok(Self { returned: usize::MAX, columns: Vec::new(), games, index, keys, value, worths })
    }

    /// Some of the games.
    pub(crate) fn only(&self, games: &[u32]) -> Outcome<Self> {
        let keys = take_arrays(&self.keys, &UInt32Array::from(games.to_vec()), None)?;
        let worths = games.iter().map(|&game| self.worths[game as usize]).collect();
        Self::of_games(keys, self.value.clone(), worths)
    }

    /// About what they take in memory, with the index of their keys.
    pub(crate) fn bytes(&self) -> usize {
        bytes_of(&self.columns) + 2 * bytes_of(&self.keys) + 64 * self.games.len()
    }

    /// These answers, and then those that there were only `before`. A game has no worth after the change if
    /// its answer is gone, or is NULL in the column `value`.
    pub(crate) fn since(mut self, before: Self, value: Option<usize>) -> Outcome<Self> {
        if let Some(nulls) = value.and_then(|at| self.columns[at].logical_nulls()) {
            let is_null = self.games.iter().zip(&nulls).filter(|(_, is_valid)| !is_valid);
            is_null.for_each(|(&game, _)| self.worths[game as usize][1] = None);
        }
        let (mut games, mut gone) = (self.index.find(&before.keys)?, Vec::new());
        for ((earlier, game), worths) in (0..).zip(&mut games).zip(&before.worths) {
            if *game == MISSING {
                *game = self.worths.len() as u32;
                self.worths.push([None; 2]);
                gone.push(earlier);
            }
            self.worths[*game as usize][0] = worths[1];
        }
        let rows = (0..).zip(before.games.iter().map(|&game| games[game as usize]));
        let (rows, more): (Vec<u32>, Vec<u32>) =
            rows.filter(|row| row.1 as usize >= self.index.len()).unzip();
        Ok(Self {
            columns: followed(&self.columns, &before.columns, &rows)?,
            games: [self.games, more].concat(),
            ..Self::of_games(followed(&self.keys, &before.keys, &gone)?, self.value, self.worths)?
        })
    }

    /// These answers, and then up to `room` of some that the query does not return.
    pub(crate) fn and_absent(mut self, rows: &RecordBatch, room: usize) -> Outcome<Self> {
        let (columns, keys) = rows.columns().split_at(self.columns.len());
        let unknown = (0..).zip(self.index.find(keys)?).filter(|row| row.1 == MISSING);
        let (rows, first): (Vec<u32>, _) =
            (unknown.map(|row| row.0).take(room).collect(), self.index.len());
        // A group that HAVING holds back still has a value.
        self.worths.resize(first + rows.len(), [None, self.value.is_none().then_some(0.0)]);
        Ok(Self {
            returned: self.games.len(),
            columns: followed(&self.columns, columns, &rows)?,
            games: self.games.into_iter().chain((first as u32..).take(rows.len())).collect(),
            ..Self::of_games(followed(&self.keys, keys, &rows)?, self.value, self.worths)?
        })
    }

    /// The value that `BASELINE ALL` stands for: that with all players, or for an answer that is gone, its last.
    pub(crate) fn usual_worth(&self, game: usize) -> f64 {
        self.worths[game][1].or(self.worths[game][0]).unwrap_or(0.0)
    }

    /// Whether a change took the value of a game's answer away.
    pub(crate) fn is_gone(&self, game: usize) -> bool {
        matches!(self.worths[game], [Some(_), None])
    }

    /// A game's answer in words, as in " for shop = Plaza", or nothing if the query has only the value.
    pub fn named(&self, game: usize, plan: &Plan) -> Outcome<String> {
        let row = self.games.iter().position(|&other| other as usize == game).unwrap_or(0);
        let cells = plan.columns.iter().zip(Cells::new(&self.columns)?.row(row)).enumerate();
        let others = cells
            .filter(|&(at, _)| Some(at) != plan.value)
            .map(|(_, (field, cell))| format!("{} = {cell}", field.name()));
        Ok(others
            .reduce(|all, pair| format!("{all}, {pair}"))
            .map_or(String::new(), |pairs| format!(" for {pairs}")))
    }

    pub fn game_count(&self) -> usize {
        self.index.len()
    }

    /// Fails unless a game's worth with all players, or with none, is what the query gave. `size` is
    /// that of the numbers that went into it.
    pub(crate) fn check_worth(
        &self,
        game: usize,
        with_all: bool,
        worth: f64,
        size: f64,
    ) -> Outcome<()> {
        let Some(shown) = self.worths[game][usize::from(with_all)] else { return Ok(()) };
        match &self.value {
            None if worth == shown => Ok(()),
            None => {
                Fallback::Rerun("a condition on an aggregate that the query rounds".into()).fail()
            }
            Some(_) if (shown - worth).abs() <= AGREEMENT * (worth.abs() + size) => Ok(()),
            Some(name) => fail(
                ErrorKind::Data,
                format!(
                    "the query gives {shown} for `{name}`, but its rows come to {worth}: the query loses digits; cast to a wider type"
                ),
            ),
        }
    }

    /// The size with which [`Self::check_worth`] allows for an error.
    pub(crate) fn size_of_error(error: f64) -> f64 {
        error / AGREEMENT
    }

    pub(crate) fn are_values(&self) -> bool {
        self.value.is_some()
    }
}
