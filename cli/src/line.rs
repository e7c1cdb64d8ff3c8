//! The command line.

use std::ffi::OsString;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use shapql_datasets::without_passwords;

use crate::arguments::{Arguments, Script};
use crate::commands::Command;
use crate::diff::Diff;
use crate::why::Why;

const EXAMPLES: &str = "\
Examples:
  A first look, with built-in data:
    shapql demo
  When a number moved, where and how, as a page to send on:
    shapql why visits.csv -m \"SUM(orders) / COUNT(*)\" --time day -o report.html
  A shell over the files of a folder:
    shapql -d data/
  The five rows that matter most to each answer:
    shapql -t sales.csv -c \"EXPLAIN SHAPLEY (TOP 5) SELECT shop, MAX(amount) FROM sales GROUP BY shop\"
  Why a total differs between two files:
    shapql diff monday.csv tuesday.csv --key id -c \"SELECT SUM(amount) FROM sales\"
  Which edit to a query moved its result:
    shapql diff -d data/ -f new.sql --previously old.sql
  A report to read, and every value for other programs:
    shapql -d data/ -f question.sql -o report.html
    shapql -d data/ -f question.sql -o values.parquet
  A Boolean function:
    shapql formula shapley -e 'x1 & (x2 | !x3)' --exact";

/// Tells which input rows a SQL answer owes its existence, its value or its change to, and how much.
#[derive(Debug, Parser)]
#[command(name = "shapql", bin_name = "shapql", version, after_help = EXAMPLES, args_conflicts_with_subcommands = true)]
pub struct Line {
    #[command(flatten)]
    pub arguments: Arguments,
    #[command(subcommand)]
    pub task: Option<Task>,
}

#[derive(Debug, Subcommand)]
pub enum Task {
    /// Finds when a metric moved, in which segments, and how
    Why(Box<Why>),
    /// Explains why a query's result differs between two files, two folders of tables, or two versions of its SQL
    Diff(Box<Diff>),
    #[command(flatten)]
    Other(Command),
}

impl Line {
    pub fn completions(shell: clap_complete::Shell) -> Vec<u8> {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Self::command(), "shapql", &mut script);
        script
    }

    /// The line, and its scripts in the order given. Bad usage ends the process.
    pub fn read(words: Vec<OsString>) -> (Self, Vec<Script>) {
        let matches = Self::command().try_get_matches_from(words).unwrap_or_else(|error| {
            let (text, shown) = (error.to_string(), without_passwords(&error.to_string()));
            if text == shown {
                error.exit()
            }
            eprint!("{shown}");
            std::process::exit(error.exit_code())
        });
        let mut line = Self::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
        line.arguments = match &line.task {
            Some(Task::Why(why)) => why.arguments.clone(),
            Some(Task::Diff(diff)) => diff.arguments.clone(),
            _ => line.arguments,
        };
        let with_scripts =
            ["why", "diff"].into_iter().find_map(|name| matches.subcommand_matches(name));
        let scripts = line.arguments.scripts(with_scripts.unwrap_or(&matches));
        (line, scripts)
    }
}
