//! Whose SQL a statement is in, and how its text becomes tokens.

use sqlparser::dialect::{
    BigQueryDialect, DuckDbDialect, GenericDialect, PostgreSqlDialect, SnowflakeDialect,
};
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer, TokenizerError, Word};

/// A system whose SQL is read as that system reads it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Dialect {
    /// DuckDB.
    DuckDb,
    /// PostgreSQL.
    PostgreSql,
    /// Snowflake.
    Snowflake,
    /// BigQuery.
    BigQuery,
}

impl Dialect {
    /// All that there are.
    pub const ALL: &[Self] = &[Self::DuckDb, Self::PostgreSql, Self::Snowflake, Self::BigQuery];

    /// As in `SET dialect = 'duckdb'`.
    pub fn name(self) -> &'static str {
        ["duckdb", "postgresql", "snowflake", "bigquery"][self as usize]
    }
}

impl std::str::FromStr for Dialect {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let wanted = if name.eq_ignore_ascii_case("postgres") { "postgresql" } else { name };
        let found = Self::ALL.iter().find(|dialect| dialect.name().eq_ignore_ascii_case(wanted));
        found.copied().ok_or_else(|| {
            format!(
                "no dialect `{name}`; the dialects are duckdb, postgresql, snowflake and bigquery"
            )
        })
    }
}

/// The grammar of a dialect, or without one DataFusion's.
pub fn grammar(dialect: Option<Dialect>) -> &'static dyn sqlparser::dialect::Dialect {
    match dialect {
        None => &GenericDialect,
        Some(Dialect::DuckDb) => &DuckDbDialect,
        Some(Dialect::PostgreSql) => &PostgreSqlDialect {},
        Some(Dialect::Snowflake) => &SnowflakeDialect,
        Some(Dialect::BigQuery) => &BigQueryDialect,
    }
}

/// The tokens of `text`, as far as it has any, and what stopped them.
pub(crate) fn tokens(
    text: &str,
    dialect: Option<Dialect>,
) -> (Vec<TokenWithSpan>, Option<TokenizerError>) {
    let mut found = Vec::new();
    let error =
        Tokenizer::new(grammar(dialect), text).tokenize_with_location_into_buf(&mut found).err();
    (dialect.into_iter().fold(found, plain), error)
}

/// With each kind of string as an ordinary one, and with names that any later step can read.
fn plain(tokens: Vec<TokenWithSpan>, dialect: Dialect) -> Vec<TokenWithSpan> {
    let (mut all, mut depth) = (Vec::<TokenWithSpan>::with_capacity(tokens.len()), 0);
    for TokenWithSpan { token, span } in tokens {
        let mut add = |token| all.push(TokenWithSpan::new(token, span));
        match token {
            Token::DoubleQuotedString(text)
            | Token::TripleSingleQuotedString(text)
            | Token::TripleDoubleQuotedString(text)
            | Token::SingleQuotedRawStringLiteral(text)
            | Token::DoubleQuotedRawStringLiteral(text)
            | Token::TripleSingleQuotedRawStringLiteral(text)
            | Token::TripleDoubleQuotedRawStringLiteral(text)
            | Token::EscapedStringLiteral(text) => add(Token::SingleQuotedString(text)),
            Token::DollarQuotedString(text) => add(Token::SingleQuotedString(text.value)),
            // `project.dataset.table` is three names.
            Token::Word(word) if word.quote_style == Some('`') => {
                let parts = word
                    .value
                    .split('.')
                    .flat_map(|part| [Token::Period, Token::make_word(part, Some('`'))]);
                parts.skip(1).for_each(add);
            }
            token => add(token),
        }
        if dialect == Dialect::DuckDb {
            respell_for_duckdb(&mut all, &mut depth);
        }
    }
    all
}

