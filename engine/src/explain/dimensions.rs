//! An explanation has one dimension, or under `BY EACH` one for each item. They share the changes that
//! are found, and where the query has [`GroupSums`] one pass over the tables.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::config::ConfigOptions;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::LogicalPlan;
use shapql_planner::{
    EndogenousTables, GroupSums, Plan, Route, RowsWithPlayers, RuledOut, Side, fill,
};
use shapql_sql::{Explain, Game, Players};

use super::games;
use crate::Phase;
use crate::backend::StatementBackend;
use crate::error::{Failure, Outcome};
use crate::fallback::{Fallback, NO_ONE_VALUE};
use crate::output::SummaryRequest;
use crate::players::{Endogenous, Numbering, stored};
use crate::retry::retried;
use crate::runtime::{Reservation, Runtime, bytes_of, memory_limit};
use crate::semirings::Provenance;
use crate::solve::{Explained, Settings};

/// The memory limit is at least this many times what a query's [`GroupSums`] take.
const LIMIT_OVER_SUMS: usize = 8;

#[derive(Debug, Clone)]
pub(super) struct Dimensions {
    query: LogicalPlan,
    pub explain: Explain,
    /// With their players in all dimensions.
    tables: Vec<Endogenous>,
    pub all: Vec<Dimension>,
    pub semiring: Option<Arc<dyn Provenance>>,
}

#[derive(Debug, Clone)]
pub(super) struct Dimension {
    pub name: Option<String>,
    explain: Explain,
    tables: Vec<Endogenous>,
    pub plan: Arc<Plan>,
}

/// Dimensions whose changes are found, with the rows of their group sums.
pub(super) struct PreparedDimensions {
    pub dimensions: Dimensions,
    sums: Option<(GroupSums, Vec<Vec<RecordBatch>>)>,
    reservation: Reservation,
}

fn with_tables<T>(
    tables: &[Endogenous],
    sums: Option<&RowsWithPlayers>,
    plan: impl FnOnce(EndogenousTables) -> T,
) -> T {
    let numbered =
        |table| provider_as_source(shapql_datasets::numbered(&shapql_datasets::as_written(&table)));
    plan(EndogenousTables {
        tables: &tables.iter().map(|table| table.players.clone()).collect::<Vec<_>>(),
        identify: &|scan| Endogenous::identify(tables, scan),
        numbered: &|scan| stored(scan).map(numbered),
        sums,
    })
}

fn planned(
    query: &LogicalPlan,
    explain: &Explain,
    (tables, sums): (&[Endogenous], Option<&RowsWithPlayers>),
    config: &ConfigOptions,
    ruled_out: &RuledOut,
) -> Outcome<Arc<Plan>> {
    let plan = |tables: EndogenousTables| {
        shapql_planner::plan(query.clone(), explain, tables, config, ruled_out)
    };
    Ok(Arc::new(with_tables(tables, sums, plan)?))
}

/// What an attempt at one dimension is planned from.
#[derive(Clone)]
struct Choices {
    explain: Explain,
    ruled_out: RuledOut,
    /// Whether the query's [`GroupSums`] are read in place of its tables.
    reads_sums: bool,
    /// Whether the plan that was made at binding no longer fits.
    is_stale: bool,
}

impl Dimensions {
    /// `endogenous` finds the players that some options name.
    pub fn new(
        query: LogicalPlan,
        explain: &Explain,
        mut endogenous: impl FnMut(&LogicalPlan, &Players) -> Outcome<Vec<Endogenous>>,
        config: &ConfigOptions,
    ) -> Outcome<Self> {
        let tables = endogenous(&query, &explain.players)?;
        let dimension = |(name, explain): (Option<String>, Explain)| {
            let tables =
                if name.is_some() { endogenous(&query, &explain.players)? } else { tables.clone() };
            let plan = planned(&query, &explain, (&tables, None), config, &RuledOut::default())?;
            Ok(Dimension { name, explain, tables, plan })
        };
        let all = explain.dimensions().into_iter().map(dimension).collect::<Outcome<_>>()?;
        Ok(Self { query, explain: explain.clone(), tables, all, semiring: None })
    }

