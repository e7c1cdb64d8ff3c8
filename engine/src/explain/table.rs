//! An explanation as a table of DataFusion's.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{RecordBatch, StringArray};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::internal_datafusion_err;
use datafusion::config::ConfigOptions;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::{TableType, provider_as_source};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::{StreamExt, TryStreamExt, stream};
use shapql_planner::{EndogenousTables, Plan};
use shapql_sql::{Explain, Game, Players};

use super::output::{self, Layout, SummaryRequest};
use super::players::{Endogenous, stored};
use super::solve::{self, Explained, Retreat, Settings};
use crate::error::Outcome;
use crate::runtime::Runtime;

#[derive(Debug, Clone)]
pub(crate) struct Explanation {
    query: LogicalPlan,
    /// One, or under `BY EACH` one for each item.
    dimensions: Vec<Dimension>,
    layout: Layout,
}

#[derive(Debug, Clone)]
struct Dimension {
    name: Option<String>,
    explain: Explain,
    tables: Vec<Endogenous>,
    plan: Arc<Plan>,
}

fn planned(
    query: &LogicalPlan,
    explain: &Explain,
    tables: &[Endogenous],
    config: &ConfigOptions,
    opaque: Option<String>,
) -> Outcome<Arc<Plan>> {
    let sources: Vec<_> = tables.iter().map(|table| table.players.clone()).collect();
    let players = EndogenousTables {
        tables: &sources,
        identify: &|scan| Endogenous::identify(tables, scan),
        numbered: &|scan| {
            Some(provider_as_source(shapql_datasets::numbered(&shapql_datasets::as_written(
                &stored(scan)?,
            ))))
        },
    };
    Ok(Arc::new(shapql_planner::plan(query.clone(), explain, players, config, opaque)?))
}

impl Explanation {
    /// `endogenous` finds the players that some options name.
    pub fn new(
        query: LogicalPlan,
        explain: &Explain,
        mut endogenous: impl FnMut(&LogicalPlan, &Players) -> Outcome<Vec<Endogenous>>,
        config: &ConfigOptions,
    ) -> Outcome<Self> {
        let dimension = |(name, explain): (_, Explain)| {
            let tables = endogenous(&query, &explain.players)?;
            Ok(Dimension {
                plan: planned(&query, &explain, &tables, config, None)?,
                name,
                explain,
                tables,
            })
        };
        let dimensions: Vec<_> =
            explain.dimensions().into_iter().map(dimension).collect::<Outcome<_>>()?;
        Ok(Self { layout: Layout::new(&dimensions[0].plan.columns, explain), query, dimensions })
    }

    fn is_plan(&self) -> bool {
        self.dimensions[0].explain.plan
    }

    /// Plans anew for what a report shows of groups, and where the data asks for it.
    async fn solve(
        &self,
        runtime: &Runtime,
        dimension: &Dimension,
        request: Option<&SummaryRequest>,
    ) -> Outcome<Explained> {
        let Dimension { mut explain, tables, mut plan, .. } = dimension.clone();
        let (config, mut opaque) = (runtime.state.config_options(), None);
        if request.is_some() && !explain.details && tables.iter().any(|table| table.players.grouped)
        {
            explain.details = true;
            plan = planned(&self.query, &explain, &tables, config, None)?;
        }
        loop {
            let mut settings = Settings::new(&explain);
            settings.max_steps /= self.dimensions.len() as u64;
            let settings = request.iter().fold(settings, |settings, own| own.adjust(settings));
            let failure =
                match solve::solve(runtime, Arc::clone(&plan), tables.clone(), &settings).await {
                    Ok(explained) => return Ok(explained),
                    Err(failure) => failure,
                };
            match (Retreat::of(&failure), plan.value) {
                (Some(Retreat::Presence), Some(at))
                    if explain.game.is_none() && explain.baseline.is_none() =>
                {
                    runtime.warn(Retreat::warning(plan.columns[at].name()));
                    explain.game = Some(Game::Exists);
                }
                (Some(Retreat::Rerun(construct)), _) if opaque.is_none() => {
                    opaque = Some(construct)
                }
                _ => return Err(failure),
            }
            plan = planned(&self.query, &explain, &tables, config, opaque.clone())?;
        }
    }
}

#[async_trait]
impl TableProvider for Explanation {
    fn schema(&self) -> SchemaRef {
        if !self.is_plan() {
            return Arc::clone(&self.layout.schema);
        }
        Arc::new(Schema::new(
            ["property", "value"].map(|name| Field::new(name, DataType::Utf8, true)).to_vec(),
        ))
    }

    fn table_type(&self) -> TableType {
        TableType::View
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _filters: &[Expr],
        _limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if self.is_plan() {
            let (names, values): (Vec<_>, Vec<_>) =
                self.dimensions[0].plan.properties.iter().cloned().unzip();
            let columns = vec![
                Arc::new(StringArray::from(names)) as _,
                Arc::new(StringArray::from(values)) as _,
            ];
            let rows = vec![RecordBatch::try_new(self.schema(), columns)?];
            return Ok(MemorySourceConfig::try_new_exec(
                &[rows],
                self.schema(),
                projection.cloned(),
            )?);
        }
        let state = session.as_any().downcast_ref::<SessionState>();
        let state = state
            .ok_or_else(|| internal_datafusion_err!("an explanation needs a SessionState"))?
            .clone();
        let layout =
            projection.map_or(Ok(self.layout.clone()), |columns| self.layout.project(columns))?;
        let schema = Arc::clone(&layout.schema);
        let scan = Arc::new(Scan { explanation: Self { layout, ..self.clone() }, state });
        Ok(Arc::new(StreamingTableExec::try_new(schema, vec![scan], None, [], false, None)?))
    }
}

#[derive(Debug)]
struct Scan {
    explanation: Explanation,
    state: SessionState,
}

impl PartitionStream for Scan {
    fn schema(&self) -> &SchemaRef {
        &self.explanation.layout.schema
    }

    fn execute(&self, _context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let explanation = Arc::new(self.explanation.clone());
        let runtime = Arc::new(Runtime::new(self.state.clone()));
        let batches = stream::iter(0..explanation.dimensions.len()).then(move |at| {
            let (explanation, runtime) = (Arc::clone(&explanation), Arc::clone(&runtime));
            async move {
                let (dimension, request) = (
                    &explanation.dimensions[at],
                    runtime.state.config().get_extension::<SummaryRequest>(),
                );
                let solved = explanation.solve(&runtime, dimension, request.as_deref()).await?;
                output::batches(
                    &runtime,
                    explanation.layout.clone(),
                    solved,
                    dimension.name.clone(),
                    request,
                )
                .await
            }
        });
        let batches = batches.try_flatten().map_err(|failure| failure.0.wrapped());
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(self.schema()), batches))
    }
}
