//! Splitting scripts and reading options.

use shapql_sql::{Explain, Game, Kind, Method, Players, SyntaxError, split};

fn lower(text: &str) -> Result<(String, Vec<Explain>), SyntaxError> {
    let lowered = split(text)?[0].lower()?;
    let words =
        lowered.tokens.iter().map(ToString::to_string).filter(|word| !word.trim().is_empty());
    Ok((words.collect::<Vec<_>>().join(" "), lowered.explanations))
}

#[test]
fn scripts_split_at_semicolons_outside_strings_and_comments() {
    let statements = split("SELECT ';'; -- a; b\n;\n  SELECT 2").unwrap();
    let starts: Vec<_> =
        statements.iter().map(|s| (s.span().start.line, s.span().start.column)).collect();
    assert_eq!(starts, [(1, 1), (3, 3)]);
}

#[test]
fn an_explanation_becomes_a_marked_subquery() {
    let (sql, explanations) =
        lower("COPY (explain banzhaf (TOP 3) SELECT (a) FROM t) TO 'x'").unwrap();
    assert_eq!(sql, "COPY ( SELECT * FROM ( SELECT ( a ) FROM t ) AS [explanation]0] ) TO 'x'");
    assert_eq!((explanations[0].kind, explanations[0].top), (Kind::Banzhaf, Some(3)));
}

#[test]
fn a_query_in_parentheses_is_not_an_option_list() {
    let (sql, _) = lower("EXPLAIN SHAPLEY ((SELECT 1)) UNION (SELECT 2)").unwrap();
    assert!(sql.starts_with("SELECT * FROM ( ( ( SELECT 1 ) ) UNION"), "{sql}");
}

#[test]
fn other_statements_are_left_alone() {
    for text in
        ["EXPLAIN SELECT shapley FROM t", "SELECT 'EXPLAIN SHAPLEY'", "EXPLAIN ANALYZE SELECT 1"]
    {
        assert_eq!(lower(text).unwrap(), (text.into(), Vec::new()));
    }
}

#[test]
fn every_option_is_read() {
    let options = "ENDOGENOUS (a WHERE x IN (1, 2) BY lower(v), s.b), OF total, METHOD Safe_Plan, \
        EXACT, MAX_NODES 5, TOLERANCE 1e-2, SEED 7, TUPLES false, PLAN true, PRECISION 0.1, \
        MAX_STEPS 2e9, DETAILS";
    let explain = lower(&format!("EXPLAIN SHAPLEY ({options}) SELECT 1")).unwrap().1.remove(0);
    let Players::Only(tables) = &explain.players else { panic!("{explain:?}") };
    assert_eq!(tables[0].condition.as_ref().unwrap().to_string(), "x IN (1, 2)");
    assert_eq!(tables[0].group.as_ref().unwrap().to_string(), "lower(v)");
    assert_eq!(tables[1].name.to_string(), "s.b");
    assert_eq!(
        (explain.game, explain.method),
        (Some(Game::Column("total".into())), Method::SafePlan)
    );
    assert_eq!(
        (explain.max_nodes, explain.tolerance, explain.seed),
        (Some(5), Some(0.01), Some(7))
    );
    assert_eq!((explain.precision, explain.max_steps), (Some(0.1), Some(2_000_000_000)));
    assert!(explain.exact && explain.plan && explain.details && !explain.tuples);
}

#[test]
fn faults_say_what_and_where() {
    for (text, message) in [
        ("EXPLAIN SHAPLEY (TPO 3) SELECT 1", "1, column 18: no option `TPO`; did you mean `TOP`?"),
        (
            "EXPLAIN SHAPLEY (\nTOP 0) SELECT 1",
            "2, column 5: expected a whole number from 1, found `0`",
        ),
        ("EXPLAIN SHAPLEY (EXACT, EXACT) SELECT 1", "1, column 25: EXACT is given twice"),
        (
            "EXPLAIN SHAPLEY (METHOD fast) SELECT 1",
            "1, column 25: no method `fast`; the methods are",
        ),
        ("EXPLAIN SHAPLEY (EXOGENOUS t) SELECT 1", "1, column 28: expected `(`, found `t`"),
        ("EXPLAIN SHAPLEY (EXOGENOUS (t), ENDOGENOUS (u)) SELECT 1", "1, column 33: give either"),
        ("EXPLAIN SHAPLEY (ENDOGENOUS (t WHERE)) SELECT 1", "1, column 37: expected an expression"),
        ("EXPLAIN SHAPLEY (MODELS) SELECT 1", "1, column 18: MODELS applies only"),
        ("EXPLAIN SHAPLEY (EXACT, METHOD sample) SELECT 1", "1, column 1: METHOD sample cannot"),
        ("EXPLAIN LINEAGE (TOP 1) SELECT 1", "1, column 18: TOP does not apply"),
        ("EXPLAIN SHAPLEY (TOP 1", "1, column 23: expected `,` or `)`, found the end"),
        ("EXPLAIN SHAPLEY", "1, column 16: expected a query to explain"),
        ("EXPLAIN SHAPLEY DROP TABLE t", "1, column 17: expected a query to explain"),
        (
            "EXPLAIN SHAPELY SELECT 1",
            "1, column 9: there is no EXPLAIN SHAPELY; did you mean `SHAPLEY`?",
        ),
        ("SELECT 'open", "1, column 8: Unterminated string"),
    ] {
        let error = lower(text).unwrap_err().to_string();
        assert!(error.starts_with(&format!("line {message}")), "{error}");
    }
}
