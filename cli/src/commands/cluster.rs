//! `shapql scheduler`, `shapql executor` and `--cluster`.

use std::num::NonZeroUsize;

use shapql::SessionBuilder;

use crate::Result;
use crate::quantities::threads;

#[derive(Debug, clap::Args)]
pub struct Scheduler {
    /// The interface to listen on. There is no authentication, so keep to a trusted network
    #[arg(long, value_name = "HOST", default_value = "127.0.0.1")]
    bind: String,
    /// The port; 0 takes a free one
    #[arg(long, value_name = "N", default_value = "50050")]
    port: u16,
}

#[derive(Debug, clap::Args)]
pub struct Executor {
    /// The scheduler to work for
    #[arg(long, value_name = "df://HOST:PORT", value_parser = address)]
    scheduler: String,
    /// The interface to listen on. There is no authentication, so keep to a trusted network
    #[arg(long, value_name = "HOST", default_value = "127.0.0.1")]
    bind: String,
    /// The number of threads [default: one for each core]
    #[arg(long, value_name = "N", value_parser = threads)]
    threads: Option<NonZeroUsize>,
}

#[cfg(feature = "cluster")]
pub use present::*;

#[cfg(feature = "cluster")]
mod present {
    use shapql::cluster;

    use super::*;
    use crate::note;

    pub fn address(text: &str) -> Result<String> {
        Ok(text.parse::<cluster::Address>()?.to_string())
    }

    pub fn join(builder: SessionBuilder, address: &str) -> Result<SessionBuilder> {
        Ok(builder.cluster(address.parse()?))
    }

    pub async fn schedule(arguments: &Scheduler) -> Result<()> {
        let scheduler = cluster::Scheduler::bind(&arguments.bind, arguments.port).await?;
        note("scheduler", format!("listening on {}", scheduler.address()));
        Ok(scheduler.serve().await?)
    }

    pub async fn execute(arguments: &Executor) -> Result<()> {
        let executor = cluster::Executor::new(arguments.scheduler.parse()?).bind(&arguments.bind);
        let executor = arguments.threads.into_iter().fold(executor, cluster::Executor::threads);
        note("executor", format!("joining {}", arguments.scheduler));
        let tell = |answers| {
            note(
                "executor",
                format!("solving {answers} answer{}", if answers == 1 { "" } else { "s" }),
            )
        };
        Ok(executor.on_work(tell).serve().await?)
    }
}

#[cfg(not(feature = "cluster"))]
pub use absent::*;

#[cfg(not(feature = "cluster"))]
mod absent {
    use super::*;

    const HOW: &str = "this build has no cluster support; \
                       get one with `cargo install --path cli --locked --features cluster`";

    pub fn address(text: &str) -> Result<String> {
        Ok(text.into())
    }

    pub fn join(_: SessionBuilder, _: &str) -> Result<SessionBuilder> {
        Err(HOW.into())
    }

    pub async fn schedule(_: &Scheduler) -> Result<()> {
        Err(HOW.into())
    }

    pub async fn execute(_: &Executor) -> Result<()> {
        Err(HOW.into())
    }
}
