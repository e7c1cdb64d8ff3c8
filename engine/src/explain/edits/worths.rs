//! What sets of players are worth. Many run in one plan, and if that fails, each half by itself.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::datatypes::{Int64Type, UInt32Type};
use datafusion::logical_expr::{LogicalPlan, TableScan};
use shapql_lineage::game::Number;
use shapql_planner::Side;
use shapql_sql::Baseline;
use shapql_worlds::{ChangedTable, KeptModels, Model, Owners, Results, Worlds};

use super::models::{Models, is_heavy};
use super::players::Roster;
use crate::ErrorKind;
use crate::columns::{MISSING, Values};
use crate::error::{Failure, Outcome, fail};
use crate::fallback::Fallback;
use crate::players::{Endogenous, NOBODY, literal};
use crate::runtime::{Reservation, Runtime};
use crate::solve::{Answers, Settings};

/// The players of a set, ascending.
pub(super) type Set = Vec<usize>;

/// The worth of each game on the sets that have been run.
#[derive(Default)]
pub(super) struct Table {
    pub doubles: HashMap<Set, Vec<f64>>,
    /// Only if fractions are wanted.
    pub numbers: HashMap<Set, Vec<Number>>,
}

pub(super) struct Worths<'a> {
    models: Models<'a>,
    pub roster: Arc<Roster>,
    pub answers: Arc<Answers>,
    pub runtime: &'a Runtime,
    pub table: Table,
    /// Each game's worth where it has no row, or NULL.
    pub baselines: Vec<Number>,
    is_exact: bool,
    kept: KeptModels,
    reservation: Reservation,
}

fn worlds_with(sets: &[Set], player: usize) -> Worlds {
    let mut worlds = Worlds::with_capacity(sets.len());
    worlds.extend((0..sets.len()).filter(|&world| sets[world].binary_search(&player).is_ok()));
    worlds
}

/// For each world, the worth of each game that has a row with a value.
fn by_world(
    results: &Results,
    answers: &Answers,
    count: usize,
) -> Outcome<Vec<Vec<Option<Number>>>> {
    let mut worths: Vec<Vec<Option<Option<Number>>>> =
        vec![vec![None; answers.game_count()]; count];
    for (batch, (worlds, places)) in
        results.batches.iter().flat_map(|batch| results.forms.iter().map(move |form| (batch, form)))
    {
        let columns: Vec<ArrayRef> =
            places.iter().map(|&at| Arc::clone(batch.column(at))).collect();
        let (keys, value) = columns.split_at(answers.keys.len());
        let values = value.first().map(Values::new).transpose()?;
        let presences = batch.column(batch.num_columns() - 1).as_primitive::<UInt32Type>();
        for (row, game) in
            answers.index.find(keys)?.into_iter().enumerate().filter(|row| row.1 != MISSING)
        {
            let present = results.presences.set(presences.value(row));
            if present.is_disjoint(worlds) {
                continue;
            }
            let worth = values
                .as_ref()
                .map_or(Ok(Some(Number::decimal(1, 0))), |values| values.get(row, &[]))?;
            for world in present.intersection(worlds) {
                if *worths[world][game as usize].get_or_insert(worth.clone()) != worth {
                    return Fallback::Presence.fail();
                }
            }
        }
    }
    Ok(worths
        .into_iter()
        .map(|of_world| of_world.into_iter().map(Option::flatten).collect())
        .collect())
}

impl<'a> Worths<'a> {
    pub fn new(
        models: Models<'a>,
        roster: Roster,
        answers: Arc<Answers>,
        settings: &Settings,
        runtime: &'a Runtime,
    ) -> Self {
        let baseline = |game: usize| match settings.baseline {
            Some(Baseline::All) => answers.usual_worth(game),
            Some(Baseline::Number(number)) => number,
            None => 0.0,
        };
        let baselines = (0..answers.game_count())
            .map(|game| Number::written(baseline(game)).unwrap_or(Number::decimal(0, 0)))
            .collect();
        let (table, kept, reservation) = (
            Table::default(),
            KeptModels::default(),
            runtime.reserve("the worths of sets of edits"),
        );
        Self {
            models,
            roster: roster.into(),
            answers,
            runtime,
            table,
            baselines,
            is_exact: settings.exact,
            kept,
            reservation,
        }
    }

    /// Has the table hold these sets too.
    pub async fn run(&mut self, mut sets: Vec<Set>) -> Outcome<()> {
        sets.retain(|set| !self.table.doubles.contains_key(set));
        // In this order, each half agrees on the last players.
        sets.sort_unstable_by(|a, b| a.iter().rev().cmp(b.iter().rev()));
        sets.dedup();
        self.reservation.grow(sets.len() * self.baselines.len() * size_of::<f64>())?;
        let mut pending: Vec<&[Set]> = vec![&sets];
        while let Some(some) = pending.pop().filter(|some| !some.is_empty()) {
            match (self.run_together(some).await, some) {
                (Ok(()), _) => {}
                (Err(failure), _)
                    if failure.0.kind() == ErrorKind::Cancelled
                        || matches!(
                            failure.fallback(),
                            Some(Fallback::Microseconds | Fallback::Presence)
                        ) =>
                {
                    return Err(failure);
                }
                (Err(failure), [set]) => return self.cannot_run(set, failure),
                (Err(_), _) => {
                    let (first, second) = some.split_at(some.len() / 2);
                    pending.extend([second, first]);
                }
            }
        }
        Ok(())
    }

