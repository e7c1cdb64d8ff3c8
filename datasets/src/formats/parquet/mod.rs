//! Parquet files as a table. The reader reports each row's place in its file, so row ids cost
//! neither column nor row-group pruning.
//!
//! Statistics never stand in for the data: `pruning` says where they may spare a read.

pub(super) mod by_position;
mod int96;
mod local;
pub(crate) mod pinned;
mod pruning;

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::stats::Precision;
use datafusion::common::{ScalarValue, Statistics};
use datafusion::datasource::TableType;
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::ParquetRowSelection;
use datafusion::datasource::physical_plan::parquet::metadata::DFParquetMetadata;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::table_schema::TableSchema;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, Operator, TableProviderFilterPushDown};
use datafusion::object_store::ObjectMeta;
use datafusion::parquet::arrow::RowNumber;
use datafusion::parquet::arrow::arrow_reader::RowSelection;
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{BinaryExpr, Column};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::union::UnionExec;
use futures::future::BoxFuture;

use crate::file_error;
use crate::files::remote::address;
use crate::files::{Partition, TableFiles};
use crate::formats::union::Union;
use crate::formats::{Selection, SelfNumbering};
use crate::notes::Note;

const FIRST_ID: &str = "__shapql_first_row_id";
const PLACE: &str = "__shapql_place_in_file";

#[derive(Debug)]
pub(crate) struct ParquetTable {
    paths: Vec<PathBuf>,
    /// Runs of files that spell their columns alike, each with the table's own columns in that spelling.
    runs: Vec<(Range<usize>, SchemaRef)>,
    /// The columns that some file stores under another name or type.
    uneven: Vec<String>,
    /// The files' columns, and then the partitions'.
    schema: SchemaRef,
    partitions: Vec<Partition>,
    format: ParquetFormat,
}

struct Footer {
    object: ObjectMeta,
    metadata: Arc<ParquetMetaData>,
    rows: usize,
}

pub(crate) fn place_in_file() -> Field {
    Field::new(PLACE, DataType::Int64, false).with_extension_type(RowNumber)
}

/// They are read for every scan, through DataFusion's cache, since a file may have been replaced.
async fn footers(paths: &[PathBuf], session: &dyn Session) -> Result<Vec<Footer>> {
    let runtime = session.runtime_env();
    let (store, mut footers) = (runtime.object_store(address(&paths[0])?.0)?, Vec::new());
    for path in paths {
        let object = pinned::object(path, session).await?;
        let reader = DFParquetMetadata::new(&store, &object)
            .with_metadata_size_hint(session.config_options().execution.parquet.metadata_size_hint)
            .with_file_metadata_cache(Some(runtime.cache_manager.get_file_metadata_cache()));
        let metadata = reader.fetch_metadata().await.map_err(|error| file_error(path, error))?;
        let rows: i64 = metadata.row_groups().iter().map(|group| group.num_rows()).sum();
        footers.push(Footer { object, metadata, rows: rows as usize });
    }
    Ok(footers)
}

impl ParquetTable {
    /// None if the files must be read [`by_position`].
    pub async fn open(
        parts: &TableFiles,
        session: &dyn Session,
        notes: &mut Vec<Note>,
    ) -> Result<Option<Self>> {
        // The cache tells versions apart by size and second, which a file can keep.
        let cache = session.runtime_env().cache_manager.get_file_metadata_cache();
        for part in &parts.all {
            cache.remove(&address(&part.path)?.1);
        }
        let paths: Vec<_> = parts.all.iter().map(|part| part.path.clone()).collect();
        // A file that has no footer is named as such below.
        let footers = footers(&paths, session).await;
        if footers
            .iter()
            .flatten()
            .any(|footer| by_position::is_needed(footer.metadata.file_metadata()))
        {
            return Ok(None);
        }
        let table = Self::with_int96_in(None, parts, session, notes).await?;
        let columns = int96::columns(&footers?, &table.schema);
        if columns.is_empty() {
            return Ok(Some(table));
        }
        let coarse = Self::with_int96_in(Some("us"), parts, session, &mut Vec::new()).await?;
        let times = coarse.scan(session, Some(&columns), &[], None).await?;
        Ok(Some(if int96::fit_nanoseconds(times, session).await? { table } else { coarse }))
    }

    async fn with_int96_in(
        unit: Option<&str>,
        parts: &TableFiles,
        session: &dyn Session,
        notes: &mut Vec<Note>,
    ) -> Result<Self> {
        let paths: Vec<_> = parts.all.iter().map(|part| part.path.clone()).collect();
        let store = session.runtime_env().object_store(address(&paths[0])?.0)?;
        let mut options = session.default_table_options().parquet;
        options.global.coerce_int96 = unit.map(str::to_owned).or(options.global.coerce_int96);
        options.global.bloom_filter_on_read = false;
        let (format, mut schemas) = (ParquetFormat::new().with_options(options), Vec::new());
        for path in &paths {
            let file_schema =
                format.infer_schema(session, &store, &[pinned::object(path, session).await?]).await;
            schemas.push(
                file_schema.map_err(|e| file_error(path, format!("not a Parquet file: {e}")))?,
            );
        }
        let (union, stored_schema) = Union::typed(parts, &schemas, notes)?;
        let (mut runs, mut uneven) = (Vec::<(Range<usize>, SchemaRef)>::new(), Vec::new());
        for (at, (stored, places)) in schemas.iter().zip(&union.places).enumerate() {
            let spelled = stored_schema.fields().iter().zip(places).map(|(field, place)| {
                let stored = place.map_or(&**field, |at| stored.field(at));
                let is_even =
                    (stored.name(), stored.data_type()) == (field.name(), field.data_type());
                uneven.extend(
                    (!is_even && !uneven.contains(field.name())).then(|| field.name().clone()),
                );
                Field::clone(field).with_name(stored.name())
            });
            let spelled = Schema::new(spelled.collect::<Vec<_>>());
            match runs.last_mut().filter(|last| *last.1 == spelled) {
                Some(last) => last.0.end += 1,
                None => runs.push((at..at + 1, spelled.into())),
            }
        }
        let schema = union.schema(&stored_schema);
        Ok(Self { paths, runs, uneven, schema, partitions: union.partitions, format })
    }

