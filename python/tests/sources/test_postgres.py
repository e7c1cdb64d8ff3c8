"""A real server, which `tests/with-postgres` starts."""

import json
import os
import threading
import time as clock
from contextlib import closing
from datetime import date, datetime, time, timezone
from decimal import Decimal

import psycopg2
import pytest

import shapql
from sales import ROWS, assert_like_parquet, assert_refused, rows_of

ADDRESS = os.environ.get("SHAPQL_POSTGRES", "")
pytestmark = pytest.mark.skipif(not ADDRESS, reason="run under tests/with-postgres")


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with closing(psycopg2.connect(ADDRESS)) as connection:
        connection.autocommit = True
        cursor = connection.cursor()
        cursor.execute("""DROP SCHEMA IF EXISTS public, other CASCADE; CREATE SCHEMA public;
            CREATE TABLE sales (id int8 PRIMARY KEY, shop text, day date, amount float8)""")
        cursor.executemany("INSERT INTO sales VALUES (%s, %s, %s, %s)", ROWS[::-1])
        yield cursor


def test_tables_and_views_explain_like_parquet(server):
    server.execute("""UPDATE sales SET shop = shop WHERE id = 4;
        CREATE VIEW late AS SELECT * FROM sales WHERE id > 3 ORDER BY id;
        CREATE SCHEMA other; CREATE TABLE other."No Key" AS SELECT * FROM sales ORDER BY id DESC""")
    assert_like_parquet(f"{ADDRESS}#sales")
    assert_like_parquet(f"{ADDRESS}#late", ROWS[3:])
    assert_like_parquet(f"{ADDRESS}#other.No Key", ROWS[::-1])
    assert_refused(f"{ADDRESS}#No Key", "those on the search path are: late, sales")
    session = shapql.Session()
    session.register_folder(ADDRESS)
    statement = "EXPLAIN SHAPLEY (TOP 1) SELECT SUM(amount) FROM sales"
    for last in [12, 11]:
        assert json.loads(session.sql(statement).to_dicts()[0]["tuple"])["id"] == last
        server.execute(f"DELETE FROM sales WHERE id = {last}")
    server.execute("ALTER TABLE sales ADD tax int DEFAULT 2")
    assert session.sql("SELECT SUM(tax) n FROM sales").to_dicts() == [{"n": 20}]


def test_types_arrive_rightly(server):
    code = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"
    values = {
        "-12345678901234567890.0123::numeric(30, 4)": Decimal("-12345678901234567890.0123"),
        "0.00007::numeric": Decimal("0.00007"),
        "1e20::numeric": Decimal("1e20"),
        "12.5::money": Decimal("12.5"),
        "DATE '1066-10-14'": date(1066, 10, 14),
        "DATE 'infinity'": date.max,
        "TIME '13:05:09.25'": time(13, 5, 9, 250000),
        "TIMESTAMP '1999-12-31 23:59:59.5'": datetime(1999, 12, 31, 23, 59, 59, 500000),
        "TIMESTAMPTZ '2024-06-01 02:00+05:30'": datetime(2024, 5, 31, 20, 30, tzinfo=timezone.utc),
        "INTERVAL '1 month 2 days 3 s'": (1, 2, 3 * 10**9),
        f"'{code}'::uuid": code,
        "'glad'::mood": "glad",
        """'{"a": [1]}'::json""": '{"a": [1]}',
        """'{"a":[1]}'::jsonb""": '{"a": [1]}',
        "ARRAY[1, NULL, 3]": [1, None, 3],
        "ARRAY[[1.5], [2.25]]": [[Decimal("1.5")], [Decimal("2.25")]],
        "ARRAY['glad']::mood[]": ["glad"],
        "'{}'::text[]": [],
        "'\\x00ff'::bytea": b"\x00\xff",
        "'ab'::char(4)": "ab",
        "true": True,
        "(-2)::int2": -2,
        "'10.0.0.0/8'::cidr": "10.0.0.0/8",
    }
    columns = ", ".join(f"{value} AS c{at}" for at, value in enumerate(values))
    server.execute(f"""CREATE TYPE mood AS ENUM ('sad', 'glad');
        CREATE TABLE kinds AS SELECT {columns}; INSERT INTO kinds DEFAULT VALUES""")
    assert rows_of(f"{ADDRESS}#kinds") == [tuple(values.values()), (None,) * len(values)]


