"""Reading `orders` from a database or a workbook, beside the usual way to read each."""

import contextlib
import math
import os
import sqlite3
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator

import pandas
import polars

from measure import Bench, header, line, literal, median, one_row, require

SHEET_ROWS = 200_000

# The path of a table, its rows, and the other reader's name and work.
Source = tuple[str, polars.DataFrame, str, Callable[[], object]]


BY_ADBC = "cursor.execute('SELECT * FROM orders'); cursor.fetch_arrow_table()"
BY_DUCKDB = "cursor.sql('SELECT * FROM orders').to_arrow_table()"


def to_arrow(module: str, connect: str, export: str) -> Callable[[], object]:
    """A client's export of `orders` to Arrow. It is a whole process, as shapql's run is."""
    program = f"import {module} as client; cursor = client.connect({connect}).cursor(); "
    program += f"{export}; cursor.close()"
    return lambda: subprocess.run([sys.executable, "-c", program], check=True)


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

    export = to_arrow("adbc_driver_sqlite.dbapi", repr(str(path)), BY_ADBC)
    yield "ADBC, SQLite", (f"adbc:sqlite:{path}#orders", orders, "its client", export)

    path = bench.scratch / "orders.duckdb"
    with bench.duckdb(1) as writer:
        writer.execute(f"ATTACH {literal(path)} AS shop; CREATE TABLE shop.orders AS FROM orders")
    export = to_arrow("duckdb", f"{str(path)!r}, read_only=True", BY_DUCKDB)
    yield "DuckDB", (f"{path}#orders", orders, "its client", export)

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
        export = to_arrow("adbc_driver_postgresql.dbapi", repr(address), BY_ADBC)
        yield (
            "ADBC, PostgreSQL",
            (f"adbc:postgresql:{address}#orders", orders, "its client", export),
        )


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


def report_streaming(bench: Bench) -> None:
    """The peak memory of a sum, in which a table that is taken as given has ten times the rows."""
    header("Sources: memory by rows", "source", "MiB, 1 million", "MiB, 10 million", "ratio")
    path, sizes = bench.scratch / "empty.duckdb", [10**6, 10**7]
    with bench.connect() as connection:
        connection.execute(f"ATTACH {literal(path)} AS empty")
    addresses = {"DuckDB": str(path)}
    if address := os.environ.get("SHAPQL_POSTGRES"):
        addresses |= {"PostgreSQL": address, "ADBC, PostgreSQL": f"adbc:postgresql:{address}"}
    statement = """EXPLAIN SHAPLEY (EXOGENOUS (t))
        SELECT SUM(n) FROM nation JOIN t ON n_nationkey = k"""
    for name, address in addresses.items():
        peaks = []
        for size in sizes:
            rows = f"SELECT n::int8 AS n, n % 25 AS k FROM generate_series(1, {size}) g (n)"
            peaks.append(bench.shapql(1, statement, "-t", f"t={address}#{rows}").mebibytes)
            [total] = one_row(bench.connect(), f"SELECT sum(shapley) FROM {literal(bench.result)}")
            require(total == size * (size + 1) // 2, f"{name}: {total}")
        line(name, *(f"{peak:.0f}" for peak in peaks), f"{peaks[1] / peaks[0]:.2f}")
