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
