"""Folders, parts that differ, packed files and JSON."""

import bz2
import gzip
import io
import json
import lzma
import os
import threading
import zipfile
from datetime import datetime
from pathlib import Path

import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

import shapql

pytestmark = pytest.mark.filterwarnings("ignore::shapql.Warning")

CSV = b"x\n1\n2\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stored(columns, write=pq.write_table):
    file = io.BytesIO()
    write(pa.table(columns), file)
    return file.getvalue()


def zipped(files):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def run(files, sql="SELECT SUM(x) FROM t", path="t", **options):
    for name, content in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(content)
    session = shapql.Session(csv=options)
    session.register("t", path)
    result = session.sql(sql)
    rows = result.to_arrow().to_pylist()
    return [cell for row in rows for cell in row.values()], "\n".join(result.warnings)


PARQUET, ARROW = stored({"x": [1, 2]}), stored({"x": [1, 2]}, pyarrow.feather.write_feather)
PACKINGS = [bytes, gzip.compress, bz2.compress, lzma.compress, lambda data: zipped({"a/b": data})]


@pytest.mark.parametrize("pack", PACKINGS)
@pytest.mark.parametrize("content", [CSV, PARQUET, ARROW, b'[{"x": 1}, {"x": 2}]'], ids=len)
def test_the_content_tells_the_format(content, pack):
    assert run({"t": pack(content)}) == ([3], "")


@pytest.mark.parametrize("content", [CSV, PARQUET], ids=len)
def test_a_pipe_is_read_once(content):
    os.mkfifo("t")
    threading.Thread(target=Path("t").write_bytes, args=[content]).start()
    sql = "SELECT 1 FROM t; SELECT row_id FROM (EXPLAIN SHAPLEY SELECT SUM(x) FROM t)"
    assert run({}, sql) == ([2, 1], "")


def test_what_is_left_out_is_named_but_for_markers():
    parts = ["a.parquet", "000001_0"]
    markers = ["_SUCCESS", ".a.parquet.crc", "_temporary/0/b.parquet", "_committed_1"]
    others = ["a.parquet.bak", ".old/c.parquet", "notes.md"]
    files = {f"t/{name}": PARQUET for name in parts + markers + others}
    values, warning = run({**files, "t/empty.parquet": b"", "t/_manifest.json": b"{}"})
    named = set(warning.split(": ")[-1].split(", "))
    assert values == [6] and named == {"a.parquet.bak", ".old", "notes.md", "_manifest.json"}


def test_a_glob_and_a_zip_name_what_they_leave_out():
    values, warning = run({"t.csv": CSV, "t.csv.1": CSV}, path="t.csv*")
    assert values == [3] and warning.endswith("t.csv.1")
    files = {"k=1/a.csv": CSV, "../k=2/a.csv": CSV, "k=2/b.csv": b"\n", "a.pdf": CSV}
    values, warning = run({"z.zip": zipped(files)}, "SELECT SUM(x * k) FROM t", "z.zip")
    assert values == [9] and warning.endswith("a.pdf") and not Path("../k=2").exists()


@pytest.mark.parametrize("path", ["t", "t/data", "t/*/*.parquet"])
@pytest.mark.parametrize(
    "log, kind",
    [("_delta_log/0.json", "Delta"), (".hoodie/a", "Hudi"), ("metadata/v1.metadata.json", "Ice")],
)
def test_a_table_with_a_log_is_not_read_as_loose_files(log, kind, path):
    with pytest.raises(shapql.Error, match=kind):
        run({f"t/{log}": b"{}", "t/data/a.parquet": PARQUET}, path=path)


@pytest.mark.parametrize("write", [pq.write_table, pyarrow.feather.write_feather])
def test_typed_parts_match_by_name_and_widen(write):
    noon = [datetime(2024, 1, 1, 12)]
    first = {"x": pa.array([1], pa.int32()), "s": ["a"], "at": pa.array(noon, pa.timestamp("us"))}
    second = {"AT": pa.array(noon, pa.timestamp("ms")), "S": pa.array(["b"]).dictionary_encode()}
    files = {"t/a": stored(first, write), "t/b": stored({**second, "X": [2.5], "new": [7]}, write)}
    values, _ = run(files, "SELECT * FROM with_row_id('t') WHERE s >= 'a' ORDER BY row_id")
    assert values == [1, "a", *noon, None, 1, 2.5, "b", *noon, 7, 2]
    assert run({}, "SELECT x FROM t WHERE s = 'b'") == ([2.5], "")


def test_text_parts_match_by_name_and_widen():
    files = {"t/a.csv": b"x,y\n1,a\n", "t/b.tsv": b"Y\tz\tX\nb\t7\t2.5\n", "t/c.csv": b""}
    values, warning = run(files, "SELECT * FROM t ORDER BY x")
    assert values == [1, "a", None, 2.5, "b", 7] and "`z` in a.csv: missing" in warning


def test_a_partition_that_only_some_files_hold():
    files = {"t/k=1/a": stored({"x": [1], "k": [1]}), "t/k=2/a": stored({"x": [2]})}
    assert run(files, "SELECT k FROM t ORDER BY x")[0] == [1, 2]


def test_columns_that_the_query_does_not_use_never_stop_it():
    numbered = pa.array([[(1, "a")]], pa.map_(pa.int32(), pa.string()))
    files = {"t/a": stored({"x": [1], "m": numbered, "odd": [1]})}
    files["t/b"] = stored({"x": [2], "m": numbered, "odd": [{"a": 1}]})
    values, warning = run(files, "SELECT tuple FROM (EXPLAIN SHAPLEY SELECT SUM(x) FROM t)")
    assert json.loads(values[0]) == {"x": 2, "m": "{1: a}", "odd": None} and "`odd`" in warning
    with pytest.raises(shapql.Error, match="`odd` in b: .* no type holds both"):
        run({}, "SELECT odd FROM t")


ROWS = [{"x": 0.1, "s": 'a "}" \\', "n": float("nan")}, {"x": 2, "s": "NaN", "n": float("-inf")}]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text", [json.dumps(ROWS, indent=2), "".join(json.dumps(row, indent=1) for row in ROWS)]
)
def test_json_in_any_layout(text, encoding):
    sql = "SELECT x, s, CAST(n AS TEXT) FROM t"
    values, _ = run({"t.json": text.encode(encoding)}, sql, "t.json")
    assert values == [0.1, 'a "}" \\', "NaN", 2, "NaN", "-inf"]


def test_json_fields_whose_type_varies():
    text = b'{"v": 1.10, "x": 9, "e": null}\n{"v": {"k": [1]}, "x": "N/A"}\n{"v": "a", "x": 120}'
    assert run({"t": text}, "SELECT v FROM t")[0] == ["1.10", '{"k": [1]}', "a"]
    assert 'line 2 has `"N/A"`' in run({}, "SELECT MAX(x) FROM t")[1]
    assert run({}, "SELECT SUM(e) FROM t") == ([None], "")


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped({"a.csv": data})])
def test_what_unpacks_too_far_is_refused(pack):
    with pytest.raises(shapql.Error, match="unpacks past the limit.*unpack=all"):
        run({"t": pack(b"x\n" + b"1\n" * 140_000_000)})
