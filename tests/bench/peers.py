"""Other tools that compute the same values, where they are installed."""

import importlib
import multiprocessing
import subprocess
import sys
import time
import warnings
from pathlib import Path

import workload
from lineages import Solved, reference
from measure import Bench, header, line, literal, median

LEXASHAP_SECONDS = 10
PROVSQL_SECONDS = 60
PROVSQL_SCALE = 0.01
PROVSQL_DATABASE = "shapql_bench"


def run_lexashap(checkout: Path, path: Path) -> tuple[float, dict[int, float]]:
    sys.path.insert(0, str(checkout))
    sys.setrecursionlimit(100_000)
    warnings.simplefilter("ignore")
    module = importlib.import_module("Algorithms.LExaShap.ShapleyCircuit")
    rows = [row.split() for row in path.read_text().splitlines() if row[:1].isdigit()]
    clauses = [{int(variable) for variable in row if variable != "0"} for row in rows]
    start = time.perf_counter()
    scores = {int(name): pair[1] for name, pair in module.DNFCircuit(clauses).banzhaf_values}
    seconds = time.perf_counter() - start
    # It leaves out a common factor.
    total = sum(scores.values())
    return seconds, {name: float(score / total) for name, score in scores.items()}


def report_lexashap(checkout: Path, ours: list[Solved]) -> None:
    finished, right, theirs = [], 0, 0.0
    for one in ours:
        with multiprocessing.Pool(1) as pool:
            job = pool.apply_async(run_lexashap, (checkout, one.path))
            try:
                # The extra second is for its imports.
                seconds, values = job.get(LEXASHAP_SECONDS + 1)
            except (multiprocessing.TimeoutError, ArithmeticError, RecursionError):
                continue
        if seconds <= LEXASHAP_SECONDS:
            finished.append(one)
            theirs += seconds
            known = reference(one.path) or dict(enumerate(one.values, 1))
            right += all(abs(values.get(name, 0) - value) <= 1e-9 for name, value in known.items())
    own = sum(one.seconds for one in finished)
    columns = ["finished", "right to 1e-9", "LExaShap s", "shapql s", "ratio"]
    header(f"LExaShap, within {LEXASHAP_SECONDS} s a lineage", *columns)
    ratio = f"{theirs / own:.0f}" if finished else ""
    line(f"{len(finished)} of {len(ours)}", right, f"{theirs:.1f}", f"{own:.4f}", ratio)


def psql(script: str, database: str = PROVSQL_DATABASE, *, check: bool = True) -> str:
    command = ["psql", "--no-psqlrc", "-qAt", "--set=ON_ERROR_STOP=1", database]
    done = subprocess.run(command, input=script, capture_output=True, text=True, check=check)
    return done.stdout.strip() if done.returncode == 0 else ""


def load_provsql(bench: Bench) -> None:
    psql("CREATE EXTENSION provsql CASCADE")
    rows = literal(bench.scratch / "rows.csv")
    with bench.duckdb(PROVSQL_SCALE) as connection:
        for table in workload.TABLES:
            connection.execute(f"COPY {table} TO {rows} (HEADER false)")
            described = connection.execute(f"DESCRIBE {table}").fetchall()
            columns = ", ".join(f"{name} {kind}" for name, kind, *_ in described)
            psql(f"CREATE TABLE {table} ({columns});\n\\copy {table} FROM {rows} CSV")
            psql(f"SET search_path = public, provsql; SELECT add_provenance('{table}'); ANALYZE")


def time_provsql(query: str, provenance: str) -> str:
    """Its time, and how far from 1 the values of its worst answer sum."""
    script = f"""
        SET search_path = public, provsql;
        SET statement_timeout = '{PROVSQL_SECONDS}s';
        SET provsql.provenance = '{provenance}';
        CREATE TEMP TABLE lineages AS SELECT provenance() AS root FROM ({query}) AS answers;
        SELECT remove_provenance('lineages');
        SELECT max(abs(total - 1)) FROM (
            SELECT sum(value) AS total FROM lineages, shapley_all_vars(root) GROUP BY root
        ) AS sums"""
    start = time.perf_counter()
    gap = psql(script, check=False)
    seconds = time.perf_counter() - start
    if not gap:
        return f"no result after {seconds:.0f} s"
    return f"{seconds:.2f} s, sums off by {float(gap.split()[-1]):.0e}"


def report_provsql(bench: Bench) -> None:
    psql(f"CREATE DATABASE {PROVSQL_DATABASE}", "postgres")
    try:
        load_provsql(bench)
        header(f"ProvSQL at scale {PROVSQL_SCALE}", "query", "shapql s", "semiring", "boolean")
        # On fan-out it does not heed its time limit.
        for name in ["open-orders", "late-orders", "returns", "local-trade", "all-orders"]:
            query = workload.queries()[name]
            sql = f"EXPLAIN SHAPLEY (TUPLES false) {query.text}"
            cost = median([bench.shapql(PROVSQL_SCALE, sql) for _ in range(bench.runs)])
            workload.baseline(bench, PROVSQL_SCALE, query.joined_rows)
            workload.check(bench, PROVSQL_SCALE, query)
            theirs = [time_provsql(query.text, kind) for kind in ["semiring", "boolean"]]
            line(name, f"{cost.seconds:.3f}", *theirs)
    finally:
        psql(f"DROP DATABASE {PROVSQL_DATABASE} WITH (FORCE)", "postgres")
