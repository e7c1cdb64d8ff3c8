//! The third stage: what a statement may touch.
//!
//! A bound plan goes in. It is refused, or comes out with its output sent to a file that takes the
//! target's place only when it is whole. This folder imports `open`, which knows the inputs.

mod outputs;

use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::SQLOptions;
pub(crate) use outputs::{committing, redirect};

use crate::ErrorKind;
use crate::error::{Outcome, fail};

/// Refuses whatever would change the session or a file.
pub(crate) fn check_is_query(plan: &LogicalPlan) -> Outcome<()> {
    let read_only =
        SQLOptions::new().with_allow_ddl(false).with_allow_dml(false).with_allow_statements(false);
    read_only.verify_plan(plan).or_else(|_| {
        fail(ErrorKind::Unsupported, "this session is restricted to queries over its tables")
    })
}
