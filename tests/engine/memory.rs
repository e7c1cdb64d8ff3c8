//! Explanations that do not fit in memory.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::memory_pool::{FairSpillPool, MemoryPool};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use shapql::{ErrorKind, Phase, Session};

use crate::database::Database;

/// 60 shops with 100 orders each, and 4 items to an order on average.
const TABLES: &str = "
    SET datafusion.execution.batch_size = 256;
    SET datafusion.execution.sort_spill_reservation_bytes = 0;
    CREATE TABLE orders AS SELECT value AS id, value % 60 AS shop, 'order ' || value AS note FROM range(6000);
    CREATE TABLE items AS SELECT value * value % 23993 % 6000 AS id, value % 7 AS size,
        CAST(value % 101 AS DECIMAL(9, 2)) AS price FROM range(24000);
    CREATE TABLE boxes AS SELECT value AS fits FROM range(7)";
const JOIN: &str = "FROM orders JOIN items USING (id)";
const LIMIT: usize = 1 << 20;

struct Limited {
    database: Database,
    pool: Arc<dyn MemoryPool>,
    folder: tempfile::TempDir,
    /// How often the answers were about to be solved.
    starts: Arc<AtomicUsize>,
}

impl Limited {
    fn new(disk_bytes: u64) -> Self {
        let (folder, starts) = (tempfile::tempdir().unwrap(), Arc::new(AtomicUsize::new(0)));
        let pool: Arc<dyn MemoryPool> = Arc::new(FairSpillPool::new(LIMIT));
        let disk = DiskManagerBuilder::default()
            .with_mode(DiskManagerMode::Directories(vec![folder.path().into()]))
            .with_max_temp_directory_size(disk_bytes);
        let runtime = RuntimeEnvBuilder::new()
            .with_memory_pool(Arc::clone(&pool))
            .with_disk_manager_builder(disk);
        let config = SessionConfig::new().with_target_partitions(1);
        let context = SessionContext::new_with_config_rt(config, runtime.build_arc().unwrap());
        let (mut database, shared) = (Database::with_threads(2), Arc::clone(&starts));
        let is_start =
            |at: shapql::Progress| usize::from(at.phase == Phase::Solving && at.done == 0);
        database.session = Session::builder()
            .on_progress(move |at| _ = shared.fetch_add(is_start(at), Relaxed))
            .build_on(&context);
        database.rows(TABLES);
        Self { database, pool, folder, starts }
    }

    #[track_caller]
    fn assert_nothing_is_left(&self) {
        assert_eq!(self.pool.reserved(), 0);
        let folders = std::fs::read_dir(self.folder.path()).unwrap();
        assert_eq!(
            folders.flat_map(|folder| std::fs::read_dir(folder.unwrap().path()).unwrap()).count(),
            0
        );
    }
}

#[test]
fn a_spilled_run_equals_one_in_memory() {
    let (whole, limited) = (Database::new(TABLES), Limited::new(u64::MAX));
    let hard = format!("{JOIN} JOIN boxes ON fits = size");
    for (statement, method) in [
        (format!("SHAPLEY SELECT DISTINCT shop {JOIN} ORDER BY shop DESC"), "safe_plan"),
        (format!("BANZHAF (TOP 3, EXACT) SELECT DISTINCT id % 1500 {JOIN}"), "safe_plan"),
        (format!("SHAPLEY (TOP 50) SELECT shop, SUM(price) {JOIN} GROUP BY shop"), "closed_form"),
        (
            format!("SHAPLEY (TOP 5, DETAILS) SELECT shop, MAX(price) {JOIN} GROUP BY shop"),
            "compile",
        ),
        (
            format!(
                "SHAPLEY (METHOD sample, TOLERANCE 0.05, SEED 3, TOP 20) SELECT DISTINCT shop {hard}"
            ),
            "sample",
        ),
        (
            format!(
                "PROBABILITY (ENDOGENOUS (orders PROBABILITY 0.01, items PROBABILITY size / 9.0)) SELECT DISTINCT shop {JOIN}"
            ),
            "safe_plan",
        ),
    ] {
        let sql = format!("EXPLAIN {statement}");
        limited.starts.store(0, Relaxed);
        let (spilled, expected) = (limited.database.rows(&sql), whole.rows(&sql));
        assert!(limited.starts.load(Relaxed) > 1, "it did not spill: {sql}");
        assert_eq!(expected[0]["method"], method, "{sql}");
        assert!(spilled == expected, "{sql}");
        limited.assert_nothing_is_left();
    }
}

