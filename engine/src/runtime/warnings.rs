//! What a statement tells besides its rows.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use super::lock::locked;
use crate::Error;

/// The warnings of one statement.
#[derive(Default)]
pub(crate) struct Warnings {
    all: Mutex<Vec<String>>,
    /// The marks on the guesses about files that are among them.
    marks: Mutex<Vec<Arc<AtomicBool>>>,
    /// The names of types, each with why a column has it.
    causes: Mutex<Vec<(String, String)>>,
}

impl Warnings {
    pub fn add(&self, messages: impl IntoIterator<Item = String>) {
        let mut all = locked(&self.all);
        for message in messages {
            if !all.contains(&message) {
                all.push(message);
            }
        }
    }

    pub fn keep_for_failure(&self, marks: Vec<Arc<AtomicBool>>, causes: Vec<(String, String)>) {
        locked(&self.marks).extend(marks);
        *locked(&self.causes) = causes;
    }

    /// Why the columns have the types that an error names.
    pub fn causes(&self, error: &Error) -> Vec<String> {
        let (message, causes) = (error.message(), locked(&self.causes));
        let is_named = |type_name: &str| {
            message.contains(type_name) || type_name == "Utf8" && message.contains("cast string")
        };
        causes.iter().filter(|cause| is_named(&cause.0)).map(|cause| cause.1.clone()).collect()
    }

    /// The warnings of a statement that fails are not read, so the next is told its guesses.
    pub fn failed(&self, error: Error) -> Error {
        locked(&self.marks).drain(..).for_each(|mark| mark.store(false, Ordering::Relaxed));
        let causes = self.causes(&error);
        error.noting(&causes)
    }

    pub fn all(&self) -> Vec<String> {
        locked(&self.all).clone()
    }
}
