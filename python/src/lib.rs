//! The native half of the Python package. `shapql/__init__.py` has the documented interface.

mod formula;
mod result;
mod session;
mod stream;

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use pyo3::prelude::*;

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

/// What another thread sends. Meanwhile the GIL is free, and a signal's handler can raise.
fn wait<T: Send>(py: Python<'_>, mut result: Receiver<T>) -> PyResult<T> {
    loop {
        let waiting = &mut result;
        match py.detach(move || waiting.recv_timeout(PATIENCE)) {
            Ok(result) => return Ok(result),
            Err(RecvTimeoutError::Timeout) => py.check_signals()?,
            Err(RecvTimeoutError::Disconnected) => {
                return Err(Error::new_err(("the work ended in a panic", "internal")));
            }
        }
    }
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<formula::Formula>()?;
    module.add_class::<result::Table>()?;
    module.add_class::<session::Session>()
}
