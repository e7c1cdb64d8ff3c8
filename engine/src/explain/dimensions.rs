//! An explanation has one dimension, or under `BY EACH` one for each item. They share the changes that
//! are found, and where the query has [`GroupSums`] one pass over the tables.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::LogicalPlan;
use futures::FutureExt;
use shapql_planner::factors::Factored;
use shapql_planner::{
    EndogenousTables, GroupSums, Plan, Route, RowsWithPlayers, RuledOut, Side, fill,
};
use shapql_sql::{Explain, Game, Kind, Players};

use super::comparison::{Comparison, Subject, comparing};
use super::planning::{planned, with_tables};
use super::{Edited, factors, games, join_faults};
use crate::backend::StatementBackend;
use crate::error::{Failure, Outcome, fail};
use crate::fallback::{Fallback, NO_ONE_VALUE};
use crate::output::SummaryRequest;
use crate::players::{Endogenous, FoundChanges, Numbering};
use crate::retry::retried;
use crate::runtime::{Reservation, Runtime, bytes_of, memory_limit};
use crate::semirings::Provenance;
use crate::solve::{Explained, Settings};
use crate::{ErrorKind, Phase, compare};

/// The memory limit is at least this many times what a query's [`GroupSums`] take.
const LIMIT_OVER_SUMS: usize = 8;

