//! What can go wrong, and where.

use std::fmt;

use datafusion::arrow::error::ArrowError;
use datafusion::common::SchemaError;
use datafusion::error::DataFusionError;
use datafusion::sql::sqlparser::tokenizer::Location;
use shapql_planner::corrections::far_dates;
use shapql_sql::{SyntaxError, suggestion};

use crate::fallback::Fallback;

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a statement failed.
#[derive(Debug, Clone, thiserror::Error)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    position: Option<Position>,
    fallback: Option<Box<Fallback>>,
}

/// The class of an [`Error`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The text is not SQL, or an option is malformed.
    Syntax,
    /// The statement names something unknown, or its types do not fit.
    Query,
    /// The query cannot be explained, or not in the way that was asked for.
    Unsupported,
    /// A file is missing or broken, or the query fails on the data.
    Data,
    /// The work is past a stated limit.
    Limit,
    /// A fault of shapql or of a library under it.
    Internal,
    /// A [`Canceller`](crate::Canceller) stopped the statement.
    Cancelled,
    /// A node of a cluster cannot be reached, or a job failed there.
    Cluster,
}

/// A place in the text of a script.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Position {
    /// The line, from 1.
    pub line: u64,
    /// The character within the line, from 1.
    pub column: u64,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        let message = shapql_datasets::without_passwords(&message.into());
        Self { kind, message, position: None, fallback: None }
    }

    /// An error of DataFusion's, Arrow's or Ballista's. They tell of a time that overflows only in words.
    pub(crate) fn foreign(kind: ErrorKind, message: impl Into<String>) -> Self {
        let error = Self::new(kind, message);
        let fallback = far_dates::overflowed(&error.message).then_some(Fallback::Microseconds);
        error.with_fallback(fallback)
    }

    pub(crate) fn with_fallback(self, fallback: Option<Fallback>) -> Self {
        Self { fallback: fallback.map(Box::new), ..self }
    }

    /// Places the error, unless it has a place.
    pub(crate) fn at(self, Location { line, column }: Location) -> Self {
        Self { position: self.position.or((line > 0).then_some(Position { line, column })), ..self }
    }

    pub(crate) fn cancelled() -> Self {
        Self::new(ErrorKind::Cancelled, "the statement was cancelled")
    }

    pub(crate) fn of_panic(panic: &(dyn std::any::Any + Send)) -> Self {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or_default();
        Self::new(ErrorKind::Internal, format!("shapql has failed on this statement: {text}"))
    }

    pub(crate) fn noting(mut self, notes: &[String]) -> Self {
        self.message.extend(notes.iter().map(|note| format!("\nnote: {note}")));
        self
    }

    /// The class of the error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The cause, without the position.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// Where in the script the cause is, if that is known.
    pub fn position(&self) -> Option<Position> {
        self.position
    }

    /// For the way through DataFusion's traits, from which `From` takes it back.
    pub(crate) fn wrapped(self) -> DataFusionError {
        DataFusionError::External(Box::new(self))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(Position { line, column }) = self.position {
            write!(f, "line {line}, column {column}: ")?;
        }
        f.write_str(&self.message)
    }
}

/// What this crate's own functions fail with. It keeps other crates' errors out of the public API.
#[derive(Debug)]
pub(crate) struct Failure(pub Error);

pub(crate) type Outcome<T> = std::result::Result<T, Failure>;

impl Failure {
    pub fn of_memory(cause: &str) -> Self {
        let message = format!("{} ({cause})", Fallback::Memory.message());
        Self(Error::new(ErrorKind::Limit, message).with_fallback(Some(Fallback::Memory)))
    }

    /// How another attempt could avoid this failure.
    pub fn fallback(&self) -> Option<&Fallback> {
        self.0.fallback.as_deref()
    }

    pub fn is_of_memory(&self) -> bool {
        self.fallback() == Some(&Fallback::Memory)
    }
}

impl Fallback {
    /// Gives up on the plan at hand, for this reason.
    pub fn fail<T>(self) -> Outcome<T> {
        Err(Failure(Error::new(ErrorKind::Unsupported, self.message()).with_fallback(Some(self))))
    }
}

