//! The `shapql` binary, as a user runs it.

use std::fs;
use std::io::{Read, Write};
use std::process::{Command, Stdio};

use tempfile::TempDir;

const CITIES: &str =
    "EXPLAIN SHAPLEY (EXACT, TUPLES false) SELECT DISTINCT city FROM shops JOIN sales USING (shop)";
const EXAMPLE: &str = "x1 & (x2 | !x3)";

struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        fs::create_dir(folder.0.path().join("data")).unwrap();
        folder.write("data/shops.csv", "shop,city\n1,Oslo\n");
        folder.write("data/sales.csv", "shop,amount\n1,30\n1,12\n");
        folder
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.0.path().join(name), text).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_shapql"));
        command.args(arguments).current_dir(&self.0);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    /// The exit status, standard output and standard error.
    fn run(&self, arguments: &[&str], input: &str) -> (i32, String, String) {
        let mut child = self.command(arguments).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
        let output = child.wait_with_output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
    }

    #[track_caller]
    fn output(&self, arguments: &[&str]) -> String {
        let (status, output, errors) = self.run(arguments, "");
        assert_eq!(status, 0, "{errors}");
        output
    }
}

#[test]
fn a_table_can_come_on_standard_input() {
    let folder = Folder::new();
    let sum = folder.run(&["-t", "t=-", "-c", "SELECT SUM(x) AS n FROM t"], "x\n1\n2\n");
    assert_eq!(sum, (0, "n\n3\n".into(), String::new()));
    assert!(folder.run(&["-t", "-"], "x\n1\n").2.contains("give the statements with -c"));
}

#[test]
fn statements_come_from_flags_files_or_standard_input() {
    let folder = Folder::new();
    let expected = "city,table_name,row_id,shapley,fraction,error,method
Oslo,shops,1,0.6666666666666666,2/3,0.0,safe_plan
Oslo,sales,1,0.16666666666666666,1/6,0.0,safe_plan
Oslo,sales,2,0.16666666666666666,1/6,0.0,safe_plan
";
    assert_eq!(folder.output(&["-d", "data", "--threads", "3", "-c", CITIES]), expected);
    assert_eq!(
        folder.run(&["-t", "data/shops.csv", "-t", "sales=data/sa*.csv"], CITIES),
        (0, expected.into(), String::new())
    );
    folder.write("view.sql", "-- A comment.\nCREATE VIEW v AS SELECT a + 1 AS b FROM t;");
    let in_order =
        ["-c", "CREATE TABLE t AS SELECT 1 AS a", "-f", "view.sql", "-c", "SELECT * FROM v"];
    assert_eq!(folder.output(&in_order), "b\n2\n");
}

#[test]
fn results_come_in_each_format() {
    let folder = Folder::new();
    let query = "SELECT 0.1::DOUBLE + 0.2::DOUBLE AS x, NULL AS nothing";
    assert_eq!(
        folder.output(&["--format", "json", "-c", query]),
        "{\"x\":0.30000000000000004,\"nothing\":null}\n"
    );
    assert!(folder.output(&["--format", "table", "-c", query]).contains("| 0.30000000000000004 |"));
    assert_eq!(folder.output(&["-c", "SELECT 1 AS a WHERE false"]), "a\n");

    let expected = folder.output(&["-d", "data", "-c", CITIES]);
    for name in ["x.csv", "x.parquet", "x.jsonl", "x.arrow"] {
        assert_eq!(folder.output(&["-d", "data", "-c", "SELECT 1", "-c", CITIES, "-o", name]), "");
    }
    assert_eq!(folder.read("x.csv"), expected);
    assert_eq!(folder.read("x.jsonl").lines().count(), 3);
    assert_eq!(folder.output(&["-t", "x.parquet", "-c", "SELECT * FROM x"]), expected);
    let arrow = "CREATE EXTERNAL TABLE x STORED AS ARROW LOCATION 'x.arrow'; SELECT * FROM x";
    assert_eq!(folder.output(&["-c", arrow]), expected);
}

#[test]
fn a_failed_run_leaves_an_earlier_output_alone() {
    let folder = Folder::new();
    folder.write("out.csv", "yesterday");
    let (status, _, errors) =
        folder.run(&["-c", "SELECT 1 / (value - 90000) FROM range(100000)", "-o", "out.csv"], "");
    assert_eq!((status, &folder.read("out.csv")[..]), (1, "yesterday"), "{errors}");
    assert_eq!(fs::read_dir(&folder.0).unwrap().count(), 2);
}

