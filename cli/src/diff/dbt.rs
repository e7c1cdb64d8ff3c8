//! `diff --dbt`: the models beneath a query, from two manifests, as views in a schema for each version.
//!
//! ```text
//! select * from "shop"."main"."stg_orders"    →    CREATE VIEW dbt_old.orders AS select * from dbt_old.stg_orders
//! ```

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use serde_json::Value;
use shapql::{Dialect, Session};

use super::Wanted;
use super::queries::{references, with_ctes};
use crate::names::is_word;
use crate::{Result, note};

const SCHEMAS: [&str; 2] = ["dbt_old", "dbt_new"];

/// What `dbt compile` wrote of one version of a project.
struct Manifest {
    path: String,
    json: Value,
}

/// The part of both versions that a query needs.
pub struct Project {
    manifests: [Manifest; 2],
    dialect: Dialect,
    /// The models that the query names, and for each version their ids.
    named: BTreeMap<String, [String; 2]>,
    /// For each version, the ids of all nodes beneath those, each after the ones that it reads.
    needed: [Vec<String>; 2],
}

fn text<'a>(node: &'a Value, field: &str) -> Option<&'a str> {
    node[field].as_str()
}

/// As a message calls it.
fn described(node: &Value) -> String {
    let kind = if node["language"] == "python" {
        "Python model"
    } else {
        text(node, "resource_type").unwrap_or("node")
    };
    let source = text(node, "source_name").map_or(String::new(), |source| format!("{source}."));
    format!("the {kind} `{source}{}`", text(node, "name").unwrap_or_default())
}

fn is_sql_model(node: &Value) -> bool {
    node["resource_type"] == "model" && node["language"] != "python"
}

/// The name of its table in the database.
fn table_of(node: &Value) -> &str {
    ["identifier", "alias", "name"].iter().find_map(|field| text(node, field)).unwrap_or_default()
}

/// The name of its view. The versions of a versioned model are several.
fn view_of(node: &Value) -> String {
    let name = text(node, "name").unwrap_or_default();
    match &node["version"] {
        Value::Null => name.into(),
        version => format!("{name}_v{}", version.to_string().trim_matches('"')),
    }
}

fn inputs(node: &Value) -> impl Iterator<Item = &str> {
    node["depends_on"]["nodes"].as_array().into_iter().flatten().filter_map(Value::as_str)
}

/// `sql` with another text wherever `relation` is a whole name.
fn replaced(sql: &str, relation: &str, other: &str) -> String {
    let mut parts = sql.split(relation);
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |done, part| {
        let goes_on = done.ends_with(is_word) && relation.starts_with(is_word)
            || part.starts_with(is_word) && relation.ends_with(is_word);
        done + if goes_on { relation } else { other } + part
    })
}

impl Manifest {
    /// `path` may also be the folder that has it, or that of the project.
    fn read(path: &Path) -> Result<Self> {
        let within = ["manifest.json", "target/manifest.json"].map(|name| path.join(name));
        let file = within.iter().find(|file| file.is_file()).map_or(path, |file| file);
        let path = file.display().to_string();
        if file.is_dir() {
            return Err(format!("{path} has no manifest.json; run `dbt compile` there").into());
        }
        let bytes = std::fs::read(file).map_err(|error| format!("{path}: {error}"))?;
        match serde_json::from_slice::<Value>(&bytes) {
            Ok(json) if json["nodes"].is_object() => Ok(Self { path, json }),
            Ok(_) => Err(format!("{path} is no manifest of dbt's: it has no `nodes`").into()),
            Err(error) => Err(format!("{path} is no manifest of dbt's: {error}").into()),
        }
    }

    fn node(&self, id: &str) -> &Value {
        self.json["nodes"].get(id).unwrap_or(&self.json["sources"][id])
    }

    fn nodes(&self) -> impl Iterator<Item = (&String, &Value)> {
        self.json["nodes"].as_object().into_iter().flatten()
    }

    /// The id of the model of this name in lower case. Of its versions that is the latest, and of packages the project's own.
    fn model(&self, name: &str) -> Option<String> {
        let rank = |node: &Value| {
            let names = [view_of(node), text(node, "name")?.into(), table_of(node).into()];
            let place = names.iter().position(|listed| listed.to_lowercase() == name)?;
            Some((
                place,
                node["version"] != node["latest_version"],
                node["package_name"] != self.json["metadata"]["project_name"],
            ))
        };
        let models = self.nodes().filter(|(_, node)| node["resource_type"] == "model");
        models.filter_map(|(id, node)| Some((rank(node)?, id.clone()))).min().map(|(_, id)| id)
    }

    /// Adds a node to `needed`, after all that it reads.
    fn add(&self, id: &str, seen: &mut BTreeSet<String>, needed: &mut Vec<String>) {
        if seen.insert(id.into()) {
            let node = self.node(id);
            inputs(node)
                .filter(|_| is_sql_model(node))
                .for_each(|input| self.add(input, seen, needed));
            needed.extend((!node.is_null()).then(|| id.to_owned()));
        }
    }
}

