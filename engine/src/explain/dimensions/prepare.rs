//! What the dimensions share is read once: the changes, and the sums of groups or the rows to compare.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::arrow::array::RecordBatch;
use shapql_planner::{EndogenousTables, Route};

use super::super::comparison::{Comparison, Subject, comparing};
use super::super::planning::with_tables;
use super::{Dimensions, PreparedDimensions};
use crate::backend::StatementBackend;
use crate::error::{Failure, Outcome};
use crate::players::Endogenous;
use crate::runtime::{Runtime, bytes_of, memory_limit};
use crate::{Phase, compare};

/// The memory limit is at least this many times what a query's [`GroupSums`] take.
const LIMIT_OVER_SUMS: usize = 8;

impl Dimensions {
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
}
