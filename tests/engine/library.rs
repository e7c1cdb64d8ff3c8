//! The library's own ways in: blocking use, typed options, cancelling, and other apps' sessions.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};

use datafusion::arrow::array::{Int64Array, RecordBatch};
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::datasource::TableType;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::functions_aggregate::min_max::MaxAccumulator;
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::{Expr, Volatility, create_udaf, create_udf};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::SessionContext;
use shapql::{Canceller, ErrorKind, Explain, Method, Phase, Players, Session, Statement, blocking};

use crate::database::Database;

fn batches(rows: shapql::Result<blocking::Rows>) -> Vec<RecordBatch> {
    rows.unwrap().map(Result::unwrap).collect()
}

#[test]
fn typed_options_are_those_of_the_text() {
    let session = blocking::Session::new().unwrap();
    session
        .sql(r#"CREATE TABLE "a""), t" (g INT, x INT) AS VALUES (1, 5), (1, 6), (2, 7), (3, -1)"#)
        .unwrap();
    let (table, query) = ("a\"), t", r#"SELECT COUNT(*), MAX(x) AS top FROM "a""), t""#);
    let players = Players::of(table).filter("x > 0 -- only these").by("g");
    for (typed, text) in [
        (
            Explain::shapley(query).endogenous(players).of("top").exact(true),
            r#"SHAPLEY (ENDOGENOUS ("a""), t" WHERE x > 0 BY g), OF top, EXACT)"#,
        ),
        (
            Explain::banzhaf(query)
                .method(Method::Sample)
                .tolerance(0.05)
                .seed(3)
                .top(2)
                .tuples(false),
            "BANZHAF (METHOD sample, TOLERANCE 0.05, SEED 3, TOP 2, TUPLES false)",
        ),
        (
            Explain::lineage(query).exogenous(table).of_exists().models(true).max_nodes(9),
            r#"LINEAGE (EXOGENOUS ("a""), t"), OF EXISTS, MODELS, MAX_NODES 9)"#,
        ),
        (Explain::shapley(query).plan(true), "SHAPLEY (PLAN)"),
        (
            Explain::influence(query).endogenous(Players::of(table).by_each(&["g", "(g, x)"])),
            r#"INFLUENCE (ENDOGENOUS ("a""), t" BY EACH (g, (g, x))))"#,
        ),
        (Explain::shapley(query).baseline(-1.5).details(true), "SHAPLEY (BASELINE -1.5, DETAILS)"),
        (
            Explain::shapley(query)
                .method(Method::Sample)
                .precision(0.2)
                .max_steps(99)
                .baseline_all(),
            "SHAPLEY (METHOD sample, PRECISION 0.2, MAX_STEPS 99, BASELINE ALL)",
        ),
    ] {
        assert_eq!(
            batches(session.execute(&typed.statement().unwrap())),
            batches(session.sql(&format!("EXPLAIN {text} {query}")))
        );
    }
    let error = |query: &str| {
        Explain::shapley(query)
            .statement()
            .and_then(|s| session.execute(&s))
            .unwrap_err()
            .to_string()
    };
    assert_eq!(error("SELECT nope"), "line 1, column 8: no column `nope`");
    assert!(error("SELECT 1; DROP TABLE t").contains("expected one query"));
    assert!(error("(TOP 1) SELECT 1").contains("expected a query"));
}

#[test]
fn one_session_serves_many_threads() {
    let session = blocking::Session::new().unwrap();
    session.sql("CREATE TABLE t AS SELECT * FROM range(100)").unwrap();
    std::thread::scope(|scope| {
        for count in 1..=8 {
            let session = &session;
            let explain = move || {
                batches(
                    session.sql(&format!("EXPLAIN SHAPLEY SELECT 1 FROM t WHERE value < {count}")),
                )
            };
            scope.spawn(move || assert_eq!(explain()[0].num_rows(), count));
        }
    });
}

#[test]
fn another_thread_cancels_a_statement_and_the_session_goes_on() {
    for prefix in ["", "CREATE TABLE x AS"] {
        let (sender, phases) = mpsc::channel();
        let builder = Session::builder()
            .threads(1.try_into().unwrap())
            .on_progress(move |at| sender.send(at.phase).unwrap_or_default());
        let (session, canceller) =
            (blocking::Session::over(builder.build()).unwrap(), Canceller::new());
        session.sql("CREATE TABLE t AS SELECT * FROM range(1, 50)").unwrap();
        let endless = format!(
            "{prefix} EXPLAIN SHAPLEY (TOLERANCE 1e-12) SELECT 1.0 * SUM(value) / MAX(value) FROM t"
        );
        let statement = Statement::split(&endless).unwrap().remove(0).cancelled_by(&canceller);
        std::thread::spawn(move || {
            phases.iter().find(|&phase| phase == Phase::Solving).map(|_| canceller.cancel())
        });
        let error = session
            .execute(&statement)
            .and_then(Iterator::collect::<Result<Vec<_>, _>>)
            .unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Cancelled);
        // The one thread of the pool is free again.
        assert_eq!(batches(session.sql("EXPLAIN SHAPLEY SELECT 1 FROM t"))[0].num_rows(), 49);
    }
}

/// The numbers 0, 1 and 2, starting one further on with each scan.
#[derive(Debug, Default)]
struct Rotating(AtomicUsize);

fn rotated(by: usize) -> RecordBatch {
    let numbers = Int64Array::from_iter_values((by..by + 3).map(|x| x as i64 % 3));
    RecordBatch::try_from_iter([("x", Arc::new(numbers) as _)]).unwrap()
}

#[async_trait::async_trait]
impl TableProvider for Rotating {
    fn schema(&self) -> SchemaRef {
        rotated(0).schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        _: &dyn datafusion::catalog::Session,
        columns: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> datafusion::error::Result<Arc<dyn ExecutionPlan>> {
        let rows = vec![rotated(self.0.fetch_add(1, Ordering::Relaxed))];
        Ok(MemorySourceConfig::try_new_exec(&[rows], self.schema(), columns.cloned())?)
    }
}

#[test]
fn an_apps_tables_and_functions_are_explained_even_without_a_stable_order() {
    let (context, mut database) = (SessionContext::new(), Database::with_threads(2));
    database.session = Session::builder().build_on(&context);
    context.register_table("t", Arc::new(Rotating::default())).unwrap();
    let same =
        Arc::new(|arguments: &[datafusion::logical_expr::ColumnarValue]| Ok(arguments[0].clone()));
    context.register_udf(create_udf(
        "same",
        vec![DataType::Int64],
        DataType::Int64,
        Volatility::Immutable,
        same,
    ));
    let query = "SELECT e.x, t.x AS joined, shapley, tuple FROM (EXPLAIN SHAPLEY SELECT a.x FROM t a JOIN t b ON same(a.x) = b.x) e
                 JOIN with_row_id('t') t USING (row_id) ORDER BY 1";
    assert_eq!(
        database.show("x joined shapley tuple", query),
        r#"0 0 1.0 {"x":0}, 1 1 1.0 {"x":1}, 2 2 1.0 {"x":2}"#
    );
}

#[test]
fn an_apps_aggregate_is_explained_past_what_can_be_enumerated() {
    let (context, mut database) = (SessionContext::new(), Database::with_threads(2));
    let accumulator =
        Arc::new(
            |_: AccumulatorArgs| Ok(Box::new(MaxAccumulator::try_new(&DataType::Int64)?) as _),
        );
    let (number, numbers) = (Arc::new(DataType::Int64), vec![DataType::Int64]);
    let state = Arc::new(numbers.clone());
    context.register_udaf(create_udaf(
        "peak",
        numbers,
        number,
        Volatility::Immutable,
        accumulator,
        state,
    ));
    database.session = Session::builder().build_on(&context);
    database.rows("CREATE TABLE t AS SELECT value * value AS x FROM range(1, 17)");
    let query = "SELECT COUNT(*) AS n, SUM(CAST(ABS(own.shapley - known.shapley) <= own.error AS INT)) >= 15 AS covers
                 FROM (EXPLAIN SHAPLEY (PRECISION 0.05) SELECT peak(x) FROM t) own
                 JOIN (EXPLAIN SHAPLEY SELECT MAX(x) FROM t) known USING (row_id) WHERE own.method = 'sample'";
    assert_eq!(database.show("n covers", query), "16 true");
}

#[test]
fn a_restricted_session_touches_no_other_file() {
    let (folder, mut database) = (tempfile::tempdir().unwrap(), Database::with_threads(2));
    database.session = Session::builder().restricted(true).build();
    let [open, secret, new] = ["open.csv", "secret.csv", "new/new.csv"]
        .map(|name| folder.path().join(name).display().to_string());
    [&open, &secret].iter().for_each(|path| std::fs::write(path, "a\n1\n").unwrap());
    database.register("t", open.as_ref()).unwrap();
    assert_eq!(database.show("shapley", "EXPLAIN SHAPLEY SELECT a FROM t"), "1.0");
    database.assert_fails(&format!("SELECT * FROM '{secret}'"), "no table");
    database.assert_fails(&format!("SELECT * FROM with_row_id('{secret}')"), "no table");
    for sql in [
        format!("CREATE EXTERNAL TABLE s STORED AS CSV LOCATION '{secret}'"),
        format!("COPY t TO '{new}'"),
        format!("EXPLAIN ANALYZE COPY t TO '{new}'"),
        format!(
            "PREPARE p AS SELECT * INTO u FROM t; SET datafusion.runtime.temp_directory = '{new}'"
        ),
        "SELECT * INTO u FROM t".into(),
        "INSERT INTO t VALUES (2)".into(),
        "DROP TABLE t".into(),
    ] {
        database.assert_fails(&sql, "this session is restricted");
    }
    assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 2);
}
