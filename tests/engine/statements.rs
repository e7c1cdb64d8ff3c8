//! The statements, their options, their results and their errors.

use shapql::ErrorKind;

use crate::database::Database;

const CITIES: &str = "SELECT DISTINCT city FROM emp e JOIN dept d ON e.dept = d.id";

fn columns(database: &Database, sql: &str) -> String {
    let rows = database.runtime.block_on(database.session.sql(sql)).unwrap();
    rows.schema().fields().iter().map(|field| &field.name()[..]).collect::<Vec<_>>().join(" ")
}

#[test]
fn the_columns_follow_the_options() {
    let database = Database::company();
    for (statement, expected) in [
        ("SHAPLEY", "city table_name row_id shapley error method tuple"),
        ("BANZHAF (EXACT, TUPLES false)", "city table_name row_id banzhaf fraction error method"),
        (
            "SHAPLEY (ENDOGENOUS (emp BY source))",
            "city table_name row_id player shapley error method tuple",
        ),
        ("LINEAGE", "city lineage"),
        ("LINEAGE (MODELS)", "city lineage players models models_by_size"),
        ("SHAPLEY (PLAN)", "property value"),
    ] {
        assert_eq!(columns(&database, &format!("EXPLAIN {statement} {CITIES}")), expected);
    }
    let taken = "EXPLAIN SHAPLEY (TUPLES false) SELECT d.source, e.source, id AS row_id, city AS method FROM dept d, emp e";
    assert_eq!(
        columns(&database, taken),
        "d.source e.source answer_row_id answer_method table_name row_id shapley error method"
    );
}

#[test]
fn an_explanation_is_a_relation() {
    let database = Database::company();
    let joined = format!(
        "SELECT name, shapley FROM (EXPLAIN SHAPLEY {CITIES}) x JOIN with_row_id('emp') e
         ON x.table_name = 'emp' AND x.row_id = e.row_id WHERE city = 'Lima'"
    );
    assert_eq!(database.show("name shapley", &joined), "Di 0.5");
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("x.parquet");
    database.rows(&format!(
        "CREATE TABLE stored AS EXPLAIN SHAPLEY {CITIES}; CREATE VIEW live AS EXPLAIN SHAPLEY {CITIES};
         COPY (EXPLAIN SHAPLEY {CITIES}) TO '{}'",
        path.display()
    ));
    database.register("copied", &path).unwrap();
    let direct = database.rows(&format!("EXPLAIN SHAPLEY {CITIES}"));
    for table in ["stored", "live", "copied"] {
        assert_eq!(database.rows(&format!("SELECT * FROM {table}")), direct, "{table}");
    }
    let counted = format!("WITH x AS (EXPLAIN SHAPLEY {CITIES}) SELECT COUNT(*) AS n FROM x");
    assert_eq!(database.show("n", &counted), "7");
}

#[test]
fn joins_views_and_ctes_all_mean_the_same() {
    let database = Database::company();
    database.rows("CREATE VIEW staff AS SELECT name, dept AS id FROM emp");
    let explain = |query: &str| {
        database.show(
            "city table_name row_id fraction method",
            &format!("EXPLAIN SHAPLEY (EXACT) {query}"),
        )
    };
    for query in [
        "SELECT city FROM staff JOIN dept USING (id)",
        "SELECT city FROM staff NATURAL JOIN dept",
        "SELECT city FROM dept, emp WHERE id = dept GROUP BY city",
        "(WITH s AS (SELECT * FROM staff) SELECT city FROM dept WHERE id IN (SELECT id FROM s))",
        "SELECT city FROM dept LEFT SEMI JOIN staff ON staff.id = dept.id WHERE true",
        "SELECT city FROM dept WHERE EXISTS (SELECT 1 FROM emp WHERE dept = id LIMIT 1)",
        "SELECT CITY FROM (SELECT Dept + 0 AS x FROM EMP) q JOIN Dept ON x = ID",
    ] {
        assert_eq!(explain(query).replace("compile", "safe_plan"), explain(CITIES), "{query}");
    }
}

