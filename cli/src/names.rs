//! Names in the text of a statement.

use shapql_datasets::quoting::identifier;

pub const KEYWORDS: &str = "\
    ALL AND ANY AS ASC AVG BANZHAF BASELINE BETWEEN BY CASE CAST CHANGE COPY COUNT CREATE CROSS \
    DESC DESCRIBE DETAILS DISTINCT DROP EACH ELSE END ENDOGENOUS EXACT EXCEPT EXISTS EXOGENOUS \
    EXPLAIN FILTER FROM FULL GROUP HAVING IN INFLUENCE INNER INSERT INTERSECT INTO IS JOIN KEY \
    LEFT LIKE LIMIT LINEAGE MAX MAX_NODES MAX_STEPS METHOD MIN MISSING MODELS NOT NULL OF OFFSET \
    ON OR ORDER OVER PARTITION PLAN POSSIBLE PRECISION QUALIFY RIGHT SEED SELECT \
    SEMIRING SHAPLEY SINCE SUM TABLE THEN TO TOLERANCE TOP TUPLES UNION USING VALUES VIEW WHEN \
    WHERE WITH";

/// Further words that the shell completes. As names they need no quotes.
pub const OPTION_WORDS: &str =
    "BALANCED EXCLUDE FACTORS LAG MAX_DEPTH MAX_SEGMENTS MIX PREVIOUSLY SEGMENTS";

pub fn is_word(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

/// A name as a statement must write it.
pub fn written(name: &str) -> String {
    let is_keyword = KEYWORDS.split(' ').any(|keyword| keyword.eq_ignore_ascii_case(name));
    match name.chars().all(is_word) && !name.starts_with(char::is_numeric) && !is_keyword {
        true => name.to_owned(),
        false => identifier(name),
    }
}
