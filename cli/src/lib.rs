//! The `shapql` command.
//!
//! The `line` asks for one of the `commands`, a `script`, a `why`, a `diff` or the `shell`. The `supervisor` runs
//! that on other threads while it keeps `watch`, and results go to `output`. This crate serves the binary
//! and the Python package; programs should use `shapql`.

mod arguments;
mod commands;
mod diff;
mod line;
mod names;
mod output;
mod progress;
mod quantities;
mod script;
mod shell;
mod supervisor;
mod terminal;
mod watch;
mod why;

use std::error::Error;
use std::ffi::OsString;
use std::io::{ErrorKind, IsTerminal, Write};
use std::sync::Arc;

use arguments::Script;
use commands::{Command, cluster, demo, formula, generate};
use line::{Line, Task};
use supervisor::{Interrupted, Supervisor};
use terminal::note;

const CHANGED_TOO_MUCH: u8 = 3;
const INTERRUPTED: u8 = 130;

type Result<T, E = Box<dyn Error + Send + Sync>> = std::result::Result<T, E>;

/// Runs a command line, whose first word is the program, and gives the exit status.
#[doc(hidden)]
pub fn main(words: Vec<OsString>) -> u8 {
    let (line, scripts) = Line::read(words);
    let Err(error) = run(line, scripts).and_then(|()| Ok(std::io::stdout().flush()?)) else {
        return 0;
    };
    if error.is::<Interrupted>() {
        return INTERRUPTED;
    }
    if error
        .downcast_ref::<std::io::Error>()
        .is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
    {
        return 0;
    }
    let status = if error.is::<output::ChangedTooMuch>() { CHANGED_TOO_MUCH } else { 1 };
    note("error", error);
    status
}

fn run(Line { arguments, task }: Line, scripts: Vec<Script>) -> Result<()> {
    let (mut supervisor, arguments) = (Supervisor::new(&arguments)?, Arc::new(arguments));
    if task.is_none() && scripts.is_empty() && std::io::stdin().is_terminal() {
        return shell::run(supervisor, arguments);
    }
    supervisor.heeds_sigterm = arguments.cluster.is_some();
    let session = supervisor.open(Arc::clone(&arguments));
    supervisor.run(async move {
        let command = match task {
            None => return script::run(session.await?, &arguments, scripts).await,
            Some(Task::Why(why)) => return why.run(session.await?, scripts).await,
            Some(Task::Diff(diff)) => return diff.run(session.await?, scripts).await,
            Some(Task::Other(command)) => command,
        };
        match &command {
            Command::Demo => demo::run().await,
            Command::Formula(command) => formula::run(command).await,
            Command::Generate(dataset) => generate::run(dataset).await,
            Command::Scheduler(asked) => cluster::schedule(asked).await,
            Command::Executor(asked) => cluster::execute(asked).await,
            Command::Completions { shell } => {
                Ok(std::io::stdout().write_all(&Line::completions(*shell))?)
            }
        }
    })
}
