"""A column or a connection means here what it does to psql, or else a message says so."""

import getpass
import os
import re
import threading
import time
from contextlib import closing
from pathlib import Path

import psycopg2
import pytest

from conftest import answer, asked_again, run

SERVER = os.environ.get("SHAPQL_POSTGRES", "")
ADDRESS = SERVER.removesuffix("postgres") + "rules"
pytestmark = pytest.mark.skipif(not SERVER, reason="run under tests/with-postgres")


def execute(sql, address=ADDRESS):
    with closing(psycopg2.connect(address)) as connection:
        connection.autocommit = True
        cursor = connection.cursor()
        cursor.execute(sql)
        return cursor.fetchall() if cursor.description else None


@pytest.fixture(autouse=True)
def database(folder):
    execute("CREATE DATABASE rules", SERVER)
    yield
    execute("DROP DATABASE rules WITH (FORCE)", SERVER)


def value(query, address=ADDRESS, **settings):
    return answer("-d", address, "-c", query, **settings)[0][0][0]


@pytest.mark.parametrize(
    ("setup", "query"),
    [
        ("CREATE TABLE t AS SELECT '198.51.100.4'::inet ip", "FROM t WHERE ip = '198.51.100.4'"),
        ("CREATE SCHEMA past; CREATE TABLE past.t AS SELECT 1; CREATE TABLE t ()", "FROM past.t"),
        (
            "CREATE TABLE s AS SELECT 0 n; CREATE VIEW t AS SELECT n, 1.5 / n AS unread FROM s",
            "FROM t WHERE n = 0",
        ),
    ],
)
def test_a_count_is_the_servers(setup, query):
    execute(setup)
    assert execute(f"SELECT COUNT(*) {query}") == [(1,)]
    assert value(f"SELECT COUNT(*) {query}") == "1"


@pytest.mark.parametrize(
    ("setup", "column", "relying", "warning"),
    [
        ("", "'[0:1]={3,4}'::int[]", "x[1]", "bound|index"),
        ("", "'ab'::char(5)", "x = 'ab '", "padd|spaces"),
        ("CREATE EXTENSION citext;", "'Net'::citext", "x = 'net'", "case"),
        ("CREATE TYPE size AS ENUM ('small', 'large');", "'small'::size", "x < 'large'", "as text"),
        ("CREATE TYPE size AS ENUM ('small');", "'small'::size", "greatest(x, 'small')", "as text"),
        ("", "'2001:db8::1'::inet", "x = '2001:0DB8::1'", "spelling"),
        ("", "'08:00:2b:01:02:03'::macaddr", "x IN ('08-00-2B-01-02-03')", "spelling"),
        ("", "'[1.0]'::jsonb", "COUNT(DISTINCT x)", "for equal"),
        ("", "interval '24 hours'", "DISTINCT x", "for equal"),
        ("", "70000::numeric", "n::numeric(9, 0) / x", "places"),
    ],
)
def test_a_rule_that_is_not_kept_is_told_where_it_matters(setup, column, relying, warning):
    execute(f"{setup} CREATE TABLE t AS SELECT 1 AS n, {column} AS x")
    assert re.search(warning, answer("-d", ADDRESS, "-c", f"SELECT {relying} FROM t")[1], re.I)
    assert answer("-d", ADDRESS, "-c", "SELECT SUM(n) FROM t") == ([["1"]], "")


def test_a_sorted_result_is_told_of_an_enum_and_a_usual_address_of_nothing():
    execute("""CREATE TYPE size AS ENUM ('small', 'large');
        CREATE TABLE t AS SELECT 'small'::size AS x, '198.51.100.4'::inet AS ip""")
    assert "as text" in answer("-d", ADDRESS, "-c", "SELECT x FROM t ORDER BY x")[1]
    usual = "SELECT x FROM t WHERE ip = '198.51.100.4'"
    assert answer("-d", ADDRESS, "-c", usual) == ([["small"]], "")


def test_a_table_that_another_hides_is_not_taken_for_that():
    execute("CREATE SCHEMA tester; CREATE TABLE t (n int); CREATE TABLE public.t AS SELECT 1 AS n")
    assert "#public.t" in run("-d", ADDRESS, "-c", "FROM public.t", status=1).stderr
    assert answer("-t", f"{ADDRESS}#public.t", "-c", "FROM t")[0] == [["1"]]


