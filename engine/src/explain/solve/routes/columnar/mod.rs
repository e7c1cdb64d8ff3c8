//! The columnar route. One scan gives each row's answer, player and amounts, and a kernel of
//! `shapql_lineage::game::columnar` solves each answer's rows. For `first_rows` they are put in order first.
//!
//! What no kernel takes, or doubles would lose digits of, [retreats](Retreat::Terms) to the general route.

mod first_rows;

use std::sync::{Arc, Mutex};

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::datatypes::Float64Type;
use rayon::prelude::*;
use shapql_lineage::game::Number;
use shapql_lineage::game::columnar::{Columns, Metric, Row};
use shapql_planner::{Columnar, Statistic};
use shapql_sql::{Baseline, Kind};

use crate::columns::{Groups, MISSING};
use crate::error::Outcome;
use crate::explain::players::present;
use crate::explain::solve::{Answers, Retreat, Run, Solution, Solved, Solving};
use crate::runtime::locked;

/// About the most that a row takes: here, in a kernel, and as a value.
const ROW_BYTES: usize = 3 * size_of::<Row>();
/// From here on, doubles do not have every whole number.
const LARGEST_AMOUNT: f64 = 9e15;
/// A variance is not trusted to doubles if its rows lie this many deviations from 0.
const MAX_DEVIATIONS: f64 = 1e5;

/// The rows of one batch that count, with the game of each unless there is only one.
#[derive(Default)]
struct Piece {
    rows: Vec<Row>,
    games: Vec<u32>,
    /// Whether a row has a divisor and no dividend.
    lacks_dividend: bool,
}

fn doubles(column: &ArrayRef) -> &datafusion::arrow::array::Float64Array {
    column.as_primitive::<Float64Type>()
}

impl Piece {
    fn new(
        batch: &RecordBatch,
        players: &[u32],
        games: Option<Vec<u32>>,
        has_divisor: bool,
    ) -> Outcome<Self> {
        let (amounts, divisors) = (
            doubles(batch.column(1)),
            has_divisor.then(|| doubles(batch.column(batch.num_columns() - 1))),
        );
        let mut piece = Self { rows: Vec::with_capacity(players.len()), ..Self::default() };
        let mut is_usual = true;
        for (at, &player) in players.iter().enumerate() {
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
            piece.rows.push(Row { presence: present(player), partition: 0, amount, divisor });
            piece.games.extend(game);
        }
        if is_usual { Ok(piece) } else { Retreat::Terms.fail() }
    }
}

/// The answers, and the rows of each one's game.
async fn read(run: &Run<'_>, route: &Columnar) -> Outcome<(Arc<Answers>, Groups<Row>)> {
    let answers = run.answers(&[]).await?;
    let (known, numbering, held) =
        (Arc::clone(&answers), Arc::clone(&run.numbering), run.solving.held.clone());
    let (table, keys, has_divisor) =
        (route.table, route.keys, matches!(route.statistic, Statistic::Ratio));
    let piece = move |batch: RecordBatch| {
        let games =
            (keys > 0).then(|| known.index.find(&batch.columns()[2..2 + keys])).transpose()?;
        let piece =
            Piece::new(&batch, &numbering.variables(table, batch.column(0))?, games, has_divisor)?;
        held.grow(ROW_BYTES * piece.rows.len()).map(|()| piece)
    };
    let count = answers.game_count();
    let mut pieces: Vec<Piece> = if count == 0 {
        Vec::new()
    } else {
        run.runtime.map(&route.plan, piece).await?.into_iter().flatten().collect()
    };
    // Such rows alone have a NULL quotient, which only a baseline tells from 0.
    if run.solving.settings.baseline.is_some() && pieces.iter().any(|piece| piece.lacks_dividend) {
        return Retreat::Terms.fail();
    }
    let gather = move || {
        // In this order the rows of one table are sorted by their players already.
        pieces.sort_by_key(|piece| piece.rows.first().map(|row| row.presence));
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
    Ok((answers, run.runtime.compute(gather).await?))
}

pub(super) async fn run(run: &Run<'_>, route: &Columnar) -> Outcome<Solved> {
    let (answers, mut games) = match &route.statistic {
        Statistic::FirstRows(first_rows) => first_rows::read(run, route, first_rows).await?,
        _ => read(run, route).await?,
    };
    let metric = match route.statistic {
        Statistic::Mean | Statistic::Ratio => Metric::Ratio,
        Statistic::Quantile(units) => Metric::Quantile(Number::decimal(units.into(), -15)),
        Statistic::Variance(is_sample) => Metric::Variance { is_sample },
        Statistic::Max => Metric::Max,
        Statistic::FirstRows(ref first_rows) => Metric::FirstRows(first_rows.count),
    };
    let game = Game {
        metric,
        scale: route.scale,
        resolution: route.resolution,
        answers: Arc::clone(&answers),
    };
    let solving = Arc::clone(&run.solving);
    let solve = move || {
        let all: Vec<Mutex<&mut [Row]>> = games.lists_mut().into_iter().map(Mutex::new).collect();
        solving.each(game.answers.game_count(), |solving, at| {
            game.solve(at, &mut locked(&all[at]), solving)
        })
    };
    Ok((answers, run.runtime.compute(solve).await?))
}

/// What the games of all answers have in common.
struct Game {
    metric: Metric,
    scale: f64,
    resolution: f64,
    answers: Arc<Answers>,
}

impl Game {
    fn solve(&self, at: usize, rows: &mut [Row], solving: &Solving) -> Outcome<Solution> {
        let (settings, are_whole) =
            (&solving.settings, || rows.iter().all(|row| row.amount.fract() == 0.0));
        let may_lose_digits = matches!(self.metric, Metric::Variance { .. }) && !are_whole();
        let columns = Columns::new(&self.metric, rows);
        let ends @ [none, all] = [false, true].map(|with_all| columns.worth(with_all));
        let deviation = ends.iter().flatten().fold(0.0, |most, variance| variance.sqrt().max(most));
        if may_lose_digits && columns.largest() > MAX_DEVIATIONS * deviation && all.is_some() {
            return Retreat::Terms.fail();
        }
        let baseline = match settings.baseline {
            Some(Baseline::All) => all.or(none.filter(|_| settings.is_change)).unwrap_or(0.0),
            Some(Baseline::Number(number)) => number / self.scale,
            None => 0.0,
        };
        if settings.kind == Kind::Probability {
            let Some(mut mean) = columns.mean(baseline, &solving.solver)? else {
                return Retreat::Terms.fail();
            };
            mean.value.value *= self.scale;
            return Ok(solving.mean(mean));
        }
        let largest = columns.largest();
        let Some((mut values, method)) = columns.values(baseline, ends, &solving.solver)? else {
            return Retreat::Terms.fail();
        };
        if self.scale != 1.0 {
            values.par_iter_mut().with_min_len(1 << 14).for_each(|share| share.1 *= self.scale);
        }
        let mut solution = solving.ranked(values, method.name());
        let size = solution.size
            + Answers::size_of_error(self.resolution + 1e-11 * largest * self.scale.abs());
        for (with_all, end) in [(false, none), (true, all)] {
            // The general route has all digits, and tells whose fault a difference is.
            self.answers
                .check_worth(at, with_all, self.scale * end.unwrap_or(0.0), size)
                .or_else(|_| Retreat::Terms.fail())?;
        }
        if settings.is_change {
            solution.ends = ends.map(|end| self.scale * end.unwrap_or(baseline) + 0.0);
        }
        Ok(solution)
    }
}
