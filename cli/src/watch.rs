//! What watches the work from a thread of its own: Ctrl-C, and the time and memory limits.
//! None of them waits for a computation to look up.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use crate::progress;

const TICK: Duration = Duration::from_millis(4);
/// The program's own code and stacks, which do not count against the limit.
const ALLOWANCE: usize = 192 << 20;
/// What the work may still take between a look and its end.
const OVERRUN: usize = 24 << 20;

/// Why the work must end.
pub enum Stop {
    Interrupted,
    Limit(String),
}

/// The allocator keeps what was freed for a second, and gives it up here if the limit is near.
fn is_past(limit: usize) -> bool {
    let over =
        || memory_stats::memory_stats().map_or(0, |stats| stats.physical_mem.saturating_sub(limit));
    if over() < ALLOWANCE / 3 {
        return false;
    }
    // SAFETY: any thread may call it at any time, and it touches only memory that is free.
    #[allow(unsafe_code)]
    unsafe {
        libmimalloc_sys::mi_collect(true);
    }
    over() > ALLOWANCE - OVERRUN
}

/// Once this has run, SIGTERM no longer ends the process by itself.
async fn terminated() -> Option<()> {
    #[cfg(unix)]
    return tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())
        .ok()?
        .recv()
        .await;
    #[cfg(not(unix))]
    None
}

/// Returns when the work must end.
pub async fn until_stop(
    timeout: Option<Duration>,
    memory: Option<usize>,
    heeds_sigterm: bool,
) -> Stop {
    let (start, is_shown) = (Instant::now(), std::io::stderr().is_terminal());
    let limits = async {
        if timeout.is_none() && memory.is_none() && !is_shown {
            std::future::pending::<()>().await;
        }
        loop {
            tokio::time::sleep(TICK).await;
            if let Some(timeout) = timeout.filter(|&timeout| start.elapsed() > timeout) {
                return format!(
                    "the time limit of {} s is past; raise --timeout",
                    timeout.as_secs_f64()
                );
            }
            if let Some(limit) = memory.filter(|&limit| is_past(limit)) {
                let ways = "raise --memory-limit, lower MAX_NODES, or ask for less with ENDOGENOUS, TOP or TUPLES false";
                return format!(
                    "the work needs more than the memory limit of {} MiB; {ways}",
                    limit >> 20
                );
            }
            if is_shown {
                progress::tick();
            }
        }
    };
    tokio::select! {
        Ok(()) = tokio::signal::ctrl_c() => Stop::Interrupted,
        Some(()) = terminated(), if heeds_sigterm => Stop::Interrupted,
        cause = limits => Stop::Limit(cause),
    }
}