#[test]
fn the_merged_column_of_an_outer_join_is_right_or_refused() {
    let database = Database::company();
    let explain = |query: &str| format!("EXPLAIN SHAPLEY (EXACT) SELECT {query}");
    for join in ["FULL", "RIGHT"] {
        let tables = format!("FROM emp e {join} JOIN dept d");
        let merged =
            format!("COALESCE(e.source, d.source) AS source {tables} ON e.source = d.source");
        assert_eq!(
            database.rows(&explain(&format!("source {tables} USING (source)"))),
            database.rows(&explain(&merged))
        );
    }
    database.assert_fails(
        &explain("emp.* FROM emp NATURAL FULL JOIN dept"),
        "`source` of an outer join",
    );
    for (select, join) in [
        ("city", "FULL"),
        ("COALESCE(e.source, d.source)", "FULL"),
        ("d.source", "RIGHT"),
        ("d.source", "LEFT"),
        ("COUNT(d.source)", "LEFT"),
    ] {
        let on = |condition| {
            database.rows(&explain(&format!("{select} FROM emp e {join} JOIN dept d {condition}")))
        };
        assert_eq!(on("USING (source)"), on("ON e.source = d.source"), "{select}");
    }
    let left = |select| {
        database.rows(&explain(&format!("{select} FROM emp e LEFT JOIN dept d USING (source)")))
    };
    assert_eq!(left("source"), left("e.source"));
}

#[test]
fn plan_classifies_the_query() {
    let database = Database::company();
    let plan = |query: &str| {
        let rows = database.rows(&format!("EXPLAIN SHAPLEY (PLAN, EXOGENOUS (project)) {query}"));
        move |name: &str| {
            crate::database::text(
                &rows.iter().find(|row| row["property"] == name).unwrap()["value"],
            )
        }
    };
    let safe = plan(CITIES);
    assert_eq!(
        ["hierarchical", "self_join_free", "method", "witness"].map(&safe),
        ["true", "true", "safe_plan", "null"]
    );
    assert_eq!(safe("query"), "Q(city) :- emp(dept), dept(dept, city)");
    assert_eq!(safe("stretched"), "Q(city) :- emp(z1, dept), dept(z2, dept, city)");

    let path = "FROM dept d, emp e, project p WHERE d.source = e.source AND e.dept = p.dept";
    let hard = plan(&format!("SELECT DISTINCT 1 {path}"));
    assert_eq!(["hierarchical", "method"].map(&hard), ["false", "compile"]);
    assert_eq!(
        hard("witness"),
        "source and dept: emp(source, dept) has both, dept(source) only source, and project(dept) only dept"
    );
    // An answer's column and a constant both settle a variable.
    assert_eq!(plan(&format!("SELECT p.dept {path}"))("method"), "safe_plan");
    assert_eq!(plan(&format!("SELECT 1 {path} AND d.source = 'hr'"))("method"), "safe_plan");
    let twice = plan("SELECT 1 FROM emp a JOIN emp b ON a.boss = b.name");
    assert_eq!(
        ["hierarchical", "self_join_free", "method"].map(twice),
        ["true", "false", "compile"]
    );
}

#[test]
fn past_the_node_limit_an_answer_is_sampled_with_a_warning() {
    let database = Database::new(
        "CREATE TABLE r AS SELECT value AS x FROM range(8); CREATE TABLE t AS SELECT value AS y FROM range(8);
         CREATE TABLE s AS SELECT * FROM r, t WHERE (x * x + 3 * y) % 5 < 2 OR x = y",
    );
    let explain = |options: &str| {
        format!(
            "EXPLAIN SHAPLEY (EXOGENOUS (s), {options}) SELECT 1 FROM r JOIN s USING (x) JOIN t USING (y)"
        )
    };
    database.assert_fails(&explain("MAX_NODES 5, EXACT"), "more than 5 nodes; raise MAX_NODES");
    let (sampled, other_seed) =
        (database.rows(&explain("MAX_NODES 5")), database.rows(&explain("MAX_NODES 5, SEED 1")));
    assert!(
        sampled.iter().all(|row| row["method"] == "sample"
            && (1e-9..=0.001).contains(&row["error"].as_f64().unwrap()))
    );
    assert_ne!(sampled, other_seed);
    let warnings = database.runtime.block_on(async {
        let rows =
            database.session.sql(&format!("CREATE TABLE x AS {}", explain("MAX_NODES 5"))).await;
        rows.unwrap().warnings()
    });
    assert!(
        matches!(&warnings[..], [only] if only.contains("1 of 1 answers were sampled")),
        "{warnings:?}"
    );
}

#[test]
fn an_error_has_a_kind_and_a_position() {
    let error = Database::company().try_rows("SELECT 1 +").unwrap_err();
    assert_eq!((error.kind(), error.position().map(|at| at.line)), (ErrorKind::Syntax, Some(1)));
}
