//! `shapql formula`.

use std::collections::HashMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::{Args, Subcommand, ValueEnum};
use datafusion::arrow::array::{ArrayRef, Float64Array, RecordBatch, StringArray, UInt64Array};
use shapql_datasets::Replacement;
use shapql_lineage::{
    BigInt, BigRational, Error, Function, Measure, Method, Options, Value, reductions,
};

use crate::output::{Format, Sink};
use crate::{Result, note};

#[derive(Debug, Clone, Subcommand)]
pub enum Command {
    /// Every variable's Shapley value
    Shapley(Values),
    /// Every variable's Banzhaf value
    Banzhaf(Values),
    /// How likely the function is to hold
    Probability(Values),
    /// The number of models
    Count {
        #[command(flatten)]
        input: Input,
        /// Counts the models with 0, 1, …, n variables true
        #[arg(long)]
        by_size: bool,
        /// The way to count
        #[arg(long, default_value = "circuit")]
        via: Via,
    },
    /// Writes a deterministic and decomposable circuit
    Compile {
        #[command(flatten)]
        input: Input,
        /// OUT.nnf for c2d's format, or OUT.dot for Graphviz
        #[arg(short, long, value_name = "OUT", value_parser = circuit_file)]
        output: PathBuf,
    },
}

#[derive(Debug, Clone, Args)]
pub struct Input {
    /// An expression, DIMACS CNF or DNF, or a d-DNNF of c2d or d4; - is standard input
    #[arg(required_unless_present = "expression", conflicts_with = "expression")]
    file: Option<PathBuf>,
    /// An expression such as 'x1 & (x2 | !x3)'
    #[arg(short, long, value_name = "EXPR")]
    expression: Option<String>,
    /// The largest circuit to build [default: 100000000]
    #[arg(long, value_name = "N")]
    max_nodes: Option<u64>,
    /// The format of the result [default: table on a terminal, else csv]
    #[arg(long)]
    format: Option<Format>,
}

