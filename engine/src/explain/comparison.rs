//! `BALANCED`: the rows behind the answers are read once, and each dimension's groups are compared.

use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::logical_expr::{Expr, LogicalPlan};
use shapql_planner::{Plan, RuledOut, Side};
use shapql_segments::{Aggregate, State};
use shapql_sql::Explain;

use super::games::warn_of_plan;
use super::planning::{planned, with_tables};
use crate::compare::{Columns, Comparing, GroupedRows, LoadedRows};
use crate::error::Outcome;
use crate::players::{Endogenous, Numbering, Recipe};
use crate::runtime::{Runtime, locked};
use crate::solve::{AnswerSolver, Answers, Explained, RouteContext, Settings, Solution, Solutions};

/// A query's answers, with the one table whose groups are compared.
pub(super) struct Subject {
    pub explain: Explain,
    /// With each row as a player.
    pub table: Endogenous,
    pub recipe: Recipe,
    pub plan: Arc<Plan>,
    pub answers: Arc<Answers>,
}

/// The same with the rows behind the answers.
pub(super) struct Comparison {
    pub subject: Subject,
    /// None unless the value is an aggregate that reads the table row by row.
    pub comparing: Option<Comparing>,
    pub rows: LoadedRows,
}

/// A query's value as a metric, over rows that have the items of `recipe`.
pub(super) fn comparing(
    runtime: &Runtime,
    query: &LogicalPlan,
    explain: &Explain,
    table: &Endogenous,
    recipe: &Recipe,
) -> Outcome<Option<Comparing>> {
    let config = runtime.state.config_options();
    let columns: Vec<Expr> = [&recipe.row_player]
        .into_iter()
        .chain(recipe.items.iter().map(|item| &item.expr))
        .cloned()
        .collect();
    let tables =
        [Endogenous { players: recipe.with_players(&columns, false, config)?, ..table.clone() }];
    let measured = with_tables(&tables, None, |tables| {
        shapql_planner::as_measured(query.clone(), explain, tables, config)
    })?;
    Ok(measured.map(|measured| Comparing { additive: measured.metric.additive(), measured }))
}

impl Subject {
    pub async fn new(
        runtime: &Runtime,
        query: &LogicalPlan,
        explain: &Explain,
        table: &Endogenous,
        recipe: Recipe,
    ) -> Outcome<Self> {
        let config = runtime.state.config_options();
        let tables = [Endogenous {
            players: recipe.with_players(
                std::slice::from_ref(&recipe.row_player),
                false,
                config,
            )?,
            ..table.clone()
        }];
        let plan = planned(query, explain, (&tables, None), config, &RuledOut::default())?;
        let context = RouteContext::new(
            runtime,
            &plan,
            &tables,
            &Settings::new(explain),
            Numbering::of_groups(Vec::new()).into(),
        );
        let answers = context.answers_from(&runtime.state, &plan.whole_answers()?).await?;
        let [table] = tables;
        Ok(Self { explain: explain.clone(), table, recipe, plan, answers })
    }
}

impl Comparison {
    /// Without a metric, the rows are the table's own, and belong to no answer yet.
    pub async fn read(
        runtime: &Runtime,
        subject: Subject,
        comparing: Option<Comparing>,
    ) -> Outcome<Self> {
        let Subject { recipe, explain, answers, .. } = &subject;
        let mut layout = Columns {
            keys: 0,
            items: recipe.items.clone(),
            distinct: Vec::new(),
            is_change: explain.is_change(),
            is_search: explain.has_segments(),
        };
        let plan = match &comparing {
            Some(Comparing { measured, .. }) => {
                let distinct = |aggregate: &Aggregate| {
                    if let Aggregate::Distinct(column) = *aggregate { Some(column) } else { None }
                };
                (layout.keys, layout.distinct) = (
                    measured.keys,
                    measured.metric.aggregates.iter().filter_map(distinct).collect(),
                );
                measured.rows.clone()
            }
            None => {
                let columns: Vec<_> = [&recipe.row_player]
                    .into_iter()
                    .chain(recipe.items.iter().map(|item| &item.expr))
                    .cloned()
                    .collect();
                recipe.select(&columns, runtime.state.config_options())?
            }
        };
        let rows = LoadedRows::read(runtime, &plan, answers, layout).await?;
        Ok(Self { subject, comparing, rows })
    }

    /// Whether a row is known to arrive, and whether one is known to leave.
    pub fn sides(&self) -> [bool; 2] {
        [State::After, State::Before].map(|state| self.rows.table.states.contains(&state))
    }

