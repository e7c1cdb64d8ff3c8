"""The same awkward rows in every source. Each gives what the source's own engine does."""

import json
import os
import re
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from datetime import date
from pathlib import Path

import duckdb
import openpyxl
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from conftest import answer, run

pytestmark = pytest.mark.usefixtures("folder")
ADDRESS = os.environ.get("SHAPQL_POSTGRES", "")
NAMES = ["id", "label", "day", "amount", "count"]
LABELS = ["Oar", "oar", 'O\'Neil, "Ø"', None, "10%_", "two\nlines", "back\\slash", "船"]
ROWS = [
    (
        n,
        LABELS[n % 8],
        [date(2024, 2, 29), None, date(1969, 12, 31), date(2099, 1, 1), date(2024, 3, 1)][n % 5],
        [0.25, -1e9, None, 0.0, 12345.5, 2**-20, 7.0][n % 7],
        [0, None, -(2**31) - 1, 2**40, 3, 3][n % 6],
    )
    for n in range(1, 41)
]
FILTERS = [
    "label = 'oar'",
    "label <> 'O''Neil, \"Ø\"'",
    "label IN ('船', '10%_') OR label IS NULL",
    "label > 'P'",
    "day >= '2024-02-29' AND day < '2024-03-01'",
    "NOT (day > '1970-01-01')",
    "amount > 0 AND amount < 0.5",
    "count < -2147483648 OR count = 1099511627776",
    "count NOT IN (3, 0)",
]
QUERIES = [
    *(f"SELECT id FROM t WHERE {condition}" for condition in FILTERS),
    "SELECT label, COUNT(*), COUNT(day), SUM(count) FROM t GROUP BY label",
    "SELECT day, MAX(amount), COUNT(DISTINCT label) FROM t GROUP BY day",
]
CREATE = "CREATE TABLE t (id BIGINT PRIMARY KEY, label TEXT, day DATE, amount FLOAT8, count BIGINT)"


def arrow():
    return pa.table(list(zip(*ROWS, strict=True)), names=NAMES)


def over(rows):
    """An engine for a format that has none of its own."""
    return lambda sql: duckdb.connect().register("t", rows).execute(sql).fetchall()


def in_sqlite():
    connection = sqlite3.connect("t.db", isolation_level=None)
    connection.execute(CREATE)
    rows = [(*row[:2], row[2] and row[2].isoformat(), *row[3:]) for row in ROWS]
    connection.executemany("INSERT INTO t VALUES (?, ?, ?, ?, ?)", rows)
    return "t.db#t", lambda sql: connection.execute(sql).fetchall()


def in_duckdb():
    with duckdb.connect("shop.duckdb") as connection:
        connection.execute(CREATE).executemany("INSERT INTO t VALUES (?, ?, ?, ?, ?)", ROWS)
    return (
        "shop.duckdb#t",
        lambda sql: duckdb.connect("shop.duckdb", read_only=True).sql(sql).fetchall(),
    )


def in_postgresql():
    if not ADDRESS:
        pytest.skip("run under tests/with-postgres")
    import psycopg2

    def ask(sql, rows=None):
        with closing(psycopg2.connect(ADDRESS)) as connection, connection:
            cursor = connection.cursor()
            cursor.executemany(sql, rows) if rows else cursor.execute(sql)
            return cursor.description and cursor.fetchall()

    ask(f"DROP TABLE IF EXISTS t; {CREATE}")
    ask("INSERT INTO t VALUES (%s, %s, %s, %s, %s)", ROWS)
    return f"{ADDRESS}#t", ask


def in_a_workbook():
    book = openpyxl.Workbook()
    for row in [NAMES, *ROWS]:
        book.active.append(row)
    book.save("t.xlsx")
    return "t.xlsx", over(arrow())


def in_delta():
    write_deltalake("t", arrow(), partition_by=["label", "day"])
    return "t", over(DeltaTable("t").to_pyarrow_table())


def in_json():
    lines = (json.dumps(dict(zip(NAMES, row, strict=True)), default=str) for row in ROWS)
    Path("t.jsonl").write_text("\n".join(lines))
    return "t.jsonl", over(duckdb.read_json("t.jsonl").to_arrow_table())


def spelled(make, spelling):
    def source():
        path, ask = make()
        return spelling(path), ask

    return source


def as_query(path):
    return path.removesuffix("#t") + "#SELECT * FROM t WHERE id > 0"


SOURCES = {
    "SQLite": in_sqlite,
    "DuckDB": in_duckdb,
    "PostgreSQL": in_postgresql,
    "Excel": in_a_workbook,
    "Delta Lake": in_delta,
    "JSON": in_json,
    "ADBC for SQLite": spelled(in_sqlite, "adbc:sqlite:{}".format),
    "ADBC for PostgreSQL": spelled(in_postgresql, "adbc:postgresql:{}".format),
    "a query in SQLite": spelled(in_sqlite, as_query),
    "a query in DuckDB": spelled(in_duckdb, as_query),
    "a query in PostgreSQL": spelled(in_postgresql, as_query),
    "a query by ADBC": spelled(in_postgresql, lambda path: as_query(f"adbc:postgresql:{path}")),
}


def comparable(rows):
    def cell(value):
        return repr(value if value is None or isinstance(value, str) else float(value))

    return sorted(
        [cell(str(given) if isinstance(given, date) else given) for given in row] for row in rows
    )


def rows_of(path, sql):

    lines = run("-t", f"t={path}", "--format", "json", "-c", sql).stdout.split("\n")[:-1]
    return [list(json.loads(line).values()) for line in lines]


