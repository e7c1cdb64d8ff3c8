//! Small inputs on which a wrong value is easy to give, each with its right result.
//!
//! A line of `cases/*.jsonl` has the command's `args`, and the folder of `data` that it runs in. It must
//! give the `rows`, in any order and as far as their columns go. Where a line has `error` or `warns`, it may
//! instead fail or warn with each of those words.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

fn is_same(found: &Value, wanted: &Value) -> bool {
    match (found.as_f64(), wanted.as_f64()) {
        (Some(found), Some(wanted)) => (found - wanted).abs() <= 1e-9 * wanted.abs() + 1e-13,
        _ => found == wanted,
    }
}

fn has_rows(mut found: Vec<Value>, wanted: &[Value]) -> bool {
    let is_found = |row: &Value| {
        let is_it = |found: &Value| {
            row.as_object().unwrap().iter().all(|(name, cell)| is_same(&found[name], cell))
        };
        found.iter().position(is_it).map(|at| found.swap_remove(at)).is_some()
    };
    wanted.iter().all(is_found) && found.is_empty()
}

fn fault(case: &Value) -> Option<String> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/cases")
        .join(case["data"].as_str().unwrap());
    let arguments =
        case["args"].as_array().unwrap().iter().map(|argument| argument.as_str().unwrap());
    let mut command = Command::new(env!("CARGO_BIN_EXE_shapql"));
    let output =
        command.args(arguments).args(["--format", "json"]).current_dir(folder).output().unwrap();
    let [printed, said] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    let says = |key: &str| {
        let is_said =
            |word: &Value| said.to_lowercase().contains(&word.as_str().unwrap().to_lowercase());
        case[key].as_array().is_some_and(|words| words.iter().all(is_said))
    };
    let is_right = if output.status.success() {
        let rows = printed.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        case["rows"].as_array().is_some_and(|wanted| has_rows(rows, wanted)) || says("warns")
    } else {
        says("error") && !said.contains("panicked")
    };
    (!is_right).then(|| format!("{}\n{printed}{said}", case["name"]))
}

#[test]
fn each_case_gives_its_rows_or_says_why_not() {
    let files = [
        include_str!("cases/values.jsonl"),
        include_str!("cases/balanced.jsonl"),
        include_str!("cases/factors.jsonl"),
        include_str!("cases/edits.jsonl"),
        include_str!("cases/dialects.jsonl"),
        include_str!("cases/functions.jsonl"),
    ];
    let lines = files.into_iter().flat_map(str::lines);
    let cases = lines.map(|line| serde_json::from_str(line).unwrap());
    let faults: Vec<String> = cases.filter_map(|case| fault(&case)).collect();
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}
