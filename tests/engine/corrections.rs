//! The examples at the top of each file in `corrections/src` and `planner/src/subqueries`, run by
//! DataFusion alone and by shapql.
//!
//! A result is its rows, `no rows`, `has` and a part of them, or `error` or `warning` and a part of the message.

use std::path::Path;

use datafusion::prelude::{SessionConfig, SessionContext};

use crate::scripts::{Connection, cells, files_under};

struct Example {
    script: String,
    wrong: String,
    right: String,
}

fn examples(source: &str) -> Vec<Example> {
    let comment = source.lines().map_while(|line| line.strip_prefix("//!")).map(str::trim);
    let block =
        comment.skip_while(|&line| line != "```sql").skip(1).take_while(|&line| line != "```");
    let parse = |text: &str| {
        let (script, results) = text.split_once("-- DataFusion: ").expect(text);
        let (wrong, right) = results.split_once("\n-- Right: ").expect(text);
        Example { script: script.into(), wrong: wrong.into(), right: right.into() }
    };
    block.collect::<Vec<_>>().join("\n").split_terminator("\n\n").map(parse).collect()
}

fn shown(result: Result<Vec<Vec<String>>, String>) -> String {
    match result {
        Ok(rows) if rows.is_empty() => "no rows".into(),
        Ok(rows) => rows.iter().map(|row| row.join(" ")).collect::<Vec<_>>().join(", "),
        Err(message) => format!("error: {message}"),
    }
}

fn agrees(found: &str, expected: &str) -> bool {
    match expected.split_once(' ') {
        Some((kind @ ("error" | "warning"), part)) => {
            found.split_once(&format!("{kind}: ")).is_some_and(|said| said.1.contains(part))
        }
        Some(("has", part)) => found.contains(part),
        _ => found == expected,
    }
}

fn by_datafusion(script: &str) -> Result<Vec<Vec<String>>, String> {
    let folder = tempfile::tempdir().unwrap();
    let script = script.replace("DIR", folder.path().to_str().unwrap());
    let config = SessionConfig::new().with_target_partitions(2);
    let context = SessionContext::new_with_config(config).enable_url_table();
    let run = async move {
        let mut batches = Vec::new();
        for statement in script.split(";\n") {
            batches = context.sql(statement).await?.collect().await?;
        }
        Ok::<_, datafusion::error::DataFusionError>(cells(&batches))
    };
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let finished = runtime.block_on(runtime.spawn(run)).map_err(|panic| panic.to_string())?;
    finished.map_err(|error| error.to_string())
}

#[test]
fn each_correction_is_right_and_still_needed() {
    let homes = ["../corrections/src", "../planner/src/subqueries"];
    let homes = homes.map(|home| Path::new(env!("CARGO_MANIFEST_DIR")).join(home));
    let mut failures = Vec::new();
    for path in homes.iter().flat_map(|home| files_under(home, "rs")) {
        let name = homes.iter().find_map(|home| path.strip_prefix(home).ok()).unwrap();
        let examples = examples(&std::fs::read_to_string(&path).unwrap());
        // A fault is a file of that folder, or a folder in it with its front page.
        let is_fault = name.iter().count() == if name.ends_with("mod.rs") { 2 } else { 1 };
        let is_machinery = ["lib.rs", "stages.rs", "apply.rs", "unnest.rs"]
            .iter()
            .any(|file| name.ends_with(file));
        if is_fault && !is_machinery && examples.is_empty() {
            failures.push(format!("{name:?} has no example"));
        }
        for Example { script, wrong, right } in examples {
            let ours = shown(Connection::new().rows(&script).map_err(|error| error.to_string()));
            if !agrees(&ours, &right) {
                failures.push(format!("{name:?}: shapql gives {ours} for\n{script}"));
            }
            let theirs = shown(by_datafusion(&script));
            if !agrees(&theirs, &wrong) {
                let hint = "if that is right, the correction can go";
                failures.push(format!("{name:?}: DataFusion now gives {theirs}; {hint}\n{script}"));
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
