//! The `shapql` command.

mod arguments;
mod demo;
mod formula;
mod generate;
mod output;
mod script;

use std::error::Error;
use std::io::ErrorKind;
use std::process::ExitCode;

use arguments::{Arguments, Command};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const INTERRUPTED: u8 = 130;
/// DataFusion plans by recursion, and queries with many joins or subqueries go deep.
const STACK_BYTES: usize = 64 << 20;

type Result<T, E = Box<dyn Error + Send + Sync>> = std::result::Result<T, E>;

fn main() -> ExitCode {
    let (arguments, scripts) = Arguments::read();
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    if let Some(threads) = arguments.threads {
        runtime.worker_threads(threads.get());
    }
    let runtime = match runtime.thread_stack_size(STACK_BYTES).enable_all().build() {
        Ok(runtime) => runtime,
        Err(error) => return report(&error),
    };
    let mut work = runtime.spawn(async move {
        match &arguments.command {
            None => script::run(&arguments, scripts).await,
            Some(Command::Demo) => demo::run().await,
            Some(Command::Formula(command)) => formula::run(command).await,
            Some(Command::Generate(dataset)) => generate::run(dataset).await,
        }
    });
    let status = runtime.block_on(async {
        tokio::select! {
            result = &mut work => match result {
                Ok(Ok(())) => ExitCode::SUCCESS,
                Ok(Err(error)) => report(&*error),
                Err(panic) => report(&panic),
            },
            Ok(()) = tokio::signal::ctrl_c() => {
                // Dropping the work removes an unfinished output file.
                work.abort();
                tokio::time::timeout(std::time::Duration::from_millis(500), work).await.ok();
                ExitCode::from(INTERRUPTED)
            }
        }
    });
    runtime.shutdown_background();
    status
}

fn report(error: &(dyn Error + 'static)) -> ExitCode {
    if error
        .downcast_ref::<std::io::Error>()
        .is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    note("error", error);
    ExitCode::FAILURE
}

/// One line on standard error, which may be closed.
fn note(label: &str, message: impl std::fmt::Display) {
    use std::io::Write;
    writeln!(std::io::stderr(), "{label}: {message}").ok();
}