@pytest.mark.parametrize("source", SOURCES)
def test_filters_groups_and_values(source):
    path, ask = SOURCES[source]()
    for query in QUERIES:
        assert comparable(rows_of(path, query)) == comparable(ask(query)), query
    # In a sum, a group's value is its own sum.
    total = "SUM(count) FROM t WHERE day < '2099-01-01' AND label IS NOT NULL"
    explained = (
        f"SELECT player, shapley FROM (EXPLAIN SHAPLEY (ENDOGENOUS (t BY label)) SELECT {total})"
    )
    wanted = ask(f"SELECT label, {total} GROUP BY label HAVING SUM(count) <> 0")
    assert comparable(rows_of(path, f"{explained} WHERE shapley <> 0")) == comparable(wanted)


def test_two_duckdb_files_are_compared_and_left_alone():
    in_duckdb()
    shutil.copy("shop.duckdb", "later.duckdb")
    duckdb.connect("later.duckdb").execute("UPDATE t SET count = 10 WHERE id = 4").close()
    before = Path("later.duckdb").read_bytes()
    env = os.environ | {"PATH": str(Path(sys.executable).parent)}
    command = [
        "diff",
        "shop.duckdb",
        "later.duckdb",
        "--key",
        "id",
        "-c",
        "SELECT SUM(count) FROM t",
    ]
    [row] = answer(*command, env=env)[0]
    assert "7.0" in row and "updated" in row
    assert Path("later.duckdb").read_bytes() == before
    assert "pip install duckdb" in run(*command, env={"PATH": ""}, status=1).stderr
    with duckdb.connect("later.duckdb"):
        assert "open for writing" in run(*command, env=env, status=1).stderr


def test_duckdbs_infinities_are_the_ends_of_time():
    with duckdb.connect("t.duckdb") as writer:
        writer.execute("CREATE TABLE t (day DATE, local TIMESTAMP, since TIMESTAMPTZ, ends TIME)")
        writer.execute("INSERT INTO t VALUES ('infinity', 'infinity', '-infinity', '24:00')")
        writer.execute(
            "CREATE TABLE u AS SELECT [day] AS days, 'infinity'::TIMESTAMP_S AS s FROM t"
        )
    environment = {**os.environ, "TZ": "Asia/Tokyo"}
    rows, _ = answer(
        "-t", "t.duckdb#t", "-c", "SELECT * FROM t WHERE day > '2999-01-01'", env=environment
    )
    last = "23:59:59.999999"
    assert rows == [["9999-12-31", f"9999-12-31T{last}", "0001-01-01T00:00:00Z", last]]
    rows, _ = answer("-t", "t.duckdb#u", "-c", "SELECT days[1], s FROM u")
    assert rows == [["9999-12-31", "9999-12-31T23:59:59"]]


@pytest.mark.parametrize(
    ("collation", "warning"),
    [
        ("nocase", "case"),
        ("noaccent", "accents"),
        ("nfc", "accents"),
        ("de", "orders"),
        ("c", "^$"),
    ],
)
def test_duckdbs_collations_are_told(collation, warning):
    with duckdb.connect("t.duckdb") as writer:
        writer.execute(f"CREATE TABLE t (k TEXT COLLATE {collation}); INSERT INTO t VALUES ('a')")
    assert re.search(warning, answer("-t", "t.duckdb#t", "-c", "SELECT MAX(k) FROM t")[1])


def test_duckdbs_rounding_of_a_constant_is_told():
    with duckdb.connect("t.duckdb") as writer:
        writer.execute("CREATE TABLE t AS SELECT 0.1::REAL AS share")
    count = "SELECT COUNT(*) FROM t WHERE share"
    assert "AS REAL" in answer("-d", "t.duckdb", "-c", f"{count} = 0.1")[1]
    for test in ("= CAST(0.1 AS REAL)", "< 0.5"):
        assert answer("-d", "t.duckdb", "-c", f"{count} {test}") == ([["1"]], "")


@pytest.mark.parametrize("stem", ["shop", "memory", "main", "temp", "o'hara \"2", "a.b"])
def test_a_duckdb_view_may_name_its_database(stem):
    with duckdb.connect(f"{stem}.duckdb") as writer:
        [(name,)] = writer.execute("SELECT current_database()").fetchall()
        name = name.replace('"', '""')
        writer.execute("CREATE TABLE t AS SELECT range AS n FROM range(4)")
        writer.execute("CREATE MACRO twice(x) AS 2 * x")
        writer.execute(f'CREATE VIEW v AS SELECT twice(n) AS n FROM "{name}".main.t')
    assert rows_of(f"{stem}.duckdb#v", "SELECT SUM(n) FROM t") == [[12]]


@pytest.mark.parametrize("is_broken", [False, True])
def test_duckdb_without_pyarrow(folder, is_broken):
    path, _ = in_duckdb()
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", "bare"], check=True)
    [packages] = Path("bare/lib").glob("python*/site-packages")
    for installed in Path(duckdb.__file__).parents[1].glob("*duckdb*"):
        (packages / installed.name).symlink_to(installed)
    if is_broken:
        (packages / "pyarrow.py").write_text("raise ImportError('a library is missing')")
        (packages / "pyarrow-20.0.0.dist-info").mkdir()
        (packages / "pyarrow-20.0.0.dist-info/METADATA").write_text("Version: 20.0.0\n")
    query = ["-t", f"t={path}", "-c", "SELECT SUM(id), MIN(day) FROM t"]
    assert answer(*query, env={"PATH": str(folder / "bare/bin")})[0] == [["820", "1969-12-31"]]
