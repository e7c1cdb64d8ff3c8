//! Times the solver inside the process, for the benchmark.
//!
//! `time_lineages [--max-nodes N] [--one-lane] [--exact] [--runs N] FILE...` prints one CSV row for
//! each file: its name, the route, the median seconds, and the values separated by spaces.
//! `RAYON_NUM_THREADS` sets the threads.

use std::error::Error;
use std::time::Instant;

use shapql_lineage::{Function, Options};

fn main() -> Result<(), Box<dyn Error>> {
    let (mut options, mut runs) = (Options::default(), 1usize);
    let mut arguments = std::env::args().skip(1);
    while let Some(argument) = arguments.next() {
        let mut value = || arguments.next().ok_or(format!("{argument} needs a number"));
        match argument.as_str() {
            "--max-nodes" => options = options.max_nodes(value()?.parse()?),
            "--runs" => runs = value()?.parse::<usize>()?.max(1),
            "--one-lane" => options = options.vector_lanes(false),
            "--exact" => options = options.exact(true),
            path => time(path, &options, runs)?,
        }
    }
    Ok(())
}

fn time(path: &str, options: &Options, runs: usize) -> Result<(), Box<dyn Error>> {
    let function = Function::parse(&std::fs::read_to_string(path)?)?;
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