impl Project {
    /// `given` is the dialect that the user has chosen, if any.
    pub fn new(paths: [&Path; 2], given: Option<Dialect>) -> Result<Self> {
        let manifests = [Manifest::read(paths[0])?, Manifest::read(paths[1])?];
        let adapters = manifests
            .each_ref()
            .map(|manifest| text(&manifest.json["metadata"], "adapter_type").unwrap_or("unknown"));
        let dialect = match (given, adapters[1].parse()) {
            (Some(given), _) => given,
            _ if adapters[0] != adapters[1] => {
                return Err(format!(
                    "the manifests are for {} and for {}; choose one dialect with --dialect",
                    adapters[0], adapters[1]
                )
                .into());
            }
            (_, Ok(dialect)) => dialect,
            (_, Err(_)) => {
                return Err(format!(
                    "the SQL of the adapter `{}` is not covered; choose the nearest with --dialect",
                    adapters[1]
                )
                .into());
            }
        };
        Ok(Self { manifests, dialect, named: BTreeMap::new(), needed: Default::default() })
    }

    pub fn dialect(&self) -> Dialect {
        self.dialect
    }

    /// Finds the models beneath a query, and gives the tables that they and the query read.
    pub fn ask(&mut self, query: &str) -> Result<Wanted> {
        let (mut tables, mut seen) = (Wanted::new(), [BTreeSet::new(), BTreeSet::new()]);
        for reference in references(query, Some(self.dialect)) {
            let name = reference.table().to_lowercase();
            match self.manifests.each_ref().map(|manifest| manifest.model(&name)) {
                [None, None] => tables.extend([(name, None)]),
                _ if reference.schema().is_some() => {
                    return Err(format!("name the model `{name}` without a schema").into());
                }
                [Some(old), Some(new)] => {
                    self.named.extend([(reference.table().into(), [old, new])])
                }
                [old, _] => {
                    return Err(format!(
                        "{} has no model `{name}`",
                        self.manifests[usize::from(old.is_some())].path
                    )
                    .into());
                }
            }
        }
        if self.named.is_empty() {
            let all = self.manifests[1]
                .nodes()
                .filter(|(_, node)| is_sql_model(node))
                .map(|(_, node)| view_of(node))
                .collect::<Vec<_>>();
            let hint = tables
                .keys()
                .map(|name| shapql_sql::suggestion(name, &all))
                .find(|hint| !hint.is_empty());
            return Err(format!(
                "the query names no model of {}{}",
                self.manifests[1].path,
                hint.unwrap_or_default()
            )
            .into());
        }
        for (side, manifest) in self.manifests.iter().enumerate() {
            self.named
                .values()
                .for_each(|ids| manifest.add(&ids[side], &mut seen[side], &mut self.needed[side]));
        }
        for node in self.stored(0).chain(self.stored(1)) {
            let in_database =
                text(node, "schema").map(|schema| format!("{schema}.{}", table_of(node)));
            tables.insert(self.given_name(node).to_lowercase(), in_database);
        }
        Ok(tables)
    }

    /// The needed nodes of one version that are read from a table: sources, seeds, snapshots and Python models.
    fn stored(&self, side: usize) -> impl Iterator<Item = &Value> {
        self.needed[side]
            .iter()
            .map(move |id| self.manifests[side].node(id))
            .filter(|node| !is_sql_model(node))
    }

    /// One of those whose table has the same name in another schema.
    fn namesake(&self, node: &Value) -> Option<&Value> {
        let is_alike = |other: &&Value| table_of(other).eq_ignore_ascii_case(table_of(node));
        (0..2).find_map(|side| {
            let stored =
                self.stored(side).find(|stored| stored["unique_id"] == node["unique_id"])?;
            self.stored(side).filter(is_alike).find(|other| other["schema"] != stored["schema"])
        })
    }

    /// The name under which such a node is given, as a file or with -t.
    fn given_name(&self, node: &Value) -> String {
        match self.namesake(node).and(text(node, "schema")) {
            Some(schema) => format!("{schema}_{}", table_of(node)),
            None => table_of(node).into(),
        }
    }

    /// How the session has such a node.
    async fn table(&self, node: &Value, session: &Session) -> shapql::Result<String> {
        let in_schema = |node: &Value, table: &str| {
            format!(
                "{}.{}",
                self.quoted(text(node, "schema").unwrap_or("main")),
                self.quoted(table)
            )
        };
        let reads = async |from: &str| {
            session.sql(&format!("SELECT 1 FROM {from} LIMIT 0")).await.map(drop)
        };
        let (given, qualified) =
            (in_schema(node, &self.given_name(node)), in_schema(node, table_of(node)));
        match (reads(&given).await, self.namesake(node)) {
            // A database has both. Where the two names would mean one table, this fails.
            (Err(_), Some(other)) => {
                reads(&format!("{qualified} a, {} b", in_schema(other, table_of(other))))
                    .await
                    .map(|()| qualified)
            }
            (read, _) => read.map(|()| given),
        }
    }