#[derive(Debug, Clone)]
pub(super) struct Dimensions {
    pub query: LogicalPlan,
    pub explain: Explain,
    /// With their players in all dimensions.
    pub tables: Vec<Endogenous>,
    factored: Option<Arc<Factored>>,
    pub edited: Option<Arc<Edited>>,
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
    /// In place of those, under `BALANCED` or `BY SEGMENTS`.
    comparison: Option<Arc<Comparison>>,
    reservation: Reservation,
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
        (query, edited): (LogicalPlan, Option<Edited>),
        explain: &Explain,
        mut read_by: impl FnMut(&LogicalPlan, &Players) -> Outcome<Vec<Endogenous>>,
        config: &ConfigOptions,
    ) -> Outcome<Self> {
        let mut endogenous = |query: &LogicalPlan, players: &Players| match &edited {
            Some(edited) => {
                edited.tables(read_by(query, players)?, || read_by(&edited.old, players))
            }
            None => read_by(query, players),
        };
        let mut tables = endogenous(&query, &explain.players)?;
        // Under FACTORS a key matches the rows of the relation, and makes no players.
        let keyed = tables.iter_mut().filter(|_| !explain.factors.is_empty());
        let keys: Vec<_> = keyed
            .map(|table| {
                table.change.as_mut().map_or(Vec::new(), |change| std::mem::take(&mut change.key))
            })
            .collect();
        let factored = Self::factored(&query, explain, &tables, &keys)?;
        let dimension = |(name, explain): (Option<String>, Explain)| {
            let tables =
                if name.is_some() { endogenous(&query, &explain.players)? } else { tables.clone() };
            let plan = match (&factored, &edited) {
                (Some(factored), _) => factors::plan(factored, &explain, &tables, config)?,
                (_, Some(edited)) => edited.plan(&query, &explain, &tables, config)?.0,
                _ => planned(&query, &explain, (&tables, None), config, &RuledOut::default())?,
            };
            Ok(Dimension { name, explain, tables, plan })
        };
        let all = explain.dimensions().into_iter().map(dimension).collect::<Outcome<_>>()?;
        let edited = edited.map(Arc::new);
        let dimensions =
            Self { query, explain: explain.clone(), tables, factored, edited, all, semiring: None };
        match (explain.has_segments(), dimensions.all[0].plan.value, &dimensions.tables[..]) {
            (true, None, _) => fail(
                ErrorKind::Query,
                "BY SEGMENTS needs a number to explain, such as COUNT(*) or an average, and this query returns none",
            ),
            (true, _, []) => {
                fail(ErrorKind::Query, "the query does not read the table that has BY SEGMENTS")
            }
            _ => Ok(dimensions),
        }
    }

    fn factored(
        query: &LogicalPlan,
        explain: &Explain,
        tables: &[Endogenous],
        keys: &[Vec<String>],
    ) -> Outcome<Option<Arc<Factored>>> {
        let find = |tables: EndogenousTables| {
            Factored::new(query, &explain.factors, tables, keys).map(Arc::new)
        };
        Ok((!explain.factors.is_empty()).then(|| with_tables(tables, None, find)).transpose()?)
    }

    /// Hands in the rows of a table under `OVER`.
    pub fn give_changes(&mut self, table: usize, found: FoundChanges) {
        if let Some(change) = &mut self.tables[table].change {
            change.found = found.into();
        }
    }

    /// Rewrites the query, and the tables that `BY` looks rows up in.
    pub fn map_plans(
        &mut self,
        rewritten: impl Fn(LogicalPlan) -> Outcome<LogicalPlan>,
    ) -> Outcome<()> {
        self.query = rewritten(self.query.clone())?;
        if let Some(factored) = &mut self.factored {
            Arc::make_mut(factored)
                .plans_mut()
                .into_iter()
                .try_for_each(|plan| rewritten(plan.clone()).map(|new| *plan = new))?;
        }
        let recipes = self.tables.iter_mut().flat_map(|table| &mut table.recipe);
        for joined in recipes.flat_map(|recipe| &mut recipe.joined) {
            joined.rows = rewritten(joined.rows.clone())?;
        }
        Ok(())
    }

    /// Whether all of the work is for this process, even where there is a cluster.
    pub fn stays_here(&self) -> bool {
        let explain = &self.explain;
        explain.has_weights(true)
            || explain.has_possible_answers()
            || explain.missing.is_some()
            || explain.semiring.is_some()
            || explain.lag().is_some()
            || self.factored.is_some()
            || self.edited.is_some()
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
            self.settle_players(runtime, at).await?;
        }
        // A report shows these of groups.
        let is_grouped = |table: &Endogenous| table.players.grouped;
        let explain = &self.explain;
        let is_plain = !explain.has_weights(true)
            && explain.missing.is_none()
            && !self.recurses()
            && !explain.previously;
        self.explain.details |= is_for_report && is_plain && self.tables.iter().any(is_grouped);

        if let Some(comparison) = self.compare(runtime).await? {
            let reservation = runtime.reserve("the sums of groups");
            return Ok(PreparedDimensions {
                dimensions: self,
                sums: None,
                comparison: Some(comparison.into()),
                reservation,
            });
        }

        let has_one_pass = match self.all[0].plan.route {
            Route::Relations(_) | Route::Columnar(_) | Route::Shares(_)
                if StatementBackend::of(runtime).is_local()
                    && (!self.stays_here() || is_plain && self.explain.lag().is_some()) =>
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
        Ok(PreparedDimensions { dimensions: self, sums: read, comparison: None, reservation })
    }

    /// Finds what only the data can tell of a table's players: which rows changed, and what they are joined to.
    async fn settle_players(&mut self, runtime: &Runtime, at: usize) -> Outcome<()> {
        let found = match &self.tables[at].change {
            Some(change) => Some(change.find(runtime).await?),
            None => None,
        };
        if let Some(recipe) = &mut self.tables[at].recipe {
            recipe.found.clone_from(&found);
            if self.explain.has_segments() {
                compare::before_reading(runtime, recipe).await?;
            } else {
                recipe.check_keys(runtime, &recipe.players.clone()).await?;
                recipe.check_one_value(runtime, &recipe.players).await?;
            }
        }
        let joined = self.tables[at].recipe.as_ref().map(|recipe| recipe.joined.clone());
        for table in self
            .all
            .iter_mut()
            .map(|dimension| &mut dimension.tables[at])
            .chain([&mut self.tables[at]])
        {
            if let Some((recipe, joined)) = table.recipe.as_mut().zip(joined.clone()) {
                recipe.joined = joined;
                table.players = recipe.with_players(
                    &recipe.players,
                    table.players.grouped,
                    runtime.state.config_options(),
                )?;
            }
            if let Some((change, found)) = table.change.as_mut().zip(found.as_ref()) {
                table.players.rows = found.filled(&table.players.rows)?.into();
                change.found = Arc::clone(found);
            }
        }
        Ok(())
    }

    /// Under `BALANCED` or `BY SEGMENTS` the rows to compare, unless the option leaves this metric's game as it is.
    async fn compare(&self, runtime: &Runtime) -> Outcome<Option<Comparison>> {
        let (query, explain) = (&self.query, &self.explain);
        let found = match &self.tables[..] {
            [table @ Endogenous { recipe: Some(recipe), .. }]
                if explain.balanced || explain.has_segments() =>
            {
                Some((table, recipe, comparing(runtime, query, explain, table, recipe)?))
            }
            _ => None,
        };
        let is_balanced = found
            .as_ref()
            .and_then(|found| found.2.as_ref())
            .is_some_and(|comparing| comparing.has_values());
        let plan = &self.all[0].plan;
        if explain.balanced && !is_balanced && (plan.shape.can_be_balanced || plan.is_rate) {
            runtime.warn(
                "the states are not balanced, so a group can get a value just for growing with all the others: BALANCED needs one \
                 changed table, read once, under sums, rates, quantiles or variances. A CTE with the rows to compare can be that table"
                    .into(),
            );
        }
        let Some((table, recipe, comparing)) =
            found.filter(|_| is_balanced || explain.has_segments())
        else {
            return Ok(None);
        };
        let subject = Subject::new(runtime, query, explain, table, recipe.clone()).await?;
        let mut comparison = Comparison::read(runtime, subject, comparing).await?;
        if explain.has_segments() {
            compare::after_reading(
                runtime,
                &table.name,
                &comparison.rows.table,
                &mut comparison.rows.items,
            )?;
        }
        Ok(Some(comparison))
    }

    /// Warns where groups are compared between states of different sizes, without `BALANCED`.
    async fn warn_of_sizes(&self, runtime: &Runtime) -> Outcome<()> {
        let is_written = self.explain.players.listed().iter().any(|table| table.is_grouped());
        if self.explain.balanced
            || self.explain.previously
            || !is_written
            || !self.all[0].plan.shape.can_be_balanced
            || self.explain.kind == Kind::Influence
        {
            return Ok(());
        }
        for table in self.tables.iter().filter(|table| table.players.grouped) {
            let Some(change) = &table.change else { continue };
            let [after, before] = change.sizes(runtime).await?;
            if after.min(before) > 0 && 20 * after.abs_diff(before) > after.min(before) {
                runtime.warn(format!(
                    "`{}` has {before} rows before and {after} after, so a group gets a value even if it only grew or shrank with all the \
                     others; to compare groups by their rates and shares, add the option BALANCED",
                    table.name
                ));
            }
        }
        Ok(())
    }

    /// Explains the same query under other options, with one table of players.
    async fn solve_with(
        &self,
        runtime: &Runtime,
        explain: Explain,
        table: Endogenous,
    ) -> Outcome<Explained> {
        let (query, tables) = (self.query.clone(), vec![table]);
        let plan = planned(
            &query,
            &explain,
            (&tables, None),
            runtime.state.config_options(),
            &RuledOut::default(),
        )?;
        let all =
            vec![Dimension { name: None, explain: explain.clone(), tables: tables.clone(), plan }];
        Self { query, explain, tables, factored: None, edited: None, all, semiring: None }
            .prepare(runtime, false)
            .await?
            .solve_by_route(runtime, 0, None)
            .await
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

    /// `seen` has columns of players that were read, with their tables. Of a single table, it may be `known` that a row
    /// arrives, and that one leaves.
    async fn check_changes(
        &self,
        runtime: &Runtime,
        seen: &[(usize, ArrayRef)],
        known: [bool; 2],
    ) -> Outcome<()> {
        let (tables, mut is_changed) = (&self.dimensions.tables, false);
        for (at, change) in
            tables.iter().enumerate().filter_map(|table| Some((table.0, table.1.change.as_ref()?)))
        {
            let sides = [Side::Arrives, Side::Leaves].map(|side| {
                seen.iter().any(|(table, players)| *table == at && side.occurs_in(players))
            });
            let sides = [0, 1].map(|side| sides[side] || known[side] && tables.len() == 1);
            is_changed |= change.check(runtime, sides).await?;
        }
        if !is_changed && self.dimensions.edited.as_ref().is_none_or(|edited| edited.is_empty()) {
            runtime.warn(match tables.is_empty() {
                true if self.dimensions.edited.is_some() => {
                    "nothing changed: the queries differ at most in their layout and names".into()
                }
                true => {
                    "nothing changed: the query reads none of the tables that CHANGE names".into()
                }
                false => "nothing changed: the rows before and after are the same".into(),
            });
        }
        self.dimensions.warn_of_sizes(runtime).await
    }

    /// Under `BY SEGMENTS`, the items that are searched.
    pub fn searched(&self) -> Option<String> {
        let items = self.comparison.as_ref()?.rows.items.iter();
        Some(items.map(|(item, _)| &*item.text).collect::<Vec<_>>().join(", "))
    }

    /// Solves one dimension.
    pub async fn solve(
        &self,
        runtime: &Runtime,
        at: usize,
        request: Option<&SummaryRequest>,
    ) -> Outcome<Explained> {
        let Dimensions { query, all, .. } = &self.dimensions;
        let solved = self.solve_games(runtime, at, request).await?;
        if at == 0 && self.dimensions.factored.is_none() && self.dimensions.explain.lag().is_none()
        {
            Box::pin(join_faults::warn(runtime, query, &all[0].explain, &all[0].tables, &solved))
                .await?;
        }
        Ok(solved)
    }

    async fn solve_games(
        &self,
        runtime: &Runtime,
        at: usize,
        request: Option<&SummaryRequest>,
    ) -> Outcome<Explained> {
        let Dimensions { query, explain, all, tables, factored, edited, .. } = &self.dimensions;
        let mut settings = request
            .iter()
            .fold(Settings::new(explain), |settings, request| request.adjust(settings));
        settings.max_steps /= all.len() as u64;
        if let Some(factored) = factored {
            let (solved, seen) =
                factors::solve(runtime, factored, explain, tables, settings).await?;
            return self.check_changes(runtime, &[], seen).await.map(|()| solved);
        }
        if let Some(edited) = edited {
            self.check_changes(runtime, &[], [false; 2]).await?;
            return Box::pin(edited.solve(
                runtime,
                query,
                &all[at].explain,
                &all[at].tables,
                settings,
            ))
            .await;
        }
        let Some(comparison) = self.comparison.clone() else {
            return self.solve_by_route(runtime, at, request).await;
        };
        if explain.is_change() && at == 0 {
            self.check_changes(runtime, &[], comparison.sides()).await?;
        }
        if explain.has_segments() {
            let ordinary =
                |explain, table| self.dimensions.solve_with(runtime, explain, table).boxed();
            comparison.solve_segments(runtime, settings, &ordinary).await
        } else {
            comparison.solve_dimension(runtime, at, settings).await
        }
    }

    /// Takes a dimension's route, and plans it anew where the data asks for that.
    async fn solve_by_route(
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
            self.check_changes(
                runtime,
                sums.as_ref().map_or(&[], |(_, players)| players),
                [false; 2],
            )
            .await?;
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
