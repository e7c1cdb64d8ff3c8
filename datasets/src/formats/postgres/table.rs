//! The scans of a table.
//!
//! A row's id is its place in the order of the primary key, or else of storage. So a scan with ids reads every
//! row, and one without leaves what it can to the server. A view has no order to ask for, and is read whole.

use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::TableType;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown};
use datafusion::physical_plan::ExecutionPlan;
use futures::future::BoxFuture;
use tokio::sync::OwnedMutexGuard;

use super::catalog::{self, Column, Relation};
use super::snapshot::{BATCH_ROWS, Connections, Known, Snapshot};
use super::{Fault, failed, filters, identifier, settings};
use crate::files::Files;
use crate::formats::{Selection, SelfNumbering};
use crate::notes::Note;

/// Up to this many rows are asked for by their ids.
const FEW_ROWS: usize = 100_000;

pub(crate) struct PostgresTable {
    origin: PathBuf,
    address: PathBuf,
    relation: Relation,
    columns: Vec<Column>,
    schema: SchemaRef,
}

/// Without the address, which may have a password.
impl std::fmt::Debug for PostgresTable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.relation.fmt(f)
    }
}

/// Columns in batches, with the number of rows.
type ColumnBatches = (Vec<Vec<ArrayRef>>, usize);

impl PostgresTable {
    pub(in crate::formats) async fn open(files: &Files, notes: &mut Vec<Note>) -> Result<Self> {
        let open = async {
            let client = settings::connect(&files.path).await?;
            let (relation, mut columns) =
                (catalog::describe(&client, files.inside.as_deref()).await?, Vec::new());
            for stored in &relation.columns {
                columns.push(relation.column(&client, stored, notes).await?);
            }
            let schema = Arc::new(Schema::new(
                columns.iter().map(|column| column.field.clone()).collect::<Vec<_>>(),
            ));
            Ok(Self {
                origin: files.origin().into(),
                address: files.path.clone(),
                relation,
                columns,
                schema,
            })
        };
        open.await.map_err(|fault| failed(files.origin(), &fault))
    }

    /// The statement's snapshot, in which the columns still have their types.
    async fn snapshot(&self, session: &dyn Session) -> Result<OwnedMutexGuard<Snapshot>, Fault> {
        let mut snapshot = session
            .config()
            .get_extension::<Connections>()
            .unwrap_or_default()
            .snapshot(&self.address)
            .await?;
        let Relation { name, columns, .. } = &self.relation;
        if !snapshot.known.contains_key(name) {
            let names: Vec<String> =
                columns.iter().map(|column| identifier(&column.name)).collect();
            let now = snapshot
                .client
                .prepare(&format!("SELECT {} FROM {name}", names.join(", ")))
                .await?;
            if now
                .columns()
                .iter()
                .zip(columns)
                .any(|(now, then)| now.type_().oid() != then.kind.oid())
            {
                return Err("its columns changed while it was read".into());
            }
            snapshot.known.insert(name.clone(), Known::default());
        }
        Ok(snapshot)
    }

    /// `more` is SQL for further columns, and `rest` follows the table's name.
    fn query(&self, columns: &[usize], more: &[String], rest: &str) -> (String, Vec<&Field>) {
        let (mut exprs, fields): (Vec<_>, _) = columns
            .iter()
            .map(|&at| (format!("{} AS c{at}", self.columns[at].sql), &self.columns[at].field))
            .unzip();
        exprs.extend_from_slice(more);
        (format!("SELECT {} FROM {} t{rest}", exprs.join(", "), self.relation.name), fields)
    }

    /// Some columns in the order of the row ids. Each is read once for a statement.
    async fn in_order(
        &self,
        snapshot: &mut Snapshot,
        columns: &[usize],
    ) -> Result<ColumnBatches, Fault> {
        let Relation { name, order, .. } = &self.relation;
        let needed =
            if order.is_some() { columns.to_vec() } else { (0..self.columns.len()).collect() };
        let missing: Vec<usize> = needed
            .into_iter()
            .filter(|&at| !snapshot.known[name].columns.contains_key(&self.columns[at].sql))
            .collect();
        let (mut read, mut count) = (Vec::new(), snapshot.known[name].count);
        if !missing.is_empty() {
            let (query, fields) = self.query(
                &missing,
                &[],
                &order.as_ref().map_or(String::new(), |keys| format!(" ORDER BY {keys}")),
            );
            (read, count) =
                snapshot.copy(&query, &fields).await.map(|copied| (copied.0, Some(copied.1)))?;
        }
        let count = match count {
            Some(count) => count,
            None => snapshot
                .client
                .query_one(&format!("SELECT count(*) FROM {name}"), &[])
                .await?
                .get::<_, i64>(0) as usize,
        };
        let known = snapshot.known.entry(name.clone()).or_default();
        known.count = Some(count);
        known.columns.extend(missing.iter().map(|&at| self.columns[at].sql.clone()).zip(read));
        Ok((
            columns.iter().map(|&at| known.columns[&self.columns[at].sql].clone()).collect(),
            count,
        ))
    }

