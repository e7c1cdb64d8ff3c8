//! What a scan asks of a table that numbers its own rows.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, RecordBatchOptions};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;
use futures::future::BoxFuture;

/// A table that knows the id of each row as it reads it.
pub(crate) trait SelfNumbering: TableProvider {
    fn select<'a>(
        &'a self,
        session: &'a dyn Session,
        selection: Selection,
    ) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>>;

    /// The number of rows, without a scan.
    fn row_count<'a>(&'a self, session: &'a dyn Session) -> BoxFuture<'a, Result<usize>>;
}

/// The columns that a scan asks for. The index after a table's own columns is the row id.
#[derive(Debug, Clone)]
pub(crate) struct Selection {
    /// The result's schema.
    pub schema: SchemaRef,
    /// The table's own columns that must be read, ascending.
    pub read: Vec<usize>,
    /// For each column of the result its place in `read`, or `None` for the row id.
    pub places: Vec<Option<usize>>,
    /// If given, the other rows need not be read.
    pub wanted: Option<BooleanBuffer>,
    /// Nor need those that fail one of these.
    pub filters: Vec<Expr>,
}

impl Selection {
    /// `projection` of `schema`, whose first `width` columns are the table's own.
    pub fn new(schema: &Schema, width: usize, projection: Option<&Vec<usize>>) -> Result<Self> {
        let columns = projection.cloned().unwrap_or_else(|| (0..schema.fields().len()).collect());
        let read: Vec<usize> = (0..width).filter(|column| columns.contains(column)).collect();
        let places = columns.iter().map(|column| read.binary_search(column).ok()).collect();
        Ok(Self {
            schema: Arc::new(schema.project(&columns)?),
            read,
            places,
            wanted: None,
            filters: Vec::new(),
        })
    }

    /// Which of `rows` rows that follow `before` others are wanted, if that is known.
    pub fn wanted(&self, before: usize, rows: usize) -> Option<BooleanBuffer> {
        self.wanted
            .as_ref()
            .filter(|wanted| before + rows <= wanted.len())
            .map(|wanted| wanted.slice(before, rows))
    }

    /// The result for `rows` rows that follow `before` others.
    pub fn batch(&self, read: &[ArrayRef], before: usize, rows: usize) -> Result<RecordBatch> {
        let column = |place: &Option<usize>| match place {
            Some(place) => Arc::clone(&read[*place]),
            None => Arc::new(Int64Array::from_iter_values((1..=rows).map(|r| (before + r) as i64))),
        };
        let columns = self.places.iter().map(column).collect();
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(Arc::clone(&self.schema), columns, &options)?)
    }
}
