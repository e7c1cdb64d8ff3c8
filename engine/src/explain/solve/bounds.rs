//! When a recursion counts as one that does not end.

use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::arrow::array::RecordBatch;

use crate::ErrorKind;
use crate::error::{Outcome, fail};

/// A recursion may take so many rows, and one more row and round for every player.
const ROWS: usize = 5_000_000;
const MAX_ROWS: usize = 70_000_000;
const MAX_BYTES: usize = 2 << 30;

pub(super) fn rows(players: usize) -> usize {
    (ROWS + players).min(MAX_ROWS)
}

/// For one run of a recursion: its rounds, rows and bytes.
pub(super) struct Bounds {
    limits: [usize; 3],
    seen: [AtomicUsize; 3],
}

impl Bounds {
    pub fn new(rounds: usize, players: usize) -> Self {
        Self { limits: [rounds + players, rows(players), MAX_BYTES], seen: Default::default() }
    }

    /// Counts a batch, of which each round gives one or more.
    pub fn add(&self, name: &str, batch: &RecordBatch) -> Outcome<()> {
        let more = [1, batch.num_rows(), batch.get_array_memory_size()];
        self.seen
            .iter()
            .zip(more)
            .for_each(|(seen, more)| _ = seen.fetch_add(more, Ordering::Relaxed));
        self.passed().map_or(Ok(()), |cause| endless(name, &cause))
    }

    /// The bound that it is past, in words.
    pub fn passed(&self) -> Option<String> {
        let at = (0..3).find(|&at| self.seen[at].load(Ordering::Relaxed) > self.limits[at])?;
        Some(format!("does not end within {} {}", self.limits[at], ["rounds", "rows", "bytes"][at]))
    }
}

pub(super) fn endless<T>(name: &str, cause: &str) -> Outcome<T> {
    let ways = "bound its depth, or write UNION over columns that repeat";
    fail(ErrorKind::Limit, format!("the recursion `{name}` {cause}; {ways}"))
}