    fn quoted(&self, name: &str) -> String {
        let quote = if self.dialect == Dialect::BigQuery { "`" } else { "\"" };
        format!("{quote}{}{quote}", name.replace(quote, &quote.repeat(2)))
    }

    /// What stands for each needed node of one version. A source that is not given fails, unless dbt reads it from a file.
    async fn relations(&self, side: usize, session: &Session) -> Result<BTreeMap<&str, String>> {
        let (manifest, mut relations) = (&self.manifests[side], BTreeMap::new());
        for id in &self.needed[side] {
            let node = manifest.node(id);
            if is_sql_model(node) {
                relations.insert(&**id, self.view(side, node));
                continue;
            }
            let table = self.given_name(node);
            let reader = self.needed[side]
                .iter()
                .map(|other| manifest.node(other))
                .find(|other| inputs(other).any(|input| input == id));
            match self.table(node, session).await {
                Ok(relation) => relations.extend([(&**id, relation)]),
                Err(_) if text(node, "relation_name").is_some_and(|name| name.contains('\'')) => {}
                Err(error) => {
                    let reader = reader.map_or("the query".into(), described);
                    let (what, cause) = (described(node), error.message());
                    return Err(format!("{reader} reads {what}, which must be given as the table `{table}`, with -d or -t: {cause}").into());
                }
            }
            if node["resource_type"] == "model" && side == 1 {
                note(
                    "warning",
                    format!(
                        "{} is not run, but read from its table; so no edit in it or beneath it is a player",
                        described(node)
                    ),
                );
            }
        }
        Ok(relations)
    }

    /// A model's compiled SQL, over the `relations` that stand for its inputs.
    fn sql(&self, side: usize, node: &Value, relations: &BTreeMap<&str, String>) -> Result<String> {
        let (manifest, model) = (&self.manifests[side], described(node));
        let Some(mut sql) =
            text(node, "compiled_code").or(text(node, "compiled_sql")).map(str::to_owned)
        else {
            return Err(format!("{model} is not compiled in {}; run `dbt compile`, and take the manifest that it writes", manifest.path).into());
        };
        // dbt has written each ephemeral model out as a CTE.
        for cte in node["extra_ctes"].as_array().into_iter().flatten() {
            let (written, relation) = (
                text(cte, "sql").unwrap_or_default(),
                text(cte, "id").and_then(|id| relations.get(id)),
            );
            if let Some(((name, _), relation)) = written.split_once(" as (").zip(relation) {
                sql = sql.replacen(
                    written.trim(),
                    &format!("{} as (select * from {relation})", name.trim()),
                    1,
                );
            }
        }
        for input in inputs(node) {
            if let Some((written, relation)) =
                text(manifest.node(input), "relation_name").zip(relations.get(input))
            {
                sql = replaced(&sql, written, relation);
            }
        }
        let advice = "compile both versions with `dbt compile --full-refresh`";
        if text(node, "relation_name").is_some_and(|itself| replaced(&sql, itself, "") != sql) {
            return Err(format!("{model} is compiled in {} to add to its own table, and so gives only new rows; {advice}", manifest.path).into());
        } else if node["config"]["materialized"] == "incremental" && side == 1 {
            note(
                "warning",
                format!(
                    "{model} is incremental, and is taken as all that its SQL gives; for that to be the whole table, {advice}"
                ),
            );
        }
        Ok(sql.trim_end().trim_end_matches(';').into())
    }

    pub async fn make_views(&self, session: &Session) -> Result<()> {
        // A view could pass for a source of its name, so all sources are looked up first.
        let relations = [self.relations(0, session).await?, self.relations(1, session).await?];
        for (side, manifest) in self.manifests.iter().enumerate() {
            session.sql(&format!("CREATE SCHEMA {}", SCHEMAS[side])).await?;
            for id in self.needed[side].iter().filter(|id| is_sql_model(manifest.node(id))) {
                let (node, relations) = (manifest.node(id), &relations[side]);
                let made = session
                    .sql(&format!(
                        "CREATE VIEW {} AS {}",
                        relations[&**id],
                        self.sql(side, node, relations)?
                    ))
                    .await;
                let made = made.map_err(|error| {
                    format!(
                        "{} of {} cannot be read: {}",
                        described(node),
                        manifest.path,
                        error.message()
                    )
                })?;
                made.warnings().iter().for_each(|warning| note("warning", warning));
            }
        }
        Ok(())
    }

    fn view(&self, side: usize, node: &Value) -> String {
        format!("{}.{}", SCHEMAS[side], self.quoted(&view_of(node)))
    }

    /// The query, in which the names of models mean the views of one version.
    pub fn over_version(&self, side: usize, query: &str) -> String {
        let cte = |(name, ids): (&String, &[String; 2])| {
            let node = self.manifests[side].node(&ids[side]);
            is_sql_model(node).then(|| {
                format!("{} AS (SELECT * FROM {})", self.quoted(name), self.view(side, node))
            })
        };
        with_ctes(&self.named.iter().filter_map(cte).collect::<Vec<_>>(), query, Some(self.dialect))
    }
}
