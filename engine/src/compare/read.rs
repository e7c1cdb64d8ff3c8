//! The rows behind the answers, in memory: the game, the states, the items and the metric's columns of each.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch};
use datafusion::arrow::compute::{cast, concat, filter_record_batch};
use datafusion::arrow::datatypes::{DataType, Float64Type, Int64Type};
use datafusion::logical_expr::LogicalPlan;
use rayon::prelude::*;
use shapql_planner::Side;
use shapql_segments::{State, Table};

use super::codes::{Coded, Coder, MAX_VALUES, Piece};
use crate::ErrorKind;
use crate::columns::{Dictionary, Groups, MISSING};
use crate::error::{Outcome, fail};
use crate::players::Item;
use crate::runtime::{Reservation, Runtime, bytes_of};
use crate::solve::Answers;

/// About what a search holds for each row, beyond what is read.
const SEARCH_BYTES: usize = 160;

/// What the columns of a plan are: the answer's key, the row as its own player, the items, and the metric's columns.
#[derive(Clone)]
pub(crate) struct Columns {
    /// Without a key all rows go to the game 0.
    pub keys: usize,
    pub items: Vec<Item>,
    /// The metric's columns whose values are only told apart, for distinct counts.
    pub distinct: Vec<usize>,
    pub is_change: bool,
    /// Whether the items are searched, and so can have only so many values.
    pub is_search: bool,
}

pub(crate) struct LoadedRows {
    pub table: Table,
    pub items: Vec<(Item, Coded)>,
    /// Each row as its own player, if the plan has no metric's columns.
    pub players: Vec<Option<i64>>,
    games: Groups<u32>,
    _reservation: Reservation,
}

struct Batch {
    games: Vec<u32>,
    players: ArrayRef,
    items: Vec<Piece>,
    columns: Vec<ArrayRef>,
}

fn too_many_values<T>(item: &Item) -> Outcome<T> {
    let cause = format!(
        "the item `{}` has over {MAX_VALUES} distinct values, too many for BY SEGMENTS; leave it out, group it by an expression, or use BY",
        item.text
    );
    fail(ErrorKind::Limit, cause)
}

/// A column as doubles with NaN for NULL. If `is_distinct`, any that are equal just where the values are.
fn doubles(parts: &[&dyn Array], is_distinct: bool, name: &str) -> Outcome<Vec<f64>> {
    if parts.is_empty() {
        return Ok(Vec::new());
    }
    let column = concat(parts)?;
    if is_distinct {
        let (nulls, (_, codes)) = (column.logical_nulls(), Dictionary::new(&[column])?);
        let number = |(row, code): (usize, u32)| {
            if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
                f64::NAN
            } else {
                code.into()
            }
        };
        return Ok(codes.into_iter().enumerate().map(number).collect());
    }
    let column = cast(&column, &DataType::Float64)?;
    let numbers = column.as_primitive::<Float64Type>();
    if let Some(number) = numbers.iter().flatten().find(|number| !number.is_finite()) {
        return fail(
            ErrorKind::Data,
            format!("a row of `{name}` is {number}, and NaN or infinity cannot be shared out"),
        );
    }
    Ok(numbers.iter().map(|number| number.unwrap_or(f64::NAN)).collect())
}

impl LoadedRows {
    pub async fn read(
        runtime: &Runtime,
        plan: &LogicalPlan,
        answers: &Arc<Answers>,
        layout: Columns,
    ) -> Outcome<Self> {
        let limit = if layout.is_search { MAX_VALUES } else { usize::MAX };
        let coders: Arc<[Coder]> =
            layout.items.iter().map(|item| Coder::new(&item.data_type, limit)).collect();
        let reservation = runtime.reserve("the rows that are compared");
        let shared =
            (Arc::clone(answers), Arc::clone(&coders), layout.clone(), reservation.clone());
        let batches = runtime
            .map(plan, move |batch| Batch::new(batch, &shared.0, &shared.1, &shared.2, &shared.3))
            .await?;
        let (answers, width) = (
            Arc::clone(answers),
            plan.schema().fields().len() - layout.keys - 1 - layout.items.len(),
        );
        let batches = batches.into_iter().flatten().collect();
        runtime
            .compute(move || Self::gather(batches, &answers, &coders, (layout, width), reservation))
            .await
    }

