//! What an explanation holds, as reservations in DataFusion's memory pool.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::execution::SessionState;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryReservation};

use crate::error::{Failure, Outcome};

/// Bytes that are given back when the last clone is dropped.
#[derive(Debug, Clone)]
pub(crate) struct Reservation {
    account: Arc<AssertUnwindSafe<MemoryReservation>>,
}

impl Reservation {
    /// `what` is the purpose, for an error.
    pub fn new(state: &SessionState, what: &str) -> Self {
        let account = MemoryConsumer::new(what).register(&state.runtime_env().memory_pool);
        Self { account: AssertUnwindSafe(account).into() }
    }

    /// Another for the same purpose, with nothing in it.
    pub fn another(&self) -> Self {
        Self { account: AssertUnwindSafe(self.account.new_empty()).into() }
    }

    pub fn grow(&self, bytes: usize) -> Outcome<()> {
        self.account.try_grow(bytes).map_err(|_| {
            let what = self.account.consumer().name();
            Failure::of_memory(&format!(
                "for {what}; raise it, or make fewer players with ENDOGENOUS or BY"
            ))
        })
    }

    pub fn free(&self) {
        self.account.free();
    }
}

impl shapql_lineage::Memory for Reservation {
    fn take(&self, bytes: usize) -> bool {
        self.account.try_grow(bytes).is_ok()
    }

    fn give_back(&self, bytes: usize) {
        self.account.shrink(bytes);
    }
}

pub(crate) fn memory_limit(state: &SessionState) -> Option<usize> {
    match state.runtime_env().memory_pool.memory_limit() {
        MemoryLimit::Finite(bytes) => Some(bytes),
        _ => None,
    }
}

/// Those of the rows themselves, whatever buffers they share with others.
pub(crate) fn bytes_of(columns: &[ArrayRef]) -> usize {
    let of_column = |column: &ArrayRef| match column.as_string_view_opt() {
        Some(views) => 16 * views.len() + views.total_buffer_bytes_used(),
        None => column.to_data().get_slice_memory_size().unwrap_or(column.get_array_memory_size()),
    };
    columns.iter().map(of_column).sum()
}
