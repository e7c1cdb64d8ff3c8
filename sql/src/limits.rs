//! Limits on a statement's text. Parsers and planners recurse over what it nests or chains, and
//! take time quadratic in its columns and joins, so these are checked first.

use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan};

use crate::SyntaxError;

/// The longest script, in bytes.
pub const MAX_SCRIPT: usize = 4 << 20;
const MAX_NESTING: usize = 200;
const MAX_RUN: usize = 10_000;
const MAX_OPERATORS: usize = 1000;
const MAX_COLUMNS: usize = 16_384;
const MAX_JOINS: usize = 128;
const MAX_SET_OPERATIONS: usize = 1000;

/// What is open within one pair of brackets.
#[derive(Default)]
struct Level {
    /// The tokens since the last comma or SELECT, here and in the levels around.
    run: usize,
    run_outside: usize,
    /// Within a FROM clause, its joins so far.
    joins: Option<usize>,
    /// The signs of arithmetic in the current chain.
    operators: usize,
    /// Within a SELECT, the commas of its current clause.
    commas: Option<usize>,
}

pub(crate) fn check(tokens: &[TokenWithSpan]) -> Result<(), SyntaxError> {
    use Keyword::*;
    let (mut level, mut outer, mut set_operations) = (Level::default(), Vec::new(), 0);
    let mut long_chain = None;
    for token in tokens.iter().filter(|token| !matches!(token.token, Token::Whitespace(_))) {
        let keyword = if let Token::Word(word) = &token.token { word.keyword } else { NoKeyword };
        level.run += 1;
        match (&token.token, keyword) {
            (Token::LParen | Token::LBracket | Token::LBrace, _) => {
                let inner = Level { run: level.run, run_outside: level.run, ..Level::default() };
                outer.push(std::mem::replace(&mut level, inner));
            }
            (Token::RParen | Token::RBracket | Token::RBrace, _) => {
                level = outer.pop().unwrap_or_default()
            }
            (Token::Comma, _) => {
                (level.run, level.joins) = (level.run_outside, level.joins.map(|joins| joins + 1))
            }
            (_, SELECT) => (level.run, level.joins) = (level.run_outside, None),
            (_, FROM) => level.joins = level.joins.or(Some(0)),
            (_, JOIN) => level.joins = Some(level.joins.unwrap_or(0) + 1),
            (_, WHERE | GROUP | ORDER | HAVING | WINDOW) => level.joins = None,
            (_, UNION | EXCEPT | INTERSECT) => set_operations += 1,
            _ => {}
        }
        match (&token.token, keyword) {
            (
                Token::Plus
                | Token::Minus
                | Token::Mul
                | Token::Div
                | Token::Mod
                | Token::StringConcat,
                _,
            ) => level.operators += 1,
            (Token::Comma, _) => {
                (level.operators, level.commas) = (0, level.commas.map(|commas| commas + 1))
            }
            (_, SELECT | GROUP | ORDER) => (level.operators, level.commas) = (0, Some(0)),
            (_, VALUES) => level.commas = None,
            (_, AND | OR | WHEN | THEN | ELSE | FROM) => level.operators = 0,
            _ => {}
        }
        long_chain = long_chain.or((level.operators > MAX_OPERATORS).then_some(token));
        let limits = [
            (outer.len(), MAX_NESTING, "levels of brackets"),
            (level.run, MAX_RUN, "words and signs without a comma"),
            (level.commas.unwrap_or(0) + 1, MAX_COLUMNS, "columns"),
            (level.joins.unwrap_or(0), MAX_JOINS, "joins in one FROM"),
            (set_operations, MAX_SET_OPERATIONS, "set operations"),
        ];
        if let Some((_, limit, what)) = limits.iter().find(|(count, limit, _)| count > limit) {
            return past(token, *limit, what);
        }
    }
    long_chain
        .map_or(Ok(()), |token| past(token, MAX_OPERATORS, "operators in one chain of arithmetic"))
}

fn past(token: &TokenWithSpan, limit: usize, what: &str) -> Result<(), SyntaxError> {
    Err(SyntaxError::new(
        token.span.start,
        format!("the statement is past the limit of {limit} {what}"),
    ))
}
