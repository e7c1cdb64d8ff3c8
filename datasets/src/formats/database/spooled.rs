//! Columns of the same rows in temporary files, read side by side.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::compute::{CastOptions, cast, cast_with_options};
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::exec_err;
use datafusion::error::Result;

use super::Fault;
use super::infinities::with_stand_ins;
use crate::formats::ipc::File;
use crate::formats::streamed::{Reader, Take};

/// A file, and a column's place in it.
pub(super) type SpooledColumn = (Arc<File>, usize);

/// For each of a table's columns its field, and where it is if it was read.
#[derive(Debug)]
pub(super) struct Spooled(pub Vec<(Field, Option<SpooledColumn>)>);

fn as_field(column: &ArrayRef, field: &Field) -> Result<ArrayRef> {
    // A driver may take a type from the first rows of each result.
    if column.data_type().is_floating() && field.data_type().is_integer() {
        return exec_err!(
            "`{}` has fractions, though its first rows are whole; cast it in a query after the `#`",
            field.name()
        );
    }
    Ok(cast_with_options(
        &with_stand_ins(column)?,
        field.data_type(),
        &CastOptions { safe: false, ..CastOptions::default() },
    )?)
}

impl Reader for Spooled {
    fn read(&self, _: Range<usize>, columns: &[usize], take: Take) -> Result<()> {
        // Each file is read once, for all columns that it has.
        let wanted: Vec<&SpooledColumn> = columns.iter().flat_map(|&at| &self.0[at].1).collect();
        let (mut files, mut sources) = (Vec::<(&Arc<File>, Vec<usize>)>::new(), Vec::new());
        for (file, place) in &wanted {
            let at =
                files.iter().position(|known| Arc::ptr_eq(known.0, file)).unwrap_or(files.len());
            files.extend((at == files.len()).then(|| (file, Vec::new())));
            sources.push((at, files[at].1.len()));
            files[at].1.push(*place);
        }
        let mut readers = files
            .into_iter()
            .map(|(file, places)| file.batches(Some(places)))
            .collect::<Result<Vec<_>, _>>()?;
        // The files' batches may end at different rows.
        let mut left: Vec<Option<RecordBatch>> = vec![None; readers.len()];
        loop {
            for (batch, reader) in left.iter_mut().zip(&mut readers) {
                while batch.as_ref().is_none_or(|batch| batch.num_rows() == 0) {
                    let Some(next) = reader.next() else { return Ok(()) };
                    *batch = Some(next?);
                }
            }
            let batches: Vec<&mut RecordBatch> = left.iter_mut().flatten().collect();
            let Some(rows) = batches.iter().map(|batch| batch.num_rows()).min() else {
                return Ok(());
            };
            let column = |(&(file, place), &at): (&(usize, usize), &usize)| {
                as_field(&batches[file].column(place).slice(0, rows), &self.0[at].0)
            };
            take(sources.iter().zip(columns).map(column).collect::<Result<_>>()?, rows)?;
            batches
                .into_iter()
                .for_each(|batch| *batch = batch.slice(rows, batch.num_rows() - rows));
        }
    }
}

/// A small result as text, row by row. NULL is empty.
pub(super) fn texts(file: &File) -> Result<Vec<Vec<String>>, Fault> {
    let mut rows = Vec::new();
    for batch in file.batches(None)? {
        let batch = batch?;
        let columns = batch
            .columns()
            .iter()
            .map(|column| cast(column, &DataType::Utf8))
            .collect::<Result<Vec<_>, _>>()?;
        let row = |row: usize| {
            columns.iter().map(|column| column.as_string::<i32>().value(row).to_owned()).collect()
        };
        rows.extend((0..batch.num_rows()).map(row));
    }
    Ok(rows)
}
