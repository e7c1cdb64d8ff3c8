//! The files that a statement names in place of tables, as in `FROM 'sales.csv'`.

use std::path::Path;

use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, Word};
use shapql_datasets::{is_data_file, is_remote, shown};
use shapql_sql::Statement;

/// The quoted texts that stand where a table can, and that name files.
pub(crate) fn quoted_paths(statement: &Statement) -> Vec<String> {
    let tokens: Vec<&Token> =
        statement.tokens().filter(|token| !matches!(token, Token::Whitespace(_))).collect();
    // For each open bracket, whether its FROM clause is under way.
    let (mut in_from, mut paths) = (vec![false], Vec::new());
    for pair in tokens.windows(2) {
        let keyword =
            if let Token::Word(word) = pair[0] { word.keyword } else { Keyword::NoKeyword };
        match (pair[0], keyword, in_from.last_mut()) {
            (Token::LParen, ..) => in_from.push(false),
            (Token::RParen, ..) => drop(in_from.pop()),
            (_, Keyword::SELECT | Keyword::WHERE | Keyword::GROUP | Keyword::ORDER, Some(flag)) => {
                *flag = false
            }
            (_, Keyword::FROM | Keyword::JOIN, Some(flag)) => *flag = true,
            _ => {}
        }
        let text = match pair[1] {
            Token::SingleQuotedString(text) => text,
            Token::Word(word) if word.quote_style.is_some() => &word.value,
            _ => continue,
        };
        let is_table = matches!(keyword, Keyword::FROM | Keyword::JOIN)
            || matches!(pair[0], Token::Word(word) if word.value.eq_ignore_ascii_case("since"))
            || *pair[0] == Token::Comma && in_from.last() == Some(&true);
        let is_folder = text.contains('/')
            && (text.contains('*') || is_remote(text.as_ref()) || Path::new(text).is_dir());
        // `FROM 'a'` also occurs in TRIM and EXTRACT, so a bare word is never a path.
        let is_file =
            is_data_file(text.as_ref()) || text.contains(['/', '.']) && Path::new(text).is_file();
        paths.extend((is_table && (is_folder || is_file)).then(|| text.clone()));
    }
    paths
}

/// The statement with each such path as its table is called, which is without a password.
pub(crate) fn with_table_names(mut statement: Statement) -> Statement {
    let paths = quoted_paths(&statement);
    for token in statement.tokens_mut() {
        if let Token::SingleQuotedString(text) | Token::Word(Word { value: text, .. }) = token
            && paths.contains(text)
        {
            *text = shown(text.as_ref());
        }
    }
    statement
}
