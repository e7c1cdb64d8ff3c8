//! `OVER`: each period against an earlier one, from one read of the tables.
//!
//! Where the query is one aggregate over the table, the period becomes one more of its keys, and all periods are solved
//! *together*. Any other query is explained *pair by pair*, over rows in memory.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, UInt32Array};
use datafusion::arrow::compute::{take, take_arrays};
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::catalog::TableProvider;
use datafusion::common::runtime::SpawnedTask;
use datafusion::datasource::empty::EmptyTable;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{TableScan, ident};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use shapql_planner::{ByPeriod, PERIOD};

use super::dimensions::Dimensions;
use super::read_once::with_tables_kept;
use crate::ErrorKind;
use crate::columns::{Cells, Dictionary, period_name};
use crate::error::{Outcome, fail};
use crate::output::SummaryRequest;
use crate::players::{Endogenous, Periods};
use crate::runtime::{Runtime, Warnings, joined};
use crate::solve::{Answers, Explained};

/// The most periods that are explained pair by pair.
const MAX_PAIRS: usize = 20_000;

type Request = Option<Arc<SummaryRequest>>;

/// A runtime like `runtime`, whose warnings are kept apart.
fn with_own_warnings(runtime: &Runtime) -> (Runtime, Arc<Warnings>) {
    let (mut state, warnings) = (runtime.state.clone(), Arc::<Warnings>::default());
    state.config_mut().set_extension(Arc::clone(&warnings));
    (Runtime::new(state), warnings)
}

fn warn_of_periods(runtime: &Runtime, periods: &Periods, text: &str) -> Outcome<()> {
    if periods.pairs() == 0 {
        runtime.warn(format!(
            "OVER {text} has {} distinct values, so no period has one {} before it to be compared with",
            periods.values.len(),
            periods.lag
        ));
    }
    if let [[before, after], others @ ..] = &periods.gaps()?[..] {
        let others =
            if others.is_empty() { String::new() } else { format!(", and {} more", others.len()) };
        runtime.warn(format!(
            "OVER {text} has a gap between {before} and {after}{others}; a period without rows is passed over, so those \
             around it are compared as neighbours"
        ));
    }
    Ok(())
}

/// The explanation of all periods as one, with each period as a key, if the statement allows that.
fn as_one(
    dimensions: &Dimensions,
    periods: &Periods,
    runtime: &Runtime,
) -> Outcome<Option<(Dimensions, bool)>> {
    let Dimensions { query, explain, tables, all, .. } = dimensions;
    let ([table @ Endogenous { recipe: Some(recipe), change: Some(change), .. }], [only]) =
        (&tables[..], &all[..])
    else {
        return Ok(None);
    };
    // Keys, segments and factors are found for each pair by itself.
    if !change.key.is_empty()
        || explain.has_segments()
        || !explain.factors.is_empty()
        || only.plan.value.is_none()
    {
        return Ok(None);
    }
    let Some(scan) = shapql_planner::scans(query)
        .into_iter()
        .find(|scan| Endogenous::identify(tables, scan).is_some())
    else {
        return Ok(None);
    };
    // A scan with row ids has a column more.
    if scan.projected_schema.fields().len() != recipe.columns.len() - 1 {
        return Ok(None);
    }
    let period = Arc::new(Field::new(PERIOD, periods.values.data_type().clone(), true));
    let fields: Vec<_> = scan.projected_schema.fields().iter().cloned().chain([period]).collect();
    let stand_in: Arc<dyn TableProvider> = Arc::new(EmptyTable::new(Arc::new(Schema::new(fields))));
    let reads_table = |scan: &TableScan| Endogenous::identify(tables, scan).is_some();
    let Some(ByPeriod { query, was_total }) =
        ByPeriod::new(query, &reads_table, provider_as_source(Arc::clone(&stand_in)))?
    else {
        return Ok(None);
    };
    // Without rows a total still has a value, where a group has none.
    if was_total && (explain.baseline.is_some() || !only.plan.shape.is_void_without_rows) {
        return Ok(None);
    }

    let (mut recipe, config) = (recipe.clone(), runtime.state.config_options());
    recipe.columns.insert(recipe.columns.len() - 1, ident(PERIOD));
    let players = recipe.with_players(&recipe.players, table.players.grouped, config)?;
    let table = Endogenous { table: stand_in, players, recipe: Some(recipe), ..table.clone() };
    Ok(Some((
        Dimensions::new((query, None), explain, |_, _| Ok(vec![table.clone()]), config)?,
        was_total,
    )))
}

