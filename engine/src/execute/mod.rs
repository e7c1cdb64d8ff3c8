//! The fourth stage: a bound plan goes in, with the statement's state, and a stream of batches comes
//! out. DataFusion's faults are corrected on the way. This folder imports no other.

use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::logical_expr::{DdlStatement, LogicalPlan};
use datafusion::prelude::{DataFrame, SessionContext};
use shapql_planner::corrections::{self, edits_of_all_rows};

use crate::error::Outcome;

pub(crate) async fn start(
    session: &SessionContext,
    mut state: SessionState,
    plan: LogicalPlan,
) -> Outcome<SendableRecordBatchStream> {
    let plan = corrections::plan(plan)?;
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
    // A prepared statement shows its plan only now, and comes with the session's own state.
    let state = edits_of_all_rows::state_for(&plan, corrections::state(state))?;
    Ok(DataFrame::new(state, plan).execute_stream().await?)
}
