"""Uncertain rows over the workload, and reachability in graphs."""

import math
import random
import statistics

import polars

import workload
from measure import Bench, header, line, literal, median, one_row, require

KEYS = {
    "region": "r_regionkey",
    "nation": "n_nationkey",
    "supplier": "s_suppkey",
    "customer": "c_custkey",
    "orders": "o_orderkey",
    "lineitem": "(l_orderkey * 8 + l_linenumber)",
}
REACH = "WITH RECURSIVE r(n) AS (SELECT 0 UNION SELECT b FROM r JOIN e ON a = n) SELECT n FROM r"


def chance(table: str) -> str:
    """Each row's own probability."""
    return f"({KEYS[table]} * 7919 % 99991 + 1) / 1e5"


def uncertain(query: workload.Query) -> str:
    """The options and the query."""
    chances = ", ".join(f"{table} PROBABILITY {chance(table)}" for table in query.tables)
    return f"(ENDOGENOUS ({chances}), TUPLES false) {query.text}"


def report_uncertain(bench: Bench) -> None:
    columns = ["method", "s", "MiB", "ratio"]
    header(
        "Uncertain rows at scale 1", "query", "probability", *columns[1:], "Shapley", *columns[1:]
    )
    for name, query in workload.queries().items():
        rest = uncertain(query)
        runs = range(bench.runs)
        base = statistics.median(workload.baseline(bench, 1, query.joined_rows) for _ in runs)
        cells, totals = [], []
        mean = "expected" if query.is_sum else "probability"
        for kind, column in [("PROBABILITY", mean), ("SHAPLEY", "shapley")]:
            cost = median([bench.shapql(1, f"EXPLAIN {kind} {rest}") for _ in runs])
            figures = (
                f"SELECT string_agg(DISTINCT method), fsum({column}) FROM {literal(bench.result)}"
            )
            method, total = one_row(bench.connect(), figures)
            cells += [method, *cost.cells, f"{cost.seconds / base:.1f}"]
            totals.append(total)
        require(
            math.isclose(*totals), f"{name}: expected values sum to {totals[1]}, not {totals[0]}"
        )
        line(name, *cells)


def ladder(rungs: int) -> list[tuple[int, int]]:
    steps = [(at, at + 2) for at in range(2 * rungs - 2)] + [
        (2 * at, 2 * at + 1) for at in range(rungs)
    ]
    return steps + [(b, a) for a, b in steps]


def report_recursion(bench: Bench) -> None:
    draw, path = random.Random(0), bench.scratch / "e.parquet"
    links = [(draw.randrange(2500), draw.randrange(2500)) for _ in range(9_996)]
    # The start and the target get two more links each, so that neither is cut off.
    links += [(0, 1), (0, 2), (3, 7), (4, 7)]
    graphs = [
        ("tree", [(draw.randrange(at), at) for at in range(1, 100_001)], ""),
        ("ladder of 1,000 rungs", ladder(1000), ""),
        ("random, one target", links, " WHERE n = 7"),
    ]
    header(
        "Reachability from one node", "graph", "edges", "answers", "values", "method", "s", "MiB"
    )
    for name, edges, target in graphs:
        polars.DataFrame(edges, schema=["a", "b"], orient="row").write_parquet(path)
        statement = f"EXPLAIN SHAPLEY (TUPLES false) {REACH}{target}"
        cost = median([bench.shapql(1, statement, "-t", str(path)) for _ in range(bench.runs)])
        result = polars.read_parquet(bench.result).filter(polars.col("n") != 0)
        sums = result.group_by("n").agg(polars.col("shapley").sum())["shapley"]
        require({round(summed, 9) for summed in sums} == {1}, f"{name}: values do not sum to 1")
        line(name, len(edges), len(sums), len(result), *result["method"].unique(), *cost.cells)