/// Rewrites the last tokens where the parser would misread DuckDB. `depth` counts the open brackets.
fn respell_for_duckdb(all: &mut Vec<TokenWithSpan>, depth: &mut usize) {
    let counted = (0..all.len()).rev().filter(|&at| !matches!(all[at].token, Token::Whitespace(_)));
    let places: Vec<usize> = counted.take(3).collect();
    let Some(&last) = places.first().filter(|&&last| last + 1 == all.len()) else { return };
    let span = all[last].span;
    let insert =
        |all: &mut Vec<TokenWithSpan>, at, token| all.insert(at, TokenWithSpan::new(token, span));
    let is_keyword =
        |token: &Token, keyword| matches!(token, Token::Word(word) if word.keyword == keyword);
    let latest: Vec<Token> = places.iter().rev().map(|&at| all[at].token.clone()).collect();
    *depth = match all[last].token {
        Token::LParen => *depth + 1,
        Token::RParen => depth.saturating_sub(1),
        _ => *depth,
    };
    match &latest[..] {
        // `FILTER (x > 1)` needs no WHERE.
        [filter, Token::LParen, next]
            if is_keyword(filter, Keyword::FILTER)
                && !is_keyword(next, Keyword::WHERE)
                && follows_call(&all[..places[2]]) =>
        {
            insert(all, last, Token::make_keyword("WHERE"));
        }
        // `count_if(x = 1)` has no argument named x.
        [Token::LParen | Token::Comma, Token::Word(_), Token::Eq] if *depth > 0 => {
            all[last].token = Token::DoubleEq
        }
        // `j -> 'key'` is no lambda.
        [Token::Word(_), Token::Arrow, Token::SingleQuotedString(_) | Token::Number(..)] => {
            insert(all, places[1], Token::make_keyword("TEXT"));
            insert(all, places[1], Token::DoubleColon);
        }
        [.., Token::Mul, Token::Mul] if places[1] + 1 == last => {
            all.pop();
            all[last - 1].token = Token::Caret;
        }
        // `1_000` is no 1 named `_000`.
        [.., Token::Number(start, _), Token::Word(rest)]
            if places[1] + 1 == last
                && rest.value.starts_with('_')
                && rest.value.bytes().all(|byte| byte == b'_' || byte.is_ascii_digit()) =>
        {
            all.pop();
            all[last - 1] = TokenWithSpan::new(
                Token::Number(format!("{start}{}", rest.value.replace('_', "")), false),
                all[last - 1].span.union(&span),
            );
        }
        _ => {}
    }
}

fn follows_call(earlier: &[TokenWithSpan]) -> bool {
    let mut earlier = earlier.iter().rev().map(|token| &token.token);
    earlier.find(|token| !matches!(token, Token::Whitespace(_))) == Some(&Token::RParen)
}

/// The words among `tokens` that may be names. The keys of Snowflake's `payload:Order.Id` are none.
pub(crate) fn names(
    tokens: &mut [TokenWithSpan],
    dialect: Option<Dialect>,
) -> impl Iterator<Item = &mut Word> {
    #[derive(PartialEq)]
    enum After {
        /// A key or an index, which a period continues.
        Step,
        /// The sign before a key.
        Separator,
        /// A text, after which a colon is that of `{'key': value}`.
        Text,
        Other,
    }
    let mut after = After::Other;
    tokens.iter_mut().filter_map(move |token| {
        let is_key = after == After::Separator && dialect == Some(Dialect::Snowflake);
        after = match token.token {
            Token::Whitespace(_) => return None,
            Token::Colon if after != After::Text => After::Separator,
            Token::Period if after == After::Step => After::Separator,
            Token::Word(_) if is_key => After::Step,
            Token::RBracket => After::Step,
            Token::SingleQuotedString(_) => After::Text,
            _ => After::Other,
        };
        if let (Token::Word(word), false) = (&mut token.token, is_key) { Some(word) } else { None }
    })
}

/// If the tokens are `SET dialect = 'name'` or `RESET dialect`: the dialect from there on.
pub(crate) fn set_by(tokens: &[TokenWithSpan]) -> Option<Result<Option<Dialect>, String>> {
    let words = tokens
        .iter()
        .map(|token| &token.token)
        .filter(|token| !matches!(token, Token::Whitespace(_)))
        .take(5);
    let lower = |token: &Token| token.to_string().trim_matches(['\'', '"']).to_lowercase();
    match &words.map(lower).collect::<Vec<_>>().iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["reset", "dialect"] | ["set", "dialect", "=" | "to", "none" | "default"] => Some(Ok(None)),
        ["set", "dialect", "=" | "to", name] => Some(name.parse().map(Some)),
        _ => None,
    }
}
