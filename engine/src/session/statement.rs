//! Statements, and the means to cancel them.

use tokio_util::sync::CancellationToken;

use crate::error::Failure;
use crate::open::quoted_paths;
use crate::{Error, ErrorKind, Result};

/// One statement of a script. Errors give their place within the whole script.
#[derive(Debug, Clone)]
pub struct Statement {
    pub(crate) tokens: shapql_sql::Statement,
    pub(crate) canceller: Canceller,
    pub(crate) wanted: Wanted,
}

/// What the caller will read of a statement's result.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wanted {
    Rows,
    Report,
    Both,
}

/// Stops statements from any thread. Clones stop the same ones.
#[derive(Debug, Clone, Default)]
pub struct Canceller(pub(crate) CancellationToken);

impl Statement {
    /// The statements of a script, which semicolons separate.
    pub fn split(script: &str) -> Result<Vec<Self>> {
        Self::split_in(script, None)
    }

    pub(super) fn split_in(script: &str, dialect: Option<crate::Dialect>) -> Result<Vec<Self>> {
        let statements =
            shapql_sql::split_in(script, dialect).map_err(|error| Failure::from(error).0)?;
        Ok(statements
            .into_iter()
            .map(|tokens| Self { tokens, canceller: Canceller::new(), wanted: Wanted::Rows })
            .collect())
    }

    /// For the Python package: the statement with a literal of SQL for each parameter. `literal` is given the
    /// name after a `$`, or for a `?` the empty text.
    #[doc(hidden)]
    pub fn with_literals(mut self, literal: impl FnMut(&str) -> Option<String>) -> Result<Self> {
        let paths = quoted_paths(&self.tokens);
        self.tokens.fill(literal).map_err(|error| Failure::from(error).0)?;
        match quoted_paths(&self.tokens).len() > paths.len() {
            true => {
                Err(Error::new(ErrorKind::Query, "a parameter is a value, and cannot name a file"))
            }
            false => Ok(self),
        }
    }

    /// Lets `canceller` stop this statement, while it starts or while its result is read.
    #[must_use]
    pub fn cancelled_by(self, canceller: &Canceller) -> Self {
        Self { canceller: canceller.clone(), ..self }
    }

    /// Has the result gather a [`Report`](crate::Report) as it is read.
    #[must_use]
    pub fn with_report(self) -> Self {
        Self { wanted: Wanted::Both, ..self }
    }

    /// As [`Self::with_report`], but a statement that is an `EXPLAIN SHAPLEY` or `BANZHAF` then
    /// returns no rows, and saves the time for them.
    #[must_use]
    pub fn report_only(self) -> Self {
        Self { wanted: Wanted::Report, ..self }
    }
}

impl Canceller {
    /// One that has not cancelled.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes its statements fail with [`ErrorKind::Cancelled`](crate::ErrorKind::Cancelled), now
    /// and whenever they are run again.
    pub fn cancel(&self) {
        self.0.cancel();
    }
}