    /// Whether all of the work is for this process, even where there is a cluster.
    pub fn stays_here(&self) -> bool {
        let explain = &self.explain;
        explain.has_weights(true)
            || explain.has_possible_answers()
            || explain.missing.is_some()
            || explain.semiring.is_some()
            || self.recurses()
    }

    fn recurses(&self) -> bool {
        !self.all[0].plan.recursions.is_empty()
    }

    pub async fn prepare(
        mut self,
        runtime: &Runtime,
        is_for_report: bool,
    ) -> Outcome<PreparedDimensions> {
        runtime.progress.enter(Phase::Reading);
        for at in 0..self.tables.len() {
            let Some(change) = &self.tables[at].change else { continue };
            let found = change.find(runtime).await?;
            for table in self
                .all
                .iter_mut()
                .map(|dimension| &mut dimension.tables[at])
                .chain([&mut self.tables[at]])
            {
                table.players.rows = found.filled(&table.players.rows)?.into();
                table.change.iter_mut().for_each(|change| change.found = Arc::clone(&found));
            }
        }
        // A report shows these of groups.
        let is_grouped = |table: &Endogenous| table.players.grouped;
        let explain = &self.explain;
        let is_plain = !explain.has_weights(true) && explain.missing.is_none() && !self.recurses();
        self.explain.details |= is_for_report && is_plain && self.tables.iter().any(is_grouped);

        let has_one_pass = match self.all[0].plan.route {
            Route::Relations(_) | Route::Columnar(_) | Route::Shares(_)
                if StatementBackend::of(runtime).is_local() && !self.stays_here() =>
            {
                self.explain.is_change() || self.tables.iter().all(is_grouped)
            }
            _ => false,
        };
        let config = runtime.state.config_options();
        let plan = |tables: EndogenousTables| {
            shapql_planner::group_sums(self.query.clone(), &self.explain, tables, config)
        };
        let sums = if has_one_pass { with_tables(&self.tables, None, plan)? } else { None };
        let saves_passes = self.explain.is_change() || self.all.len() > 1;
        let (reservation, mut read) = (runtime.reserve("the sums of groups"), None);
        if let Some(sums) = sums.filter(|sums| sums.are_merged() || saves_passes) {
            // They stay in memory while the routes run, so they may take only a part of it.
            let (room, kept) = (
                AtomicUsize::new(
                    memory_limit(&runtime.state)
                        .map_or(usize::MAX, |limit| limit / LIMIT_OVER_SUMS),
                ),
                reservation.clone(),
            );
            let keep = move |batch: RecordBatch| {
                let bytes = bytes_of(batch.columns());
                match room.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |room| {
                    room.checked_sub(bytes)
                }) {
                    Ok(_) => kept.grow(bytes).map(|()| batch),
                    Err(_) => Err(Failure::of_memory("the group sums are too large to keep")),
                }
            };
            read = match runtime.map(&sums.plan, keep).await {
                // The routes can do without them, and spill.
                Err(failure) if failure.is_of_memory() => None,
                rows => Some((sums, rows?)),
            };
        }
        if read.is_none() {
            reservation.free();
        }
        Ok(PreparedDimensions { dimensions: self, sums: read, reservation })
    }
}

impl PreparedDimensions {
    /// A dimension's group sums, and their columns of players with the tables of those.
    async fn sums(
        &self,
        runtime: &Runtime,
        at: usize,
    ) -> Outcome<Option<(RowsWithPlayers, Vec<(usize, ArrayRef)>)>> {
        let Some((sums, all)) = &self.sums else { return Ok(None) };
        let plan = sums.of_dimension(at)?;
        let rows = runtime.batches(&fill(&plan, all)?, &self.reservation).await?;
        let with_players = sums.with_players(&plan, &rows)?;
        let of_batch = |batch: &RecordBatch| {
            with_players
                .players
                .iter()
                .map(|player| (player.0, Arc::clone(batch.column(player.1))))
                .collect::<Vec<_>>()
        };
        let columns = rows.iter().flatten().flat_map(of_batch).collect();
        Ok(Some((with_players, columns)))
    }

