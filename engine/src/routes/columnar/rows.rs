//! The rows of a scan as numbers, by game.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Float64Array, RecordBatch};
use datafusion::arrow::datatypes::Float64Type;
use shapql_lineage::game::columnar::{JoinedRow, Row};
use shapql_planner::{Columnar, Statistic};

use crate::columns::{Groups, MISSING};
use crate::error::Outcome;
use crate::fallback::Fallback;
use crate::players::{NOBODY, present};
use crate::solve::{Answers, RouteContext};

/// About the most that a row of one player takes: here, in a kernel, and as a value.
pub(super) const ROW_BYTES: usize = 3 * size_of::<Row>();
/// From here on, doubles do not have every whole number.
pub(super) const LARGEST_AMOUNT: f64 = 9e15;

/// A row as some kernel takes it.
pub(super) trait KernelRow: Copy + Default + Send + 'static {
    /// The one at a place in columns of players.
    fn new(players: &[Vec<u32>], at: usize, amount: f64, divisor: f64) -> Self;
}

impl KernelRow for Row {
    #[inline]
    fn new(players: &[Vec<u32>], at: usize, amount: f64, divisor: f64) -> Self {
        Self { presence: present(players[0][at]), partition: 0, amount, divisor }
    }
}

impl KernelRow for JoinedRow {
    #[inline]
    fn new(columns: &[Vec<u32>], at: usize, amount: f64, divisor: f64) -> Self {
        let mut players = [NOBODY; Self::MAX_PLAYERS];
        for (place, column) in columns.iter().enumerate() {
            players[place] = if players.contains(&column[at]) { NOBODY } else { column[at] };
        }
        players.sort_unstable();
        Self { players, amount, divisor }
    }
}

/// The rows of one batch that count, with the game of each unless there is only one.
#[derive(Default)]
struct BatchRows<T> {
    first_player: Option<u32>,
    rows: Vec<T>,
    games: Vec<u32>,
    /// Whether a row has a divisor and no dividend.
    lacks_dividend: bool,
}

pub(super) fn doubles(column: &ArrayRef) -> &Float64Array {
    column.as_primitive::<Float64Type>()
}

impl<T: KernelRow> BatchRows<T> {
    fn new(
        players: &[Vec<u32>],
        amounts: &Float64Array,
        divisors: Option<&Float64Array>,
        games: Option<Vec<u32>>,
    ) -> Outcome<Self> {
        let mut piece = Self {
            first_player: players[0].first().copied(),
            rows: Vec::with_capacity(amounts.len()),
            ..Self::default()
        };
        let mut is_usual = true;
        for at in 0..amounts.len() {
            let amount = amounts.is_valid(at).then(|| amounts.value(at));
            let divisor = divisors.map_or(amount.map(|_| 1.0), |divisors| {
                divisors.is_valid(at).then(|| divisors.value(at))
            });
            let game = games.as_ref().map(|games| games[at]);
            if game == Some(MISSING)
                || amount.is_none() && divisor.is_none_or(|divisor| divisor == 0.0)
            {
                continue;
            }
            piece.lacks_dividend |= amount.is_none();
            let (amount, divisor) = (amount.unwrap_or(0.0), divisor.unwrap_or(0.0));
            is_usual &= amount.abs() < LARGEST_AMOUNT && divisor.abs() < LARGEST_AMOUNT;
            piece.rows.push(T::new(players, at, amount, divisor));
            piece.games.extend(game);
        }
        if is_usual { Ok(piece) } else { Fallback::Terms.fail() }
    }
}

/// The answers, and the rows of each one's game.
pub(super) async fn read<T: KernelRow>(
    context: &RouteContext<'_>,
    route: &Columnar,
) -> Outcome<(Arc<Answers>, Groups<T>)> {
    let answers = context.answers(&[]).await?;
    let (known, numbering, reservation) =
        (Arc::clone(&answers), Arc::clone(&context.numbering), context.solver.reservation.clone());
    let (tables, keys, has_divisor) =
        (route.tables.clone(), route.keys, matches!(route.statistic, Statistic::Ratio));
    let piece = move |batch: RecordBatch| {
        let (players, columns) = batch.columns().split_at(tables.len());
        let players =
            tables.iter().zip(players).map(|(&table, column)| numbering.variables(table, column));
        let games = (keys > 0).then(|| known.index.find(&columns[1..=keys])).transpose()?;
        let divisors = has_divisor.then(|| doubles(&columns[1 + keys]));
        let piece = BatchRows::<T>::new(
            &players.collect::<Outcome<Vec<_>>>()?,
            doubles(&columns[0]),
            divisors,
            games,
        )?;
        reservation.grow(ROW_BYTES * tables.len() * piece.rows.len()).map(|()| piece)
    };
    let count = answers.game_count();
    let mut pieces: Vec<BatchRows<T>> = if count == 0 {
        Vec::new()
    } else {
        context.runtime.map(&route.plan, piece).await?.into_iter().flatten().collect()
    };
    // Such rows alone have a NULL quotient, which only a baseline tells from 0.
    if context.solver.settings.baseline.is_some() && pieces.iter().any(|piece| piece.lacks_dividend)
    {
        return Fallback::Terms.fail();
    }
    let gather = move || {
        // In this order the rows of one table are sorted by their players already.
        pieces.sort_by_key(|piece| piece.first_player);
        if keys > 0 {
            return Ok(Groups::new(
                count,
                pieces
                    .iter()
                    .flat_map(|piece| piece.games.iter().copied().zip(piece.rows.iter().copied())),
            ));
        }
        let mut rows = Vec::with_capacity(pieces.iter().map(|piece| piece.rows.len()).sum());
        pieces.into_iter().for_each(|piece| rows.extend(piece.rows));
        Ok(Groups::of_one(rows))
    };
    Ok((answers, context.runtime.compute(gather).await?))
}
