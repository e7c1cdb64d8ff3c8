"""Reading `orders` from a database or a workbook, beside the usual way to read each."""

import contextlib
import math
import os
import sqlite3
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator

import pandas
import polars

from measure import Bench, header, line, literal, median, one_row, require

SHEET_ROWS = 200_000

# The path of a table, its rows, and the other reader's name and work.
Source = tuple[str, polars.DataFrame, str, Callable[[], object]]


def sources(bench: Bench) -> Iterator[tuple[str, Source]]:
    orders = polars.read_parquet(bench.tables(1) / "orders.parquet")
    plain = orders.cast({"o_totalprice": polars.Float64})
    path = bench.scratch / "orders.db"
    with contextlib.closing(sqlite3.connect(path)) as connection:
        frame = plain.cast({"o_orderdate": polars.String}).to_pandas()
        frame.to_sql("orders", connection, index=False, dtype={"o_orderdate": "DATE"})

        def by_pandas() -> object:
            return pandas.read_sql("SELECT * FROM orders", connection)

        yield "SQLite", (f"{path}#orders", orders, "pandas.read_sql", by_pandas)

    book = bench.scratch / "orders.xlsx"
    plain.head(SHEET_ROWS).write_excel(book)
    yield "Excel", (str(book), orders.head(SHEET_ROWS), "Polars", lambda: polars.read_excel(book))

    if address := os.environ.get("SHAPQL_POSTGRES"):

        def psql(sql: str, rows: bytes = b"") -> None:
            command = ["psql", address, "--quiet", "-c", sql]
            subprocess.run(command, input=rows, stdout=subprocess.DEVNULL, check=True)

        types = "int8 int8 text numeric(15,2) date text text int4 text".split()
        columns = ", ".join(map(" ".join, zip(orders.columns, types, strict=True)))
        psql(f"CREATE TABLE orders ({columns}, PRIMARY KEY (o_orderkey))")
        psql("COPY orders FROM STDIN (FORMAT csv, HEADER)", orders.write_csv().encode())
        psql("VACUUM ANALYZE orders")
        copy = "COPY orders TO STDOUT"
        yield "PostgreSQL", (f"{address}#orders", orders, "psql's COPY", lambda: psql(copy))


def report(bench: Bench) -> None:
    header("Sources: every column of orders", "source", "rows", "s", "MiB", "beside", "s", "ratio")
    for name, (path, rows, peer, read) in sources(bench):
        counts = ", ".join(f"count({column}) AS {column}" for column in rows.columns)
        query = f"SELECT sum(o_totalprice) AS total, {counts} FROM t"
        ours, theirs = [], []
        for _ in range(bench.runs):
            start = time.perf_counter()
            read()
            theirs.append(time.perf_counter() - start)
            ours.append(bench.shapql(1, query, "-t", f"t={path}"))
        total, *found = one_row(bench.connect(), f"FROM {literal(bench.result)}")
        is_right = math.isclose(total, rows["o_totalprice"].sum()) and set(found) == {len(rows)}
        require(is_right, f"{name}: {total}, {found}")
        cost, base = median(ours), statistics.median(theirs)
        line(name, len(rows), *cost.cells, peer, f"{base:.2f}", f"{cost.seconds / base:.2f}")