def test_the_end_of_a_day_can_be_shown():
    execute("CREATE TABLE t AS SELECT 1 AS n, '24:00'::time AS ends")
    assert value("SELECT ends FROM t") == "23:59:59.999999"
    assert "23:59:59" in run("-d", ADDRESS, "-c", "EXPLAIN SHAPLEY SELECT SUM(n) FROM t").stdout


def test_a_numeric_may_get_more_places_during_a_session():
    execute("CREATE TABLE t AS SELECT 0.5::numeric AS x")
    query = "SELECT SUM(x) FROM t"
    assert asked_again(ADDRESS, query, lambda: execute("INSERT INTO t VALUES (0.125)")) == "0.625"


def test_a_connection_is_spelled_and_settled_as_for_libpq():
    execute("CREATE VIEW t AS SELECT (TIMESTAMPTZ '2024-05-01 23:30Z')::date AS day")
    more = "gssencmode=disable&client_encoding=UTF8&keepalives_count=2&target_session_attrs=primary"
    pairs = " ".join(
        f"{key}={value}" for key, value in psycopg2.extensions.parse_dsn(ADDRESS).items()
    )
    for address in [f"{ADDRESS}?{more}", pairs, ADDRESS.replace("://", "+psycopg2://")]:
        for zone, day in [("UTC", "2024-05-01"), ("Asia/Tokyo", "2024-05-02")]:
            assert value("FROM t", address, env=os.environ | {"PGTZ": zone}) == day
        password = psycopg2.extensions.parse_dsn(ADDRESS)["password"]
        wrong = address.replace(password, "Made%2FUp9")
        assert "Up9" not in run("-d", wrong, "-c", "FROM t", status=1).stderr


def test_the_password_file_is_read_for_the_systems_user_unless_others_can_read_it(folder):
    user, place = getpass.getuser(), ADDRESS.split("@")[1]
    execute(
        f"""CREATE ROLE "{user}" LOGIN PASSWORD 'made-up' SUPERUSER; CREATE VIEW t AS SELECT 5 n"""
    )
    Path(".pgpass").write_text(f"*:*:*:{user}:made-up\n")
    command, env = ["-d", f"postgresql://{place}", "-c", "FROM t"], {"HOME": str(folder)}
    try:
        Path(".pgpass").chmod(0o600)
        assert answer(*command, env=env)[0] == [["5"]]
        Path(".pgpass").chmod(0o644)
        assert ".pgpass" in run(*command, env=env, status=1).stderr
    finally:
        execute(f'DROP ROLE "{user}"')


def wait_until(is_asleep):
    sleeping = "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = 'rules'"
    for _ in range(400):
        if bool(execute(sleeping)) == is_asleep:
            return True
        time.sleep(0.05)
    return False


def test_a_time_limit_stops_the_servers_query():
    execute("CREATE VIEW t AS SELECT 1 AS n FROM pg_sleep(120)")
    run("-d", ADDRESS, "--timeout", "3", "-c", "FROM t", status=1)
    assert wait_until(False)


@pytest.mark.parametrize("tables", ["slow, t", "t, slow"])
def test_a_table_that_is_reloaded_meanwhile_is_not_taken_as_empty(tables):
    execute("CREATE TABLE t AS SELECT 7 AS n; CREATE VIEW slow AS SELECT 1 AS one FROM pg_sleep(1)")
    reload = "BEGIN; TRUNCATE t; INSERT INTO t VALUES (7); COMMIT"
    loader = threading.Thread(target=lambda: wait_until(True) and execute(reload))
    loader.start()
    assert value(f"SELECT SUM(n * one) FROM {tables}") == "7"
    loader.join()


def test_a_server_that_ends_idle_transactions_lets_an_explanation_finish(folder):
    execute("CREATE TABLE t AS SELECT n FROM generate_series(1, 50) n")
    execute("ALTER DATABASE rules SET idle_in_transaction_session_timeout = 100")
    busy = "SELECT COUNT(*) FROM generate_series(1, 5000000) WHERE value % 5 = 6"
    assert value(f"EXPLAIN SHAPLEY (TOP 1) SELECT SUM(n) FROM t WHERE n > ({busy})") == "1275"
