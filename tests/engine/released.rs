//! Every public item of `shapql` and `shapql-lineage` that has been released, as a program uses it:
//! by its name, its signature and its everyday traits. Such a program must go on compiling, so what is released
//! is added here and never taken out.

#![expect(clippy::type_complexity, reason = "each type spells out a released signature")]

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::num::NonZeroUsize;
use std::ops::Not;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, LazyLock};

use tokio::runtime::Runtime;

/// Compiles only if each type has all the traits.
macro_rules! have {
    ([$($traits:tt)+]: $($name:ty),+) => {{
        fn check<T: $($traits)+>() {}
        $(check::<$name>();)+
    }};
}

/// The output of a future that can move between threads.
fn awaited<T>(future: impl Future<Output = T> + Send) -> T {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());
    RUNTIME.block_on(future)
}

#[test]
fn sessions_and_statements() {
    use shapql::arrow::array::RecordBatch;
    use shapql::arrow::datatypes::SchemaRef;
    use shapql::datafusion::prelude::SessionContext;
    use shapql::{Canceller, Progress, Report, Result, Rows, Session, SessionBuilder, Statement};

    have!([Debug + Clone + Default + Send + Sync]: Session, SessionBuilder, Canceller);
    have!([Debug + Clone + Send + Sync]: Statement, Report);
    have!([Debug + Send + Unpin + futures::Stream<Item = Result<RecordBatch>>]: Rows);

    type Builder = SessionBuilder;
    let _: fn(Builder, NonZeroUsize) -> Builder = Builder::threads;
    let _: fn(Builder, usize) -> Builder = Builder::memory_limit;
    let _: fn(Builder, Option<&str>, &str, &str) -> Result<Builder> = Builder::csv_option;
    let _: fn(Builder, fn(Progress)) -> Builder = Builder::on_progress;
    let _: [fn(Builder, bool) -> Builder; 2] = [Builder::restricted, Builder::replace_tables];
    let _: fn(Builder, &SessionContext) -> Session = Builder::build_on;
    let _: fn(Builder) -> Session = Builder::build;

    let _: (fn() -> Session, fn() -> Builder) = (Session::new, Session::builder);
    let _: [fn(&Session, &'static Path) -> Result<()>; 2] =
        [Session::register_folder, Session::check_output];
    let _: fn(&Session, &str, SchemaRef, Vec<RecordBatch>) -> Result<()> =
        Session::register_batches;

    let _: fn(&str) -> Result<Vec<Statement>> = Statement::split;
    let _: fn(Statement, &Canceller) -> Statement = Statement::cancelled_by;
    let _: [fn(Statement) -> Statement; 2] = [Statement::with_report, Statement::report_only];
    let _: (fn() -> Canceller, fn(&Canceller)) = (Canceller::new, Canceller::cancel);

    let _: fn(&Rows) -> SchemaRef = Rows::schema;
    let _: fn(&Rows) -> Vec<String> = Rows::warnings;
    let _: fn(&Rows) -> Option<Report> = Rows::report;
    let _: fn(&Report, usize, bool) -> String = Report::to_text;
    let _: fn(&Report) -> String = Report::to_html;
    let _: fn(&Report, usize) -> String = Report::to_html_table;

    let (session, statements) = (Session::new(), Statement::split("SELECT 1").unwrap());
    let registered: Result<()> = awaited(session.register_path("t", "no such file.csv"));
    assert!(registered.is_err());
    let all: [Result<Rows>; 3] = [
        awaited(session.sql("SELECT 1")),
        awaited(session.execute(&statements[0])),
        awaited(session.execute_all(&statements)),
    ];
    for mut rows in all.map(Result::unwrap) {
        let first: Result<Option<RecordBatch>> = awaited(rows.next_batch());
        let rest: Result<Vec<RecordBatch>> = awaited(rows.collect());
        assert_eq!((first.unwrap().unwrap().num_rows(), rest.unwrap().len()), (1, 0));
    }
    let () = awaited(session.jobs_closed());
}

#[test]
fn blocking_sessions() {
    use shapql::arrow::array::RecordBatch;
    use shapql::arrow::datatypes::SchemaRef;
    use shapql::blocking::{Rows, Session};
    use shapql::{Report, Result, Statement};

    have!([Debug + Clone + Send + Sync]: Session);
    have!([Debug + Send + Iterator<Item = Result<RecordBatch>>]: Rows);
    let _: fn() -> Result<Session> = Session::new;
    let _: fn(shapql::Session) -> Result<Session> = Session::over;
    let _: fn(&Session) -> &shapql::Session = Session::inner;
    let _: fn(&Session, &str, &'static Path) -> Result<()> = Session::register_path;
    let _: fn(&Session, &str) -> Result<Rows> = Session::sql;
    let _: fn(&Session, &Statement) -> Result<Rows> = Session::execute;
    let _: fn(&Rows) -> SchemaRef = Rows::schema;
    let _: fn(&Rows) -> Vec<String> = Rows::warnings;
    let _: fn(&Rows) -> Option<Report> = Rows::report;
}

#[test]
fn typed_options() {
    use shapql::{Explain, Method, Players, Result, Statement};

    have!([Debug + Clone + Send + Sync]: Explain, Players);
    have!([Debug + Copy + Eq + Send + Sync]: Method);
    let _: [fn(String) -> Explain; 3] = [Explain::shapley, Explain::banzhaf, Explain::lineage];
    let _: [fn(&'static str) -> Explain; 3] =
        [Explain::shapley, Explain::banzhaf, Explain::lineage];
    let _: fn(Explain, Players) -> Explain = Explain::endogenous;
    let _: [fn(Explain, &str) -> Explain; 2] = [Explain::exogenous, Explain::of];
    let _: fn(Explain) -> Explain = Explain::of_exists;
    let _: [fn(Explain, u64) -> Explain; 3] = [Explain::top, Explain::max_nodes, Explain::seed];
    let _: [fn(Explain, bool) -> Explain; 4] =
        [Explain::exact, Explain::tuples, Explain::plan, Explain::models];
    let _: fn(Explain, Method) -> Explain = Explain::method;
    let _: fn(Explain, f64) -> Explain = Explain::tolerance;
    let _: fn(&Explain) -> Result<Statement> = Explain::statement;
    let _: fn(&str) -> Players = Players::of;
    let _: [fn(Players, &str) -> Players; 2] = [Players::filter, Players::by];
    use Method::{Auto, Compile, Enumerate, SafePlan, Sample, Stretch};
    let _ = [Auto, SafePlan, Stretch, Compile, Enumerate, Sample];
}

#[test]
fn errors_and_progress() {
    use shapql::{Error, ErrorKind, Phase, Position, Progress};

    have!([std::error::Error + Clone + Send + Sync]: Error);
    have!([Debug + Copy + Eq + Send + Sync]: ErrorKind, Position, Phase, Progress);
    let _: fn(shapql::Result<(), u8>) -> Result<(), u8> = |result| result;
    let _: fn(&Error) -> ErrorKind = Error::kind;
    let _: fn(&Error) -> &str = Error::message;
    let _: fn(&Error) -> Option<Position> = Error::position;
    let _: fn(Position) -> [u64; 2] = |at| [at.line, at.column];
    let _: fn(Progress) -> (Phase, usize, usize) = |at| (at.phase, at.done, at.total);
    use ErrorKind::{Cancelled, Cluster, Data, Internal, Limit, Query, Syntax, Unsupported};
    let _ = [Syntax, Query, Unsupported, Data, Limit, Internal, Cancelled, Cluster];
    let _ = [Phase::Reading, Phase::Solving, Phase::Writing];
}

#[cfg(feature = "polars")]
#[test]
fn polars_frames() {
    use polars::prelude::DataFrame;
    use shapql::{Result, Session, blocking};

    let _: fn(&Session, &str, &DataFrame) -> Result<()> = Session::register_polars;
    let _: fn(&mut blocking::Rows) -> Result<DataFrame> = blocking::Rows::collect_polars;
    let mut rows = awaited(Session::new().sql("SELECT 1")).unwrap();
    let frame: Result<DataFrame> = awaited(rows.collect_polars());
    assert_eq!(frame.unwrap().height(), 1);
}

#[cfg(feature = "cluster")]
#[test]
fn clusters() {
    use shapql::cluster::{Address, Executor, Scheduler};
    use shapql::{Error, Result, SessionBuilder};

    have!([Debug + Display + Clone + Eq + std::str::FromStr<Err = Error> + Send + Sync]: Address);
    have!([Debug + Send + Sync]: Scheduler, Executor);
    let _: fn(SessionBuilder, Address) -> SessionBuilder = SessionBuilder::cluster;
    let _: fn(&Scheduler) -> &Address = Scheduler::address;
    let _: fn(Address) -> Executor = Executor::new;
    let _: fn(Executor, &str) -> Executor = Executor::bind;
    let _: fn(Executor, NonZeroUsize) -> Executor = Executor::threads;
    let _: fn(Executor, fn(usize)) -> Executor = Executor::on_work;
    let _: fn(&str, u16) -> Result<Scheduler> = |host, port| awaited(Scheduler::bind(host, port));
    let _: fn(Scheduler) -> Result<()> = |scheduler| awaited(scheduler.serve());
    let _: fn(Executor) -> Result<()> = |executor| awaited(executor.serve());
}

#[test]
fn formulas_and_solvers() {
    use shapql_lineage::{
        Attribution, BigInt, BigRational, Error, Formula, Measure, Method, Node, Options, ReadOnce,
        Result, Solver, Value,
    };

    have!([Debug + Copy + Ord + Hash + Not<Output = Node>]: Node);
    have!([Debug + Clone + Eq + Hash + Default]: Formula);
    have!([Debug + Copy + Eq]: Measure, Method);
    have!([Debug + Clone + Default]: Measure, Options, Value);
    have!([Debug + Clone]: Attribution);
    have!([PartialEq]: Value);
    have!([std::error::Error + Display + Clone + Eq]: Error);
    have!([Send + Sync]: Node, Formula, Options, Value, Attribution, Error, ReadOnce, Solver);

    let _: (Node, Node, fn(u32) -> Node) = (Node::TRUE, Node::FALSE, Node::variable);
    assert_eq!(Node::LIMIT, 1u32 << 30);
    let _: fn() -> Formula = Formula::new;
    let _: [fn(&mut Formula, Vec<Node>) -> Node; 2] = [Formula::and, Formula::or];
    let _: fn(&Formula, Node) -> Vec<u32> = Formula::variables;
    let _: fn(&Formula, Node) -> bool = |formula, root| formula.evaluate(root, |_: u32| true);
    let _: fn(&Formula, Node) -> Result<String> =
        |formula, root| formula.to_expression(root, |variable: u32| variable.to_string());
    let _: fn(&Formula, Node, usize) -> Option<u8> = |formula, root, leaves| {
        formula.fold_tree(root, leaves, |_: u32, _: bool| 0, |_: bool, _: Vec<u8>| 1)
    };

    let _: fn(Options, Measure) -> Options = Options::measure;
    let _: fn(Options, Method) -> Options = Options::method;
    let _: [fn(Options, bool) -> Options; 2] = [Options::exact, Options::vector_lanes];
    let _: [fn(Options, u64) -> Options; 2] = [Options::max_nodes, Options::seed];
    let _: fn(Options, f64) -> Options = Options::tolerance;
    let _: fn(Options, Arc<AtomicBool>) -> Options = Options::interrupt;
    let _ = [Measure::Shapley, Measure::Banzhaf];
    use Method::{ClosedForm, Compile, Enumerate, Sample, Stretch};
    let names: [&'static str; 5] =
        [Compile, Enumerate, Stretch, Sample, ClosedForm].map(Method::name);
    assert_eq!(names, ["compile", "enumerate", "stretch", "sample", "closed_form"]);

    let _: fn(Formula) -> ReadOnce = ReadOnce::new;
    let _: fn(&ReadOnce) -> &Formula = ReadOnce::formula;
    let _: fn(Options) -> Solver = Solver::new;
    let _: fn(&Solver, &Formula, Node) -> Result<Attribution> = Solver::solve;
    let _: fn(&Solver, &ReadOnce, Node) -> Result<Attribution> = Solver::solve_read_once;
    let _: fn(&Solver, &Formula, Node) -> Result<Vec<BigInt>> = Solver::count_by_size;

    let _: fn(&Attribution) -> Method = Attribution::method;
    let _: fn(&Attribution, u32) -> Option<&Value> = Attribution::get;
    let _: fn(&Attribution) -> (usize, Option<(u32, &Value)>) =
        |values| (values.iter().len(), values.iter().next());
    let _: fn(&Attribution) -> &Arc<[Value]> = Attribution::classes;
    let _: fn(&Attribution, usize) -> Vec<(u32, u32)> = Attribution::ranked;
    let _: fn(Value) -> (f64, f64, Option<BigRational>) =
        |value| (value.value, value.error, value.fraction);
    let _: fn(Error) -> Option<(usize, u64, String)> = |error| match error {
        Error::Syntax { line, cause, .. } => Some((line, 0, cause)),
        Error::TooManyNodes { limit, .. } => Some((0, limit, String::new())),
        _ => None,
    };
    let _: ([fn(String) -> Error; 2], Error) = ([Error::Limit, Error::Invalid], Error::Interrupted);
}

#[test]
fn functions_and_reductions() {
    use shapql_lineage::{Attribution, BigInt, BigRational, Function, Options, Result, reductions};

    have!([Debug + Clone + Send + Sync]: Function);
    let _: fn(&str) -> Result<Function> = Function::parse;
    let _: [fn(&Function) -> usize; 2] = [Function::variable_count, Function::size];
    let _: fn(&Function, usize) -> String = Function::name;
    let _: fn(&Function) -> bool = Function::is_circuit;
    let _: fn(&Function) -> bool = |function| function.evaluate(|_: usize| true);
    let _: fn(&Function, usize, bool) -> Result<Function> = Function::condition;
    type Copies = fn(usize) -> usize;
    let _: fn(&Function, Copies) -> Result<Function> = Function::or_substitute;
    let _: fn(&Function, Copies) -> Result<Function> = Function::and_substitute;
    let _: fn(&Function, &Options) -> Result<Function> = Function::compile;
    let _: fn(&Function, &Options) -> Result<String> = Function::to_nnf;
    let _: fn(&Function, &Options) -> Result<String> = Function::to_dot;
    let _: fn(&Function, &Options) -> Result<BigInt> = Function::count;
    let _: fn(&Function, &Options) -> Result<Vec<BigInt>> = Function::count_by_size;
    let _: fn(&Function, &Options) -> Result<Attribution> = Function::values;

    type Counts = Result<Vec<BigInt>>;
    type Oracle<T> = fn(&Function) -> T;
    type Shapley = fn(&Function, usize) -> Result<BigRational>;
    let _: fn(&Function, Oracle<Counts>) -> Result<Vec<BigRational>> =
        reductions::shapley_from_counts_by_size;
    let _: fn(&Function, Oracle<Result<BigInt>>) -> Counts =
        reductions::counts_by_size_from_or_counts;
    let _: fn(&Function, Oracle<Result<BigInt>>) -> Counts =
        reductions::counts_by_size_from_and_counts;
    let _: fn(&Function, Shapley) -> Counts = reductions::counts_by_size_from_shapley;
}

#[test]
fn numeric_games() {
    use shapql_lineage::game::{Game, Games, Number, Operation, Rounding, Term, total};
    use shapql_lineage::{Attribution, BigRational, Formula, Node, Options, Result, Solver};

    have!([Debug + Copy + Eq + Hash]: Term, Operation, Rounding);
    have!([Debug + Clone + Ord]: Term, Number);
    have!([From<BigRational>]: Number);
    have!([Debug + Send + Sync]: Game, Games, Number);
    let _ = [Operation::Add, Operation::Subtract, Operation::Multiply, Operation::Divide];
    let _: (Rounding, fn(i8) -> Rounding) = (Rounding::Truncate, Rounding::Places);
    assert!(Term::ZERO < Term::ONE);
    let _: fn(Vec<f64>) -> f64 = total;
    let _: fn(i128, i16) -> Number = Number::decimal;
    let _: fn(f32) -> Option<Number> = Number::written;
    let _: fn(&Number) -> f64 = Number::to_f64;

    type Rows = Vec<(Node, Term)>;
    let _: fn(u32) -> Result<Games> = Games::new;
    let _: fn(&Games, Node) -> Option<&Formula> = Games::lineage;
    let _: [fn(&mut Games, Vec<Node>) -> Node; 2] = [Games::and, Games::or];
    let _: fn(&mut Games, Number) -> Term = Games::constant;
    let _: fn(&mut Games, Node, Term, Term) -> Term = Games::choice;
    let _: fn(&mut Games, Operation, Term, Term) -> Term = Games::binary;
    let _: fn(&mut Games, Rounding, Term) -> Term = Games::round;
    let _: [fn(&mut Games, Rows) -> Term; 3] = [Games::sum, Games::max, Games::min];
    let _: [fn(&mut Games, Term, Term) -> Node; 2] = [Games::less, Games::equal];
    let _: fn(&Games, Node, &Options) -> Result<bool> = Games::is_possible;
    let _: fn(&Games, Term) -> f64 = Games::worth_of_all;
    let _: fn(&Solver, &mut Games, Term) -> Game = Solver::prepare;
    let _: fn(&Solver, &Games, &Game) -> Result<Attribution> = Solver::solve_game;
    let _: fn(&Solver, &[Number]) -> Result<Attribution> = Solver::solve_table;
}

#[test]
fn metrics_and_their_options() {
    use shapql::{Explain, Phase, Players};
    use shapql_lineage::game::{Fold, Games, Number, Operation, Oracle, Rounding, Term};
    use shapql_lineage::{Attribution, Node, Options, Result, Solver};

    let _ = Phase::Waiting;
    let _: fn(String) -> Explain = Explain::influence;
    let _: [fn(Explain, f64) -> Explain; 2] = [Explain::precision, Explain::baseline];
    let _: fn(Explain, u64) -> Explain = Explain::max_steps;
    let _: fn(Explain) -> Explain = Explain::baseline_all;
    let _: fn(Explain, bool) -> Explain = Explain::details;
    let _: fn(Players, &[&str]) -> Players = Players::by_each;

    let _: fn(Options, f64) -> Options = Options::precision;
    let _: (u64, fn(Options, u64) -> Options) = (Options::MAX_STEPS, Options::max_steps);
    let _: fn(&Attribution) -> bool = Attribution::is_cut_short;
    let _: fn(Attribution) -> Result<Vec<(u32, f64)>, Attribution> = Attribution::into_doubles;

    type Rows = Vec<(Node, Term)>;
    type Computed = fn(&Number, &Number) -> Option<Number>;
    type IsPeer = fn(usize) -> bool;
    type Pair = (Node, [Term; 2]);
    let _ = (Fold::Sum, Fold::Last, Operation::Power, Operation::Logarithm, Rounding::Floor);
    let _: fn(f64) -> Option<Number> = Number::of_double;
    let _: fn(&Number) -> f64 = Number::to_nearest_f64;
    let _: fn(&Games, Term) -> Option<&Number> = Games::value;
    let _: fn(&mut Games, Term, Term, &Computed) -> Option<Term> = Games::computed;
    let _: fn(&mut Games, Vec<(Node, Number)>) -> Term = Games::sum_of_numbers;
    let _: fn(&mut Games, &[Pair], bool) -> Term = Games::covariance;
    let _: fn(&mut Games, Number, Rows) -> Term = Games::quantile;
    let _: fn(&mut Games, Fold, Term, Rows, IsPeer) -> Vec<Term> = Games::running;
    let _: fn(&mut Games, Node) -> Option<Node> = Games::expanded;
    let _: [fn(&Games, Term) -> f64; 2] = [Games::size_of_all, Games::worth_of_none];
    let _: fn(&Games, Term) -> Number = Games::number_of_all;
    let _: fn(&Solver, &Games, Term, bool) -> Result<Attribution> = Solver::gains;

    struct Nobody;
    impl Oracle for Nobody {
        fn players(&self) -> u32 {
            0
        }
        fn games(&self) -> usize {
            2
        }
        fn ask(&self, _: &[bool], _: &mut [f64]) -> Result<u64> {
            Ok(1)
        }
    }
    assert_eq!(Solver::new(Options::default()).sample_oracle(&Nobody).unwrap().len(), 2);
}

#[test]
fn changes() {
    use shapql::blocking::Session;
    use shapql::{Change, Explain};

    let session = Session::new().unwrap();
    session.sql("CREATE TABLE t (k INT, x INT) AS VALUES (1, 5), (2, 7); CREATE TABLE u AS SELECT k, 6 AS x FROM t").unwrap();
    let (between, since) = (Change::between("t", "k = 1", "k = 2"), Change::since("t", "u"));
    for (change, players) in [
        (between.clone(), 2),
        (between.by("k > 0"), 1),
        (since.clone().key(&["k"]), 2),
        (since.by_each(&["k", "x"]), 5),
    ] {
        let statement =
            Explain::shapley("SELECT SUM(x) FROM t").change(change).statement().unwrap();
        assert_eq!(
            session
                .execute(&statement)
                .unwrap()
                .map(|batch| batch.unwrap().num_rows())
                .sum::<usize>(),
            players
        );
    }
}

#[test]
fn comparisons() {
    use shapql::{Change, Explain, Players};

    let _: fn(Explain, bool) -> Explain = Explain::balanced;
    let _: [fn(Explain, u64) -> Explain; 2] = [Explain::max_segments, Explain::max_depth];
    let _: fn(Players, &[&str]) -> Players = Players::by_segments;
    let _: fn(Change, &[&str]) -> Change = Change::by_segments;
}

#[test]
fn periods_factors_and_why() {
    use shapql::{Change, Explain, Period, Report, Why, blocking};

    let _: fn(&str, &str, u64) -> Change = Change::over;
    let _: [fn(Explain, &str) -> Explain; 2] = [Explain::factor, Explain::factor_with_mix];
    let _: [fn(Why, &str) -> Why; 3] = [Why::time, Why::by, Why::filter];
    let _: fn(Why, &str, &str) -> Why = Why::between;
    let _: fn(&blocking::Session, &Why) -> shapql::Result<blocking::Rows> = blocking::Session::why;
    let _: fn(Report, &str) -> Report = Report::with_title;
    let _: (fn(&Report) -> String, fn(&Report) -> Option<String>) =
        (Report::to_markdown, Report::to_svg);
    let _ =
        Why::new("t", "COUNT(*)").period(Period::Day).with_runners_up(true).on_statement(|_| {});
    assert_eq!("quarter".parse::<Period>().unwrap(), Period::Quarter);
}

#[test]
fn provenance() {
    use shapql::arrow::util::display::array_value_to_string;
    use shapql::{Explain, Players, Semiring, Token, blocking};
    use shapql_lineage::game::{Games, Network, Number};
    use shapql_lineage::{Formula, Function, Mean, Node, Options, ReadOnce, Solver};

    struct Widest;
    impl Semiring for Widest {
        type Value = f64;
        const IS_IDEMPOTENT: bool = true;
        fn player(&self, player: Token) -> f64 {
            assert!(player.name().starts_with("e:"));
            player.weight()
        }
        fn sum(&self, terms: Vec<f64>) -> f64 {
            terms.into_iter().fold(0.0, f64::max)
        }
        fn product(&self, factors: Vec<f64>) -> f64 {
            factors.into_iter().fold(f64::INFINITY, f64::min)
        }
        fn size(&self, _: &f64) -> [usize; 2] {
            [1, 0]
        }
    }
    let session =
        blocking::Session::over(shapql::Session::builder().semiring("Widest", Widest).build())
            .unwrap();
    session.sql("CREATE TABLE e (a INT, b INT, w INT) AS VALUES (1, 2, 7), (2, 1, 9), (2, 3, 5), (1, 3, 4)").unwrap();
    let reach = "WITH RECURSIVE r(n) AS (SELECT 1 UNION SELECT b FROM r JOIN e ON a = n) SELECT n FROM r WHERE n = 3";
    for (explain, column, expected) in [
        (
            Explain::lineage(reach).endogenous(Players::of("e").weight("w")).semiring("widest"),
            "provenance",
            "5",
        ),
        (
            Explain::probability(reach)
                .endogenous(Players::of("e").probability("0.5"))
                .possible(true),
            "probability",
            "0.625",
        ),
        (Explain::shapley("SELECT a FROM e WHERE w > 8").missing("a = 1"), "player", "w > 8"),
    ] {
        let batch =
            session.execute(&explain.statement().unwrap()).unwrap().next().unwrap().unwrap();
        assert_eq!(array_value_to_string(&batch[column], 0).unwrap(), expected);
    }

    let options = Options::default().probabilities([0.25].into());
    let (solver, x, mut games) =
        (Solver::new(options.clone()), Node::variable(0), Games::new(1).unwrap());
    let network = Network::new(2, [(0, 1, &[0][..])]);
    assert_eq!(network.conditions(&mut games, &options).unwrap(), [Node::TRUE, x]);
    assert_eq!(solver.solve_paths(&network, &[(1, &[])]).unwrap().get(0).unwrap().value, 0.25);
    let term = games.sum([(x, shapql_lineage::game::Term::ONE)]);
    let game = solver.prepare(&mut games, term);
    let _ = Solver::mean_of_oracle;
    for mean in [
        Function::parse("x").unwrap().probability(&options),
        solver.probability(&Formula::new(), x),
        solver.probability_of_read_once(&ReadOnce::new(Formula::new()), x),
        solver.probability_of_paths(&network, &[(1, &[])]),
        solver.mean(&games, &game),
        solver.mean_of_table(&[0, 1].map(|digits| Number::decimal(digits, 0))),
    ] {
        let Mean { value, method, is_cut_short, .. } = mean.unwrap();
        assert!(value.value == 0.25 && method.name() != "sample" && !is_cut_short);
    }
}

#[test]
fn memory_and_rankings() {
    use shapql_lineage::{Error, Function, Memory, Options, Ranking};

    #[derive(Debug)]
    struct Empty;
    impl Memory for Empty {
        fn take(&self, _: usize) -> bool {
            false
        }
        fn give_back(&self, _: usize) {}
    }

    assert_eq!(shapql_lineage::Formula::with_capacity(1, 2), shapql_lineage::Formula::new());
    let options = Options::default().memory(std::sync::Arc::new(Empty));
    let Ranking { variables, runs, .. } =
        Function::parse("a & (b | c)").unwrap().values(&options).unwrap().ranking(2);
    assert_eq!((variables, runs.iter().map(|run| run.1).collect()), (vec![0, 1], vec![1, 2]));
    let chain: Vec<_> = (0..2000).map(|at| format!("x{at} & x{}", at + 1)).collect();
    assert_eq!(
        Function::parse(&chain.join(" | ")).unwrap().values(&options).unwrap_err(),
        Error::Memory
    );
}

#[test]
fn dialects_and_edits() {
    use shapql::blocking::Session;
    use shapql::{Dialect, Explain};

    let session =
        Session::over(shapql::Session::builder().dialect(Dialect::DuckDb).build()).unwrap();
    assert_eq!("postgresql".parse::<Dialect>().unwrap(), Dialect::PostgreSql);
    let _ = [Dialect::Snowflake, Dialect::BigQuery];
    let explain = Explain::shapley("SELECT SUM(x / 2) FROM (VALUES (3)) t (x)");
    let statement =
        explain.previously("SELECT SUM(x) FROM (VALUES (3)) t (x);").statement().unwrap();
    let mut rows = session.execute(&statement.report_only()).unwrap();
    rows.try_for_each(|batch| batch.map(drop)).unwrap();
    assert!(rows.report().unwrap().to_text(100, false).contains("-1.5"));
}
