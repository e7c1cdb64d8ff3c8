//! Section 5 of the paper: stretched queries and databases, and the dichotomy.

use num_traits::{One, Zero};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use shapql_lineage::{BigInt, BigRational, Function, reductions};

use crate::database::{Database, text};

/// Replaces a table of integers, which may have no rows.
fn store(database: &Database, table: &str, columns: &[String], rows: &[Vec<usize>]) {
    let declared: Vec<String> = columns.iter().map(|name| format!("{name} INT")).collect();
    let mut script = format!("CREATE OR REPLACE TABLE {table} ({});", declared.join(", "));
    if !rows.is_empty() {
        let rows: Vec<String> =
            rows.iter().map(|row| format!("{row:?}").replace('[', "(").replace(']', ")")).collect();
        script += &format!("INSERT INTO {table} VALUES {}", rows.join(", "));
    }
    database.rows(&script);
}

fn lineage(database: &Database, options: &str, query: &str) -> String {
    let rows = database.rows(&format!("EXPLAIN LINEAGE {options} {query}"));
    rows.first().map_or("0".into(), |row| text(&row["lineage"]))
}

fn property(database: &Database, query: &str, name: &str) -> String {
    database.show("value", &format!("SELECT value FROM (EXPLAIN SHAPLEY (PLAN, EXOGENOUS (s)) {query}) WHERE property = '{name}'"))
}

const PATH: &str = "SELECT DISTINCT 1 FROM r, s, t WHERE r.x = s.x AND s.y = t.y";

#[test]
fn the_stretching_of_the_non_hierarchical_query() {
    let database = Database::new(
        "CREATE TABLE r (x INT); CREATE TABLE s (x INT, y INT); CREATE TABLE t (y INT)",
    );
    assert_eq!(property(&database, PATH, "stretched"), "Q(1) :- r(z1, x), s(x, y), t(z3, y)");
    assert_eq!(property(&database, PATH, "hierarchical"), "false");
}

#[test]
fn the_example_of_a_stretched_database() {
    let database = Database::new(
        "CREATE TABLE r (x INT) AS VALUES (1), (2); CREATE TABLE t (x INT) AS VALUES (1), (2);
         CREATE TABLE wide_r (z INT, x INT) AS VALUES (1, 1), (2, 1), (3, 2);
         CREATE TABLE wide_t (z INT, x INT) AS VALUES (1, 1), (2, 2), (3, 2)",
    );
    assert_eq!(
        lineage(&database, "", "SELECT 1 FROM r JOIN t USING (x)"),
        "(r:1 & t:1) | (r:2 & t:2)"
    );
    assert_eq!(
        lineage(&database, "", "SELECT 1 FROM wide_r r JOIN wide_t t USING (x)")
            .replace("wide_", ""),
        "(r:1 & t:1) | (r:2 & t:1) | (r:3 & t:2) | (r:3 & t:3)"
    );
}

#[test]
fn the_appendix_moves_a_lineage_between_the_query_and_its_stretching() {
    let database = Database::new(
        "CREATE TABLE r (x INT) AS VALUES (1), (2); CREATE TABLE t (y INT) AS VALUES (1), (2);
         CREATE TABLE s (x INT, y INT) AS VALUES (1, 1), (2, 2)",
    );
    let of_path = || lineage(&database, "(EXOGENOUS (s))", PATH);
    assert_eq!(of_path(), "(r:1 & t:1) | (r:2 & t:2)");
    database.rows("CREATE OR REPLACE TABLE r AS SELECT 0 AS z, x FROM r; CREATE OR REPLACE TABLE t AS SELECT 0 AS z, y FROM t");
    assert_eq!(of_path(), "(r:1 & t:1) | (r:2 & t:2)");

    // Back again: each pair (z, x) becomes one value, and s relates the pairs.
    database.rows(
        "CREATE OR REPLACE TABLE r (z INT, x INT) AS VALUES (1, 1), (2, 1); CREATE OR REPLACE TABLE t (z INT, y INT) AS VALUES (1, 1), (2, 1);
         CREATE OR REPLACE TABLE s (x INT, y INT) AS VALUES (1, 1)",
    );
    let stretched = of_path();
    assert_eq!(stretched, "(r:1 & t:1) | (r:1 & t:2) | (r:2 & t:1) | (r:2 & t:2)");
    database.rows(
        "CREATE OR REPLACE TABLE s AS SELECT 10 * r.z + r.x AS x, 10 * t.z + t.y AS y FROM r, s, t WHERE r.x = s.x AND s.y = t.y;
         CREATE OR REPLACE TABLE r AS SELECT 10 * z + x AS x FROM r; CREATE OR REPLACE TABLE t AS SELECT 10 * z + y AS y FROM t",
    );
    assert_eq!(of_path(), stretched);
}

