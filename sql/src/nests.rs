//! A mistake deep within casts and their like.
//!
//! The parser tries `CAST(…)` as a cast, and if that fails as a call, so each level around a mistake
//! doubles its time. The deep ones are therefore parsed alone first, from the inside out.

use sqlparser::keywords::Keyword::{self, *};
use sqlparser::parser::Parser;
use sqlparser::tokenizer::{Token, TokenWithSpan};

use crate::{Dialect, SyntaxError, grammar};

const TRIED_TWICE: &[Keyword] = &[
    ARRAY,
    CASE,
    CAST,
    CEIL,
    CONVERT,
    EXISTS,
    EXTRACT,
    FLOOR,
    INTERVAL,
    MAP,
    NOT,
    OVERLAY,
    POSITION,
    PRIOR,
    SAFE_CAST,
    STRUCT,
    SUBSTR,
    SUBSTRING,
    TRIM,
    TRY_CAST,
    TRY_CONVERT,
];
/// So many levels cost little, even when each doubles the time.
const SHALLOW: usize = 6;
const PARSER_DEPTH: usize = 1000;

pub(crate) fn check(tokens: &[TokenWithSpan], dialect: Option<Dialect>) -> Result<(), SyntaxError> {
    // For each open bracket, where the keyword before it is.
    let (mut open, mut keyword): (Vec<Option<usize>>, _) = (Vec::new(), None);
    for (at, token) in tokens.iter().enumerate() {
        match &token.token {
            Token::Whitespace(_) => continue,
            Token::LParen => open.push(keyword),
            Token::RParen => {
                if let Some(start) = open.pop().flatten()
                    && open.iter().flatten().count() >= SHALLOW
                {
                    check_one(&tokens[start..=at], dialect)?;
                }
            }
            _ => {}
        }
        keyword = matches!(&token.token, Token::Word(word) if TRIED_TWICE.contains(&word.keyword))
            .then_some(at);
    }
    let unclosed: Vec<usize> = open.into_iter().flatten().collect();
    unclosed
        .iter()
        .skip(SHALLOW)
        .next_back()
        .map_or(Ok(()), |&start| check_one(&tokens[start..], dialect))
}

fn check_one(tokens: &[TokenWithSpan], dialect: Option<Dialect>) -> Result<(), SyntaxError> {
    let parser = || {
        Parser::new(grammar(dialect))
            .with_recursion_limit(PARSER_DEPTH)
            .with_tokens_with_locations(tokens.to_vec())
    };
    let is_whole = |parser: &Parser| parser.peek_token_ref().token == Token::EOF;
    let (mut as_type, mut as_value) = (parser(), parser());
    if as_type.parse_data_type().is_ok() && is_whole(&as_type) {
        return Ok(());
    }
    let parsed = as_value.parse_expr().and_then(|_| as_value.expect_token(&Token::EOF));
    parsed
        .map(drop)
        .map_err(|cause| SyntaxError::from_parser(&cause, tokens[tokens.len() - 1].span.end))
}
