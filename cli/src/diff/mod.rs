//! `shapql diff`: the statement with `CHANGE … SINCE` for two files or two folders of tables, and with `PREVIOUSLY` for
//! two versions of its `queries` or of a `dbt` project.

mod dbt;
mod queries;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::ValueHint;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;
use queries::tables_named;
use shapql::Session;
use shapql_datasets::quoting::literal;
use shapql_datasets::{Stores, is_database, is_duckdb, shown, table_name};

use crate::arguments::{Arguments, Script};
use crate::names::written;
use crate::{Result, note, script};

#[derive(Debug, clap::Args)]
pub struct Diff {
    /// The table, or the folder of tables, as it was
    #[arg(value_hint = ValueHint::AnyPath, requires = "new", required_unless_present_any = ["previously", "dbt"])]
    old: Option<PathBuf>,
    /// The same, as it is now
    #[arg(value_hint = ValueHint::AnyPath)]
    new: Option<PathBuf>,
    /// The query as it was; each edit to it is then a player
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    previously: Option<PathBuf>,
    /// The manifest.json of a dbt project as it was and as it is, after `dbt compile`; the query names its models
    #[arg(long, num_args = 2, value_names = ["OLD", "NEW"], action = clap::ArgAction::Set, value_hint = ValueHint::AnyPath)]
    dbt: Vec<PathBuf>,
    /// Makes one player of a row's old and new version, which agree in these columns
    #[arg(long, value_name = "[TABLE.]COLUMN", requires = "old")]
    key: Vec<String>,
    /// Makes one player of the changed rows of each value; several give an explanation each
    #[arg(long, value_name = "EXPRESSION", requires = "old")]
    by: Vec<String>,
    /// Compares the groups of --by by their rates and shares
    #[arg(long, requires = "by", conflicts_with_all = ["previously", "dbt"])]
    balanced: bool,
    /// Lists only this many players for each answer
    #[arg(long, value_name = "K", value_parser = clap::value_parser!(u64).range(1..))]
    top: Option<u64>,
    #[command(flatten)]
    pub arguments: Arguments,
}

/// The tables that are read, by their names in lower case. Each may have the `schema.table` that it is in a database.
type Wanted = BTreeMap<String, Option<String>>;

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

