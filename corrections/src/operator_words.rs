//! Words that are operators in some dialect cannot be an alias without `AS`.
//!
//! ```sql
//! SELECT x member, x + 1 match FROM (VALUES (1)) t (x)
//! -- DataFusion: error OF after MEMBER
//! -- Right: 1 2
//! ```

use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

const OPERATORS: [Keyword; 9] = [
    Keyword::DIV,
    Keyword::MATCH,
    Keyword::MEMBER,
    Keyword::OPERATOR,
    Keyword::OVERLAPS,
    Keyword::REGEXP,
    Keyword::RLIKE,
    Keyword::SIMILAR,
    Keyword::XOR,
];

/// Makes a name of each such word that no operand follows.
pub fn as_names(tokens: &mut [TokenWithSpan]) {
    let mut is_last = true;
    for TokenWithSpan { token, .. } in tokens.iter_mut().rev() {
        is_last = match token {
            Token::Whitespace(_) => is_last,
            Token::Word(word) if is_last && OPERATORS.contains(&word.keyword) => {
                word.keyword = Keyword::NoKeyword;
                false
            }
            Token::Word(word) => matches!(word.keyword, Keyword::FROM | Keyword::UNION),
            other => matches!(other, Token::Comma | Token::RParen | Token::SemiColon | Token::EOF),
        };
    }
}
