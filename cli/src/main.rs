//! The `shapql` command.

mod arguments;
mod demo;
mod formula;
mod generate;
mod output;
mod script;
mod watch;

use std::error::Error;
use std::io::ErrorKind;
use std::process::ExitCode;

use arguments::{Arguments, Command};
use watch::Stop;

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
    let runtimes = runtime.thread_stack_size(STACK_BYTES).build().and_then(|runtime| {
        Ok((runtime, tokio::runtime::Builder::new_current_thread().enable_all().build()?))
    });
    let (runtime, watcher) = match runtimes {
        Ok(runtimes) => runtimes,
        Err(error) => return report(&error),
    };
    let stop = watch::until_stop(arguments.timeout, arguments.memory_limit);
    let mut work = runtime.spawn(async move {
        match &arguments.command {
            None => script::run(&arguments, scripts).await,
            Some(Command::Demo) => demo::run().await,
            Some(Command::Formula(command)) => formula::run(command).await,
            Some(Command::Generate(dataset)) => generate::run(dataset).await,
        }
    });
    let status = watcher.block_on(async {
        tokio::select! {
            result = &mut work => match result {
                Ok(Ok(())) => ExitCode::SUCCESS,
                Ok(Err(error)) => report(&*error),
                Err(panic) => report(&panic),
            },
            stop = stop => {
                // Dropping the work removes an unfinished output file.
                work.abort();
                tokio::time::timeout(std::time::Duration::from_millis(200), work).await.ok();
                watch::end();
                match stop {
                    Stop::Interrupted => ExitCode::from(INTERRUPTED),
                    Stop::Limit(cause) => report(&std::io::Error::other(cause)),
                }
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
    watch::end();
    writeln!(std::io::stderr(), "{label}: {message}").ok();
}
