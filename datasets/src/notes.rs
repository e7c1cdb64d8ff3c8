//! What a user should be told of how files were read.

use std::collections::HashSet;
use std::path::Path;

/// When a note is told.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Weight {
    /// Why a column has its type. Only an error about that type tells it.
    Cause,
    /// Likely right, and told once.
    Guess,
    /// Results may be wrong, so every statement is told.
    Doubt,
    /// The column cannot be read as it is. A statement that uses it fails.
    Refusal,
}

/// One thing to tell.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Note {
    /// When.
    pub weight: Weight,
    /// The column that it is about, if not the whole table.
    pub column: Option<String>,
    /// The part that it is about, if the table has several.
    pub part: Option<String>,
    /// What, without the names of the table, the part and the column.
    pub text: String,
}

impl Weight {
    pub(crate) fn note(self, text: impl Into<String>) -> Note {
        Note { weight: self, column: None, part: None, text: text.into() }
    }

    pub(crate) fn on(self, column: &str, text: impl Into<String>) -> Note {
        Note { column: Some(column.into()), ..self.note(text) }
    }
}

/// How a note names a file of the table at `origin`. The table's only file needs no name.
pub(crate) fn part_name(path: &Path, origin: &Path) -> Option<String> {
    let short = path.strip_prefix(origin).unwrap_or(path).display().to_string();
    (!short.is_empty()).then_some(short)
}

/// The start of a cell, in marks.
pub(crate) fn quoted(cell: &str) -> String {
    let start: String = cell.chars().take(40).collect();
    format!("`{start}{}`", if start.len() < cell.len() { "…" } else { "" })
}

/// A file's names of columns, with `_1`, `_2`, … after each that an earlier column has.
pub(crate) fn distinct_names(
    mut names: Vec<String>,
    weight: Weight,
    notes: &mut Vec<Note>,
) -> Vec<String> {
    let (mut taken, mut seen): (HashSet<String>, _) =
        (names.iter().cloned().collect(), HashSet::new());
    for name in names.iter_mut().filter(|name| !seen.insert(String::clone(name))) {
        let other = (1..)
            .map(|count| format!("{name}_{count}"))
            .find(|other| taken.insert(other.clone()))
            .unwrap_or_default();
        notes.push(
            weight.on(name, format!("the header has it again, and that column is `{other}`")),
        );
        *name = other;
    }
    names
}
