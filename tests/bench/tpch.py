"""The queries of TPC-H."""

import json
import statistics
import subprocess
import time

from measure import Bench, header, line, literal, median, one_row, require

# The column that each query's game is about, from 1. The others are presence games.
VALUE_COLUMNS = {1: 3, 3: 2, 4: 2, 5: 2, 6: 1, 7: 4, 8: 2, 9: 3, 10: 3, 11: 2, 12: 2, 13: 2}
VALUE_COLUMNS |= {14: 1, 15: 5, 16: 4, 17: 1, 18: 6, 19: 1, 21: 2, 22: 2}


def queries(bench: Bench) -> dict[int, list[str]]:
    """Each query's setup statements and its text."""
    output = subprocess.check_output([bench.binaries / "examples" / "tpch_queries"])
    return dict(enumerate(json.loads(output), 1))


def check_sums(bench: Bench, scale: float, number: int, setup: str, query: str) -> None:
    """No answer is there without rows, so its values sum to its worth, which DuckDB gives."""
    with bench.duckdb(scale) as connection:
        column = VALUE_COLUMNS.get(number)
        connection.execute(f"{setup} CREATE TABLE plain AS {query.replace('day (3)', 'day')}")
        width = len(connection.table("plain").columns)
        keys = ", ".join(f"#{at}" for at in range(1, width + 1))
        worth = f"coalesce(#{column}::DOUBLE, 0)" if column else "1.0"
        expected = connection.sql(f"SELECT {worth} FROM (SELECT DISTINCT * FROM plain)").fetchall()
        found = connection.sql(f"SELECT fsum(shapley) FROM {literal(bench.result)} GROUP BY {keys}")
        sums = sorted(found.fetchall())
        require(
            len(sums) == len(expected), f"Q{number} has {len(sums)} answers, not {len(expected)}"
        )
        for (total,), (wanted,) in zip(sums, sorted(expected), strict=True):
            gap = abs(total - float(wanted))
            require(gap <= 1e-9 * abs(total) + 1e-12, f"Q{number}: a sum is {total}, not {wanted}")


def summary(bench: Bench) -> tuple[int, str]:
    methods = "string_agg(DISTINCT method, ', ' ORDER BY method)"
    with bench.connect() as connection:
        return one_row(connection, f"SELECT count(row_id), {methods} FROM {literal(bench.result)}")


def answer_columns(bench: Bench) -> str:
    with bench.connect() as connection:
        names = connection.sql(f"FROM {literal(bench.result)}").columns
    return ", ".join(f'"{name}"' for name in names[: names.index("table_name")])


def precision(bench: Bench) -> str:
    """The largest error over the largest value, in the answer where that is worst."""
    each = f"SELECT max(error) / max(abs(shapley)) AS reached FROM {literal(bench.result)}"
    answers = f"{each} GROUP BY {answer_columns(bench)} HAVING max(error) > 0"
    with bench.connect() as connection:
        (worst,) = one_row(connection, f"SELECT max(reached) FROM ({answers})")
    return f"{worst:.3f}" if worst else "exact"


def report_all(bench: Bench) -> None:
    columns = ["query", "values", "method", "precision", "s", "MiB"]
    header("TPC-H at scale 0.1, one run each", *columns)
    for number, (setup, query) in queries(bench).items():
        cost = bench.shapql(0.1, f"{setup} EXPLAIN SHAPLEY {query}")
        check_sums(bench, 0.1, number, setup, query)
        line(f"Q{number}", *summary(bench), precision(bench), *cost.cells)


def check_top(bench: Bench, number: int, query: str) -> None:
    """The result must be the head of the full explanation, whose sums are checked."""
    top = bench.result.rename(bench.scratch / "top.parquet")
    bench.shapql(1, f"EXPLAIN SHAPLEY (TUPLES false) {query}")
    check_sums(bench, 1, number, "", query)
    with bench.duckdb(1) as connection:
        keys, order = answer_columns(bench), "abs(shapley) DESC, table_name, row_id"
        ranks = f"QUALIFY row_number() OVER (PARTITION BY {keys} ORDER BY {order}) <= 10"
        full = f"SELECT table_name, row_id, shapley FROM {literal(bench.result)} {ranks}"
        head = f"SELECT table_name, row_id, shapley FROM {literal(top)}"
        either = f"(({full}) EXCEPT ALL {head}) UNION ALL ({head} EXCEPT ALL ({full}))"
        require(one_row(connection, f"SELECT count(*) FROM ({either})") == (0,), f"Q{number}: TOP")


def report_aggregates(bench: Bench) -> None:
    columns = ["query", "method", "s", "MiB", "DuckDB s", "ratio", "with TUPLES false: s"]
    header("TPC-H at scale 1 with TOP 10, beside DuckDB's plain run", *columns)
    texts, ratios = queries(bench), []
    for number in [1, 3, 5, 6, 10, 12]:
        query, plain, bare, explained = texts[number][1], [], [], []
        for _ in range(bench.runs):
            with bench.duckdb(1) as connection:
                start = time.perf_counter()
                connection.execute(f"CREATE TABLE plain AS {query.replace('day (3)', 'day')}")
                plain.append(time.perf_counter() - start)
            bare.append(bench.shapql(1, f"EXPLAIN SHAPLEY (TOP 10, TUPLES false) {query}"))
            explained.append(bench.shapql(1, f"EXPLAIN SHAPLEY (TOP 10) {query}"))
        cost, base, method = median(explained), statistics.median(plain), summary(bench)[1]
        check_top(bench, number, query)
        ratios.append(cost.seconds / base)
        versus = [f"{base:.3f}", f"{ratios[-1]:.2f}", f"{median(bare).seconds:.3f}"]
        line(f"Q{number}", method, *cost.cells, *versus)
    line("geometric mean", *[""] * 4, f"{statistics.geometric_mean(ratios):.2f}", "")