/// A Boolean query without self-joins: for each table, its variables.
struct Query(Vec<(&'static str, Vec<String>)>);

impl Query {
    fn random(random: &mut impl Rng) -> Self {
        let mut variables = || {
            let set = [1, 2, 4, 3, 5, 6, 1, 2, 3, 7][random.random_range(0..10)];
            (0..3).filter(|at| set >> at & 1 == 1).map(|at| format!("x{at}")).collect()
        };
        Self(["r", "s", "t"].map(|table| (table, variables())).into())
    }

    /// Each endogenous table gets a variable of its own, which a condition keeps in the rule.
    fn stretched(&self) -> Self {
        let stretch = |(table, variables): &(&'static str, Vec<String>)| {
            (
                *table,
                (*table != "s")
                    .then(|| format!("z{table}"))
                    .into_iter()
                    .chain(variables.clone())
                    .collect(),
            )
        };
        Self(self.0.iter().map(stretch).collect())
    }

    fn sql(&self) -> String {
        let mut conditions = Vec::new();
        for (table, variables) in &self.0 {
            for variable in variables {
                let first = self.0.iter().find(|other| other.1.contains(variable)).unwrap().0;
                conditions.push(format!("{first}.{variable} = {table}.{variable}"));
            }
        }
        format!("SELECT DISTINCT 1 FROM r, s, t WHERE {}", conditions.join(" AND "))
    }

    fn is_hierarchical(&self) -> bool {
        let atoms = |name: &str| {
            self.0.iter().fold(0, |set, atom| {
                2 * set + u8::from(atom.1.iter().any(|variable| variable == name))
            })
        };
        let sets = ["x0", "x1", "x2"].map(atoms);
        sets.iter().all(|a| sets.iter().all(|b| [0, *a, *b].contains(&(a & b))))
    }
}

#[test]
fn stretching_substitutes_in_the_lineage_and_keeps_the_verdict() {
    let (database, mut verdicts) = (Database::with_threads(2), Vec::new());
    for seed in 0..30 {
        let random = &mut Xoshiro256PlusPlus::seed_from_u64(seed);
        let query = Query::random(random);
        let mut row = |width: usize| (0..width).map(|_| random.random_range(0..5) / 3).collect();
        let tables: Vec<Vec<Vec<usize>>> =
            query.0.iter().map(|atom| (0..3).map(|_| row(atom.1.len())).collect()).collect();
        query
            .0
            .iter()
            .zip(&tables)
            .for_each(|(atom, rows)| store(&database, atom.0, &atom.1, rows));
        let plain = Function::parse(&lineage(&database, "(EXOGENOUS (s))", &query.sql())).unwrap();
        assert_eq!(
            property(&database, &query.sql(), "hierarchical"),
            query.is_hierarchical().to_string()
        );
        if query.is_hierarchical() {
            let by = |method| {
                database.show(
                    "table_name row_id fraction",
                    &format!("EXPLAIN SHAPLEY (EXACT, METHOD {method}) {}", query.sql()),
                )
            };
            assert_eq!(by("stretch"), by("safe_plan"));
        }
        verdicts.push(query.is_hierarchical());

        // For each row of the stretched tables: its name, and that of the row that it copies.
        let (stretched, mut copies) = (query.stretched(), Vec::new());
        for ((table, variables), rows) in
            stretched.0.iter().zip(&tables).filter(|atom| atom.0.0 != "s")
        {
            let mut wide = Vec::new();
            for (at, row) in rows.iter().enumerate() {
                for _ in 0..random.random_range(0..3) {
                    wide.push([&[wide.len()], &row[..]].concat());
                    copies.push((format!("{table}:{}", wide.len()), format!("{table}:{}", at + 1)));
                }
            }
            store(&database, table, variables, &wide);
        }
        assert_eq!(
            property(&database, &stretched.sql(), "hierarchical"),
            query.is_hierarchical().to_string()
        );
        let wide =
            Function::parse(&lineage(&database, "(EXOGENOUS (s))", &stretched.sql())).unwrap();
        for set in 0..1usize << copies.len() {
            let present = || {
                copies.iter().enumerate().filter(|(at, _)| set >> at & 1 == 1).map(|copy| copy.1)
            };
            let substituted =
                plain.evaluate(|variable| present().any(|copy| copy.1 == plain.name(variable)));
            assert_eq!(
                wide.evaluate(|variable| present().any(|copy| copy.0 == wide.name(variable))),
                substituted,
                "seed {seed}"
            );
        }
    }
    assert!(verdicts.contains(&true) && verdicts.contains(&false));
}

/// The hardness proof: the oracle writes a stretched bipartite DNF as a database, and asks SQL.
#[test]
fn explain_shapley_counts_the_models_of_a_positive_bipartite_dnf() {
    let database = Database::with_threads(2);
    for seed in 0..3 {
        let random = &mut Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut edges = vec![(0, 0), (1, 1), (2, 1)];
        edges.extend((0..2).map(|_| (random.random_range(0..3), random.random_range(0..2))));
        let clauses: Vec<String> = edges.iter().map(|(x, y)| format!("x{x} & y{y}")).collect();
        let oracle = |function: &Function, variable: usize| {
            let side = |letter| {
                (0..function.variable_count())
                    .filter(|&v| function.name(v).starts_with(letter))
                    .collect::<Vec<_>>()
            };
            let (left, right) = (side('x'), side('y'));
            let pairs = left.iter().flat_map(|&x| right.iter().map(move |&y| vec![x, y]));
            let clauses: Vec<_> =
                pairs.filter(|pair| function.evaluate(|v| pair.contains(&v))).collect();
            store(
                &database,
                "r",
                &["x".into()],
                &left.iter().map(|&x| vec![x]).collect::<Vec<_>>(),
            );
            store(
                &database,
                "t",
                &["y".into()],
                &right.iter().map(|&y| vec![y]).collect::<Vec<_>>(),
            );
            store(&database, "s", &["x".into(), "y".into()], &clauses);
            let rows = database.rows(&format!("EXPLAIN SHAPLEY (EXOGENOUS (s), EXACT) {PATH}"));
            let found =
                rows.iter().find(|row| text(&row["tuple"]).ends_with(&format!(":{variable}}}")));
            Ok(found.map_or(BigRational::zero(), |row| text(&row["fraction"]).parse().unwrap()))
        };
        let counts = reductions::counts_by_size_from_shapley(
            &Function::parse(&clauses.join(" | ")).unwrap(),
            oracle,
        );
        let models =
            (0..32).filter(|set| edges.iter().any(|(x, y)| set >> x & set >> (3 + y) & 1 == 1));
        assert_eq!(counts.unwrap().iter().sum::<BigInt>(), models.map(|_| BigInt::one()).sum());
    }
}