def test_filters_and_columns_go_to_the_server(server):
    server.execute("CREATE VIEW v AS SELECT id, 1 / (id - 1) AS x, 1 / (id - id) AS y FROM sales")
    assert rows_of(f"{ADDRESS}#v", "SELECT SUM(x) FROM t WHERE id IN (2, 3)") == [(1,)]
    assert_refused(f"{ADDRESS}#v", "the server says: division by zero")
    for condition in ["shop = 'It''s \\'", "shop > 'p'", "day < '2024-01-09' OR 11 <= id"]:
        sql = f"SELECT COUNT(*) FROM t WHERE {condition}"
        server.execute(sql.replace("FROM t", "FROM sales"))
        assert rows_of(f"{ADDRESS}#sales", sql) == server.fetchall()


def while_waiting(server, sql, action):
    """Runs `action` while the view `gate`, within `sql`, waits for a lock."""
    server.execute("""SELECT pg_advisory_lock(1); CREATE VIEW gate AS
        SELECT count(*) AS n FROM sales, (SELECT pg_advisory_xact_lock_shared(1) OFFSET 0) w;
        CREATE VIEW gate2 AS SELECT * FROM gate""")

    def act():
        for _ in range(3000):
            server.execute("SELECT pid FROM pg_locks WHERE NOT granted")
            if waiting := server.fetchone():
                server.execute(action, waiting)
                break
            clock.sleep(0.01)
        server.execute("SELECT pg_advisory_unlock(1)")

    session, thread = shapql.Session(), threading.Thread(target=act)
    session.register_folder(ADDRESS)
    thread.start()
    try:
        return session.sql(sql).to_dicts()
    finally:
        thread.join()


def test_a_statement_reads_one_snapshot(server):
    sql = "SELECT n FROM gate UNION ALL SELECT n FROM gate2 UNION ALL SELECT COUNT(*) FROM sales"
    assert while_waiting(server, sql, "DELETE FROM sales WHERE %s > 0") == [{"n": 12}] * 3


def test_a_dropped_connection_is_an_error(server):
    with pytest.raises(shapql.Error, match="connection"):
        while_waiting(server, "SELECT n FROM gate", "SELECT pg_terminate_backend(%s)")


def test_nothing_is_written(server):
    server.execute("CREATE SEQUENCE s; CREATE VIEW counter AS SELECT nextval('s')")
    assert_refused(f"{ADDRESS}#counter", "read-only")
    with pytest.raises(shapql.Error):
        shapql.sql("DELETE FROM t", t=f"{ADDRESS}#sales")
    assert len(rows_of(f"{ADDRESS}#sales")) == 12


def test_sslmode(server):
    server.execute("CREATE VIEW v AS SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()")
    named = ADDRESS.replace("127.0.0.1", "localhost")
    trusted = f"sslrootcert={os.environ['SHAPQL_POSTGRES_CERTIFICATE']}"
    assert rows_of(f"{ADDRESS}?sslmode=disable#v") == [(False,)]
    for options in ["", "sslmode=require", f"sslmode=verify-ca&{trusted}"]:
        assert rows_of(f"{ADDRESS}?{options}#v") == [(True,)]
    assert rows_of(f"{named}?sslmode=verify-full&{trusted}#v") == [(True,)]
    assert_refused(f"{ADDRESS}?sslmode=verify-full&{trusted}#v", "certificate")
    assert_refused(f"{named}?sslmode=verify-full&sslrootcert=system#v", "certificate")
    assert_refused(f"{ADDRESS}?sslmode=sure#v", "no sslmode `sure`")
    assert_refused(ADDRESS.replace("@", "x@") + "#v", "password authentication failed")