#[derive(Debug, Clone, Args)]
pub struct Values {
    #[command(flatten)]
    input: Input,
    /// How likely a variable is to be true, or without a name all others; values are then expected ones [default: 1]
    #[arg(short, long, value_name = "[VARIABLE=]P", value_parser = probability)]
    probability: Vec<(Option<String>, f64)>,
    /// Adds fractions, and never samples
    #[arg(long)]
    exact: bool,
    /// How the values are computed
    #[arg(long, value_name = "M", default_value = "auto")]
    method: MethodName,
    /// Sampling goes on until no error is larger than this [default: 0.001, unless --precision is given]
    #[arg(long, value_name = "E", value_parser = bound)]
    tolerance: Option<f64>,
    /// Or than this times the largest value [default: 0.05, unless --tolerance is given]
    #[arg(long, value_name = "R", value_parser = bound)]
    precision: Option<f64>,
    /// The work after which sampling stops, whatever its errors [default: about a minute's]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    max_steps: Option<u64>,
    /// Seeds sampling [default: 0]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
enum MethodName {
    Auto,
    Compile,
    Enumerate,
    Stretch,
    Sample,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Via {
    /// Compile, and count on the circuit
    Circuit,
    /// From plain counts of the function with each variable an OR of copies
    OrStretch,
    /// The same with ANDs of copies
    AndStretch,
    /// From Shapley values of stretched functions
    Shapley,
}

type Columns = Vec<(&'static str, ArrayRef)>;

fn bound(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|&e: &f64| e > 0.0 && e.is_finite())
        .ok_or("expected a number above 0".into())
}

fn probability(text: &str) -> Result<(Option<String>, f64), String> {
    let (name, number) =
        text.rsplit_once('=').map_or((None, text), |parts| (Some(parts.0.into()), parts.1));
    Ok((
        name,
        number
            .parse()
            .ok()
            .filter(|chance| (0.0..=1.0).contains(chance))
            .ok_or("expected a number from 0 to 1")?,
    ))
}

fn circuit_file(text: &str) -> Result<PathBuf, String> {
    let known =
        Path::new(text).extension().is_some_and(|ending| ending == "nnf" || ending == "dot");
    known.then(|| text.into()).ok_or("the name must end in .nnf or .dot".into())
}

pub async fn run(command: &Command) -> Result<()> {
    let (Command::Shapley(Values { input, .. })
    | Command::Banzhaf(Values { input, .. })
    | Command::Probability(Values { input, .. })
    | Command::Count { input, .. }
    | Command::Compile { input, .. }) = command;
    let (command, source) = (command.clone(), input.clone());
    let columns = tokio::task::spawn_blocking(move || compute(&command, &source)).await?;
    let columns = columns.map_err(|error| match error.downcast_ref() {
        Some(Error::TooManyNodes { .. }) => {
            format!("{error}; raise --max-nodes, or for values allow sampling").into()
        }
        _ => error,
    })?;
    if columns.is_empty() {
        return Ok(());
    }
    let batch = RecordBatch::try_from_iter(columns)?;
    let mut sink = Sink::standard_output(input.format, batch.schema(), false);
    sink.write(batch).await?;
    sink.finish().await
}

fn compute(command: &Command, input: &Input) -> Result<Columns> {
    let function = match &input.file {
        None => Function::parse(input.expression.as_deref().unwrap_or_default())?,
        Some(path) if path == Path::new("-") => {
            Function::parse(&std::io::read_to_string(std::io::stdin())?)?
        }
        Some(path) => {
            // Old benchmark files have comments in other encodings.
            let parse = || -> Result<Function> {
                Ok(Function::parse(&String::from_utf8_lossy(&std::fs::read(path)?))?)
            };
            parse().map_err(|error| format!("{}: {error}", path.display()))?
        }
    };
    let options = input.max_nodes.into_iter().fold(Options::default(), Options::max_nodes);
    match command {
        Command::Shapley(asked) => values(&function, asked, "shapley", options),
        Command::Banzhaf(asked) => {
            values(&function, asked, "banzhaf", options.measure(Measure::Banzhaf))
        }
        Command::Probability(asked) => {
            let mean = function.probability(&settled(&function, asked, options)?)?;
            Ok(columns(asked, "probability", &[&mean.value], mean.method, mean.is_cut_short))
        }
        Command::Count { by_size, via, .. } => count(&function, *by_size, *via, &options),
        Command::Compile { output, .. } => {
            let resolved = |path: &PathBuf| path.canonicalize().ok();
            if resolved(output).is_some()
                && resolved(output) == input.file.as_ref().and_then(resolved)
            {
                return Err(format!(
                    "{} is also the input; write to another file",
                    output.display()
                )
                .into());
            }
            let is_dot = output.extension().is_some_and(|ending| ending == "dot");
            let text =
                if is_dot { function.to_dot(&options)? } else { function.to_nnf(&options)? };
            let (replacement, mut file) = Replacement::begin(output)?;
            file.write_all(text.as_bytes())?;
            replacement.commit()?;
            Ok(Vec::new())
        }
    }
}

fn texts(items: impl IntoIterator<Item = impl ToString>) -> ArrayRef {
    Arc::new(StringArray::from_iter_values(items.into_iter().map(|item| item.to_string())))
}

/// `options` with what the flags ask for.
fn settled(function: &Function, asked: &Values, mut options: Options) -> Result<Options> {
    if !asked.probability.is_empty() {
        let others =
            asked.probability.iter().rfind(|given| given.0.is_none()).map_or(1.0, |given| given.1);
        let places: HashMap<_, _> =
            (0..function.variable_count()).map(|at| (function.name(at), at)).collect();
        let mut all = vec![others; function.variable_count()];
        for (name, chance) in
            asked.probability.iter().filter_map(|given| Some((given.0.as_ref()?, given.1)))
        {
            all[*places.get(name).ok_or(format!("the function has no variable `{name}`"))?] =
                chance;
        }
        options = options.probabilities(all.into());
    }
    let method = match asked.method {
        MethodName::Auto => None,
        MethodName::Compile => Some(Method::Compile),
        MethodName::Enumerate => Some(Method::Enumerate),
        MethodName::Stretch => Some(Method::Stretch),
        MethodName::Sample => Some(Method::Sample),
    };
    let options = method.into_iter().fold(options.exact(asked.exact), Options::method);
    let options = asked.tolerance.into_iter().fold(options, Options::tolerance);
    let options = asked.precision.into_iter().fold(options, Options::precision);
    let options = asked.max_steps.into_iter().fold(options, Options::max_steps);
    Ok(asked.seed.into_iter().fold(options, Options::seed))
}

fn values(
    function: &Function,
    asked: &Values,
    name: &'static str,
    options: Options,
) -> Result<Columns> {
    let values = function.values(&settled(function, asked, options)?)?;
    let (variables, zero) = (0..function.variable_count(), Value::default());
    let each: Vec<_> =
        variables.clone().map(|variable| values.get(variable as u32).unwrap_or(&zero)).collect();
    let names = ("variable", texts(variables.map(|variable| function.name(variable))));
    Ok([vec![names], columns(asked, name, &each, values.method(), values.is_cut_short())].concat())
}

fn columns(
    asked: &Values,
    name: &'static str,
    values: &[&Value],
    method: Method,
    is_cut_short: bool,
) -> Columns {
    if method == Method::Sample {
        note(
            "warning",
            "the values were sampled; `error` is the half-width of a 95% confidence interval",
        );
    }
    if is_cut_short {
        note("warning", "the errors are larger than was asked for; raise --max-steps");
    }
    let doubles = |part: fn(&&Value) -> f64| {
        Arc::new(Float64Array::from_iter_values(values.iter().map(part)))
    };
    let mut columns: Columns = vec![(name, doubles(|value| value.value))];
    if asked.exact {
        columns.push((
            "fraction",
            texts(values.iter().map(|value| value.fraction.clone().unwrap_or_default())),
        ));
    }
    columns.push(("error", doubles(|value| value.error)));
    columns.push(("method", texts(values.iter().map(|_| method.name()))));
    columns
}

fn count(function: &Function, by_size: bool, via: Via, options: &Options) -> Result<Columns> {
    let (count, exact) =
        (|stretched: &Function| stretched.count(options), options.clone().exact(true));
    let shapley = |stretched: &Function, variable: usize| -> Result<BigRational, Error> {
        let values = stretched.values(&exact)?;
        Ok(values.get(variable as u32).and_then(|value| value.fraction.clone()).unwrap_or_default())
    };
    // Stretching keeps a circuit a circuit, so one compilation serves every call of the oracle.
    let counts = match via {
        Via::Circuit if by_size => function.count_by_size(options)?,
        Via::Circuit => vec![function.count(options)?],
        Via::OrStretch => {
            reductions::counts_by_size_from_or_counts(&function.compile(options)?, count)?
        }
        Via::AndStretch => {
            reductions::counts_by_size_from_and_counts(&function.compile(options)?, count)?
        }
        Via::Shapley => {
            reductions::counts_by_size_from_shapley(&function.compile(options)?, shapley)?
        }
    };
    if !by_size {
        return Ok(vec![("models", texts([counts.iter().sum::<BigInt>()]))]);
    }
    Ok(vec![
        ("size", Arc::new(UInt64Array::from_iter_values(0..counts.len() as u64))),
        ("models", texts(counts)),
    ])
}
