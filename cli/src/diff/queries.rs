//! The text of the queries that `diff` compares.

use datafusion::common::TableReference;
use datafusion::sql::parser::DFParser;
use datafusion::sql::resolve::resolve_table_references;
use datafusion::sql::sqlparser::tokenizer::{Location, Token, TokenWithSpan, Tokenizer};
use shapql::Dialect;
use shapql_sql::Statement;

use super::Wanted;
use crate::Result;

/// A query, and the statements that come before it.
pub struct Script {
    pub earlier: Vec<String>,
    pub query: String,
}

/// The tables that a script reads and does not make. A script that cannot be parsed fails later.
pub fn references(text: &str, dialect: Option<Dialect>) -> Vec<TableReference> {
    let statements =
        DFParser::parse_sql_with_dialect(text, shapql_sql::grammar(dialect)).unwrap_or_default();
    let resolved =
        statements.iter().filter_map(|statement| resolve_table_references(statement, true).ok());
    resolved.flat_map(|(tables, _)| tables).collect()
}

/// Their names without a schema, in lower case.
pub fn tables_named(text: &str, dialect: Option<Dialect>) -> Wanted {
    let name = |table: &TableReference| {
        table
            .table()
            .rsplit('.')
            .next()
            .filter(|_| dialect.is_some())
            .unwrap_or(table.table())
            .to_lowercase()
    };
    references(text, dialect).iter().map(|table| (name(table), None)).collect()
}

fn tokens(text: &str, dialect: Option<Dialect>) -> Vec<TokenWithSpan> {
    let mut all = Tokenizer::new(shapql_sql::grammar(dialect), text)
        .tokenize_with_location()
        .unwrap_or_default();
    all.retain(|token| !matches!(token.token, Token::Whitespace(_)));
    all
}

fn is_word(token: &TokenWithSpan, words: &[&str]) -> bool {
    matches!(&token.token, Token::Word(word) if word.quote_style.is_none() && words.contains(&&*word.value.to_uppercase()))
}

/// What follows a place in a text.
fn after(text: &str, place: Location) -> &str {
    let line: usize = text.split_inclusive('\n').take(place.line as usize - 1).map(str::len).sum();
    let column: usize =
        text[line..].chars().take(place.column as usize - 1).map(char::len_utf8).sum();
    &text[line + column..]
}

/// `query` with more CTEs before its own.
pub fn with_ctes(ctes: &[String], query: &str, dialect: Option<Dialect>) -> String {
    let (all, ctes) = (tokens(query, dialect), ctes.join(",\n  "));
    match all.iter().take_while(|token| is_word(token, &["WITH", "RECURSIVE"])).last() {
        _ if ctes.is_empty() => query.into(),
        Some(last) => {
            let rest = after(query, last.span.end);
            format!("{} {ctes},{rest}", &query[..query.len() - rest.len()])
        }
        None => format!("WITH {ctes}\n{query}"),
    }
}

/// `CREATE VIEW name AS query`, or the same with `TABLE`, as a CTE.
fn as_cte(statement: &str, dialect: Option<Dialect>) -> Option<String> {
    let all = tokens(statement, dialect);
    let start = [
        "CREATE",
        "OR",
        "REPLACE",
        "TEMP",
        "TEMPORARY",
        "MATERIALIZED",
        "VIEW",
        "TABLE",
        "IF",
        "NOT",
        "EXISTS",
    ];
    let name = all.iter().position(|token| !is_word(token, &start)).filter(|&at| at > 1)?;
    let end = all.iter().position(|token| is_word(token, &["AS"]))?;
    let has_own_columns = all[..name].iter().any(|token| is_word(token, &["VIEW"]))
        && all.get(name + 1)?.token == Token::LParen;
    (end == name + 1 || has_own_columns).then_some(())?;
    let (whole, query) =
        (after(statement, all[name].span.start), after(statement, all[end].span.end));
    Some(format!("{} ({}\n)", &whole[..whole.len() - query.len()], query.trim_start()))
}

impl Script {
    pub fn new(text: &str, dialect: Option<Dialect>, missing: &str) -> Result<Self> {
        let mut statements = shapql_sql::split_in(text, dialect).map_err(|error| error.message)?;
        let query = statements.pop().ok_or(missing)?;
        if query.gives_values() {
            return Err("give the plain query; diff puts EXPLAIN SHAPLEY before it".into());
        }
        Ok(Self {
            earlier: statements.iter().map(Statement::text).map(str::to_owned).collect(),
            query: query.text().into(),
        })
    }

    /// Makes CTEs of the views and tables that it defines by a query, unless a later statement may need them.
    fn fold_definitions(&mut self, dialect: Option<Dialect>) {
        let mut ctes = Vec::new();
        while let Some(cte) = self.earlier.last().and_then(|last| as_cte(last, dialect)) {
            self.earlier.pop();
            ctes.insert(0, cte);
        }
        self.query = with_ctes(&ctes, &self.query, dialect);
    }

    /// Takes the earlier version of this script, and gives its query. Both then define what they need themselves.
    pub fn beside(&mut self, mut old: Self, dialect: Option<Dialect>) -> Result<String> {
        if old.earlier.is_empty() || old.earlier == self.earlier {
            return Ok(old.query);
        }
        self.fold_definitions(dialect);
        old.fold_definitions(dialect);
        match old.earlier.iter().find(|statement| !self.earlier.contains(statement)) {
            Some(statement) => Err(format!(
                "--previously compares queries, with the views and tables that are defined by a query right before them; \
                 this statement is neither, and only the old script has it: {}",
                statement.lines().next().unwrap_or_default()
            )
            .into()),
            None => Ok(old.query),
        }
    }
}
