//! The pattern of SIMILAR TO is taken for a regular expression, which may match anywhere.
//!
//! ```sql
//! SELECT 'AB-1' SIMILAR TO 'AB%', 'AB-1' SIMILAR TO 'B', 'AB' SIMILAR TO 'A.'
//! -- DataFusion: false true true
//! -- Right: true false false
//! ```

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, StringArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::exec_err;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, Like, Operator, binary_expr, cast, lit};
use shapql_plans::function::{Function, on_columns};

use super::stages::Typing;

pub(super) static FUNCTIONS: &[&Function] = &[&AS_REGEX];

/// Of a pattern, and its escape character.
static AS_REGEX: Function = Function {
    name: "similar_to_regex",
    returns: |_| DataType::Utf8,
    body: |arguments, _| {
        on_columns(arguments, |columns| {
            let rows = columns[0].as_string::<i32>().iter().zip(columns[1].as_string::<i32>());
            let each = rows.map(|(pattern, escape)| {
                pattern
                    .map(|text| regex(text, escape.and_then(|escape| escape.chars().next())))
                    .transpose()
            });
            Ok(Arc::new(each.collect::<Result<StringArray>>()?))
        })
    },
};

pub(super) fn as_regex(expr: Expr, _: &Typing) -> Result<Expr> {
    let Expr::SimilarTo(Like { negated, expr, pattern, escape_char, .. }) = expr else {
        return Ok(expr);
    };
    let regex = AS_REGEX
        .call([cast(*pattern, DataType::Utf8), lit(escape_char.unwrap_or('\\').to_string())]);
    Ok(binary_expr(
        *expr,
        if negated { Operator::RegexNotMatch } else { Operator::RegexMatch },
        regex,
    ))
}

fn regex(pattern: &str, escape: Option<char>) -> Result<String> {
    let (mut regex, mut rest, mut depth) =
        (String::from("(?s)^(?:"), pattern.chars().peekable(), 0);
    while let Some(next) = rest.next() {
        match next {
            _ if Some(next) == escape => match rest.next() {
                // As in PostgreSQL, `\d` is a digit.
                Some(escaped) if escaped.is_ascii_alphabetic() => regex.extend(['\\', escaped]),
                Some(escaped) => regex += &format!("\\x{{{:x}}}", escaped as u32),
                None => {
                    return exec_err!(
                        "the pattern '{pattern}' of SIMILAR TO ends in its escape character"
                    );
                }
            },
            '[' if depth == 0 || rest.peek() == Some(&':') => {
                (depth, regex) = (depth + 1, regex + "[")
            }
            ']' if depth > 0 && !regex.ends_with('[') && !regex.ends_with("[^") => {
                (depth, regex) = (depth - 1, regex + "]")
            }
            '\\' | '[' | '&' | '~' => regex.extend(['\\', next]),
            _ if depth > 0 => regex.push(next),
            '%' => regex += ".*",
            '_' => regex.push('.'),
            '(' => regex += "(?:",
            '.' | '^' | '$' => regex.extend(['\\', next]),
            _ => regex.push(next),
        }
    }
    Ok(regex + ")$")
}
