//! What can go wrong in this crate.

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a function could not be read or solved.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The text of a function is malformed.
    #[error("line {line}: {cause}")]
    #[non_exhaustive]
    Syntax {
        /// The line at fault, from 1.
        line: usize,
        /// What is wrong there.
        cause: String,
    },
    /// No circuit within the node limit was found, and sampling was ruled out.
    #[error("the lineage needs a circuit of more than {limit} nodes")]
    #[non_exhaustive]
    TooManyNodes {
        /// The limit in force.
        limit: u64,
    },
    /// The input is past a fixed limit of the method asked for.
    #[error("{0}")]
    Limit(String),
    /// The request contradicts itself or its input.
    #[error("{0}")]
    Invalid(String),
    /// The caller raised the flag given to [`Options::interrupt`](crate::Options::interrupt).
    #[error("interrupted")]
    Interrupted,
    /// The store given to [`Options::memory`](crate::Options::memory) has refused.
    #[error("a circuit needs more than the memory limit")]
    Memory,
}

impl Error {
    pub(crate) fn overflow() -> Self {
        Self::Invalid("the game's value overflows a double on some set of players".into())
    }

    pub(crate) fn syntax(line: usize, cause: impl Into<String>) -> Self {
        Self::Syntax { line, cause: cause.into() }
    }
}
