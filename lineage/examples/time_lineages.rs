//! Times the solver inside the process, for the benchmark.
//!
//! `time_lineages [--max-nodes N] [--one-lane] [--exact] [--compiled] [--runs N] FILE...` prints
//! one CSV row for each file: its name, the method, the median seconds, and the values separated by
//! spaces. With `--compiled` a circuit is built first, untimed. `RAYON_NUM_THREADS` sets the threads.

use std::error::Error;
use std::time::Instant;

use shapql_lineage::{Function, Options};

fn main() -> Result<(), Box<dyn Error>> {
    let (mut options, mut runs, mut compiled) = (Options::default(), 1usize, false);
    let mut arguments = std::env::args().skip(1);
    while let Some(argument) = arguments.next() {
        let mut value = || arguments.next().ok_or(format!("{argument} needs a number"));
        match argument.as_str() {
            "--max-nodes" => options = options.max_nodes(value()?.parse()?),
            "--runs" => runs = value()?.parse::<usize>()?.max(1),
            "--one-lane" => options = options.vector_lanes(false),
            "--exact" => options = options.exact(true),
            "--compiled" => compiled = true,
            path => time(path, &options, runs, compiled)?,
        }
    }
    Ok(())
}

fn time(path: &str, options: &Options, runs: usize, compiled: bool) -> Result<(), Box<dyn Error>> {
    let function = Function::parse(&std::fs::read_to_string(path)?)?;
    let function = if compiled { function.compile(options)? } else { function };
    let mut timings = Vec::new();
    for _ in 0..runs {
        let start = Instant::now();
        let values = function.values(options)?;
        timings.push((start.elapsed(), values));
    }
    timings.sort_by_key(|timing| timing.0);
    let (elapsed, values) = &timings[runs / 2];
    let value = |variable| values.get(variable as u32).map_or(0.0, |value| value.value);
    let all: Vec<String> =
        (0..function.variable_count()).map(|v| format!("{:e}", value(v))).collect();
    println!("{path},{},{},{}", values.method().name(), elapsed.as_secs_f64(), all.join(" "));
    Ok(())
}
