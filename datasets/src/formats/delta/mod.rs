//! A version of a Delta Lake table. `delta_kernel` replays the log, and says how each file's rows become
//! the table's. The files are read in the order of their paths.

mod stored;

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use datafusion::arrow::array::{BooleanArray, RecordBatch};
use datafusion::arrow::compute::{cast, filter_record_batch};
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::runtime_env::RuntimeEnv;
use delta_kernel::engine::arrow_conversion::TryIntoArrow;
use delta_kernel::engine::arrow_data::{ArrowEngineData, EngineDataArrowExt};
use delta_kernel::scan::Scan;
use delta_kernel::scan::state::{ScanFile, transform_to_logical};
use delta_kernel::{Engine, Snapshot};
use delta_kernel_default_engine::DefaultEngineBuilder;
use url::Url;

use super::streamed::{Reader, Streamed, Take};
use crate::file_error;
use crate::files::Files;
use crate::files::remote::{address, is_remote};

type Fault = Box<dyn std::error::Error>;

struct DeltaTable {
    origin: PathBuf,
    engine: Arc<dyn Engine>,
    store: Arc<dyn object_store::ObjectStore>,
    snapshot: Arc<Snapshot>,
    schema: SchemaRef,
}

impl std::fmt::Debug for DeltaTable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.origin.fmt(f)
    }
}

fn unreadable(origin: &std::path::Path, fault: &Fault) -> DataFusionError {
    // A backtrace may follow the first line.
    file_error(
        origin,
        format!(
            "the Delta Lake table cannot be read: {}",
            fault.to_string().lines().next().unwrap_or_default()
        ),
    )
}

pub(super) fn open(files: &Files, runtime: &RuntimeEnv) -> Result<Streamed> {
    let open = || -> Result<Streamed, Fault> {
        let root = match is_remote(&files.path) {
            true => {
                Url::parse(&format!("{}/", files.path.display().to_string().trim_end_matches('/')))?
            }
            false => Url::from_directory_path(files.path.canonicalize()?)
                .map_err(|()| "its path is no URL")?,
        };
        let store = runtime.object_store(address(&files.path)?.0)?;
        let engine = Arc::new(DefaultEngineBuilder::new(Arc::clone(&store)).build());
        let mut builder = Snapshot::builder_for(root);
        if let Some(text) = &files.inside {
            builder = builder.at_version(
                text.parse().map_err(|_| format!("`{text}` is not the number of a version"))?,
            );
        }
        let snapshot = builder.build(&*engine).map_err(|error| match &files.inside {
            Some(version) => format!("at version {version}: {error}").into(),
            None => Fault::from(error),
        })?;
        let schema: Schema = snapshot.schema().as_ref().try_into_arrow()?;
        let fields = schema
            .fields()
            .iter()
            .map(|field| field.as_ref().clone().with_metadata(Default::default()));
        let table = DeltaTable {
            origin: files.origin().into(),
            engine,
            store,
            snapshot,
            schema: Schema::new(fields.collect::<Vec<_>>()).into(),
        };
        Ok(Streamed::new(table.origin.clone(), Arc::clone(&table.schema), table.counts()?, table))
    };
    open().map_err(|fault| unreadable(files.origin(), &fault))
}

impl DeltaTable {
    fn scan(&self, columns: &[usize]) -> Result<(Scan, Vec<ScanFile>), Fault> {
        let names: Vec<&String> = columns.iter().map(|&at| self.schema.field(at).name()).collect();
        let scan = Arc::clone(&self.snapshot)
            .scan_builder()
            .with_schema(self.snapshot.schema().project(&names)?)
            .build()?;
        let mut files = Vec::new();
        for found in scan.scan_metadata(&*self.engine)? {
            files = found?.visit_scan_files(files, |all, file| all.push(file))?;
        }
        files.sort_by(|a, b| a.path.cmp(&b.path));
        Ok((scan, files))
    }

    fn counts(&self) -> Result<Vec<usize>, Fault> {
        let (scan, files) = self.scan(&[0])?;
        let count = |file: &ScanFile| {
            if let Some(stats) = &file.stats {
                return Ok(
                    stats.num_records.saturating_sub(file.dv_info.cardinality()?.unwrap_or(0))
                        as usize,
                );
            }
            self.batches(&scan, file)?.map(|batch| Ok(batch?.num_rows())).sum()
        };
        files.iter().map(count).collect()
    }

    /// A file's rows that have not been deleted.
    fn batches<'a>(
        &'a self,
        scan: &'a Scan,
        file: &'a ScanFile,
    ) -> Result<impl Iterator<Item = Result<RecordBatch, Fault>> + 'a, Fault> {
        let (engine, root) = (&*self.engine, self.snapshot.table_root());
        let mut kept = file.dv_info.get_selection_vector(engine, root)?.map(Vec::into_iter);
        let physical: Schema = scan.physical_schema().as_ref().try_into_arrow()?;
        let stored = stored::batches(
            &self.store,
            &root.join(&file.path)?,
            file.size.try_into()?,
            physical.into(),
        )?;
        Ok(stored.map(move |rows| {
            let rows = transform_to_logical(
                engine,
                Box::new(ArrowEngineData::new(rows?)),
                scan.physical_schema(),
                scan.logical_schema(),
                file.transform.clone(),
            )?;
            let batch = rows.try_into_record_batch()?;
            let Some(kept) = &mut kept else { return Ok(batch) };
            let kept: Vec<bool> =
                (0..batch.num_rows()).map(|_| kept.next().unwrap_or(true)).collect();
            Ok(filter_record_batch(&batch, &BooleanArray::from(kept))?)
        }))
    }
}

impl Reader for DeltaTable {
    fn read(&self, range: Range<usize>, columns: &[usize], take: Take) -> Result<()> {
        let failed = |fault: Fault| unreadable(&self.origin, &fault);
        let (scan, files) = self.scan(columns).map_err(failed)?;
        for file in files.get(range).unwrap_or_default() {
            for batch in self.batches(&scan, file).map_err(failed)? {
                let batch = batch.map_err(failed)?;
                let arrays = batch
                    .columns()
                    .iter()
                    .zip(columns)
                    .map(|(array, &at)| cast(array, self.schema.field(at).data_type()));
                take(arrays.collect::<Result<_, _>>()?, batch.num_rows())?;
            }
        }
        Ok(())
    }
}
