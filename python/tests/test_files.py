"""Parquet as other programs write it, and files that change under a session."""

import os
import struct
from datetime import datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import shapql


@pytest.fixture
def session(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shapql.Session()


def values(session, sql):
    return [cell for row in session.sql(sql).to_dicts() for cell in row.values()]


def test_statistics_never_stand_in_for_the_data(session):
    columns = {"x": [4.0, float("nan"), 4.0], "s": ["9", "z" * 5000, "10"], "n": [1, None, 3]}
    pq.write_table(pa.table(columns), "t.parquet", row_group_size=2, write_statistics=["x", "s"])
    session.sql("CREATE EXTERNAL TABLE listed STORED AS PARQUET LOCATION 't.parquet'")
    for table in ["'t.parquet'", "listed"]:
        for sql, expected in [
            ("COUNT(*) FROM {} WHERE x <> 4", 1),
            ("COUNT(*) FROM {} WHERE x > 5", 1),
            ("SUM(x) FROM {} WHERE NOT isnan(x)", 8),
            ("length(MAX(s)) FROM {}", 5000),
            ("COUNT(*) FROM {} WHERE s > 'y'", 1),
            ("MAX(TRY_CAST(s AS INT)) FROM {}", 10),
            ("COUNT(*) FROM {} WHERE n IS NULL OR n = 3", 2),
        ]:
            assert values(session, f"SELECT {sql.format(table)}") == [expected], sql


def test_a_footer_that_miscounts_loses_no_row(session, tmp_path):
    pq.write_table(pa.table({"x": [0] * 37}), "t.parquet")
    data = (tmp_path / "t.parquet").read_bytes()
    footer = len(data) - 8 - struct.unpack("<I", data[-8:-4])[0]
    # In Thrift, the first field of 64 bits with this value is the file's count.
    (tmp_path / "t.parquet").write_bytes(
        data[:footer] + data[footer:].replace(bytes([0x16, 2 * 37]), bytes([0x16, 0]), 1)
    )
    sql = "SELECT COUNT(*), SUM(x + 1), MAX(row_id) FROM with_row_id('t')"
    session.register("t", "t.parquet")
    assert values(session, sql) == [37, 37, 37]
    assert values(session, "SELECT COUNT(*) FROM t") == [37]


@pytest.mark.parametrize("year, unit", [(2024, "ns"), (9999, "us"), (1, "us")])
def test_int96_keeps_its_year(session, year, unit):
    times = pa.table({"t": [datetime(2020, 1, 1), datetime(year, 12, 31)]})
    pq.write_table(times, "t.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    found = session.sql("SELECT t FROM 't.parquet'").to_arrow()
    assert found["t"].type == pa.timestamp(unit) and found.cast(times.schema) == times


def test_a_rewritten_file_is_read_anew_under_a_view_too(session):
    pq.write_table(pa.table({"x": [1]}), "t.parquet")
    with open("u.jsonl", "w") as file:
        file.write('{"y": 1}')
    session.register("t", "t.parquet")
    session.register("u", "u.jsonl")
    assert values(session, "CREATE VIEW v AS SELECT * FROM t, u; SELECT * FROM v") == [1, 1]
    pq.write_table(pa.table({"z": ["two"]}), "t.parquet")
    with open("u.jsonl", "w") as file:
        file.write('{"y": 22}')
    assert session.sql("SELECT * FROM v").to_dicts() == [{"z": "two", "y": 22}]


def test_a_link_to_an_input_is_not_written_through(session):
    pq.write_table(pa.table({"x": [1]}), "t.parquet")
    os.symlink(".", "here")
    with pytest.raises(shapql.Error, match="also an input"):
        session.sql("COPY (SELECT 2 FROM 't.parquet') TO 'no/../here/t.parquet'")
    assert pq.read_table("t.parquet").to_pydict() == {"x": [1]}


@pytest.mark.parametrize("failing", ["SELECT missing FROM t", "SELECT 1 / (x - 1) FROM t"])
def test_a_guess_is_told_although_the_first_statement_fails(session, failing):
    with open("t.csv", "w") as file:
        file.write("A title\nx,y\n1,2\n3,4\n")
    session.register("t", "t.csv")
    with pytest.raises(shapql.Error):
        session.sql(failing)
    with pytest.warns(shapql.Warning, match="skip"):
        session.sql("SELECT x FROM t")
    assert session.sql("SELECT x FROM t").warnings == []
