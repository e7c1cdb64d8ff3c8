//! `shapql diff`: the statement with `CHANGE … SINCE` for two files, or for two folders of tables.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::ValueHint;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::sql::parser::DFParser;
use datafusion::sql::resolve::resolve_table_references;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;
use shapql::{Dialect, Session};
use shapql_datasets::{Stores, is_database, shown, table_name};

use crate::arguments::{Arguments, Script};
use crate::names::written;
use crate::{Result, note, script};

#[derive(Debug, clap::Args)]
pub struct Diff {
    /// The table, or the folder of tables, as it was
    #[arg(value_hint = ValueHint::AnyPath)]
    old: PathBuf,
    /// The same, as it is now
    #[arg(value_hint = ValueHint::AnyPath)]
    new: PathBuf,
    /// Makes one player of a row's old and new version, which agree in these columns
    #[arg(long, value_name = "[TABLE.]COLUMN")]
    key: Vec<String>,
    /// Makes one player of the changed rows of each value; several give an explanation each
    #[arg(long, value_name = "EXPRESSION")]
    by: Vec<String>,
    /// Compares the groups of --by by their rates and shares
    #[arg(long, requires = "by")]
    balanced: bool,
    /// Lists only this many players for each answer
    #[arg(long, value_name = "K", value_parser = clap::value_parser!(u64).range(1..))]
    top: Option<u64>,
    #[command(flatten)]
    pub arguments: Arguments,
}

/// A table of the query, and where its versions are.
struct Pair {
    name: String,
    old: PathBuf,
    new: PathBuf,
}

/// Whether two plain files have the same bytes.
fn are_equal(a: &Path, b: &Path) -> std::io::Result<bool> {
    if !a.is_file() || !b.is_file() || a.metadata()?.len() != b.metadata()?.len() {
        return Ok(false);
    }
    let (mut a, mut b) = (BufReader::new(File::open(a)?), BufReader::new(File::open(b)?));
    loop {
        let (ours, theirs) = (a.fill_buf()?, b.fill_buf()?);
        let length = ours.len().min(theirs.len());
        if length == 0 || ours[..length] != theirs[..length] {
            return Ok(ours.is_empty() && theirs.is_empty());
        }
        a.consume(length);
        b.consume(length);
    }
}

/// The tables at a path, or none if it is one table.
async fn tables_at(path: &Path) -> Result<Vec<(String, PathBuf)>> {
    let runtime =
        RuntimeEnv { object_store_registry: Arc::<Stores>::default(), ..RuntimeEnv::default() };
    match shapql_datasets::tables_at(path, &runtime).await {
        _ if is_database(path) && table_name(path).is_some() => Ok(Vec::new()),
        Err(error) if is_database(path) => Err(error.message().into()),
        tables => {
            Ok(tables.unwrap_or_default().into_iter().filter(|table| table.1 != path).collect())
        }
    }
}

/// The tables that a script reads and does not make, in lower case. A script that cannot be parsed fails later.
fn tables_named(text: &str, dialect: Option<Dialect>) -> BTreeSet<String> {
    let (mut named, statements) = (
        BTreeSet::new(),
        DFParser::parse_sql_with_dialect(text, shapql_sql::grammar(dialect)).unwrap_or_default(),
    );
    for (tables, _) in
        statements.iter().filter_map(|statement| resolve_table_references(statement, true).ok())
    {
        named.extend(tables.iter().map(|table| {
            table
                .table()
                .rsplit('.')
                .next()
                .filter(|_| dialect.is_some())
                .unwrap_or(table.table())
                .to_lowercase()
        }));
    }
    named
}

/// An item of BY. Several expressions are one combination.
fn item(text: &str) -> String {
    let is_one =
        |mut parser: Parser| parser.parse_expr().is_ok() && parser.peek_token().token == Token::EOF;
    let end = if text.contains("--") { "\n" } else { "" };
    match Parser::new(&GenericDialect).try_with_sql(text).is_ok_and(is_one) {
        true => format!("{text}{end}"),
        false => format!("({text}{end})"),
    }
}

fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// Binds an expression over a table.
async fn try_on(session: &Session, table: &str, expression: &str) -> shapql::Result<()> {
    let table = written(table);
    let statement = format!(
        "EXPLAIN SHAPLEY (PLAN, ENDOGENOUS ({table} BY {expression})) SELECT 1 FROM {table}"
    );
    session.sql(&statement).await.map(drop)
}

impl Diff {
    pub async fn run(self, session: Session, scripts: Vec<Script>) -> Result<()> {
        let texts = scripts
            .iter()
            .map(|script| Ok(script::text_of(script)?.0))
            .collect::<Result<Vec<_>>>()?;
        let whole = texts.join("\n;\n");
        let mut statements =
            shapql_sql::split_in(&whole, session.dialect()).map_err(|error| error.message)?;
        let Some(query) = statements.pop() else {
            return Err("give the query whose result changed, with -c or -f".into());
        };
        if query.gives_values() {
            return Err("give the plain query; diff puts EXPLAIN SHAPLEY before it".into());
        }
        let mut pairs = self.pairs(&session, &whole).await?;
        let is_same: Vec<bool> =
            pairs.iter().map(|pair| are_equal(&pair.old, &pair.new).unwrap_or(false)).collect();
        let (all, mut is_same) =
            (pairs.iter().map(|pair| pair.name.clone()).collect::<Vec<_>>(), is_same.into_iter());
        // Where none differs, the statement is still run, and says so.
        if is_same.as_slice().contains(&false) {
            pairs.retain(|_| is_same.next() == Some(false));
        }
        let entries = self.entries(&session, &pairs, &all).await?;
        let top = self.top.map_or(String::new(), |top| format!(", TOP {top}"));
        let (entries, balanced) =
            (entries.join(",\n  "), if self.balanced { ", BALANCED" } else { "" });
        let statement =
            format!("EXPLAIN SHAPLEY (CHANGE ({entries}){balanced}{top})\n{}", query.text());
        note("running", &statement);
        let earlier = statements.iter().map(|statement| statement.text().to_owned());
        script::run(
            session,
            &self.arguments,
            earlier.chain([statement]).map(Script::Text).collect(),
        )
        .await
    }

