"""Real frames in and out."""

import datetime
from decimal import Decimal

import duckdb
import pandas
import polars
import pyarrow
import pytest

import shapql

BIDS = {"item": ["vase", "vase", "lamp"], "price": [90, 120, 30]}
BEST = "EXPLAIN SHAPLEY SELECT item, MAX(price) AS best FROM bids GROUP BY item ORDER BY item"
# Both bids for the vase reach 90, and only the second goes on to 120.
VALUES = [("lamp", 3, 30), ("vase", 2, 75), ("vase", 1, 45)]


def explain(frame, sql=BEST):
    session = shapql.Session(threads=2)
    session.register("bids", frame)
    return session.sql(sql)


def triples(rows):
    return [(row["item"], row["row_id"], round(row["shapley"], 9)) for row in rows]


def in_chunks():
    table = pyarrow.table(BIDS)
    return pyarrow.concat_tables([table[:1], table[:0], table[1:]])


def items_as(dtype):
    return polars.DataFrame(BIDS).with_columns(polars.col("item").cast(dtype))


FRAMES = {
    "polars": lambda: polars.DataFrame(BIDS),
    "polars lazy": lambda: polars.LazyFrame(BIDS),
    "polars chunks": lambda: polars.from_arrow(in_chunks(), rechunk=False),
    "polars slice": lambda: polars.concat([polars.DataFrame(BIDS)] * 2)[3:],
    "polars categorical": lambda: items_as(polars.Categorical),
    "polars enum": lambda: items_as(polars.Enum(["vase", "lamp"])),
    "polars decimal": lambda: polars.DataFrame(BIDS).cast({"price": polars.Decimal(10, 2)}),
    "polars nulls": lambda: polars.DataFrame(BIDS).with_columns(a=None, b=polars.struct(c=[None])),
    "pandas": lambda: pandas.DataFrame(BIDS),
    "pandas index": lambda: pandas.DataFrame(BIDS, index=[30, 10, 10]),
    "pandas named index": lambda: pandas.DataFrame(BIDS).set_index("item"),
    "pandas category": lambda: pandas.DataFrame(BIDS).astype({"item": "category"}),
    "pyarrow": in_chunks,
    "pyarrow batch": lambda: pyarrow.record_batch(BIDS),
    "pyarrow reader": lambda: in_chunks().to_reader(),
    "duckdb": lambda: duckdb.from_arrow(in_chunks()),
}


@pytest.mark.parametrize("make", FRAMES.values(), ids=FRAMES)
def test_every_kind_of_frame_goes_in_and_comes_out(make):
    result = explain(make())
    assert triples(result.to_dicts()) == VALUES
    assert triples(result.to_polars().to_dicts()) == VALUES
    assert triples(result.to_pandas().to_dict("records")) == VALUES
    assert triples(result.to_arrow().to_pylist()) == VALUES
    assert duckdb.sql("SELECT round(sum(shapley)) FROM result").fetchall() == [(150,)]


@pytest.mark.parametrize("make", FRAMES.values(), ids=FRAMES)
def test_every_kind_of_text_joins_filters_and_groups_players(make):
    session = shapql.Session()
    session.register("bids", make())
    session.register("items", pyarrow.table({"item": ["vase", "rug"]}))
    query = "SELECT DISTINCT item FROM bids JOIN items USING (item) WHERE bids.item LIKE 'v%'"
    rows = session.sql(f"EXPLAIN SHAPLEY (EXACT) {query}").to_dicts()
    assert [row["fraction"] for row in rows] == ["2/3", "1/6", "1/6"]
    assert rows[1]["tuple"].count('"item":"vase"') == 1
    rows = session.sql("EXPLAIN SHAPLEY (ENDOGENOUS (bids BY item)) SELECT SUM(price) FROM bids")
    assert [(row["player"], row["shapley"]) for row in rows.to_dicts()] == [
        ("vase", 210),
        ("lamp", 30),
    ]


def test_an_unnamed_index_is_no_column():
    assert explain(FRAMES["pandas index"](), "SELECT * FROM bids").columns == ["item", "price"]


