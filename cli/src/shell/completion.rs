//! What Tab offers: commands, keywords, tables and columns.

use std::rc::Rc;

use rustyline::completion::Completer;
use rustyline::highlight::Highlighter;
use rustyline::hint::Hinter;
use rustyline::validate::Validator;
use rustyline::{Context, Helper};
use shapql_sql::printable;

use super::catalog::Catalog;
use crate::names::{KEYWORDS, OPTION_WORDS, is_word, written};

pub const COMMANDS: [&str; 6] = [".format", ".help", ".once", ".quit", ".tables", ".timer"];

pub struct Completion(pub Rc<Catalog>);

fn last_word(text: &str) -> &str {
    &text[text.trim_end_matches(is_word).len()..]
}

impl Completer for Completion {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        end: usize,
        _: &Context<'_>,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        let word = last_word(&line[..end]);
        let before = &line[..end - word.len()];
        if before.trim_start() == "." {
            let commands = COMMANDS.iter().filter(|command| command[1..].starts_with(word));
            return Ok((before.len() - 1, commands.map(|&command| command.into()).collect()));
        }
        // Keywords complete even if a file cannot be read.
        let tables = self.0.tables().unwrap_or_default();
        let previous = last_word(before.trim_end()).to_lowercase();
        let owner = before.strip_suffix('.').map(|before| last_word(before).to_lowercase());
        let wants_table = matches!(&previous[..], "from" | "join" | "tables" | "describe");
        let is_known = tables.keys().any(|name| Some(name.to_lowercase()) == owner);
        let columns = tables
            .iter()
            .filter(|table| !wants_table && (!is_known || Some(table.0.to_lowercase()) == owner));
        let names = columns.flat_map(|table| table.1.iter().map(|column| &column.0));
        let names = names.chain(tables.keys().filter(|_| owner.is_none()));

        let starts = |name: &str| name.to_lowercase().starts_with(&word.to_lowercase());
        let mut found: Vec<String> = names
            .filter(|name| starts(name) && printable(name) == **name)
            .map(|name| written(name))
            .collect();
        if owner.is_none() && !wants_table && !word.is_empty() {
            let in_case = if word.chars().any(char::is_uppercase) {
                str::to_owned
            } else {
                str::to_lowercase
            };
            found.extend(
                KEYWORDS
                    .split(' ')
                    .chain(OPTION_WORDS.split(' '))
                    .filter(|keyword| starts(keyword))
                    .map(in_case),
            );
        }
        found.sort_unstable();
        found.dedup();
        Ok((before.len(), found))
    }
}

impl Hinter for Completion {
    type Hint = String;
}

impl Highlighter for Completion {}

impl Validator for Completion {}

impl Helper for Completion {}
