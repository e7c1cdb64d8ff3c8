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
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use shapql_planner::Shape;
use shapql_planner::missing::Missing;
use shapql_sql::{Explain, Players};

use super::dimensions::Dimensions;
use super::{Edited, missing, periods};
use crate::backend::{Local, StatementBackend};
use crate::error::{Failure, Outcome};
use crate::output;
use crate::output::{Heading, Layout, SummaryRequest};
use crate::players::{Endogenous, Periodic, Source};
use crate::runtime::{Runtime, here};
use crate::semirings::Semirings;
use crate::solve::Explained;

#[derive(Debug, Clone)]
pub(crate) struct Explanation {
    dimensions: Dimensions,
    layout: Layout,
    missing: Option<Arc<Missing>>,
}

impl Explanation {
    /// `endogenous` finds the players that some options name.
    pub fn new(
        (query, edited): (LogicalPlan, Option<Edited>),
        explain: &Explain,
        endogenous: impl FnMut(&LogicalPlan, &Players) -> Outcome<Vec<Endogenous>>,
        config: &ConfigOptions,
        semirings: &Semirings,
    ) -> Outcome<Self> {
        let mut dimensions = Dimensions::new((query, edited), explain, endogenous, config)?;
        dimensions.semiring =
            explain.semiring.as_ref().map(|name| semirings.get(name)).transpose()?;
        let provenance = dimensions.semiring.as_ref().map_or(&[][..], |semiring| semiring.types());
        Ok(Self {
            layout: Layout::new(
                &dimensions.all[0].plan,
                explain,
                provenance,
                Periodic::common_type(&dimensions.tables),
            ),
            dimensions,
            missing: None,
        })
    }

    pub fn of_missing(
        missing: Missing,
        explain: &Explain,
        config: &ConfigOptions,
    ) -> Outcome<Self> {
        let (table, players) = (Arc::clone(&missing.table), missing.players.clone());
        let filters = Endogenous::plain(Source { name: "filters".into(), table }, players);
        let explanation = Self::new(
            (missing.game.clone(), None),
            explain,
            |_, _| Ok(vec![filters.clone()]),
            config,
            &Semirings::default(),
        )?;
        Ok(Self { missing: Some(missing.into()), ..explanation })
    }

    /// The rows of the option `PLAN`. Only the data can tell which columns a `*` stands for.
    async fn properties(
        &self,
        state: SessionState,
    ) -> Outcome<Vec<(&'static str, Option<String>)>> {
        let mut properties = self.dimensions.all[0].plan.properties.clone();
        if let Some(items) = self
            .dimensions
            .explain
            .players
            .listed()
            .iter()
            .find_map(|table| table.segments.as_ref())
        {
            let searched = match items.all_but {
                // Under OVER that differs from period to period.
                Some(_) if self.dimensions.explain.lag().is_some() => Some("*".into()),
                Some(_) => {
                    self.dimensions.clone().prepare(&Runtime::new(state), false).await?.searched()
                }
                None => {
                    Some(items.listed.iter().map(|item| &*item.0).collect::<Vec<_>>().join(", "))
                }
            };
            properties.push(("segments", searched));
        }
        if let Some(edited) = &self.dimensions.edited {
            properties.push(("edits", Some(edited.listed())));
        }
        Ok(properties)
    }

    /// What kind of number it is about, unless it is about presence.
    pub fn shape(&self) -> Option<Shape> {
        let plan = &self.dimensions.all[0].plan;
        plan.value.map(|_| plan.shape)
    }

    fn is_plan(&self) -> bool {
        self.dimensions.explain.plan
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
        let state = session.as_any().downcast_ref::<SessionState>();
        let state = state
            .ok_or_else(|| internal_datafusion_err!("an explanation needs a SessionState"))?
            .clone();
        if self.is_plan() {
            let properties = self.properties(state).await.map_err(|failure| failure.0.wrapped())?;
            let (names, values): (Vec<_>, Vec<_>) = properties.into_iter().unzip();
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
        let layout =
            projection.map_or(Ok(self.layout.clone()), |columns| self.layout.project(columns))?;
        let schema = Arc::clone(&layout.schema);
        let scan = Arc::new(Scan { explanation: Self { layout, ..self.clone() }, state });
        Ok(Arc::new(StreamingTableExec::try_new(schema, vec![scan], None, [], false, None)?))
    }
}

/// The solved dimensions in turn, with their places.
async fn each_dimension(
    dimensions: Dimensions,
    runtime: Arc<Runtime>,
    request: Option<Arc<SummaryRequest>>,
) -> Outcome<BoxStream<'static, Outcome<(usize, Explained)>>> {
    let prepared = Arc::new(dimensions.prepare(&runtime, request.is_some()).await?);
    let all = stream::iter(0..prepared.dimensions.all.len()).then(move |at| {
        let (prepared, runtime, request) =
            (Arc::clone(&prepared), Arc::clone(&runtime), request.clone());
        async move { Ok((at, prepared.solve(&runtime, at, request.as_deref()).await?)) }
    });
    Ok(all.boxed())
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
        let Explanation { dimensions, layout, missing } = self.explanation.clone();
        let mut runtime = Runtime::new(self.state.clone());
        if dimensions.stays_here() && !StatementBackend::of(&runtime).is_local() {
            runtime.state = here(runtime.state.clone());
            runtime.state.config_mut().set_extension(Arc::new(StatementBackend(Arc::new(Local))));
        }
        let runtime = Arc::new(runtime);
        let request = runtime.state.config().get_extension::<SummaryRequest>();
        let (explain, names) = (
            dimensions.explain.clone(),
            Vec::from_iter(dimensions.all.iter().map(|dimension| dimension.name.clone())),
        );
        let (explain, names) = (Arc::new(explain), Arc::new(names));
        let each = async move {
            let solved = match explain.lag() {
                Some(lag) => {
                    periods::solve(dimensions, lag, Arc::clone(&runtime), request.clone()).await?
                }
                None => each_dimension(dimensions, Arc::clone(&runtime), request.clone()).await?,
            };
            let all = solved.and_then(move |(at, mut solved)| {
                let (runtime, layout, request, missing, explain) = (
                    Arc::clone(&runtime),
                    layout.clone(),
                    request.clone(),
                    missing.clone(),
                    Arc::clone(&explain),
                );
                let heading = Heading::new(&explain, at, names[at].clone());
                async move {
                    if let Some((missing, (condition, _))) = missing.zip(explain.missing.as_ref()) {
                        missing::tell(&runtime, &missing, condition, &mut solved).await?;
                    }
                    output::batches(&runtime, layout, solved, heading, request).await
                }
            });
            Ok::<_, Failure>(all.try_flatten())
        };
        let batches = stream::once(each).try_flatten().map_err(|failure| failure.0.wrapped());
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(self.schema()), batches))
    }
}
