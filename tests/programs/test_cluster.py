"""Statements on a scheduler with two executors, and tables on S3, beside local runs over files."""

import gzip
import json
import os
import signal
import socket
import subprocess
import time
from pathlib import Path

import boto3
import pyarrow.csv
import pyarrow.parquet
import pytest

import shapql
from conftest import BINARY, ROOT, run
from servers import Cluster, Server, start_s3

WORKLOAD = sorted((ROOT / "tests/bench/workload").glob("*.sql"))
COMPANY = ROOT / "tests/cases"
CASES = [json.loads(line) for line in (COMPANY / "cases.jsonl").read_text().splitlines()]
CITIES = "EXPLAIN SHAPLEY SELECT DISTINCT city FROM shops JOIN sales USING (shop)"
NATIONS = "FROM customer JOIN orders ON c_custkey = o_custkey"


@pytest.fixture(scope="module")
def s3():
    server, settings = start_s3()
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name, value in settings.items():
            patch.setenv(name, value)
        client = boto3.client("s3")
        client.create_bucket(Bucket="bucket")
        yield client
    server.stop()


@pytest.fixture(scope="module")
def cluster(s3):
    with Cluster(2) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def tpch(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tpch")
    run("generate", "tpch", "--scale", "0.002", folder)
    return folder


def rows(*arguments):
    return run(*arguments, "--format", "json").stdout.splitlines()


def assert_same(cluster, folder, sql):
    """The same rows in the same order, to the last digit."""
    local = rows("-d", folder, "-c", sql)
    assert rows("-d", folder, "-c", sql, "--cluster", cluster.address) == local
    return local


@pytest.mark.parametrize("path", WORKLOAD, ids=lambda path: path.stem)
def test_the_workload(cluster, tpch, path):
    assert assert_same(cluster, tpch, f"EXPLAIN SHAPLEY {path.read_text()}")


def test_a_python_session(cluster, tpch):
    sql = f"EXPLAIN SHAPLEY (TOP 2) SELECT DISTINCT c_mktsegment {NATIONS}"
    before, results = sum(cluster.solved()), []
    for session in [shapql.Session(), shapql.Session(cluster=cluster.address)]:
        session.register_folder(tpch)
        results.append(session.sql(sql).to_dicts())
    assert results[0] == results[1]
    assert sum(cluster.solved()) == before + 5
    with pytest.raises(shapql.Error, match="df://"):
        shapql.Session(cluster="localhost")


@pytest.mark.parametrize(
    "sql",
    [
        "PROBABILITY (ENDOGENOUS (sales PROBABILITY 0.5)) SELECT DISTINCT shop FROM sales",
        "SHAPLEY (ENDOGENOUS (sales PROBABILITY 0.5)) SELECT MAX(amount) FROM sales",
        "SHAPLEY (MISSING (shop = 'Plaza')) SELECT shop FROM sales WHERE amount > 100",
        "LINEAGE (SEMIRING how) SELECT city FROM shops JOIN sales USING (shop)",
        """SHAPLEY WITH RECURSIVE r(n) AS (SELECT 0 UNION SELECT amount FROM r JOIN sales
           ON amount > n) SELECT n FROM r""",
    ],
)
def test_other_provenance(cluster, folder, sql):
    assert assert_same(cluster, folder, f"EXPLAIN {sql}")


def test_both_executors_solve_and_no_answer_is_solved_twice(cluster, tpch):
    before = cluster.solved()
    sql = f"EXPLAIN SHAPLEY (TOP 1) SELECT DISTINCT c_name {NATIONS}"
    answers = len(assert_same(cluster, tpch, sql))
    work = [now - then for now, then in zip(cluster.solved(), before, strict=True)]
    assert min(work) > 0 and sum(work) == answers


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_the_cases(cluster, case):
    sql = f"EXPLAIN SHAPLEY ({', '.join(filter(None, [case['options'], 'EXACT']))}) {case['query']}"
    assert_same(cluster, COMPANY, sql)


@pytest.mark.parametrize(
    "query",
    [
        f"SELECT DISTINCT c_nationkey {NATIONS} WHERE c_custkey < 60",
        f"SELECT c_mktsegment, AVG(o_totalprice) {NATIONS} WHERE c_custkey < 30 GROUP BY 1",
        """SELECT DISTINCT o_orderpriority FROM orders WHERE o_custkey < 20 AND NOT EXISTS
           (SELECT 1 FROM orders o WHERE o.o_custkey = orders.o_custkey
            AND o.o_totalprice > 2 * orders.o_totalprice)""",
        f"""SELECT o_orderpriority {NATIONS} WHERE c_custkey < 20 AND o_totalprice >
            (SELECT AVG(c_acctbal) * 30 FROM customer WHERE c_custkey < 25)""",
    ],
    ids=["clauses", "average", "negation", "comparison"],
)
def test_sampled_values(cluster, tpch, query):
    sql = f"EXPLAIN SHAPLEY (METHOD sample, TOLERANCE 0.05, SEED 7) {query}"
    assert '"sample"' in assert_same(cluster, tpch, sql)[0]


@pytest.mark.parametrize(
    "sql",
    [
        "EXPLAIN LINEAGE (MODELS) SELECT DISTINCT city FROM shops JOIN sales USING (shop)",
        "EXPLAIN BANZHAF SELECT DISTINCT city, product FROM shops, sales ORDER BY 2 DESC LIMIT 3",
        "EXPLAIN SHAPLEY SELECT city FROM shops WHERE false",
        "EXPLAIN SHAPLEY SELECT DISTINCT (amount / 1000) * (amount * 1e0), NULL FROM sales",
        f"""SELECT s.*, shapley FROM ({CITIES})
            JOIN with_row_id('sales') s USING (row_id) ORDER BY 4, 5""",
        "SELECT * FROM shops a LEFT JOIN with_row_id('sales') b ON a.shop < b.shop ORDER BY 1, 6",
        "SELECT city FROM shops WHERE shop NOT IN (SELECT shop FROM sales WHERE amount < 50)",
        """CREATE TABLE t AS SELECT * FROM sales;
           EXPLAIN SHAPLEY SELECT shop, MAX(amount) FROM t GROUP BY 1""",
    ],
)
def test_other_statements(cluster, folder, sql):
    assert_same(cluster, ".", sql)


def test_a_report_is_the_same(cluster, folder):
    run("-d", ".", "-c", CITIES, "-o", "local.html")
    run("-d", ".", "-c", CITIES, "-o", "remote.html", "--cluster", cluster.address)
    assert Path("remote.html").read_text() == Path("local.html").read_text()


@pytest.fixture
def large(folder):
    """Tables of several files or pieces, in the forms that need more than a path to be read."""
    text = "id;price\n" + "".join(f"{id};{id % 97},5\n" for id in range(400_000))
    options = pyarrow.csv.ParseOptions(delimiter=";")
    table = pyarrow.csv.read_csv(pyarrow.BufferReader(text.encode()), parse_options=options)
    for day in [1, 2]:
        for name in ["text", "packed", "columns"]:
            Path(f"data/{name}/day={day}").mkdir(parents=True)
        Path(f"data/text/day={day}/part.csv").write_text(text)
        packed = gzip.compress(text[:2000].rsplit("\n", 1)[0].encode("utf-16"))
        Path(f"data/packed/day={day}/part.csv.gz").write_bytes(packed)
        path = f"data/columns/day={day}/part.parquet"
        pyarrow.parquet.write_table(table, path, row_group_size=30_000)
    Path("data/lines.jsonl").write_text('{"id": 5, "day": 1}\n')
    Path("data/text/_SUCCESS").touch()
    where = "WHERE id IN (5, 77, 200001, 399999)"
    names = ["text", "packed", "columns", "lines"]
    return ";".join(
        f"EXPLAIN SHAPLEY SELECT day, SUM(id) FROM {name} {where} GROUP BY 1" for name in names
    )


def test_row_ids_over_many_files_here_and_on_s3(cluster, s3, large):
    local = assert_same(cluster, "data", large)
    assert json.loads(local[4])["row_id"] == 800_000
    for path in filter(Path.is_file, Path("data").rglob("*")):
        s3.upload_file(str(path), "bucket", str(path))
    assert rows("-d", "s3://bucket/data", "-c", large) == local
    assert rows("-d", "s3://bucket/data/", "-c", large, "--cluster", cluster.address) == local


def test_globs_copies_and_faults_on_s3(s3, folder):
    for name in ["shops.csv", "sales.csv"]:
        s3.upload_file(name, "bucket", f"small one/{name}")
    tables = ["-t", "s3://bucket/small one/shops.csv", "-t", "sales=s3://bucket/sm*/sa*.csv"]
    local = rows("-d", ".", "-c", CITIES)
    run(*tables, "-c", f"COPY ({CITIES}) TO 's3://bucket/values.parquet'")
    assert rows("-c", "SELECT * FROM 's3://bucket/values.parquet'") == local
    overwrite = "COPY (SELECT * FROM 's3://bucket/values.parquet') TO 's3://bucket/values.parquet'"
    assert "also an input" in run("-c", overwrite, status=1).stderr
    for address in ["s3://bucket/missing.csv", "s3://missing/sales.csv"]:
        assert address in run("-t", address, "-c", "SELECT 1", status=1).stderr


@pytest.mark.parametrize(
    "sql, cause",
    [
        (
            """WITH RECURSIVE r AS (SELECT amount FROM sales UNION ALL SELECT * FROM r WHERE false)
               SELECT * FROM r""",
            "a recursive CTE",
        ),
        (
            "CREATE EXTERNAL TABLE e STORED AS CSV LOCATION 'sales.csv'; SELECT * FROM e",
            "the table `e`",
        ),
        ("EXPLAIN ANALYZE SELECT * FROM sales", "EXPLAIN ANALYZE cannot"),
        ("EXPLAIN SHAPLEY (METHOD enumerate) SELECT 1 FROM orders", "error: enumerat"),
    ],
)
def test_refusals_name_their_cause(cluster, folder, tpch, sql, cause):
    done = run("-d", ".", "-d", tpch, "-c", sql, "--cluster", cluster.address, status=1)
    assert cause in done.stderr


@pytest.mark.parametrize("is_listening", [False, True], ids=["closed", "silent"])
def test_an_unreachable_scheduler(is_listening):
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if is_listening:
            port.listen()
        address = f"df://127.0.0.1:{port.getsockname()[1]}"
        for arguments in [
            ["--cluster", address, "-c", "SELECT 1"],
            ["executor", "--scheduler", address],
        ]:
            assert f"cannot reach the scheduler at {address}" in run(*arguments, status=1).stderr
    assert "df://" in run("--cluster", "localhost", "-c", "SELECT 1", status=2).stderr


def start_slow(cluster, tpch, tolerance):
    """A job, once every executor is solving, and its arguments for a local run."""
    query = f"SELECT c_mktsegment, AVG(o_totalprice) {NATIONS} WHERE c_custkey < 30 GROUP BY 1"
    sql = f"EXPLAIN SHAPLEY (METHOD sample, TOLERANCE {tolerance}) {query}"
    arguments = ["-d", tpch, "-c", sql, "--format", "json"]
    command = [BINARY, *arguments, "--cluster", cluster.address]
    job = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    for executor in cluster.executors:
        executor.wait_for("solving")
    return job, arguments


def test_the_other_executor_takes_over_from_one_that_dies(tpch):
    with Cluster(2) as cluster:
        job, arguments = start_slow(cluster, tpch, 0.002)
        cluster.executors[0].process.kill()
        output, errors = job.communicate(timeout=120)
        assert job.returncode == 0, errors
        assert output == run(*arguments).stdout
        assert cluster.solved()[1] >= 5


def test_a_finished_part_of_the_result_is_made_again_if_its_executor_dies(folder):
    """The job has one stage, and ends before the scheduler misses the executor."""
    Path("t").mkdir()
    for part in range(8):
        Path(f"t/{part}.csv").write_text("\n".join(["x", *(f"{part}-{n}" for n in range(20))]))
    sql = "SET datafusion.execution.target_partitions = 8; SELECT md5(repeat(x, 200000)) FROM t"
    arguments = ["-t", "t", "-c", sql]
    with Cluster(2) as cluster:
        command = [BINARY, *arguments, "--cluster", cluster.address]
        job = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        doomed, other = cluster.executors
        wait_until(lambda: doomed.files_of_stage(1) > 0)
        other.process.send_signal(signal.SIGSTOP)
        wait_until(lambda: not doomed.is_busy())
        doomed.process.kill()
        other.process.send_signal(signal.SIGCONT)
        output, errors = job.communicate(timeout=120)
        assert job.returncode == 0, errors
        assert sorted(output.split()) == sorted(run(*arguments).stdout.split())


def test_no_row_is_read_twice_when_a_stage_starts_over(tpch):
    """Ballista alone would add the join's finished tasks to those of its second attempt."""
    pairs = "FROM lineitem a JOIN lineitem b ON a.l_partkey = b.l_partkey"
    sql = f"SELECT a.l_returnflag, COUNT(*), MAX(md5(a.l_comment || b.l_comment)) {pairs}"
    sql = f"SET datafusion.execution.target_partitions = 32; {sql} GROUP BY 1 ORDER BY 1"
    with Cluster(2) as cluster:
        command = [BINARY, "-d", tpch, "-c", sql, "--cluster", cluster.address]
        job = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        # Stages 1 and 2 are the scans.
        for executor in cluster.executors:
            while executor.files_of_stage(3) < 3:
                assert job.poll() is None
                time.sleep(0.005)
        max(cluster.executors, key=lambda executor: executor.files_of_stage(1)).process.kill()
        output, errors = job.communicate(timeout=240)
        assert (job.returncode, errors) == (0, "")
        assert output == run("-d", tpch, "-c", sql).stdout


def test_a_job_fails_whole_when_its_last_executor_dies(tpch):
    with Cluster(1) as cluster:
        job, _ = start_slow(cluster, tpch, 1e-7)
        cluster.executors[0].process.kill()
        output, errors = job.communicate(timeout=240)
        assert (job.returncode, output) == (1, "") and "executor" in errors


def test_ctrl_c_frees_the_executor_and_its_files(tpch, folder):
    with Cluster(1) as cluster:
        job, _ = start_slow(cluster, tpch, 1e-7)
        job.send_signal(signal.SIGINT)
        assert job.wait(60) == 130
        deadline = time.monotonic() + 90
        while cluster.executors[0].is_busy():
            assert time.monotonic() < deadline
        assert_same(cluster, ".", CITIES)
        while left := list(Path(cluster.executors[0].folder.name).rglob("*.arrow")):
            assert time.monotonic() < deadline, left
            time.sleep(0.1)


def start_slow_join(cluster):
    Path("t.csv").write_text("\n".join(map(str, ["x", *range(60_000)])))
    sql = "SELECT COUNT(*) FROM t a JOIN t b ON md5(CAST(a.x + b.x AS VARCHAR)) < '0'"
    command = [BINARY, "-t", "t.csv", "--cluster", cluster.address, "-c", sql]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True)


def wait_until(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline


@pytest.mark.parametrize("end", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_slow_join_ends_with_its_client(folder, end):
    with Cluster(1) as cluster:
        job, executor = start_slow_join(cluster), cluster.executors[0]
        wait_until(lambda: executor.is_busy() and executor.is_busy())
        job.send_signal(end)
        assert job.wait(60) == (-end if end == signal.SIGKILL else 130)
        wait_until(lambda: not executor.is_busy())
        assert rows("-d", ".", "-c", CITIES, "--cluster", cluster.address)


def test_a_client_tells_of_no_executor_and_of_a_scheduler_that_restarts(folder):
    with Cluster(0) as cluster:
        job = start_slow_join(cluster)
        assert "no executor" in job.stderr.readline()
        # Stopped, the client cannot see the moment without a scheduler.
        job.send_signal(signal.SIGSTOP)
        cluster.scheduler.stop()
        port = cluster.address.rpartition(":")[2]
        cluster.scheduler = Server([BINARY, "scheduler", "--port", port], "df://")
        job.send_signal(signal.SIGCONT)
        assert job.wait(60) == 1 and "the scheduler at" in job.stderr.read()
