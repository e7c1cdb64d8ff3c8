//! The matches of a regular expression, and the first letters of words.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, ListBuilder, StringArray, StringBuilder};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::exec_err;
use datafusion::error::Result;
use regex::Regex;
use shapql_plans::function::{Function, on_columns};

use super::{integers, of_two_texts};

pub(super) static FUNCTIONS: &[&Function] = &[&MATCH, &MATCHES, &SPLIT, &CAPITALISE];

/// `(text, pattern, group, occurrence)`: that group of that match, from 1. The group -1 is the first if there is one, and else the whole.
static MATCH: Function = Function {
    name: "regex_match",
    returns: |_| DataType::Utf8,
    body: |arguments, _| {
        on_columns(arguments, |columns| {
            let (groups, occurrences) = (integers(&columns[2])?, integers(&columns[3])?);
            let found = with_patterns(columns, |row, text, pattern| {
                let earlier = usize::try_from(occurrences.value(row) - 1)
                    .ok()
                    .filter(|_| occurrences.is_valid(row) && groups.is_valid(row))?;
                Some(
                    pattern
                        .captures_iter(text)
                        .nth(earlier)?
                        .get(group(pattern, groups.value(row)))?
                        .as_str()
                        .to_owned(),
                )
            });
            Ok(Arc::new(StringArray::from(found?)))
        })
    },
};

/// `(text, pattern, group)`: that group of every match.
static MATCHES: Function = Function {
    name: "regex_matches",
    returns: |_| DataType::new_list(DataType::Utf8, true),
    body: |arguments, _| {
        on_columns(arguments, |columns| {
            let groups = integers(&columns[2])?;
            lists(with_patterns(columns, |row, text, pattern| {
                let each = pattern.captures_iter(text).map(|found| {
                    Some(found.get(group(pattern, groups.value(row)))?.as_str().to_owned())
                });
                groups.is_valid(row).then(|| each.collect())
            })?)
        })
    },
};

/// `(text, pattern)`: what lies between the matches.
static SPLIT: Function = Function {
    name: "regex_split",
    returns: |_| DataType::new_list(DataType::Utf8, true),
    body: |arguments, _| {
        on_columns(arguments, |columns| {
            lists(with_patterns(columns, |_, text, pattern| {
                Some(pattern.split(text).map(|part| Some(part.to_owned())).collect())
            })?)
        })
    },
};

/// `(text, delimiters)`: in lower case, but for the first letter and each that follows a delimiter.
static CAPITALISE: Function = Function {
    name: "capitalise",
    returns: |_| DataType::Utf8,
    body: |arguments, _| {
        on_columns(arguments, |columns| {
            let capitalised = of_two_texts(columns, |_, text, delimiters| {
                let (mut result, mut starts_word) = (String::with_capacity(text.len()), true);
                for letter in text.chars() {
                    match std::mem::replace(&mut starts_word, delimiters.contains(letter)) {
                        _ if starts_word => result.push(letter),
                        true => result.extend(letter.to_uppercase()),
                        false => result.extend(letter.to_lowercase()),
                    }
                }
                Ok(Some(result))
            });
            Ok(Arc::new(StringArray::from(capitalised?)))
        })
    },
};

fn group(pattern: &Regex, asked: i64) -> usize {
    usize::try_from(asked).unwrap_or(usize::from(pattern.captures_len() > 1))
}

/// The pattern is compiled anew only where it differs from the last row's.
fn with_patterns<T>(
    columns: &[ArrayRef],
    each: impl Fn(usize, &str, &Regex) -> Option<T>,
) -> Result<Vec<Option<T>>> {
    let mut last: Option<Regex> = None;
    of_two_texts(columns, |row, text, pattern| {
        let compiled = match last
            .take()
            .filter(|known| known.as_str() == pattern)
            .map_or_else(|| Regex::new(pattern), Ok)
        {
            Ok(compiled) => last.insert(compiled),
            Err(cause) => return exec_err!("the pattern `{pattern}` cannot be read: {cause}"),
        };
        Ok(each(row, text, compiled))
    })
}

fn lists(rows: Vec<Option<Vec<Option<String>>>>) -> Result<ArrayRef> {
    let mut lists = ListBuilder::new(StringBuilder::new());
    lists.extend(rows);
    Ok(Arc::new(lists.finish()))
}
