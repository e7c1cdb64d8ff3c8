//! All reads of one statement see one version of a file, or fail.

use std::collections::HashMap;
use std::fmt::Display;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use datafusion::catalog::Session;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::ParquetFileMetrics;
use datafusion::datasource::physical_plan::parquet::{
    CachedParquetFileReaderFactory, ParquetFileReaderFactory,
};
use datafusion::error::Result;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::parquet::arrow::arrow_reader::ArrowReaderOptions;
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::errors::{ParquetError, Result as Read};
use datafusion::parquet::file::metadata::{FileMetaData, ParquetMetaData};
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::TryFutureExt;
use futures::future::BoxFuture;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};
use tokio::sync::Mutex;

use super::local::Local;
use crate::file_error;
use crate::files::remote::address;

/// An extension of a statement's `SessionConfig`: the versions in which it first saw its files.
#[derive(Debug, Default)]
pub struct Pins(Mutex<HashMap<PathBuf, ObjectMeta>>);

/// A file as the statement first saw it.
pub(super) async fn object(path: &Path, session: &dyn Session) -> Result<ObjectMeta> {
    let pins = session.config().get_extension::<Pins>().unwrap_or_default();
    let mut pins = pins.0.lock().await;
    if !pins.contains_key(path) {
        let (store, key) = address(path)?;
        let object = session.runtime_env().object_store(store)?.head(&key).await;
        pins.insert(path.to_owned(), object.map_err(|error| file_error(path, error))?);
    }
    Ok(pins[path].clone())
}

/// Readers that fail once a file is not the one that was planned.
pub(crate) fn readers(
    runtime: &RuntimeEnv,
    url: &ObjectStoreUrl,
) -> Result<Arc<dyn ParquetFileReaderFactory>> {
    let (store, cache) =
        (runtime.object_store(url)?, runtime.cache_manager.get_file_metadata_cache());
    let inner = CachedParquetFileReaderFactory::new(Arc::clone(&store), cache);
    Ok(Arc::new(Readers { inner, store, is_local: *url == ObjectStoreUrl::local_filesystem() }))
}

#[derive(Debug)]
struct Readers {
    inner: CachedParquetFileReaderFactory,
    store: Arc<dyn ObjectStore>,
    is_local: bool,
}

impl ParquetFileReaderFactory for Readers {
    fn create_reader(
        &self,
        partition: usize,
        file: PartitionedFile,
        size_hint: Option<usize>,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<Box<dyn AsyncFileReader + Send>> {
        let (store, planned) = (Arc::clone(&self.store), file.object_meta.clone());
        let inner = self.inner.create_reader(partition, file, size_hint, metrics)?;
        let metrics = ParquetFileMetrics::new(partition, planned.location.as_ref(), metrics);
        metrics.scan_efficiency_ratio.set_total(planned.size as usize);
        let pin = Pin { store, planned, is_local: self.is_local };
        Ok(Box::new(PinnedReader { inner, pin, local: None, metrics }))
    }
}

struct Pin {
    store: Arc<dyn ObjectStore>,
    planned: ObjectMeta,
    is_local: bool,
}

impl Pin {
    /// The result of `read`, if the file is still the same after it.
    async fn after<T>(&self, read: impl Future<Output = Read<T>>) -> Read<T> {
        let (result, planned) = (read.await, &self.planned);
        let now = self.store.head(&planned.location).await;
        let now = now.map_err(|error| ParquetError::External(error.into()))?;
        // No tag travels to an executor, whose local files may be copies of the client's.
        let is_same = match &planned.e_tag {
            Some(_) => now.e_tag == planned.e_tag,
            None => self.is_local || now.last_modified == planned.last_modified,
        };
        if is_same && now.size == planned.size { result } else { Err(self.changed()) }
    }

    fn fault(&self, cause: impl Display) -> ParquetError {
        ParquetError::External(file_error(self.planned.location.as_ref().as_ref(), cause).into())
    }

    fn changed(&self) -> ParquetError {
        self.fault("it changed while it was read")
    }
}

struct PinnedReader {
    inner: Box<dyn AsyncFileReader + Send>,
    pin: Pin,
    /// The file, from the first read on, and the account of what is read from it.
    local: Option<Local>,
    metrics: ParquetFileMetrics,
}

impl PinnedReader {
    async fn read(&mut self, ranges: Vec<Range<u64>>) -> Read<Vec<Bytes>> {
        let pin = &self.pin;
        if pin.is_local && self.local.is_none() {
            let local = Local::open(&*pin.store, &pin.planned.location);
            self.local = pin.after(local.map_err(|cause| pin.fault(cause))).await?;
        }
        let Some(local) = &mut self.local else {
            return pin.after(self.inner.get_byte_ranges(ranges)).await;
        };
        let all: Result<Vec<Bytes>, _> = ranges.iter().map(|range| local.read(range)).collect();
        if !local.is_unchanged() {
            return Err(pin.changed());
        }
        let all = all.map_err(|cause| pin.fault(cause))?;
        let length = all.iter().map(Bytes::len).sum();
        self.metrics.bytes_scanned.add(length);
        self.metrics.scan_efficiency_ratio.add_part(length);
        Ok(all)
    }
}

impl AsyncFileReader for PinnedReader {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, Read<Bytes>> {
        Box::pin(self.read(Vec::from([range])).map_ok(|mut all| all.remove(0)))
    }

    fn get_byte_ranges(&mut self, ranges: Vec<Range<u64>>) -> BoxFuture<'_, Read<Vec<Bytes>>> {
        Box::pin(self.read(ranges))
    }

    fn get_metadata<'a>(
        &'a mut self,
        options: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, Read<Arc<ParquetMetaData>>> {
        Box::pin(self.pin.after(self.inner.get_metadata(options)).map_ok(recounted))
    }
}

/// The reader would stop at the footer's count of rows, which some writers leave at 0.
fn recounted(metadata: Arc<ParquetMetaData>) -> Arc<ParquetMetaData> {
    let (file, groups) = (metadata.file_metadata(), metadata.row_groups());
    let rows = groups.iter().map(|group| group.num_rows()).sum();
    if file.num_rows() == rows {
        return metadata;
    }
    let (writer, pairs) =
        (file.created_by().map(str::to_owned), file.key_value_metadata().cloned());
    let file = FileMetaData::new(
        file.version(),
        rows,
        writer,
        pairs,
        file.schema_descr_ptr(),
        file.column_orders().cloned(),
    );
    ParquetMetaData::new(file, groups.to_vec()).into()
}
