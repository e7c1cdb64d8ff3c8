//! The native half of the Python package. `shapql/__init__.py` has the documented interface.

mod formula;
mod result;
mod rows;
mod session;
mod stream;

use std::ffi::OsString;
use std::ops::ControlFlow;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use datafusion::sql::sqlparser::ast::visit_relations;
use datafusion::sql::sqlparser::parser::Parser;
use pyo3::prelude::*;
use shapql::Dialect;

pyo3::import_exception!(shapql._errors, Error);

/// How long Ctrl-C may go unseen.
const PATIENCE: Duration = Duration::from_millis(20);

fn failure(error: shapql::Error) -> PyErr {
    let (kind, place) = (format!("{:?}", error.kind()).to_lowercase(), error.position());
    Error::new_err((error.to_string(), kind, place.map(|p| p.line), place.map(|p| p.column)))
}

fn bad_data(cause: impl ToString) -> PyErr {
    Error::new_err((cause.to_string(), "data"))
}

/// What another thread sends. Meanwhile the GIL is free, and a signal's handler or `tick` can raise.
fn wait<T: Send>(
    py: Python<'_>,
    mut result: Receiver<T>,
    tick: impl Fn() -> PyResult<()>,
) -> PyResult<T> {
    loop {
        let waiting = &mut result;
        match py.detach(move || waiting.recv_timeout(PATIENCE)) {
            Ok(result) => return Ok(result),
            Err(RecvTimeoutError::Timeout) => py.check_signals().and_then(|()| tick())?,
            Err(RecvTimeoutError::Disconnected) => {
                return Err(Error::new_err(("the work ended in a panic", "internal")));
            }
        }
    }
}

/// The `shapql` command.
#[pyfunction]
fn main(py: Python<'_>, words: Vec<OsString>) -> u8 {
    py.detach(|| shapql_cli::main(words))
}

/// What a query reads from, each once and as it is written. None if it does not parse.
#[pyfunction]
fn tables_of(query: &str) -> Vec<String> {
    let mut names: Vec<String> = Vec::new();
    let mut grammars =
        [None].into_iter().chain(Dialect::ALL.iter().copied().map(Some)).map(shapql_sql::grammar);
    let parsed = grammars.find_map(|grammar| Parser::parse_sql(grammar, query).ok());
    let _ = visit_relations(&parsed.unwrap_or_default(), |name| {
        if !names.iter().any(|known| known.eq_ignore_ascii_case(&name.to_string())) {
            names.push(name.to_string());
        }
        ControlFlow::<()>::Continue(())
    });
    names
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    // DuckDB and ADBC drivers are most likely installed beside this package.
    let python = module
        .py()
        .import("sys")?
        .getattr("executable")?
        .extract::<Option<std::path::PathBuf>>()?;
    python.into_iter().for_each(shapql_datasets::use_python);
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_function(wrap_pyfunction!(main, module)?)?;
    module.add_function(wrap_pyfunction!(tables_of, module)?)?;
    module.add_class::<formula::Formula>()?;
    module.add_class::<result::Table>()?;
    module.add_class::<session::Session>()
}

/// The allocator that the command has too.
#[cfg(not(target_os = "macos"))]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
