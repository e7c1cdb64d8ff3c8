//! Functions as text: reading [`expression`]s, [`dimacs`] and [`circuits`], and writing.

mod certify;
mod circuits;
mod dimacs;
mod expression;
mod nnf;
mod print;

pub(crate) use nnf::Nnf;

use crate::function::MAX_VARIABLES;
use crate::{Error, Function, Node, Result};

/// Recognises the format by the first line that is not a comment.
pub(crate) fn parse(text: &str) -> Result<Function> {
    let text = text.strip_prefix('\u{feff}').unwrap_or(text);
    let words: Vec<&str> =
        lines(text).next().map_or(Vec::new(), |line| line.words.take(4).collect());
    let is_number = |word: &str| word.parse::<i128>().is_ok();
    let is_name = |word: &str| word.chars().all(char::is_alphanumeric);
    match words[..] {
        ["p", kind, ..] if is_name(kind) => dimacs::parse(text),
        ["nnf", count, ..] if is_name(count) || is_number(count) => circuits::parse_c2d(text),
        ["o" | "a" | "t" | "f", id, ..] if is_number(id) => circuits::parse_d4(text),
        [first, second, ..] if is_number(first) && is_number(second) => {
            let line = lines(text).next().map_or(1, |line| line.number);
            Err(Error::syntax(line, "clauses need a header such as `p cnf 3 2` before them"))
        }
        _ => expression::parse(text),
    }
}

/// The words of one line of a line-based format.
struct Line<'a> {
    number: usize,
    words: std::str::SplitWhitespace<'a>,
}

/// The lines that are neither blank nor comments.
fn lines(text: &str) -> impl Iterator<Item = Line<'_>> {
    let is_content = |line: &str| !line.is_empty() && !line.starts_with(['c', '#']);
    let content = text.lines().zip(1..).filter(move |(line, _)| is_content(line.trim_start()));
    content.map(|(line, number)| Line { number, words: line.split_whitespace() })
}

impl Line<'_> {
    fn error(&self, cause: impl Into<String>) -> Error {
        Error::syntax(self.number, cause)
    }

    /// The next word, as the number that `what` describes.
    fn number<T: std::str::FromStr>(&mut self, what: &str) -> Result<T> {
        let word = self.words.next();
        let found = || word.map_or("the end of the line".into(), quoted);
        let number = word.and_then(|word| word.parse().ok());
        number.ok_or_else(|| self.error(format!("expected {what}, found {}", found())))
    }

    fn variable_count(&mut self) -> Result<usize> {
        match self.number::<u128>("the number of variables")? {
            count if count <= MAX_VARIABLES as u128 => Ok(count as usize),
            count => {
                Err(self.error(format!("{count} variables is past the limit of {MAX_VARIABLES}")))
            }
        }
    }

    /// A signed variable number, or `None` for 0.
    fn literal(&mut self, variables: usize) -> Result<Option<Node>> {
        let number: i64 = self.number("a literal")?;
        match number.unsigned_abs() {
            0 => Ok(None),
            v if v <= variables as u64 => {
                Ok(Some(Node::variable(v as u32 - 1).negate_if(number < 0)))
            }
            v => Err(self.error(format!("variable {v} is past the last one, {variables}"))),
        }
    }

    fn peek(&self) -> Option<&str> {
        self.words.clone().next()
    }

    fn end(&self) -> Result<()> {
        self.peek().map_or(Ok(()), |word| Err(self.error(format!("unexpected {}", quoted(word)))))
    }
}

/// A piece of the input, fit for a message.
fn quoted(word: &str) -> String {
    let shown: String = word.chars().take(30).flat_map(char::escape_debug).collect();
    format!("`{shown}{}`", if word.chars().count() > 30 { "…" } else { "" })
}
