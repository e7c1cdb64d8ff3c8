//! `PREVIOUSLY`: the edits of a query are players, and so are its changed tables or their groups.
//!
//! `models` binds the query for any set of edits, and `players` joins the edits that only work together. `worths` runs
//! many sets in one plan, and `values` chooses the sets and shares the change out.

mod models;
mod players;
mod values;
mod worths;

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::sql::sqlparser::ast::Query;
use models::Models;
use players::Roster;
use shapql_edits::Pipeline;
use shapql_planner::edits::NewAnswers;
use shapql_planner::{EndogenousTables, Plan};
use shapql_sql::Explain;
use worths::Worths;

use super::games::warn_of_plan;
use super::planning::with_tables;
use crate::error::Outcome;
use crate::players::{Endogenous, Numbering, States};
use crate::runtime::Runtime;
use crate::solve::{AnswerSolver, Explained, RouteContext, Settings, Solutions};

/// Binds one model as the statement's own queries were.
#[async_trait]
pub(crate) trait ModelBinder: std::fmt::Debug + Send + Sync {
    /// `inputs` has the models that it reads, by their names.
    async fn bind(
        &self,
        query: &Query,
        inputs: &HashMap<String, LogicalPlan>,
    ) -> Outcome<LogicalPlan>;
}

/// What a query was, and how it was edited.
#[derive(Debug)]
pub(crate) struct Edited {
    pub old: LogicalPlan,
    /// The second is for when the old query does not bind under the new names of its columns.
    pub pipelines: [Arc<Pipeline>; 2],
    pub binder: Arc<dyn ModelBinder>,
}

impl Edited {
    pub(super) fn is_empty(&self) -> bool {
        self.pipelines[0].demand().reached.is_empty()
    }

    /// For `PLAN`: the edits, a line each.
    pub(super) fn listed(&self) -> String {
        let pipeline = &self.pipelines[0];
        let line = |edit: usize| {
            let shapql_edits::Edit { summary, path, .. } = &pipeline.edits[edit];
            [&path[..], std::slice::from_ref(summary)].concat().join(": ")
        };
        pipeline.demand().reached.into_iter().map(line).collect::<Vec<_>>().join("\n")
    }

    /// The changed tables of the new query, and those that only the old one reads.
    pub(super) fn tables(
        &self,
        mut tables: Vec<Endogenous>,
        of_old: impl FnOnce() -> Outcome<Vec<Endogenous>>,
    ) -> Outcome<Vec<Endogenous>> {
        for table in of_old()? {
            if tables.iter().all(|known| !Arc::ptr_eq(&known.table, &table.table)) {
                tables.push(table);
            }
        }
        let demands = self.pipelines.each_ref().map(|pipeline| pipeline.demand());
        for Endogenous { name, table, change, players, .. } in &mut tables {
            let Some(change) = change.as_mut().filter(|_| !players.grouped) else { continue };
            // The table is one player, so it does not matter which rows are versions of each other, or differ only where
            // nothing reads.
            change.key.clear();
            if let States::Since(both) = &mut change.states {
                let schema = table.schema();
                let is_read = |at: usize| {
                    demands.iter().any(|demand| demand.reads(name, schema.field(at).name()))
                };
                for rows in both {
                    *rows = only_columns(rows, is_read)?;
                }
            }
        }
        Ok(tables)
    }

    pub(super) fn plan(
        &self,
        query: &LogicalPlan,
        explain: &Explain,
        tables: &[Endogenous],
        config: &ConfigOptions,
    ) -> Outcome<(Arc<Plan>, NewAnswers)> {
        let renamed = self.pipelines[0].renamed();
        let plan = |tables: EndogenousTables| {
            shapql_planner::edits::plan([&self.old, query], &renamed, explain, tables, config)
        };
        let (plan, answers) = with_tables(tables, None, plan)?;
        Ok((plan.into(), answers))
    }

    /// `tables` are those that change, with their changes found.
    pub(super) async fn solve(
        &self,
        runtime: &Runtime,
        query: &LogicalPlan,
        explain: &Explain,
        tables: &[Endogenous],
        settings: Settings,
    ) -> Outcome<Explained> {
        let (plan, new_answers) =
            self.plan(query, explain, tables, runtime.state.config_options())?;
        let context = RouteContext::new(
            runtime,
            &plan,
            tables,
            &settings,
            Numbering::of_groups(Vec::new()).into(),
        );
        let answers = context.answers_from(&runtime.state, &plan.answers).await?;

        let models_of = |at: usize| {
            Models::new(
                Arc::clone(&self.pipelines[at]),
                Arc::clone(&self.binder),
                new_answers.clone(),
                tables,
                runtime,
            )
        };
        let mut models = models_of(0);
        if !(models.binds(&|_| false).await && models.binds(&|_| true).await) {
            models = models_of(1);
        }
        let roster = Roster::new(&mut models, runtime).await?;
        let numbering = Arc::new(Numbering::of_groups(roster.names.clone()));
        let solver = AnswerSolver::new(&settings, runtime, Arc::clone(&numbering));
        let teams =
            roster.teams(&models.pipeline).filter(|_| plan.is_sum && settings.baseline.is_none());
        let edits = roster.parts.clone();
        let worths = Worths::new(models, roster, Arc::clone(&answers), &settings, runtime);
        let solutions =
            Solutions::of(runtime, values::solve(worths, teams, solver.into(), &plan).await?)?;
        warn_of_plan(runtime, &plan, &solutions, &settings).await?;
        Ok(Explained {
            plan,
            tables: Vec::new(),
            settings,
            numbering,
            answers,
            solutions,
            missing: None,
            periods: None,
            edits,
        })
    }
}

/// Some columns of a version of a table, by their places in the table, and its row ids. One column always stays.
fn only_columns(rows: &LogicalPlan, is_kept: impl Fn(usize) -> bool) -> Outcome<LogicalPlan> {
    let mut columns = rows.schema().columns();
    let id = columns.pop();
    let place = |column: &datafusion::common::Column| column.name.rsplit('_').next()?.parse().ok();
    let kept: Vec<_> =
        columns.iter().filter(|column| place(column).is_none_or(&is_kept)).cloned().collect();
    let kept = if kept.is_empty() { columns[..1].to_vec() } else { kept };
    Ok(LogicalPlanBuilder::from(rows.clone())
        .project(kept.into_iter().chain(id).map(datafusion::logical_expr::Expr::from))?
        .build()?)
}
