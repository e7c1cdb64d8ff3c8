//! A stand-in for the rows of another query, in a plan that is run together with many variants of that.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::logical_expr::{TableScan, TableSource};

/// What a plan scans in place of a model.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ModelRows {
    /// The model's number.
    pub model: usize,
    /// Its columns in the variants that this stands for.
    pub schema: SchemaRef,
    /// Which of those are computed from an aggregate.
    pub derived: Vec<bool>,
}

impl ModelRows {
    /// The model that a scan reads, if it reads one.
    pub fn of(scan: &TableScan) -> Option<&Self> {
        scan.source.downcast_ref()
    }
}

impl TableSource for ModelRows {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }
}