#[test]
fn a_process_that_is_killed_while_it_writes_leaves_an_earlier_output_alone() {
    let folder = Folder::new();
    let endless = "SELECT * FROM range(1000000000000)";
    let copy = format!("COPY ({endless}) TO 'out.csv'");
    for arguments in [&["-c", endless, "-o", "out.csv"][..], &["-c", &copy]] {
        folder.write("out.csv", "yesterday");
        let before = fs::read_dir(&folder.0).unwrap().count();
        let mut child = folder.command(arguments).spawn().unwrap();
        while fs::read_dir(&folder.0).unwrap().count() == before {
            assert_eq!(child.try_wait().unwrap(), None);
            std::thread::sleep(std::time::Duration::from_millis(50));
        }
        child.kill().unwrap();
        child.wait().unwrap();
        assert_eq!(folder.read("out.csv"), "yesterday");
    }
}

#[test]
#[cfg(unix)]
fn a_write_that_fails_leaves_an_earlier_output_alone() {
    let folder = Folder::new();
    for name in ["out.csv", "out.parquet"] {
        folder.write(name, "yesterday");
        // A limit on the size of files stands in for a full disk.
        let mut shell = Command::new("sh");
        shell.args([
            "-c",
            "trap '' XFSZ; ulimit -f 8; exec \"$@\"",
            "sh",
            env!("CARGO_BIN_EXE_shapql"),
        ]);
        let output = shell
            .args(["-c", "SELECT * FROM range(200000)", "-o", name])
            .current_dir(&folder.0)
            .output()
            .unwrap();
        assert_eq!((output.status.code(), &folder.read(name)[..]), (Some(1), "yesterday"));
    }
    assert_eq!(fs::read_dir(&folder.0).unwrap().count(), 3);
}

#[test]
fn limits_stop_the_work_and_say_which() {
    let folder = Folder::new();

    let hard = "CREATE TABLE t AS SELECT value AS x FROM range(1600);
                EXPLAIN SHAPLEY (METHOD sample, TOLERANCE 1e-9) SELECT 1 FROM t a JOIN t b ON b.x - a.x IN (1, 40)";
    let large = "CREATE TABLE t AS SELECT * FROM range(1000000000)";
    for (arguments, cause) in [
        (["--timeout", "1", "-c", hard], "time limit of 1 s"),
        (["--memory-limit", "50M", "-c", large], "memory limit of 50 MiB"),
    ] {
        let (status, _, errors) = folder.run(&arguments, "");
        assert!(
            status == 1
                && errors.contains(cause)
                && errors.lines().count() == 1
                && !errors.contains('\r'),
            "{errors}"
        );
    }
}

#[test]
fn columns_that_repeat_for_whole_row_groups_are_read_back() {
    let folder = Folder::new();
    let rows = "SELECT 'same' AS a, [value] AS list, value / 300000 AS b, value AS row_id FROM range(600000)";
    folder.output(&["--threads", "1", "-c", rows, "-o", "x.parquet"]);
    let query = "SELECT COUNT(*) AS n FROM 'x.parquet' WHERE a = 'same' AND b = row_id / 300000 AND list[1] = row_id";
    assert_eq!(folder.output(&["-c", query]), "n\n600000\n");
}

#[test]
fn csv_guards_against_spreadsheet_formulas() {
    let folder = Folder::new();
    let query = "SELECT '=1+1' AS \"@a\", -1 AS b, '-1/6' AS fraction";
    let (_, output, errors) = folder.run(&["-c", query], "");
    assert_eq!((&output[..], errors.lines().count()), ("'@a,b,fraction\n'=1+1,-1,-1/6\n", 1));
    assert_eq!(folder.output(&["--verbatim", "-c", query]), "@a,b,fraction\n=1+1,-1,-1/6\n");
}