def test_types_survive_and_buffers_are_shared():
    columns = {
        "n": [1, None],
        "amount": [Decimal("0.10"), None],
        "day": [datetime.date(2020, 2, 29), None],
        "at": [datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC), None],
        "list": [[1, 2], None],
        "struct": [{"a": "x"}, None],
    }
    table = pyarrow.table(columns)
    back = explain(table, "SELECT * FROM bids").to_arrow()
    assert back == table
    assert back["n"].chunk(0).buffers()[1].address == table["n"].chunk(0).buffers()[1].address
    frame = polars.DataFrame(columns)
    assert explain(frame, "SELECT * FROM bids").to_polars().equals(frame)


def test_an_empty_result_keeps_its_columns():
    result = explain(polars.DataFrame(BIDS).clear())
    assert len(result) == 0
    assert result.to_polars().columns == list(result.to_pandas().columns) == result.columns
    assert result.columns[:4] == ["item", "best", "table_name", "row_id"]


def test_a_frame_that_cannot_be_read_leaves_the_table_as_it_was(tmp_path):
    def broken():
        yield pyarrow.record_batch(BIDS)
        raise OSError("the cable broke")

    session = shapql.Session()
    session.register("bids", polars.DataFrame({"item": [], "price": []}))
    session.register("bids", polars.DataFrame(BIDS))
    reader = pyarrow.RecordBatchReader.from_batches(in_chunks().schema, broken())
    for source, cause in [
        (reader, "the cable broke"),
        (pandas.DataFrame({"mixed": [1, "a"]}), "mixed"),
        (tmp_path / "missing.csv", "missing.csv"),
    ]:
        with pytest.raises(shapql.Error, match=cause):
            session.register("bids", source)
    with pytest.raises(TypeError, match="a list is neither"):
        session.register("bids", [1, 2])
    assert triples(session.sql(BEST).to_dicts()) == VALUES


def test_slices_of_nested_columns_keep_their_rows():
    structs = pyarrow.array([{"a": {"b": i} if i != 2 else None} for i in range(6)])
    columns = {
        "structs": structs.slice(2),
        "lists": pyarrow.ListArray.from_arrays([0, 1, 1, 3, 4], structs.slice(1)),
        "fixed": pyarrow.FixedSizeListArray.from_arrays(structs.slice(1, 4), 1),
    }
    frame, session = pyarrow.table(columns).slice(1, 2), shapql.Session()
    session.register("t", frame)
    assert session.sql("SELECT * FROM t").to_arrow().to_pylist() == frame.to_pylist()


def test_a_duckdb_connection_gives_its_tables_as_they_are_now():
    connection = duckdb.connect().execute("CREATE TABLE t AS SELECT 2 AS n")
    session = shapql.Session()
    session.register_folder(connection)
    assert session.sql("SELECT SUM(n) AS v FROM t").to_dicts() == [{"v": 2}]
    connection.execute("INSERT INTO t VALUES (5)")
    assert session.sql("SELECT SUM(n) AS v FROM t").to_dicts() == [{"v": 7}]
    result = shapql.explain("SELECT SUM(n) FROM t", tables=connection)
    assert [row["shapley"] for row in result.to_dicts()] == [5, 2]


def test_a_duckdb_file_can_be_written_between_any_two_calls(tmp_path):
    path, session = tmp_path / "shop.duckdb", shapql.Session()

    def write(sql):
        duckdb.connect(path).execute(sql).close()

    write("CREATE TABLE t AS SELECT 2 AS n")
    session.register("t", f"{path}#t")
    write("INSERT INTO t VALUES (5)")
    assert session.sql("SELECT SUM(n) AS v FROM t").to_dicts() == [{"v": 7}]
    write("ALTER TABLE t ADD m INT DEFAULT 3")
    assert len(session.sql("DESCRIBE t").to_dicts()) == 2
    write("INSERT INTO t VALUES (1, 1)")
    assert session.sql("SELECT SUM(n * m) AS v FROM t").to_dicts() == [{"v": 22}]


def test_the_rows_before_can_be_a_frame():
    old, new = polars.DataFrame({"n": [1, 2]}), polars.DataFrame({"n": [1, 8]})
    result = shapql.explain("SELECT SUM(n) FROM t", t=new, since=old)
    assert [row["shapley"] for row in result.to_dicts()] == [8, -2]