    fn gather(
        mut batches: Vec<Batch>,
        answers: &Answers,
        coders: &[Coder],
        (layout, width): (Columns, usize),
        reservation: Reservation,
    ) -> Outcome<Self> {
        let players = || batches.iter().flat_map(|batch| batch.players.as_primitive::<Int64Type>());
        let state = |player: Option<i64>| match player.map(|player| Side::and_row_id(player).0) {
            Some(Side::Leaves) => State::Before,
            Some(Side::Arrives) => State::After,
            None => State::Both,
        };
        let column = |at: usize| {
            let parts: Vec<_> = batches.iter().map(|batch| &*batch.columns[at]).collect();
            doubles(
                &parts,
                layout.distinct.contains(&at),
                answers.value.as_deref().unwrap_or_default(),
            )
        };
        let table = Table {
            states: players().map(state).collect(),
            columns: (0..width).into_par_iter().map(column).collect::<Outcome<_>>()?,
        };
        let players = if width == 0 { players().collect() } else { Vec::new() };
        let games = Groups::new(
            answers.game_count().max(1),
            batches.iter().flat_map(|batch| &batch.games).copied().zip(0u32..),
        );

        let mut pieces: Vec<Vec<Piece>> = coders.iter().map(|_| Vec::new()).collect();
        for batch in batches.drain(..) {
            pieces.iter_mut().zip(batch.items).for_each(|(all, piece)| all.push(piece));
        }
        let coded: Vec<_> = coders
            .par_iter()
            .zip(pieces)
            .map(|(coder, pieces)| coder.finish(pieces))
            .collect::<Outcome<_>>()?;
        let items = layout
            .items
            .into_iter()
            .zip(coded)
            .filter_map(|(item, coded)| Some((item, coded?)))
            .collect();
        Ok(Self { table, items, players, games, _reservation: reservation })
    }

    /// The rows of one game.
    pub fn of_game(&self, game: usize) -> &[u32] {
        self.games.get(game as u32)
    }
}

impl Batch {
    fn new(
        mut batch: RecordBatch,
        answers: &Answers,
        coders: &[Coder],
        layout: &Columns,
        reservation: &Reservation,
    ) -> Outcome<Self> {
        let mut games = match layout.keys {
            0 => vec![0; batch.num_rows()],
            keys => answers.index.find(&batch.columns()[..keys])?,
        };
        // In a level, a row without a player is exogenous, and in no segment.
        let players = cast(batch.column(layout.keys), &DataType::Int64)?;
        let is_kept =
            |row: usize| games[row] != MISSING && (layout.is_change || players.is_valid(row));
        if !(0..games.len()).all(is_kept) {
            let kept: BooleanArray = (0..games.len()).map(|row| Some(is_kept(row))).collect();
            batch = filter_record_batch(&batch, &kept)?;
            games = games
                .into_iter()
                .zip(kept.values())
                .filter_map(|(game, is_kept)| is_kept.then_some(game))
                .collect();
        }
        let (items, columns) = batch.columns()[layout.keys + 1..].split_at(coders.len());
        reservation.grow(
            2 * bytes_of(columns)
                + games.len()
                    * (24 + 12 * items.len() + usize::from(layout.is_search) * SEARCH_BYTES),
        )?;
        let piece =
            |((coder, column), item): ((&Coder, &ArrayRef), &Item)| match coder.piece(column)? {
                _ if item.is_listed && coder.is_past_limit() => too_many_values(item),
                piece => Ok(piece),
            };
        Ok(Self {
            games,
            players: cast(batch.column(layout.keys), &DataType::Int64)?,
            items: coders
                .iter()
                .zip(items)
                .zip(&layout.items)
                .map(piece)
                .collect::<Outcome<_>>()?,
            columns: columns.to_vec(),
        })
    }
}
