"""Errors, warnings, threads, signals, formulas and the documentation."""

import doctest
import inspect
import os
import pickle
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from pathlib import Path

import pytest

import shapql

ROOT = Path(__file__).parents[2]
NUMBERS = "CREATE TABLE t AS SELECT value AS x FROM range(1, 41);"


def python(*arguments):
    return subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, check=True
    ).stdout


def test_an_error_has_its_kind_and_place():
    with pytest.raises(shapql.Error, match="did you mean `t`") as caught:
        shapql.Session().sql(f"{NUMBERS}\nEXPLAIN SHAPLEY SELECT x FROM tt")
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (copy.kind, copy.line, copy.column) == ("query", 2, 31)


@pytest.mark.parametrize(
    "settings", [{"threads": 0}, {"memory_limit": "lots"}, {"memory_limit": -1}]
)
def test_a_bad_setting_is_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        shapql.Session(**settings)


def test_settings_take_effect(tmp_path):
    path = tmp_path / "days.csv"
    path.write_text("day\n03/04/2025\n")
    session = shapql.Session(restricted=True, csv={"days.dates": "dmy"})
    session.register("days", path)
    assert session.sql("SELECT * FROM days").to_dicts() == [{"day": "2025-04-03"}]
    with pytest.raises(shapql.Error, match="no table"):
        session.sql(f"SELECT * FROM '{path}'")
    with pytest.raises(shapql.Error, match="memory limit"):
        shapql.Session(memory_limit="1K").sql("SELECT * FROM range(100000) ORDER BY -value")


def test_sampling_warns_at_the_callers_line():
    with pytest.warns(shapql.Warning, match="sampled") as caught:
        sql = "EXPLAIN SHAPLEY (METHOD sample, TOLERANCE 0.1) SELECT DISTINCT 1 FROM t"
        result = shapql.Session().sql(NUMBERS + sql)
    assert caught[0].filename == __file__
    assert result.warnings == [str(caught[0].message)]


def test_threads_share_a_session():
    session = shapql.Session()
    session.sql(NUMBERS)

    def leader(bound):
        sql = f"EXPLAIN SHAPLEY (TOP 1) SELECT SUM(x) FROM t WHERE x <= {bound}"
        return session.sql(sql).to_dicts()[0]["shapley"]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(leader, range(1, 20))) == list(range(1, 20))


def test_ctrl_c_from_a_thread_that_needs_the_gil_stops_endless_work():
    session, formula = shapql.Session(), shapql.Formula("a & b | b & c | c & !a")
    session.sql(NUMBERS)
    for endless in [
        lambda: session.sql("SELECT SUM(value) FROM range(1000000000000000)"),
        lambda: session.sql("EXPLAIN SHAPLEY (METHOD sample, TOLERANCE 1e-7) SELECT AVG(x) FROM t"),
        lambda: formula.shapley(method="sample", tolerance=1e-7),
    ]:
        threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT]).start()
        with pytest.raises(KeyboardInterrupt):
            endless()
    assert len(session.sql("EXPLAIN SHAPLEY SELECT MAX(x) FROM t")) == 40


def test_a_result_shows_itself_with_text_kept_as_text(tmp_path):
    sql = """EXPLAIN SHAPLEY SELECT '<b>' AS "<i>", SUM(x) FROM t"""
    result = shapql.Session().sql(NUMBERS + sql)
    table = result._repr_html_()
    assert "<th>&lt;i&gt;</th>" in table and "<td>&lt;b&gt;</td>" in table
    assert "The first 30 rows of 40 rows" in table
    assert "30 others" in repr(result)
    result.to_html(tmp_path / "report.html")
    assert "Shapley values of sum(t.x) for 1 answer" in (tmp_path / "report.html").read_text()
    with pytest.raises(shapql.Error, match="missing"):
        result.to_html(tmp_path / "missing" / "report.html")
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]


