//! A merged plan is cut into stages. One that is read twice or regrouped is run first, with the columns that its
//! readers need, and held in memory. The others become a part of the plan that reads them.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::tree_node::Transformed;
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionState;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::logical_expr::{
    Expr, LogicalPlan, LogicalPlanBuilder, Partitioning, Projection, Repartition, TableScan,
    TableSource, ident,
};
use datafusion::physical_plan::{SendableRecordBatchStream, execute_stream_partitioned};
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use futures::TryStreamExt;
use futures::future::try_join_all;
use shapql_plans::build::columns;
use shapql_plans::inspect::scans;

use crate::Results;
use crate::presence::Presences;
use crate::regroup::Regrouping;
use crate::rows::{ColumnMaker, Forms, Named, Rows, substituted};

const STAGE: &str = "stage";

#[derive(Debug)]
pub(crate) struct Stage {
    plan: LogicalPlan,
    /// With the number of keys. Those and the presence are the last columns.
    regrouping: Option<(Regrouping, usize)>,
    /// The model whose rows are kept for later programs.
    kept_as: Option<usize>,
}

/// What a plan scans in place of a stage.
struct StageRows(usize, SchemaRef);

impl TableSource for StageRows {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.1)
    }
}

fn stage_of(scan: &TableScan) -> Option<usize> {
    scan.source.downcast_ref::<StageRows>().map(|rows| rows.0)
}

fn nullable(plan: &LogicalPlan) -> SchemaRef {
    let fields = plan
        .schema()
        .fields()
        .iter()
        .map(|field| Field::new(field.name(), field.data_type().clone(), true));
    Schema::new(fields.collect::<Vec<_>>()).into()
}

/// Rows that several plans can read. Their own plan is a scan of their stage.
#[derive(Debug, Clone)]
pub(crate) struct Shared(Rows);

impl Shared {
    /// The rows in columns of new names.
    pub fn read(&self, maker: &impl ColumnMaker) -> Result<Rows> {
        let (mut rows, mut named) = (self.0.clone(), Named::default());
        for expr in
            rows.columns.values_mut().flatten().map(|(_, form)| form).chain(&mut rows.presence)
        {
            let stored =
                substituted(expr.clone(), |name| Some(name.with_relation(STAGE.into()).into()))?;
            *expr = named.column(maker, stored);
        }
        Ok(Rows { plan: named.over(rows.plan)?, ..rows })
    }
}

/// Those of a merged plan so far.
#[derive(Default)]
pub(crate) struct Stages(RefCell<Vec<Stage>>);

impl Stages {
    pub fn into_inner(self) -> Vec<Stage> {
        self.0.into_inner()
    }

    /// A scan of a new stage.
    fn staged(&self, stage: Stage) -> Result<LogicalPlan> {
        let mut stages = self.0.borrow_mut();
        let source = StageRows(stages.len(), nullable(&stage.plan));
        stages.push(stage);
        LogicalPlanBuilder::scan(STAGE, Arc::new(source), None)?.build()
    }

    pub fn share(
        &self,
        maker: &impl ColumnMaker,
        rows: Rows,
        kept_as: Option<usize>,
    ) -> Result<Shared> {
        let (rows, _) = rows.computed(maker, &[])?;
        Ok(Shared(Rows {
            plan: self.staged(Stage { plan: rows.plan, regrouping: None, kept_as })?,
            ..rows
        }))
    }

    /// The rows after a regrouping by `keys`, with their columns as they were, and further columns that have the keys.
    pub fn regrouped(
        &self,
        maker: &impl ColumnMaker,
        mut rows: Rows,
        keys: &[Expr],
        regrouping: Regrouping,
    ) -> Result<(Rows, Vec<Expr>)> {
        let keys =
            keys.iter().map(|key| rows.extend(maker, key.clone())).collect::<Result<Vec<_>>>()?;
        rows.presence = Some(rows.extend(maker, rows.presence_or_all())?);
        let scan = self.staged(Stage {
            plan: rows.plan,
            regrouping: Some((regrouping, keys.len())),
            kept_as: None,
        })?;
        let exprs =
            scan.schema().iter().map(|column| Expr::from(column).alias(column.1.name())).collect();
        Ok((
            Rows {
                plan: LogicalPlan::Projection(Projection::try_new(exprs, scan.into())?),
                ..rows
            },
            keys,
        ))
    }
}

