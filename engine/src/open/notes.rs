//! What a statement is told of the files that it reads: one warning for a table, about the columns used.

use std::collections::{BTreeSet, HashSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::catalog::TableProvider;
use shapql_datasets::{Alike, Note, Weight, typed};

/// Of many parts with the same note, so many are named.
const NAMED_PARTS: usize = 3;

/// What a statement reads. Names are in lower case.
#[derive(Debug, Default)]
pub(crate) struct Usage {
    pub tables: Vec<Arc<dyn TableProvider>>,
    pub columns: HashSet<String>,
    /// The columns that it computes with, and those that it uses as text.
    pub as_values: HashSet<String>,
    pub as_text: HashSet<String>,
    /// The columns that it gets as they are written, and yet sorts or compares.
    pub sorted_as_text: BTreeSet<String>,
    pub reliances: super::reliances::Reliances,
    /// The versions of tables that it reads together.
    pub alike: Vec<Arc<Alike>>,
}

#[derive(Debug, Default)]
pub(crate) struct FileNotes {
    pub warnings: Vec<String>,
    /// The marks that were set on guesses, to be taken back if the statement fails.
    pub marks: Vec<Arc<AtomicBool>>,
    /// For an error about a type: the type's name, and why a column has it.
    pub causes: Vec<(String, String)>,
    pub refusal: Option<String>,
}

/// One table's notes, each with whether it has been told.
pub(super) struct Notes {
    pub origin: PathBuf,
    all: Vec<(Note, Arc<AtomicBool>)>,
}

impl Notes {
    pub fn new(origin: PathBuf, notes: Vec<Note>) -> Self {
        Self { origin, all: notes.into_iter().map(|note| (note, Arc::default())).collect() }
    }

    /// Where two versions are read together, the later one tells of the columns of both.
    fn for_statement(
        &self,
        table: &Arc<dyn TableProvider>,
        usage: &Usage,
    ) -> Vec<(Note, Arc<AtomicBool>)> {
        let mut notes = self.all.clone();
        for alike in &usage.alike {
            let Some(version) =
                alike.tables.iter().position(|version| Arc::ptr_eq(&typed(version), table))
            else {
                continue;
            };
            notes.retain(|(note, _)| {
                note.column
                    .as_ref()
                    .is_none_or(|name| !alike.columns.contains(&name.to_lowercase()))
            });
            notes.extend(
                alike
                    .notes
                    .iter()
                    .filter(|_| version == 0)
                    .map(|note| (note.clone(), Arc::default())),
            );
        }
        notes
    }

    pub fn tell(&self, table: &Arc<dyn TableProvider>, usage: &Usage, told: &mut FileNotes) {
        let notes = self.for_statement(table, usage);
        let mut due = Vec::new();
        for (note, mark) in &notes {
            match note.weight {
                _ if note
                    .column
                    .as_ref()
                    .is_some_and(|column| !usage.columns.contains(&column.to_lowercase())) => {}
                Weight::Refusal => told.refusal = Some(self.line([note])),
                Weight::Doubt => due.push(note),
                Weight::When(reliance)
                    if note.column.iter().any(|column| usage.reliances.has(reliance, column)) =>
                {
                    due.push(note)
                }
                Weight::Guess if !mark.swap(true, Ordering::Relaxed) => {
                    told.marks.push(Arc::clone(mark));
                    due.push(note);
                }
                _ => {}
            }
        }
        let (schema, mut sorted) = (table.schema(), Vec::new());
        for field in schema.fields() {
            let (name, data_type) = (field.name().to_lowercase(), field.data_type());
            let note = |text: &str| Note {
                weight: Weight::Doubt,
                column: Some(field.name().clone()),
                part: None,
                text: text.into(),
            };
            if usage.sorted_as_text.contains(&name) {
                sorted.push(note("this statement uses it as text, so it has its cells as written, and sorts and compares them as text"));
            }
            if usage.as_values.contains(&name) && !data_type.is_numeric()
                || usage.as_text.contains(&name) && !data_type.is_string()
            {
                let about = notes.iter().map(|entry| &entry.0).filter(|note| {
                    note.column.as_ref() == Some(field.name())
                        && !matches!(note.weight, Weight::When(_))
                });
                let stored = about
                    .clone()
                    .next()
                    .is_none()
                    .then(|| note(&format!("its type is {data_type}")));
                let word =
                    if data_type.is_string() { "Utf8".into() } else { data_type.to_string() };
                told.causes.push((word, self.line(about.chain(&stored))));
            }
        }
        due.extend(&sorted);
        told.warnings.extend((!due.is_empty()).then(|| self.line(due)));
    }

    /// Notes with the same text are told once, with all their parts and columns.
    fn line<'a>(&self, notes: impl IntoIterator<Item = &'a Note>) -> String {
        let mut groups: Vec<(&str, Vec<&str>, Vec<String>)> = Vec::new();
        for Note { column, part, text, .. } in notes {
            let at = groups.iter().position(|group| group.0 == text).unwrap_or(groups.len());
            groups.extend((at == groups.len()).then(|| (&**text, Vec::new(), Vec::new())));
            let (_, parts, columns) = &mut groups[at];
            parts.extend(part.as_deref().filter(|part| !parts.contains(part)));
            columns.extend(
                column
                    .as_ref()
                    .map(|name| format!("`{name}`"))
                    .filter(|name| !columns.contains(name)),
            );
        }
        let sentence = |(text, parts, columns): &(&str, Vec<&str>, Vec<String>)| {
            let place = match parts.split_at_checked(NAMED_PARTS) {
                _ if parts.is_empty() => String::new(),
                Some((named, rest @ [_, ..])) => {
                    format!("in {} and {} more", named.join(", "), rest.len())
                }
                _ => format!("in {}", parts.join(", ")),
            };
            match [columns.join(", "), place].join(" ").trim() {
                "" => (*text).to_owned(),
                subject => format!("{subject}: {text}"),
            }
        };
        format!(
            "{}: {}",
            self.origin.display(),
            groups.iter().map(sentence).collect::<Vec<_>>().join("; ")
        )
    }
}
