//! The `shapql` command.
//!
//! The `arguments` ask for one of the `commands`, for a `script` or for the `shell`. The `supervisor`
//! runs that on other threads while it keeps `watch`, and results go to `output`.

mod arguments;
mod commands;
mod output;
mod progress;
mod quantities;
mod script;
mod shell;
mod supervisor;
mod terminal;
mod watch;

use std::error::Error;
use std::io::{ErrorKind, IsTerminal, Write};
use std::process::ExitCode;
use std::sync::Arc;

use arguments::{Arguments, Script};
use commands::{Command, cluster, demo, formula, generate};
use supervisor::{Interrupted, Supervisor};
use terminal::note;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const INTERRUPTED: u8 = 130;

type Result<T, E = Box<dyn Error + Send + Sync>> = std::result::Result<T, E>;

fn main() -> ExitCode {
    let (arguments, scripts) = Arguments::read();
    let Err(error) = run(arguments, scripts) else { return ExitCode::SUCCESS };
    if error.is::<Interrupted>() {
        return INTERRUPTED.into();
    }
    if error
        .downcast_ref::<std::io::Error>()
        .is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    note("error", error);
    ExitCode::FAILURE
}

fn run(arguments: Arguments, scripts: Vec<Script>) -> Result<()> {
    let (mut supervisor, arguments) = (Supervisor::new(&arguments)?, Arc::new(arguments));
    if arguments.command.is_none() && scripts.is_empty() && std::io::stdin().is_terminal() {
        return shell::run(supervisor, arguments);
    }
    supervisor.heeds_sigterm = arguments.cluster.is_some();
    let session = supervisor.open(Arc::clone(&arguments));
    supervisor.run(async move {
        match &arguments.command {
            None => script::run(session.await?, &arguments, scripts).await,
            Some(Command::Demo) => demo::run().await,
            Some(Command::Formula(command)) => formula::run(command).await,
            Some(Command::Generate(dataset)) => generate::run(dataset).await,
            Some(Command::Scheduler(asked)) => cluster::schedule(asked).await,
            Some(Command::Executor(asked)) => cluster::execute(asked).await,
            Some(Command::Completions { shell }) => {
                Ok(std::io::stdout().write_all(&Arguments::completions(*shell))?)
            }
        }
    })
}
