//! One dimension's values, from what was prepared.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use futures::FutureExt;
use shapql_planner::{Plan, Route, RowsWithPlayers, RuledOut, Side, fill};
use shapql_sql::{Explain, Game, Kind};

use super::super::planning::planned;
use super::super::{factors, games, join_faults};
use super::{Dimension, Dimensions, PreparedDimensions};
use crate::Phase;
use crate::backend::StatementBackend;
use crate::error::Outcome;
use crate::fallback::{Fallback, NO_ONE_VALUE};
use crate::output::SummaryRequest;
use crate::players::{Endogenous, Numbering};
use crate::retry::retried;
use crate::runtime::Runtime;
use crate::solve::{Explained, Settings};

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
