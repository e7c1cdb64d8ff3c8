//! A report on edits has each changed table as one player. For those that matter, it goes on to say which segments or
//! rows of the table moved the number, with all else as it is now.

use std::sync::Arc;

use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, stream};
use shapql_sql::{Change, Explain, Game, PlayerTable};

use super::statement::Wanted;
use super::{Session, Statement};
use crate::output::{Summary, SummaryRequest};
use crate::report;

/// The rows that are named where no segment stands out.
const LEADING_ROWS: usize = 3;

/// The table with its change, as `CHANGE` lists it.
fn entry(table: &PlayerTable) -> Option<String> {
    match table.change.as_ref()? {
        Change::Between(both) => {
            Some(format!("{} FROM ({}) TO ({})", table.name, both[0], both[1]))
        }
        Change::Since(old) => Some(format!("{} SINCE {old}", table.name)),
        Change::Over(..) => None,
    }
}

impl Session {
    /// The same batches. After the last, the summary of a statement with `PREVIOUSLY` gets its remarks.
    pub(super) fn with_closer_look(
        &self,
        batches: SendableRecordBatchStream,
        statement: &Statement,
        tokens: &shapql_sql::Statement,
        request: &Arc<SummaryRequest>,
    ) -> SendableRecordBatchStream {
        let explain = (statement.wanted != Wanted::Rows).then(|| tokens.as_explanation()).flatten();
        let Some((explain, query)) =
            explain.filter(|explain| explain.previously).zip(tokens.explained_query())
        else {
            return batches;
        };
        let look = Look {
            session: self.clone(),
            query: Statement { tokens: query, ..statement.clone().report_only() },
            explain,
        };
        let (schema, after) =
            (batches.schema(), stream::once(look.add_remarks(Arc::clone(request))));
        Box::pin(RecordBatchStreamAdapter::new(
            schema,
            batches.chain(after.filter_map(async |()| None)),
        ))
    }
}

struct Look {
    session: Session,
    /// The new one.
    query: Statement,
    explain: Explain,
}

impl Look {
    /// None if it fails, since the report stands without it.
    async fn summary(&self, kind: &str, options: String) -> Option<Arc<Summary>> {
        let of = match &self.explain.game {
            Some(Game::Column(name)) => format!(", OF {name}"),
            Some(Game::Exists) => ", OF EXISTS".into(),
            None => String::new(),
        };
        let mut statement =
            self.session.split(&format!("EXPLAIN {kind} ({options}{of})")).ok()?.pop()?;
        statement.tokens.append(self.query.tokens.clone());
        let statement = statement.report_only().cancelled_by(&self.query.canceller);
        let mut rows = self.session.execute(&statement).await.ok()?;
        while rows.next_batch().await.ok()?.is_some() {}
        rows.report()?.summary
    }

    fn add_remarks(self, request: Arc<SummaryRequest>) -> BoxFuture<'static, ()> {
        let work = async move {
            let Some(whole) = request.summary() else { return };
            for table in self.explain.players.listed().iter().filter(|table| !table.is_grouped()) {
                let name = table
                    .name
                    .0
                    .last()
                    .and_then(|part| part.as_ident())
                    .map_or("", |word| &word.value);
                let mut answers = report::moved_by_table(&whole, name);
                let Some(entry) = entry(table).filter(|_| !answers.is_empty()) else { continue };
                let key: Vec<String> = table.key.iter().map(ToString::to_string).collect();
                let key = if key.is_empty() {
                    String::new()
                } else {
                    format!(" KEY ({})", key.join(", "))
                };
                let ways = [
                    ("SHAPLEY", format!("CHANGE ({entry} BY SEGMENTS (*))")),
                    ("INFLUENCE", format!("CHANGE ({entry}{key}), TOP {LEADING_ROWS}")),
                ];
                for (kind, options) in ways {
                    let finer =
                        if answers.is_empty() { None } else { self.summary(kind, options).await };
                    answers.retain(|&at| {
                        let remark = finer
                            .as_ref()
                            .and_then(|finer| report::within_table(name, finer, &whole, at));
                        remark.map(|remark| request.add_remark(at, remark)).is_none()
                    });
                }
            }
        };
        work.boxed()
    }
}