    /// Some columns of the rows whose bits are set, and their ids.
    async fn by_ids(
        &self,
        snapshot: &Snapshot,
        columns: &[usize],
        order: &str,
        wanted: &BooleanBuffer,
    ) -> Result<ColumnBatches, Fault> {
        let (query, mut fields) =
            self.query(columns, &[format!("row_number() OVER (ORDER BY {order}) AS id")], "");
        let (id, ids) = (
            Field::new("id", DataType::Int64, false),
            wanted.set_indices().map(|at| (at + 1).to_string()),
        );
        fields.push(&id);
        let ids = ids.collect::<Vec<_>>().join(",");
        snapshot
            .copy(
                &format!(
                    "SELECT * FROM ({query}) q WHERE id IN (SELECT unnest('{{{ids}}}'::int8[]))"
                ),
                &fields,
            )
            .await
    }

    async fn batches(
        &self,
        session: &dyn Session,
        selection: &Selection,
        limit: Option<usize>,
    ) -> Result<Vec<RecordBatch>, Fault> {
        let (mut snapshot, read) = (self.snapshot(session).await?, &selection.read);
        let known = &snapshot.known[&self.relation.name];
        let is_known = known.count.is_some()
            && read.iter().all(|&at| known.columns.contains_key(&self.columns[at].sql));
        let conditions: Vec<String> = selection
            .filters
            .iter()
            .filter_map(|filter| filters::to_sql(filter, &self.columns))
            .collect();
        let few = selection.wanted.as_ref().filter(|wanted| wanted.count_set_bits() <= FEW_ROWS);
        let (columns, count) = match (few, &self.relation.order) {
            _ if is_known => self.in_order(&mut snapshot, read).await?,
            (Some(wanted), Some(order)) => self.by_ids(&snapshot, read, order, wanted).await?,
            _ if selection.places.contains(&None) => self.in_order(&mut snapshot, read).await?,
            _ => {
                let mut rest = if conditions.is_empty() {
                    String::new()
                } else {
                    format!(" WHERE {}", conditions.join(" AND "))
                };
                rest.extend(limit.map(|limit| format!(" LIMIT {limit}")));
                let (query, fields) = self.query(read, &[], &rest);
                snapshot.copy(&query, &fields).await?
            }
        };
        let batch = |(at, before): (usize, usize)| {
            let (arrays, rows): (Vec<ArrayRef>, _) = (
                columns.iter().map(|column| Arc::clone(&column[at])).collect(),
                BATCH_ROWS.min(count - before),
            );
            if arrays.len() == read.len() {
                return Ok(selection.batch(&arrays, before, rows)?);
            }
            let placed = selection
                .places
                .iter()
                .map(|place| Arc::clone(&arrays[place.unwrap_or(read.len())]))
                .collect();
            Ok(RecordBatch::try_new_with_options(
                Arc::clone(&selection.schema),
                placed,
                &RecordBatchOptions::new().with_row_count(Some(rows)),
            )?)
        };
        (0..count).step_by(BATCH_ROWS).enumerate().map(batch).collect()
    }

    async fn scan_of(
        &self,
        session: &dyn Session,
        selection: Selection,
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let batches = self
            .batches(session, &selection, limit)
            .await
            .map_err(|fault| failed(&self.origin, &fault))?;
        Ok(MemorySourceConfig::try_new_exec(&[batches], selection.schema, None)?)
    }
}

impl SelfNumbering for PostgresTable {
    fn select<'a>(
        &'a self,
        session: &'a dyn Session,
        selection: Selection,
    ) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(self.scan_of(session, selection, None))
    }

    fn row_count<'a>(&'a self, session: &'a dyn Session) -> BoxFuture<'a, Result<usize>> {
        let count = async { self.in_order(&mut *self.snapshot(session).await?, &[]).await };
        Box::pin(async {
            count.await.map(|counted| counted.1).map_err(|fault| failed(&self.origin, &fault))
        })
    }
}

#[async_trait]
impl TableProvider for PostgresTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(&self, all: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        use TableProviderFilterPushDown::{Inexact, Unsupported};
        Ok(all
            .iter()
            .map(|filter| filters::to_sql(filter, &self.columns).map_or(Unsupported, |_| Inexact))
            .collect())
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let selection = Selection::new(&self.schema, self.schema.fields().len(), projection)?;
        self.scan_of(
            session,
            Selection { filters: filters.to_vec(), ..selection },
            limit.filter(|_| filters.is_empty()),
        )
        .await
    }
}
