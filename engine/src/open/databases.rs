//! What a statement's tokens tell of the databases that it reads: which columns may be needed, and which schemas are named.

use std::sync::{Arc, Weak};

use datafusion::catalog::MemorySchemaProvider;
use datafusion::common::TableReference;
use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;
use datafusion::sql::sqlparser::tokenizer::Token;
use shapql_datasets::Connections;
use shapql_sql::Statement;

use crate::error::Outcome;

/// Stands between the schema and the table in the name under which a session knows both. No SQL can quote it.
const SEPARATOR: char = '\0';

/// An extension of the state that a statement is bound with. A plan may keep that state, and must not keep the connections.
#[derive(Debug)]
pub(crate) struct StatementConnections(pub Weak<Connections>);

pub(super) fn connections(state: &SessionState) -> Arc<Connections> {
    state
        .config()
        .get_extension::<StatementConnections>()
        .and_then(|known| known.0.upgrade())
        .unwrap_or_default()
}

fn without_spaces(statement: &Statement) -> Vec<&Token> {
    statement.tokens().filter(|token| !matches!(token, Token::Whitespace(_))).collect()
}

/// Whether a statement may use columns that it does not name.
pub(super) fn needs_all_columns(statement: &Statement) -> bool {
    let is_word = |token: &Token, words: &[&str]| matches!(token, Token::Word(word) if words.contains(&&*word.value.to_lowercase()));
    let tokens = without_spaces(statement);
    let has_star = tokens.windows(2).any(|pair| {
        *pair[1] == Token::Mul
            && (matches!(pair[0], Token::Comma | Token::Period)
                || is_word(pair[0], &["select", "distinct", "all"]))
    });
    let is_plain_query = tokens.first().is_some_and(|first| is_word(first, &["select", "with"]));
    let has = |words: &[&str]| tokens.iter().any(|token| is_word(token, words));
    // A star follows a bracket in `DISTINCT ON (a) *`.
    has_star
        || !is_plain_query
        || has(&["explain", "natural", "table", "information_schema"])
        || has(&["distinct"]) && has(&["on"])
}

/// Each `schema.table` that a statement may name, in lower case.
pub(super) fn qualified_names(statement: &Statement) -> Vec<(String, String)> {
    let pair = |run: &[&Token]| match run {
        [Token::Word(schema), Token::Period, Token::Word(table)] => {
            Some((schema.value.to_lowercase(), table.value.to_lowercase()))
        }
        _ => None,
    };
    without_spaces(statement).windows(3).filter_map(pair).collect()
}

pub(super) fn qualified(schema: &str, table: &str) -> String {
    format!("{schema}{SEPARATOR}{table}")
}

/// The table's own part of a name.
pub(super) fn unqualified(name: &str) -> &str {
    name.rsplit(SEPARATOR).next().unwrap_or(name)
}

/// What DataFusion calls the table of this name. Its schema is made if need be.
pub(super) fn reference(context: &SessionContext, name: &str) -> Outcome<TableReference> {
    let Some((schema, table)) = name.split_once(SEPARATOR) else {
        return Ok(TableReference::bare(name));
    };
    let catalog = context.catalog(&context.copied_config().options().catalog.default_catalog);
    if let Some(catalog) = catalog.filter(|catalog| catalog.schema(schema).is_none()) {
        catalog.register_schema(schema, Arc::new(MemorySchemaProvider::new()))?;
    }
    Ok(TableReference::partial(schema, table))
}