/// A stage that is run by itself.
#[derive(Debug)]
struct Step {
    stage: usize,
    /// The stage's columns that the optimised `plan` gives.
    columns: Vec<usize>,
    plan: LogicalPlan,
    regrouping: Option<(Regrouping, usize)>,
    kept_as: Option<usize>,
}

/// Rows by partition, and the memory that they take.
#[derive(Debug, Clone)]
struct Held {
    partitions: Vec<Vec<RecordBatch>>,
    _memory: Arc<MemoryReservation>,
}

/// The rows of the models that are the same in all worlds, from one program to the next.
#[derive(Debug, Default)]
pub struct KeptModels(HashMap<(usize, Vec<String>), Held>);

/// What gives a query's rows in many worlds.
#[derive(Debug)]
pub struct Program {
    /// Each after those that it reads.
    steps: Vec<Step>,
    last: LogicalPlan,
    /// For each kept model, the names of its columns.
    pub(crate) kept_columns: HashMap<usize, Vec<String>>,
    forms: Forms<Vec<usize>>,
    presences: Arc<Presences>,
    state: SessionState,
}

fn stages_in(plan: &LogicalPlan) -> impl Iterator<Item = (usize, TableScan)> + use<> {
    scans(plan).into_iter().filter_map(|scan| Some((stage_of(&scan)?, scan)))
}

/// `plan` with the plans of the stages that are not run by themselves.
fn inlined(plan: LogicalPlan, stages: &[Stage], is_own_step: &[bool]) -> Result<LogicalPlan> {
    let whole = plan.transform_up_with_subqueries(|node| match &node {
        LogicalPlan::TableScan(scan)
            if let Some(at) = stage_of(scan).filter(|&at| !is_own_step[at]) =>
        {
            let step = inlined(stages[at].plan.clone(), stages, is_own_step)?;
            let exprs = step
                .schema()
                .iter()
                .map(|column| Expr::from(column).alias_qualified(Some(STAGE), column.1.name()));
            Ok(Transformed::yes(LogicalPlan::Projection(Projection::try_new(
                exprs.collect(),
                step.into(),
            )?)))
        }
        _ => Ok(Transformed::no(node)),
    });
    Ok(whole?.data)
}