    /// The values of one dimension's groups.
    pub async fn solve_dimension(
        self: Arc<Self>,
        runtime: &Runtime,
        at: usize,
        settings: Settings,
    ) -> Outcome<Explained> {
        let names = self.rows.items[at].1.values.as_string::<i32>().iter().flatten();
        let numbering =
            Numbering::of_groups(names.map(|name| Side::and_name(name).1.to_owned()).collect());
        let grouped = move |comparison: &Self, game: usize| {
            let (rows, codes) = (comparison.rows.of_game(game), &comparison.rows.items[at].1.codes);
            let mut players: Vec<u32> =
                rustc_hash::FxHashSet::from_iter(rows.iter().map(|&row| codes[row as usize]))
                    .into_iter()
                    .collect();
            players.sort_unstable();
            let places: rustc_hash::FxHashMap<u32, u32> =
                players.iter().copied().zip(0..).collect();
            let groups = rows.iter().map(|&row| places[&codes[row as usize]]).collect();
            GroupedRows { table: comparison.rows.table.only(rows), groups, players, rest: None }
        };
        let (solutions, numbering) = self.solutions(runtime, numbering, &settings, grouped).await?;
        self.explained(runtime, solutions, numbering, settings).await
    }

    /// The balanced values of each game, whose rows `grouped` gives. The metric must have them.
    pub async fn solutions(
        self: &Arc<Self>,
        runtime: &Runtime,
        numbering: Numbering,
        settings: &Settings,
        grouped: impl Fn(&Self, usize) -> GroupedRows + Send + Sync + 'static,
    ) -> Outcome<(Vec<Solution>, Arc<Numbering>)> {
        let (numbering, shared) = (Arc::new(numbering), Arc::clone(self));
        let solver = AnswerSolver::new(settings, runtime, Arc::clone(&numbering));
        let solve = move || {
            let (Subject { answers, .. }, undefined) =
                (&shared.subject, std::sync::Mutex::new(Vec::new()));
            let solutions = solver.each(answers.game_count(), |solver, game| {
                let comparing =
                    shared.comparing.as_ref().expect("only a metric has balanced values");
                let (solution, is_defined) =
                    comparing.solve(&grouped(&shared, game), answers, game, solver)?;
                locked(&undefined).extend(
                    is_defined.iter().position(|is_defined| !is_defined).map(|state| (game, state)),
                );
                Ok(solution)
            })?;
            Ok((solutions, std::mem::take(&mut *locked(&undefined))))
        };
        let (solutions, undefined) = runtime.compute(solve).await?;
        self.warn_of_undefined(runtime, &undefined)?;
        Ok((solutions, numbering))
    }

    /// `undefined` has games, each with a state in which its metric has no value.
    fn warn_of_undefined(&self, runtime: &Runtime, undefined: &[(usize, usize)]) -> Outcome<()> {
        let Some(&(game, state)) = undefined.iter().min() else { return Ok(()) };
        let Subject { answers, plan, .. } = &self.subject;
        let has_rows = self
            .rows
            .of_game(game)
            .iter()
            .any(|&row| self.rows.table.states[row as usize].each().contains(&state));
        let cause = if has_rows {
            "its divisor is 0, or it has too few rows,"
        } else {
            "it has no rows, so that state is empty,"
        };
        let others = match undefined.len() - 1 {
            0 => String::new(),
            more => format!(" (and likewise in {more} more of the answers)"),
        };
        runtime.warn(format!(
            "`{}`{} has no value {} the change{others}: {cause} and it counts as 0. Its groups cannot be compared by rate and size",
            answers.value.as_deref().unwrap_or_default(),
            answers.named(game, plan)?,
            ["before", "after"][state]
        ));
        Ok(())
    }

    pub async fn explained(
        &self,
        runtime: &Runtime,
        solutions: Vec<Solution>,
        numbering: Arc<Numbering>,
        settings: Settings,
    ) -> Outcome<Explained> {
        let (Subject { plan, answers, .. }, solutions) =
            (&self.subject, Solutions::of(runtime, solutions)?);
        warn_of_plan(runtime, plan, &solutions, &settings).await?;
        Ok(Explained {
            plan: Arc::clone(plan),
            tables: Vec::new(),
            settings,
            numbering,
            answers: Arc::clone(answers),
            solutions,
            missing: None,
            periods: None,
            edits: Vec::new(),
        })
    }
}
