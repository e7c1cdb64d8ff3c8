//! A query over tables in memory, planned once and run for many sets of players.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::datatypes::Int64Type;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::execution::{SessionState, TaskContext};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableScan};
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::{ExecutionPlan, collect};
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use shapql_lineage::game::Number;
use tokio::runtime::Handle;

use super::present::{Present, Set};
use crate::columns::{MISSING, Values};
use crate::error::Outcome;
use crate::fallback::Fallback;
use crate::players::{Endogenous, NOBODY, literal};
use crate::routes::bounds::{ROUNDS, bounded};
use crate::runtime::{self, locked};
use crate::solve::{Answers, RouteContext};

/// What starting an operator counts as.
const STEPS_PER_OPERATOR: u64 = 600;
/// A plan gathers metrics as it runs, so after this many runs a new one is made.
const RUNS_PER_PLAN: usize = 1000;
/// Those of a recursion in a query with a LIMIT, which may be all that ends it.
const ROUNDS_UNDER_A_LIMIT: usize = 50_000;

pub(super) struct Query {
    state: SessionState,
    plan: LogicalPlan,
    /// Plans that no thread is running, each with its runs so far.
    idle: Mutex<Vec<(Arc<dyn ExecutionPlan>, usize)>>,
    handle: Handle,
    interrupt: Arc<AtomicBool>,
}

/// A state that runs in this process and on one thread, so that rows keep the order of their tables.
pub(super) fn serial(context: &RouteContext) -> SessionState {
    let mut state = context.runtime.state.clone();
    state.config_mut().options_mut().execution.target_partitions = 1;
    let has_limit = context.plan.answers.exists(|node| Ok(matches!(node, LogicalPlan::Limit(_))));
    let rounds = if matches!(has_limit, Ok(false)) { ROUNDS } else { ROUNDS_UNDER_A_LIMIT };
    bounded(runtime::here(state), rounds, context.numbering.count() as usize)
}

/// A scan with the conditions right above it that need nothing else.
fn filtered_scan(node: &LogicalPlan) -> Option<(&TableScan, Vec<Expr>)> {
    let is_plain = |condition: &&Expr| {
        let needs_more = |part: &Expr| {
            Ok(matches!(
                part,
                Expr::ScalarSubquery(_)
                    | Expr::Exists(_)
                    | Expr::InSubquery(_)
                    | Expr::OuterReferenceColumn(..)
            ))
        };
        matches!(condition.exists(needs_more), Ok(false))
    };
    match node {
        LogicalPlan::TableScan(scan)
            if !source_as_provider(&scan.source)
                .is_ok_and(|provider| provider.is::<CteWorkTable>()) =>
        {
            Some((scan, scan.filters.clone()))
        }
        LogicalPlan::Filter(filter) if matches!(*filter.input, LogicalPlan::TableScan(_)) => {
            let (scan, mut conditions) = filtered_scan(&filter.input)?;
            conditions
                .extend(split_conjunction(&filter.predicate).into_iter().filter(is_plain).cloned());
            Some((scan, conditions))
        }
        _ => None,
    }
}

impl Query {
    /// Also gives the players of the rows that the query reads, ascending, and how many each has.
    pub async fn load(
        context: &RouteContext<'_>,
        query: &LogicalPlan,
    ) -> Outcome<(Self, Vec<u32>, Vec<u32>)> {
        let (state, mut scans, mut is_below) = (serial(context), Vec::new(), false);
        let plan = state.optimize(query)?;
        plan.apply_with_subqueries(|node| {
            let found = filtered_scan(node)
                .filter(|_| !(is_below && matches!(node, LogicalPlan::TableScan(_))));
            is_below = found.is_some() && matches!(node, LogicalPlan::Filter(_));
            scans.extend(found.map(|(scan, conditions)| (scan.clone(), conditions)));
            Ok(TreeNodeRecursion::Continue)
        })?;
        let (mut tables, mut owned) = (Vec::new(), Vec::new());
        for (scan, conditions) in scans {
            let (rows, players, ids) = read(context, &state, &scan, conditions).await?;
            let all = players.iter().copied().zip(ids).filter(|row| row.0 != NOBODY);
            owned.extend(all.map(|(player, id)| (literal::variable(player), id)));
            tables.push((rows, players));
        }
        owned.sort_unstable();
        owned.dedup();
        let (players, counts): (Vec<u32>, _) = owned
            .chunk_by(|a, b| a.0 == b.0)
            .map(|of_player| (of_player[0].0, of_player.len() as u32))
            .unzip();

        let mut tables = tables.into_iter();
        let replace = |node| match &node {
            LogicalPlan::TableScan(scan)
                if filtered_scan(&node).is_some()
                    && let Some((rows, literals)) = tables.next() =>
            {
                let place = |row_literal: &u32| {
                    let place = players.binary_search(&literal::variable(*row_literal)).ok()?;
                    Some(literal::new(place as u32, literal::side(*row_literal)))
                };
                let places = literals.iter().map(|player| place(player).unwrap_or(NOBODY));
                let source = provider_as_source(Arc::new(Present::new(
                    rows,
                    places.collect(),
                    scan.projected_schema.inner(),
                )?));
                Ok(Transformed::yes(LogicalPlan::TableScan(TableScan {
                    source,
                    projection: None,
                    filters: Vec::new(),
                    ..scan.clone()
                })))
            }
            _ => Ok(Transformed::no(node)),
        };
        let plan = plan.transform_down_with_subqueries(replace)?.data;
        let (handle, interrupt) = (Handle::current(), Arc::clone(&context.runtime.interrupt));
        Ok((Self { state, plan, idle: Mutex::default(), handle, interrupt }, players, counts))
    }