impl Program {
    pub(crate) fn new(
        last: LogicalPlan,
        stages: Vec<Stage>,
        forms: Forms<Vec<usize>>,
        presences: Arc<Presences>,
        state: &SessionState,
    ) -> Result<Self> {
        let mut readers = vec![0; stages.len()];
        stages_in(&last).for_each(|(stage, _)| readers[stage] += 1);
        for at in (0..stages.len()).rev() {
            if readers[at] > 0 {
                stages_in(&stages[at].plan).for_each(|(stage, _)| readers[stage] += 1);
            }
        }
        let is_own_step = |(stage, &readers): (&Stage, &usize)| {
            readers > 1 || stage.regrouping.is_some() || stage.kept_as.is_some()
        };
        let is_own_step: Vec<bool> = stages.iter().zip(&readers).map(is_own_step).collect();

        // The variants have been analysed, and a second time would wrap their arithmetic again.
        let optimised = |plan, read: &mut Vec<Option<BTreeSet<usize>>>| -> Result<LogicalPlan> {
            let plan = state.optimizer().optimize(
                inlined(plan, &stages, &is_own_step)?,
                state,
                |_, _| {},
            )?;
            for (stage, scan) in stages_in(&plan) {
                let all = || (0..scan.source.schema().fields().len()).collect();
                read[stage]
                    .get_or_insert_default()
                    .extend(scan.projection.clone().unwrap_or_else(all));
            }
            Ok(plan)
        };
        let (mut read, mut steps) = (vec![None; stages.len()], Vec::new());
        let last = optimised(last, &mut read)?;
        for (at, Stage { plan, regrouping, kept_as }) in stages.iter().enumerate().rev() {
            let Some(mut wanted) = read[at].take() else { continue };
            let all = columns(plan);
            let needed = regrouping.as_ref().map_or(0, |(_, keys)| keys + 1);
            wanted.extend(if kept_as.is_some() { 0 } else { all.len() - needed }..all.len());
            let exprs = wanted.iter().map(|&column| all[column].clone()).collect();
            let mut plan = optimised(
                LogicalPlan::Projection(Projection::try_new(exprs, plan.clone().into())?),
                &mut read,
            )?;
            if needed > 1 {
                let names = plan.schema().fields().iter().rev().skip(1).take(needed - 1);
                let keys = names.map(|field| ident(field.name())).collect();
                let partitioning_scheme =
                    Partitioning::Hash(keys, state.config().target_partitions());
                plan = LogicalPlan::Repartition(Repartition {
                    input: plan.into(),
                    partitioning_scheme,
                });
            }
            steps.push(Step {
                stage: at,
                columns: wanted.into_iter().collect(),
                plan,
                regrouping: regrouping.clone(),
                kept_as: *kept_as,
            });
        }
        steps.reverse();
        let mut state = state.clone();
        // Every column of a stage counts as nullable, whatever its plan says.
        state.config_mut().options_mut().execution.skip_physical_aggregate_schema_check = true;
        Ok(Self { steps, last, kept_columns: HashMap::new(), forms, presences, state })
    }

    fn kept_key(&self, step: &Step) -> Option<(usize, Vec<String>)> {
        Some((step.kept_as?, self.kept_columns.get(&step.kept_as?)?.clone()))
    }

    /// The partitions of a plan, which reads the steps that are `done`.
    async fn start(
        &self,
        plan: &LogicalPlan,
        done: &HashMap<usize, (&Step, Held)>,
    ) -> Result<Vec<SendableRecordBatchStream>> {
        let filled = plan.clone().transform_up_with_subqueries(|node| match node {
            LogicalPlan::TableScan(scan)
                if let Some((step, held)) = stage_of(&scan).and_then(|stage| done.get(&stage)) =>
            {
                let schema = Arc::new(scan.source.schema().project(&step.columns)?);
                let partitions = held
                    .partitions
                    .iter()
                    .map(|batches| batches.iter().map(|batch| conformed(batch, &schema)).collect());
                let table =
                    MemTable::try_new(Arc::clone(&schema), partitions.collect::<Result<_>>()?)?;
                let place = |column: usize| step.columns.partition_point(|&other| other < column);
                let projection =
                    scan.projection.clone().map(|columns| columns.into_iter().map(place).collect());
                Ok(Transformed::yes(LogicalPlan::TableScan(TableScan {
                    source: provider_as_source(Arc::new(table)),
                    projection,
                    ..scan
                })))
            }
            other => Ok(Transformed::no(other)),
        });
        let (filled, by_key) = match filled?.data {
            LogicalPlan::Repartition(Repartition {
                input,
                partitioning_scheme: Partitioning::Hash(keys, count),
            }) => (Arc::unwrap_or_clone(input), Some((keys, count))),
            other => (other, None),
        };
        let mut plan =
            DefaultPhysicalPlanner::default().create_physical_plan(&filled, &self.state).await?;
        // The optimiser would drop a partitioning that no operator asks for.
        if let Some((keys, count)) = by_key {
            let keys =
                keys.into_iter().map(|key| self.state.create_physical_expr(key, filled.schema()));
            let partitioning =
                datafusion::physical_plan::Partitioning::Hash(keys.collect::<Result<_>>()?, count);
            plan = Arc::new(datafusion::physical_plan::repartition::RepartitionExec::try_new(
                plan,
                partitioning,
            )?);
        }
        execute_stream_partitioned(plan, self.state.task_ctx())
    }

