"""The command over databases that other processes hold."""

import json
import os
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from conftest import run

ADDRESS = os.environ.get("SHAPQL_POSTGRES", "")


def test_a_locked_sqlite_database(folder):
    with closing(sqlite3.connect("shop.db", isolation_level=None)) as writer:
        writer.executescript("CREATE TABLE t (n); INSERT INTO t VALUES (4), (5)")
        assert run("-d", "shop.db", "-c", "SELECT SUM(n) n FROM t").stdout == "n\n9\n"
        assert run("-t", "shop.db#t", "-c", "SELECT MAX(n) n FROM t").stdout == "n\n5\n"
        writer.execute("BEGIN EXCLUSIVE")
        assert "locked" in run("-t", "shop.db#t", "-c", "FROM t", status=1).stderr


@pytest.mark.skipif(not ADDRESS, reason="run under tests/with-postgres")
def test_the_environment_settles_a_connection_and_no_password_shows(folder):
    import psycopg2

    with closing(psycopg2.connect(ADDRESS)) as connection, connection:
        connection.cursor().execute("CREATE TABLE IF NOT EXISTS shown AS SELECT 7 AS n")
    server = psycopg2.extensions.parse_dsn(ADDRESS)
    password, query = server["password"], "EXPLAIN SHAPLEY SELECT SUM(n) FROM"
    env = {
        "PGHOST": server["host"],
        "PGPORT": server["port"],
        "PGUSER": server["user"],
        "HOME": str(folder),
    }
    command = ["-d", "postgresql:///postgres", "--format", "json", "-c", f"{query} shown"]
    assert json.loads(run(*command, env=env | {"PGPASSWORD": password}).stdout)["shapley"] == 7
    assert "password" in run(*command, env=env, status=1).stderr
    Path(".pgpass").touch(0o600)
    Path(".pgpass").write_text(f"*:*:other:*:wrong\n*:{server['port']}:*:*:{password}\n")
    assert json.loads(run(*command, env=env).stdout)["shapley"] == 7

    path = f"'{ADDRESS}#shown'"
    said = [
        run("-c", f"{query} {path}", "-o", "report.html").stderr,
        Path("report.html").read_text(),
        run("-c", f"{query} {path}").stdout,
        run("-c", f"{query} {path}", "--format", "table").stdout,
        run("-c", f"EXPLAIN LINEAGE SELECT n FROM {path}").stdout,
        run("-c", f"EXPLAIN SHAPLEY (PLAN) SELECT n FROM {path}").stdout,
        run("-c", f"EXPLAIN SELECT n FROM {path}").stdout,
        run("-c", f"SELECT n + 1 FROM {path}").stdout,
        run("-c", f"SELECT m FROM {path}", status=1).stderr,
        run("-c", f"SELECT FROM FROM {path}", status=1).stderr,
        run("-t", f"{ADDRESS}#absent", "-c", "FROM absent", status=1).stderr,
        run("-d", f"{ADDRESS}x", "-c", "FROM shown", status=1).stderr,
        run(ADDRESS, status=2).stderr,
    ]
    assert [text for text in said if password in text] == []