    fn cannot_run<T>(&self, set: &Set, Failure(error): Failure) -> Outcome<T> {
        let named =
            |&player: &usize| match self.roster.parts.get(player).and_then(|part| part.place()) {
                Some(model) => format!("“{}” in `{model}`", self.roster.names[player]),
                None => format!("“{}”", self.roster.names[player]),
            };
        let with = match &set[..] {
            [] => String::new(),
            set => {
                format!(" with just {}", set.iter().map(named).collect::<Vec<_>>().join(" and "))
            }
        };
        fail(error.kind(), format!("the old query{with} cannot run: {}", error.message()))
    }

    /// The models' variants, each with the worlds that have it.
    async fn variants(&mut self, sets: &[Set]) -> Outcome<Vec<Model>> {
        let mut worlds = vec![Vec::<Worlds>::new(); self.models.pipeline.model_count()];
        for (world, set) in sets.iter().enumerate() {
            let roster = &self.roster;
            let is_in = |player: usize| set.binary_search(&player).is_ok();
            let chosen = self.models.world(&|edit| roster.of_edit[edit].is_some_and(is_in)).await?;
            for (of_model, variant) in worlds
                .iter_mut()
                .zip(chosen)
                .filter_map(|(of_model, variant)| Some((of_model, variant?)))
            {
                of_model.resize(of_model.len().max(variant + 1), Worlds::with_capacity(sets.len()));
                of_model[variant].insert(world);
            }
        }
        let mut all = vec![Model::default(); worlds.len()];
        for (at, of_model) in worlds.into_iter().enumerate().rev() {
            for (number, worlds) in
                of_model.into_iter().enumerate().filter(|(_, worlds)| !worlds.is_clear())
            {
                let variant = self.models.variant(at, number);
                all[at].is_kept &=
                    variant.is_constant && variant.plan.as_ref().is_some_and(is_heavy);
                all[at].variants.extend(variant.plan.clone().map(|plan| (worlds, plan)));
                variant.inputs.iter().for_each(|&input| all[input].is_kept |= !variant.is_constant);
            }
        }
        Ok(all)
    }

    fn changed_tables(&self, sets: &[Set]) -> Vec<ChangedTable> {
        let mut grouped = 0..;
        let changed = |(table, (_, players)): (&Endogenous, &(String, Vec<usize>))| {
            let (groups, place) = (
                Arc::clone(&self.roster.groups),
                table.players.grouped.then(|| grouped.next()).flatten(),
            );
            let owners: Owners = Arc::new(move |column: &ArrayRef| {
                let Some(place) = place else {
                    let ids = column.as_primitive::<Int64Type>().iter();
                    return Ok(ids
                        .map(|id| Some((0, Side::and_row_id(id?).0 == Side::Arrives)))
                        .collect());
                };
                let owner = |row: u32| {
                    (row != NOBODY).then(|| {
                        (literal::variable(row) as usize, literal::side(row) == Side::Arrives)
                    })
                };
                Ok(groups
                    .variables(place, column)
                    .map_err(|failure| failure.0.wrapped())?
                    .into_iter()
                    .map(owner)
                    .collect())
            });
            let players = players.iter().map(|&player| worlds_with(sets, player)).collect();
            ChangedTable { rows: LogicalPlan::clone(&table.players.rows), players, owners }
        };
        self.models.tables.iter().zip(&self.roster.of_table).map(changed).collect()
    }

    async fn run_together(&mut self, sets: &[Set]) -> Outcome<()> {
        let (models, changed, count) =
            (self.variants(sets).await?, self.changed_tables(sets), sets.len());
        let (tables, state) = (self.models.tables.to_vec(), self.runtime.state.clone());
        let merge = move || {
            let changed =
                |scan: &TableScan| Some(changed[Endogenous::identify(&tables, scan)?].clone());
            Ok(shapql_worlds::merged(&models, count, &changed, &state)?)
        };
        let results = self.runtime.compute(merge).await?.run(&mut self.kept).await?;
        let answers = Arc::clone(&self.answers);
        let found = self.runtime.compute(move || by_world(&results, &answers, count)).await?;
        for (set, worths) in sets.iter().zip(found) {
            let worths: Vec<Number> = worths
                .into_iter()
                .zip(&self.baselines)
                .map(|(worth, baseline)| worth.unwrap_or(baseline.clone()))
                .collect();
            self.table.doubles.insert(set.clone(), worths.iter().map(Number::to_f64).collect());
            self.table.numbers.extend(self.is_exact.then(|| (set.clone(), worths)));
        }
        Ok(())
    }
}
