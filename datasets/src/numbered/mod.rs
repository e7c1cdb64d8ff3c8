//! Any table with a `row_id` column.
//!
//! A table of files numbers its own rows. Any other is read in order, through [`snapshots`].

mod computed;
mod snapshots;

use std::sync::Arc;

use async_trait::async_trait;
pub use computed::computed_once;
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::TableType;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown};
use datafusion::physical_plan::ExecutionPlan;
pub use snapshots::Snapshots;

use crate::formats::{Selection, self_numbering};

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
    match self_numbering(table) {
        Some(table) => table.row_count(session).await.map(Some),
        None => Ok(None),
    }
}

fn number(table: &Arc<dyn TableProvider>) -> Numbered {
    let table = unnumbered(table);
    let inner = table.schema();
    let is_taken = |name: &str| inner.fields().iter().any(|f| f.name().eq_ignore_ascii_case(name));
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
        inner.fields().iter().map(rename).chain([Field::new(ROW_ID, DataType::Int64, false)]);
    Numbered { schema: Arc::new(Schema::new(fields.collect::<Vec<_>>())), table, wanted: None }
}

/// The table that [`numbered`] was given, or `table` itself if it is not a result of that.
pub fn unnumbered(table: &Arc<dyn TableProvider>) -> Arc<dyn TableProvider> {
    Arc::clone(table.downcast_ref::<Numbered>().map_or(table, |numbered| &numbered.table))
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

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        let support = |filter: &&Expr| {
            let is_of_table = filter.column_refs().iter().all(|column| column.name != ROW_ID);
            let table = self_numbering(&self.table).filter(|_| is_of_table);
            let support = table
                .and_then(|provider| provider.supports_filters_pushdown(&[filter]).ok()?.pop());
            support.unwrap_or(TableProviderFilterPushDown::Unsupported)
        };
        Ok(filters.iter().map(support).collect())
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let selection = Selection::new(&self.schema, self.schema.fields().len() - 1, projection)?;
        let selection =
            Selection { wanted: self.wanted.clone(), filters: filters.to_vec(), ..selection };
        match self_numbering(&self.table) {
            Some(table) => table.select(session, selection).await,
            None => self.read_in_order(session, selection).await,
        }
    }
}