    async fn hold(&self, plan: &LogicalPlan, done: &HashMap<usize, (&Step, Held)>) -> Result<Held> {
        let memory = Arc::new(
            MemoryConsumer::new("the rows that variants of the query share")
                .register(&self.state.runtime_env().memory_pool),
        );
        let read = |stream: SendableRecordBatchStream| {
            let memory = Arc::clone(&memory);
            let counted = stream.and_then(move |batch| {
                std::future::ready(memory.try_grow(bytes_of(&batch)).map(|()| batch))
            });
            joined(SpawnedTask::spawn(counted.try_collect::<Vec<_>>()))
        };
        let mut partitions =
            try_join_all(self.start(plan, done).await?.into_iter().map(read)).await?;
        partitions.resize_with(partitions.len().max(1), Vec::new);
        Ok(Held { partitions, _memory: memory })
    }

    async fn run_step(&self, step: &Step, done: &HashMap<usize, (&Step, Held)>) -> Result<Held> {
        let Held { mut partitions, _memory: memory } = self.hold(&step.plan, done).await?;
        let Some((regrouping, key_count)) = step.regrouping.clone() else {
            return Ok(Held { partitions, _memory: memory });
        };
        if key_count == 0 {
            partitions = vec![partitions.concat()];
        }
        let regroup = |batches: Vec<RecordBatch>| {
            let (regrouping, presences, memory) =
                (regrouping.clone(), Arc::clone(&self.presences), Arc::clone(&memory));
            let (schema, batch_size) = (nullable(&step.plan), self.state.config().batch_size());
            joined(SpawnedTask::spawn_blocking(move || {
                let (bytes, rows) =
                    (batches.iter().map(bytes_of).sum(), concat_batches(&schema, &batches)?);
                drop(batches);
                let regrouped = regrouping.apply(&rows, key_count, &presences, batch_size)?;
                memory.try_grow(regrouped.iter().map(bytes_of).sum())?;
                memory.shrink(bytes);
                Ok(regrouped)
            }))
        };
        Ok(Held {
            partitions: try_join_all(partitions.into_iter().map(regroup)).await?,
            _memory: memory,
        })
    }

    /// Runs it. A kept model is taken from `kept`, or else added to it.
    pub async fn run(self, kept: &mut KeptModels) -> Result<Results> {
        // A step is needed until the last that reads it has run. The last plan comes after all.
        let mut needed_until: HashMap<usize, usize> =
            stages_in(&self.last).map(|(stage, _)| (stage, usize::MAX)).collect();
        for step in self.steps.iter().rev() {
            if needed_until.contains_key(&step.stage)
                && self.kept_key(step).is_none_or(|key| !kept.0.contains_key(&key))
            {
                for (stage, _) in stages_in(&step.plan) {
                    needed_until.entry(stage).or_insert(step.stage);
                }
            }
        }
        let mut done = HashMap::new();
        for step in self.steps.iter().filter(|step| needed_until.contains_key(&step.stage)) {
            let key = self.kept_key(step);
            let held = match key.as_ref().and_then(|key| kept.0.get(key)) {
                Some(held) => held.clone(),
                None => self.run_step(step, &done).await?,
            };
            kept.0.extend(key.map(|key| (key, held.clone())));
            done.insert(step.stage, (step, held));
            done.retain(|stage, _| needed_until[stage] > step.stage);
        }
        let batches = self.hold(&self.last, &done).await?.partitions.concat();
        Ok(Results { batches, forms: self.forms, presences: self.presences })
    }
}

fn conformed(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), batch.columns().to_vec(), &options)?)
}

fn bytes_of(batch: &RecordBatch) -> usize {
    let of_column = |column: &datafusion::arrow::array::ArrayRef| {
        column.to_data().get_slice_memory_size().unwrap_or(0)
    };
    batch.columns().iter().map(of_column).sum()
}

async fn joined<T: 'static>(task: SpawnedTask<Result<T>>) -> Result<T> {
    task.join().await.map_err(|error| DataFusionError::ExecutionJoin(error.into()))?
}
