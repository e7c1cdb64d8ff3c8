//! A session that tests can use without `await`, with results as JSON.

use std::num::NonZeroUsize;
use std::path::Path;

use datafusion::arrow::json::writer::{JsonArray, WriterBuilder};
use serde_json::{Map, Value};
use shapql::{Error, Session};
use tokio::runtime::Runtime;

pub type Row = Map<String, Value>;

pub struct Database {
    pub session: Session,
    pub runtime: Runtime,
}

impl Database {
    pub fn with_threads(threads: usize) -> Self {
        let session = Session::builder().threads(NonZeroUsize::new(threads).unwrap()).build();
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        Self {
            session,
            runtime: runtime
                .worker_threads(threads)
                .thread_stack_size(64 << 20)
                .enable_all()
                .build()
                .unwrap(),
        }
    }

    /// With a scheduler and an executor in this process, which can have only one.
    #[cfg(feature = "cluster")]
    pub fn on_cluster() -> Self {
        use shapql::cluster::{Executor, Scheduler};
        let runtime = Self::with_threads(2).runtime;
        let scheduler = runtime.block_on(Scheduler::bind("127.0.0.1", 0)).unwrap();
        let address = scheduler.address().clone();
        runtime.spawn(scheduler.serve());
        runtime.spawn(Executor::new(address.clone()).serve());
        let database = Self { session: Session::builder().cluster(address).build(), runtime };
        database.rows("SET datafusion.execution.target_partitions = 3");
        database
    }

    pub fn new(script: &str) -> Self {
        let database = Self::with_threads(2);
        database.rows(script);
        database
    }

    /// The tables `dept`, `emp` and `project`, and `old_dept` and `old_emp`.
    pub fn company() -> Self {
        let database = Self::with_threads(2);
        for name in ["dept", "emp", "project", "old_dept", "old_emp"] {
            let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("cases/{name}.csv"));
            database.register(name, &path).unwrap();
        }
        database
    }

    pub fn register(&self, name: &str, path: &Path) -> Result<(), Error> {
        self.runtime.block_on(self.session.register_path(name, path))
    }

    pub fn try_rows(&self, sql: &str) -> Result<Vec<Row>, Error> {
        let (session, sql) = (self.session.clone(), sql.to_owned());
        let task = self.runtime.spawn(async move { session.sql(&sql).await?.collect().await });
        let mut writer =
            WriterBuilder::new().with_explicit_nulls(true).build::<_, JsonArray>(Vec::new());
        self.runtime.block_on(task).unwrap()?.iter().for_each(|batch| writer.write(batch).unwrap());
        writer.finish().unwrap();
        Ok(serde_json::from_slice(&writer.into_inner()).unwrap())
    }

    /// The warnings of a statement, one after another.
    pub fn warnings(&self, sql: &str) -> String {
        let (session, sql) = (self.session.clone(), sql.to_owned());
        let task = self.runtime.spawn(async move {
            let mut rows = session.sql(&sql).await.unwrap();
            while rows.next_batch().await.unwrap().is_some() {}
            rows.warnings().concat()
        });
        self.runtime.block_on(task).unwrap()
    }

    /// Some columns of each row: spaces between the columns, commas between the rows.
    pub fn show(&self, columns: &str, sql: &str) -> String {
        let row = |row: &Row| {
            columns.split(' ').map(|name| text(&row[name])).collect::<Vec<_>>().join(" ")
        };
        self.rows(sql).iter().map(row).collect::<Vec<_>>().join(", ")
    }

    /// Asserts that a statement fails, and that its message has `cause`.
    #[track_caller]
    pub fn assert_fails(&self, sql: &str, cause: &str) {
        let error = self.try_rows(sql).expect_err(sql).to_string();
        assert!(error.contains(cause), "{sql}\n{error}");
    }

    pub fn rows(&self, sql: &str) -> Vec<Row> {
        self.try_rows(sql).unwrap_or_else(|error| panic!("{sql}\n{error}"))
    }
}

/// A value as it is written, without the quotes of a string.
pub fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

/// `table:row`, in a change `table:old>new`, or the name of a group.
pub fn player(row: &Row) -> Option<String> {
    let group = row.get("player").and_then(Value::as_str).map(str::to_owned);
    let id = |id: &Value| id.as_i64().map_or(String::new(), |id| id.to_string());
    let old = row.get("old_row_id").map_or(String::new(), |old_id| id(old_id) + ">");
    group.or_else(|| Some(format!("{}:{old}{}", row["table_name"].as_str()?, id(&row["row_id"]))))
}

pub fn fraction(text: &str) -> f64 {
    num_traits::ToPrimitive::to_f64(&text.parse::<shapql_lineage::BigRational>().unwrap()).unwrap()
}
