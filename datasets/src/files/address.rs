//! What a path says besides where a file is: a database's address, and a table or a query within.
//!
//! ```text
//! book.xlsx#Q3      sales#12      postgresql://ada:secret@db/shop#orders      adbc:sqlite:shop.db#SELECT 1
//! ```

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use regex::Regex;

use super::names::container;
use crate::pattern;

/// The keys by which libpq's `key=value` form is known.
const KEY: &str = r"(?:host|hostaddr|port|dbname|user|password|sslmode|service)\s*=";
/// PostgreSQL's URL, also as SQLAlchemy and JDBC write it.
const POSTGRES_URL: &str = r"(?i:(?:jdbc:)?postgres(?:ql)?(?:\+\w+)?://)";

static DATABASE: LazyLock<Regex> = LazyLock::new(|| {
    pattern(&format!(r"^(?:{POSTGRES_URL}|adbc:\w|\s*{KEY}.*\s{KEY}|dbname=[^./]*$)"))
});
/// Where anything starts that may hold a password, be it an address that shapql reads or not.
static ADDRESS: LazyLock<Regex> = LazyLock::new(|| {
    pattern(&format!(
        r"{POSTGRES_URL}|\badbc:\w|\b[\w+]+://[^\s/:]*:|\b(?:host|hostaddr|dbname|user|password)="
    ))
});
static SECRET_KEY: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r"(?i)(?:^|[?&;\s])([\w.]*(?:password|pwd|secret|token|private_key|credentials)[\w.]*\s*=\s*)",
    )
});
static NEXT_KEY: LazyLock<Regex> = LazyLock::new(|| pattern(r"^'(?:\\.|[^'\\])*'|[&;\s][a-z_.]+="));
static QUERY: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"#(\s*(?:\(\s*)*(?i:select|with)[\s(*])"));

/// Whether the path is the address of a database: of PostgreSQL, or of one that has an ADBC driver.
pub fn is_database(path: &Path) -> bool {
    path.to_str().is_some_and(|text| DATABASE.is_match(text)) && !path.exists()
}

/// The query that follows a `#`, if that is one, as it can stand in brackets.
pub(crate) fn as_query(inside: &str) -> Option<String> {
    let is_query = QUERY.find(&format!("#{inside}")).is_some_and(|found| found.start() == 0);
    is_query.then(|| format!("({}\n)", inside.trim_end().trim_end_matches(';')))
}

/// A database's address, and the table or query after its `#`. One before the `@` is part of a password.
pub(crate) fn table_of_database(text: &str) -> (&str, Option<&str>) {
    let before_query = QUERY.find(text).map(|query| query.start());
    match before_query.or(text.rfind('#').filter(|&at| !text[at..].contains(['@', '=']))) {
        Some(at) => (&text[..at], Some(&text[at + 1..])),
        None => (text, None),
    }
}

/// The file or folder that is there, or the glob of workbooks or databases, and what follows its `#`.
pub(super) fn split(origin: &Path) -> (PathBuf, Option<String>) {
    let text = origin.to_str().filter(|_| !origin.exists()).unwrap_or_default();
    let mut cuts = text.rmatch_indices('#').map(|mark| (&text[..mark.0], &text[mark.0 + 1..]));
    let is_glob = |path: &str| path.contains(['*', '?', '[']) && container(path.as_ref()).is_some();
    match cuts.find(|cut| Path::new(cut.0).exists() || is_glob(cut.0)) {
        Some((path, inside)) => (path.into(), Some(inside.into())),
        None => (origin.into(), None),
    }
}

fn without_password(address: &str) -> String {
    let (address, table) = table_of_database(address);
    // A secret among the parameters goes on to the next key, and may hold an `@` too.
    let mut kept = address.to_owned();
    while let Some(key) = SECRET_KEY.captures(&kept).and_then(|found| found.get(1)) {
        let end = match NEXT_KEY.find(&kept[key.end()..]) {
            Some(quoted) if quoted.as_str().starts_with('\'') => key.end() + quoted.end(),
            Some(next) => {
                key.end() + next.start() + next.as_str().chars().next().map_or(0, char::len_utf8)
            }
            None => kept.len(),
        };
        kept.replace_range(key.start()..end, "");
        kept.truncate(kept.trim_end_matches(['?', '&', ';', ' ']).len());
    }
    // One before the host goes from the colon after the user's name to the last `@`.
    let after_driver = || Some(5 + kept.strip_prefix("adbc:")?.find(':')? + 1);
    if let Some(user) = kept.find("://").map(|at| at + 3).or_else(after_driver)
        && let Some(end) = kept[user..].rfind('@')
        && let Some(start) = kept[user..user + end].find(':')
    {
        kept.replace_range(user + start..user + end, "");
    }
    kept + &table.map_or(String::new(), |table| format!("#{table}"))
}

/// A path as it may be shown.
pub fn shown(path: &Path) -> String {
    let text = path.display().to_string();
    let is_address = is_database(path) || text.contains("://") && ADDRESS.is_match(&text);
    if is_address { without_password(&text) } else { text }
}

/// Any text, without the passwords of the databases' addresses in it.
pub fn without_passwords(mut text: &str) -> String {
    let mut kept = String::new();
    while let Some(start) = ADDRESS.find(text) {
        let (before, rest) = text.split_at(start.start());
        let has_pairs = start.as_str().ends_with('=');
        // Within quotes, an address goes on to the last of a run of them that no other doubles.
        let quote = before.chars().next_back().filter(|sign| ['\'', '"', '`'].contains(sign));
        let mut signs = rest.char_indices().peekable();
        let mut end = rest.len();
        while let Some((at, sign)) = signs.next() {
            let is_end = quote
                .map_or(sign == '\n' || sign.is_whitespace() && !has_pairs, |quote| {
                    sign == quote && signs.next_if(|next| next.1 == quote).is_none()
                });
            if is_end {
                end = at;
                break;
            }
        }
        // A condition of SQL, such as `user=1 AND password=2`, is no address.
        if has_pairs && !(DATABASE.is_match(&rest[..end]) && (quote.is_some() || before.is_empty()))
        {
            kept += &text[..start.end()];
            text = &text[start.end()..];
            continue;
        }
        kept.extend([before, &without_password(&rest[..end])]);
        text = &rest[end..];
    }
    kept + text
}