#[test]
fn the_exit_status_tells_bad_input_from_bad_usage() {
    let folder = Folder::new();
    folder.write("bad.sql", "SELECT 1;\nSELECT * FROM shop");
    folder.write("bad.cnf", "p cnf 2 1\n1 3 0\n");
    for (arguments, expected, cause) in [
        (
            &["-d", "data", "-f", "bad.sql"][..],
            1,
            "bad.sql: line 2, column 15: no table `shop`; did you mean `shops`?",
        ),
        (&["-f", "gone.sql"], 1, "gone.sql"),
        (&["-t", "gone.csv", "-c", "SELECT 1"], 1, "gone.csv: no such file"),
        (&["-d", "data", "-d", "data", "-c", "SELECT 1"], 1, "there is a table `sales` already"),
        (&["formula", "count", "bad.cnf"], 1, "bad.cnf: line 2"),
        (&["-c", "SELECT 1", "-o", "x.txt"], 2, "must end in"),
        (
            &["-d", "data", "-c", "SELECT * FROM shops", "-o", "data/../data/shops.csv"],
            1,
            "is also an input",
        ),
        (
            &["-d", "data", "--csv", "shops.skip=9", "-c", "SELECT * FROM shops"],
            1,
            "no header after 9 lines",
        ),
        (&["--csv", "dates=soon"], 2, "takes mdy or dmy"),
        (&["--memory-limit", "lots"], 2, "expected a size"),
        (&["--threads", "0"], 2, "from 1"),
        (&["formula", "shapley"], 2, "required"),
        (&["generate", "tpch", "--scale", "0", "x"], 2, "expected a number"),
    ] {
        let (status, _, errors) = folder.run(arguments, "");
        assert!(status == expected && errors.contains(cause), "{arguments:?}: {status} {errors}");
    }
}

#[test]
fn a_closed_pipe_is_no_error_and_an_interrupt_is_130() {
    let folder = Folder::new();
    let start = |script| {
        let mut child = folder.command(&["-c", script]).spawn().unwrap();
        child.stdout.as_mut().unwrap().read_exact(&mut [0; 4]).unwrap();
        child
    };
    let mut child = start("SELECT * FROM range(10000000)");
    drop(child.stdout.take());
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), &output.stderr[..]), (Some(0), &b""[..]));

    if cfg!(unix) {
        let mut child = start("SELECT 1 AS ready; SELECT SUM(value) FROM range(1000000000000)");
        assert!(
            Command::new("sh")
                .arg("-c")
                .arg(format!("kill -INT {}", child.id()))
                .status()
                .unwrap()
                .success()
        );
        assert_eq!(child.wait().unwrap().code(), Some(130));
    }
}

#[test]
fn the_demo_and_the_generator_need_no_files() {
    let folder = Folder::new();
    assert!(folder.output(&["demo"]).contains("486.2 → 300, 3 players"));
    folder.output(&["generate", "example", "shop"]);
    folder.write("shop/today/sales.csv", "mine");
    assert_eq!(folder.run(&["generate", "example", "shop"], "").0, 1);
    assert_eq!(folder.read("shop/today/sales.csv"), "mine");
    folder.output(&["generate", "tpch", "--scale", "0.001", "tpch"]);
    let counts = "SELECT (SELECT COUNT(*) FROM orders) AS o, (SELECT COUNT(*) FROM nation) AS n";
    assert_eq!(folder.output(&["-d", "tpch", "-c", counts]), "o,n\n1500,25\n");
}

#[test]
fn formula_gives_the_papers_values_and_counts() {
    let folder = Folder::new();
    assert_eq!(
        folder.output(&["formula", "shapley", "-e", EXAMPLE, "--exact"]),
        "variable,shapley,fraction,error,method
x1,0.8333333333333334,5/6,0.0,compile
x2,0.3333333333333333,1/3,0.0,compile
x3,-0.16666666666666666,-1/6,0.0,compile
"
    );
    for via in ["circuit", "or-stretch", "and-stretch", "shapley"] {
        let counts = folder.output(&["formula", "count", "-e", EXAMPLE, "--by-size", "--via", via]);
        assert_eq!(counts, "size,models\n0,0\n1,1\n2,1\n3,1\n", "{via}");
    }
    folder.output(&["formula", "compile", "-e", EXAMPLE, "-o", "f.nnf"]);
    assert_eq!(folder.output(&["formula", "count", "f.nnf"]), "models\n3\n");
    folder.output(&["formula", "compile", "f.nnf", "-o", "f.dot"]);
    assert!(folder.read("f.dot").starts_with("digraph"));
    folder.write("unused.cnf", "p cnf 2 1\n1 0\n");
    let values = folder.output(&["formula", "banzhaf", "unused.cnf", "--method", "enumerate"]);
    assert!(values.ends_with(",1.0,0.0,enumerate\n2,0.0,0.0,enumerate\n"), "{values}");
}
