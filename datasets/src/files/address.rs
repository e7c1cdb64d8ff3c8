//! What a path says besides where a file is: a database's address, and a table within.
//!
//! ```text
//! book.xlsx#Q3        sales#12        postgresql://ada:secret@db/shop#orders
//! ```

use std::path::{Path, PathBuf};

const SCHEMES: [&str; 2] = ["postgresql://", "postgres://"];

/// Whether the path is the address of a PostgreSQL database.
pub fn is_database(path: &Path) -> bool {
    path.to_str().is_some_and(|text| SCHEMES.iter().any(|scheme| text.starts_with(scheme)))
}

/// A database's address, and the table after its `#`. One before the `@` is part of a password.
pub(crate) fn table_of_database(text: &str) -> (&str, Option<&str>) {
    match text.rsplit_once('#').filter(|parts| !parts.1.contains('@')) {
        Some((address, table)) => (address, Some(table)),
        None => (text, None),
    }
}

/// The file or folder that is there, and what follows its `#`.
pub(super) fn split(origin: &Path) -> (PathBuf, Option<String>) {
    let text = origin.to_str().filter(|_| !origin.exists()).unwrap_or_default();
    let mut cuts = text.rmatch_indices('#').map(|mark| (&text[..mark.0], &text[mark.0 + 1..]));
    match cuts.find(|cut| Path::new(cut.0).exists()) {
        Some((path, inside)) => (path.into(), Some(inside.into())),
        None => (origin.into(), None),
    }
}

fn without_password(address: &str) -> String {
    let (address, table) = table_of_database(address);
    let (scheme, rest) = address.split_once("://").unwrap_or(("", address));
    let is_secret = |pair: &str| {
        pair.split('=').next().is_some_and(|key| key.to_lowercase().contains("password"))
    };
    // A password among the parameters may hold an `@` too.
    let parameters =
        rest.match_indices(['?', '&']).map(|mark| mark.0).find(|&at| is_secret(&rest[at + 1..]));
    let (user, rest) = match rest[..parameters.unwrap_or(rest.len())].rfind('@') {
        Some(at) => {
            (format!("{}@", rest[..at].split(':').next().unwrap_or_default()), &rest[at + 1..])
        }
        None => (String::new(), rest),
    };
    let (place, pairs) = rest.split_once('?').unwrap_or((rest, ""));
    let kept = pairs.split('&').filter(|pair| !is_secret(pair)).collect::<Vec<_>>().join("&");
    let (mark, table) = (
        if kept.is_empty() { "" } else { "?" },
        table.map_or(String::new(), |table| format!("#{table}")),
    );
    format!("{scheme}://{user}{place}{mark}{kept}{table}")
}

/// A path as it may be shown.
pub fn shown(path: &Path) -> String {
    let text = path.display().to_string();
    if is_database(path) { without_password(&text) } else { text }
}

/// Any text, without the passwords of the databases' addresses in it.
pub fn without_passwords(mut text: &str) -> String {
    let mut kept = String::new();
    while let Some(start) = SCHEMES.iter().filter_map(|scheme| text.find(scheme)).min() {
        let (before, rest) = text.split_at(start);
        // Within quotes, an address goes on to the last of a run of them that no other doubles.
        let quote = before.chars().next_back().filter(|sign| ['\'', '"', '`'].contains(sign));
        let mut signs = rest.char_indices().peekable();
        let mut end = rest.len();
        while let Some((at, sign)) = signs.next() {
            let is_end = quote.map_or(sign.is_whitespace(), |quote| {
                sign == quote && signs.next_if(|next| next.1 == quote).is_none()
            });
            if is_end {
                end = at;
                break;
            }
        }
        kept.extend([before, &without_password(&rest[..end])]);
        text = &rest[end..];
    }
    kept + text
}
