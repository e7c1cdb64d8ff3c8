//! The scans of a database's table.
//!
//! A row's id is its place in the order of the primary key, or else of storage. So a scan with ids reads every
//! row, and one without leaves what it can to the database. A view or a query has no order to ask for, so for ids it is read whole.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::TableType;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown};
use datafusion::physical_plan::ExecutionPlan;
use futures::future::BoxFuture;
use tokio::sync::OwnedMutexGuard;

use super::connections::Connection;
use super::spooled::{Spooled, SpooledColumn, texts};
use super::{Connections, Fault, Relation, failed, filters};
use crate::files::Files;
use crate::formats::streamed::Streamed;
use crate::formats::{Opened, Selection, SelfNumbering};

/// Up to this many rows are asked for by their ids.
const FEW_ROWS: usize = 100_000;

pub(crate) struct DatabaseTable {
    files: Files,
    relation: Arc<Relation>,
    schema: SchemaRef,
}

/// Without the address, which may have a password.
impl std::fmt::Debug for DatabaseTable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.relation.fmt(f)
    }
}

/// Some columns, and the number of their rows.
type Copied = (Vec<SpooledColumn>, usize);

fn id_field() -> Field {
    Field::new("id", DataType::Int64, false)
}

async fn copy(
    connection: &mut Connection,
    query: &str,
    fields: &[&Field],
) -> Result<Copied, Fault> {
    let file = Arc::new(connection.database.copy(query, fields).await?);
    Ok(((0..fields.len()).map(|place| (Arc::clone(&file), place)).collect(), file.rows))
}

impl DatabaseTable {
    pub(in crate::formats) async fn open(files: Files, session: &dyn Session) -> Result<Opened> {
        let relation = Connections::of(session).describe(&files).await?;
        let fields: Vec<Field> =
            relation.columns.iter().map(|column| column.field.clone()).collect();
        let notes = relation.notes.clone();
        Ok(Opened::of(Self { files, relation, schema: Schema::new(fields).into() }, notes))
    }

    /// The statement's connection, in which the columns still have their types.
    async fn connection(
        &self,
        session: &dyn Session,
    ) -> Result<OwnedMutexGuard<Connection>, Fault> {
        let mut connection = Connections::of(session).to(&self.files.path).await?;
        connection.check(self.files.inside.as_deref().unwrap_or_default(), &self.relation).await?;
        connection.known.entry(self.relation.name.clone()).or_default();
        Ok(connection)
    }

    fn key(&self, column: usize) -> String {
        let column = &self.relation.columns[column];
        format!("{} {}", column.sql, column.field.data_type())
    }

    /// `more` is SQL for further columns, and `rest` follows the table's name.
    fn query(&self, columns: &[usize], more: &[String], rest: &str) -> (String, Vec<&Field>) {
        let column = |&at: &usize| {
            (format!("{} AS c{at}", self.relation.columns[at].sql), self.schema.field(at))
        };
        let (mut exprs, fields): (Vec<_>, _) = columns.iter().map(column).unzip();
        exprs.extend_from_slice(more);
        (format!("SELECT {} FROM {} t {rest}", exprs.join(", "), self.relation.name), fields)
    }

    async fn count(&self, connection: &mut Connection, rest: &str) -> Result<usize, Fault> {
        let query = self.query(&[], &["count(*) AS n".into()], rest).0;
        Ok(texts(&connection.database.copy(&query, &[&id_field()]).await?)?
            .concat()
            .concat()
            .parse()?)
    }

    /// Some columns in the order of the row ids. Each is read once for a statement.
    async fn in_order(
        &self,
        connection: &mut Connection,
        columns: &[usize],
    ) -> Result<Copied, Fault> {
        let Relation { name, order, .. } = &*self.relation;
        let mut missing = if order.is_some() {
            columns.to_vec()
        } else {
            (0..self.schema.fields().len()).collect()
        };
        missing.retain(|&at| !connection.known[name].columns.contains_key(&self.key(at)));
        let (read, count) = match connection.known[name].count {
            Some(count) if missing.is_empty() => (Vec::new(), count),
            None if missing.is_empty() => (Vec::new(), self.count(connection, "").await?),
            _ => {
                let (query, fields) =
                    self.query(&missing, &[], order.as_deref().unwrap_or_default());
                copy(connection, &query, &fields).await?
            }
        };
        let known = connection.known.entry(name.clone()).or_default();
        known.count = Some(count);
        known.columns.extend(missing.iter().map(|&at| self.key(at)).zip(read));
        Ok((columns.iter().map(|&at| known.columns[&self.key(at)].clone()).collect(), count))
    }

