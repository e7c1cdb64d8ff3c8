//! Files in an object store, named as in `s3://bucket/key`.

use std::io::{Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::error::Result;
use datafusion::execution::object_store::{
    DefaultObjectStoreRegistry, ObjectStoreRegistry, ObjectStoreUrl,
};
use datafusion::execution::runtime_env::RuntimeEnv;
use futures::TryStreamExt;
use object_store::path::Path as Key;
use object_store::{GetOptions, ObjectStore, ObjectStoreExt};
use tempfile::{NamedTempFile, TempPath};
use url::Url;

use super::names::log_of;
use super::version::Version;
use crate::file_error;

/// DataFusion's registry of stores, which also makes one for an S3 bucket when it is first named.
#[derive(Debug, Default)]
pub struct Stores(DefaultObjectStoreRegistry);

impl ObjectStoreRegistry for Stores {
    fn register_store(
        &self,
        url: &Url,
        store: Arc<dyn ObjectStore>,
    ) -> Option<Arc<dyn ObjectStore>> {
        self.0.register_store(url, store)
    }

    fn get_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        if url.scheme() == "s3" && self.0.get_store(url).is_err() {
            self.0.register_store(url, bucket(url.host_str().unwrap_or_default())?);
        }
        self.0.get_store(url)
    }
}

#[cfg(feature = "s3")]
fn bucket(name: &str) -> Result<Arc<dyn ObjectStore>> {
    use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
    let mut builder = AmazonS3Builder::from_env().with_bucket_name(name);
    // An endpoint that is written with `http://` is consent enough.
    let endpoints = [AmazonS3ConfigKey::Endpoint, AmazonS3ConfigKey::S3Endpoint];
    if endpoints
        .iter()
        .flat_map(|key| builder.get_config_value(key))
        .any(|endpoint| endpoint.starts_with("http://"))
    {
        builder = builder.with_allow_http(true);
    }
    let retry = object_store::RetryConfig { max_retries: 5, ..Default::default() };
    Ok(Arc::new(builder.with_retry(retry).build()?))
}

#[cfg(not(feature = "s3"))]
fn bucket(_: &str) -> Result<Arc<dyn ObjectStore>> {
    datafusion::common::not_impl_err!("this build cannot read S3; build it with `--features s3`")
}

/// A path's store, as in `s3://bucket`, and the rest of it.
fn split(path: &Path) -> Option<(&str, &str)> {
    let text = path.to_str()?;
    let (scheme, rest) = text.split_once("://")?;
    let (host, key) = rest.split_once('/').unwrap_or((rest, ""));
    let is_remote = scheme.len() > 1
        && !["file", "postgres", "postgresql"].contains(&scheme)
        && scheme.chars().all(char::is_alphanumeric);
    is_remote.then(|| (&text[..scheme.len() + 3 + host.len()], key))
}

/// Whether the path is an address in an object store.
pub fn is_remote(path: &Path) -> bool {
    split(path).is_some()
}

/// The store that has a file, local or not, and its key there.
pub(crate) fn address(path: &Path) -> Result<(ObjectStoreUrl, Key)> {
    let (store, key) = match split(path) {
        Some((store, key)) => (ObjectStoreUrl::parse(store), Key::parse(key)),
        None => (Ok(ObjectStoreUrl::local_filesystem()), Key::from_filesystem_path(path)),
    };
    Ok((
        store.map_err(|error| file_error(path, error))?,
        key.map_err(|error| file_error(path, error))?,
    ))
}

/// The object at `origin`, or else those that are under it or that it matches as a glob.
pub(crate) async fn list(origin: &Path, runtime: &RuntimeEnv) -> Result<Vec<(PathBuf, Version)>> {
    let (root, key) = split(origin).unwrap_or_default();
    let failed = |error: object_store::Error| file_error(origin, error);
    let (url, whole) = address(origin)?;
    let store = runtime.object_store(url).map_err(|error| file_error(origin, error.message()))?;
    let wildcard = key.find(['*', '?', '[']);
    if wildcard.is_none() && !key.is_empty() && !key.ends_with('/') {
        match store.head(&whole).await {
            Err(object_store::Error::NotFound { .. }) => {}
            found => {
                return Ok(vec![(origin.to_owned(), Version::of_object(&found.map_err(failed)?))]);
            }
        }
    }
    let folder = wildcard.map_or(key, |at| &key[..key[..at].rfind('/').unwrap_or(0)]);
    let pattern =
        glob::Pattern::new(key.trim_end_matches('/')).map_err(|error| file_error(origin, error))?;
    let options =
        glob::MatchOptions { require_literal_separator: true, ..glob::MatchOptions::new() };
    let prefix = Key::parse(folder).map_err(|error| file_error(origin, error))?;
    let objects: Vec<_> = store.list(Some(&prefix)).try_collect().await.map_err(failed)?;
    let is_wanted = |key: &Path| {
        wildcard.is_none()
            || log_of(key).is_some()
            || key.ancestors().any(|ancestor| pattern.matches_path_with(ancestor, options))
    };
    let objects = objects.iter().filter(|object| is_wanted(Path::new(object.location.as_ref())));
    let found: Vec<_> = objects
        .map(|object| (format!("{root}/{}", object.location).into(), Version::of_object(object)))
        .collect();
    if found.is_empty() { Err(file_error(origin, "no such file or folder")) } else { Ok(found) }
}

/// A temporary copy of an object, which must still be at `version`. With a `range` it has only
/// those bytes, at their offsets, after a hole.
pub(crate) async fn download(
    path: &Path,
    version: Version,
    range: Option<Range<u64>>,
    runtime: &RuntimeEnv,
) -> Result<TempPath> {
    let (url, key) = address(path)?;
    let (store, options) = (runtime.object_store(url)?, GetOptions::new().with_range(range));
    let object = store.get_opts(&key, options).await.map_err(|error| file_error(path, error))?;
    if Version::of_object(&object.meta) != version {
        return Err(file_error(path, "it has changed since it was registered"));
    }
    let mut file = NamedTempFile::new()?;
    file.seek(SeekFrom::Start(object.range.start))?;
    let mut parts = object.into_stream();
    while let Some(bytes) = parts.try_next().await.map_err(|error| file_error(path, error))? {
        file.write_all(&bytes)
            .map_err(|error| file_error(path, format!("it cannot be copied: {error}")))?;
    }
    Ok(file.into_temp_path())
}
