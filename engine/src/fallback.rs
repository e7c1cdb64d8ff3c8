//! The reasons for which a failed attempt can be made again in another way.

use serde::{Deserialize, Serialize};

/// Why a query's rows have no value to explain.
pub(crate) const NO_ONE_VALUE: &str = "rows that differ only in their aggregates can be in the result together, so a row has \
                                       no one value; select columns that tell them apart";

/// What an attempt found out about the data. It is carried by an error, from a cluster too. If no stage
/// has another way to offer, the user sees that error.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Fallback {
    /// No columnar kernel suits the rows, so each game must be built as a term.
    Terms,
    /// Some answer has no single value, so only its presence can be explained.
    Presence,
    /// This construct has no lineage of a usable size, so the query must be run again on sets of players.
    Rerun(String),
    /// The memory limit was reached, so the work must be done in smaller parts.
    Memory,
    /// A time does not fit in nanoseconds, so times must be counted in microseconds.
    Microseconds,
    /// A recursion passed its bounds. It may still end under a `LIMIT`.
    Endless,
}

impl Fallback {
    /// What a user is told if no other way is left.
    pub fn message(&self) -> String {
        match self {
            Self::Terms => "these rows do not suit the columnar route".into(),
            Self::Presence => format!("{NO_ONE_VALUE}, or ask for OF EXISTS"),
            Self::Rerun(construct) => format!("{construct} has no lineage that fits"),
            Self::Memory => "the query needs more than the memory limit".into(),
            Self::Microseconds => "a time does not fit in nanoseconds".into(),
            Self::Endless => "a recursion does not end".into(),
        }
    }
}
