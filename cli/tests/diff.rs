//! `shapql diff`, as a user runs it.

use std::process::Command;

use tempfile::TempDir;

const REVENUE: &str =
    "SELECT SUM(amount) AS revenue FROM shops JOIN sales USING (shop) WHERE city = 'Oslo'";

fn run(folder: &TempDir, arguments: &[&str]) -> (bool, String, String) {
    let output = Command::new(env!("CARGO_BIN_EXE_shapql"))
        .args(arguments)
        .current_dir(folder)
        .output()
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.success(), text(output.stdout), text(output.stderr))
}

fn shop() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    assert!(run(&folder, &["generate", "example", "."]).0);
    folder
}

/// The statement that was shown, and some columns of the result.
#[track_caller]
fn diff(folder: &TempDir, arguments: &[&str], columns: &str) -> (String, String) {
    let (is_ok, _, errors) = run(folder, &[&["diff", "-o", "out.parquet"], arguments].concat());
    assert!(is_ok, "{errors}");
    let rows =
        run(folder, &["--verbatim", "-c", &format!("SELECT {columns} FROM 'out.parquet'")]).1;
    (errors, rows.lines().skip(1).collect::<Vec<_>>().join(" "))
}

#[test]
fn folders_give_the_rows_that_moved_a_figure() {
    let folder = shop();
    let (shown, rows) =
        diff(&folder, &["yesterday", "today", "--key", "id", "-c", REVENUE], "change, shapley");
    assert!(
        shown.contains("CHANGE (sales SINCE 'yesterday/sales.csv' KEY (id)))\nSELECT"),
        "{shown}"
    );
    assert_eq!(rows, "updated,-1000.0 removed,-340.0 added,60.0");

    std::fs::write(
        folder.path().join("today/shops.csv"),
        "shop,city\nHarbour,Oslo\nStation,Oslo\nMarket,Lima\n",
    )
    .unwrap();
    let arguments =
        ["yesterday", "today", "--by", "product", "--by", "city", "--top", "1", "-c", REVENUE];
    let (shown, rows) = diff(&folder, &arguments, "dimension, player");
    assert!(shown.contains("BY EACH (product, '(sales)')"), "{shown}");
    assert_eq!(rows, "product,kayak city,(sales)");
}

#[test]
fn two_files_are_the_table_that_the_query_names() {
    let folder = shop();
    let files = ["yesterday/sales.csv", "today/sales.csv"];
    let (_, rows) = diff(
        &folder,
        &[&files[..], &["--by", "month, product", "-c", "SELECT COUNT(*) FROM t"]].concat(),
        "player, shapley",
    );
    assert_eq!(rows, "7 / paddle,2.0 7 / tent,-1.0");
    let (_, rows) = diff(
        &folder,
        &[&files[..], &["-t", "today/shops.csv", "--top", "1", "-c", REVENUE]].concat(),
        "old_row_id",
    );
    assert_eq!(rows, "10");
    let (shown, rows) = diff(&folder, &["today", "today", "-c", REVENUE], "before, after, shapley");
    assert!(shown.contains("nothing changed") && rows == "6655.0,6655.0,0.0", "{shown}{rows}");
}

#[test]
fn mistakes_are_named() {
    let folder = shop();
    for (arguments, cause) in [
        (&["--key", "sales.nope", "-c", REVENUE][..], "no such column in sales"),
        (
            &["--by", "city", "-c", REVENUE],
            "fits no table that changed: in sales, no column `city`",
        ),
        (&["--key", "shop", "-c", REVENUE], "the KEY shop = Harbour occurs twice"),
        (&["-c", "EXPLAIN SHAPLEY SELECT 1"], "give the plain query"),
        (&["-c", "SELECT 1 FROM a, b"], "has none of these: a, b"),
        (&[], "give the query"),
    ] {
        let (is_ok, _, errors) =
            run(&folder, &[&["diff", "yesterday", "today"], arguments].concat());
        assert!(!is_ok && errors.contains(cause), "{errors}");
    }
}

#[test]
fn two_scripts_give_the_edits_to_their_views() {
    let folder = shop();
    let script = |condition: &str| {
        format!(
            "CREATE VIEW kept AS SELECT * FROM sales WHERE {condition}; -- the rest\n\
             CREATE TABLE t AS WITH kept AS (SELECT * FROM kept) SELECT amount FROM kept;\n\
             WITH u AS (SELECT * FROM t) SELECT SUM(amount) FROM u;"
        )
    };
    std::fs::write(folder.path().join("old.sql"), script("true")).unwrap();
    std::fs::write(folder.path().join("new.sql"), script("true AND product <> 'kayak'")).unwrap();
    let kayaks = "SELECT -1e0 * SUM(amount) FROM sales WHERE product = 'kayak'";
    let lost = run(&folder, &["--verbatim", "-d", "today", "-c", kayaks]).1;
    let edits = ["-f", "new.sql", "--previously", "old.sql"];
    let (_, rows) =
        diff(&folder, &[&["-d", "today"], &edits[..]].concat(), "table_name, sql, shapley");
    assert_eq!(rows, format!("kept,product <> 'kayak',{}", lost.lines().last().unwrap()));

    let (is_ok, digest, _) = run(
        &folder,
        &[&["diff", "yesterday", "today", "--key", "id", "--format", "text"], &edits[..]].concat(),
    );
    let digest = digest.split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(
        is_ok
            && digest.contains("-730 11.5% its data")
            && digest.contains("In sales, 3 rows changed"),
        "{digest}"
    );
}

#[test]
fn a_change_past_the_threshold_exits_with_3_after_the_result() {
    let folder = shop();
    let status = |threshold: &str| {
        let arguments = ["diff", "yesterday", "today", "-c", REVENUE, "--fail-above", threshold];
        let output = Command::new(env!("CARGO_BIN_EXE_shapql"))
            .args(arguments)
            .current_dir(&folder)
            .output()
            .unwrap();
        (output.status.code().unwrap(), output.stdout.is_empty())
    };
    assert_eq!(
        ["1280", "1279.9", "100%", "1%", "much"].map(status),
        [(0, false), (3, false), (0, false), (3, false), (2, true)]
    );
    let (is_ok, _, errors) = run(&folder, &["-c", "SELECT 1", "--fail-above", "1"]);
    assert!(!is_ok && errors.contains("explains a change"), "{errors}");
}