    /// The query's rows on one set of players, and the steps that this counts as.
    pub fn rows(&self, present: &[bool]) -> Outcome<(Vec<RecordBatch>, u64)> {
        if self.interrupt.load(Ordering::Relaxed) {
            return Err(shapql_lineage::Error::Interrupted.into());
        }
        let idle = || locked(&self.idle);
        let known = idle().pop().filter(|entry| entry.1 < RUNS_PER_PLAN);
        let (plan, runs) = match known {
            Some((plan, runs)) => (reset_plan_states(plan)?, runs),
            None => (
                self.handle.block_on(
                    DefaultPhysicalPlanner::default().create_physical_plan(&self.plan, &self.state),
                )?,
                0,
            ),
        };
        let set = Arc::new(Set::new(present));
        let config = self.state.config().clone().with_extension(Arc::clone(&set));
        let context = TaskContext::default()
            .with_session_config(config)
            .with_runtime(Arc::clone(self.state.runtime_env()));
        let batches = self.handle.block_on(collect(Arc::clone(&plan), context.into()))?;
        let mut operators = 0;
        plan.apply(|_| {
            operators += 1;
            Ok(TreeNodeRecursion::Continue)
        })?;
        idle().push((plan, runs + 1));
        Ok((batches, STEPS_PER_OPERATOR * operators + set.steps()))
    }

    /// The same with the worth of each game that has a row with a value.
    pub fn run(&self, present: &[bool], answers: &Answers) -> Outcome<(Vec<Option<Number>>, u64)> {
        let (batches, steps) = self.rows(present)?;
        let mut worths: Vec<Option<Option<Number>>> = vec![None; answers.game_count()];
        for batch in batches {
            let (keys, value) = batch.columns().split_at(answers.keys.len());
            let values = value.first().map(Values::new).transpose()?;
            for (row, game) in
                answers.index.find(keys)?.into_iter().enumerate().filter(|row| row.1 != MISSING)
            {
                let worth = values
                    .as_ref()
                    .map_or(Ok(Some(Number::decimal(1, 0))), |values| values.get(row, &[]))?;
                if *worths[game as usize].get_or_insert(worth.clone()) != worth {
                    return Fallback::Presence.fail();
                }
            }
        }
        let steps = steps + 5 * worths.len() as u64;
        Ok((worths.into_iter().map(Option::flatten).collect(), steps))
    }
}

/// The rows of a scan that meet some conditions, each with its player, and with its table and id.
async fn read(
    context: &RouteContext<'_>,
    state: &SessionState,
    scan: &TableScan,
    conditions: Vec<Expr>,
) -> Outcome<(RecordBatch, Vec<u32>, Vec<(usize, i64)>)> {
    let mut wanted: Vec<Expr> = scan.projected_schema.iter().map(Expr::from).collect();
    let (table, width) = (Endogenous::identify(context.tables, scan), wanted.len());
    let mut rows =
        LogicalPlanBuilder::scan(scan.table_name.clone(), Arc::clone(&scan.source), None)?;
    if let Some(table) = table {
        let source = LogicalPlan::clone(&context.tables[table].players.rows);
        let all: Vec<Expr> = source.schema().iter().map(Expr::from).collect();
        let kept = all.iter().zip(rows.schema().iter()).map(|(column, (name, field))| {
            column.clone().alias_qualified(name.cloned(), field.name())
        });
        let more = all[all.len() - 2..]
            .iter()
            .zip(["__id", "__whose"])
            .map(|(column, name)| column.clone().alias(name));
        rows = LogicalPlanBuilder::from(source).project(kept.chain(more).collect::<Vec<_>>())?;
        wanted.extend(["__id", "__whose"].map(datafusion::logical_expr::ident));
    }
    rows = conditions.into_iter().try_fold(rows, LogicalPlanBuilder::filter)?;
    if table.is_some() {
        rows = rows.sort([wanted[width].clone().sort(true, false)])?;
    }
    let rows = runtime::rows(state, &rows.project(wanted)?.build()?).await?;
    let Some(table) = table else { return Ok((rows, Vec::new(), Vec::new())) };
    let ids = rows
        .column(width)
        .as_primitive::<Int64Type>()
        .values()
        .iter()
        .map(|&id| (table, id))
        .collect();
    Ok((
        rows.project(&Vec::from_iter(0..width))?,
        context.numbering.variables(table, rows.column(width + 1))?,
        ids,
    ))
}
