//! A statement's whole result.

use arrow_array::cast::AsArray;
use arrow_array::types::{Float64Type, Int64Type, UInt64Type};
use arrow_array::{ArrayRef, RecordBatch};
use datafusion::arrow::compute::{cast, concat_batches};
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use pyo3::prelude::*;
use pyo3::types::{PyCapsule, PyList};
use shapql::{Report, Rows};

use crate::rows::{self, Asked};
use crate::{bad_data, stream};

#[pyclass(frozen, module = "shapql._native")]
pub struct Table {
    schema: SchemaRef,
    batches: Vec<RecordBatch>,
    report: Option<Report>,
    #[pyo3(get)]
    warnings: Vec<String>,
}

impl Table {
    pub async fn collect(mut rows: Rows) -> shapql::Result<Self> {
        let mut batches = Vec::new();
        while let Some(batch) = rows.next_batch().await? {
            batches.push(batch);
        }
        Ok(Self {
            schema: rows.schema(),
            batches,
            report: rows.report(),
            warnings: rows.warnings(),
        })
    }

    fn shown(&self, form: impl FnOnce(&Report) -> String) -> String {
        self.report.as_ref().map(form).unwrap_or_default()
    }
}

/// Integers, floats and truth values as themselves, and everything else as text.
fn to_list<'py>(py: Python<'py>, array: &ArrayRef) -> PyResult<Bound<'py, PyList>> {
    let to = |data_type: &DataType| cast(array, data_type).map_err(bad_data);
    match array.data_type() {
        DataType::Dictionary(_, values) => to_list(py, &to(values)?),
        DataType::Boolean => PyList::new(py, array.as_boolean()),
        DataType::UInt64 => PyList::new(py, array.as_primitive::<UInt64Type>()),
        integer if integer.is_integer() => {
            PyList::new(py, to(&DataType::Int64)?.as_primitive::<Int64Type>())
        }
        floating if floating.is_floating() => {
            PyList::new(py, to(&DataType::Float64)?.as_primitive::<Float64Type>())
        }
        _ => {
            let (options, nulls) = (FormatOptions::new(), array.logical_nulls());
            let texts = ArrayFormatter::try_new(array, &options).map_err(bad_data)?;
            let is_valid = |row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
            PyList::new(
                py,
                (0..array.len()).map(|row| is_valid(row).then(|| texts.value(row).to_string())),
            )
        }
    }
}

#[pymethods]
impl Table {
    fn columns(&self) -> Vec<&str> {
        self.schema.fields().iter().map(|field| &field.name()[..]).collect()
    }

    fn height(&self) -> usize {
        self.batches.iter().map(RecordBatch::num_rows).sum()
    }

    fn stream<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        stream::export(py, self.schema.clone(), self.batches.clone())
    }

    /// The values of each batch, column by column.
    fn values<'py>(&self, py: Python<'py>) -> PyResult<Vec<Vec<Bound<'py, PyList>>>> {
        let lists = |batch: &RecordBatch| {
            py.check_signals()?;
            batch.columns().iter().map(|column| to_list(py, column)).collect()
        };
        self.batches.iter().map(lists).collect()
    }

    fn text(&self, width: usize) -> String {
        self.shown(|report| report.to_text(width, false))
    }

    fn html_table(&self, rows: usize) -> String {
        self.shown(|report| report.to_html_table(rows))
    }

    fn charts(&self, count: usize) -> Option<String> {
        self.report.as_ref()?.to_charts(count)
    }

    /// See [`rows::with_values`].
    fn beside(
        &self,
        py: Python<'_>,
        table: &Self,
        tuples: Option<&Self>,
        asked: Asked,
    ) -> PyResult<Self> {
        let batch = py.detach(|| {
            let whole = |table: &Self| concat_batches(&table.schema, &table.batches);
            rows::with_values(
                &whole(self)?,
                &whole(table)?,
                tuples.map(whole).transpose()?.as_ref(),
                &asked,
            )
        });
        let batch = batch.map_err(bad_data)?;
        Ok(Self {
            schema: batch.schema(),
            batches: vec![batch],
            report: None,
            warnings: Vec::new(),
        })
    }

    /// The report as `html`, `markdown` or `svg`, if it has that form.
    fn document(&self, py: Python<'_>, form: &str, title: Option<&str>) -> Option<String> {
        let report = title.into_iter().fold(self.report.clone()?, Report::with_title);
        py.detach(|| match form {
            "html" => Some(report.to_html()),
            "markdown" => Some(report.to_markdown()),
            _ => report.to_svg(),
        })
    }
}
