//! One state of a database, and what a statement has read of it.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::Field;
use futures::TryStreamExt;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio_postgres::Client;

use super::decode::{decoder, next, next_value};
use super::{Fault, settings};

/// Every column is cut into arrays of this many rows, so that those of two readings go together.
pub(super) const BATCH_ROWS: usize = 8192;

/// An extension of a statement's `SessionConfig`, through which its scans share a snapshot of each database.
#[derive(Debug, Default)]
pub struct Connections(Mutex<HashMap<PathBuf, Arc<Mutex<Snapshot>>>>);

#[derive(Debug)]
pub(super) struct Snapshot {
    pub client: Client,
    /// By the table's name.
    pub known: HashMap<String, Known>,
}

/// What was read of a table in the order of its row ids.
#[derive(Debug, Default)]
pub(super) struct Known {
    pub count: Option<usize>,
    /// By the SQL that gave each.
    pub columns: HashMap<String, Vec<ArrayRef>>,
}

impl Connections {
    /// It has one connection, and so serves one scan at a time.
    pub(super) async fn snapshot(
        &self,
        address: &Path,
    ) -> Result<OwnedMutexGuard<Snapshot>, Fault> {
        let mut all = self.0.lock().await;
        if !all.contains_key(address) {
            let snapshot =
                Snapshot { client: settings::connect(address).await?, known: HashMap::new() };
            all.insert(address.into(), Arc::new(snapshot.into()));
        }
        let shared = Arc::clone(&all[address]);
        drop(all);
        Ok(shared.lock_owned().await)
    }
}

impl Snapshot {
    /// The columns of a query, and the number of its rows. If it fails, other queries can still follow.
    pub async fn copy(
        &self,
        query: &str,
        fields: &[&Field],
    ) -> Result<(Vec<Vec<ArrayRef>>, usize), Fault> {
        self.client.batch_execute("SAVEPOINT scan").await?;
        let copied = self.rows(query, fields).await;
        if copied.as_ref().is_err_and(|error| error.is::<tokio_postgres::Error>()) {
            self.client.batch_execute("ROLLBACK TO scan").await.ok();
        }
        copied
    }

    async fn rows(
        &self,
        query: &str,
        fields: &[&Field],
    ) -> Result<(Vec<Vec<ArrayRef>>, usize), Fault> {
        let mut messages =
            pin!(self.client.copy_out(&format!("COPY ({query}) TO STDOUT (FORMAT binary)")).await?);
        let mut decoders: Vec<_> = fields.iter().map(|field| decoder(field.data_type())).collect();
        let (mut columns, mut count, mut is_first) = (vec![Vec::new(); fields.len()], 0, true);
        // Each message is a row. The first starts with a header, and the last has only an end.
        while let Some(message) = messages.try_next().await? {
            let mut bytes = &message[..];
            if std::mem::take(&mut is_first) {
                next::<15>(&mut bytes)?;
                next_value(&mut bytes)?;
            }
            let is_row = i16::from_be_bytes(next(&mut bytes)?) >= 0;
            for (decoder, field) in decoders.iter_mut().zip(fields).take_while(|_| is_row) {
                decoder
                    .add(next_value(&mut bytes)?)
                    .map_err(|cause| format!("`{}`: {cause}", field.name()))?;
            }
            count += usize::from(is_row);
            if is_row == (count % BATCH_ROWS == 0) {
                for (decoder, column) in decoders.iter_mut().zip(&mut columns) {
                    column.push(decoder.finish()?);
                }
            }
        }
        Ok((columns, count))
    }
}
