//! PostgreSQL as a [`Database`].
//!
//! Its `settings` and `tls` lead to a `connection`, the `catalog` gives a relation's columns, and `decode` makes Arrow of what
//! a binary COPY sends.

mod catalog;
mod certificates;
mod connection;
mod decode;
mod settings;
mod tls;

use std::collections::HashSet;
use std::error::Error;
use std::pin::pin;
use std::sync::Arc;

use async_trait::async_trait;
use connection::Connection;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Field, Schema};
use decode::{decoder, next, next_value};
use futures::TryStreamExt;

use super::{Database, Fault, Listed, Needs, Relation};
use crate::files::address::as_query;
use crate::formats::ipc::{File, Spool};

const BATCH_ROWS: usize = 8192;
/// Without the first two a scan may start in the middle of a table, or give its rows as workers find them. The third lets an
/// explanation think between two scans, and the last ends a query whose client is gone. An older server lacks some.
const SETTINGS: [&str; 4] = [
    "synchronize_seqscans = off",
    "max_parallel_workers_per_gather = 0",
    "idle_in_transaction_session_timeout = 0",
    "client_connection_check_interval = 500",
];

/// The server's own words, or else all the causes.
pub(super) fn in_words(fault: &Fault) -> String {
    let client = fault.downcast_ref::<tokio_postgres::Error>();
    let causes = std::iter::successors(Some(&**fault as &dyn Error), |cause| (*cause).source());
    match client.and_then(tokio_postgres::Error::as_db_error) {
        Some(reported) => format!("the server says: {}", reported.message()),
        None if client.is_some_and(tokio_postgres::Error::is_closed) => {
            "the connection was lost".into()
        }
        None if client.is_some() => causes.map(ToString::to_string).collect::<Vec<_>>().join(": "),
        None => fault.to_string(),
    }
}

pub(super) struct Postgres {
    connection: Connection,
    /// The tables that are locked, as they were asked for. None before the transaction has begun.
    held: Option<HashSet<String>>,
}

impl Postgres {
    pub async fn connect(address: &str) -> Result<Self, Fault> {
        Ok(Self { connection: Connection::open(settings::of(address)?).await?, held: None })
    }

    /// Runs `work` so that if the server refuses it, other queries can still follow.
    async fn attempt<T>(&self, work: impl Future<Output = Result<T, Fault>>) -> Result<T, Fault> {
        let client = &self.connection.client;
        client.batch_execute("SAVEPOINT attempt").await?;
        let outcome = self.connection.cancelled_if_dropped(work).await;
        if outcome.as_ref().is_err_and(|error| error.is::<tokio_postgres::Error>()) {
            client.batch_execute("ROLLBACK TO attempt").await.ok();
        }
        outcome
    }

    async fn rows(&self, query: &str, fields: &[&Field]) -> Result<File, Fault> {
        let mut messages = pin!(
            self.connection
                .client
                .copy_out(&format!("COPY ({query}) TO STDOUT (FORMAT binary)"))
                .await?
        );
        let mut decoders: Vec<_> = fields.iter().map(|field| decoder(field.data_type())).collect();
        let schema = Arc::new(Schema::new(fields.iter().copied().cloned().collect::<Vec<_>>()));
        let (mut spool, mut count, mut is_first) = (Spool::new(Arc::clone(&schema))?, 0, true);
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
                let columns = decoders
                    .iter_mut()
                    .map(|decoder| decoder.finish())
                    .collect::<Result<_, _>>()?;
                spool.add(&RecordBatch::try_new(Arc::clone(&schema), columns)?)?;
            }
        }
        Ok(spool.finish(Default::default())?)
    }
}

#[async_trait]
impl Database for Postgres {
    async fn tables(&mut self) -> Result<Vec<Listed>, Fault> {
        catalog::tables(&self.connection.client).await
    }

    /// A snapshot does not keep a table from being emptied by `TRUNCATE`, but a lock does. The snapshot is taken by the first
    /// query after `BEGIN`, so the names are looked up before that, and then locked.
    async fn hold(&mut self, wanted: &[&str]) -> Result<(), Fault> {
        let (client, mut commands) = (&self.connection.client, Vec::new());
        let is_new = |name: &&&str| {
            as_query(name).is_none() && self.held.as_ref().is_none_or(|held| !held.contains(**name))
        };
        for name in wanted.iter().filter(is_new) {
            commands.extend(
                catalog::find(client, name)
                    .await?
                    .map(|table| format!("LOCK TABLE {} IN ACCESS SHARE MODE", table.name)),
            );
        }
        if self.held.is_none() {
            client.batch_execute("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await?;
            commands.splice(..0, SETTINGS.map(|setting| format!("SET LOCAL {setting}")));
        }
        // Nor can a foreign table be locked, or one of which the user may read only some columns.
        for command in commands {
            self.attempt(async { Ok(client.batch_execute(&command).await?) }).await.ok();
        }
        self.held.get_or_insert_default().extend(wanted.iter().map(|&name| name.to_owned()));
        Ok(())
    }

    async fn describe(&mut self, wanted: &str, needs: &Needs) -> Result<Option<Relation>, Fault> {
        self.hold(&[wanted]).await?;
        catalog::describe(self, wanted, needs).await
    }

    async fn copy(&mut self, query: &str, fields: &[&Field]) -> Result<File, Fault> {
        self.attempt(self.rows(query, fields)).await
    }
}