/// The answers in the order of their periods, which are no longer among their columns.
fn in_periods(solved: Explained, dimensions: &Dimensions, periods: &Periods) -> Outcome<Explained> {
    let Answers { columns, games, keys, value, worths, .. } = &*solved.answers;
    let (columns, later) = columns.split_at(columns.len() - 1);
    let places = Dictionary::new(std::slice::from_ref(&periods.values))?.0.find(later)?;
    let mut order: Vec<u32> = (0..games.len() as u32).collect();
    order.sort_by_key(|&answer| places[answer as usize]);
    let period = |back: usize| {
        take(
            &periods.values,
            &UInt32Array::from_iter_values(
                order.iter().map(|&answer| places[answer as usize] - back as u32),
            ),
            None,
        )
    };

    let mut answers = Answers::of_games(keys.clone(), value.clone(), worths.clone())?;
    answers.columns = take_arrays(columns, &UInt32Array::from(order.clone()), None)?;
    answers.games = order.iter().map(|&answer| games[answer as usize]).collect();
    // What is left of a key tells which answers make one series.
    answers.keys.pop();
    Ok(Explained {
        plan: Arc::clone(&dimensions.all[0].plan),
        answers: answers.into(),
        periods: Some([period(periods.lag)?, period(0)?]),
        ..solved
    })
}

async fn together(
    dimensions: &Dimensions,
    periods: &Arc<Periods>,
    runtime: &Runtime,
    request: &Request,
) -> Outcome<Option<Explained>> {
    let Some((mut one, was_total)) = as_one(dimensions, periods, runtime)? else { return Ok(None) };
    let shared = Arc::clone(periods);
    one.give_changes(0, runtime.compute(move || shared.all_changes()).await?);
    let (attempt, warnings) = with_own_warnings(runtime);
    let solved = one
        .prepare(&attempt, request.is_some())
        .await?
        .solve(&attempt, 0, request.as_deref())
        .await?;
    let has_all_totals = solved.answers.game_count() == periods.pairs()
        && solved.answers.worths.iter().flatten().all(Option::is_some);
    if was_total && !has_all_totals || solved.plan.value != dimensions.all[0].plan.value {
        return Ok(None);
    }
    warnings.all().into_iter().for_each(|warning| runtime.warn(warning));
    in_periods(solved, dimensions, periods).map(Some)
}

/// The warnings of all pairs. Those that differ only in their numbers are told once.
#[derive(Default)]
struct PairWarnings(Vec<(String, Vec<(String, String)>)>);

impl PairWarnings {
    fn add(&mut self, period: &str, warning: String) {
        let kind: String = warning.chars().filter(|letter| !letter.is_ascii_digit()).collect();
        match self.0.iter_mut().find(|(other, _)| *other == kind) {
            Some((_, alike)) => alike.push((period.into(), warning)),
            None => self.0.push((kind, vec![(period.into(), warning)])),
        }
    }

    fn tell(&self, runtime: &Runtime, pairs: usize) {
        for (_, alike) in &self.0 {
            let (period, warning) = &alike[0];
            runtime.warn(match alike.len() {
                count if count == pairs && alike.iter().all(|(_, other)| other == warning) => {
                    warning.clone()
                }
                1 => format!("for the period {period}: {warning}"),
                count => format!(
                    "for the period {period}, and likewise for {} more: {warning}",
                    count - 1
                ),
            });
        }
    }
}