#[test]
fn answers_that_run_out_of_steps_get_a_second_try_in_any_bucket() {
    let (whole, limited) = (Database::new(TABLES), Limited::new(u64::MAX));
    // Only the first shops have lineages with cycles.
    let sql =
        "EXPLAIN SHAPLEY (MAX_NODES 1, MAX_STEPS 30000000, TOLERANCE 1e-9, TOP 1, TUPLES false)
        SELECT DISTINCT shop FROM orders JOIN items USING (id)
        JOIN boxes ON fits = CASE WHEN shop < 8 THEN size ELSE 0 END";
    let rows = whole.rows(sql);
    assert!((1..30).contains(&rows.iter().filter(|row| row["method"] == "sample").count()));
    assert!(limited.database.rows(sql) == rows);
    assert!(limited.starts.load(Relaxed) > 2);
}

#[test]
fn what_cannot_spill_fails_and_the_session_lives_on() {
    let limited = Limited::new(u64::MAX);
    let grid = "WITH g AS (SELECT id FROM orders WHERE id < 256)
        SELECT DISTINCT 1 FROM g a JOIN g b ON b.id - a.id IN (1, 16)";
    for (query, cause) in
        [(&*format!("SELECT DISTINCT 1 {JOIN}"), "for the lineages"), (grid, "for a circuit")]
    {
        let error = limited.database.try_rows(&format!("EXPLAIN SHAPLEY {query}")).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Limit);
        assert!(
            error.message().contains("memory limit") && error.message().contains(cause),
            "{error}"
        );
        limited.assert_nothing_is_left();
    }
    assert_eq!(
        limited.database.show("shapley", "EXPLAIN SHAPLEY SELECT note FROM orders WHERE id = 7"),
        "1.0"
    );
}

#[test]
fn a_full_disk_is_an_error_that_leaves_nothing() {
    let limited = Limited::new(200_000);
    let sql = format!("EXPLAIN SHAPLEY SELECT DISTINCT shop {JOIN}");
    limited.database.assert_fails(&sql, "what is past the memory limit cannot be written to");
    limited.assert_nothing_is_left();
}

#[test]
fn each_row_of_a_long_result_has_its_own_tuple() {
    let database = Database::new(
        "CREATE TABLE t AS SELECT value AS \"n\"\"\", repeat('é', value % 140) AS text FROM range(150000)",
    );
    let sql = "SELECT COUNT(*) AS n FROM (EXPLAIN SHAPLEY SELECT SUM(\"n\"\"\" * 7919 % 150001 + 1) FROM t)
        WHERE tuple = '{\"n\\\"\":' || (row_id - 1) || ',\"text\":\"' || repeat('é', (row_id - 1) % 140) || '\"}'";
    assert_eq!(database.show("n", sql), "150000");
}

#[test]
fn the_leaders_of_one_table_are_the_head_of_all_its_players() {
    let database = Database::new(TABLES);
    for value in ["SUM(price - 50)", "COUNT(*)"] {
        let rest = format!(
            "ENDOGENOUS (items WHERE id > 9)) SELECT size, {value} FROM items WHERE price <> 3 GROUP BY size"
        );
        let all = database.rows(&format!("EXPLAIN SHAPLEY ({rest}"));
        let heads = all.chunk_by(|a, b| a["size"] == b["size"]).flat_map(|answer| &answer[..4]);
        assert!(database.rows(&format!("EXPLAIN SHAPLEY (TOP 4, {rest}")).iter().eq(heads));
    }
}