    async fn check_changes(&self, runtime: &Runtime, seen: &[(usize, ArrayRef)]) -> Outcome<()> {
        let (tables, mut is_changed) = (&self.dimensions.tables, false);
        for (at, change) in
            tables.iter().enumerate().filter_map(|table| Some((table.0, table.1.change.as_ref()?)))
        {
            let sides = [Side::Arrives, Side::Leaves].map(|side| {
                seen.iter().any(|(table, players)| *table == at && side.occurs_in(players))
            });
            is_changed |= change.check(runtime, sides).await?;
        }
        if !is_changed {
            runtime.warn(match tables.is_empty() {
                true => {
                    "nothing changed: the query reads none of the tables that CHANGE names".into()
                }
                false => "nothing changed: the rows before and after are the same".into(),
            });
        }
        Ok(())
    }

    /// Solves one dimension, and plans it anew where the data asks for that.
    pub async fn solve(
        &self,
        runtime: &Runtime,
        at: usize,
        request: Option<&SummaryRequest>,
    ) -> Outcome<Explained> {
        if at > 0 {
            runtime.progress.enter(Phase::Reading);
        }
        let Dimensions { query, explain: whole, all, .. } = &self.dimensions;
        let Dimension { explain, tables, plan, .. } = &all[at];
        let sums = self.sums(runtime, at).await?;
        if whole.is_change() && at == 0 {
            self.check_changes(runtime, sums.as_ref().map_or(&[], |(_, players)| players)).await?;
        }

        // Columns are not dealt out to a cluster.
        let is_remote = !StatementBackend::of(runtime).is_local();
        let mut first = Choices {
            explain: explain.clone(),
            ruled_out: RuledOut { columns: is_remote, lineage: None },
            reads_sums: sums.is_some(),
            is_stale: whole.is_change()
                || whole.details != explain.details
                || sums.is_some()
                || is_remote && matches!(plan.route, Route::Columnar(_)),
        };
        first.explain.details = whole.details;

        let attempt = |Choices { explain, ruled_out, reads_sums, is_stale }| {
            let sums = sums.as_ref().filter(|_| reads_sums);
            async move {
                let config = runtime.state.config_options();
                let read = (&tables[..], sums.map(|(rows, _)| rows));
                let plan = match is_stale {
                    true => planned(query, &explain, read, config, &ruled_out)?,
                    false => Arc::clone(plan),
                };
                let mut settings = Settings::new(&explain);
                settings.semiring.clone_from(&self.dimensions.semiring);
                settings.max_steps /= all.len() as u64;
                let settings =
                    request.iter().fold(settings, |settings, request| request.adjust(settings));
                let seen = sums.map(|(_, players)| &players[..]);
                let numbering = Numbering::new(runtime, tables, seen).await?;
                let numbering = numbering.weighed(runtime, tables).await?;
                games::solve(runtime, plan, tables.clone(), numbering, settings).await
            }
        };
        retried(first, attempt, |choices, fallback| choices.revise(fallback, plan, runtime)).await
    }
}

impl Choices {
    /// Rules out what has failed, unless nothing else is left.
    fn revise(&mut self, fallback: &Fallback, plan: &Plan, runtime: &Runtime) -> bool {
        self.is_stale = true;
        let may_choose_game = self.explain.game.is_none() && self.explain.baseline.is_none();
        match (fallback, plan.value) {
            (Fallback::Terms, _) => return !std::mem::replace(&mut self.ruled_out.columns, true),
            (Fallback::Presence, Some(value)) if may_choose_game => {
                let column = plan.columns[value].name();
                runtime.warn(format!(
                    "the presence of each answer is explained, and not `{column}`: {NO_ONE_VALUE}"
                ));
                self.explain.game = Some(Game::Exists);
            }
            (Fallback::Rerun(construct), _) if self.ruled_out.lineage.is_none() => {
                self.ruled_out.lineage = Some(construct.clone());
            }
            _ => return false,
        }
        self.reads_sums = false;
        runtime.progress.enter(Phase::Reading);
        true
    }
}
