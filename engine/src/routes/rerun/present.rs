//! A table that has the rows of the players in the [`Set`] with which its plan is run.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use async_trait::async_trait;
use datafusion::arrow::array::{BooleanArray, RecordBatch, RecordBatchOptions};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::{cast, filter_record_batch};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::TableType;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::stream;
use shapql_planner::Side;

use crate::players::literal;

/// What a scan counts as, and each row that it gives. Recursion scans again and again.
const STEPS_PER_SCAN: u64 = 1500;
const STEPS_PER_ROW: u64 = 3;

/// An extension of a run's configuration.
pub(super) struct Set {
    present: Vec<bool>,
    steps: AtomicU64,
}

impl Set {
    pub fn new(present: &[bool]) -> Self {
        Self { present: present.to_vec(), steps: AtomicU64::new(0) }
    }

    pub fn steps(&self) -> u64 {
        self.steps.load(Ordering::Relaxed)
    }
}

#[derive(Debug, Clone)]
pub(super) struct Present {
    rows: RecordBatch,
    /// For each row a [`literal`] whose variable is its player's place in a set, or none at all if the table has no players.
    places: Arc<[u32]>,
}

impl Present {
    pub fn new(rows: RecordBatch, places: Arc<[u32]>, schema: &SchemaRef) -> Result<Self> {
        let columns = rows
            .columns()
            .iter()
            .zip(schema.fields())
            .map(|(column, field)| cast(column, field.data_type()));
        let options = RecordBatchOptions::new().with_row_count(Some(rows.num_rows()));
        let rows = RecordBatch::try_new_with_options(
            Arc::clone(schema),
            columns.collect::<Result<_, _>>()?,
            &options,
        )?;
        Ok(Self { rows, places })
    }

    fn rows_in(&self, set: &Set) -> Result<RecordBatch> {
        let is_present = |row: usize| {
            let place = self.places[row];
            let has_come = set.present.get(literal::variable(place) as usize);
            has_come.is_none_or(|&has_come| has_come == (literal::side(place) == Side::Arrives))
        };
        let rows = match self.places.len() {
            0 => self.rows.clone(),
            count => filter_record_batch(
                &self.rows,
                &BooleanArray::from(BooleanBuffer::collect_bool(count, is_present)),
            )?,
        };
        let steps =
            STEPS_PER_SCAN + STEPS_PER_ROW * rows.num_rows() as u64 + self.places.len() as u64 / 8;
        set.steps.fetch_add(steps, Ordering::Relaxed);
        Ok(rows)
    }
}

#[async_trait]
impl TableProvider for Present {
    fn schema(&self) -> SchemaRef {
        self.rows.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(StreamingTableExec::try_new(
            self.rows.schema(),
            vec![Arc::new(self.clone())],
            projection,
            [],
            false,
            None,
        )?))
    }
}

impl PartitionStream for Present {
    fn schema(&self) -> &SchemaRef {
        self.rows.schema_ref()
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let set = context.session_config().get_extension::<Set>();
        let rows = set.map_or_else(|| Ok(self.rows.clone()), |set| self.rows_in(&set));
        Box::pin(RecordBatchStreamAdapter::new(self.rows.schema(), stream::iter([rows])))
    }
}
