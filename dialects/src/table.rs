//! The lines of `rewrites.txt`, whose head says how they are written.

use std::collections::HashMap;
use std::sync::LazyLock;

use shapql_sql::Dialect;

/// The template of a function that DataFusion has with the same meaning.
pub(crate) const SAME: &str = "same";

#[derive(Debug, Clone)]
pub(crate) struct Line {
    /// A letter for each dialect, and `N` if it holds without one.
    letters: &'static str,
    /// The kind of each argument.
    pub kinds: Vec<&'static str>,
    /// Whether more arguments may follow.
    is_open: bool,
    pub template: &'static str,
    /// Whether the system itself only estimates what the template gives.
    pub is_estimate: bool,
}

static LINES: LazyLock<HashMap<&str, Vec<Line>>> = LazyLock::new(|| {
    let mut all = HashMap::<&str, Vec<Line>>::new();
    for text in include_str!("rewrites.txt")
        .lines()
        .filter(|text| !text.is_empty() && !text.starts_with('#'))
    {
        let (letters, rest) = text.split_at(6);
        let (pattern, template) = rest
            .split_once(" => ")
            .or_else(|| rest.split_once(" ~> "))
            .expect("each line has a template");
        let (names, kinds) =
            pattern.trim().trim_end_matches(')').split_once('(').expect("each line has arguments");
        let kinds: Vec<&str> = kinds.split(", ").filter(|kind| !kind.is_empty()).collect();
        let is_open = kinds.last() == Some(&"...");
        let line = Line {
            letters,
            kinds: kinds[..kinds.len() - usize::from(is_open)].to_vec(),
            is_open,
            template: template.trim(),
            is_estimate: rest.contains(" ~> "),
        };
        names.split(' ').for_each(|name| all.entry(name).or_default().push(line.clone()));
    }
    all
});

impl Line {
    fn holds_in(&self, dialect: Option<Dialect>) -> bool {
        self.letters.contains(
            dialect.map_or('N', |dialect| dialect.name().as_bytes()[0].to_ascii_uppercase().into()),
        )
    }

    pub fn takes(&self, count: usize) -> bool {
        count == self.kinds.len() || self.is_open && count > self.kinds.len()
    }

    /// Whether an argument is a part of a date, such as `month`.
    pub fn is_part(&self, at: usize) -> bool {
        self.kinds.get(at).is_some_and(|kind| *kind == "part" || kind.starts_with('@'))
    }

    /// Whether each argument for which the line names the literals is one of them.
    pub fn fits_literals(&self, literal: impl Fn(usize) -> Option<String>) -> bool {
        self.kinds.iter().enumerate().all(|(at, kind)| match kind.strip_prefix(['@', '=']) {
            Some(choices) => {
                literal(at).is_some_and(|given| choices.split('|').any(|choice| choice == given))
            }
            None => *kind != "part" || literal(at).is_some(),
        })
    }
}

/// The lines for a name in one dialect, in their order.
pub(crate) fn lines(name: &str, dialect: Option<Dialect>) -> Vec<&'static Line> {
    LINES.get(name).into_iter().flatten().filter(|line| line.holds_in(dialect)).collect()
}

/// The dialects that have a name, as in "duckdb and snowflake".
pub(crate) fn dialects_of(name: &str) -> Option<String> {
    let all: Vec<&str> = Dialect::ALL
        .iter()
        .filter(|dialect| !lines(name, Some(**dialect)).is_empty())
        .map(|dialect| dialect.name())
        .collect();
    let (last, most) = all.split_last()?;
    Some(if most.is_empty() { (*last).into() } else { format!("{} and {last}", most.join(", ")) })
}

/// The names of a dialect's functions.
pub(crate) fn names(dialect: Option<Dialect>) -> impl Iterator<Item = &'static str> {
    LINES.keys().copied().filter(move |name| {
        name.starts_with(char::is_alphabetic)
            && !name.contains(':')
            && !lines(name, dialect).is_empty()
    })
}