pub(crate) fn fail<T>(kind: ErrorKind, message: impl Into<String>) -> Outcome<T> {
    Err(Failure(Error::new(kind, message)))
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl From<SyntaxError> for Failure {
    fn from(error: SyntaxError) -> Self {
        Self(Error::new(ErrorKind::Syntax, error.message).at(error.location))
    }
}

impl From<ArrowError> for Failure {
    fn from(error: ArrowError) -> Self {
        DataFusionError::from(error).into()
    }
}

/// An error with a message of DataFusion's. For some mistakes that quotes an internal error or a plan.
fn plainly(kind: ErrorKind, message: &str) -> Error {
    if let Some(dump) = message.strip_prefix("Physical plan does not support logical expression ") {
        let what = match dump.split(['(', ' ']).next() {
            Some("WindowFunction") => "a window function",
            Some("AggregateFunction") => "an aggregate",
            Some("Exists" | "InSubquery" | "ScalarSubquery" | "SetComparison") => "a subquery",
            name => name.unwrap_or_default(),
        };
        return Error::new(
            kind,
            format!("{what} is not supported in this place; compute it in an inner SELECT"),
        );
    }
    // DataFusion offers the nearest name, however far that is.
    if let Some((name, nearest)) =
        message.strip_prefix("Invalid function '").and_then(|rest| rest.split_once('\''))
    {
        let hint = suggestion(name, nearest.split('\'').nth(1));
        return Error::new(kind, format!("Invalid function '{name}'{hint}"));
    }
    if message.starts_with("Error encountered while finalizing writes") {
        return Error::new(
            ErrorKind::Data,
            "the output could not be written to its end; is the disk full?",
        );
    }
    if message.ends_with("IO error: No space left on device (os error 28)") {
        let ways = "free some space there, or for temporary files set TMPDIR to another disk";
        return Error::new(
            kind,
            format!("No space left on device, for the output or for what spills; {ways}"),
        );
    }
    let start = message.rfind("No function matches the given name").unwrap_or(0);
    let lines = message[start..].lines().filter(|line| !line.starts_with("This issue was likely"));
    let text = lines.collect::<Vec<_>>().join("\n").replace("\n\t", "\n  ");
    let text = text
        .replace("Internal error: ", "")
        .replace("is too large to store in", "overflows")
        .replace("is too small to store in", "overflows");
    let is_mistake = kind == ErrorKind::Internal && (start > 0 || text.contains("coerce"));
    Error::foreign(if is_mistake { ErrorKind::Query } else { kind }, text)
}

impl From<DataFusionError> for Failure {
    fn from(error: DataFusionError) -> Self {
        let first = error.iter().next().unwrap_or(&error);
        let root = first.find_root();
        let new = |kind| plainly(kind, &root.message());
        let converted = match root {
            DataFusionError::External(inner) => {
                inner.downcast_ref::<Error>().cloned().unwrap_or_else(|| new(ErrorKind::Data))
            }
            DataFusionError::SchemaError(inner, _) => match &**inner {
                SchemaError::FieldNotFound { field, valid_fields } => {
                    let hint =
                        suggestion(&field.name, valid_fields.iter().map(|known| &known.name));
                    Error::new(ErrorKind::Query, format!("no column `{}`{hint}", field.flat_name()))
                }
                _ => new(ErrorKind::Query),
            },
            DataFusionError::SQL(inner, _) => Error::new(ErrorKind::Syntax, inner.to_string()),
            DataFusionError::Plan(_) | DataFusionError::Configuration(_) => new(ErrorKind::Query),
            DataFusionError::NotImplemented(_) => new(ErrorKind::Unsupported),
            DataFusionError::ResourcesExhausted(cause) => {
                Self::of_memory(cause.lines().last().unwrap_or_default()).0
            }
            DataFusionError::Internal(_) | DataFusionError::ExecutionJoin(_) => {
                new(ErrorKind::Internal)
            }
            _ => new(ErrorKind::Data),
        };
        match first.diagnostic().and_then(|diagnostic| diagnostic.span) {
            Some(span) => Self(converted.at(Location::new(span.start.line, span.start.column))),
            None => Self(converted),
        }
    }
}

impl From<shapql_planner::Error> for Failure {
    fn from(error: shapql_planner::Error) -> Self {
        use shapql_planner::Error::{DataFusion, Opaque, Refused};
        match error {
            DataFusion(error) => error.into(),
            Refused(reason) => Self(Error::new(ErrorKind::Unsupported, reason)),
            Opaque(construct) => {
                Self(Error::new(ErrorKind::Unsupported, format!("{construct} cannot be explained")))
            }
        }
    }
}

impl From<shapql_lineage::Error> for Failure {
    fn from(error: shapql_lineage::Error) -> Self {
        use shapql_lineage::Error::{Limit, Memory, TooManyNodes};
        const FEWER: &str = "make fewer players with ENDOGENOUS or BY";
        Self(match error {
            TooManyNodes { .. } => {
                let ways = format!(
                    "raise MAX_NODES, {FEWER}, or leave out EXACT and METHOD to allow sampling"
                );
                Error::new(ErrorKind::Limit, format!("{error}; {ways}"))
            }
            Memory => Self::of_memory(&format!("for a circuit; lower MAX_NODES, or {FEWER}")).0,
            Limit(_) => Error::new(ErrorKind::Limit, format!("{error}; or {FEWER}")),
            _ => Error::new(ErrorKind::Unsupported, error.to_string()),
        })
    }
}

impl From<postcard::Error> for Failure {
    fn from(error: postcard::Error) -> Self {
        Self(Error::new(
            ErrorKind::Cluster,
            format!("a message between nodes is malformed: {error}"),
        ))
    }
}