    /// Registers the tables that the script names, in both versions.
    async fn pairs(&self, session: &Session, script: &str) -> Result<Vec<Pair>> {
        let (named, mut pairs) = (tables_named(script, session.dialect()), Vec::new());
        let is_named = |name: &String| named.contains(&name.to_lowercase());
        let (new, old) = (tables_at(&self.new).await?, tables_at(&self.old).await?);
        for (name, path) in new.into_iter().filter(|table| is_named(&table.0) && !old.is_empty()) {
            session.register_path(&name, &path).await?;
            match old.iter().find(|table| table.0.to_lowercase() == name.to_lowercase()) {
                Some((_, old)) => pairs.push(Pair { name, old: old.clone(), new: path }),
                None => {
                    return Err(format!(
                        "{} has no table `{name}`; to take it as unchanged, give it with -t",
                        shown(&self.old)
                    )
                    .into());
                }
            }
        }
        if pairs.is_empty() {
            pairs.push(Pair {
                name: self.only_name(session, named).await?,
                old: self.old.clone(),
                new: self.new.clone(),
            });
            session.register_path(&pairs[0].name, &self.new).await?;
        }
        for Pair { old, .. } in &pairs {
            session.register_path(&shown(old), old).await?;
        }
        Ok(pairs)
    }

    /// What the query calls a table that is given by itself: the stem of its path, or any name that is free.
    async fn only_name(&self, session: &Session, named: BTreeSet<String>) -> Result<String> {
        let mut free = Vec::new();
        for name in named {
            let is_known = session.sql(&format!("DESCRIBE {}", written(&name))).await.is_ok();
            free.extend((!is_known).then_some(name));
        }
        let stems =
            [&self.new, &self.old].map(|path| table_name(path).unwrap_or_default().to_lowercase());
        match (stems.iter().find(|stem| free.contains(stem)), &free[..]) {
            (Some(name), _) | (_, [name]) => Ok(name.clone()),
            (_, []) => Ok(stems[0].clone()),
            _ => Err(format!(
                "{} is one table, or has none of these: {}; give the others with -t",
                shown(&self.new),
                free.join(", ")
            )
            .into()),
        }
    }

    /// The entries of CHANGE. A flag applies to each table that has its columns. `all` are the tables of
    /// the query, changed or not.
    async fn entries(
        &self,
        session: &Session,
        pairs: &[Pair],
        all: &[String],
    ) -> Result<Vec<String>> {
        let (mut keys, mut groups) = (vec![Vec::new(); pairs.len()], vec![Vec::new(); pairs.len()]);
        for key in &self.key {
            let is_table = |parts: &(&str, &str)| {
                all.iter().any(|name| name.to_lowercase() == parts.0.to_lowercase())
            };
            let (table, column) = key.split_once('.').filter(is_table).unzip();
            let (column, mut is_found) = (written(column.unwrap_or(key)), false);
            for name in all.iter().filter(|name| {
                table.is_none_or(|table| table.to_lowercase() == name.to_lowercase())
            }) {
                if try_on(session, name, &column).await.is_ok() {
                    is_found = true;
                    pairs
                        .iter()
                        .position(|pair| pair.name == *name)
                        .into_iter()
                        .for_each(|at| keys[at].push(column.clone()));
                }
            }
            if !is_found {
                return Err(format!(
                    "--key {key}: no such column in {}",
                    table.map_or(all.join(", "), str::to_owned)
                )
                .into());
            }
        }
        for by in &self.by {
            let mut faults = Vec::new();
            for (pair, groups) in pairs.iter().zip(&mut groups) {
                let tried = try_on(session, &pair.name, &item(by)).await;
                groups.push(tried.is_ok().then(|| item(by)));
                faults.extend(
                    tried.err().map(|error| format!("in {}, {}", pair.name, error.message())),
                );
            }
            if faults.len() == pairs.len() {
                return Err(
                    format!("--by {by} fits no table that changed: {}", faults.join("; ")).into()
                );
            }
        }
        let entry = |((pair, keys), groups): ((&Pair, Vec<String>), Vec<Option<String>>)| {
            let whole = literal(&format!("({})", pair.name));
            let items: Vec<&str> =
                groups.iter().map(|group| group.as_deref().unwrap_or(&whole)).collect();
            let players = match (&items[..], groups.iter().any(Option::is_some)) {
                ([only], _) => format!(" BY {only}"),
                ([_, ..], false) => format!(" BY {whole}"),
                (_, true) => format!(" BY EACH ({})", items.join(", ")),
                _ if keys.is_empty() => String::new(),
                _ => format!(" KEY ({})", keys.join(", ")),
            };
            format!("{} SINCE {}{players}", written(&pair.name), literal(&shown(&pair.old)))
        };
        Ok(pairs.iter().zip(keys).zip(groups).map(entry).collect())
    }
}
