//! The line of progress, which long work shows if standard error is a terminal.

use std::io::Write;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressState, ProgressStyle};
use shapql::{Phase, Progress};

/// Work that ends sooner shows no progress.
const QUIET: Duration = Duration::from_millis(700);
const DRAWS_A_SECOND: u8 = 10;

/// A statement that runs, and whose result is not on the terminal yet.
struct RunningStatement {
    since: Instant,
    progress: Option<Progress>,
    bar: Option<ProgressBar>,
    has_waited: bool,
}

static WORK: Mutex<Option<RunningStatement>> = Mutex::new(None);

fn work() -> MutexGuard<'static, Option<RunningStatement>> {
    WORK.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn begin() {
    end();
    *work() = Some(RunningStatement {
        since: Instant::now(),
        progress: None,
        bar: None,
        has_waited: false,
    });
}

/// Only takes note, since every solved answer calls it.
pub fn advance(progress: Progress) {
    let mut work = work();
    let Some(work) = work.as_mut() else { return };
    if progress.phase != Phase::Waiting {
        work.progress = Some(progress);
    } else if !std::mem::replace(&mut work.has_waited, true) {
        work.bar.take().iter().for_each(ProgressBar::finish_and_clear);
        writeln!(std::io::stderr(), "note: the cluster has no executor; waiting for one").ok();
    }
}

/// Takes the line away, before anything else is printed.
pub fn end() {
    work().take().and_then(|work| work.bar).iter().for_each(ProgressBar::finish_and_clear);
}

/// Brings the line up to date.
pub fn tick() {
    let mut work = work();
    let Some(work) = work.as_mut().filter(|work| work.since.elapsed() > QUIET) else { return };
    let bar = work.bar.get_or_insert_with(|| {
        let target = ProgressDrawTarget::stderr_with_hz(DRAWS_A_SECOND);
        ProgressBar::with_draw_target(None, target).with_elapsed(work.since.elapsed())
    });
    let template = match work.progress {
        Some(Progress { phase: Phase::Solving, done, total, .. }) => {
            bar.update(|state| {
                state.set_len(total as u64);
                state.set_pos(done as u64);
            });
            "solving: {human_pos} of {human_len} answers done, {seconds} s {wide_bar}"
        }
        Some(Progress { phase: Phase::Writing, .. }) => "writing the result, {seconds} s",
        _ => "reading the tables, {seconds} s",
    };
    let seconds = |state: &ProgressState, text: &mut dyn std::fmt::Write| {
        write!(text, "{:.1}", state.elapsed().as_secs_f64()).ok();
    };
    let style = ProgressStyle::with_template(template).expect("the templates are well formed");
    bar.set_style(style.with_key("seconds", seconds));
    bar.tick();
}