/// Fails unless the expression can be computed from the table's columns.
async fn check_fits(session: &Session, table: &str, expression: &str) -> shapql::Result<()> {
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
        let mut project = match &self.dbt[..] {
            [old, new] => Some(dbt::Project::new([old, new], session.dialect())?),
            _ => None,
        };
        if let Some(project) = &project {
            session.sql(&format!("SET dialect = '{}'", project.dialect().name())).await?;
        }
        let (whole, dialect) = (texts.join("\n;\n"), session.dialect());
        let mut new = queries::Script::new(
            &whole,
            dialect,
            "give the query whose result changed, with -c or -f",
        )?;
        let (mut named, mut old_query) = (tables_named(&whole, dialect), None);
        if let Some(path) = &self.previously {
            let (text, origin) = script::text_of(&Script::File(path.clone()))?;
            let old = queries::Script::new(&text, dialect, "there is no query")
                .map_err(|error| format!("{origin}{error}"))?;
            old_query = Some(new.beside(old, dialect)?);
            named = tables_named(
                &[&new.earlier[..], &[new.query.clone()], old_query.as_slice()]
                    .concat()
                    .join("\n;\n"),
                dialect,
            );
        }
        if let Some(project) = &mut project {
            named = project.ask(
                &[&*new.query]
                    .into_iter()
                    .chain(old_query.as_deref())
                    .collect::<Vec<_>>()
                    .join("\n;\n"),
            )?;
        }

        let mut options = Vec::from_iter(self.change(&session, named).await?);
        if let Some(project) = &project {
            project.make_views(&session).await?;
            old_query = Some(project.over_version(0, old_query.as_ref().unwrap_or(&new.query)));
            new.query = project.over_version(1, &new.query);
        }
        options.extend(old_query.map(|query| format!("PREVIOUSLY ({query}\n)")));
        options.extend(self.balanced.then(|| "BALANCED".into()));
        options.extend(self.top.map(|top| format!("TOP {top}")));
        let statement = format!("EXPLAIN SHAPLEY ({})\n{}", options.join(", "), new.query);
        note("running", &statement);
        let scripts = new.earlier.into_iter().chain([statement]).map(Script::Text).collect();
        script::run(session, &self.arguments, scripts).await
    }

    fn has_edits(&self) -> bool {
        self.previously.is_some() || !self.dbt.is_empty()
    }

    /// The option `CHANGE` for the tables of these names, if there are two versions of the data.
    async fn change(&self, session: &Session, named: Wanted) -> Result<Option<String>> {
        let Some((old, new)) = self.old.as_ref().zip(self.new.as_ref()) else { return Ok(None) };
        let pairs = self.pairs([old, new], session, named).await?;
        let all: Vec<String> = pairs.iter().map(|pair| pair.name.clone()).collect();
        let (same, changed): (Vec<Pair>, Vec<Pair>) =
            pairs.into_iter().partition(|pair| are_equal(&pair.old, &pair.new).unwrap_or(false));
        // Where none differs, the statement is still run, and says so.
        let compared = if changed.is_empty() { same } else { changed };
        let entries = self.entries(session, &compared, &all).await?;
        Ok((!entries.is_empty()).then(|| format!("CHANGE ({})", entries.join(",\n  "))))
    }

    /// Registers the tables of these names, in both versions.
    async fn pairs(
        &self,
        paths: [&PathBuf; 2],
        session: &Session,
        named: Wanted,
    ) -> Result<Vec<Pair>> {
        let (mut old, mut new) = (tables_at(paths[0]).await?, tables_at(paths[1]).await?);
        let (is_whole, mut pairs) = (!old.is_empty() && !new.is_empty(), Vec::new());
        for (tables, path) in [(&mut old, paths[0]), (&mut new, paths[1])] {
            tables.retain(|table| is_whole && named.contains_key(&table.0.to_lowercase()));
            // By its name alone, a source could be taken for the table of a model.
            for (name, full_name) in
                named.iter().filter(|_| is_whole && (is_database(path) || is_duckdb(path)))
            {
                let Some(full_name) = full_name else { continue };
                let exact =
                    PathBuf::from(format!("{}#{}", path.display(), full_name.replace('%', "%25")));
                if Session::new().register_path(name, &exact).await.is_ok() {
                    tables.retain(|table| table.0.to_lowercase() != *name);
                    tables.push((name.clone(), exact));
                }
            }
        }
        let is_one_table = new.is_empty() && (old.is_empty() || !self.has_edits());
        for (name, path) in new {
            session.register_path(&name, &path).await?;
            match old.iter().position(|table| table.0.to_lowercase() == name.to_lowercase()) {
                Some(at) => pairs.push(Pair { name, old: old.remove(at).1, new: path }),
                // An edit may be what brings a table in, or leaves one out.
                None if self.has_edits() => note(
                    "warning",
                    format!(
                        "{} has no table `{name}`, so it is taken as unchanged",
                        shown(paths[0])
                    ),
                ),
                None => {
                    let missing = format!("{} has no table `{name}`", shown(paths[0]));
                    return Err(
                        format!("{missing}; to take it as unchanged, give it with -t").into()
                    );
                }
            }
        }
        for (name, path) in old.iter().filter(|_| self.has_edits()) {
            note(
                "warning",
                format!("{} has no table `{name}`, so it is taken as unchanged", shown(paths[1])),
            );
            session.register_path(name, path).await?;
        }
        if is_one_table {
            let name = Self::only_name(paths, session, named).await?;
            session.register_path(&name, paths[1]).await?;
            pairs.push(Pair { name, old: paths[0].clone(), new: paths[1].clone() });
        }
        for Pair { old, .. } in &pairs {
            session.register_path(&shown(old), old).await?;
        }
        Ok(pairs)
    }

    /// What the query calls a table that is given by itself: the stem of its path, or any name that is free.
    async fn only_name(
        [old, new]: [&PathBuf; 2],
        session: &Session,
        named: Wanted,
    ) -> Result<String> {
        let mut free = Vec::new();
        for name in named.into_keys() {
            let is_known = session.sql(&format!("DESCRIBE {}", written(&name))).await.is_ok();
            free.extend((!is_known).then_some(name));
        }
        let stems = [new, old].map(|path| table_name(path).unwrap_or_default().to_lowercase());
        match (stems.iter().find(|stem| free.contains(stem)), &free[..]) {
            (Some(name), _) | (_, [name]) => Ok(name.clone()),
            (_, []) => Ok(stems[0].clone()),
            _ => Err(format!(
                "{} is one table, or has none of these: {}; give the others with -t",
                shown(new),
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
                if check_fits(session, name, &column).await.is_ok() {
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
                let tried = check_fits(session, &pair.name, &item(by)).await;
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
