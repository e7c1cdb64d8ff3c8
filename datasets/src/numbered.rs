//! Any table with a `row_id` column.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, RecordBatchOptions};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::TableType;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::error::Result;

use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;

use crate::csv::CsvTable;
use crate::parquet::ParquetTable;
use crate::snapshots;

const ROW_ID: &str = "row_id";

/// `table` with a last column `row_id`. A column of its own by that name gets the prefix `source_`.
pub fn numbered(table: &Arc<dyn TableProvider>) -> Arc<dyn TableProvider> {
    Arc::new(number(table))
}

/// As [`numbered`], but a scan may leave out the rows whose bits, from the first, are not set.
pub fn numbered_rows(
    table: &Arc<dyn TableProvider>,
    wanted: BooleanBuffer,
) -> Arc<dyn TableProvider> {
    Arc::new(Numbered { wanted: Some(wanted), ..number(table) })
}

/// The number of rows of a table of files, which is known without a scan.
pub async fn row_count(
    table: &Arc<dyn TableProvider>,
    session: &dyn Session,
) -> Result<Option<usize>> {
    match table.downcast_ref::<ParquetTable>() {
        Some(table) => table.row_count(session).await,
        None => Ok(table.downcast_ref().map(CsvTable::row_count)),
    }
}

fn number(table: &Arc<dyn TableProvider>) -> Numbered {
    let table = unnumbered(table);
    let own = table.schema();
    let is_taken = |name: &str| own.fields().iter().any(|f| f.name().eq_ignore_ascii_case(name));
    let rename = |field: &Arc<Field>| {
        let mut name = field.name().clone();
        if name.eq_ignore_ascii_case(ROW_ID) {
            while is_taken(&name) {
                name.insert_str(0, "source_");
            }
        }
        Field::clone(field).with_name(name)
    };
    let fields =
        own.fields().iter().map(rename).chain([Field::new(ROW_ID, DataType::Int64, false)]);
    Numbered { schema: Arc::new(Schema::new(fields.collect::<Vec<_>>())), table, wanted: None }
}

/// The table that [`numbered`] was given, or `table` itself if it is not a result of that.
pub fn unnumbered(table: &Arc<dyn TableProvider>) -> Arc<dyn TableProvider> {
    Arc::clone(table.downcast_ref::<Numbered>().map_or(table, |numbered| &numbered.table))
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
}

impl Selection {
    /// `projection` of `schema`, whose first `width` columns are the table's own.
    pub fn new(schema: &Schema, width: usize, projection: Option<&Vec<usize>>) -> Result<Self> {
        let columns = projection.cloned().unwrap_or_else(|| (0..schema.fields().len()).collect());
        let read: Vec<usize> = (0..width).filter(|column| columns.contains(column)).collect();
        let places = columns.iter().map(|column| read.binary_search(column).ok()).collect();
        Ok(Self { schema: Arc::new(schema.project(&columns)?), read, places, wanted: None })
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

#[derive(Debug)]
struct Numbered {
    table: Arc<dyn TableProvider>,
    schema: SchemaRef,
    wanted: Option<BooleanBuffer>,
}

impl Numbered {
    /// Reads a table that cannot number its own rows, and numbers them in partition order.
    async fn read_in_order(
        &self,
        session: &dyn Session,
        selection: Selection,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (mut batches, mut before) = (Vec::new(), 0);
        for batch in snapshots::read(&self.table, &selection.read, session).await? {
            batches.push(selection.batch(batch.columns(), before, batch.num_rows())?);
            before += batch.num_rows();
        }
        Ok(MemorySourceConfig::try_new_exec(&[batches], selection.schema, None)?)
    }
}

#[async_trait]
impl TableProvider for Numbered {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _filters: &[Expr],
        _limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let selection = Selection::new(&self.schema, self.schema.fields().len() - 1, projection)?;
        let selection = Selection { wanted: self.wanted.clone(), ..selection };
        if let Some(table) = self.table.downcast_ref::<ParquetTable>() {
            table.select(session, selection).await
        } else if let Some(table) = self.table.downcast_ref::<CsvTable>() {
            table.select(session, selection)
        } else {
            self.read_in_order(session, selection).await
        }
    }
}
