//! The subcommands, one file each. They import `output`, and nothing of scripts or the shell.

pub mod cluster;
pub mod demo;
mod example;
pub mod formula;
pub mod generate;

use clap::Subcommand;

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Answers four questions over a small built-in database
    Demo,
    /// Values, model counts and circuits of a Boolean function
    #[command(subcommand)]
    Formula(formula::Command),
    /// Writes example data
    #[command(subcommand)]
    Generate(generate::Dataset),
    /// Takes jobs for a cluster
    Scheduler(cluster::Scheduler),
    /// Works for a cluster
    Executor(cluster::Executor),
    /// Prints a script that completes shapql's arguments, as in `source <(shapql completions bash)`
    Completions {
        /// The shell that it is for
        shell: clap_complete::Shell,
    },
}