    /// Estimates for choosing the sides of joins.
    fn estimates(footers: &[Footer], stored_schema: &SchemaRef, width: usize) -> Statistics {
        let of_file = |footer: &Footer| {
            let found = DFParquetMetadata::statistics_from_parquet_metadata(
                &footer.metadata,
                stored_schema,
            );
            found.unwrap_or_else(|_| Statistics::new_unknown(stored_schema))
        };
        let each: Vec<_> = footers.iter().map(of_file).collect();
        let all = Statistics::try_merge_iter(&each, stored_schema);
        let mut all = all.unwrap_or_else(|_| Statistics::new_unknown(stored_schema)).to_inexact();
        all.num_rows = Precision::Inexact(footers.iter().map(|footer| footer.rows).sum());
        all.column_statistics.resize(width, Default::default());
        all
    }

    /// Each file with its partitions' values, the id of its first row, and the rows that are wanted.
    fn files(&self, footers: &[Footer], selection: &Selection) -> Vec<PartitionedFile> {
        let (mut files, mut before) = (Vec::new(), 0);
        for (number, Footer { object, rows, .. }) in footers.iter().enumerate() {
            let constants = self.partitions.iter().map(|column| column.values[number].clone());
            let constants = constants.chain([ScalarValue::from(before as i64 + 1)]).collect();
            let file =
                PartitionedFile::new_from_meta(object.clone()).with_partition_values(constants);
            files.push(match selection.wanted(before, *rows) {
                Some(wanted) => {
                    file.with_extension(ParquetRowSelection::new(RowSelection::from_filters(&[
                        wanted.into(),
                    ])))
                }
                None => file,
            });
            before += rows;
        }
        files
    }

    async fn scan_of(
        &self,
        session: &dyn Session,
        mut selection: Selection,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let footers = footers(&self.paths, session).await?;
        let files = self.files(&footers, &selection);
        selection.filters.retain(|filter| {
            filter.column_refs().iter().all(|column| !self.uneven.contains(&column.name))
        });
        let scan = |(run, run_schema): &(Range<usize>, SchemaRef)| {
            self.scan_of_run(
                session,
                &selection,
                run_schema,
                &footers[run.clone()],
                &files[run.clone()],
            )
        };
        UnionExec::try_new(self.runs.iter().map(scan).collect::<Result<_>>()?)
    }

    fn scan_of_run(
        &self,
        session: &dyn Session,
        selection: &Selection,
        run_schema: &SchemaRef,
        footers: &[Footer],
        files: &[PartitionedFile],
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let constants = self.partitions.iter().map(|column| column.field.clone());
        let constants: Vec<_> =
            constants.chain([Field::new(FIRST_ID, DataType::Int64, false)]).collect();
        let mut layout =
            TableSchema::builder(Arc::clone(run_schema)).with_table_partition_cols(constants);
        let (width, mut read) = (self.schema.fields().len(), selection.read.clone());
        if selection.places.contains(&None) {
            layout = layout.with_virtual_columns(vec![place_in_file()]);
            read.extend([width, width + 1]);
        }
        let layout = layout.build();
        let (store, _) = address(&self.paths[0])?;
        let statistics = Self::estimates(footers, run_schema, layout.table_schema().fields().len());
        let mut source = ParquetSource::new(layout)
            .with_table_parquet_options(self.format.options().clone())
            .with_parquet_file_reader_factory(pinned::readers(session.runtime_env(), &store)?);
        if let Some(predicate) =
            pruning::predicate(&selection.filters, &self.schema, footers, session)?
        {
            source = source.with_predicate(predicate);
        }
        let files = FileGroup::new(files.to_vec());
        let config = FileScanConfigBuilder::new(store, Arc::new(source))
            .with_file_groups(files.split_files(session.config().target_partitions()))
            .with_statistics(statistics)
            .with_projection_indices(Some(read))?
            .build();
        let scan = DataSourceExec::from_data_source(config);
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
            Ok(footers(&self.paths, session).await?.iter().map(|footer| footer.rows).sum())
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

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        Ok(filters.iter().map(|filter| pruning::support(filter)).collect())
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let selection = Selection::new(&self.schema, self.schema.fields().len(), projection)?;
        self.scan_of(session, Selection { filters: filters.to_vec(), ..selection }).await
    }
}
