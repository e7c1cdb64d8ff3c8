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
    /// The column has a rule of its own at its source. A statement is told if it relies on that.
    When(Reliance),
}

/// Something that a statement does, and that a database may do in its own way.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Reliance {
    /// It sorts the column, or relies on its `Collation`.
    Order,
    /// Its values, or which rows it has, depend on the order of the column's values.
    Collation,
    /// It groups by the column, or takes its distinct values.
    Grouping,
    /// It tests the column for a text that the database may not write so.
    Spelling,
    /// It matches the column against letters with `LIKE`.
    Pattern,
    /// It compares the column with a date, in a way that sets that day's midnight apart from the rest of it.
    Midnight,
    /// It compares the column with a number that a float of four bytes cannot hold.
    Precision,
    /// It has a text that ends with a space, or a `LIKE`.
    Padding,
    /// It has a UUID in another spelling than the usual one.
    Uuid,
    /// It divides or averages decimals.
    Quotient,
}

impl Reliance {
    /// What matters for a database's type of this name.
    pub(crate) fn of_type(name: &str, is_decimal: bool) -> &'static [Self] {
        match name.split(['(', '[']).next().unwrap_or(name) {
            _ if is_decimal => &[Self::Quotient],
            "bpchar" => &[Self::Padding],
            "uuid" => &[Self::Uuid],
            "float" => &[Self::Precision],
            "interval" => &[Self::Grouping],
            "macaddr" | "macaddr8" => &[Self::Spelling],
            "enum" | "union" | "varint" | "bignum" | "xid8" | "tid" | "pg_lsn" => &[Self::Order],
            "inet" | "cidr" | "timetz" | "time with time zone" | "record" => {
                &[Self::Order, Self::Spelling]
            }
            name if name == "jsonb" || name.ends_with("range") => {
                &[Self::Order, Self::Spelling, Self::Grouping]
            }
            _ => &[],
        }
    }

    pub(crate) fn on(self, column: &str) -> Note {
        let text = match self {
            Self::Order | Self::Collation => {
                "the database orders it by its type or collation, but here it is ordered as text, by its bytes"
            }
            Self::Grouping => {
                "values that the database takes for equal are apart here if they are written differently, as 1 day and 24 hours or 1 and 1.0 are"
            }
            Self::Spelling => {
                "here it is text as the database writes it, and equals no other spelling"
            }
            Self::Pattern => {
                "SQLite's LIKE ignores letter case, but here that counts; ILIKE ignores it"
            }
            Self::Midnight => {
                "SQLite compares it as text, so that midnight is after its date, but here the two are equal; write the time too"
            }
            Self::Precision => {
                "DuckDB rounds a constant to the column's four bytes, but here it is not rounded; write CAST(… AS REAL)"
            }
            Self::Padding => "the database pads it with spaces, but here it has none at its end",
            Self::Uuid => {
                "here it is text in lower case with hyphens, and equals no other spelling"
            }
            Self::Quotient => {
                "a quotient or an average of decimals keeps only four more places here; cast to DOUBLE for all of them"
            }
        };
        Weight::When(self).on(column, text)
    }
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
