//! The last resort: the query is run on every set of players.

use std::sync::Arc;

use datafusion::arrow::array::{BooleanArray, RecordBatch};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::tree_node::Transformed;
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::execution::SessionState;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableScan, TableSource};
use datafusion::physical_plan::collect;
use futures::{StreamExt, TryStreamExt, stream};
use rayon::prelude::*;
use shapql_lineage::game::Number;
use shapql_planner::Rerun;

use crate::ErrorKind;
use crate::columns::{MISSING, Values};
use crate::error::{Failure, Outcome, fail};
use crate::explain::players::{Endogenous, NOBODY};
use crate::explain::solve::answers::ambiguous;
use crate::explain::solve::{Answers, Run, Solved};
use crate::runtime::{self, joined};

const MAX_PLAYERS: usize = 14;
/// The most worths that are held: one for each answer and set of players.
const MAX_WORTHS: usize = 1 << 25;

/// The endogenous tables in memory.
struct Database {
    /// Runs on one thread, so that rows with equal rank keep the order of their tables.
    state: SessionState,
    tables: Vec<Endogenous>,
    /// Each table's rows, and for each row the bit of its player, or 0.
    rows: Vec<(RecordBatch, Vec<usize>)>,
}

pub(super) async fn run(run: &Run<'_>, Rerun { query, construct }: &Rerun) -> Outcome<Solved> {
    let too_many = |what: String| {
        let ways = "make fewer players with BY or a narrower ENDOGENOUS";
        fail(
            ErrorKind::Limit,
            format!(
                "{construct} has no lineage, so the query must run on every set of players, and {what}; {ways}"
            ),
        )
    };
    let mut count = run.numbering.group_count();
    for table in run.tables.iter().filter(|table| !table.players.grouped) {
        count += run.runtime.count(table.distinct_players()?).await?;
    }
    if count > MAX_PLAYERS {
        return too_many(format!("its {count} players are past the limit of {MAX_PLAYERS}"));
    }
    let (database, players) = Database::load(run, run.tables.to_vec()).await?;
    let sets = 1 << players.len();
    let rows = match runtime::rows(
        &database.state,
        &database.restrict(&run.plan.answers, sets - 1)?,
    )
    .await
    {
        Err(Failure(error)) if error.kind() == ErrorKind::Unsupported => {
            return fail(
                error.kind(),
                format!(
                    "{construct} has no lineage, and DataFusion cannot run this query: {error}"
                ),
            );
        }
        rows => rows?,
    };
    let answers = run.answers_in(&rows)?;
    if answers.game_count() * sets > MAX_WORTHS {
        return too_many(format!("{} answers on {sets} sets are too many", answers.game_count()));
    }

    let (query, database) = (Arc::new(database.state.optimize(query)?), Arc::new(database));
    let ask = |set: usize| {
        let (database, query, answers) =
            (Arc::clone(&database), Arc::clone(&query), Arc::clone(&answers));
        joined(SpawnedTask::spawn(async move { database.worths(&query, set, &answers).await }))
    };
    let worths: Vec<Vec<Number>> =
        stream::iter(0..sets).map(ask).buffered(run.runtime.threads()).try_collect().await?;

    let (own, solving) = (Arc::clone(&answers), Arc::clone(&run.solving));
    let solve = move || {
        let solve = |game: usize| {
            let table: Vec<Number> = worths.iter().map(|worths| worths[game].clone()).collect();
            own.check_worth(game, table[sets - 1].to_f64(), 0.0)?;
            Ok(solving
                .solution_over(&solving.solver.solve_table(&table)?, |bit| players[bit as usize]))
        };
        (0..own.game_count()).into_par_iter().map(solve).collect()
    };
    Ok((answers, run.runtime.compute(solve).await?))
}

/// `scan` of another table, which does not apply the filters that the first had taken on.
fn with_source(
    scan: &TableScan,
    source: Arc<dyn TableSource>,
) -> datafusion::error::Result<LogicalPlan> {
    let Some(filter) = conjunction(scan.filters.clone()) else {
        return Ok(LogicalPlan::TableScan(TableScan { source, ..scan.clone() }));
    };
    let rows = LogicalPlanBuilder::scan(scan.table_name.clone(), source, None)?.filter(filter)?;
    rows.project(scan.projected_schema.iter().map(Expr::from))?.build()
}

impl Database {
    /// The database, and the player that each bit stands for.
    async fn load(run: &Run<'_>, tables: Vec<Endogenous>) -> Outcome<(Self, Vec<u32>)> {
        let mut state = run.runtime.state.clone();
        state.config_mut().options_mut().execution.target_partitions = 1;
        let mut loaded = Vec::new();
        for (at, table) in tables.iter().enumerate() {
            let rows = runtime::rows(&state, &table.players.rows).await?;
            loaded.push((run.numbering.variables(at, rows.column(rows.num_columns() - 1))?, rows));
        }
        let mut players: Vec<u32> =
            loaded.iter().flat_map(|table| &table.0).copied().filter(|&p| p != NOBODY).collect();
        players.sort_unstable();
        players.dedup();
        let bit = |player: &u32| players.binary_search(player).map_or(0, |at| 1 << at);
        let rows =
            loaded.into_iter().map(|(own, rows)| (rows, own.iter().map(bit).collect())).collect();
        Ok((Self { state, tables, rows }, players))
    }

    /// `plan` on the exogenous rows and the players in `set`.
    fn restrict(&self, plan: &LogicalPlan, set: usize) -> Outcome<LogicalPlan> {
        let restricted = plan.clone().transform_up_with_subqueries(|node| {
            let LogicalPlan::TableScan(scan) = &node else { return Ok(Transformed::no(node)) };
            let Some(table) = Endogenous::identify(&self.tables, scan) else {
                return Ok(Transformed::no(node));
            };
            let ((rows, bits), schema) = (&self.rows[table], scan.source.schema());
            let rows = RecordBatch::try_new(
                Arc::clone(&schema),
                rows.columns()[..schema.fields().len()].to_vec(),
            )?;
            let present =
                BooleanArray::from(bits.iter().map(|bit| bit & !set == 0).collect::<Vec<_>>());
            let table =
                MemTable::try_new(schema, vec![vec![filter_record_batch(&rows, &present)?]])?;
            let source = provider_as_source(Arc::new(table));
            with_source(scan, source).map(Transformed::yes)
        });
        Ok(restricted?.data)
    }

    /// The worth of each game on one set of players.
    async fn worths(
        &self,
        query: &LogicalPlan,
        set: usize,
        answers: &Answers,
    ) -> Outcome<Vec<Number>> {
        let query = self.restrict(query, set)?;
        let plan = self.state.query_planner().create_physical_plan(&query, &self.state).await?;
        let mut worths: Vec<Option<Number>> = vec![None; answers.game_count()];
        let zero = Number::decimal(0, 0);
        for batch in collect(plan, self.state.task_ctx()).await? {
            let (keys, value) = batch.columns().split_at(answers.keys.len());
            let values = value.first().map(Values::new).transpose()?;
            for (row, game) in
                answers.index.find(keys)?.into_iter().enumerate().filter(|row| row.1 != MISSING)
            {
                let worth = match &values {
                    Some(values) => values.get(row, &[])?.unwrap_or(zero.clone()),
                    None => Number::decimal(1, 0),
                };
                if *worths[game as usize].get_or_insert(worth.clone()) != worth {
                    return ambiguous();
                }
            }
        }
        Ok(worths.into_iter().map(|worth| worth.unwrap_or(zero.clone())).collect())
    }
}
