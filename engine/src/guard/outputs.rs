//! A COPY spares the inputs, and replaces an earlier output whole or not at all.

use std::path::Path;

use datafusion::arrow::array::RecordBatch;
use datafusion::error::DataFusionError;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::logical_expr::{DdlStatement, LogicalPlan};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{TryStreamExt, stream};
use shapql_datasets::{Files, Replacement, is_remote};

use crate::error::Outcome;
use crate::open::Sources;

/// Notes the files that a statement reads, and has a COPY to one local file write beside it.
pub(crate) fn redirect(plan: &mut LogicalPlan, sources: &Sources) -> Outcome<Option<Replacement>> {
    let copy = match plan {
        LogicalPlan::Copy(copy) => copy,
        LogicalPlan::Ddl(DdlStatement::CreateExternalTable(table)) => {
            for location in &table.locations {
                let files = Files::find(location.as_ref());
                sources.add_inputs(
                    files.map_or(vec![location.into()], |files| files.paths().to_vec()),
                );
            }
            return Ok(None);
        }
        _ => return Ok(None),
    };
    let target = Path::new(copy.output_url.strip_prefix("file://").unwrap_or(&copy.output_url));
    let is_file = match copy.options.get("single_file_output") {
        Some(given) => given.trim() == "true",
        None => target.extension().is_some() && !copy.output_url.ends_with('/'),
    };
    if !is_file || !copy.partition_by.is_empty() {
        return Ok(None);
    }
    sources.check_output(target)?;
    // A store shows an object only when it is whole.
    if is_remote(target) {
        return Ok(None);
    }
    let begin = || {
        target
            .parent()
            .map_or(Ok(()), std::fs::create_dir_all)
            .and_then(|()| Replacement::begin(target))
    };
    let (replacement, _) = begin().map_err(DataFusionError::from)?;
    copy.output_url = replacement.path().to_string_lossy().into_owned();
    copy.options.insert("single_file_output".into(), "true".into());
    Ok(Some(replacement))
}

/// The result of a COPY, which comes once its file is in place.
pub(crate) fn committing(
    batches: SendableRecordBatchStream,
    replacement: Replacement,
) -> SendableRecordBatchStream {
    let schema = batches.schema();
    let copy = stream::once(async move {
        let counts: Vec<RecordBatch> = batches.try_collect().await?;
        replacement.commit()?;
        Ok::<_, DataFusionError>(stream::iter(counts.into_iter().map(Ok)))
    });
    Box::pin(RecordBatchStreamAdapter::new(schema, copy.try_flatten()))
}
