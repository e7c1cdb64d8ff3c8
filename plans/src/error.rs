//! Why a query has no plan.

use datafusion::error::DataFusionError;

/// Why a query has no plan.
#[derive(Debug)]
pub enum Error {
    /// This construct has no lineage. Within the planner that only rules out the faster routes.
    Opaque(String),
    /// The explanation cannot be given, for this reason.
    Refused(String),
    /// DataFusion rejected a plan.
    DataFusion(DataFusionError),
}

impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        Self::DataFusion(error)
    }
}

/// A result whose error says why a query has no plan.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Fails with [`Error::Opaque`].
pub fn opaque<T>(construct: impl Into<String>) -> Result<T> {
    Err(Error::Opaque(construct.into()))
}

/// Fails with [`Error::Refused`].
pub fn refuse<T>(reason: impl Into<String>) -> Result<T> {
    Err(Error::Refused(reason.into()))
}
