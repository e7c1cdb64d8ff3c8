//! Parquet files as a table. The reader reports each row's place in its file, so row ids cost
//! neither column nor row-group pruning.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{ScalarValue, Statistics};
use datafusion::datasource::TableType;
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::ParquetRowSelection;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, Operator};
use datafusion::object_store::{ObjectMeta, ObjectStoreExt};
use datafusion::parquet::arrow::RowNumber;
use datafusion::parquet::arrow::arrow_reader::RowSelection;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{BinaryExpr, Column};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::ProjectionExec;
use futures::future::BoxFuture;

use crate::file_error;
use crate::files::remote::address;
use crate::files::{Files, Partition};
use crate::formats::{Selection, SelfNumbering};

const FIRST_ID: &str = "__shapql_first_row_id";
const PLACE: &str = "__shapql_place_in_file";

#[derive(Debug)]
pub(crate) struct ParquetTable {
    paths: Vec<PathBuf>,
    /// The files' columns, and with those the partitions'.
    own: SchemaRef,
    schema: SchemaRef,
    partitions: Vec<Partition>,
    format: ParquetFormat,
}

async fn describe(path: &Path, session: &dyn Session) -> Result<ObjectMeta> {
    let (store, key) = address(path)?;
    session
        .runtime_env()
        .object_store(store)?
        .head(&key)
        .await
        .map_err(|error| file_error(path, error))
}

pub(crate) fn place_in_file() -> Field {
    Field::new(PLACE, DataType::Int64, false).with_extension_type(RowNumber)
}

impl ParquetTable {
    pub async fn open(files: &Files, session: &dyn Session) -> Result<Self> {
        let store = session.runtime_env().object_store(address(&files.paths[0])?.0)?;
        let format = ParquetFormat::new().with_options(session.default_table_options().parquet);
        let mut schemas: Vec<Schema> = Vec::new();
        for path in &files.paths {
            let file = [describe(path, session).await?];
            let own = format.infer_schema(session, &store, &file).await;
            let own = own.map_err(|e| file_error(path, format!("not a Parquet file: {e}")))?;
            let mut merged = Schema::try_merge(
                schemas.iter().cloned().chain([Schema::clone(&own)]),
            )
            .map_err(|e| file_error(path, format!("its columns differ from earlier files: {e}")))?;
            if let Some(before) = schemas.pop() {
                // A column that some file lacks is NULL there.
                let lacks = |schema: &Schema, field: &Field| schema.index_of(field.name()).is_err();
                let fields = merged.fields().iter().map(|field| {
                    let nullable =
                        field.is_nullable() || lacks(&before, field) || lacks(&own, field);
                    Field::clone(field).with_nullable(nullable)
                });
                merged = Schema::new(fields.collect::<Vec<_>>());
            }
            schemas.push(merged);
        }
        let own = Arc::new(schemas.pop().unwrap_or_else(Schema::empty));
        let partitions = files.partitions(&own)?;
        let fields = own
            .fields()
            .iter()
            .cloned()
            .chain(partitions.iter().map(|column| column.field.clone().into()));
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        Ok(Self { paths: files.paths.clone(), own, schema, partitions, format })
    }

    /// Each file with the id of its first row, and the statistics of all. They are read for every
    /// scan, through DataFusion's cache, since a file may have been replaced.
    async fn files(&self, session: &dyn Session) -> Result<(Vec<PartitionedFile>, Statistics)> {
        let store = session.runtime_env().object_store(address(&self.paths[0])?.0)?;
        let (mut files, mut all, mut first_id) = (Vec::new(), Vec::new(), 1);
        for (number, path) in self.paths.iter().enumerate() {
            let constants = self.partitions.iter().map(|column| column.values[number].clone());
            let meta = describe(path, session).await?;
            let statistics =
                self.format.infer_stats(session, &store, Arc::clone(&self.own), &meta).await;
            let statistics = Arc::new(statistics.map_err(|error| file_error(path, error))?);
            let rows = statistics.num_rows.get_value().copied();
            let file = PartitionedFile::new_from_meta(meta)
                .with_partition_values(constants.chain([ScalarValue::from(first_id)]).collect())
                .with_statistics(Arc::clone(&statistics));
            first_id += rows.ok_or_else(|| file_error(path, "it has no row count"))? as i64;
            files.push(file);
            all.push(statistics);
        }
        Ok((files, Statistics::try_merge_iter(all.iter().map(AsRef::as_ref), &self.own)?))
    }

    async fn scan_of(
        &self,
        session: &dyn Session,
        selection: Selection,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (files, mut statistics) = self.files(session).await?;
        let constants = self.partitions.iter().map(|column| column.field.clone());
        let constants: Vec<_> =
            constants.chain([Field::new(FIRST_ID, DataType::Int64, false)]).collect();
        let mut layout =
            TableSchema::builder(Arc::clone(&self.own)).with_table_partition_cols(constants);
        let (width, mut read) = (self.schema.fields().len(), selection.read.clone());
        if selection.places.contains(&None) {
            layout = layout.with_virtual_columns(vec![place_in_file()]);
            read.extend([width, width + 1]);
        }
        let layout = layout.build();
        statistics
            .column_statistics
            .resize(layout.table_schema().fields().len(), Default::default());
        let mut before = 0;
        let files =
            files.into_iter().map(|file| {
                let rows = file
                    .statistics
                    .as_ref()
                    .and_then(|own| own.num_rows.get_value().copied())
                    .unwrap_or(0);
                before += rows;
                match selection.wanted(before - rows, rows) {
                    Some(wanted) => file.with_extension(ParquetRowSelection::new(
                        RowSelection::from_filters(&[wanted.into()]),
                    )),
                    None => file,
                }
            });
        let groups =
            FileGroup::new(files.collect()).split_files(session.config().target_partitions());
        let source = self.format.file_source(layout);
        let config = FileScanConfigBuilder::new(address(&self.paths[0])?.0, source)
            .with_file_groups(groups)
            .with_statistics(statistics)
            .with_projection_indices(Some(read))?
            .build();
        let scan = self.format.create_physical_plan(session, config).await?;
        let scanned = scan.schema();
        let column = |at: usize| Arc::new(Column::new(scanned.field(at).name(), at));
        let output = |place: &Option<usize>| -> Arc<dyn PhysicalExpr> {
            let end = selection.read.len();
            match place {
                Some(place) => column(*place),
                None => Arc::new(BinaryExpr::new(column(end), Operator::Plus, column(end + 1))),
            }
        };
        let names = selection.schema.fields().iter().map(|field| field.name().clone());
        let outputs: Vec<_> = selection.places.iter().map(output).zip(names).collect();
        Ok(Arc::new(ProjectionExec::try_new(outputs, scan)?))
    }
}

impl SelfNumbering for ParquetTable {
    fn select<'a>(
        &'a self,
        session: &'a dyn Session,
        selection: Selection,
    ) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(self.scan_of(session, selection))
    }

    fn row_count<'a>(&'a self, session: &'a dyn Session) -> BoxFuture<'a, Result<usize>> {
        Box::pin(async {
            Ok(self.files(session).await?.1.num_rows.get_value().copied().unwrap_or(0))
        })
    }
}

#[async_trait]
impl TableProvider for ParquetTable {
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
        let selection = Selection::new(&self.schema, self.schema.fields().len(), projection)?;
        self.scan_of(session, selection).await
    }
}
