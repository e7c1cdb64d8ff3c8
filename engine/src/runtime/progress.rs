//! How far an explanation has come.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

/// A report from a running explanation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// What it is doing.
    pub phase: Phase,
    /// The answers that are solved.
    pub done: usize,
    /// All answers; 0 until they are known.
    pub total: usize,
}

/// The steps of an explanation, in order.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase {
    /// Scanning and joining the tables.
    Reading,
    /// Building and solving the answers' games.
    Solving,
    /// Fetching the players' rows, and giving out the result.
    Writing,
    /// Waiting, at any step and in any query, because the cluster has no executor.
    Waiting,
}

/// A session's callback.
#[derive(Clone)]
pub(crate) struct Listener(pub Arc<dyn Fn(Progress) + Send + Sync>);

impl std::fmt::Debug for Listener {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Listener")
    }
}

/// The progress of one explanation.
pub(crate) struct Reporter {
    listener: Option<Arc<Listener>>,
    done: AtomicUsize,
    total: AtomicUsize,
}

impl Reporter {
    pub fn new(listener: Option<Arc<Listener>>) -> Self {
        Self { listener, done: 0.into(), total: 0.into() }
    }

    pub fn enter(&self, phase: Phase) {
        if let Some(listener) = &self.listener {
            let (done, total) =
                (self.done.load(Ordering::Relaxed), self.total.load(Ordering::Relaxed));
            listener.0(Progress { phase, done, total });
        }
    }

    pub fn found_answers(&self, total: usize) {
        self.done.store(0, Ordering::Relaxed);
        self.total.store(total, Ordering::Relaxed);
        self.enter(Phase::Solving);
    }

    pub fn solved_one(&self) {
        self.done.fetch_add(1, Ordering::Relaxed);
        self.enter(Phase::Solving);
    }
}
