//! Boolean functions. Whole numbers cross as hexadecimal text, on whose length Python sets no limit.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use shapql_lineage::{BigInt, Function, Measure, Method, Options, Value};

use crate::{Error, wait};

const STACK_BYTES: usize = 16 << 20;

#[pyclass(frozen, module = "shapql._native")]
pub struct Formula {
    function: Arc<Function>,
    options: Options,
}

/// A value, its error, and its numerator and denominator.
type Entry = (f64, f64, Option<(String, String)>);

fn hexadecimal(number: &BigInt) -> String {
    number.to_str_radix(16)
}

/// Runs `work` on a thread of its own, which stops soon after Ctrl-C.
fn run<T: Send + 'static>(
    py: Python<'_>,
    options: Options,
    work: impl FnOnce(&Options) -> shapql_lineage::Result<T> + Send + 'static,
) -> PyResult<T> {
    let (interrupt, (sender, receiver)) =
        (Arc::<AtomicBool>::default(), std::sync::mpsc::channel());
    let options = options.interrupt(Arc::clone(&interrupt));
    std::thread::Builder::new()
        .stack_size(STACK_BYTES)
        .spawn(move || drop(sender.send(work(&options))))?;
    wait(py, receiver, || Ok(()))
        .inspect_err(|_| interrupt.store(true, Ordering::Relaxed))?
        .map_err(|error| {
            use shapql_lineage::Error::{Limit, Syntax, TooManyNodes};
            let (kind, line) = match error {
                Syntax { line, .. } => ("syntax", Some(line)),
                TooManyNodes { .. } | Limit(_) => ("limit", None),
                _ => ("unsupported", None),
            };
            Error::new_err((error.to_string(), kind, line))
        })
}

impl Formula {
    fn compute<T: Send + 'static>(
        &self,
        py: Python<'_>,
        work: fn(&Function, &Options) -> shapql_lineage::Result<T>,
    ) -> PyResult<T> {
        let function = Arc::clone(&self.function);
        run(py, self.options.clone(), move |options| work(&function, options))
    }
}

#[pymethods]
impl Formula {
    #[new]
    fn new(py: Python<'_>, text: String, max_nodes: Option<u64>) -> PyResult<Self> {
        let options = max_nodes.into_iter().fold(Options::default(), Options::max_nodes);
        Ok(Self {
            function: run(py, options.clone(), move |_| Function::parse(&text))?.into(),
            options,
        })
    }

    fn variables(&self) -> Vec<String> {
        (0..self.function.variable_count()).map(|variable| self.function.name(variable)).collect()
    }

    /// The route taken, whether the steps ran out, and each variable's entry.
    fn values(
        &self,
        py: Python<'_>,
        is_banzhaf: bool,
        exact: bool,
        method: &str,
        sampling: (Option<f64>, Option<f64>, Option<u64>),
        seed: u64,
    ) -> PyResult<(&'static str, bool, Vec<Entry>)> {
        let (tolerance, precision, max_steps) = sampling;
        let measure = if is_banzhaf { Measure::Banzhaf } else { Measure::Shapley };
        let options = self.options.clone().measure(measure).exact(exact).seed(seed);
        let options = tolerance.into_iter().fold(options, Options::tolerance);
        let options = precision.into_iter().fold(options, Options::precision);
        let options = max_steps.into_iter().fold(options, Options::max_steps);
        let routes = [Method::Compile, Method::Enumerate, Method::Stretch, Method::Sample];
        let options = match routes.into_iter().find(|route| route.name() == method) {
            Some(route) => options.method(route),
            None if method == "auto" => options,
            None => {
                return Err(PyValueError::new_err(
                    "method is auto, compile, enumerate, stretch or sample",
                ));
            }
        };
        let function = Arc::clone(&self.function);
        run(py, options, move |options| {
            let (values, zero) = (function.values(options)?, Value::default());
            let entry = |variable: usize| {
                let Value { value, error, fraction, .. } =
                    values.get(variable as u32).unwrap_or(&zero);
                let fraction = exact.then(|| fraction.clone().unwrap_or_default());
                (
                    *value,
                    *error,
                    fraction.map(|exact| (hexadecimal(exact.numer()), hexadecimal(exact.denom()))),
                )
            };
            Ok((
                values.method().name(),
                values.is_cut_short(),
                (0..function.variable_count()).map(entry).collect(),
            ))
        })
    }

    fn count(&self, py: Python<'_>) -> PyResult<String> {
        Ok(hexadecimal(&self.compute(py, Function::count)?))
    }

    fn count_by_size(&self, py: Python<'_>) -> PyResult<Vec<String>> {
        Ok(self.compute(py, Function::count_by_size)?.iter().map(hexadecimal).collect())
    }

    fn to_nnf(&self, py: Python<'_>) -> PyResult<String> {
        self.compute(py, Function::to_nnf)
    }

    fn to_dot(&self, py: Python<'_>) -> PyResult<String> {
        self.compute(py, Function::to_dot)
    }
}
