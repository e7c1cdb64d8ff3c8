"""Changes over TPC-H, beside DuckDB running the query on both states or listing what differs."""

import statistics
import time
from dataclasses import dataclass

from measure import Bench, header, line, literal, median, one_row, require

YEARS = [
    f"o_orderdate >= '{year}-01-01' AND o_orderdate < '{year + 1}-01-01'" for year in (1995, 1996)
]
BETWEEN = f"orders FROM {YEARS[0]} TO {YEARS[1]}"
REVENUE = """SELECT n_name, SUM(l_extendedprice * (1 - l_discount)) AS v
    FROM nation JOIN customer ON n_nationkey = c_nationkey JOIN {orders} ON c_custkey = o_custkey
    JOIN lineitem ON o_orderkey = l_orderkey GROUP BY n_name"""
SPENT = """SELECT c_mktsegment, SUM(o_totalprice) AS v
    FROM customer JOIN {orders} ON c_custkey = o_custkey GROUP BY c_mktsegment"""
# Of each 400 rows, one is missing, one has another key, and two have another price.
EARLIER = """SELECT * REPLACE (
        if(hash(o_orderkey) % 400 = 1, -o_orderkey, o_orderkey) AS o_orderkey,
        (o_totalprice + (hash(o_orderkey) % 400 IN (2, 3))::INT)::DECIMAL(15, 2) AS o_totalprice)
    FROM orders WHERE hash(o_orderkey) % 400 > 0"""


@dataclass(frozen=True)
class Question:
    name: str
    change: str
    query: str
    # The table `orders` before and after.
    states: list[str]
    dimensions: int = 1
    baseline: str | None = None


def questions(old: str) -> list[Question]:
    years = [f"(FROM orders WHERE {condition})" for condition in YEARS]
    each = "BY EACH (o_orderpriority, o_orderstatus, o_clerk)"
    differing = f"(FROM orders EXCEPT ALL FROM {old}) UNION ALL (FROM {old} EXCEPT ALL FROM orders)"
    average = "SELECT AVG(o_totalprice) AS v FROM {orders}"
    since = f"orders SINCE {old} KEY (o_orderkey)"
    return [
        Question("revenue by nation", f"{BETWEEN} {each}", REVENUE, years, dimensions=3),
        Question("average order", f"{BETWEEN} BY o_clerk", average, years),
        Question("1% of orders differ", since, SPENT, [old, "orders"], baseline=differing),
    ]


def report(bench: Bench) -> None:
    old, listed = literal(bench.scratch / "old.parquet"), literal(bench.scratch / "listed.parquet")
    header("Changes at scale 1", "question", "values", "method", "s", "MiB", "DuckDB s", "ratio")
    with bench.duckdb(1) as connection:
        connection.execute(f"COPY ({EARLIER}) TO {old}")
        for question in questions(old):
            plain = [question.query.format(orders=state) for state in question.states]
            query = question.query.format(orders="orders")
            statement = f"EXPLAIN SHAPLEY (CHANGE ({question.change})) {query}"
            ours, theirs = [], []
            for _ in range(bench.runs):
                start = time.perf_counter()
                for query in (
                    [f"COPY ({question.baseline}) TO {listed}"] if question.baseline else plain
                ):
                    connection.execute(query).fetchall()
                theirs.append(time.perf_counter() - start)
                ours.append(bench.shapql(1, statement))
            before, after = (one_row(connection, f"SELECT sum(v) FROM ({q})")[0] for q in plain)
            figures = "count(*), string_agg(DISTINCT method), fsum(shapley)"
            count, method, total = one_row(
                connection, f"SELECT {figures} FROM {literal(bench.result)}"
            )
            wanted = question.dimensions * float(after - before)
            require(abs(total / wanted - 1) <= 1e-9, f"{question.name}: {total}, not {wanted}")
            cost, base = median(ours), statistics.median(theirs)
            line(
                question.name,
                count,
                method,
                *cost.cells,
                f"{base:.3f}",
                f"{cost.seconds / base:.1f}",
            )
