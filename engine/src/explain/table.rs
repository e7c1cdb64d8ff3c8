//! An explanation as a table of DataFusion's.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{RecordBatch, StringArray};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::internal_datafusion_err;
use datafusion::config::ConfigOptions;
use datafusion::datasource::TableType;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::{TryStreamExt, stream};
use shapql_planner::{EndogenousTables, Plan};
use shapql_sql::{Explain, Players};

use super::output::{self, Layout, SummaryRequest};
use super::players::Endogenous;
use super::solve::{self, Settings};
use crate::error::Outcome;
use crate::runtime::Runtime;

#[derive(Debug, Clone)]
pub(crate) struct Explanation {
    pub explain: Explain,
    pub plan: Arc<Plan>,
    pub tables: Vec<Endogenous>,
    pub layout: Layout,
}

impl Explanation {
    pub fn new(
        query: LogicalPlan,
        explain: Explain,
        tables: Vec<Endogenous>,
        config: &ConfigOptions,
    ) -> Outcome<Self> {
        let sources: Vec<_> = tables.iter().map(|table| table.players.clone()).collect();
        let players = EndogenousTables {
            tables: &sources,
            identify: &|scan| Endogenous::identify(&tables, scan),
        };
        let plan = Arc::new(shapql_planner::plan(query, &explain, players, config)?);
        let has_groups = matches!(&explain.players, Players::Only(listed) if listed.iter().any(|t| t.group.is_some()));
        Ok(Self { layout: Layout::new(&plan.columns, &explain, has_groups), explain, plan, tables })
    }
}

#[async_trait]
impl TableProvider for Explanation {
    fn schema(&self) -> SchemaRef {
        if !self.explain.plan {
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
        if self.explain.plan {
            let (names, values): (Vec<_>, Vec<_>) = self.plan.properties.iter().cloned().unzip();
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
        let (explanation, runtime) = (self.explanation.clone(), Runtime::new(self.state.clone()));
        let batches = stream::once(async move {
            let Explanation { explain, plan, tables, layout } = explanation;
            let request = runtime.state.config().get_extension::<SummaryRequest>();
            let settings = Settings::new(&explain);
            let settings = request.iter().fold(settings, |settings, own| own.adjust(settings));
            let solved = solve::solve(&runtime, plan, tables, &settings).await?;
            output::batches(&runtime, layout, solved, request).await
        });
        let batches = batches.try_flatten().map_err(|failure| failure.0.wrapped());
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(self.schema()), batches))
    }
}