    /// Some columns of the rows whose bits are set, and their ids.
    async fn by_ids(
        &self,
        connection: &mut Connection,
        columns: &[usize],
        order: &str,
        wanted: &BooleanBuffer,
    ) -> Result<Copied, Fault> {
        let id = id_field();
        let (query, mut fields) =
            self.query(columns, &[format!("row_number() OVER ({order}) AS id")], "");
        fields.push(&id);
        let ids: String = wanted.set_indices().map(|at| format!(", ({})", at + 1)).collect();
        copy(
            connection,
            &format!("SELECT * FROM ({query}) q WHERE id IN (SELECT * FROM (VALUES (0){ids}) v)"),
            &fields,
        )
        .await
    }

    /// Some columns of the rows that may pass the filters, in any order.
    async fn filtered(
        &self,
        connection: &mut Connection,
        selection: &Selection,
        limit: Option<usize>,
    ) -> Result<Copied, Fault> {
        let conditions: Vec<String> = selection
            .filters
            .iter()
            .filter_map(|filter| filters::to_sql(filter, &self.relation.columns))
            .collect();
        let mut rest = if conditions.is_empty() {
            String::new()
        } else {
            format!("WHERE {}", conditions.join(" AND "))
        };
        if selection.read.is_empty() {
            return Ok((Vec::new(), self.count(connection, &rest).await?));
        }
        rest.extend(limit.map(|limit| format!(" LIMIT {limit}")));
        let (query, fields) = self.query(&selection.read, &[], &rest);
        copy(connection, &query, &fields).await
    }

    async fn copied(
        &self,
        session: &dyn Session,
        selection: &Selection,
        limit: Option<usize>,
    ) -> Result<Copied, Fault> {
        let (mut connection, read) = (self.connection(session).await?, &selection.read);
        let known = &connection.known[&self.relation.name];
        let is_known = known.count.is_some()
            && read.iter().all(|&at| known.columns.contains_key(&self.key(at)));
        let few = selection.wanted.as_ref().filter(|wanted| wanted.count_set_bits() <= FEW_ROWS);
        match (few, &self.relation.order) {
            (Some(wanted), Some(order)) if !is_known => {
                self.by_ids(&mut connection, read, order, wanted).await
            }
            _ if is_known || selection.places.contains(&None) => {
                self.in_order(&mut connection, read).await
            }
            _ => self.filtered(&mut connection, selection, limit).await,
        }
    }

    async fn scan_of(
        &self,
        session: &dyn Session,
        mut selection: Selection,
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let origin = self.files.origin();
        let (copied, count) = self
            .copied(session, &selection, limit)
            .await
            .map_err(|fault| failed(origin, &fault))?;
        let mut columns: Vec<_> =
            self.schema.fields().iter().map(|field| (Field::clone(field), None)).collect();
        // Ids that came with the rows are a column like any other.
        if copied.len() > selection.read.len() {
            let place = selection.read.len();
            selection.places.iter_mut().for_each(|known| *known = known.or(Some(place)));
            selection.read.push(columns.len());
            columns.push((id_field(), None));
        }
        selection.read.iter().zip(copied).for_each(|(&at, column)| columns[at].1 = Some(column));
        Streamed::new(origin.into(), self.schema(), vec![count], Spooled(columns))
            .scan_of(session, selection)
    }
}

impl SelfNumbering for DatabaseTable {
    fn select<'a>(
        &'a self,
        session: &'a dyn Session,
        selection: Selection,
    ) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(self.scan_of(session, selection, None))
    }

    fn row_count<'a>(&'a self, session: &'a dyn Session) -> BoxFuture<'a, Result<usize>> {
        let count = async { self.in_order(&mut *self.connection(session).await?, &[]).await };
        Box::pin(async {
            count
                .await
                .map(|counted| counted.1)
                .map_err(|fault| failed(self.files.origin(), &fault))
        })
    }
}

#[async_trait]
impl TableProvider for DatabaseTable {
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
            .map(|filter| {
                filters::to_sql(filter, &self.relation.columns).map_or(Unsupported, |_| Inexact)
            })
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
