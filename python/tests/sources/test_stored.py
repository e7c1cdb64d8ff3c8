"""SQLite, Delta Lake, JSON and Arrow, from their own writers."""

import json
import sqlite3
from contextlib import closing
from datetime import date, datetime
from pathlib import Path

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

import shapql
from sales import ROWS, assert_like_parquet, assert_refused, rows_of, table


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def shop():
    with closing(sqlite3.connect("shop.db", isolation_level=None)) as connection:
        connection.executescript("""
            CREATE TABLE sales (id INTEGER PRIMARY KEY, shop TEXT, day DATE, amount REAL);
            CREATE INDEX covering ON sales (amount DESC, shop, day);
            CREATE VIEW late AS SELECT * FROM sales WHERE id > 3 ORDER BY id""")
        rows = [(n, name, str(day), amount) for n, name, day, amount in reversed(ROWS)]
        connection.executemany("INSERT INTO sales VALUES (?, ?, ?, ?)", rows)
        yield connection


def test_sqlite_explains_like_parquet_and_is_left_alone(shop):
    before = Path("shop.db").read_bytes()
    assert_like_parquet("shop.db#sales")
    assert_like_parquet("shop.db#late", ROWS[3:])
    assert_refused("shop.db", "name one of its tables after a `#`; its tables are: late, sales")
    assert_refused("shop.db#x", "no table `x`")
    with pytest.raises(shapql.Error, match="input"):
        shapql.sql("COPY t TO 'shop.db' STORED AS CSV", t="shop.db#sales")
    assert Path("shop.db").read_bytes() == before


@pytest.mark.parametrize("journal", ["delete", "wal"])
def test_a_session_sees_what_was_committed_since(shop, journal):
    shop.execute(f"PRAGMA journal_mode = {journal}")
    session = shapql.Session()
    session.register_folder("shop.db")
    for left in [9, 8, 7]:
        assert session.sql("SELECT COUNT(*) n FROM late").to_dicts() == [{"n": left}]
        shop.execute("DELETE FROM sales WHERE id = (SELECT max(id) FROM sales)")


def test_mixed_columns_widen_however_late(shop):
    shop.execute("CREATE TABLE m (a INT, b INT, c, d DATETIME, e BOOLEAN, f INT)")
    rows = [(n, n, None, "2024-03-01 13:05", n % 2, n or "") for n in range(9000)]
    shop.execute("BEGIN")
    shop.executemany("INSERT INTO m VALUES (?, ?, ?, ?, ?, ?)", [*rows, (0.5, "x", 7, *[None] * 3)])
    shop.execute("COMMIT")
    with pytest.warns(shapql.Warning, match="row 9001 has .x. among numbers"):
        found = rows_of("shop.db#m")
    assert found[0] == (0.0, "0", None, datetime(2024, 3, 1, 13, 5), False, None)
    assert found[-1] == (0.5, "x", 7, None, None, None)


def test_a_locked_damaged_or_encrypted_database_is_refused(shop):
    whole = Path("shop.db").read_bytes()
    Path("cut.db").write_bytes(whole[:4096] + b"\xff" * (len(whole) - 4096))
    assert_refused("cut.db#sales", "damaged")
    Path("secret.db").write_bytes(bytes(byte ^ (at * 37 % 251) for at, byte in enumerate(whole)))
    assert_refused("secret.db#sales", "encrypted")


@pytest.mark.parametrize("partition_by", [None, ["shop"], ["day"]])
def test_delta_after_a_delete_and_an_update(partition_by):
    write_deltalake("sales", table(ROWS[:8]), partition_by=partition_by)
    write_deltalake("sales", table(ROWS[8:]), mode="append")
    delta = DeltaTable("sales")
    delta.delete("id = 5")
    delta.create_checkpoint()
    delta.update({"amount": "amount + 10"}, predicate="id = 2")
    now = [(*row[:3], row[3] + 10 * (row[0] == 2)) for row in ROWS if row[0] != 5]
    for source, expected in [("sales", now), ("sales#1", ROWS), ("sales#0", ROWS[:8])]:
        found = rows_of(source)
        assert sorted(found, key=lambda row: row[0]) == expected
        assert_like_parquet(source, found)
    change = "EXPLAIN SHAPLEY (CHANGE (t SINCE 'sales#1' KEY (id))) SELECT SUM(amount) FROM t"
    found = shapql.sql(change, t="sales").to_dicts()
    assert [(row["change"], row["shapley"]) for row in found] == [
        ("removed", -11.25),
        ("updated", 10),
    ]
    assert_refused("sales#9", "version 9")
    assert_refused("sales/*", "Delta")


def test_a_delta_table_that_cannot_be_read_whole_is_refused():
    write_deltalake("sales", table())
    session = shapql.Session()
    session.register_folder(".")
    write_deltalake("sales", table(), mode="append")
    assert session.sql("SELECT COUNT(*) n FROM sales").to_dicts() == [{"n": 24}]
    next(Path("sales").glob("*.parquet")).unlink()
    assert_refused("sales", "cannot be read")
    features = dict.fromkeys(["readerFeatures", "writerFeatures"], ["timeMachine"])
    protocol = {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}}
    Path(f"sales/_delta_log/{2:020}.json").write_text(json.dumps(protocol))
    assert_refused("sales", "timeMachine")


@pytest.mark.parametrize("ending", ["arrow", "jsonl"])
def test_large_files_are_streamed_and_can_still_be_edited(ending):
    rows = [{"n": n, "text": "x" * 1000} for n in range(20_000)]
    path = Path(f"large.{ending}")
    if ending == "arrow":
        with pa.ipc.new_file(path, pa.Table.from_pylist(rows).schema) as file:
            file.write_table(pa.Table.from_pylist(rows), max_chunksize=3000)
    else:
        path.write_text("\n".join(map(json.dumps, rows)))
    session = shapql.Session()
    session.register("t", path)
    statement = "EXPLAIN SHAPLEY (TOP 1) SELECT SUM(n) FROM t"
    for last in [19_999, 19_998]:
        (row,) = session.sql(statement).to_dicts()
        assert (row["row_id"], row["shapley"], json.loads(row["tuple"])) == (
            last + 1,
            last,
            rows[last],
        )
        session.sql(f"DELETE FROM t WHERE n = {last}")


def test_a_restricted_session_reaches_no_source(shop):
    write_deltalake("sales", table([(1, "a", date.min, 1.0)]))
    for path in ["shop.db#sales", "sales#0", "book.xlsx#Q3", "postgresql://127.0.0.1:1/x#t"]:
        for sql in [f"FROM '{path}'", f"EXPLAIN SHAPLEY (CHANGE (t SINCE '{path}')) FROM t"]:
            session = shapql.Session(restricted=True)
            session.register("t", table())
            with pytest.raises(shapql.Error, match="no table"):
                session.sql(sql)
