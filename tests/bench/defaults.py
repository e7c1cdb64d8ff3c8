"""A result of many answers as people ask for it: with `tuple`, and in little memory."""

import statistics
import time

import workload
from measure import Bench, header, line, literal, median, one_row, require

LIMIT = "300M"


def as_json(bench: Bench, query: workload.Query) -> float:
    """DuckDB writing the same rows to Parquet: each answer's players, with each as JSON."""
    source = query.text.split("FROM", 1)[1]
    each = [f"SELECT o_custkey, to_json(lineitem) AS tuple FROM {source}"]
    each += ["SELECT o_custkey, to_json(orders) FROM orders"]
    target = bench.scratch / "baseline.parquet"
    target.unlink(missing_ok=True)
    with bench.duckdb(1) as connection:
        start = time.perf_counter()
        connection.execute(f"COPY ({' UNION ALL '.join(each)}) TO {literal(target)}")
        return time.perf_counter() - start


def report(bench: Bench) -> None:
    query, runs = workload.queries()["per-customer"], range(bench.runs)
    columns = ["s", "MiB", f"with --memory-limit {LIMIT}: s", "MiB", "ratio", "DuckDB's JSON s"]
    header("per-customer at scale 1", "options", *columns, "ratio")
    for options in ["(TUPLES false)", ""]:
        sql = f"EXPLAIN SHAPLEY {options} {query.text}"
        whole = median([bench.shapql(1, sql) for _ in runs])
        expected = bench.result.rename(bench.scratch / "whole.parquet")
        spilled = median([bench.shapql(1, sql, "--memory-limit", LIMIT) for _ in runs])
        pairs = f"{literal(expected)} AS a POSITIONAL JOIN {literal(bench.result)} AS b"
        odd = one_row(bench.connect(), f"SELECT count(*) FROM {pairs} WHERE a IS DISTINCT FROM b")
        require(odd == (0,), "the rows differ under a memory limit")
        cells = [*whole.cells, *spilled.cells, f"{spilled.seconds / whole.seconds:.2f}"]
        if not options:
            base = statistics.median(as_json(bench, query) for _ in runs)
            cells += [f"{base:.2f}", f"{whole.seconds / base:.2f}"]
        line(options or "default", *cells)
