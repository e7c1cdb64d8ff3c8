//! A COPY spares the inputs, and leaves its output whole or not at all.

use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::error::DataFusionError;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::logical_expr::dml::CopyTo;
use datafusion::logical_expr::{DdlStatement, Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{TryStreamExt, stream};
use shapql_datasets::{
    Addition, Files, Replacement, is_remote, literal_url, resolved, with_distinct_names,
};
use shapql_planner::corrections::NULL_KEY;

use crate::error::Outcome;
use crate::open::Sources;
use crate::runtime::Warnings;

/// What a COPY writes in the place of its target.
pub(crate) enum Output {
    File(Replacement),
    Folder(Addition),
}

/// Notes the files that a statement reads, and has a local COPY write to a hidden place.
pub(crate) fn redirect(
    plan: &mut LogicalPlan,
    sources: &Sources,
    warnings: &Warnings,
) -> Outcome<Option<Output>> {
    match plan {
        LogicalPlan::Analyze(analyze) => {
            redirect(Arc::make_mut(&mut analyze.input), sources, warnings)
        }
        LogicalPlan::Copy(copy) => {
            keep_all_columns(copy, warnings)?;
            redirect_copy(copy, sources)
        }
        LogicalPlan::Ddl(DdlStatement::CreateExternalTable(table)) => {
            for location in &table.locations {
                match Files::find(location.as_ref()) {
                    Ok(files) if files.paths().next().is_some() => {
                        sources.add_inputs(files.paths())
                    }
                    _ => sources.add_inputs([location]),
                }
            }
            Ok(None)
        }
        _ => Ok(None),
    }
}

/// CSV tells columns by their places, and every other format by their names.
fn keep_all_columns(copy: &mut CopyTo, warnings: &Warnings) -> Outcome<()> {
    let schema = copy.input.schema();
    let renamed =
        with_distinct_names(schema.as_arrow()).filter(|_| copy.file_type.get_ext() != "csv");
    let Some((renamed, warning)) = renamed else { return Ok(()) };
    let columns = schema
        .iter()
        .zip(renamed.fields())
        .map(|(column, new)| Expr::from(column).alias(new.name()));
    copy.input =
        LogicalPlanBuilder::from(Arc::clone(&copy.input)).project(columns)?.build()?.into();
    warnings.add([warning]);
    Ok(())
}

fn redirect_copy(copy: &mut CopyTo, sources: &Sources) -> Outcome<Option<Output>> {
    let given = Path::new(&copy.output_url);
    let is_file = copy.partition_by.is_empty()
        && match copy.options.get("single_file_output") {
            Some(given) => given.trim() == "true",
            None => given.extension().is_some() && !copy.output_url.ends_with('/'),
        };
    if is_file {
        sources.check_output(given)?;
    }
    // A store shows an object only when it is whole.
    if is_remote(given) {
        return Ok(None);
    }
    let target = resolved(given);
    let begin = || match is_file {
        true => {
            target.parent().map_or(Ok(()), std::fs::create_dir_all)?;
            Replacement::begin(&target).map(|begun| Output::File(begun.0))
        }
        false => Addition::begin(&target).map(Output::Folder),
    };
    let output = begin().map_err(DataFusionError::from)?;
    copy.output_url = match &output {
        Output::File(file) => literal_url(file.path()),
        Output::Folder(folder) => literal_url(folder.path()) + "/",
    };
    copy.options.insert("single_file_output".into(), is_file.to_string());
    Ok(Some(output))
}

/// The result of a COPY, which comes once its files are in place.
pub(crate) fn committing(
    batches: SendableRecordBatchStream,
    output: Output,
) -> SendableRecordBatchStream {
    let schema = batches.schema();
    let copy = stream::once(async move {
        let counts: Vec<RecordBatch> = batches.try_collect().await?;
        match output {
            Output::File(file) => file.commit()?,
            Output::Folder(folder) => folder.commit(NULL_KEY)?,
        }
        Ok::<_, DataFusionError>(stream::iter(counts.into_iter().map(Ok)))
    });
    Box::pin(RecordBatchStreamAdapter::new(schema, copy.try_flatten()))
}
