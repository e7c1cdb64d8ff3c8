//! Messages for people, and what their terminal can show.

use std::io::{IsTerminal, Write};

use shapql::Position;
use shapql_datasets::without_passwords;
use shapql_sql::printable;
use unicode_width::UnicodeWidthStr;

use crate::progress;

pub fn width() -> usize {
    let given = || std::env::var("COLUMNS").ok()?.parse().ok().filter(|&columns| columns > 0);
    let by_default = if std::io::stdout().is_terminal() { 80 } else { 100 };
    terminal_size::terminal_size().map(|size| size.0.0.into()).or_else(given).unwrap_or(by_default)
}

pub fn is_coloured() -> bool {
    std::io::stdout().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_none_or(|name| name != "dumb")
}

/// `text` with its line breaks, and with escapes for other control characters.
pub fn harmless(text: &str) -> String {
    text.split('\n').map(printable).collect::<Vec<_>>().join("\n")
}

/// The same for JSON, which stays JSON with the same meaning.
pub fn harmless_json(text: &str) -> String {
    let shown = |letter: char| match letter.to_string() {
        text if letter == '\n' || printable(&text) == text => text,
        _ => format!("\\u{:04x}", u32::from(letter)),
    };
    text.chars().map(shown).collect()
}

/// A message on standard error, which may be closed.
pub fn note(label: &str, message: impl std::fmt::Display) {
    progress::end();
    writeln!(std::io::stderr(), "{label}: {}", harmless(&without_passwords(&message.to_string())))
        .ok();
}

/// The error, and on a terminal the line of `script` that it is about, with a mark at the place.
pub fn pointed(error: &shapql::Error, script: &str) -> String {
    let excerpt = |Position { line, column, .. }| {
        let line = script
            .trim_start_matches('\u{feff}')
            .lines()
            .nth(line as usize - 1)?
            .replace('\t', " ");
        let at = line
            .char_indices()
            .nth((column as usize).saturating_sub(1))
            .map_or(line.len(), |found| found.0);
        let room = width().saturating_sub(4);
        let (mut before, mut after) = (printable(&line[..at]), printable(&line[at..]));
        let lead = room.saturating_sub(after.width().clamp(1, room / 2 + 1));
        if before.width() > lead {
            let tails = before.char_indices().rev().map(|(start, _)| &before[start..]);
            before =
                format!("…{}", tails.take_while(|tail| tail.width() < lead).last().unwrap_or(""));
        }
        if before.width() + after.width() > room {
            let heads = after.char_indices().map(|(end, _)| &after[..end]);
            after = format!(
                "{}…",
                heads.take_while(|head| before.width() + head.width() < room).last().unwrap_or("")
            );
        }
        Some(format!("\n  {before}{after}\n  {}^", " ".repeat(before.width())))
    };
    let place = error
        .position()
        .filter(|_| std::io::stderr().is_terminal() && without_passwords(script) == script);
    format!("{error}{}", place.and_then(excerpt).unwrap_or_default())
}
