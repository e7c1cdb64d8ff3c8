//! Errors with their place in the text.

use sqlparser::parser::ParserError;
use sqlparser::tokenizer::Location;

/// What is wrong with a statement's text, and where.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("line {}, column {}: {message}", location.line, location.column)]
#[non_exhaustive]
pub struct SyntaxError {
    /// The line and column, from 1.
    pub location: Location,
    /// The cause.
    pub message: String,
}

impl SyntaxError {
    pub(crate) fn new(location: Location, message: impl Into<String>) -> Self {
        Self { location, message: message.into() }
    }

    /// From sqlparser's error, which has its place in its text, unless it is at `end`.
    pub fn from_parser(error: &ParserError, end: Location) -> Self {
        let message = match error {
            ParserError::TokenizerError(message) | ParserError::ParserError(message) => message,
            ParserError::RecursionLimitExceeded => "the statement is nested too deeply",
        };
        let placed = message.rsplit_once(" at Line: ").and_then(|(cause, place)| {
            let (line, column) = place.split_once(", Column: ")?;
            Some((cause, Location::new(line.parse().ok()?, column.parse().ok()?)))
        });
        let (cause, location) = placed.unwrap_or((message, end));
        let cause = cause.replacen("Expected: ", "expected ", 1).replace(", found: ", ", found ");
        Self::new(location, cause.replace("found EOF", "found the end of the statement"))
    }
}

/// "; did you mean `x`?" if one of `known` is close to `given`, else nothing.
pub fn suggestion<S: AsRef<str>>(given: &str, known: impl IntoIterator<Item = S>) -> String {
    let given = given.to_lowercase();
    let scored = known.into_iter().map(|name| {
        (
            strsim::damerau_levenshtein(&given, &name.as_ref().to_lowercase()),
            name.as_ref().to_owned(),
        )
    });
    match scored.min().filter(|(distance, _)| *distance <= ((given.chars().count() + 1) / 3).max(1))
    {
        Some((_, name)) => format!("; did you mean `{name}`?"),
        None => String::new(),
    }
}

/// `text` with escapes for what a terminal would obey: control characters and changes of direction.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control()
            || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
        {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}
