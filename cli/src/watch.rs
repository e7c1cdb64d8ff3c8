//! What watches the work from a thread of its own: Ctrl-C, the time and memory limits, and the
//! line of progress. None of them waits for a computation to look up.

use std::io::{IsTerminal, Write};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use shapql::{Phase, Progress};

const TICK: Duration = Duration::from_millis(10);
/// Work that ends sooner shows no progress.
const QUIET: Duration = Duration::from_millis(700);
const REDRAW: Duration = Duration::from_millis(100);
/// The program's own code and stacks, which do not count against the limit.
const ALLOWANCE: usize = 192 << 20;
const CLEAR_LINE: &str = "\r\x1b[K";

/// Why the work must end.
pub enum Stop {
    Interrupted,
    Limit(String),
}

struct Status {
    /// When the statement began, unless nothing runs or its result is on the terminal already.
    since: Option<Instant>,
    progress: Option<Progress>,
    drawn: Option<Instant>,
}

static STATUS: Mutex<Status> = Mutex::new(Status { since: None, progress: None, drawn: None });

fn status() -> MutexGuard<'static, Status> {
    STATUS.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn begin() {
    let mut status = status();
    (status.since, status.progress) = (Some(Instant::now()), None);
}

pub fn advance(progress: Progress) {
    status().progress = Some(progress);
}

/// Takes the line of progress away, before anything else is printed.
pub fn end() {
    let mut status = status();
    status.since = None;
    if status.drawn.take().is_some() {
        write!(std::io::stderr(), "{CLEAR_LINE}").ok();
    }
}

fn draw() {
    let mut status = status();
    let is_due = status.drawn.is_none_or(|drawn| drawn.elapsed() > REDRAW);
    let Some(elapsed) =
        status.since.map(|since| since.elapsed()).filter(|&elapsed| is_due && elapsed > QUIET)
    else {
        return;
    };
    let doing = match status.progress {
        Some(Progress { phase: Phase::Solving, done, total, .. }) => {
            format!("solving: {done} of {total} answers done")
        }
        Some(Progress { phase: Phase::Writing, .. }) => "writing the result".into(),
        _ => "reading the tables".into(),
    };
    write!(std::io::stderr(), "{CLEAR_LINE}{doing}, {:.1} s", elapsed.as_secs_f64()).ok();
    status.drawn = Some(Instant::now());
}

/// Returns when the work must end.
pub async fn until_stop(timeout: Option<Duration>, memory: Option<usize>) -> Stop {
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
            let is_past = |&limit: &usize| {
                memory_stats::memory_stats()
                    .is_some_and(|used| used.physical_mem > limit.saturating_add(ALLOWANCE))
            };
            if let Some(limit) = memory.filter(is_past) {
                let ways = "raise --memory-limit, lower MAX_NODES, or ask for less with ENDOGENOUS, TOP or TUPLES false";
                return format!(
                    "the work needs more than the memory limit of {} MiB; {ways}",
                    limit >> 20
                );
            }
            if is_shown {
                draw();
            }
        }
    };
    tokio::select! {
        Ok(()) = tokio::signal::ctrl_c() => Stop::Interrupted,
        cause = limits => Stop::Limit(cause),
    }
}
