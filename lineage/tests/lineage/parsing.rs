//! Text that is read, and text that is refused.

use shapql_lineage::{Formula, Function, Node, Options};

use crate::oracle::*;

#[test]
fn dimacs_as_people_save_it() {
    let text = "\u{feff}c a comment\r\np cnf 4 2\r\n\r\n1 0 2\r\nc inside\r\n -3 0\r\n%\r\n0\r\n";
    let function = Function::parse(text).unwrap();
    assert_eq!(shown(&fractions(&function, &Options::default())), "5/6 1/3 -1/6 0");
    assert_eq!(function.count(&Options::default()).unwrap(), 6.into());
}

#[test]
fn constants_and_empty_clauses() {
    let cases = [
        ("0", 0),
        ("1", 1),
        ("!0 & a", 1),
        ("p cnf 2 0", 4),
        ("p dnf 2 0", 0),
        ("p cnf 2 1\n0", 0),
    ];
    for (text, models) in cases {
        assert_eq!(
            Function::parse(text).unwrap().count(&Options::default()).unwrap(),
            models.into()
        );
    }
}

#[test]
fn variables_may_be_named_like_the_keywords_of_other_formats() {
    for text in
        ["c & d", "c\n& d", "p & cnf", "a | t", "nnf | o", "c1 & # note\n  orders:17", "1 & 2 & 3"]
    {
        assert_eq!(Function::parse(text).unwrap().variable_count(), 2, "{text}");
    }
}

#[test]
fn faults_give_their_line_and_cause() {
    let deep = "(".repeat(10_001);
    for (text, message) in [
        ("", "line 1: expected a variable, 0, 1, `!` or `(`, found the end"),
        ("a &\n(b | c\n", "line 2: a `(` is never closed"),
        ("a\nb", "line 2: expected `&`, `|` or `)`, found `b`"),
        ("a)", "line 1: this `)` closes nothing"),
        ("a & \"b", "line 1: a quoted name is never closed"),
        (&deep, "line 1: parentheses nest deeper than 10000"),
        ("c x\n1 2 0", "line 2: clauses need a header"),
        ("p wcnf 1 1", "line 1: expected `cnf` or `dnf`, found `wcnf`"),
        ("p cnf 99999999999 1", "line 1: 99999999999 variables is past the limit"),
        (
            "p cnf 2 99999999999\n1 0",
            "line 2: the header declares 99999999999 clauses, and there are 1",
        ),
        ("p cnf 2 1\n1 3 0", "line 2: variable 3 is past the last one, 2"),
        ("p cnf 2 1\n1 -9223372036854775808 0", "line 2: variable 9223372036854775808 is past"),
        ("p cnf 2 1\n1 x 0", "line 2: expected a literal, found `x`"),
        ("p cnf 2 1\n1 2", "line 2: the last clause does not end in 0"),
        ("p cnf 2 1\n1 0\n2 0", "line 3: more clauses than the 1"),
        ("nnf 0 0 0", "line 1: the header declares 0 nodes"),
        ("nnf 2 1 1\nL 1\nA 1 1", "line 3: node 1 does not precede this one"),
        ("nnf 2 1 1\nL 1\nA 99999999999 0", "line 3: expected a node's number"),
        (
            "nnf 3 2 1\nL 1\nL -1\nA 2 0 1",
            "line 4: this AND is not decomposable: its inputs share variable 1",
        ),
        ("o 1 0\n1 1 0", "line 2: node 1 is its own input"),
        ("o 1 0\n1 2 0", "line 2: node 2 is not declared"),
        ("o 1 0\no 1 0", "line 2: node 1 is declared twice"),
        ("o 1 0\nt 2 0\n1 2 5", "line 3: expected a literal, found the end of the line"),
    ] {
        let error = Function::parse(text).unwrap_err().to_string();
        assert!(error.starts_with(message), "{error}");
    }
}

#[test]
fn deep_nesting_needs_no_deep_stack() {
    let opening: String = (0..3000).map(|v| format!("x{v} {} (", ["&", "|"][v % 2])).collect();
    let function = Function::parse(&format!("{opening}y{}", ")".repeat(3000))).unwrap();
    let sum: f64 = doubles(&function, &Options::default()).iter().sum();
    assert!((sum - 1.0).abs() < 1e-12);
    let read = Function::parse(&function.to_nnf(&Options::default()).unwrap()).unwrap();
    assert_eq!(read.count(&Options::default()), function.count(&Options::default()));
}

#[test]
fn expressions_are_written_as_they_are_read() {
    let [a, b, c] = [0, 1, 2].map(Node::variable);
    let mut formula = Formula::new();
    let (either, unless) = (formula.or([c, b]), formula.or([b, !c]));
    let (positive, negative) = (formula.and([either, a]), formula.and([unless, a]));
    let text = |root| {
        formula.to_expression(root, |v| ["t:1", "my \"t\":2", "u:3"][v as usize].into()).unwrap()
    };
    assert_eq!(text(positive), r#"(t:1 & "my ""t"":2") | (t:1 & u:3)"#);
    assert_eq!(text(negative), r#"t:1 & (!u:3 | "my ""t"":2")"#);
    assert_eq!(Function::parse(&text(positive)).unwrap().name(1), "my \"t\":2");
    assert_eq!((text(Node::TRUE), text(Node::FALSE)), ("1".into(), "0".into()));
}