def test_formulas():
    formula = shapql.Formula("x1 & (x2 | !x3)")
    values = formula.shapley(exact=True)
    assert [values[name].fraction for name in formula.variables] == [
        Fraction(n, 6) for n in (5, 2, -1)
    ]
    assert formula.banzhaf()["x1"] == shapql.Value(0.75, None, 0, "compile")
    assert formula.count() == shapql.Formula(formula.to_nnf()).count() == 3
    assert "digraph" in formula.to_dot()
    assert shapql.Formula("p dnf 20000 1\n1 0").count() == 2**19999
    with pytest.raises(shapql.Error, match="line 2"):
        shapql.Formula("p cnf 1 1\n2 0")


def test_no_frame_library_is_needed():
    program = """
import sys
sys.modules.update(polars=None, pandas=None, pyarrow=None, numpy=None)
import shapql
session = shapql.Session()
session.register("t", session.sql("VALUES (3), (1)"))
rows = session.sql("EXPLAIN SHAPLEY SELECT SUM(column1) FROM t").to_dicts()
print([row["shapley"] for row in rows])
"""
    assert python("-c", program) == "[3.0, 1.0]\n"


def test_the_prices_of_the_example_use_up_the_budget():
    lines = python(ROOT / "python/examples/price_sources.py").splitlines()
    prices = {line.split()[0]: int(line.split()[-1].replace(",", "")) for line in lines}
    assert sum(prices.values()) == 12_000
    assert prices["Bulkdata"] == min(prices.values())


def test_everything_public_is_documented_and_the_examples_run():
    for item in (getattr(shapql, name) for name in shapql.__all__ if name != "__version__"):
        members = [member for name, member in vars(item).items() if not name.startswith("_")]
        assert all(inspect.getdoc(part) for part in [item, *members]), item
    manual = doctest.testfile(str(ROOT / "docs/python.md"), module_relative=False)
    for outcome in [manual, doctest.testmod(shapql), doctest.testmod(shapql._formula)]:
        assert outcome.attempted > 0 and outcome.failed == 0


def test_threads_can_replace_one_table():
    session = shapql.Session()

    def replace_and_ask(number):
        session.register("t", session.sql(f"SELECT {number} AS x"))
        (row,) = session.sql(
            "EXPLAIN SHAPLEY (ENDOGENOUS (t)) SELECT MAX(x) AS x FROM t"
        ).to_dicts()
        return row["shapley"] == row["x"]

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(replace_and_ask, range(1, 100)))


def test_past_the_memory_limit_a_statement_spills_or_fails_and_the_session_lives_on():
    session = shapql.Session(threads=1, memory_limit="2M")
    session.sql("SET datafusion.execution.sort_spill_reservation_bytes = 0")
    session.sql("CREATE TABLE t AS SELECT value % 100 AS x FROM range(100000)")
    with pytest.raises(shapql.Error, match="memory limit"):
        session.sql("EXPLAIN SHAPLEY SELECT DISTINCT 1 FROM t a JOIN t b USING (x)")
    rows = session.sql("EXPLAIN SHAPLEY (TOP 1) SELECT DISTINCT x FROM t").to_dicts()
    assert [row["shapley"] for row in rows] == pytest.approx([0.001] * 100)


def test_an_unchanged_csv_file_is_not_surveyed_again(tmp_path):
    """A change that keeps the size and the time shows only to a new survey."""
    path = tmp_path / "t.csv"
    path.write_text("a,b\n1,2\n")
    session, first = shapql.Session(), path.stat()
    session.register("t", path)
    for table in ["t", f"'{path}'"]:
        assert session.sql(f"SELECT * FROM {table}").to_dicts() == [{"a": 1, "b": 2}]
    path.write_text("x,y\n1,2\n")
    os.utime(path, ns=(first.st_atime_ns, first.st_mtime_ns))
    for table in ["t", f"'{path}'"]:
        assert session.sql(f"SELECT * FROM {table}").to_dicts() == [{"a": 1, "b": 2}]
    os.utime(path, ns=(first.st_atime_ns, first.st_mtime_ns + 10**9))
    assert session.sql(f"SELECT * FROM '{path}'").to_dicts() == [{"x": 1, "y": 2}]