fn pair_by_pair(
    mut dimensions: Dimensions,
    periods: Arc<Periods>,
    runtime: Arc<Runtime>,
    request: Request,
) -> Outcome<BoxStream<'static, Outcome<(usize, Explained)>>> {
    let (pairs, reservation) =
        (periods.pairs(), runtime.reserve("the tables that all periods share"));
    if pairs > MAX_PAIRS {
        let cause = format!(
            "OVER has {pairs} periods, and this statement takes at most {MAX_PAIRS}; make them longer, as with date_trunc('day', …)"
        );
        return fail(ErrorKind::Limit, cause);
    }
    let endogenous = dimensions.tables.clone();
    dimensions.map_plans(|plan| with_tables_kept(plan, &endogenous, &reservation))?;
    let (shared, threads) =
        (Arc::new((dimensions, periods.by_period(), periods)), runtime.threads());
    let whole = Arc::clone(&runtime);
    let of_pair = move |pair: usize| {
        let (shared, (runtime, warnings), request) =
            (Arc::clone(&shared), with_own_warnings(&whole), request.clone());
        joined(SpawnedTask::spawn(async move {
            let (mut dimensions, (_, rows, periods)) = (shared.0.clone(), &*shared);
            for table in (0..shared.0.tables.len())
                .filter(|&table| shared.0.tables[table].periodic.is_some())
            {
                dimensions.give_changes(table, periods.changes(rows, table, pair)?);
            }
            let later: [ArrayRef; 1] = [periods.values.slice(pair + periods.lag, 1)];
            let name = period_name(&Cells::new(&later)?.row(0)[0]);
            let in_period = |failure: crate::error::Failure| {
                failure.0.noting(&[format!("that is in the period {name}")])
            };
            let (prepared, mut all) = (
                dimensions.prepare(&runtime, request.is_some()).await.map_err(in_period)?,
                Vec::new(),
            );
            for at in 0..prepared.dimensions.all.len() {
                let mut solved =
                    prepared.solve(&runtime, at, request.as_deref()).await.map_err(in_period)?;
                let period = |place: usize| {
                    take(
                        &periods.values,
                        &UInt32Array::from_value(place as u32, solved.answers.games.len()),
                        None,
                    )
                };
                solved.periods = Some([period(pair)?, period(pair + periods.lag)?]);
                all.push((at, solved));
            }
            Ok((pair, name, all, warnings.all()))
        }))
    };
    let mut warnings = PairWarnings::default();
    let in_order = stream::iter(0..pairs).map(of_pair).buffered(threads).map_ok(
        move |(pair, name, all, of_pair)| {
            of_pair.into_iter().for_each(|warning| warnings.add(&name, warning));
            if pair + 1 == pairs {
                warnings.tell(&runtime, pairs);
            }
            stream::iter(all).map(Ok)
        },
    );
    Ok(in_order.try_flatten().boxed())
}

/// The solved dimensions of each period in turn, with their places.
pub(super) async fn solve(
    dimensions: Dimensions,
    lag: u64,
    runtime: Arc<Runtime>,
    request: Request,
) -> Outcome<BoxStream<'static, Outcome<(usize, Explained)>>> {
    let periods = Arc::new(
        Periods::read(&runtime, &dimensions.tables, lag.min(u32::MAX as u64 / 2) as usize).await?,
    );
    let Some(periodic) = dimensions.tables.iter().find_map(|table| table.periodic.as_ref()) else {
        return fail(ErrorKind::Query, "the query does not read the table that has OVER");
    };
    warn_of_periods(&runtime, &periods, &periodic.text)?;
    if periods.pairs() > 0
        && let Some(solved) = together(&dimensions, &periods, &runtime, &request).await?
    {
        return Ok(stream::iter([Ok((0, solved))]).boxed());
    }
    pair_by_pair(dimensions, periods, runtime, request)
}
