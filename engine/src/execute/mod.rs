//! The fourth stage: a bound plan goes in, with the statement's state, and a stream of batches comes
//! out. DataFusion's faults are corrected on the way. This folder imports no other.

use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::logical_expr::{DdlStatement, LogicalPlan};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::prelude::{DataFrame, SessionContext};
use futures::{StreamExt, stream};
use shapql_planner::corrections::{self, edits_of_all_rows};

use crate::error::{Failure, Outcome};
use crate::fallback::Fallback;

/// The rows within which a time that is too far for nanoseconds starts a statement again.
const ROWS_AHEAD: usize = 1 << 20;

pub(crate) async fn start(
    session: &SessionContext,
    mut state: SessionState,
    plan: LogicalPlan,
) -> Outcome<SendableRecordBatchStream> {
    let plan = corrections::plan(plan, &state)?;
    if let LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(_)) | LogicalPlan::Dml(_) = plan {
        // The order in which rows are stored becomes their ids, so it must not be a race.
        state.config_mut().options_mut().execution.target_partitions = 1;
    }
    let context = match plan {
        // These change the session itself.
        LogicalPlan::Statement(_)
        | LogicalPlan::Ddl(DdlStatement::CreateFunction(_) | DdlStatement::DropFunction(_)) => {
            session.clone()
        }
        _ => SessionContext::new_with_state(corrections::state(state)),
    };
    let (state, plan) = context.execute_logical_plan(plan).await?.into_parts();
    // A statement that an app has prepared shows its plan only now, with the session's own state.
    let state = edits_of_all_rows::state_for(&plan, corrections::state(state))?;
    Ok(DataFrame::new(state, plan).execute_stream().await?)
}

/// The same batches, unless a time overflows among the first.
pub(crate) async fn read_ahead(
    batches: SendableRecordBatchStream,
) -> Outcome<SendableRecordBatchStream> {
    let (schema, mut batches, mut first, mut rows) =
        (batches.schema(), batches.fuse(), Vec::new(), 0);
    while rows < ROWS_AHEAD
        && let Some(next) = batches.next().await
    {
        match next.map_err(Failure::from) {
            Err(failure) if failure.fallback() == Some(&Fallback::Microseconds) => {
                return Err(failure);
            }
            next => {
                rows += next.as_ref().map_or(ROWS_AHEAD, |batch| batch.num_rows());
                first.push(next.map_err(|failure| failure.0.wrapped()));
            }
        }
    }
    Ok(Box::pin(RecordBatchStreamAdapter::new(schema, stream::iter(first).chain(batches))))
}
